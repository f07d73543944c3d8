"""ρ_ss at any delay, as a sum over the modes."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.evaluate.curve.breakdown import break_down, node_variances
from jaxdelay.evaluate.curve.changes import affordable_changes, failures_from, rho_with_links
from jaxdelay.evaluate.curve.interface import Breakdown, Curve, Modes, PerDelay, PerMode, PerNode, PerPair
from jaxdelay.evaluate.curve.modes import covariance_kernel, find_modes, settling_rates
from jaxdelay.evaluate.dense.spectrum import is_stable
from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.clock import CONTINUOUS, Clock
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.model import Model

if TYPE_CHECKING:
    from jaxdelay.search.candidates import Links

_Delays = float | PerDelay
_BLOCK = 2**12  # modes times delays that are taken at once, so that the work stays in the cache


class SpectralCurve(Curve):
    """Decomposes `model` when it is first asked, with the eigenvectors only if they will be needed.

    A subclass may bring its `modes` and no model. They are then taken for the paper's.
    """

    model: Model | None = None

    def __init__(self, model: Model, *, keeps_vectors: bool = False) -> None:
        self.model = model
        self._keeps_vectors = keeps_vectors

    @property
    def modes(self) -> Modes:
        return self._modes

    @cached_property
    def _modes(self) -> Modes:
        return find_modes(self._known_model(), vectors=self._keeps_vectors)

    @property
    def is_cheap(self) -> bool:
        return True

    @property
    def largest_eigenvalue(self) -> float:
        return float(self._modes.values[-1])

    @property
    def margin(self) -> float:
        if self.model is None:
            return EXACT.stability_limit / self.largest_eigenvalue
        return self.model.margin_at(self.largest_eigenvalue)

    @property
    def period(self) -> float | None:
        return self._clock.period

    @property
    def margin_uncertainty(self) -> float:
        return float(self._modes.blur) / self.largest_eigenvalue

    def is_stable(self, tau: ArrayLike) -> Bool[np.ndarray, "*delays"]:
        """Whether the network is stable at each delay, beyond what rounding leaves in doubt."""
        return self._over_delays(self._is_stable, tau, in_blocks=False)

    def rho(self, tau: ArrayLike) -> PerDelay:
        return self._over_delays(self._rho, tau)

    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        both = self._over_delays(self._rho_with_uncertainty, tau)
        return both[..., 0], both[..., 1]

    def mode_variances(self, tau: ArrayLike) -> Float[np.ndarray, "*delays modes"]:
        return self._over_delays(self._mode_variances, tau)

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

    def settling_rates(self, tau: float) -> PerMode:
        return settling_rates(self._modes.values, tau, self._clock)

    def settling_rate(self, tau: float) -> float:
        # The rate rises with λ and then falls, so one of the two ends settles last.
        return float(settling_rates(self._modes.values[[0, -1]], tau, self._clock).min())

    def for_breakdown(self) -> "SpectralCurve":
        return SpectralCurve(self._known_model(), keeps_vectors=True)

    def node_variances(self, tau: float) -> PerNode:
        model = self._known_model()
        modes = self._modes
        if modes.vectors is None:
            return self.for_breakdown().node_variances(tau)
        if not self.is_stable(tau):
            return np.full(model.network.n, np.inf)
        return node_variances(model, modes.values, modes.vectors, tau)

    def breakdown(self, tau: float) -> Breakdown:
        modes = self._modes
        if modes.vectors is None:
            return self.for_breakdown().breakdown(tau)
        return break_down(self._known_model(), modes, modes.vectors, tau)

    def failures(self, model: Model, tau: float) -> Failures:
        return failures_from(model, self._modes, tau)

    def link_gains(self, tau: float, links: "Links") -> PerPair | None:
        modes = self._modes
        if modes.vectors is None or modes.are_coupled:
            return None
        return self.rho(tau) - rho_with_links(self._known_model(), modes, tau, links.edges, links.weights)

    @property
    def most_changes(self) -> int:
        return affordable_changes(self._known_model())

    def _known_model(self) -> Model:
        if self.model is None:
            raise InputError("this curve holds the modes but not the network; call analyze on the network")
        return self.model

    @cached_property
    def _clock(self) -> Clock:
        return CONTINUOUS if self.model is None else self.model.clock

    def _closed_form(self, tau: float) -> tuple[Measure, float]:
        return self._clock.closed_form(tau)

    def _over_delays(
        self, formula: Callable[[Measure, _Delays], ArrayLike], tau: ArrayLike, *, in_blocks: bool = True
    ) -> np.ndarray:
        """A `formula` of the model's closed form, at each delay."""
        delays = np.asarray(tau, float)
        if delays.ndim == 0:
            return np.asarray(formula(*self._closed_form(float(delays))))
        flat = delays.ravel()
        longest = float(flat.max(initial=0))
        if self._closed_form(longest) == (EXACT, longest) or not len(flat):
            # These poles serve at every delay, so many delays go in one call.
            size = max(1, _BLOCK // len(self._modes.values) if in_blocks else len(flat))
            blocks = [formula(EXACT, flat[start : start + size]) for start in range(0, max(1, len(flat)), size)]
            results = np.concatenate(blocks)
        else:
            results = np.array([formula(*self._closed_form(delay)) for delay in flat.tolist()])
        return results.reshape(delays.shape + results.shape[1:])

    def _is_stable(self, measure: Measure, delay: _Delays) -> ArrayLike:
        modes = self._modes
        largest = modes.values[-1]
        is_beyond_doubt = delay * (largest + modes.blur) < measure.stability_limit
        return is_stable(largest, delay, measure) & is_beyond_doubt

    def _mode_variances(self, measure: Measure, delay: _Delays) -> np.ndarray:
        modes = self._modes
        # f_τ(λ) = f_τλ(1)/λ, which takes every pair of a delay and a mode as one vector.
        lags = np.multiply.outer(delay, modes.values)
        per_unit = measure.of_mode(1.0, lags.ravel()).reshape(lags.shape)
        return per_unit * (modes.own_visibility / modes.values)

    def _rho(self, measure: Measure, delay: _Delays) -> ArrayLike:
        if not isinstance(delay, np.ndarray):
            return self._rho_at_one(measure, delay)
        if self._modes.are_coupled:  # each delay takes a matrix of its own
            return np.array([self._rho_at_one(measure, each) for each in delay.tolist()])
        stable = self._is_stable(measure, delay)
        variances = self._mode_variances(measure, np.where(stable, delay, 0))
        return np.where(stable, variances.sum(axis=-1), np.inf)

    def _rho_at_one(self, measure: Measure, delay: float) -> float:
        """In few calls to NumPy, since the search for a crossover asks for one delay after another."""
        modes = self._modes
        if not self._is_stable(measure, delay):
            return np.inf
        if modes.are_coupled:
            kernel, _ = covariance_kernel(modes.values, delay, measure)
            return float(np.vdot(modes.visibility, kernel))
        return float(modes.visibility @ measure.of_mode(modes.values, delay))

    def _rho_with_uncertainty(self, measure: Measure, delay: _Delays) -> Float[np.ndarray, "*delays 2"]:
        modes = self._modes
        variances = self._mode_variances(measure, delay)
        rho = self._rho(measure, delay) if modes.are_coupled else variances.sum(axis=-1)
        # Each eigenvalue's relative error, which its variance magnifies near the stability limit.
        relative = self.margin_uncertainty * (modes.values[-1] / modes.values) ** (0.5 if modes.sharp else 1)
        limit = measure.stability_limit
        magnified = relative * limit / (limit - np.multiply.outer(delay, modes.values))
        # The last term is for the eigenvectors, which decide how much of a mode the output sees.
        uncertainty = (variances * (magnified + relative[0])).sum(axis=-1)
        return np.array([rho, uncertainty]).T
