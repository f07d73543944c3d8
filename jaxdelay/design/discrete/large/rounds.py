"""Searches in rounds. Each shortlists a few nodes, and the update engine scores their links exactly."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxdelay.design.discrete.large.shortlist import PairsAmong, Sketch, neighbours_on_the_map
from jaxdelay.design.discrete.searcher import Moves, Searcher, compiled_advance
from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Edges, Floats, Indices
from jaxdelay.design.problem.pricing import cheapness
from jaxdelay.design.problem.space import BUDGET_ROUNDING
from jaxdelay.measure.padding import padded
from jaxdelay.measure.poles import EXACT, Z_STAR
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.sparse.inverse import Inverse
from jaxdelay.measure.sparse.resolvents import Terms
from jaxdelay.network.merging import rows_among
from jaxdelay.solvers.discrete.grids import LinkList, as_cells
from jaxdelay.solvers.discrete.rules import Best, Preferred
from jaxdelay.solvers.discrete.search import Rule, begin
from jaxdelay.solvers.discrete.space import Inverses, Limits, Space
from jaxdelay.solvers.status import Status

NODES = 128
"""The length of a shortlist."""
_LINKS_A_ROUND, _BARREN_ROUNDS = 8, 3
_CLOSE_ENOUGH = 0.02
_MOST_CORRECTED, _MOST_FLOATS = 1024, 2**27


class _Round(NamedTuple):
    """Candidates among a few nodes, the inverses to score them by, and the most moves and worst change to take."""

    links: Links
    inverses: list[Inverse]
    steps: int
    worst: float = np.inf


@dataclass(frozen=True)
class _InRounds(Searcher, ABC):
    """A searcher that names the link {i, j} by i·n + j, and ranks gains over this `power` of the price.

    Its space has no matrix and no grid, which each round fills in. `Lo` holds the sparse evaluator's signal.
    """

    seed: int = 0
    power: int = 0

    @abstractmethod
    def rounds(self) -> Generator[_Round, "_InRounds", None]:
        """It is sent the searcher that each round leads to, and ends when more rounds would be no use."""

    @property
    @abstractmethod
    def evaluator(self) -> Sparse:
        """Of the network with the links `taken`."""

    def links(self, indices: Indices, amounts: Floats | None = None) -> Links:
        return self.candidates.describe(self._edges(indices), self.amounts(indices) if amounts is None else amounts)

    def bound(self, k: int) -> float:
        """Jensen's: f_τ is convex, and the weights limit the mean of the eigenvalues."""
        (network, tau), candidates = (self.problem.network, self.problem.tau), self.candidates
        if self.problem.model.output is not None or self.problem.model.noise is not None:
            return 0.0
        total = network.weights.sum() + candidates.most_additions(k) * np.max(candidates.weights, initial=0)
        mean = min(2 * total / (network.n - 1), Z_STAR / tau if tau else np.inf)
        return (network.n - 1) * EXACT.of_mode(mean, tau)

    def follow(self, doing: str, rule: Rule, k: int, links_a_move: int = 1) -> Moves:
        assert isinstance(rule, Best)
        here, status, rounds = self, Status.COMPLETE, self.rounds()
        history = [float(self.evaluator.value(self.space.tau, self.space.measure))]
        with suppress(StopIteration):
            while (made := len(history) - 1) < k:
                self.problem.report(doing, made, self.candidates.most_additions(k))
                links, inverses, steps, worst = next(rounds) if here is self else rounds.send(here)
                space = here._space_on(links, inverses, history[-1])
                ranked = Preferred(as_cells(self._priority(links), space.weights.size), True, rule.forced)
                start = begin(ranked, np.zeros_like(space.weights), min(steps, k - made), NODES)  # pyright: ignore[reportArgumentType]
                search = compiled_advance(space, start)
                values = np.asarray(search.history)[: search.moves + 1]
                count = min(len(values) - 1, 1 + int(np.cumprod(np.diff(values)[1:] <= worst).sum()))
                here = here.after(links.edges[search.indices[:count, 0]] @ (self.problem.network.n, 1))
                history += values[1 : count + 1].tolist()
                status = (
                    Status.COMPLETE if count else status if status is Status.NO_GAIN else list(Status)[search.status]
                )
        indices = here.taken[len(self.taken) :]
        return Moves(indices, self.amounts(indices), np.array(history), status)

    @cached_property
    def left(self) -> Limits:
        """What the links `taken` leave of the budget and the ports."""
        n, (edges, _, prices, _) = self.problem.network.n, self.links(self.taken)
        budget, ports = self.candidates.budget, self.candidates.ports
        budget = np.inf if budget is None or prices is None else budget * BUDGET_ROUNDING - prices.sum()
        ports = np.full(n, np.inf) if ports is None else ports - np.bincount(edges.ravel(), minlength=n).astype(float)
        return Limits(None, np.float64(budget), ports)  # pyright: ignore[reportArgumentType]

    def _space_on(self, links: Links, inverses: list[Inverse], value: float) -> Space:
        """The space of these links alone, on their ends."""
        (nodes, ends), cells = np.unique(links.edges, return_inverse=True), NODES**2 // 2
        signal = np.ones(self.problem.network.n) if self.space.Lo is None else np.asarray(self.space.Lo)
        resolvents, sandwiches = [], []
        for inverse in inverses:
            resolvents.append((columns := inverse.at(nodes))[nodes])
            if len(sandwiches) < self.space.term_count:
                seen = np.sqrt(signal)[:, None] * columns if signal.ndim == 1 else signal.T @ columns
                sandwiches.append(seen.T @ seen)
        Lo = np.diag(signal[nodes]) if signal.ndim == 1 else signal[nodes] @ signal[nodes].T
        *matrices, Lo = jax.tree.map(lambda X: padded((X + X.T) / 2, NODES, NODES), (resolvents, sandwiches, Lo))
        prices = as_cells(np.zeros(0) if links.prices is None else links.prices, cells)
        return replace(
            self.space,
            L=Inverses(*matrices, np.float64(value)),  # pyright: ignore[reportCallIssue]
            Lo=Lo,
            grid=LinkList.of(ends.reshape(-1, 2), cells),
            weights=as_cells(links.weights, cells),
            limits=self.left._replace(prices=prices, ports=padded(self.left.ports[nodes], NODES)),
        )

    def _inverses(self) -> list[Inverse]:
        """One to each of the space's couplings."""
        evaluator, space = self.evaluator, self.space
        links = space.couplings(evaluator.system.weights)
        offsets = [term.offset for term in space.terms()] + [0.0] * space.has_skeleton
        return Inverse.of_each(evaluator.screened(space.tau).layout, Terms(np.array(links), np.array(offsets)))  # pyright: ignore[reportArgumentType]

    def _edges(self, indices: Indices) -> Edges:
        return np.column_stack(np.divmod(indices, self.problem.network.n))

    def _priority(self, links: Links) -> Floats:
        return np.ones(len(links.edges)) if links.prices is None else cheapness(links.prices, self.power)


