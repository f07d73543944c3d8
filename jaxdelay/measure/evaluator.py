"""What every way of evaluating a network answers. `choice.py` picks the way; no caller asks which."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import Edges, PerLink, Scalar, Square
from jaxdelay.measure.compiling import quick_jit
from jaxdelay.measure.inputs import Noise, Output
from jaxdelay.measure.poles import EXACT, Measure
from jaxdelay.measure.system import System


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

    @abstractmethod
    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        """The measure at each delay."""

    @abstractmethod
    def margin(self) -> Scalar:
        """The least delay at which the network is not stable."""

    @abstractmethod
    def node_variance(self, tau: Scalar) -> Float[Array, " n"]:
        """The steady variance of each node's deviation from the average. Padding has none."""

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

    def doubt(self, value: np.ndarray) -> str:
        """Why these values of its measure may be wrong, if they may. It is asked outside all transformations."""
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

    def with_weights(self, weights: PerLink) -> Self:
        """The same links with other weights. A weight of zero is no link."""
        return replace(self, system=replace(self.system, weights=weights))

    def curvature(self, tau: Scalar) -> PerLink:
        """A positive estimate of ∂²ρ/∂w² for each of its own links, up to a factor, to scale steps by."""
        weights = self.system.weights
        return 1 / (weights + weights.max() / 100) ** 2
