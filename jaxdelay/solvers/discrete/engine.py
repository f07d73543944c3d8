"""The update engine: what changing any link would do, kept current as links change.

Removing a link is adding a negative weight, so growing, sparsifying, rewiring and exchanging all run on it. For
each term of the measure it keeps the resolvent A, the sandwich A L_o A, and their quadratic forms on every
candidate. A move updates the forms at once, in O(candidates). Its updates to the matrices wait in a block and are
folded in by one matrix product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdelay.measure.arrays import Scalar, Square, matmul
from jaxdelay.measure.poles import NO_DELAY, Term
from jaxdelay.measure.spectral.forms import Forms, leaves_room
from jaxdelay.measure.spectral.matrices import sandwich, unweighted
from jaxdelay.measure.spectral.resolvents import resolvent
from jaxdelay.solvers.discrete.grids import Cells, Index, at, changed_laplacian, materialised, put, row_of
from jaxdelay.solvers.discrete.space import Inverses, Limits, Space

NEGLIGIBLE = 1e-13
_MOVES_BETWEEN_BUILDS = 4096


class Engine(NamedTuple):
    """The state of the updates. `resolvents` and `resistance` follow the space's couplings, and the rest its terms.

    A sandwich is H + Hᵀ for its entry H of `halves`, which halves the work of folding. The waiting updates are
    A -= α u uᵀ and H -= α u vᵀ, for the first `waiting` rows of the block. `rounding` sums how far the moves have
    amplified errors; at 1 the engine must be built anew. `value` is the measure as it was when built. `left` is
    what the moves have left of the space's limits.
    """

    resolvents: list[Square]
    halves: list[Square]
    resistance: list[Cells]
    biharmonic: list[Cells]
    seen: Cells | Scalar
    alpha: Float[Array, "couplings block"]
    u: Float[Array, "couplings block n"]
    v: Float[Array, "terms block n"]
    waiting: Index
    rounding: Scalar
    value: Scalar
    left: Limits | None

    @property
    def negligible(self) -> Scalar:
        """A change in ρ counts as a gain only beyond this."""
        return self.value * max(NEGLIGIBLE, float(jnp.finfo(self.value.dtype).eps))

    def forms(self) -> Forms:
        """The measure's quadratic forms on every candidate."""
        return Forms(self.resistance[: len(self.biharmonic)], self.biharmonic, self.seen)

    def has_room(self) -> Bool[Array, ""]:
        """Whether the block can take a move of two links."""
        return self.waiting + 2 <= self.alpha.shape[1]


def invert(space: Space, applied: Cells) -> Inverses:
    """The inverses of the space's network with `applied` added."""
    if isinstance(space.L, Inverses):
        return space.L
    L, Lo, terms = changed_laplacian(space.L, space.grid, applied), space.Lo, space.terms()
    stacked = Term(*(jnp.array(column, L.dtype) for column in zip(*terms, strict=True)))
    # One after another: side by side, the factorisations fight for the same threads.
    resolvents = list(jax.lax.map(lambda term: resolvent(L, term, space.node_count), stacked))
    if space.has_skeleton:
        resolvents.append(resolvent(unweighted(L), NO_DELAY, space.node_count))
    n = space.node_count.astype(L.dtype)
    total = sum(terms[p].factor * resolvents[p] for p in range(space.term_count))
    total += space.measure.polynomial(space.tau, 0, L)
    value = jnp.trace(total) - total.sum() / n if Lo is None else jnp.sum(Lo * total)
    value += space.measure.polynomial(space.tau, n - 1 if Lo is None else jnp.trace(Lo), 0)
    return Inverses(resolvents, [sandwich(inverse, Lo) for inverse in resolvents[: space.term_count]], value)


def build(space: Space, applied: Cells) -> Engine:
    """The engine for the space's network with `applied` added, computed from scratch."""
    (resolvents, sandwiches, value), grid, left = invert(space, applied), space.grid, space.limits
    n, dtype = len(resolvents[0]), value.dtype
    if left is not None:
        ports = left.ports - grid.adjacency(jnp.sign(applied), n).sum(axis=1)
        left = Limits(left.prices, left.budget - jnp.sum(left.prices, where=applied > 0), ports)
    block = 16 if n <= 256 else 32 if n < 500 else 64
    return Engine(
        resolvents,
        halves=[matrix / 2 for matrix in sandwiches],
        resistance=[grid.across(matrix) for matrix in resolvents],
        biharmonic=[grid.across(matrix) for matrix in sandwiches],
        seen=jnp.array(2, dtype) if space.Lo is None else grid.across(space.Lo),
        alpha=jnp.zeros((len(resolvents), block), dtype),
        u=jnp.zeros((len(resolvents), block, n), dtype),
        v=jnp.zeros((len(sandwiches), block, n), dtype),
        waiting=jnp.int32(0),
        rounding=jnp.zeros((), dtype),
        value=value,
        left=left,
    )


def open_candidates(space: Space, applied: Cells, left: Limits | None) -> Cells:
    """The weights of the candidates that have not moved. New links must fit what is `left` of the limits."""
    is_open = applied == 0
    if left is not None:
        (ports,) = space.grid.at_ends(jnp.minimum, left.ports[None])
        is_open &= (space.weights < 0) | ((left.prices <= left.budget) & (ports >= 1))
    return jnp.where(is_open, space.weights, 0)


def left_after(space: Space, left: Limits | None, index: Index, amount: Scalar) -> Limits | None:
    """What is left once a link has come or gone. Taking a new link back returns its price."""
    if left is None:
        return None
    count, ends = jnp.sign(amount), jnp.stack(space.grid.ends(index))
    return Limits(left.prices, left.budget - count * at(left.prices, index), left.ports.at[ends].add(-count))


