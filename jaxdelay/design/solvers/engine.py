"""The update engine: what changing any link would do, kept current as links change.

Removing a link is adding a negative weight, so growing, sparsifying, rewiring and exchanging all run on it. To
each term of the measure it keeps the resolvent A, the sandwich A L_o A, and their quadratic forms on every link
of the pool. A move updates the forms at once, in O(links). Its updates to the matrices wait in a block and are
folded in by one matrix product.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.design.solvers.pools import Pool, changed_laplacian
from jaxdelay.measure.links import Forms, stays_connected
from jaxdelay.measure.matrices import matmul, resolvent, sandwich, unweighted
from jaxdelay.measure.poles import NO_DELAY, Measure, Term

BLOCK = 32
_MOVES_BETWEEN_BUILDS = 4096


class Task(NamedTuple):
    """A stable network and the changes on offer. It stays fixed through a search.

    `offer` is the signed weight that each link of the pool may gain. A change in ρ counts as a gain only beyond
    `negligible`. `skeleton` is the unweighted Laplacian, which tells bridges; it is None where no link is removed.
    """

    measure: Measure
    L: Any
    tau: Any
    Lo: Any
    pool: Pool
    offer: Any
    negligible: Any = 0.0
    skeleton: Any = None

    def with_bridge_guard(self) -> "Task":
        """The same task, safe for negative offers."""
        return self._replace(skeleton=jax.jit(unweighted)(self.L))

    def couplings(self, amount: Array) -> list[Array]:
        """The multiple of b bᵀ that adding `amount` to a link adds to the matrix behind each resolvent."""
        guard = [] if self.skeleton is None else [jnp.sign(amount)]
        return [term.slope * amount for term in self.measure.terms(self.tau)] + guard


class Engine(NamedTuple):
    """The state of the updates. `resolvents` and `resistance` end with the skeleton's, if the task has one.

    The waiting updates are A -= α u uᵀ and A L_o A -= α (u vᵀ + v uᵀ), for the first `waiting` rows of the block.
    `wear` sums how far the moves have amplified rounding errors; at 1 the engine must be built anew.
    """

    resolvents: list[Array]
    sandwiches: list[Array]
    resistance: list[Array]
    exposure: list[Array]
    seen: Any
    alpha: Array
    u: Array
    v: Array
    waiting: Array
    wear: Array

    def forms(self) -> Forms:
        """The measure's quadratic forms on every link."""
        return Forms(self.resistance[: len(self.exposure)], self.exposure, self.seen)


@jax.jit
def build(task: Task, applied: Array) -> Engine:
    """The engine for the task's network with `applied` added, computed from scratch."""
    L, pool = changed_laplacian(task.L, task.pool, applied), task.pool
    terms: list[Term] = task.measure.terms(task.tau)
    resolvents = [resolvent(L, term) for term in terms]
    sandwiches = [sandwich(inverse, task.Lo) for inverse in resolvents]
    if task.skeleton is not None:
        resolvents.append(resolvent(changed_laplacian(task.skeleton, pool, jnp.sign(applied)), NO_DELAY))
    return Engine(
        resolvents,
        sandwiches,
        resistance=[pool.across(matrix) for matrix in resolvents],
        exposure=[pool.across(matrix) for matrix in sandwiches],
        seen=jnp.array(2, L.dtype) if task.Lo is None else pool.across(task.Lo),
        alpha=jnp.zeros((len(resolvents), BLOCK), L.dtype),
        u=jnp.zeros((len(resolvents), BLOCK, len(L)), L.dtype),
        v=jnp.zeros((len(sandwiches), BLOCK, len(L)), L.dtype),
        waiting=jnp.int32(0),
        wear=jnp.zeros((), L.dtype),
    )


def single_changes(task: Task, engine: Engine, amounts: Array) -> Array:
    """The change in ρ from adding each of `amounts` alone; +inf where it is zero or not allowed."""
    allowed = amounts != 0
    if task.skeleton is not None:
        allowed &= stays_connected(1 + jnp.sign(amounts) * engine.resistance[-1], len(task.L))
    return jnp.where(allowed, engine.forms().change(task.measure, task.tau, amounts), jnp.inf)


