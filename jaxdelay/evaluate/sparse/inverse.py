"""One term's resolvent, applied from the host, with new links kept as a correction of low rank."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.loops import unstacked
from jaxdelay.evaluate.sparse.factor import Factor
from jaxdelay.evaluate.sparse.layout import Layout
from jaxdelay.evaluate.sparse.resolvents import Terms, eliminate
from jaxdelay.model.branches import differences
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace

Rows = Float[np.ndarray, "n columns"]
_BATCH = 16
"""Columns are solved so many at a time, so that one compiled solve serves every call."""
_project = quick_jit(Subspace.project)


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

        With leaders, a term's conductances are those of the m links and then of the n feeds, as `Screened.weights` are.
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
        return self.times(self._units(nodes))

    def with_links(self, edges: Int[np.ndarray, "k 2"], conductances: Float[np.ndarray, " k"]) -> "Inverse":
        """By Woodbury's identity, K = (diag(1/c) + BᵀZ B)⁻¹. Each row is scaled so that c may be zero."""
        columns = self.times(self._units(edges[:, 0]) - self._units(edges[:, 1]))
        coupled = np.eye(len(edges)) + conductances[:, None] * differences(columns, edges)
        core = np.linalg.solve(coupled, np.diag(conductances))
        diagonal = self.diagonal - np.sum((columns @ core) * columns, axis=1)
        return self._replace(diagonal=diagonal, corrections=(*self.corrections, (columns, core)))

    def _units(self, nodes: Int[np.ndarray, " columns"]) -> Rows:
        units = np.zeros((len(self.diagonal), len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1
        return units
