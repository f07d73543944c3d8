"""The curve of any evaluator, from its own methods alone. Each new delay costs one evaluation."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.measure.choice import choose_evaluator
from jaxdelay.measure.curve.absent_links import absent_among, far_apart_nodes
from jaxdelay.measure.curve.interface import Breakdown, Curve, NodePairs, PerDelay, PerNode, PerPair
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.model import Model
from jaxdelay.measure.padding import padded, padded_links
from jaxdelay.measure.poles import SURROGATE

_FLOAT32_ACCURACY = 1e-3
_QUICK_UP_TO = 150  # nodes


def curve_of(evaluator: Evaluator, model: Model) -> Curve:
    """For an evaluator that has no curve of its own."""
    return EvaluatedCurve(evaluator, model)


class EvaluatedCurve(Curve):
    """Asks `evaluator`, which is that of `model`, and remembers each value with its doubt."""

    float64_accuracy = 2e-6
    """The relative error of a value, well below the margin."""
    all_pairs_up_to = 256
    """Up to so many nodes, a breakdown tries every absent link."""

    def __init__(self, evaluator: Evaluator, model: Model) -> None:
        self.evaluator = evaluator
        self.model = model
        self.accuracy = self.float64_accuracy if model.precision == "float64" else _FLOAT32_ACCURACY
        self._values: dict[float, tuple[float, str]] = {}

    @cached_property
    def evaluator(self) -> Evaluator:
        """Chosen afresh for a curve that was stored."""
        with self._precision():
            return choose_evaluator(self.model)

    def __getstate__(self) -> dict[str, Any]:
        # An evaluator's arrays would come back in whatever precision JAX is set to then.
        return {name: value for name, value in vars(self).items() if name != "evaluator"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release stored the evaluator, and its values in another form.
        vars(self).update({"_values": {}} | state)
        vars(self).pop("evaluator", None)

    @property
    def margin(self) -> float:
        return self._margin_with_doubt[0]

    @property
    def margin_uncertainty(self) -> float:
        return self.accuracy / 10

    @property
    def is_quick_to_trace(self) -> bool:
        return self.model.network.n <= _QUICK_UP_TO

    def rho(self, tau: ArrayLike) -> PerDelay:
        # One delay at a time, so that one compiled program serves any number of them.
        delays = np.asarray(tau, float)
        values = [self._value_with_doubt(delay)[0] for delay in delays.ravel().tolist()]
        return np.reshape(values, delays.shape)

    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        rho = self.rho(tau)
        slack = 1 - np.asarray(tau) / self.margin
        return rho, rho * self.accuracy * (1 + 0.01 / slack)

    def warning(self, tau: float) -> str:
        return self._value_with_doubt(tau)[1] or self._margin_with_doubt[1]

    def node_variances(self, tau: float) -> PerNode:
        return self._ask(self.evaluator.node_variance, tau)[: self.model.network.n]

    def breakdown(self, tau: float) -> Breakdown:
        network = self.model.network
        variance = None
        parts = None
        with suppress(InputError):  # an evaluator refuses what needs too large a matrix
            variance = self.node_variances(tau)
            parts = variance if self.model.output is None else self._parts(tau, self.model.output)

        exhaustive = network.n <= self.all_pairs_up_to
        nodes = np.arange(network.n) if exhaustive else far_apart_nodes(self.model, variance)
        pairs, latency = absent_among(network, nodes)
        sensitivity, slopes = self._sensitivities(tau, pairs, latency)
        return Breakdown(
            rho_tilde=float(self._ask(self.evaluator.value, tau, SURROGATE)) if self.model.is_convex else None,
            delay_slope=float(self._ask(self.evaluator.delay_slope, tau)),
            variance=variance,
            parts=parts,
            sensitivity=sensitivity,
            pairs=pairs,
            slopes=slopes,
            exhaustive=exhaustive,
            resolution=5 * self.accuracy,
        )

    def _parts(self, tau: float, output: Float[np.ndarray, "rows n"]) -> PerNode:
        n = self.model.network.n
        covariance = self._ask(self.evaluator.covariance, tau)[:n, :n]
        return np.sum(output * (output @ covariance), axis=0)

    def _sensitivities(self, tau: float, pairs: NodePairs, latency: PerPair) -> tuple[PerPair, PerPair]:
        """Of the network's links and of these absent ones, in one call of a padded size."""
        network = self.model.network
        count = network.m + len(pairs)
        size = padded_links(count)
        edges = padded(np.vstack([network.edges, pairs]).astype("int32"), size)
        latencies = None
        if network.latency is not None:
            latencies = padded(np.concatenate([network.latency, latency]), size).astype(self.model.precision)
        slopes = self._ask(self.evaluator.sensitivity, tau, edges, latencies)
        return slopes[: network.m], slopes[network.m : count]

    @cached_property
    def _margin_with_doubt(self) -> tuple[float, str]:
        with self._precision():
            answer = self.evaluator.find_margin()
        return float(answer.value), answer.doubt

    def _value_with_doubt(self, tau: float) -> tuple[float, str]:
        if tau not in self._values:
            delay: Any = np.asarray(tau, self.model.precision)
            with self._precision():
                answer = self.evaluator.evaluate(delay)
            self._values[tau] = (float(answer.value), answer.doubt)
        return self._values[tau]

    def _ask(self, method: Callable[..., Any], tau: float, *arguments: object) -> np.ndarray:
        """Call a method of the evaluator that takes the delay first."""
        with self._precision():
            return np.asarray(method(np.asarray(tau, self.model.precision), *arguments))

    def _precision(self) -> Any:
        """The context in which the evaluator computes."""
        return jax.enable_x64(self.model.precision == "float64")