class Remover(_InRounds):
    """The gains of present links are exact, so a round ends once a link that it left out would have done better."""

    def amounts(self, indices: Indices) -> Floats:
        return -self.problem.network.weights[self._rows(indices)]

    @property
    def evaluator(self) -> Sparse:
        evaluator, weights = cast(Sparse, self.problem.evaluator), self.problem.network.weights.copy()
        weights[self._rows(self.taken)] = 0
        evaluator = replace(evaluator, output=None, noise=None) if self.space.Lo is None else evaluator
        return evaluator.with_weights(jax.device_put(weights))

    def rounds(self) -> Generator[_Round, "_InRounds", None]:
        here, rows, count = self, self.candidates.removable, NODES // 2
        while True:
            evaluator, made = here.evaluator, len(here.taken)
            edges, weights = evaluator.system.edges, evaluator.system.weights
            changes = -np.asarray(evaluator.link_gain(self.space.tau, edges, -weights, None, self.space.measure))
            rows = rows[(np.asarray(weights)[rows] > 0) & (changes[rows] < np.inf)]  # a bridge stays one
            best = rows[np.argsort(changes[rows], kind="stable")]
            limit = float(changes[best[count]]) if len(best) > count else np.inf
            links = Links(self.problem.network.edges, -np.asarray(weights)).take(np.sort(best[:count]))
            here = yield _Round(links, here._inverses(), count, limit + _CLOSE_ENOUGH * abs(limit))
            if len(here.taken) == made:
                return

    def bound(self, k: int) -> float:
        """ρ_ss is convex in the weights, so its tangent is a bound too."""
        problem, evaluator = self.problem, self.evaluator
        if problem.before == np.inf:
            return super().bound(k)
        falls = np.asarray(evaluator.sensitivity(self.space.tau, evaluator.system.edges)) * problem.network.weights
        return max(super().bound(k), problem.before - np.sort(falls[self.candidates.removable].clip(0))[::-1][:k].sum())

    def _rows(self, indices: Indices) -> Indices:
        return rows_among(self._edges(indices), self.problem.network.edges)


