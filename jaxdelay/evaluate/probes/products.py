"""The matrix L of x' = -L x, known only by its products, and the systems that conjugate gradients solve with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCSR
from jaxtyping import Bool, Float, Int
from scipy.sparse import csc_array

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar, is_traced
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

Columns = Float[Array, "n columns"]
Flag = Bool[Array, ""]

MOST_STEPS = 3000
"""Of one solve. A network that needs more has small cuts, and is better eliminated."""


class Pattern(NamedTuple):
    """L's entries by rows. `sources` places each in the list of the links, the links reversed, and the diagonal."""

    starts: Int[Array, " n+1"]
    columns: Int[Array, " entries"]
    sources: Int[Array, " entries"]

    @classmethod
    def of(cls, n: int, edges: Edges) -> "Pattern":
        """In linear time on the host, unless a transformation hides the links."""
        xp = jnp if is_traced(edges) else np
        ends = xp.asarray(edges).clip(0, n - 1)
        nodes = xp.arange(n, dtype="int32")
        rows = xp.concatenate([ends[:, 0], ends[:, 1], nodes])
        columns = xp.concatenate([ends[:, 1], ends[:, 0], nodes])
        if xp is jnp:
            order = jnp.argsort(rows).astype("int32")
            starts = jnp.searchsorted(rows[order], jnp.arange(n + 1, dtype="int32"))
            return cls(starts.astype("int32"), jnp.asarray(columns)[order], order)
        # Transposing a matrix with one entry to a column is a counting sort.
        bounds = np.arange(len(rows) + 1, dtype="int32")
        by_rows = csc_array((np.ones(len(rows), bool), rows, bounds), (n, len(rows))).tocsr()
        on_host: Any = by_rows.indptr, columns[by_rows.indices], by_rows.indices
        with jax.ensure_compile_time_eval():
            return cls(*jax.device_put(on_host))


class Operator(NamedTuple):
    """The links and finite gains of a system, and the entries of L that follow from them.

    Unless the system is `valid`, it has neither. Columns are zero at the nodes that do not move.
    """

    pattern: Pattern
    subspace: Subspace
    edges: Edges
    weights: PerLink
    gains: PerNode
    diagonal: PerNode
    entries: Float[Array, " entries"]
    valid: Flag

    @classmethod
    def of(cls, system: System, pattern: Pattern) -> "Operator":
        """A negative weight counts as invalid, since iterating cannot show that L is still semidefinite."""
        valid = system.is_valid() & jnp.all((system.weights >= 0) | ~system.link_mask)
        # Given a million links as constants, XLA would spend minutes folding sums over them.
        pattern, subspace, edges = lax.optimization_barrier((pattern, system.subspace, jnp.asarray(system.edges)))
        weights = jnp.where(valid & system.link_mask, system.weights, 0)
        gains = jnp.zeros(system.n, weights.dtype)
        if system.leaders is not None:
            gains = jnp.where(valid & subspace.moving, system.leaders, 0)
        degrees = gains.at[edges[:, 0]].add(weights, mode="drop").at[edges[:, 1]].add(weights, mode="drop")
        diagonal = jnp.where(subspace.moving, degrees, 0)
        between = jnp.where(subspace.moving[edges].all(axis=1), -weights, 0)
        entries = jnp.concatenate([between, between, diagonal])[pattern.sources]
        return cls(pattern, subspace, edges, weights, gains, diagonal, entries, valid)

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.diagonal)

    def times(self, columns: Columns) -> Columns:
        """L X, or L x for a vector."""
        return BCSR((self.entries, self.pattern.columns, self.pattern.starts), shape=(self.n, self.n)) @ columns

    def energy(self, columns: Columns) -> Scalar:
        """Tr[XᵀL X], link by link, so that its derivative in the weights is cheap."""
        along_links = jnp.sum(differences(columns, self.edges) ** 2, axis=1)
        return jnp.sum(self.weights * along_links) + jnp.sum(self.gains[:, None] * columns**2)

    def jacobi(self, offset: Scalar, slope: Scalar) -> PerNode:
        """One over the diagonal of offset·I + slope·L; zero where a node does not move."""
        diagonal = offset + slope * self.diagonal
        is_usable = self.subspace.moving & (diagonal > 0)
        return jnp.where(is_usable, 1 / jnp.where(is_usable, diagonal, 1), 0)

    def solve(self, offset: Scalar, slope: Scalar, right: Columns, precision: Scalar) -> tuple[Columns, Scalar]:
        """(offset·I + slope·L)⁻¹ · right, and the number of steps taken, which is +inf if they did not converge.

        The squared residual of each column falls by the factor `precision`.
        """
        return _solve(_Shifted(self, offset, slope), right, precision)

    def reach(self) -> tuple[Flag, Flag]:
        """Whether the links join every node to the first, or to the reference; and whether that could be told."""
        moving = self.subspace.moving
        if self.subspace.drifts:
            start = jnp.arange(self.n, dtype="int32") == 0
        else:
            is_held = (self.weights > 0) & ~moving[self.edges].all(axis=1)
            start = (self.gains > 0).at[jnp.where(is_held[:, None], self.edges, self.n)].set(True, mode="drop")

        def spread(state: tuple[Array, Flag, Array]) -> tuple[Array, Flag, Array]:
            reached, _, steps = state
            is_next = ~reached & (self.times(reached.astype(self.entries.dtype)) < 0)
            return reached | is_next, is_next.any(), steps + 1

        first = (start | ~moving, jnp.array(True), jnp.int32(0))
        reached, is_growing, _ = lax.while_loop(lambda state: state[1] & (state[2] < MOST_STEPS), spread, first)
        return reached.all(), ~is_growing


