"""The matrix L of x' = -L x, known only by its products, and the systems that conjugate gradients solve with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Columns, Edges, Flag, PerNode, Scalar, is_traced
from jaxdelay.compute.krylov import conjugate_gradients
from jaxdelay.model.branches import Branches, at_ends
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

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
        from scipy.sparse import csc_array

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
        on_host = by_rows.indptr, columns[by_rows.indices], by_rows.indices
        with jax.ensure_compile_time_eval():
            return cls(*jax.device_put(on_host))


class Operator(NamedTuple):
    """The branches of a system, and the entries of L that follow from them.

    Unless the system is `valid`, they have no weight. Columns are zero at the nodes that do not move.
    """

    pattern: Pattern
    subspace: Subspace
    branches: Branches
    diagonal: PerNode
    entries: Float[Array, " entries"]
    valid: Flag

    @classmethod
    def of(cls, system: System, pattern: Pattern) -> "Operator":
        """A negative weight counts as invalid, since iterating cannot show that L is still semidefinite."""
        valid = system.is_valid() & jnp.all((system.weights >= 0) | ~system.link_mask)
        # Given a million links as constants, XLA would spend minutes folding sums over them.
        branches = system.branches()
        pattern, subspace, ends = lax.optimization_barrier((pattern, system.subspace, jnp.asarray(branches.ends)))
        branches = Branches(ends, jnp.where(valid, branches.weights, 0))
        diagonal = jnp.where(subspace.moving, branches.degrees(system.n), 0)
        links = branches.take(slice(len(system.edges)))
        between = jnp.where(subspace.moving[links.ends].all(axis=1), -links.weights, 0)
        entries = jnp.concatenate([between, between, diagonal])[pattern.sources]
        return cls(pattern, subspace, branches, diagonal, entries, valid)

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.diagonal)

    def times(self, columns: Columns) -> Columns:
        """L X, or L x for a vector."""
        from jax.experimental.sparse import BCSR

        return BCSR((self.entries, self.pattern.columns, self.pattern.starts), shape=(self.n, self.n)) @ columns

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
            is_held = ~at_ends(moving, self.branches.ends).all(axis=1)
            start = self.branches._replace(weights=jnp.where(is_held, self.branches.weights, 0)).degrees(self.n) > 0

        def spread(state: tuple[Array, Flag, Array]) -> tuple[Array, Flag, Array]:
            reached, _, steps = state
            is_next = ~reached & (self.times(reached.astype(self.entries.dtype)) < 0)
            return reached | is_next, is_next.any(), steps + 1

        first = (start | ~moving, jnp.array(True), jnp.int32(0))
        reached, is_growing, _ = lax.while_loop(lambda state: state[1] & (state[2] < MOST_STEPS), spread, first)
        return reached.all(), ~is_growing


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
    last = conjugate_gradients(
        matrix.times, project(right), precision, lambda state: state.steps < MOST_STEPS, lambda each: scaling * each
    )
    has_failed = last.is_active.any()
    steps = jnp.where(has_failed, jnp.inf, last.steps.astype(right.dtype))
    return project(jnp.where(has_failed, 0, last.solution)), steps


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