def single_changes(space: Space, engine: Engine, amounts: Cells) -> Cells:
    """The change in ρ from adding each of `amounts` alone; +inf where it is zero or not allowed."""
    slacks = [1 + coupling * form for coupling, form in zip(space.couplings(amounts), engine.resistance, strict=True)]
    allowed = (amounts != 0) & (slacks[space.bridge_guard] > space.least_tree_ratio)
    if space.longest_delay is not None:
        allowed &= leaves_room(slacks[0], slacks[space.margin_guard])
    return jnp.where(allowed, engine.forms().change(space.measure, space.tau, amounts), jnp.inf)


def swap_changes(space: Space, engine: Engine, index: Index, amount: Scalar, amounts: Cells) -> Cells:
    """The change in ρ from adding `amount` to one link together with each of `amounts`, which have the other sign.

    This is Woodbury's identity for two links. With opposite signs at most one eigenvalue can cross zero, so the
    sign of a determinant says whether the pair is allowed, even where the first link alone would not be.
    """
    u, v, own_resistance, own_biharmonic = _columns(space, engine, index)
    terms, du, dv = space.terms(), space.grid.at_ends(jnp.subtract, u), space.grid.at_ends(jnp.subtract, v)
    above, below, allowed, rounding = 0, 1, amounts != 0, float(jnp.finfo(u.dtype).eps) ** 0.5
    for p, (x, y) in enumerate(zip(space.couplings(amount), space.couplings(amounts), strict=True)):
        own_slack, slack = 1 + x * own_resistance[p], 1 + y * engine.resistance[p]
        determinant = own_slack * slack - (x * du[p]) * (y * du[p])
        allowed &= determinant > rounding + (space.least_tree_ratio if p == space.bridge_guard % len(u) else 0)
        if p < space.term_count:
            fall = x * own_biharmonic[p] * slack + y * (engine.biharmonic[p] * own_slack - 2 * x * du[p] * dv[p])
            above, below = above * determinant + terms[p].factor * fall * below, below * determinant
    seen = amount * at(engine.seen, index) + amounts * engine.seen
    return jnp.where(allowed, space.measure.polynomial(space.tau, 0, seen) - above / below, jnp.inf)


def forms_at(engine: Engine, index: Index) -> Forms:
    """The quadratic forms of one link."""
    return jax.tree.map(lambda cells: at(cells, index), engine.forms())


def apply(space: Space, engine: Engine, index: Index, amount: Scalar) -> Engine:
    """Add `amount` to one link. The block must have room."""
    u, v, own_resistance, own_biharmonic = _columns(space, engine, index)
    couplings, terms = jnp.stack(space.couplings(amount)), space.term_count
    slack = 1 + couplings * own_resistance
    alpha = materialised(couplings / slack)
    v = v - (alpha[:terms] * own_biharmonic / 2)[:, None] * u[:terms]
    # As parts of one array, neither is written to the block while the other still reads it, so XLA makes no copy.
    both = materialised(jnp.concatenate([u, v]))
    (u, v), differences = jnp.split(both, [len(u)]), space.grid.at_ends(jnp.subtract, both)
    du, dv = differences[: len(u)], differences[len(u) :]
    amplification = jnp.max(jnp.maximum(slack**2, 1 / slack**2)[: len(space.terms())])
    return engine._replace(
        resistance=[form - alpha[p] * du[p] ** 2 for p, form in enumerate(engine.resistance)],
        biharmonic=[form - 2 * alpha[p] * du[p] * dv[p] for p, form in enumerate(engine.biharmonic)],
        alpha=put(engine.alpha, alpha, engine.waiting, 1),
        u=put(engine.u, u, engine.waiting, 1),
        v=put(engine.v, v, engine.waiting, 1),
        waiting=engine.waiting + 1,
        rounding=engine.rounding + 1 / _MOVES_BETWEEN_BUILDS + amplification * float(np.finfo(u.dtype).eps) ** 0.5,
        left=left_after(space, engine.left, index, amount),
    )


def fold(engine: Engine) -> Engine:
    """Fold the waiting updates into the matrices, which empties the block."""
    scaled = materialised((engine.alpha[:, :, None] * engine.u).swapaxes(1, 2))
    return engine._replace(
        resolvents=[A - matmul(scaled[p], engine.u[p]) for p, A in enumerate(engine.resolvents)],
        halves=[H - matmul(scaled[p], engine.v[p]) for p, H in enumerate(engine.halves)],
        alpha=jnp.zeros_like(engine.alpha),
        waiting=jnp.zeros_like(engine.waiting),
    )


def _columns(space: Space, engine: Engine, index: Index) -> tuple[Array, Array, Array, Array]:
    """For one link, A b and A L_o A b with the waiting updates counted in, and then bᵀ times each."""
    (i, j), terms = materialised(space.grid.ends(index)), space.term_count

    def along(array: Array, axis: int) -> Array:
        return row_of(array, i, axis) - row_of(array, j, axis)

    on_u, on_v = engine.alpha * along(engine.u, 2), engine.alpha[:terms] * along(engine.v, 2)
    u = jnp.stack([along(A, 0) for A in engine.resolvents]) - _combine(on_u, engine.u)
    v = jnp.stack([along(H, 0) + along(H, 1) for H in engine.halves])
    u, v = materialised((u, v - _combine(on_v, engine.u[:terms]) - _combine(on_u[:terms], engine.v)))
    return u, v, along(u, 1), along(v, 1)


def _combine(coefficients: Float[Array, "p block"], rows: Float[Array, "p block n"]) -> Float[Array, "p n"]:
    return jnp.einsum("pk,pkn->pn", coefficients, rows, precision="highest")