class Adder(_InRounds):
    """A sketch makes each shortlist. New links correct the inverses, until there are enough to plan anew."""

    def amounts(self, indices: Indices) -> Floats:
        edges, weights = self.candidates.edges, self.candidates.weights
        if edges is None or not np.ndim(weights):
            return np.full(len(indices), weights)
        return np.asarray(weights)[rows_among(self._edges(indices), edges)]

    @property
    def evaluator(self) -> Sparse:
        problem = self.problem
        changed = problem.network.with_links(*self._present()[:2]) if len(self.taken) else None
        return cast(Sparse, problem.evaluator if changed is None else problem.evaluator_of(changed))

    def rounds(self) -> Generator[_Round, "_InRounds", None]:
        network, candidates, random = self.problem.network, self.candidates, np.random.default_rng(self.seed)
        listed = None if candidates.edges is None else candidates.additions()
        on_the_map = listed is None and candidates.budget is not None and candidates.usable is not None
        cheap_pairs = neighbours_on_the_map(network) if on_the_map else None
        here, inverses, planned, barren = self, self._inverses(), len(self.taken), 0
        terms, guard = self.space.terms(), self.space.margin_guard
        while barren < _BARREN_ROUNDS:
            load, made = -terms[guard].slope * inverses[guard].diagonal, len(here.taken)
            sketch = Sketch.draw(inverses[0], load, np.asarray(self.space.Lo), random)
            links = cast(Adder, here)._shortlist(sketch, listed, cheap_pairs)
            here = yield _Round(links, inverses, _LINKS_A_ROUND)
            edges, weights, *_ = self.links(here.taken[made:])
            barren = 0 if len(edges) else barren + 1
            if barren and listed is not None:  # those that the sketch overrates must not keep the rest out
                listed = listed.take(rows_among(listed.edges, links.edges) < 0)
            if len(here.taken) - planned > min(_MOST_CORRECTED, _MOST_FLOATS / network.n / len(inverses)):
                inverses, planned = here._inverses(), len(here.taken)
            elif not barren:
                inverses = [Z.with_links(edges, term.slope * weights) for Z, term in zip(inverses, terms, strict=True)]

    def _shortlist(self, sketch: Sketch, listed: Links | None, cheap_pairs: PairsAmong | None) -> Links:
        """The open candidates among the most promising nodes."""
        candidates, nodes = self.candidates, np.zeros(0, np.int64)
        if listed is not None:
            links = self._open(listed)
            nodes = sketch.best_ends(links, self._priority(links), self._present(), NODES)
            return links.take(np.logical_and(*np.isin(links.edges.T, nodes)))
        free = np.asarray(self.left.ports >= 1) & (True if candidates.usable is None else candidates.usable)
        if cheap_pairs is not None:
            links = self._open_among(cheap_pairs(free, sketch.random))
            nodes = sketch.best_ends(links, self._priority(links), self._present(), NODES * 3 // 4)
        for share, among in ((1, True),) if candidates.at is None else ((2, candidates.at), (1, True)):
            free[nodes] = False
            nodes = np.r_[
                nodes, sketch.far_nodes(free & among, float(candidates.weights), (NODES - len(nodes)) // share)
            ]
        return self._open_among(np.sort(nodes)[np.c_[np.triu_indices(len(nodes), 1)]])

    def _open(self, links: Links) -> Links:
        """Those that are not taken, and fit what is left."""
        fits = (np.asarray(self.left.ports)[links.edges] >= 1).all(axis=1)
        fits &= ~np.isin(links.edges @ (self.problem.network.n, 1), self.taken)
        return links.take(fits & (links.prices is None or links.prices <= float(self.left.budget)))

    def _open_among(self, pairs: Edges) -> Links:
        return self._open(self.candidates.additions(pairs[self.candidates.admits(pairs)]))

    def _present(self) -> Links:
        network, added = self.problem.network, self.links(self.taken)
        return Links(np.r_[network.edges, added.edges], np.r_[network.weights, added.weights])