def differences(columns: Array, ends: Edges) -> Array:
    """Bᵀ X: the rows at the pairs' first ends less those at their second. An end out of range is the reference."""
    rows = columns.at
    return rows[ends[:, 0]].get(mode="fill", fill_value=0) - rows[ends[:, 1]].get(mode="fill", fill_value=0)


class _Shifted(NamedTuple):
    """offset·I + slope·L."""

    operator: Operator
    offset: Scalar
    slope: Scalar

    def times(self, columns: Columns) -> Columns:
        return self.offset * columns + self.slope * self.operator.times(columns)


@jax.custom_jvp
def _solve(matrix: _Shifted, right: Columns, precision: Scalar) -> tuple[Columns, Scalar]:
    project = matrix.operator.subspace.project
    scaling = matrix.operator.jacobi(matrix.offset, matrix.slope)[:, None]
    solution, steps = _conjugate_gradients(matrix.times, scaling, project(right), precision)
    return project(solution), steps


@_solve.defjvp
def _solve_with_tangent(
    primals: tuple[_Shifted, Columns, Scalar], tangents: tuple[_Shifted, Columns, Scalar]
) -> tuple[tuple[Columns, Scalar], tuple[Columns, Scalar]]:
    # By one more solve. `custom_linear_solve` alone would do, but its count of steps fails under `jacfwd`.
    matrix, _, precision = primals
    solution, steps = _solve(*primals)
    _, push = jax.jvp(lambda each: each.times(solution), (matrix,), (tangents[0],))

    def solver(_: object, right: Columns) -> Columns:
        return _solve(matrix, right, precision)[0]

    change = lax.custom_linear_solve(matrix.times, tangents[1] - push, solver, symmetric=True)
    return (solution, steps), (change, jnp.zeros_like(steps))


class _Iterate(NamedTuple):
    """`size` is the squared residual of each column in the preconditioner's norm."""

    solution: Columns
    residual: Columns
    direction: Columns
    size: Float[Array, " columns"]
    is_active: Bool[Array, " columns"]
    steps: Scalar


def _conjugate_gradients(
    product: Callable[[Columns], Columns], scaling: Columns, right: Columns, precision: Scalar
) -> tuple[Columns, Scalar]:
    first_size = jnp.sum(scaling * right**2, axis=0)
    first_norm = jnp.sum(right**2, axis=0)

    def step(state: _Iterate) -> _Iterate:
        # A finished column rests: past its rounding, it would drift along the null space.
        image = product(state.direction)
        curvature = jnp.sum(state.direction * image, axis=0)
        length = jnp.where(state.is_active, state.size / curvature, 0)[None]
        solution = state.solution + length * state.direction
        residual = state.residual - length * image
        size = jnp.sum(scaling * residual**2, axis=0)
        direction = scaling * residual + jnp.where(state.is_active, size / state.size, 0)[None] * state.direction
        # Either norm alone would overlook some nodes, where the weights span decades.
        is_done = (size <= precision * first_size) & (jnp.sum(residual**2, axis=0) <= precision * first_norm)
        return _Iterate(solution, residual, direction, size, ~is_done, state.steps + 1)

    first = _Iterate(0 * right, right, scaling * right, first_size, first_size > 0, jnp.zeros((), right.dtype))
    last = lax.while_loop(lambda state: state.is_active.any() & (state.steps < MOST_STEPS), step, first)
    has_failed = last.is_active.any()
    return jnp.where(has_failed, 0, last.solution), jnp.where(has_failed, jnp.inf, last.steps)
