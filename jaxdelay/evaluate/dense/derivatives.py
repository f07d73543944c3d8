"""A measure with derivatives that are right at repeated eigenvalues.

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

from jaxdelay.compute.arrays import Scalar, Square, matmul
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.evaluate.dense.resolvents import resolvent_in_modes
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.model.measure import Measure

_L, _TAU, _LO = range(3)


@partial(custom_jvp, nondiff_argnums=(1,))
def evaluate(measure: Measure, order: int, spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square | None) -> Array:
    """The measure's derivative of this `order` in τ; order 0 is its value. `spectrum` must be that of L."""
    return jnp.sum(spectrum.seen_by(Lo).visibility * measure.delay_derivative(spectrum.values, tau, order))


@partial(evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(order: int, given: tuple, tangents: tuple) -> tuple[Array, Array]:
    measure, *primals = given
    value = evaluate(measure, order, *primals)
    change = jnp.zeros_like(value)
    for argument, tangent in enumerate(tangents[2:]):  # neither the measure nor the spectrum has any
        if tangent is None or isinstance(tangent, SymbolicZero):
            continue
        if argument == _TAU:
            change += evaluate(measure, order + 1, *primals) * tangent
        else:
            change += jnp.sum(_gradient(measure, order, argument, *primals) * tangent)
    return value, change


@partial(custom_jvp, nondiff_argnums=(1, 2))
def _gradient(
    measure: Measure, order: int, argument: int, spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square | None
) -> Array:
    """The gradient of `evaluate` in L or in L_o."""
    values = spectrum.values

    def in_modes(tau: Array) -> Array:
        if argument == _LO:
            return measure.of_mode(values, tau)
        if Lo is None:
            return measure.divided_difference(values, values, tau)
        return measure.divided_difference(values[:, None], values[None, :], tau) * spectrum.into_modes(Lo)

    return spectrum.from_modes(_in_tau(in_modes, order)(tau))


@_gradient.defjvp
def _gradient_jvp(order: int, argument: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    measure, spectrum = primals[:2]

    def smooth(L: Square, tau: Scalar, Lo: Square | None) -> Array:
        return _in_tau(lambda tau: _by_resolvents(measure, spectrum, L, tau, Lo), order)(tau)

    _, change = jax.jvp(jax.grad(smooth, argument), primals[2:], tangents[2:])
    return _gradient(measure, order, argument, *primals[1:]), change


def _by_resolvents(measure: Measure, spectrum: Spectrum, L: Square, tau: Scalar, Lo: Square | None) -> Scalar:
    terms = measure.stacked_terms(tau)
    M = spectrum.from_modes(spectrum.visibility)
    resolvents = jax.vmap(partial(resolvent_in_modes, spectrum, L))(terms.offset, terms.slope)
    polynomial = measure.polynomial(tau, M, matmul(M, matmul(L + L.T, M)) / 2)
    return jnp.sum((M if Lo is None else Lo) * (jnp.sum(terms.factor[:, None, None] * resolvents, axis=0) + polynomial))


def _in_tau(function: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    return _in_tau(jax.jacfwd(function), order - 1) if order else function