def swap_changes(task: Task, engine: Engine, index: Array, amount: Array, amounts: Array) -> Array:
    """The change in ρ from adding `amount` to one link together with each of `amounts`, which have the other sign.

    This is Woodbury's identity for two links. With opposite signs at most one eigenvalue can cross zero, so the
    sign of a determinant says whether the pair is allowed, even where the first link alone would not be.
    """
    u, v, own_resistance, own_exposure = _columns(task, engine, index)
    terms, pool = task.measure.terms(task.tau), task.pool
    above, below, allowed = 0, 1, amounts != 0
    for p, (x, y) in enumerate(zip(task.couplings(amount), task.couplings(amounts), strict=True)):
        own_slack, slack, mutual = 1 + x * own_resistance[p], 1 + y * engine.resistance[p], pool.differences(u[p])
        determinant = own_slack * slack - (x * mutual) * (y * mutual)
        if p == len(terms):
            allowed &= stays_connected(determinant, len(task.L))
            continue
        fall = x * own_exposure[p] * slack + y * (
            engine.exposure[p] * own_slack - 2 * x * mutual * pool.differences(v[p])
        )
        above, below = above * determinant + terms[p].factor * fall * below, below * determinant
        allowed &= determinant > jnp.sqrt(jnp.finfo(u.dtype).eps)
    seen = amount * at(engine.seen, index) + amounts * engine.seen
    return jnp.where(allowed, task.measure.polynomial(task.tau, 0, seen) - above / below, jnp.inf)


def forms_at(engine: Engine, index: Array) -> Forms:
    """The quadratic forms of one link."""
    return jax.tree.map(lambda grid: at(grid, index), engine.forms())


def at(grid: Array, index: Array) -> Array:
    """One cell of a grid, or the number that stands for all of them."""
    return grid[index // grid.shape[1], index % grid.shape[1]] if grid.ndim else grid


def apply(task: Task, engine: Engine, index: Array, amount: Array) -> Engine:
    """Add `amount` to one link. The block must have room."""
    u, v, own_resistance, own_exposure = _columns(task, engine, index)
    couplings, terms = jnp.stack(task.couplings(amount)), len(v)
    slack = 1 + couplings * own_resistance
    alpha = couplings / slack
    v = v - (alpha[:terms] * own_exposure / 2)[:, None] * u[:terms]
    differences = task.pool.differences
    amplification = jnp.max(jnp.maximum(slack**2, 1 / slack**2)[:terms])
    return engine._replace(
        resistance=[form - alpha[p] * differences(u[p]) ** 2 for p, form in enumerate(engine.resistance)],
        exposure=[
            form - 2 * alpha[p] * differences(u[p]) * differences(v[p]) for p, form in enumerate(engine.exposure)
        ],
        alpha=jax.lax.dynamic_update_index_in_dim(engine.alpha, alpha, engine.waiting, 1),
        u=jax.lax.dynamic_update_index_in_dim(engine.u, u, engine.waiting, 1),
        v=jax.lax.dynamic_update_index_in_dim(engine.v, v, engine.waiting, 1),
        waiting=engine.waiting + 1,
        wear=engine.wear + 1 / _MOVES_BETWEEN_BUILDS + amplification * jnp.sqrt(jnp.finfo(u.dtype).eps),
    )


def fold(engine: Engine) -> Engine:
    """Fold the waiting updates into the matrices, which empties the block."""
    scaled = engine.alpha[:, :, None] * engine.u
    return engine._replace(
        resolvents=[A - matmul(scaled[p].T, engine.u[p]) for p, A in enumerate(engine.resolvents)],
        sandwiches=[
            B - matmul(jnp.vstack([scaled[p], engine.v[p]]).T, jnp.vstack([engine.v[p], scaled[p]]))
            for p, B in enumerate(engine.sandwiches)
        ],
        alpha=jnp.zeros_like(engine.alpha),
        waiting=jnp.zeros_like(engine.waiting),
    )


def _columns(task: Task, engine: Engine, index: Array) -> tuple[Array, Array, Array, Array]:
    """For one link, A b and A L_o A b with the waiting updates counted in, and then bᵀ times each."""
    i, j = task.pool.ends(index)
    terms = len(engine.sandwiches)
    on_u = engine.alpha * (engine.u[..., i] - engine.u[..., j])
    on_v = engine.alpha[:terms] * (engine.v[..., i] - engine.v[..., j])
    u = jnp.stack([A[i] - A[j] for A in engine.resolvents]) - jnp.sum(on_u[..., None] * engine.u, axis=1)
    v = jnp.stack([B[i] - B[j] for B in engine.sandwiches])
    v -= jnp.sum(on_v[..., None] * engine.u[:terms] + on_u[:terms, :, None] * engine.v, axis=1)
    return u, v, u[:, i] - u[:, j], v[:, i] - v[:, j]
