"""λ_n between two bounds, from products alone.

Lanczos's iteration approaches λ_n from below, so its Ritz value can show only that a network is unstable. Stability
rests on two bounds from above:

- λ_n is at most max_i (|L| x)_i / x_i for any positive x (Collatz and Wielandt). That is certain, and is tight at hubs.
- The k-th Lanczos vector p_k(L) v has norm 1, so |p_k(λ_n)| ≤ 1/|γ|, where γ is the part of the start v along λ_n's
  mode. Past its last root p_k only grows, so λ_n lies below any level at which it exceeds 1/|γ| (van Dorsselaer,
  Hochstenbach and van der Vorst). For a Gaussian start, |γ| < δ/√n has a chance below δ, whatever the network.
"""

import math
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Flag, PerNode, Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.errors import InputError
from jaxdelay.evaluate.probes.products import Operator

_RISK = 1e-9
"""δ."""
_MOST_STEPS = 768
_POWER_STEPS = 3
_LEVELS = 64
_SECTIONS = 7


class Bracket(NamedTuple):
    """λ_n is at least `lower`, and below `upper`."""

    lower: Scalar
    upper: Scalar


class _Lanczos(NamedTuple):
    """The last two vectors, and the first `steps` entries of the tridiagonal matrix."""

    vector: PerNode
    previous: PerNode
    diagonal: Float[Array, " most_steps"]
    beside: Float[Array, " most_steps"]
    steps: Int[Array, ""]


@quick_jit
def bracket(operator: Operator, level: Scalar) -> Bracket:
    """As tight as the steps allow, or just tight enough to leave `level` outside. A level of NaN never is."""
    operator, level = lax.stop_gradient((operator, level))
    dtype = operator.diagonal.dtype
    eps = float(jnp.finfo(dtype).eps)
    rounding = 1 + eps**0.75

    def goes_on(state: tuple[_Lanczos, Bracket]) -> Flag:
        lanczos, (lower, upper) = state
        is_outside = (level <= lower) | (level > rounding * upper)
        return ~is_outside & (upper - lower > eps**0.6 * upper) & (lanczos.steps < _MOST_STEPS)

    def narrow(state: tuple[_Lanczos, Bracket]) -> tuple[_Lanczos, Bracket]:
        lanczos, known = state
        until = jnp.minimum(lanczos.steps + 8 + lanczos.steps // 4, _MOST_STEPS)
        lanczos = lax.while_loop(lambda each: each.steps < until, lambda each: _step(operator, each), lanczos)
        return lanczos, _narrowed(lanczos, known)

    start = start_vector(operator)
    unfilled = jnp.zeros(_MOST_STEPS, dtype)
    first = _Lanczos(start / jnp.linalg.norm(start), 0 * start, unfilled, unfilled, jnp.int32(0))
    certain = Bracket(operator.diagonal.max(), _certain_bound(operator))
    _, found = lax.while_loop(goes_on, narrow, (first, certain))
    return Bracket(found.lower, rounding * found.upper)


def start_vector(operator: Operator) -> PerNode:
    """Gaussian. It is the same for every seed, so that the margin is too."""
    key = jax.random.key(0, impl="threefry2x32")
    return jnp.where(operator.subspace.moving, jax.random.normal(key, (operator.n,), operator.diagonal.dtype), 0)


def _certain_bound(operator: Operator) -> Scalar:
    """From the degrees, and from a few steps of the power method on |L| that start there."""
    unsigned = operator._replace(entries=abs(operator.entries))

    def improve(_: int, state: tuple[PerNode, Scalar]) -> tuple[PerNode, Scalar]:
        vector, bound = state
        positive = jnp.where(vector > 0, vector / vector.max(), 0) + 1e-12
        image = unsigned.times(positive)
        return image, jnp.minimum(bound, jnp.max(image / positive))

    return lax.fori_loop(0, _POWER_STEPS, improve, (operator.diagonal, 2 * operator.diagonal.max()))[1]


def _step(operator: Operator, state: _Lanczos) -> _Lanczos:
    image = operator.times(state.vector) - state.beside[jnp.maximum(state.steps - 1, 0)] * state.previous
    along = jnp.sum(image * state.vector)
    image -= along * state.vector
    norm = jnp.linalg.norm(image)
    vector = image / jnp.where(norm > 0, norm, 1)
    diagonal = state.diagonal.at[state.steps].set(along)
    return _Lanczos(vector, state.vector, diagonal, state.beside.at[state.steps].set(norm), state.steps + 1)


def _narrowed(lanczos: _Lanczos, known: Bracket) -> Bracket:
    """Two searches side by side: for the largest Ritz value, and for the level at which a p_k grows large enough."""
    shares = jnp.linspace(0, 1, _LEVELS, dtype=known.lower.dtype)
    enough = math.log(math.sqrt(len(lanczos.vector)) / _RISK)

    def section(_: int, ends: Bracket) -> Bracket:
        levels = ends.lower[:, None] + (ends.upper - ends.lower)[:, None] * shares[None]
        is_past_roots, growth = _polynomials_at(lanczos, levels)
        is_above = jnp.stack([is_past_roots[0], is_past_roots[1] & (growth[1] > enough)])
        lower = jnp.max(jnp.where(is_above, ends.lower[:, None], levels), axis=1)
        return Bracket(lower, jnp.min(jnp.where(is_above, levels, ends.upper[:, None]), axis=1))

    ends = lax.fori_loop(0, _SECTIONS, section, Bracket(known.lower.repeat(2), known.upper.repeat(2)))
    return Bracket(ends.lower[0], ends.upper[1])


def _polynomials_at(lanczos: _Lanczos, levels: Array) -> tuple[Bool[Array, "..."], Array]:
    """Whether each level is above every Ritz value, by the pivots of level·I - T; and the largest log p_k there."""

    def next_pivot(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        fill, is_past_roots, growth, most = state
        pivot = levels - lanczos.diagonal[step] - fill
        beside = lanczos.beside[step]
        growth += jnp.log(pivot / beside)
        return beside * (beside / pivot), is_past_roots & (pivot > 0), growth, jnp.fmax(most, growth)

    zeros = jnp.zeros_like(levels)
    _, is_past_roots, _, most = lax.fori_loop(
        jnp.int32(0), lanczos.steps, next_pivot, (zeros, zeros == 0, zeros, zeros)
    )
    return is_past_roots, most


@custom_jvp
def with_slope_of_mode(operator: Operator, largest: Scalar) -> Scalar:
    """λ_n as given, with the first derivative of its mode's Rayleigh quotient."""
    return largest


@with_slope_of_mode.defjvp
def _slope_of_mode(primals: tuple[Operator, Scalar], tangents: tuple[Operator, Scalar]) -> tuple[Scalar, Scalar]:
    changed = primals[0].branches._replace(weights=tangents[0].branches.weights)
    return with_slope_of_mode(*primals), changed.energy(_top_mode(*primals))


@custom_jvp
def _top_mode(operator: Operator, largest: Scalar) -> Array:
    dtype = largest.dtype
    eps = float(jnp.finfo(dtype).eps)
    mode = start_vector(operator)[:, None]
    for _ in range(2):  # inverse iteration, just above λ_n
        mode, _ = operator.solve(largest * (1 + eps**0.4), jnp.array(-1, dtype), mode, jnp.array(1e-12, dtype))
        mode /= jnp.maximum(jnp.linalg.norm(mode), jnp.finfo(dtype).tiny)
    return mode


@_top_mode.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError('an estimate has no second derivative of an eigenvalue; use evaluator="dense"')
