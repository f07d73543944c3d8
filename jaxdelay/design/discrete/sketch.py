"""Greedy on a large network. Each round shortlists a few nodes, and the update engine scores their links exactly."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Moves, Searcher, compiled_advance
from jaxdelay.design.discrete.shortlist import Sketch, neighbours_on_the_map
from jaxdelay.design.discrete.stabilise import lead_in, still_unstable
from jaxdelay.design.problem.candidates import Candidates, Links
from jaxdelay.design.problem.links import Edges, Floats, Indices, rows_among
from jaxdelay.design.problem.problem import ROOM_ROUNDING, Problem
from jaxdelay.design.problem.space import BUDGET_ROUNDING
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.measure.padding import padded
from jaxdelay.measure.poles import EXACT, Z_STAR
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.sparse.inverse import Inverse
from jaxdelay.measure.sparse.resolvents import Terms
from jaxdelay.network.raw_graph import DENSE_LIMIT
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


def by_sketch(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design of `grow` or `sparsify`, with no dense matrix."""
    (k, method, measure, exactly, *_), n = request, problem.network.n
    if not isinstance(problem.evaluator, Sparse):
        raise InputError("the method sketch runs on the sparse evaluator; leave evaluator at auto")
    if request.swaps or method not in ("auto", "sketch" if problem.verb == "grow" else "greedy"):
        what = "rewire" if request.swaps else f"the method {method}"
        remedy = {"grow": "the method sketch", "sparsify": "the method greedy"}.get(problem.verb, "grow and sparsify")
        if n > DENSE_LIMIT:
            raise InputError(f"{what} needs a dense matrix, limited to {DENSE_LIMIT:,} nodes, not {n:,}; use {remedy}")
        raise InputError(f"{what} needs a dense matrix; leave evaluator at auto, or use {remedy}")
    tau, longest = np.float64(problem.tau), np.float64(problem.longest_delay * (1 - ROOM_ROUNDING))
    signal = np.asarray(problem.evaluator.screened(np.float64(0)).signal)
    space = Space(measure, None, np.int32(n), tau, signal, None, None)  # pyright: ignore[reportArgumentType]
    if problem.verb == "sparsify":  # which never narrows the margin
        space = space.with_bridge_guard(n)
    elif problem.needs_room:
        space = replace(space, longest_delay=longest)
    searcher = Sketcher(problem, candidates, space, np.zeros(0, np.int64), request.seed)
    lead = lead_in(searcher, k, Best(True), 1)
    if lead.status is Status.UNSTABLE:
        return still_unstable(searcher, lead, k, "sketch")
    rests = [replace(searcher, taken=lead.indices, power=p) for p in range(1 + (candidates.budget is not None))]
    tried = [rest.follow("choosing links", Best(exactly), k - len(lead.indices)) for rest in rests]
    moves = lead.then(min(tried, key=lambda moves: moves.history[-1]))
    if problem.verb == "grow" and moves.status is not Status.COMPLETE and n > NODES:
        problem.notes.append(
            f"the last {_BARREN_ROUNDS} shortlists held no link that helps; other pairs were not tried"
        )
    return searcher.conclude(moves, "sketch", k, forced=exactly)


class _Round(NamedTuple):
    """Candidates among a few nodes, the inverses to score them by, and the worst change that may be taken."""

    links: Links
    inverses: list[Inverse]
    steps: int
    worst: float = np.inf


