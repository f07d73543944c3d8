"""The curve of a model whose modes are all at hand, so that ρ_ss at any delay is a sum over them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.dense.covariance import coupled_modes
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.spectrum import Spectrum, is_blurred, spectrum_of
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.rates import mode_rates
from jaxdelay.explain.curve import Curve, PerDelay, PerMode
from jaxdelay.model.clock import CONTINUOUS
from jaxdelay.model.measure import Measure
from jaxdelay.model.model import Model
from jaxdelay.model.parts import CLOSED_FORMS
from jaxdelay.model.signal import signals_of
from jaxdelay.network.raw_graph import DENSE_LIMIT

_BLOCK = 2**12  # modes times delays that are taken at once, so that the work stays in the cache


class Modes(NamedTuple):
    """The modes of disagreement, in rising order.

    Attributes:
        values: their eigenvalues.
        visibility: how much each counts in ρ_ss. With both an output and noise, it is the matrix QᵀCᵀCQ ∘ QᵀBBᵀQ.
        blur: how far rounding may have moved λ_n.
        sharp: whether they came from a factor of L, so that the small eigenvalues have moved less.
        vectors: Q, if it was kept.
    """

    values: PerMode
    visibility: Floats
    blur: float
    sharp: bool = False
    vectors: Float[np.ndarray, "n modes"] | None = None

    @property
    def are_coupled(self) -> bool:
        """Whether pairs of modes count too, so that ρ_ss is no sum over single ones."""
        return self.visibility.ndim == 2

    @property
    def own_visibility(self) -> PerMode:
        """How much each mode counts by itself."""
        return self.visibility.diagonal() if self.are_coupled else self.visibility


def curve_for(model: Model, purpose: Purpose = Purpose.EXPLAINING) -> Curve:
    """From the evaluator that suits the model and the purpose."""
    curve = Curve(model, purpose)
    has_modes = isinstance(curve.evaluator, Dense) and (model.period is None or model.is_convex)
    return ModalCurve(model, purpose) if has_modes else curve


def has_spectrum(model: Model) -> bool:
    """Whether it has closed forms, and is small enough for all its modes to be found."""
    return CLOSED_FORMS.takes(model.parts) and model.network.n <= DENSE_LIMIT


def modal_curve(model: Model, question: str) -> "ModalCurve":
    """For a `question` that cannot do without all the modes. It is refused by name if there are none."""
    remedy = "it rests on the modes of a symmetric Laplacian, and compare and plot.delay_curves do not"
    CLOSED_FORMS.check(model.parts, question, remedy)
    if not has_spectrum(model):
        raise InputError(
            f"{question} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes; "
            "compare and plot.delay_curves take larger networks"
        )
    return ModalCurve(model)


class ModalCurve(Curve):
    """It decomposes when it is first asked, and keeps the eigenvectors only for the purpose of explaining."""

    is_cheap = True

    @cached_property
    def modes(self) -> Modes:
        """All of them."""
        return _find_modes(self.model, vectors=self.purpose is Purpose.EXPLAINING)

    @cached_property
    def evaluator(self) -> Evaluator:
        """In float64, on the modes that it has found."""
        values, _, _, _, vectors = self.modes
        kept = None if vectors is None else Spectrum._make((values, np.ones(len(values)), vectors))
        return Dense(self.model.system, self.model.output, self.model.noise, kept=kept)

    @property
    def is_estimated(self) -> bool:
        return False

    @property
    def accuracy(self) -> float:
        return math.sqrt(np.finfo(self.model.precision).eps) / 5

    @property
    def largest_eigenvalue(self) -> float:
        return float(self.modes.values[-1])

    @property
    def margin(self) -> float:
        return float(self.model.clock.margin_at(self.largest_eigenvalue))

    @property
    def margin_uncertainty(self) -> float:
        return float(self.modes.blur) / self.largest_eigenvalue

    def is_stable(self, tau: ArrayLike) -> Bool[np.ndarray, "*delays"]:
        """Whether the network is stable at each delay, beyond what rounding leaves in doubt."""
        return self._over_delays(self._is_stable, tau)

    def rho(self, tau: ArrayLike) -> PerDelay:
        return self._over_delays(self._rho, tau)

    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        both = self._over_delays(self._rho_with_uncertainty, tau)
        return both[..., 0], both[..., 1]

    def mode_variances(self, tau: ArrayLike) -> Float[np.ndarray, "*delays modes"]:
        """What each mode adds by itself, at stable delays."""
        return self._over_delays(self._mode_variances, tau)

    def effort(self, tau: float) -> float:
        if self.model.output is not None and self.model.noise is not None:
            return super().effort(tau)
        modes = self.modes
        drive = modes.visibility if self.model.output is None else np.ones_like(modes.values)
        return float((drive * modes.values**2) @ self.model.clock.measure(tau).of_mode(modes.values))

    def warning(self, tau: float) -> str:
        if not self.is_stable(tau):
            return ""
        rho, uncertainty = self.rho_with_uncertainty(tau)
        share = float(uncertainty / rho) if 0 < rho < np.inf else 0.0
        is_float64 = self.margin_uncertainty < 1e-10
        if share <= (1e-6 if is_float64 else 1e-2):
            return ""
        is_near = tau > 0.9 * self.margin
        cause = "the delay is within rounding of the margin" if is_near else "the weights span too many decades"
        return f"{cause}, so rho_ss may be off by {share:.1g} of itself"

    def settling_rates(self, tau: float, rows: Indices | slice = slice(None)) -> PerMode:
        """How fast each mode dies without noise."""
        with jax.enable_x64(True):
            return np.asarray(mode_rates(self.modes.values[rows], np.float64(tau), self.model.clock))

    def settling_rate(self, tau: float) -> float:
        # The rate rises with λ and then falls, so one of the two ends settles last.
        return float(self.settling_rates(tau, np.array([0, -1])).min())

    def _over_delays(self, formula: Callable[[Measure], ArrayLike], tau: ArrayLike) -> np.ndarray:
        """A `formula` at each delay."""
        clock = self.model.clock
        delays = np.asarray(tau, float)
        if delays.ndim == 0:
            return np.asarray(formula(clock.measure(float(delays))))
        flat = delays.ravel()
        if clock.period is not None and len(flat):
            results = np.array([formula(clock.measure(delay)) for delay in flat.tolist()])
        else:  # the same poles serve at every delay, so many delays go in one call
            blocks = np.array_split(flat, 1 + len(flat) * len(self.modes.values) // _BLOCK)
            results = np.concatenate([formula(CONTINUOUS.measure(block)) for block in blocks])
        return results.reshape(delays.shape + results.shape[1:])

    def _is_stable(self, measure: Measure) -> ArrayLike:
        largest = self.modes.values[-1]
        return measure.is_stable(largest) & (measure.delay * (largest + self.modes.blur) < measure.stability_limit)

    def _mode_variances(self, measure: Measure) -> np.ndarray:
        modes = self.modes
        # f_τ(λ) = f_τλ(1)/λ, which takes every pair of a delay and a mode as one vector.
        lags = np.multiply.outer(measure.delay, modes.values)
        per_unit = measure._replace(delay=lags.ravel()).of_mode(1.0).reshape(lags.shape)
        return per_unit * (modes.own_visibility / modes.values)

    def _rho(self, measure: Measure) -> ArrayLike:
        modes = self.modes
        if np.ndim(measure.delay) and modes.are_coupled:  # each delay takes a matrix of its own
            return np.array([self._rho(measure._replace(delay=each)) for each in measure.delay.tolist()])
        is_stable = self._is_stable(measure)
        if np.ndim(measure.delay):
            variances = self._mode_variances(measure._replace(delay=np.where(is_stable, measure.delay, 0)))
            return np.where(is_stable, variances.sum(axis=-1), np.inf)
        # In few calls to NumPy, since the search for a crossover asks for one delay after another.
        if not is_stable:
            return np.inf
        if modes.are_coupled:
            return np.vdot(modes.visibility, np.divide(*coupled_modes(modes.values, measure)))
        return modes.visibility @ measure.of_mode(modes.values)

    def _rho_with_uncertainty(self, measure: Measure) -> Float[np.ndarray, "*delays 2"]:
        modes = self.modes
        variances = self._mode_variances(measure)
        rho = self._rho(measure) if modes.are_coupled else variances.sum(axis=-1)
        # Each eigenvalue's relative error, which its variance magnifies near the stability limit.
        relative = self.margin_uncertainty * (modes.values[-1] / modes.values) ** (0.5 if modes.sharp else 1)
        limit = measure.stability_limit
        magnified = relative * limit / (limit - np.multiply.outer(measure.delay, modes.values))
        # The last term is for the eigenvectors, which decide how much of a mode the output sees.
        uncertainty = (variances * (magnified + relative[0])).sum(axis=-1)
        return np.array([rho, uncertainty]).T


def _find_modes(model: Model, *, vectors: bool) -> Modes:
    """Where float32 would not do, it takes float64."""
    signals = list(filter(None, signals_of(model.output, model.noise, model.subspace, np.dtype(float))))
    needs_vectors = vectors or bool(signals)
    check_memory((8 if needs_vectors else 3) * model.network.n**2, "use the sparse evaluator")
    matrix = model.matrix()
    unit = matrix.diagonal().max()
    matrix = (matrix / unit).astype(model.precision, copy=False)  # in this unit, any weights fit in float32
    with jax.enable_x64(True):
        spectrum = spectrum_of(matrix, model.subspace, vectors=needs_vectors)
    rounding = 16 * float(np.finfo(model.precision).eps)
    if model.precision != "float64" and rounding * spectrum.values[-1] > 1e-3 * spectrum.values[0]:
        return _find_modes(replace(model, precision="float64"), vectors=vectors)
    if not spectrum.is_resolved():
        raise InputError("the weights span too many decades for float64; raise the faintest ones or drop them")

    values = unit * np.asarray(spectrum.values, float)
    basis = np.asarray(spectrum.vectors, float) if needs_vectors else None
    seen = [signal.seen(basis) for signal in signals]
    if len(seen) == 2:
        visibility = (seen[0].T @ seen[0]) * (seen[1].T @ seen[1])
    else:
        visibility = np.sum(seen[0] ** 2, axis=0) if seen else np.ones_like(values)
    return Modes(
        values, visibility, rounding * values[-1], bool(is_blurred(spectrum.values)), basis if vectors else None
    )
