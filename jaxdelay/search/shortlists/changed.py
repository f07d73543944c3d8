"""A large network after some changes: its evaluator, and the inverses that a search tracks."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Floats, Indices, Scalar, as_scalar
from jaxdelay.compute.backend import numpy_standing_in, quick_jit
from jaxdelay.compute.loops import mapped, unstacked
from jaxdelay.errors import InputError
from jaxdelay.evaluate.probes.evaluator import UNSOLVED, Probes
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.evaluate.probes.products import Operator
from jaxdelay.evaluate.sparse.factor import Factor
from jaxdelay.evaluate.sparse.plan import plan_for
from jaxdelay.evaluate.sparse.resolvents import Layout, Terms, eliminate, laid_out, weighing_of
from jaxdelay.model.branches import NO_BRANCHES, Branches, differences, incidence
from jaxdelay.model.measure import Term
from jaxdelay.model.model import system_after
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System
from jaxdelay.search.engine.inverses import Inverses, Tracked

Rows = Float[np.ndarray, "n columns"]
_BATCH = 16
"""Columns are solved so many at a time, so that one compiled solve serves every call."""
_project = quick_jit(Subspace.project)
_MOST_CORRECTED = 1024
_MOST_FLOATS = 2**27
_PRECISION = 1e-14
_PRECISION_OF_A_SKETCH = 1e-4
_solve = quick_jit(Operator.solve)


class Inverse(NamedTuple):
    """M Z M - Σ V K Vᵀ over the `corrections` (V, K), and its diagonal. New links thus need no new plan.

    With leaders, M only puts zeros at the nodes that do not move.
    """

    layout: Layout
    factor: Factor
    diagonal: Float[np.ndarray, " n"]
    corrections: tuple[tuple[Rows, Float[np.ndarray, "columns columns"]], ...] = ()

    @classmethod
    def of_each(cls, layout: Layout, terms: Terms) -> list["Inverse"]:
        """The inverse of each term, all of which must be definite.

        With leaders, a term's conductances are those of the m links and then of the n feeds, as in `System.branches`.
        """
        every_node = jax.device_put(np.ones(len(layout.moving), terms.conductances.dtype))
        found = [eliminate(layout, term, every_node, with_forms=False) for term in unstacked(terms)]
        return [cls(layout, factor, np.asarray(reading.response)) for factor, reading in found]

    def times(self, right: Rows) -> Rows:
        """Z · right."""
        n, count = right.shape
        subspace = self.layout.subspace
        # Every batch is queued before any is fetched, so that the device never waits for the host.
        starts = range(0, count, _BATCH)
        batches = (jax.device_put(padded(right[:, start : start + _BATCH], n, _BATCH)) for start in starts)
        queued = [_project(subspace, self.factor.solve(_project(subspace, batch))) for batch in batches]
        solved = np.concatenate([right[:, :0], *jax.device_get(queued)], axis=1)[:, :count]
        for columns, core in self.corrections:
            solved -= columns @ (core @ (columns.T @ right))
        return solved

    def at(self, nodes: Int[np.ndarray, " columns"]) -> Rows:
        """These columns of Z."""
        return self.times(_units(len(self.diagonal), nodes))

    def with_links(self, edges: Int[np.ndarray, "k 2"], conductances: Float[np.ndarray, " k"]) -> "Inverse":
        """By Woodbury's identity, K = (diag(1/c) + BᵀZ B)⁻¹. Each row is scaled so that c may be zero."""
        columns = self.times(incidence(len(self.diagonal), edges))
        coupled = np.eye(len(edges)) + conductances[:, None] * differences(columns, edges)
        core = np.linalg.solve(coupled, np.diag(conductances))
        diagonal = self.diagonal - np.sum((columns @ core) * columns, axis=1)
        return self._replace(diagonal=diagonal, corrections=(*self.corrections, (columns, core)))