@dataclass(frozen=True)
class Sketcher(Searcher):
    """A searcher that names the link {i, j} by i·n + j, and ranks gains over this `power` of the price.

    Its space has no matrix and no grid, which each round fills in. `Lo` holds the sparse evaluator's signal.
    """

    seed: int = 0
    power: int = 0

    def amounts(self, indices: Indices) -> Floats:
        network, candidates, edges = self.problem.network, self.candidates, self._edges(indices)
        if self.space.has_skeleton:
            return -network.weights[rows_among(network, edges, network.edges)]
        if candidates.edges is None or not np.ndim(candidates.weights):
            return np.full(len(edges), candidates.weights)
        return np.asarray(candidates.weights)[rows_among(network, edges, candidates.edges)]

    def links(self, indices: Indices, amounts: Floats | None = None) -> Links:
        return self.candidates.describe(self._edges(indices), self.amounts(indices) if amounts is None else amounts)

    def bound(self, k: int) -> float:
        """ρ_ss is convex in the weights, which gives a tangent for removals, and in each of the eigenvalues."""
        problem, network, candidates = self.problem, self.problem.network, self.candidates
        tangent, tau, added = 0.0, problem.tau, candidates.most_additions(k) * np.max(candidates.weights, initial=0)
        if len(candidates.removable) and problem.before < np.inf:
            evaluator = self._evaluator(self.taken)
            falls = np.asarray(evaluator.sensitivity(np.float64(tau), evaluator.system.edges)) * network.weights
            tangent = problem.before - np.sort(falls[candidates.removable].clip(0))[::-1][:k].sum()
        if problem.model.output is not None or problem.model.noise is not None:
            return tangent
        mean = min(2 * (network.weights.sum() + added) / (network.n - 1), Z_STAR / tau if tau else np.inf)
        return max(tangent, (network.n - 1) * EXACT.of_mode(mean, tau))

    def follow(self, doing: str, rule: Rule, k: int, links_a_move: int = 1) -> Moves:
        assert isinstance(rule, Best)
        taken, status, barren = self.taken.tolist(), Status.COMPLETE, 0
        history = [float(self._evaluator(self.taken).value(self.space.tau, self.space.measure))]
        rounds = self._removals(taken) if self.space.has_skeleton else self._additions(taken)
        while (made := len(history) - 1) < k and barren < (1 if self.space.has_skeleton else _BARREN_ROUNDS):
            self.problem.report(doing, made, self.candidates.most_additions(k))
            (links, inverses, steps, worst), left = next(rounds), self._left(taken)
            if not len(links.edges):
                status, barren = Status.EXHAUSTED, barren + 1
                continue
            space = self._space_on(links, inverses, history[-1], left)
            rule_here = Preferred(as_cells(self._priority(links), space.weights.size), True, rule.forced)
            start = begin(rule_here, np.zeros_like(space.weights), min(steps, k - made), NODES)  # pyright: ignore[reportArgumentType]
            search = compiled_advance(space, start)
            values = np.asarray(search.history)[: search.moves + 1]
            count = min(len(values) - 1, 1 + int(np.cumprod(np.diff(values)[1:] <= worst).sum()))
            taken += (links.edges[search.indices[:count, 0]] @ (self.problem.network.n, 1)).tolist()
            history += values[1 : count + 1].tolist()
            status, barren = (Status.COMPLETE, 0) if count else (list(Status)[search.status], barren + 1)
        indices = np.array(taken[len(self.taken) :], np.int64)
        return Moves(indices, self.amounts(indices), np.array(history), status)

    def _removals(self, taken: list[int]) -> Iterator[_Round]:
        """The gains of present links are exact. A round ends once a link that it left out would have done better."""
        network, rows = self.problem.network, self.candidates.removable
        while True:
            evaluator = self._evaluator(np.array(taken, np.int64))
            edges, weights = evaluator.system.edges, np.asarray(evaluator.system.weights)
            changes = -np.asarray(evaluator.link_gain(self.space.tau, edges, -weights, None, self.space.measure))
            rows = rows[(weights[rows] > 0) & (changes[rows] < np.inf)]  # a bridge stays one
            best = rows[np.argsort(changes[rows], kind="stable")]
            limit = changes[best[NODES // 2]] if len(best) > NODES // 2 else np.inf
            links = Links(network.edges, -weights).take(np.sort(best[: NODES // 2]))
            yield _Round(links, self._inverses(evaluator), NODES // 2, limit + _CLOSE_ENOUGH * abs(limit))

    def _additions(self, taken: list[int]) -> Iterator[_Round]:
        """`taken` grows between rounds."""
        network, candidates, random = self.problem.network, self.candidates, np.random.default_rng(self.seed)
        listed = None if candidates.edges is None else candidates.additions()
        on_the_map = listed is None and candidates.budget is not None and candidates.usable is not None
        cheap_pairs = neighbours_on_the_map(network) if on_the_map else None
        inverses, planned, corrected = [], 0, 0
        while True:
            keys = np.array(taken, np.int64)
            added, left = self.links(keys), self._left(taken)
            if not inverses or len(keys) - planned > min(_MOST_CORRECTED, _MOST_FLOATS / network.n / len(inverses)):
                inverses, planned = self._inverses(self._evaluator(keys)), len(keys)
            elif len(keys) > corrected:
                fresh = added.take(np.arange(corrected, len(keys)))
                terms = zip(inverses, self.space.terms(), strict=True)
                inverses = [each.with_links(fresh.edges, term.slope * fresh.weights) for each, term in terms]
            corrected, guard = len(keys), self.space.margin_guard
            load = -self.space.terms()[guard].slope * inverses[guard].diagonal
            sketch = Sketch.draw(inverses[0], load, np.asarray(self.space.Lo), random)
            free = (left.ports >= 1) & (True if candidates.usable is None else candidates.usable)

            def still_open(links: Links, keys: Indices = keys, left: Limits = left) -> Links:
                fits = (left.ports[links.edges] >= 1).all(axis=1) & ~np.isin(links.edges @ (network.n, 1), keys)
                return links.take(fits & (links.prices is None or links.prices <= left.budget))

            def among(pairs: Edges) -> Links:
                return still_open(candidates.additions(pairs[candidates.admits(pairs)]))

            nodes, links = np.zeros(0, np.int64), None
            if listed is not None or cheap_pairs is not None:
                links = still_open(listed) if listed is not None else among(cheap_pairs(free, random))
                present = Links(np.r_[network.edges, added.edges], np.r_[network.weights, added.weights])
                count = NODES if listed is not None else NODES * 3 // 4
                nodes = sketch.best_ends(links, self._priority(links), present, count)
            if listed is None:
                for share, allowed in ((2, candidates.at), (1, True)):
                    if allowed is not None:
                        allowed = free & allowed & ~np.isin(np.arange(network.n), nodes)
                        nodes = np.r_[
                            nodes, sketch.far_nodes(allowed, candidates.weights, (NODES - len(nodes)) // share)
                        ]
                links = among(np.sort(nodes)[np.c_[np.triu_indices(len(nodes), 1)]])
            else:
                links = links.take(np.isin(links.edges, nodes).all(axis=1))
            yield _Round(links, inverses, _LINKS_A_ROUND)

    def _space_on(self, links: Links, inverses: list[Inverse], value: float, left: Limits) -> Space:
        """The space of these links alone, on their ends."""
        nodes, ends = np.unique(links.edges, return_inverse=True)
        signal, cells = self._signal, NODES**2 // 2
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
            L=Inverses(*matrices, np.float64(value)),
            Lo=Lo,
            grid=LinkList.of(ends.reshape(-1, 2), cells),
            weights=as_cells(links.weights, cells),
            limits=Limits(prices, left.budget, padded(left.ports[nodes], NODES)),
        )

    @property
    def _signal(self) -> Floats:
        return np.ones(self.problem.network.n) if self.space.Lo is None else np.asarray(self.space.Lo)

    def _edges(self, indices: Indices) -> Edges:
        return np.column_stack(np.divmod(indices, self.problem.network.n))

    def _left(self, taken: list[int]) -> Limits:
        """What these links leave of the budget and the ports."""
        n, (edges, _, prices, _) = self.problem.network.n, self.links(np.array(taken, np.int64))
        budget, ports = self.candidates.budget, self.candidates.ports
        budget = np.inf if budget is None or prices is None else budget * BUDGET_ROUNDING - prices.sum()
        ports = np.full(n, np.inf) if ports is None else ports - np.bincount(edges.ravel(), minlength=n).astype(float)
        return Limits(None, np.float64(budget), ports)

    def _priority(self, links: Links) -> Floats:
        if links.prices is None:
            return np.ones(len(links.edges))
        return (links.prices / (links.prices.max(initial=0) or 1) + 1e-9) ** -self.power

    def _evaluator(self, indices: Indices) -> Sparse:
        """Of the network with these changes."""
        network, (edges, amounts, *_), evaluator = self.problem.network, self.links(indices), self.problem.evaluator
        if self.space.has_skeleton:
            weights = network.weights.copy()
            weights[rows_among(network, edges, network.edges)] = 0
            evaluator = evaluator.with_weights(jax.device_put(weights))
        elif len(indices):
            changed = network.with_links(np.r_[network.edges, edges], np.r_[network.weights, amounts])
            evaluator = self.problem.evaluator_of(changed)
        assert isinstance(evaluator, Sparse)
        return replace(evaluator, output=None, noise=None) if self.space.Lo is None else evaluator

    def _inverses(self, evaluator: Sparse) -> list[Inverse]:
        """One to each of the space's couplings."""
        links = self.space.couplings(np.asarray(evaluator.system.weights))
        offsets = [term.offset for term in self.space.terms()] + [0.0] * self.space.has_skeleton
        return Inverse.of_each(evaluator.screened(self.space.tau).layout, Terms(np.array(links), np.array(offsets)))
