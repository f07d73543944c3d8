"""What sets of changes do to a network with latencies, directions or other agents. One integral scores all links."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from jaxdelay.design.problem.candidates import Candidates, Links
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.problem import ROOM_ROUNDING, Problem
from jaxdelay.measure.arrays import as_scalar
from jaxdelay.measure.frequency.evaluator import Frequency
from jaxdelay.measure.padding import padded, padded_links
from jaxdelay.measure.system import Agent

Chosen = tuple[int, ...]
"""Rows of the links that may change, in the order in which they were taken."""
Mask = Bool[np.ndarray, " m"]

_FAINT = 1e-4
_MOST_ONE_BY_ONE = 64


@dataclass
class Trials:
    """ρ_ss after some of `links` have changed, or +inf unless that is stable at all the `delays`, of which τ is first.

    `work` counts the effort so far, in units of about a second. It goes by size, so that results repeat.
    """

    problem: Problem
    candidates: Candidates
    links: Links
    template: Frequency
    delays: tuple[float, ...]
    work: float = 0.0
    _values: dict[frozenset[int], float] = field(default_factory=dict, init=False)
    _scores: dict[tuple[frozenset[int], int | None], Floats] = field(default_factory=dict, init=False)
    _outcomes: dict[frozenset[int], Outcome] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates) -> "Trials":
        """For these candidates on the problem's network."""
        assert isinstance(problem.evaluator, Frequency)
        delays = (problem.tau, problem.longest_delay * (1 - ROOM_ROUNDING / 2))[: 1 + problem.needs_room]
        return cls(problem, candidates, candidates.listed(), problem.evaluator, delays)

    @cached_property
    def is_new(self) -> Mask:
        """Which links are additions. They come first."""
        return self.links.weights > 0

    @property
    def work_to_score(self) -> float:
        """The work of one call of `scores`."""
        return self._work_of_a_value * (1.5 + len(self.links.edges) / (100 + self.template.n**2 / 4))

    @property
    def _work_of_a_value(self) -> float:
        return len(self.delays) * (1e-2 + 3e-5 * self.template.n**2 + 2e-7 * self.template.n**3)

    def evaluator(self, chosen: Chosen, faint: int | None = None) -> Frequency:
        """The changed network. Of the removal `faint`, a trace is left."""
        network, rows = self.problem.network, np.array(chosen, int)
        new, first_removal, weights = rows[self.is_new[rows]], self.is_new.sum(), network.weights.copy()
        if faint is not None:
            weights[self.candidates.removable[faint - first_removal]] *= _FAINT
        weights[self.candidates.removable[rows[~self.is_new[rows]] - first_removal]] = 0
        added, size = self.links.take(new), padded_links(network.m + len(new), 64)
        pairs = {"edges": (network.edges, added.edges), "weights": (weights, added.weights)}
        pairs |= {} if network.latency is None else {"latency": (network.latency, added.latency)}
        columns = {name: padded(np.concatenate(pair), size) for name, pair in pairs.items()}
        return replace(self.template, system=replace(self.template.system, **columns))

    def value(self, chosen: Chosen) -> float:
        """ρ_ss with these changes."""
        if (key := frozenset(chosen)) not in self._values:
            self._values[key] = self.measure(self.evaluator(chosen))
        return self._values[key]

    def measure(self, evaluator: Frequency) -> float:
        """ρ_ss of any network."""
        self.work += self._work_of_a_value
        tau, *longer = map(as_scalar, self.delays)
        return float(evaluator.value(tau)) if all(map(evaluator.is_stable, longer)) else math.inf

    def allows(self, chosen: Chosen) -> Mask:
        """Which further changes the budget and the ports leave open."""
        (edges, weights, prices, _), rows = self.links, list(chosen)
        allowed, budget, ports = np.ones(len(edges), bool), self.candidates.budget, self.candidates.ports
        if budget is not None and prices is not None:
            allowed &= prices <= budget - prices[rows].sum()
        if ports is not None:
            used = np.bincount(edges[rows].ravel(), np.repeat(np.sign(weights[rows]), 2), len(ports))
            allowed &= (used < ports)[edges].all(axis=1)
        allowed |= ~self.is_new
        allowed[rows] = False
        return allowed

    def scores(self, chosen: Chosen, drop: int | None = None, *, thorough: bool = False) -> Floats:
        """ρ_ss after each further change. With a removal to `drop`, after each addition that takes its place.

        While the network is not feasible, each change needs an integral of its own. Many get one only if `thorough`.
        """
        key, whole = (frozenset(chosen), drop), chosen if drop is None else (*chosen, drop)
        if key in self._scores:
            return self._scores[key]
        allowed = self.allows(whole) & (drop is None or self.is_new)
        scores = self._at_once(self.evaluator(whole), allowed)
        if scores is None and drop is not None:  # a bridge, which a new link may stand in for
            scores = self._at_once(self.evaluator(chosen, drop), allowed)
        if scores is None:
            scores = np.full(len(allowed), np.inf)
            if thorough or allowed.sum() <= _MOST_ONE_BY_ONE:
                scores[allowed] = [self.value((*whole, row)) for row in np.flatnonzero(allowed).tolist()]
        if len(self._scores) * len(scores) < 1e7:
            self._scores[key] = scores
        return scores

    def _at_once(self, evaluator: Frequency, allowed: Mask) -> Floats | None:
        (edges, weights, _, latency), scores = self.links, np.full(len(allowed), np.inf)
        for delay in reversed(self.delays):
            if not allowed.any():
                return np.full(len(allowed), np.inf)
            self.work += self.work_to_score / len(self.delays)
            lags = None if latency is None else np.where(allowed, latency, 0)
            value, falls, _ = evaluator.gains(as_scalar(delay), edges, np.where(allowed, weights, 0), lags)  # pyright: ignore[reportArgumentType]
            if value == np.inf:
                return None
            scores = np.where(allowed, float(value) - np.asarray(falls), np.inf)
            allowed = scores < np.inf
        return scores

    def outcome(self, chosen: Chosen) -> Outcome:
        """The changed network, judged afresh."""
        known = self._outcomes.get(key := frozenset(chosen))
        self._outcomes[key] = Outcome.of(self.problem, self.links.take(np.array(chosen, int)), known and known.found)
        return self._outcomes[key]

    def is_feasible(self, chosen: Chosen) -> bool:
        """A network can lose stability at one delay and regain it at a longer one, so only its margin shows room."""
        return self.value(chosen) < math.inf and (len(self.delays) == 1 or self.outcome(chosen).is_feasible)

    def barely_stable(self, chosen: Chosen) -> "Trials":
        """The trials of agents that are calmed, by a(s + σ) for a(s), just enough for these changes to be stable.

        The least stable mode then outweighs the rest, and so the best change is the one that calms it most.
        """
        system, delay = self.template.system, self.delays[-1]
        a, k = ((0.0, 1.0), (1.0,)) if system.agent is None else (system.agent.a, system.agent.k)

        def calmed(octave: float) -> Trials:
            shifted = np.polynomial.Polynomial(np.array(a))(np.polynomial.Polynomial([2.0**octave, 1])).coef
            template = Frequency(None, None, replace(system, agent=Agent(shifted, k)))
            return replace(self, template=template, delays=(delay,))

        middle = math.log2(self.problem.network.weights.max())
        low, high = middle - 16, middle + 16
        for _ in range(10):
            half = (low + high) / 2
            low, high = (low, half) if calmed(half).evaluator(chosen).is_stable(as_scalar(delay)) else (half, high)
        return calmed(high + 0.01)
