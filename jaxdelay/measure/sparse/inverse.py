"""One term's resolvent, applied from the host, with new links kept as a correction of low rank."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.sparse.factor import Columns, Factor
from jaxdelay.measure.sparse.resolvents import Layout, Terms, differences, read

Rows = Float[np.ndarray, "n columns"]
_BATCH = 16
"""Columns are solved so many at a time, so that one compiled solve serves every call."""


class Inverse(NamedTuple):
    """M Z M - Σ V K Vᵀ over the `corrections` (V, K), and its diagonal. New links thus need no new plan."""

    layout: Layout
    factor: Factor
    diagonal: Float[np.ndarray, " n"]
    corrections: tuple[tuple[Rows, Float[np.ndarray, "columns columns"]], ...] = ()

    @classmethod
    def of_each(cls, layout: Layout, terms: Terms) -> list["Inverse"]:
        """The inverse of each term, all of which must be definite."""
        diagonals = np.asarray(read(layout, terms, np.ones(len(layout.real), terms.links.dtype)).response)  # pyright: ignore[reportArgumentType]
        rows = zip(*map(np.asarray, terms), diagonals, strict=True)
        return [cls(layout, _factor(layout, links, offset), diagonal) for links, offset, diagonal in rows]

    def times(self, right: Rows) -> Rows:
        """Z · right."""
        solved = np.empty_like(right)
        for start in range(0, right.shape[1], _BATCH):
            part = right[:, start : start + _BATCH]
            batch = np.pad(part, ((0, 0), (0, _BATCH - part.shape[1])))
            solved[:, start : start + _BATCH] = np.asarray(_solve(self.layout, self.factor, batch))[:, : part.shape[1]]
        for columns, core in self.corrections:
            solved -= columns @ (core @ (columns.T @ right))
        return solved

    def at(self, nodes: Int[np.ndarray, " columns"]) -> Rows:
        """These columns of Z."""
        units = np.zeros((len(self.diagonal), len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1
        return self.times(units)

    def with_links(self, edges: Int[np.ndarray, "k 2"], conductances: Float[np.ndarray, " k"]) -> "Inverse":
        """With these links added to the matrix, by Woodbury's identity."""
        currents = np.zeros((len(self.diagonal), len(edges)))
        currents[edges.T, np.arange(len(edges))] = [[1], [-1]]
        columns = self.times(currents)
        coupled = np.eye(len(edges)) + conductances[:, None] * differences(columns, edges)
        core = np.linalg.solve(coupled, np.diag(conductances))
        diagonal = self.diagonal - np.sum((columns @ core) * columns, axis=1)
        return self._replace(diagonal=diagonal, corrections=(*self.corrections, (columns, core)))


_factor = quick_jit(Layout.factor)


@quick_jit
def _solve(layout: Layout, factor: Factor, right: Rows) -> Columns:
    return layout.centred(factor.solve(layout.centred(jnp.asarray(right))))
