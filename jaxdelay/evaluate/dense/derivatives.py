"""What is read from a spectrum, with derivatives that are right at repeated eigenvalues.

Differentiating through `eigh` divides by gaps between eigenvalues. Here the value, every derivative in τ, and the
first derivatives in L and L_o come from one decomposition by formulas with no such division. Anything higher
differentiates the form in resolvents, which is smooth.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdelay.compute.arrays import Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.model.measure import Measure

IN_L, _TAU, _LO = range(3)


@partial(custom_jvp, nondiff_argnums=(1,))
def spectral_sum(measure: Measure, order: int, spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square | None) -> Array:
    """The measure's derivative of this `order` in τ; order 0 is its value. `spectrum` must be that of L.

    The measure's own delay is not read.
    """
    visibility = spectrum.visibility if Lo is None else xp.sum(spectrum.vectors * matmul(Lo, spectrum.vectors), axis=0)
    return xp.sum(visibility * measure._replace(delay=tau).of_mode(spectrum.values, order))


@partial(spectral_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(order: int, given: tuple, tangents: tuple) -> tuple[Array, Array]:
    measure, *primals = given
    value = spectral_sum(measure, order, *primals)
    change = jnp.zeros_like(value)
    for argument, tangent in enumerate(tangents[2:]):  # neither the measure nor the spectrum has any
        if tangent is None or isinstance(tangent, SymbolicZero):
            continue
        if argument == _TAU:
            change += spectral_sum(measure, order + 1, *primals) * tangent
        else:
            change += jnp.sum(spectral_gradient(measure, order, argument, *primals) * tangent)
    return value, change


@partial(custom_jvp, nondiff_argnums=(1, 2))
def spectral_gradient(
    measure: Measure, order: int, argument: int, spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square | None
) -> Array:
    """The gradient of `spectral_sum` in L or in L_o."""
    values = spectrum.values

    def in_modes(tau: Array) -> Array:
        at_tau = measure._replace(delay=tau)
        if argument == _LO:
            return at_tau.of_mode(values)
        if Lo is None:
            return at_tau.divided_difference(values, values)
        return at_tau.divided_difference(values[:, None], values[None, :]) * spectrum.into_modes(Lo)

    return spectrum.from_modes(_in_tau(in_modes, order)(tau))


@spectral_gradient.defjvp
def _gradient_jvp(order: int, argument: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    measure, spectrum = primals[:2]

    def smooth(L: Square, tau: Scalar, Lo: Square | None) -> Array:
        return _in_tau(lambda tau: _by_resolvents(measure._replace(delay=tau), spectrum, L, Lo), order)(tau)

    _, change = jax.jvp(jax.grad(smooth, argument), primals[2:], tangents[2:])
    return spectral_gradient(measure, order, argument, *primals[1:]), change


def _by_resolvents(measure: Measure, spectrum: Spectrum, L: Square, Lo: Square | None) -> Scalar:
    terms = measure.stacked_terms()
    M = spectrum.from_modes(spectrum.visibility)
    resolvents = jax.vmap(partial(resolvent_in_modes, spectrum, L))(terms.offset, terms.slope)
    polynomial = measure.polynomial(M, matmul(M, matmul(L + L.T, M)) / 2)
    return jnp.sum((M if Lo is None else Lo) * (jnp.sum(terms.factor[:, None, None] * resolvents, axis=0) + polynomial))


def _in_tau(function: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    return _in_tau(jax.jacfwd(function), order - 1) if order else function


@custom_jvp
def resolvent_in_modes(spectrum: Spectrum, L: Square, offset: Array, slope: Array) -> Square:
    """On disagreement alone, from the spectrum of L. Its derivatives of every order are products of itself."""
    return spectrum.from_modes(1 / (offset + slope * spectrum.values))


@resolvent_in_modes.defjvp
def _resolvent_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    _, L, _, slope = primals
    _, dL, doffset, dslope = tangents
    inverse = resolvent_in_modes(*primals)
    half = (slope * dL + dslope * L) / 2
    change = half + half.T + doffset * jnp.eye(len(L), dtype=L.dtype)
    return inverse, -matmul(inverse, matmul(change, inverse))


@custom_jvp
def eigenvalue(spectrum: Spectrum, L: Square, value: Scalar) -> Scalar:
    """`value`, one of the spectrum's, with first and second derivatives in L. If it repeats, they follow the mean."""
    return value


@eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    spectrum, L, value = primals
    gaps = value - spectrum.values
    tied = abs(gaps) <= 64 * eps_of(L) * abs(spectrum.values).max()
    share = jnp.where(tied, spectrum.visibility, 0) / jnp.sum(spectrum.visibility, where=tied)
    # The projector on the eigenspace, to first order in the change of L.
    turn = share[:, None] / jnp.where(tied, jnp.inf, gaps)[None, :]
    change = spectrum.into_modes(L - jax.lax.stop_gradient(L))
    projector = spectrum.from_modes(jnp.diag(share) + (turn + turn.T) * (change + change.T) / 2)
    return eigenvalue(*primals), jnp.sum(projector * tangents[1])
