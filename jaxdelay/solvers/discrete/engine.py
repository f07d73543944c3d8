"""The update engine: what changing any link would do, kept current as links change.

Removing a link is adding a negative weight, so growing, sparsifying, rewiring and exchanging all run on it. For
each term of the measure it keeps the resolvent A, the sandwich A L_o A, and their quadratic forms on every link
of the pool. A move updates the forms at once, in O(links). Its updates to the matrices wait in a block and are
folded in by one matrix product.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.measure.arrays import matmul
from jaxdelay.measure.poles import NO_DELAY, Measure
from jaxdelay.measure.spectral.forms import Forms, bridge_threshold
from jaxdelay.measure.spectral.matrices import sandwich, unweighted
from jaxdelay.measure.spectral.resolvents import resolvent
from jaxdelay.solvers.discrete.grids import Pool, changed_laplacian, stored

NEGLIGIBLE = 1e-13
_MOVES_BETWEEN_BUILDS = 4096
_MILD_SPREAD = 100


class Task(NamedTuple):
    """A stable network and the changes on offer. It stays fixed through a search.

    `offer` is the signed weight that each link of the pool may gain. The last two fields tell bridges; see
    `with_bridge_guard`.
    """

    measure: Measure
    L: Any
    tau: Any
    Lo: Any
    pool: Pool
    offer: Any
    least_tree_ratio: Any = 0.0
    skeleton: Any = None

    def with_bridge_guard(self, spread: float = float("inf")) -> "Task":
        """The same task, safe for negative offers. `spread` is the heaviest weight over the lightest, if known.

        With weights alike, G tells bridges by a wide margin. Otherwise the engine also keeps the G of the `skeleton`,
        the unweighted network, where no spread of weights can blur them.
        """
        if spread <= _MILD_SPREAD:
            return self._replace(least_tree_ratio=bridge_threshold(len(self.L), spread), skeleton=None)
        return self._replace(least_tree_ratio=bridge_threshold(len(self.L)), skeleton=jax.jit(unweighted)(self.L))

    @property
    def guard(self) -> int:
        """Which resolvent tells bridges."""
        return 0 if self.skeleton is None else len(self.measure.poles) + 1

    def couplings(self, amount: Array) -> list[Array]:
        """The multiple of b bᵀ that adding `amount` to a link adds to the matrix behind each resolvent."""
        of_skeleton = [] if self.skeleton is None else [jnp.sign(amount)]
        return [term.slope * amount for term in self.measure.terms(self.tau)] + of_skeleton


class Engine(NamedTuple):
    """The state of the updates. `resolvents` and `resistance` end with the skeleton's, if the task has one.

    A sandwich is H + Hᵀ for its entry H of `halves`, which halves the work of folding. The waiting updates are
    A -= α u uᵀ and H -= α u vᵀ, for the first `waiting` rows of the block. `wear` sums how far the moves have
    amplified rounding errors; at 1 the engine must be built anew. `value` is the measure as it was when built.
    """

    resolvents: list[Array]
    halves: list[Array]
    resistance: list[Array]
    exposure: list[Array]
    seen: Any
    alpha: Array
    u: Array
    v: Array
    waiting: Array
    wear: Array
    value: Array

    @property
    def negligible(self) -> Array:
        """A change in ρ counts as a gain only beyond this."""
        return self.value * max(NEGLIGIBLE, float(jnp.finfo(self.value.dtype).eps))

    def forms(self) -> Forms:
        """The measure's quadratic forms on every link."""
        return Forms(self.resistance[: len(self.exposure)], self.exposure, self.seen)

    def has_room(self) -> Array:
        """Whether the block can take a move of two links."""
        return self.waiting + 2 <= self.alpha.shape[1]


@jax.jit
def build(task: Task, applied: Array) -> Engine:
    """The engine for the task's network with `applied` added, computed from scratch."""
    L, pool = changed_laplacian(task.L, task.pool, applied), task.pool
    # One after another: side by side, the factorisations fight for the same threads.
    resolvents = list(jax.lax.map(lambda term: resolvent(L, term), task.measure.stacked_terms(task.tau)))
    sandwiches = [sandwich(inverse, task.Lo) for inverse in resolvents]
    value = _from_resolvents(task.measure, resolvents, L, task.tau, task.Lo)
    if task.skeleton is not None:
        resolvents.append(resolvent(changed_laplacian(task.skeleton, pool, jnp.sign(applied)), NO_DELAY))
    block = 32 if len(L) < 500 else 64
    return Engine(
        resolvents,
        halves=[matrix / 2 for matrix in sandwiches],
        resistance=[pool.across(matrix) for matrix in resolvents],
        exposure=[pool.across(matrix) for matrix in sandwiches],
        seen=jnp.array(2, L.dtype) if task.Lo is None else pool.across(task.Lo),
        alpha=jnp.zeros((len(resolvents), block), L.dtype),
        u=jnp.zeros((len(resolvents), block, len(L)), L.dtype),
        v=jnp.zeros((len(sandwiches), block, len(L)), L.dtype),
        waiting=jnp.int32(0),
        wear=jnp.zeros((), L.dtype),
        value=value,
    )


def single_changes(task: Task, engine: Engine, amounts: Array) -> Array:
    """The change in ρ from adding each of `amounts` alone; +inf where it is zero or not allowed."""
    tree_ratio = 1 + task.couplings(amounts)[task.guard] * engine.resistance[task.guard]
    allowed = (amounts != 0) & (tree_ratio > task.least_tree_ratio)
    return jnp.where(allowed, engine.forms().change(task.measure, task.tau, amounts), jnp.inf)


