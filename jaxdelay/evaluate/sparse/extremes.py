"""The two ends of a Laplacian's spectrum, which set the delay margin and the settling rate."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Columns, Flag, Scalar, eps_of, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.linalg import eigh
from jaxdelay.compute.loops import loop, scan
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.sparse.factor import Factor
from jaxdelay.evaluate.sparse.resolvents import Layout
from jaxdelay.model.branches import Branches, at_ends

Eigenpair = tuple[Scalar, Columns]
_MOST_SHIFTS = 100
_LANCZOS_STEPS = 12
_MOST_RESTARTS = 100


def extreme(find: Callable[[Layout, PerBranch], Eigenpair], layout: Layout, weights: PerBranch) -> Scalar:
    """The eigenvalue that `find` finds, with its first derivative. If it repeats, that follows one of its modes."""
    pair = jax.custom_jvp(find)

    @pair.defjvp
    def refuse(*_: object) -> NoReturn:
        raise InputError('the sparse evaluator has no second derivative of an eigenvalue; use evaluator="dense"')

    value = jax.custom_jvp(lambda layout, weights: find(layout, weights)[0])

    @value.defjvp
    def along(primals: tuple[Layout, PerBranch], tangents: tuple[Layout, PerBranch]) -> tuple[Scalar, Scalar]:
        found, mode = pair(*primals)
        return found, _quotient(primals[0], tangents[1], mode)

    return value(layout, weights)


def bracket_width(dtype: np.dtype) -> float:
    """The share by which `largest` may fall short of λ_n."""
    return 64 * float(jnp.finfo(dtype).eps)


class _Bracket(NamedTuple):
    """Where λ_n lies, in units of a bound on it, and the next shift to try."""

    low: Scalar
    high: Scalar
    shift: Scalar
    mode: Columns
    shifts: Int[Array, ""]
    is_wide: Flag


def largest(layout: Layout, weights: PerBranch) -> Eigenpair:
    """λ_n and its mode. It comes from below, so that the margin itself counts as unstable.

    σ > λ_n exactly when σI - L has positive pivots. Each such σ drives Lanczos on (σI - L)⁻¹, whose mode has a Rayleigh
    quotient below λ_n and suggests the next σ. Bisection guards it. Lanczos on L would stall where the top modes crowd.
    """
    unit, negated, start = _first_bracket(layout, weights)

    def narrow(bracket: _Bracket) -> _Bracket:
        factor = layout.factor(negated, bracket.shift)
        mode, _, _ = _lanczos(layout, factor, bracket.mode)
        return _narrowed(layout, negated, bracket, factor, mode, factor.solve(mode))

    found = loop(lambda bracket: bracket.is_wide, narrow, start, "finding the delay margin")
    return unit * found.low, found.mode


@quick_jit
def _first_bracket(layout: Layout, weights: PerBranch) -> tuple[Scalar, PerBranch, _Bracket]:
    """The bound of Anderson and Morley, the negated weights in that unit, and all that it leaves open."""
    degrees = layout.degrees(abs(weights))
    at_both_ends = at_ends(degrees, layout.ends).sum(axis=1)
    unit = jnp.max(jnp.where(weights != 0, at_both_ends, 0), initial=0)
    top = jnp.asarray(1 + bracket_width(weights.dtype) / 2, weights.dtype)
    bracket = _Bracket(0 * top, top, top, _start(layout, weights), jnp.int32(0), unit > 0)
    return unit, -weights / jnp.where(unit > 0, unit, 1), bracket


@quick_jit
def _narrowed(
    layout: Layout, negated: PerBranch, bracket: _Bracket, factor: Factor, guessed: Columns, solved: Columns
) -> _Bracket:
    """After one step of inverse iteration, from `guessed` to `solved`, which also tells the residual ‖Lv - θv‖."""
    tolerance = bracket_width(negated.dtype)
    is_above = layout.is_definite(factor)
    mode = jnp.where(is_above, _unit(solved), bracket.mode)
    residual = jnp.linalg.norm(guessed - jnp.sum(guessed * mode) * mode) / jnp.linalg.norm(solved)
    low = jnp.maximum(bracket.low, jnp.where(is_above, -_quotient(layout, negated, mode), bracket.shift))
    high = jnp.where(is_above, bracket.shift, bracket.high)
    middle = (low + high) / 2
    guess = low + jnp.maximum(residual, tolerance / 2 * low)
    shift = jnp.where(is_above, jnp.minimum(guess, middle), middle)
    shifts = bracket.shifts + 1
    return _Bracket(low, high, shift, mode, shifts, (high - low > tolerance * high) & (shifts < _MOST_SHIFTS))


class _Slowest(NamedTuple):
    """The largest eigenvalue of G so far, and its mode."""

    top: Scalar
    mode: Columns
    restarts: Int[Array, ""]
    is_in_doubt: Flag


def second_smallest(layout: Layout, weights: PerBranch) -> Eigenpair:
    """λ_2 and its mode, by restarted Lanczos on G. It is 0 unless L is definite on the disagreements."""
    unit, scaled, no_offset = _in_unit_of_heaviest(weights)
    factor = layout.factor(scaled, no_offset)

    def restart(slowest: _Slowest) -> _Slowest:
        return _restarted(slowest, *_lanczos(layout, factor, slowest.mode))

    start = _first_guess(layout, factor, scaled)
    found = loop(lambda slowest: slowest.is_in_doubt, restart, start, "finding the slowest mode")
    return _reciprocal(unit, found)


@quick_jit
def _in_unit_of_heaviest(weights: PerBranch) -> tuple[Scalar, PerBranch, Scalar]:
    unit = jnp.max(abs(weights), initial=jnp.finfo(weights.dtype).tiny)
    return unit, weights / unit, jnp.zeros_like(unit)


@quick_jit
def _first_guess(layout: Layout, factor: Factor, weights: PerBranch) -> _Slowest:
    return _Slowest(jnp.zeros((), weights.dtype), _start(layout, weights), jnp.int32(0), layout.is_definite(factor))


@quick_jit
def _restarted(last: _Slowest, mode: Columns, top: Scalar, last_share: Scalar) -> _Slowest:
    # A mode that owes nothing to the last step has converged.
    doubt = jnp.minimum(abs(top - last.top) / top, last_share * 1e4)
    restarts = last.restarts + 1
    is_in_doubt = (doubt > eps_of(top) ** 0.6) & (restarts < _MOST_RESTARTS)
    return _Slowest(top, mode, restarts, is_in_doubt)


@quick_jit
def _reciprocal(unit: Scalar, found: _Slowest) -> Eigenpair:
    is_found = found.top > 0
    return jnp.where(is_found, unit / found.top, 0), jnp.where(is_found, found.mode, 0)


_Vectors = tuple[Columns, Columns]
"""The last two vectors of Lanczos's iteration."""
_Step = tuple[Columns, Scalar, Scalar]
"""A vector, and the entries on and below the diagonal in its column of the tridiagonal matrix."""


