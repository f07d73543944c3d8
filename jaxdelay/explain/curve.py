"""One model at any delay, from its evaluator. All of it is NumPy's, on the host, and nothing warns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.compute.arrays import Floats, Mask
from jaxdelay.evaluate.choice import Purpose, effort_of, evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Answer, Evaluator, quietly
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.evaluate.rates import mode_rates
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.branches import Branches
from jaxdelay.model.model import Model
from jaxdelay.model.padding import pad_branches
from jaxdelay.network.delay import Delay

PerDelay = Float[np.ndarray, "*delays"]
PerMode = Float[np.ndarray, " modes"]

QUICK_UP_TO = 150  # nodes
_QUICK_IF_RINGING = 24
_SURE = 4
"""So many standard errors make a difference sure."""


class Curve:
    """Nothing is computed until it is asked for. Each new delay costs one evaluation, which is remembered."""

    is_cheap = False
    """Whether hundreds of delays cost little more than one."""

    def __init__(self, model: Model, purpose: Purpose = Purpose.VALUES) -> None:
        self.model = model
        self.purpose = purpose
        self._answers: dict[float, Answer] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Without an evaluator, whose arrays would come back in whatever precision JAX is set to then."""
        return {name: value for name, value in self.__dict__.items() if not isinstance(value, Evaluator)}

    @cached_property
    def evaluator(self) -> Evaluator:
        """The one that suits its purpose."""
        with jax.enable_x64(True):
            return evaluator_of(self.model, self.purpose)

    @property
    def is_estimated(self) -> bool:
        """Whether its values come from probes. The same ones then serve every delay."""
        return isinstance(self.evaluator, Probes)

    @property
    def period(self) -> float | None:
        """The width of its steps, or None. Without latencies, ρ_ss is that of the next whole number of periods."""
        return None if self.model.period is None else float(self.model.period)

    @property
    def accuracy(self) -> float:
        """The relative error of a value, well below the margin."""
        if self.model.precision != "float64":
            return 1e-3
        return 1e-8 if isinstance(self.evaluator, Sparse) else 2e-6

    @property
    def is_quick_to_trace(self) -> bool:
        """Whether a few dozen delays take no longer than drawing them would."""
        most_nodes = _QUICK_IF_RINGING if self.model.system.may_ring else QUICK_UP_TO
        return self.is_cheap or isinstance(self.evaluator, Sparse) or self.model.network.n <= most_nodes

    @property
    def margin(self) -> float:
        """The delay margin. With a `period`, it is the last stable delay, unless none is stable."""
        margin = float(self._margin.value)
        return margin if self.period is None else float(np.round(margin / self.period)) * self.period

    @property
    def margin_uncertainty(self) -> float:
        """The share by which the margin may be off."""
        margin, _, error = self._margin
        return max(error / float(margin) if error else 0.0, self.accuracy / 10)

    @property
    def largest_eigenvalue(self) -> float | None:
        """λ_n, if the model has one."""
        with jax.enable_x64(True):
            return float(self.evaluator.fastest()) if isinstance(self.evaluator, ByResolvents) else None

    def rho(self, tau: ArrayLike) -> PerDelay:
        """ρ_ss at each delay; +inf where unstable. One at a time, so that one compiled program serves any number."""
        return np.reshape([self._answer(delay).value for delay in np.ravel(tau).tolist()], np.shape(tau))

    def is_stable(self, tau: ArrayLike) -> Mask:
        """Whether the network is stable at each delay."""
        return np.isfinite(self.rho(tau))

    def standard_error(self, tau: float) -> float | None:
        """Of ρ_ss, where that is an estimate."""
        return self._answer(tau).error if self.is_estimated else None

    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        """ρ_ss at stable delays, and how far each value may be off."""
        rho = self.rho(tau)
        if self.is_estimated:
            return rho, _SURE * np.reshape(
                [self.standard_error(delay) or 0.0 for delay in np.ravel(tau).tolist()], rho.shape
            )
        slack = 1 - np.asarray(tau) / (self.margin + (self.period or 0))
        return rho, rho * self.accuracy * (1 + 0.01 / slack)

    def warning(self, tau: float) -> str:
        """Why ρ_ss at this delay is less exact than it looks, if it is."""
        doubts = list(filter(None, [self._answer(tau).doubt, self._margin.doubt]))
        return "; ".join(doubts if self.is_estimated else doubts[:1])

    def settling_rate(self, tau: float) -> float | None:
        """How fast disagreement dies without noise, if that is known. It is negative for an unstable network."""
        if not isinstance(self.evaluator, Sparse):
            return None
        with jax.enable_x64(True):
            ends = np.array([self.evaluator.slowest(), self.evaluator.fastest()], float)
            return float(mode_rates(ends, np.float64(tau), self.model.clock).min())

    def effort(self, tau: float) -> float:
        """The control effort, at a stable delay."""
        if isinstance(self.evaluator, Dense) or self.model.output is not None or self.model.precision != "float64":
            return effort_of(self.model, tau)
        with jax.enable_x64(True):  # on its plan of the links
            return float(self.evaluator.effort(self.evaluator.scalar(tau)).value)

    def node_variances(self, tau: float) -> Floats:
        """The steady variance of each node; +inf if unstable."""
        variances = self.ask(self.evaluator.node_variance, tau)[: self.model.network.n]
        if not self.is_estimated or self.model.output is not None or not self.is_stable(tau):
            return variances
        return variances * (self.rho(tau) / variances.sum())  # they come from other probes than their sum does

    def gains(self, tau: float, changes: Branches) -> Floats:
        """The fall in ρ_ss from each change alone; -inf if it destabilises."""
        is_compiled = not isinstance(self.evaluator, Dense)
        return self.ask(self.evaluator.gain, tau, pad_branches(changes) if is_compiled else changes)[: changes.size]

    def share_work(self, tau: float) -> None:
        """From now on, the questions at this delay share their work."""
        with jax.enable_x64(True):
            self.evaluator = self.evaluator.sharing_work(self.evaluator.scalar(tau))

    def ask(self, method: Callable[..., Any], tau: float, *branches: Branches) -> np.ndarray:
        """Call a method of the evaluator that takes the delay first. `warning` tells its doubts."""
        dtype = self.evaluator.dtype
        given = jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.dtype.kind == "f" else "int32"), branches)
        with jax.enable_x64(True), quietly():
            return np.asarray(method(self.evaluator.scalar(tau), *given))

    @cached_property
    def _margin(self) -> Answer:
        with jax.enable_x64(True):
            return _on_host(self.evaluator.find_margin())

    def _answer(self, tau: float) -> Answer:
        if self.period is not None and self.model.network.latency is None:  # all the delays of one step share a value
            tau = float(self.model.clock.periods_in(tau)) * self.period
        if tau not in self._answers:
            with jax.enable_x64(True):
                if self.is_estimated:
                    _, _, *answer = self.evaluator.assess(Delay(tau))
                    self._answers[tau] = Answer._make(answer)
                else:
                    self._answers[tau] = _on_host(self.evaluator.evaluate(self.evaluator.scalar(tau)))
        return self._answers[tau]


def _on_host(answer: Answer) -> Answer:
    return answer._replace(value=np.float64(answer.value))