def swap_changes(task: Task, engine: Engine, index: Array, amount: Array, amounts: Array) -> Array:
    """The change in ρ from adding `amount` to one link together with each of `amounts`, which have the other sign.

    This is Woodbury's identity for two links. With opposite signs at most one eigenvalue can cross zero, so the
    sign of a determinant says whether the pair is allowed, even where the first link alone would not be.
    """
    u, v, own_resistance, own_exposure = _columns(task, engine, index)
    terms, du, dv = task.measure.terms(task.tau), task.pool.differences(u), task.pool.differences(v)
    above, below, allowed = 0, 1, amounts != 0
    for p, (x, y) in enumerate(zip(task.couplings(amount), task.couplings(amounts), strict=True)):
        own_slack, slack = 1 + x * own_resistance[p], 1 + y * engine.resistance[p]
        determinant = own_slack * slack - (x * du[p]) * (y * du[p])
        allowed &= determinant > jnp.sqrt(jnp.finfo(u.dtype).eps) + (task.least_tree_ratio if p == task.guard else 0)
        if p < len(terms):
            fall = x * own_exposure[p] * slack + y * (engine.exposure[p] * own_slack - 2 * x * du[p] * dv[p])
            above, below = above * determinant + terms[p].factor * fall * below, below * determinant
    seen = amount * at(engine.seen, index) + amounts * engine.seen
    return jnp.where(allowed, task.measure.polynomial(task.tau, 0, seen) - above / below, jnp.inf)


def forms_at(engine: Engine, index: Array) -> Forms:
    """The quadratic forms of one link."""
    return jax.tree.map(lambda grid: at(grid, index), engine.forms())


def at(grid: Array, index: Array) -> Array:
    """One cell of a grid, or the number that stands for all of them."""
    return _row(grid.ravel(), index) if grid.ndim else grid


def put(array: Array, value: Array, index: Array, axis: int = 0) -> Array:
    """The array with one entry along `axis` replaced."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def apply(task: Task, engine: Engine, index: Array, amount: Array) -> Engine:
    """Add `amount` to one link. The block must have room."""
    u, v, own_resistance, own_exposure = _columns(task, engine, index)
    couplings, terms = jnp.stack(task.couplings(amount)), len(v)
    slack = 1 + couplings * own_resistance
    alpha = stored(couplings / slack)
    v = v - (alpha[:terms] * own_exposure / 2)[:, None] * u[:terms]
    # As parts of one array, neither is written to the block while the other still reads it, so XLA makes no copy.
    u, v = jnp.split(stored(jnp.concatenate([u, v])), [len(u)])
    du, dv = task.pool.differences(u), task.pool.differences(v)
    amplification = jnp.max(jnp.maximum(slack**2, 1 / slack**2)[:terms])
    return engine._replace(
        resistance=[form - alpha[p] * du[p] ** 2 for p, form in enumerate(engine.resistance)],
        exposure=[form - 2 * alpha[p] * du[p] * dv[p] for p, form in enumerate(engine.exposure)],
        alpha=put(engine.alpha, alpha, engine.waiting, 1),
        u=put(engine.u, u, engine.waiting, 1),
        v=put(engine.v, v, engine.waiting, 1),
        waiting=engine.waiting + 1,
        wear=engine.wear + 1 / _MOVES_BETWEEN_BUILDS + amplification * jnp.sqrt(jnp.finfo(u.dtype).eps),
    )


def fold(engine: Engine) -> Engine:
    """Fold the waiting updates into the matrices, which empties the block."""
    scaled = stored((engine.alpha[:, :, None] * engine.u).swapaxes(1, 2))
    return engine._replace(
        resolvents=[A - matmul(scaled[p], engine.u[p]) for p, A in enumerate(engine.resolvents)],
        halves=[H - matmul(scaled[p], engine.v[p]) for p, H in enumerate(engine.halves)],
        alpha=jnp.zeros_like(engine.alpha),
        waiting=jnp.zeros_like(engine.waiting),
    )


def _columns(task: Task, engine: Engine, index: Array) -> tuple[Array, Array, Array, Array]:
    """For one link, A b and A L_o A b with the waiting updates counted in, and then bᵀ times each."""
    (i, j), terms = stored(task.pool.ends(index)), len(engine.halves)

    def along(array: Array, axis: int) -> Array:
        return _row(array, i, axis) - _row(array, j, axis)

    on_u, on_v = engine.alpha * along(engine.u, 2), engine.alpha[:terms] * along(engine.v, 2)
    u = jnp.stack([along(A, 0) for A in engine.resolvents]) - _combine(on_u, engine.u)
    v = jnp.stack([along(H, 0) + along(H, 1) for H in engine.halves])
    u, v = stored((u, v - _combine(on_v, engine.u[:terms]) - _combine(on_u[:terms], engine.v)))
    return u, v, along(u, 1), along(v, 1)


def _row(array: Array, index: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def _combine(coefficients: Array, rows: Array) -> Array:
    return jnp.einsum("pk,pkn->pn", coefficients, rows, precision="highest")


def _from_resolvents(measure: Measure, resolvents: list[Array], L: Array, tau: Array, Lo: Array | None) -> Array:
    def seen(matrix: Array) -> Array:
        return matrix.diagonal().sum() - matrix.sum() / len(matrix) if Lo is None else jnp.sum(Lo * matrix)

    fractions = sum(term.factor * seen(A) for term, A in zip(measure.terms(tau), resolvents, strict=True))
    return fractions + measure.polynomial(tau, len(L) - 1 if Lo is None else Lo.trace(), seen(L))
