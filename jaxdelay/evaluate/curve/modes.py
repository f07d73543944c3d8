"""A model's modes on the host, and what they do singly and in pairs."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdelay.compute.backend import eager_or_compiled, matmul
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError
from jaxdelay.evaluate.curve.interface import ModalMatrix, Modes, PerMode
from jaxdelay.evaluate.dense.covariance import coupled_modes
from jaxdelay.evaluate.dense.host import spectrum_of
from jaxdelay.evaluate.dense.lambert import mode_rates
from jaxdelay.evaluate.dense.spectrum import is_blurred, is_stable
from jaxdelay.model.clock import CONTINUOUS, Clock
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.model import Model

Basis = Float[np.ndarray, "n modes"]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product in float64. Large ones go to the accelerator if there is one: their work dwarfs the copying."""
    factors: Any = (left, right)
    with jax.enable_x64(True):
        return np.asarray(_product(*factors))


@eager_or_compiled
def _product(left: Array, right: Array) -> Array:
    return matmul(left, right)


def find_modes(model: Model, *, vectors: bool = False) -> Modes:
    """Decompose the network, and keep the `vectors` if asked. Where float32 would not do, it takes float64."""
    needs_vectors = vectors or model.output is not None or model.noise is not None
    check_memory((8 if needs_vectors else 3) * model.network.n**2, "use the sparse evaluator")
    matrix = model.matrix()
    unit = matrix.diagonal().max()
    matrix = (matrix / unit).astype(model.precision, copy=False)  # in this unit, any weights fit in float32
    with jax.enable_x64(True):
        spectrum = spectrum_of(matrix, None, model.subspace, vectors=needs_vectors)

    rounding = 16 * float(np.finfo(model.precision).eps)
    if model.precision != "float64" and rounding * spectrum.values[-1] > 1e-3 * spectrum.values[0]:
        return find_modes(replace(model, precision="float64"), vectors=vectors)
    if not spectrum.is_resolved():
        raise InputError("the weights span too many decades for float64; raise the faintest ones or drop them")
    values = unit * np.asarray(spectrum.values, float)
    basis = np.asarray(spectrum.vectors, float) if needs_vectors else None
    return Modes(
        values,
        visibility=np.ones_like(values) if basis is None else _visibility(model, basis),
        blur=rounding * values[-1],
        sharp=bool(is_blurred(spectrum.values)),
        vectors=basis if vectors else None,
    )


def _visibility(model: Model, basis: Basis) -> PerMode | ModalMatrix:
    signals = [signal for signal in signals_in_modes(model, basis) if signal is not None]
    if len(signals) == 2:
        output, noise = signals
        return product(output.T, output) * product(noise.T, noise)
    if signals:
        return np.sum(signals[0] ** 2, axis=0)
    return np.ones(basis.shape[1])


def signals_in_modes(model: Model, basis: Basis) -> tuple[np.ndarray | None, np.ndarray | None]:
    """C Q and Bᵀ Q, each None if it is the default."""
    output = None if model.output is None else product(model.output, basis)
    if model.noise is None:
        return output, None
    if model.noise.ndim == 1:
        return output, model.noise[:, None] * basis
    return output, product(model.noise.T, basis)


def covariance_kernel(values: PerMode, delay: float, measure: Measure = EXACT) -> tuple[ModalMatrix, ModalMatrix]:
    """K, the covariance of each pair of modes under unit noise, and its denominator."""
    numerator, damping = coupled_modes(values, delay, measure)
    return numerator / damping, damping


def settling_rates(values: PerMode, tau: float, clock: Clock = CONTINUOUS) -> PerMode:
    """`mode_rates` on the host. In continuous time it is λ Re exp(-W₀(-τλ)), and SciPy's W spares compiling."""
    if clock.period is not None:
        with jax.enable_x64(True):
            return np.asarray(mode_rates(values, np.float64(tau), clock))
    from scipy.special import lambertw

    lambert = np.nan_to_num(lambertw(-tau * values), nan=-1.0)  # SciPy gives NaN at the branch point
    rates = values * np.exp(-lambert).real
    return np.where(is_stable(np.float64(1), tau * values), rates, np.minimum(rates, 0))