@dataclass
class ChangedNetwork:
    """Its evaluator is sparse, or estimates. A sparse one corrects its last inverses, until it pays to plan anew."""

    system: System
    evaluator: Any
    tracked: Tracked
    tau: Scalar
    _changes: Branches = field(default=NO_BRANCHES, init=False)
    _inverses: list[Inverse] = field(default_factory=list, init=False)
    _corrected: int = field(default=0, init=False)

    @cached_property
    def signal(self) -> Floats:
        """What stands for L_o: its diagonal before centring, or its factor."""
        return np.asarray(weighing_of(self.evaluator.signal))

    def evaluator_after(self, changes: Branches) -> Any:
        """Only new links need a new plan."""
        if not changes.size:
            return self.evaluator
        system = system_after(self.system, changes)
        shared = self.evaluator.sharing_plan(system)
        return shared or replace(self.evaluator, system=system, plan=plan_for(system.n, np.asarray(system.edges)))

    def value_after(self, changes: Branches) -> float:
        """The evaluator's measure, afresh."""
        return float(self.evaluator_after(changes).value(self.tau))

    def inverses_after(self, changes: Branches) -> list[Any]:
        """One to each of the tracked couplings."""
        if isinstance(self.evaluator, Probes):
            operator = self.evaluator_after(changes).operator
            return [_Solved(operator, term) for term in self.tracked.terms()]
        undone = self._changes.without(changes)
        step = changes.without(self._changes).then(undone.negated())
        count = step.size
        most = min(_MOST_CORRECTED, _MOST_FLOATS / self.system.n / len(self.tracked.terms()))
        # A removal cancels digits in a correction, and it needs no new plan anyway.
        removes = (changes.weights < 0).any() or (undone.weights < 0).any()
        if not self._inverses or (count and (removes or self._corrected + count > most or count > changes.size)):
            self._inverses = self._factorised(changes)
            self._corrected = 0
        elif count:
            with numpy_standing_in():
                couplings = self.tracked.couplings(step.weights)
            pairs = zip(self._inverses, couplings, strict=True)
            self._inverses = [inverse.with_links(step.ends, coupling) for inverse, coupling in pairs]
            self._corrected += count
        self._changes = changes
        return self._inverses

    def inverses_on(self, changes: Branches, nodes: Indices, size: int, value: float) -> Inverses:
        """The rows and columns of the inverses at these nodes, padded to `size`."""
        signal = self.signal

        def block(matrix: Floats) -> Floats:
            return padded((matrix + matrix.T) / 2, size, size)

        resolvents = []
        sandwiches = []
        for inverse in self.inverses_after(changes):
            columns = inverse.at(nodes)
            resolvents.append(block(columns[nodes]))
            if len(sandwiches) < self.tracked.term_count:
                seen = np.sqrt(signal)[:, None] * columns if signal.ndim == 1 else signal.T @ columns
                sandwiches.append(block(seen.T @ seen))
        Lo = np.diag(signal[nodes]) if signal.ndim == 1 else signal[nodes] @ signal[nodes].T
        return Inverses(resolvents, sandwiches, block(Lo), np.float64(value))

    def _factorised(self, changes: Branches) -> list[Inverse]:
        evaluator = self.evaluator_after(changes)
        layout, weights, _ = laid_out(evaluator.system, evaluator.plan)
        with numpy_standing_in():  # of the links, and then of any feeds
            conductances = np.array(self.tracked.couplings(np.asarray(weights)))
        offsets = np.array([term.offset for term in self.tracked.terms()] + [0.0] * self.tracked.has_skeleton)
        return Inverse.of_each(layout, Terms(conductances, offsets))


class _Solved(NamedTuple):
    """One term's inverse, by iterative solves from the host. Its `diagonal` is a rough one, from that of L."""

    operator: Operator
    term: Term

    @property
    def diagonal(self) -> Floats:
        own = self.term.offset + self.term.slope * np.asarray(self.operator.diagonal)
        return np.divide(1, own, out=np.zeros_like(own), where=own > 0)

    def times(self, right: Floats, precision: float = _PRECISION_OF_A_SKETCH) -> Floats:
        n, count = right.shape
        offset, slope, reduction = map(as_scalar, (self.term.offset, self.term.slope, precision))

        def solved(start: int) -> Floats:
            batch = padded(right[:, start : start + WIDTH], n, WIDTH)
            solution, steps = _solve(self.operator, offset, slope, batch, reduction)
            if float(steps) == math.inf:
                raise InputError(UNSOLVED)
            return np.asarray(solution)

        batches = mapped(solved, np.arange(0, max(count, 1), WIDTH), stage="solving for a shortlist")
        return np.hstack(list(batches))[:, :count]

    def at(self, nodes: Indices) -> Floats:
        return self.times(_units(self.operator.n, nodes), _PRECISION)


def _units(n: int, nodes: Indices) -> Floats:
    return 1.0 * (np.arange(n)[:, None] == nodes)
