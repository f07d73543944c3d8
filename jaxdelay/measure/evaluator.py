"""What every way of evaluating a network answers. `choice.py` picks the way; no caller asks which."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.inputs import Noise, Output
from jaxdelay.measure.model import Model
from jaxdelay.measure.poles import EXACT, Measure
from jaxdelay.measure.subspace import Subspace
from jaxdelay.measure.system import System
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay

if TYPE_CHECKING:
    from jaxdelay.measure.curve import Curve
    from jaxdelay.measure.objective import Objective, WeightTask
    from jaxdelay.measure.scorer import Scorer, SearchTask


class Answer(NamedTuple):
    """A result, with why it may be wrong if it may. Under a transformation no doubt can be seen."""

    value: Array
    doubt: str = ""

    def reported(self) -> Array:
        """The value, for a caller who gets the doubt as a warning."""
        if self.doubt:
            warnings.warn(self.doubt, PrecisionWarning, stacklevel=3)
        return self.value


class Assessment(NamedTuple):
    """A network at one delay, as numbers on the host. `rho` is +inf if it is unstable."""

    tau: float
    margin: float
    rho: float
    doubt: str = ""


@dataclass(frozen=True)
class Evaluator(ABC):
    """One network with its output C and noise B. It is a pytree, and its methods compose with every transformation.

    Arguments arrive checked, and in its dtype. A network that is invalid, disconnected or unstable gives +inf with
    a zero gradient. A link at a padding node has no sensitivity, and a gain of -inf. `latency` is that of `edges`.
    """

    output: Output
    noise: Noise

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of nodes, padding included."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The floating type of every result."""

    @property
    @abstractmethod
    def subspace(self) -> Subspace:
        """Where its disagreement lives."""

    @abstractmethod
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        """The measure at each delay."""

    @abstractmethod
    def margin(self) -> Scalar:
        """The least delay at which the network is not stable."""

    @abstractmethod
    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        """The steady variance of each node's deviation from the average, or from the reference. Padding has none."""

    @abstractmethod
    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """dρ/dw for each of `edges`, present or absent."""

    @abstractmethod
    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """The fall in ρ from adding each of `weights` to its link alone; -inf where that is not allowed."""

    def covariance(self, tau: Scalar) -> Square:
        """The steady covariance of the nodes' deviations from their average."""
        raise InputError("covariance needs a dense matrix, which this network is too large for; use node_variance")

    def evaluate(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Answer:
        """`value`, with its doubt."""
        return Answer(self.value(tau, measure))

    def find_margin(self) -> Answer:
        """`margin`, with its doubt."""
        return Answer(self.margin())

    def assess(self, model: Model, delay: Delay) -> Assessment:
        """Its margin and ρ_ss, where it is the evaluator of `model`."""
        margin = self.find_margin()
        tau = resolved(delay, float(margin.value))
        rho = self.evaluate(jax.device_put(np.asarray(tau, self.dtype)))
        return Assessment(tau, float(margin.value), float(rho.value), rho.doubt or margin.doubt)

    def changed_to(self, model: Model, network: Network) -> "Evaluator | None":
        """The evaluator of another network, if it can share the plan and the compiled code of this one of `model`."""
        return None

    # What the verbs build on. Each is loaded when it is first asked for, since the array functions need none.

    def curve(self, model: Model) -> "Curve":
        """ρ_ss against the delay, and its breakdown by nodes and links."""
        from jaxdelay.measure.curve import curve_of

        return curve_of(self, model)

    def scorer(self, task: "SearchTask") -> "Scorer":
        """What adding or removing whole links would do."""
        from jaxdelay.measure.scorer import scorer_of

        return scorer_of(self, task)

    def objective(self, task: "WeightTask") -> "Objective":
        """The measure as a function of some links' weights, with its headroom and its bound."""
        from jaxdelay.measure.objective import objective_of

        return objective_of(self, task)

    def doubt(self, value: np.ndarray) -> str:  # TRANSITIONAL
        return ""

    @quick_jit
    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        """dρ_ss/dτ."""
        value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)


@dataclass(frozen=True)
class LinkEvaluator(Evaluator):
    """An evaluator that works from the links themselves, and not from a dense Laplacian."""

    system: System

    @property
    def n(self) -> int:
        return self.system.n

    @property
    def dtype(self) -> np.dtype:
        return self.system.weights.dtype

    @property
    def subspace(self) -> Subspace:
        return self.system.subspace

    def with_weights(self, weights: PerLink) -> Self:
        """The same links with other weights. A weight of zero is no link."""
        return replace(self, system=replace(self.system, weights=weights))

    def curvature(self, tau: Scalar) -> PerLink:
        """A positive estimate of ∂²ρ/∂w² for each of its own links, up to a factor, to scale steps by."""
        weights = self.system.weights
        return 1 / (weights + weights.max() / 100) ** 2


def resolved(delay: Delay, margin: float) -> float:
    """The delay as a time, if the margin gives a share of it a meaning."""
    if delay.relative and margin == math.inf:
        raise InputError("this network is stable at every delay, so it has no margin to take a share of; give a time")
    return delay.resolve(margin)
