"""The two ends of a Laplacian's spectrum, which set the delay margin and the settling rate."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import PerLink, Scalar
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.sparse.factor import Columns
from jaxdelay.measure.sparse.resolvents import Layout, differences

Eigenpair = tuple[Scalar, Columns]
_MOST_SHIFTS = 100
_LANCZOS_STEPS, _MOST_RESTARTS = 24, 40


def eigenvalue(find: Callable[[Layout, PerLink], Eigenpair], layout: Layout, weights: PerLink) -> Scalar:
    """The eigenvalue that `find` finds, with its first derivative. If it repeats, that follows one of its modes."""
    pair = jax.custom_jvp(find)

    @pair.defjvp
    def refuse(*_: object) -> NoReturn:
        raise InputError('the sparse evaluator has no second derivative of an eigenvalue; use evaluator="dense"')

    value = jax.custom_jvp(lambda layout, weights: find(layout, weights)[0])

    @value.defjvp
    def along(primals: tuple[Layout, PerLink], tangents: tuple[Layout, PerLink]) -> tuple[Scalar, Scalar]:
        found, mode = pair(*primals)
        return found, _quotient(primals[0], tangents[1], mode)

    return value(layout, weights)


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    shift: Scalar
    mode: Columns
    shifts: Int[Array, ""]


@quick_jit
def largest(layout: Layout, weights: PerLink) -> Eigenpair:
    """λ_n and its mode. It comes from below, so that the margin itself counts as unstable.

    σ > λ_n exactly when σI - L has positive pivots. Each such σ drives inverse iteration, whose Rayleigh quotient is
    below λ_n and suggests the next σ. Bisection guards it. Lanczos alone would stall where the top modes crowd.
    """
    degrees = layout.degrees(abs(weights))
    unit = jnp.max(jnp.where(weights != 0, degrees[layout.edges].sum(axis=1), 0), initial=0)  # Anderson and Morley
    weights = weights / jnp.where(unit > 0, unit, 1)
    tolerance = 64 * float(jnp.finfo(weights.dtype).eps)

    def is_wide(state: _Bracket) -> Bool[Array, ""]:
        return (state.shifts == 0) | (state.high - state.low > tolerance * state.high) & (state.shifts < _MOST_SHIFTS)

    def narrow(state: _Bracket) -> _Bracket:
        factor = layout.factor(-weights, state.shift)
        above = layout.is_definite(factor)

        def iterate(_: int, last: tuple[Columns, Scalar]) -> tuple[Columns, Scalar]:
            solved = factor.solve(last[0])
            mode, length = _unit(solved), jnp.linalg.norm(solved)
            return mode, jnp.linalg.norm(last[0] - jnp.sum(last[0] * mode) * mode) / length  # ‖Lv - θv‖

        mode, residual = lax.fori_loop(0, jnp.where(above, 4, 0), iterate, (state.mode, state.high))
        low = jnp.maximum(state.low, jnp.where(above, _quotient(layout, weights, mode), state.shift))
        high = jnp.where(above, state.shift, state.high)
        guess = low + jnp.maximum(residual, tolerance / 2 * low)
        return _Bracket(low, high, jnp.minimum(guess, (low + high) / 2), mode, state.shifts + 1)

    top = jnp.asarray(1 + tolerance / 2, weights.dtype)
    found = lax.while_loop(is_wide, narrow, _Bracket(0 * top, top, top, _start(layout, weights), jnp.int32(0)))
    return unit * found.low, found.mode


@quick_jit
def second_smallest(layout: Layout, weights: PerLink) -> Eigenpair:
    """λ_2 and its mode, by restarted Lanczos on G. It is 0 unless L is definite on the disagreements."""
    unit = jnp.max(abs(weights), initial=jnp.finfo(weights.dtype).tiny)
    factor = layout.factor(weights / unit, jnp.zeros((), weights.dtype))
    definite, eps = layout.is_definite(factor), float(jnp.finfo(weights.dtype).eps)

    def extend(basis: Float[Array, "steps n"], step: Int[Array, ""]) -> tuple[Array, Array]:
        image = layout.centred(factor.solve(basis[step][:, None]))[:, 0]
        rest = image - (overlaps := basis @ image) @ basis
        rest -= (basis @ rest) @ basis
        length = jnp.linalg.norm(rest)
        fresh = jnp.where(length > eps**0.7 * jnp.linalg.norm(image), rest / length, 0)
        return basis.at[step + 1].set(fresh, mode="drop"), overlaps

    def restart(state: tuple[Scalar, Scalar, Columns, Array]) -> tuple[Scalar, Scalar, Columns, Array]:
        _, last, mode, count = state
        basis = jnp.zeros((_LANCZOS_STEPS, len(mode)), mode.dtype).at[0].set(mode[:, 0])
        basis, projected = lax.scan(extend, basis, jnp.arange(_LANCZOS_STEPS, dtype="int32"))
        values, vectors = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
        # A mode that owes nothing to the last step has converged.
        doubt = jnp.minimum(abs(values[-1] - last) / values[-1], vectors[-1, -1] ** 2 * 1e4)
        return doubt, values[-1], _unit((vectors[:, -1] @ basis)[:, None]), count + 1

    state = jnp.ones((), weights.dtype), jnp.zeros((), weights.dtype), _start(layout, weights), jnp.int32(0)
    with jax.default_matmul_precision("highest"):
        _, top, mode, _ = lax.while_loop(
            lambda s: definite & (s[0] > eps**0.6) & (s[3] < _MOST_RESTARTS), restart, state
        )
    return jnp.where(definite, unit / top, 0), jnp.where(definite, mode, 0)


def _quotient(layout: Layout, weights: PerLink, mode: Columns) -> Scalar:
    return jnp.sum(weights * differences(mode[:, 0], layout.edges) ** 2)


def _start(layout: Layout, weights: PerLink) -> Columns:
    """A unit vector of disagreement that follows no pattern."""
    index = jnp.arange(1, len(layout.real) + 1, dtype="uint32") * jnp.uint32(2654435761)
    scrambled = (index ^ (index >> 15)) * jnp.uint32(2246822519)
    return _unit(layout.centred((scrambled >> 8).astype(weights.dtype)[:, None]))


def _unit(vector: Columns) -> Columns:
    return vector / jnp.linalg.norm(vector)