def _lanczos(layout: Layout, factor: Factor, start: Columns) -> tuple[Columns, Scalar, Scalar]:
    """The top mode of the factor's inverse as far as a few steps find it, its eigenvalue, and the last step's share.

    Each vector is made orthogonal to the last two only. Rounding may then repeat the top mode, which does no harm.
    """

    def step(vectors: _Vectors) -> tuple[_Vectors, _Step]:
        return _lanczos_step(layout, vectors, factor.solve(vectors[1]))

    return _top_mode(*scan(step, (0 * start, start), _LANCZOS_STEPS))


@quick_jit
def _lanczos_step(layout: Layout, vectors: _Vectors, solved: Columns) -> tuple[_Vectors, _Step]:
    older, newer = vectors
    image = layout.subspace.project(solved)
    diagonal = jnp.sum(newer * image)
    rest = image - diagonal * newer - jnp.sum(older * image) * older
    rest = layout.subspace.project(rest - jnp.sum(newer * rest) * newer)  # once leaves rounding errors that grow
    length = jnp.linalg.norm(rest)
    is_new = length > eps_of(rest) ** 0.7 * jnp.linalg.norm(image)
    return (newer, jnp.where(is_new, rest / length, 0)), (newer, diagonal, jnp.where(is_new, length, 0))


@quick_jit
def _top_mode(basis: Float[Array, "steps n 1"], diagonal: Array, below: Array) -> tuple[Columns, Scalar, Scalar]:
    lower = jnp.diag(diagonal) + jnp.diag(below[:-1], -1)
    values, vectors = eigh(lower)
    mode = matmul(vectors[:, -1], basis[:, :, 0])
    return _unit(mode[:, None]), values[-1], vectors[-1, -1] ** 2


def _quotient(layout: Layout, weights: PerBranch, mode: Columns) -> Scalar:
    return Branches(layout.ends, weights).energy(mode)


def _start(layout: Layout, weights: PerBranch) -> Columns:
    """A unit vector of disagreement that follows no pattern."""
    index = jnp.arange(1, len(layout.moving) + 1, dtype="uint32") * jnp.uint32(2654435761)
    scrambled = (index ^ (index >> 15)) * jnp.uint32(2246822519)
    signed = (scrambled >> 8).astype(weights.dtype) - 2**23
    return _unit(layout.subspace.project(signed[:, None]))


def _unit(vector: Columns) -> Columns:
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1)
