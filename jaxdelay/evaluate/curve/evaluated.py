"""The curve of any evaluator, from its own methods alone. Each new delay costs one evaluation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.evaluate.curve.absent_links import pairs_to_try, with_latencies
from jaxdelay.evaluate.curve.interface import Breakdown, Curve, NodePairs, PerDelay, PerNode, PerPair
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.measure import SURROGATE
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.progress import report

if TYPE_CHECKING:
    from jaxdelay.search.candidates import Links

_FLOAT32_ACCURACY = 1e-3
_QUICK_UP_TO = 150  # nodes
_FEW_ROWS = 4  # of an output, where each costs a value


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
        margin = self._margin_with_doubt[0]
        return margin if self.period is None else float(np.round(margin / self.period)) * self.period

    @property
    def period(self) -> float | None:
        return self.model.period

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
        slack = 1 - np.asarray(tau) / (self.margin + (self.period or 0))
        return rho, rho * self.accuracy * (1 + 0.01 / slack)

    def warning(self, tau: float) -> str:
        return self._value_with_doubt(tau)[1] or self._margin_with_doubt[1]

    def node_variances(self, tau: float) -> PerNode:
        return self._ask(self.evaluator.node_variance, tau)[: self.model.network.n]

    def failures(self, model: Model, tau: float) -> Failures:
        return Failures(model, tau, self.evaluator if self._knows_gains else None)

    def link_gains(self, tau: float, links: "Links") -> PerPair | None:
        if not (self._knows_gains or self.model.packet_loss):
            return None
        count = len(links.edges)
        size = padded_links(count, 8)
        edges = padded(links.edges.astype("int32"), size)
        weights = padded(links.weights, size).astype(self.model.precision)
        latency = None if links.latency is None else padded(links.latency, size).astype(self.model.precision)
        return self._ask(self.evaluator.link_gain, tau, edges, weights, latency)[:count]

    @property
    def most_changes(self) -> int:
        # One integral serves all the links. With modes, each costs a solve.
        return super().most_changes if self.model.has_modes else self.all_pairs_up_to**2

    @property
    def _knows_gains(self) -> bool:
        """Whether the evaluator has an update for a link or a feed. With modes, that needs a sum of traces."""
        return self.model.is_convex or not self.model.has_modes

    def breakdown(self, tau: float) -> Breakdown:
        model = self.model
        variance = None
        parts = None
        output_variance = None
        report("finding the variance of each node")
        with suppress(InputError):  # an evaluator refuses what needs too large a matrix
            variance = self.node_variances(tau)
            parts = variance if model.output is None else None
        if model.output is not None:
            parts, output_variance = self._seen_by(model.output, tau)

        report("finding the sensitivity of each link")
        allowed, is_all = pairs_to_try(model, variance, every=model.network.n <= self.all_pairs_up_to)
        pairs, latency = with_latencies(model.network, allowed)
        sensitivity, slopes = self._sensitivities(tau, pairs, latency)
        report("finding the slope in the delay")
        return Breakdown(
            rho_tilde=float(self._ask(self.evaluator.value, tau, SURROGATE)) if model.is_convex else None,
            delay_slope=float(self._ask(self.evaluator.delay_slope, tau)) if model.period is None else 0.0,
            variance=variance,
            parts=parts,
            sensitivity=sensitivity,
            pairs=pairs,
            slopes=slopes,
            exhaustive=is_all and len(pairs) == len(allowed),
            resolution=5 * self.accuracy,
            output_variance=output_variance,
            next_leader=self._next_leader(tau),
        )

    def _seen_by(self, output: Float[np.ndarray, "rows n"], tau: float) -> tuple[PerNode | None, np.ndarray | None]:
        """Each node's part of ρ_ss, and the variance of each row."""
        n = self.model.network.n
        with suppress(InputError):
            products = output * (output @ self._ask(self.evaluator.covariance, tau)[:n, :n])
            return products.sum(axis=0), products.sum(axis=1)
        if len(output) == 1:
            return None, self.rho([tau])
        if len(output) > _FEW_ROWS:
            return None, None
        rows: Any = self.evaluator.output
        return None, np.array([self._ask(replace(self.evaluator, output=row[None]).value, tau) for row in rows])

    def _next_leader(self, tau: float) -> tuple[int, float] | None:
        """The best of all nodes, where trying them is quick."""
        model = self.model
        followers = np.flatnonzero(model.subspace.moving).astype("int32")
        if model.leaders is None or not self._knows_gains or not 1 < len(followers) <= _QUICK_UP_TO:
            return None
        falls = self._ask(self.evaluator.feed_gain, tau, followers, np.full(len(followers), np.inf, model.precision))
        return int(followers[falls.argmax()]), float(self.rho(tau) - falls.max())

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
        if self.period is not None:  # all the delays of one step share a value
            tau = float(self.model.clock.periods_in(tau)) * self.period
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
