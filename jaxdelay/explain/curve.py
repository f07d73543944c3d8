"""ρ_ss against the delay for any model: from the spectrum where there is one, and else from its evaluator."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.explain.delay_curve import DelayCurve, PerDelay, rates_of
from jaxdelay.explain.model import Model
from jaxdelay.measure.choice import DENSE_LIMIT
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.poles import HALF_PI
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.spectral.evaluator import Spectral

_T = TypeVar("_T")

SPECTRUM_UP_TO = 3000
"""Up to this many nodes, one decomposition answers every question sooner than eliminations compile for them all."""


class EvaluatedCurve:
    """What a `DelayCurve` answers, for networks with no spectrum at hand. Each new delay costs one evaluation."""

    def __init__(self, model: Model, evaluator: Evaluator) -> None:
        self.model, self.evaluator = model, evaluator
        self.accuracy = 1e-3 if model.precision == "float32" else 1e-8 if model.follows_the_paper else 2e-6
        self._known: dict[float, float] = {}
        self._warned: dict[object, str] = {}

    def ask(self, question: Callable[..., _T], *arguments: object) -> _T:
        """Call a method of the evaluator in its precision. What it warns of is kept by the delay, which comes first."""

        def cast(argument: object) -> object:
            is_real = isinstance(argument, float | np.ndarray) and np.asarray(argument).dtype.kind == "f"
            return np.asarray(argument, self.evaluator.dtype) if is_real else argument

        with jax.enable_x64(self.model.precision == "float64"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PrecisionWarning)
            answer = jax.device_get(question(*map(cast, arguments)))
        for each in caught:
            self._warned.setdefault(arguments[:1], str(each.message))
        return answer

    @cached_property
    def margin(self) -> float:
        """The delay margin."""
        return float(self.ask(self.evaluator.margin))

    @property
    def margin_doubt(self) -> float:
        """The share by which the margin may be off."""
        return self.accuracy / 10

    def is_stable(self, tau: ArrayLike) -> Bool[np.ndarray, "*delays"]:
        """Whether the network is stable at each delay."""
        return np.isfinite(self.rho(tau))

    def rho(self, tau: ArrayLike) -> PerDelay:
        """ρ_ss at each delay; +inf where unstable. One delay at a time, so that one compiled program serves."""
        delays = np.asarray(tau, float)
        for delay in set(delays.ravel().tolist()) - self._known.keys():
            self._known[delay] = float(self.ask(self.evaluator.value, delay))
        return np.reshape([self._known[delay] for delay in delays.ravel().tolist()], delays.shape)

    def doubt(self, tau: ArrayLike) -> PerDelay:
        """How far ρ_ss may be off at delays below the margin."""
        return self.rho(tau) * self.accuracy * (1 + 0.01 / (1 - np.asarray(tau) / self.margin))

    def warning(self, tau: float) -> str:
        """Why ρ_ss at this delay is less exact than it looks, if it is."""
        with jax.enable_x64(self.model.precision == "float64"):
            doubt = self.evaluator.doubt(self.rho(tau).astype(self.evaluator.dtype))
        return doubt or self._warned.get((tau,)) or self._warned.get((), "")

    def settling_rate(self, tau: float) -> float | None:
        """How fast disagreement dies without noise. Only the paper's model has a formula."""
        if not isinstance(self.evaluator, Sparse):
            return None
        slowest = float(self.ask(self.evaluator.slowest))
        return float(rates_of(np.array([slowest, HALF_PI / self.margin]), tau).min())


Curve = DelayCurve | EvaluatedCurve


def curve_of(model: Model, *, dense_up_to: int = SPECTRUM_UP_TO, vectors: bool = False) -> Curve:
    """By the evaluator chosen for the model. Up to `dense_up_to` nodes, "auto" prefers a spectrum to a sparse one."""
    if model.follows_the_paper and model.evaluator != "sparse" and model.network.n <= dense_up_to:
        return DelayCurve.of(model, vectors=vectors)
    if not isinstance(evaluator := model.chosen_evaluator(), Spectral):
        return EvaluatedCurve(model, evaluator)
    del evaluator  # its matrix may be large
    return DelayCurve.of(model, vectors=vectors)


def modes_of(model: Model, what: str) -> DelayCurve:
    """The spectrum, for `what` cannot do without one."""
    if not model.follows_the_paper:
        raise InputError(
            f"{what} rests on the modes of a symmetric Laplacian, so it has no meaning with latencies, directions or "
            "other agents; compare and plot.delay_curves take these models"
        )
    if model.network.n > DENSE_LIMIT:
        raise InputError(
            f"{what} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes; "
            "compare and plot.delay_curves take larger networks"
        )
    return DelayCurve.of(model)
