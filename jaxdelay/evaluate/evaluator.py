"""What every way of evaluating a network answers. `choice.py` picks the way."""

import functools
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Edges, Flag, PerLink, PerNode, Scalar, Square, is_traced, namespace
from jaxdelay.compute.backend import on_host, quick_jit, xp
from jaxdelay.compute.loops import mapped
from jaxdelay.compute.stacks import in_chunks
from jaxdelay.errors import InputError, PrecisionWarning
from jaxdelay.model.branches import Branches
from jaxdelay.model.clock import Stretch
from jaxdelay.model.controller import Blend
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import Measure, Poles
from jaxdelay.model.padding import pad, padded
from jaxdelay.model.parts import Parts, Support
from jaxdelay.model.signal import Signal, parts_of
from jaxdelay.model.system import System
from jaxdelay.network.delay import Delay

Delays = Float[Array, "*delays"]
PerBranch = Float[Array, " branches"]
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Answer(NamedTuple):
    """A result, with why it may be wrong if it may. Under a transformation no doubt can be seen.

    The `error` of an estimate is the standard error of a value, or the most by which a margin falls short.
    """

    value: Array
    doubt: str = ""
    error: float | None = None

    def reported(self) -> Array:
        """The value, for a caller who gets the doubt as a warning."""
        if self.doubt:
            warnings.warn(self.doubt, PrecisionWarning, stacklevel=_first_frame_outside())
        return self.value


class Taylor(NamedTuple):
    """A value, with its first and second derivatives in some weights. They mean nothing where it is +inf."""

    value: Scalar
    slopes: PerLink
    hessian: Float[Array, "m m"]

    @staticmethod
    def sum(terms: Iterable["Taylor"]) -> "Taylor":
        """That of their sum."""
        return jax.tree.map(lambda *each: sum(each), *terms)

    def to_the(self, power: float) -> "Taylor":
        """That of a power of the value."""
        with np.errstate(all="ignore"):
            value = self.value**power
            shares = self.slopes / self.value
            bend = self.hessian / self.value + (power - 1) * shares[:, None] * shares[None, :]
            return Taylor(value, power * value * shares, power * value * bend)


class Assessment(NamedTuple):
    """A network at one delay, as numbers on the host. `rho` is +inf if it is unstable."""

    tau: float
    margin: float
    rho: float
    doubt: str = ""
    standard_error: float | None = None


@dataclass(frozen=True)
class Evaluator(ABC):
    """One system with its output C and noise B. It is a pytree, and its methods compose with every transformation.

    Arguments arrive checked, and in its dtype. Results are NumPy's where NumPy did the work. A network that is invalid,
    disconnected or unstable gives +inf with a zero gradient. A branch at a padding node has no sensitivity, and a gain
    of -inf.

    Attributes:
        surrogate: the poles of a measure to give in the place of ρ_ss.
        kept: what `sharing_work` has computed ahead.
    """

    system: System
    output: Output = None
    noise: Noise = None
    _: KW_ONLY
    surrogate: Poles | None = None
    kept: Any = None

    TAKES: ClassVar[Support]
    """The combinations of parts that it evaluates."""
    REPAYS_PADDING: ClassVar[bool] = False
    """Whether it compiles so slowly that networks of like size should always share its code."""
    PADS_BRANCHES: ClassVar[bool] = False
    """Whether `gain` pads its changes itself, and only where they are compiled."""

    @abstractmethod
    def value(self, tau: Delays) -> Delays:
        """The measure at each delay: ρ_ss, or the system's blend of that and the effort."""

    @abstractmethod
    def margin(self) -> Scalar:
        """The least delay at which the network is not stable."""

    @abstractmethod
    def covariance(self, tau: Scalar) -> Square:
        """The steady covariance of the nodes' deviations from their average, or from the reference."""

    @abstractmethod
    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        """dρ/dw for each of these branches, present or absent. Their weights are not read."""

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        """The fall in ρ from each change alone; -inf where that is not allowed.

        Where no update is known, each changed network is judged whole.
        """
        values = mapped(
            lambda change: self.with_system(self.system.with_change(change)).value(tau), after_none(changes)
        )
        return xp.where(self.system.admits(changes.ends), falls_from_first(values), -xp.inf)

    def after_node_failures(self, tau: Scalar) -> PerNode:
        """ρ_ss of all the nodes that remain, after each is lost alone. Where no update is known, each takes a value."""
        intact = self.value(tau)
        if not is_traced(intact) and intact == np.inf:
            return cast(Array, np.full(self.n, np.inf, self.dtype))

        def without(node: Array) -> Scalar:
            return self.without_node(node).evaluate(tau).reported()

        values = mapped(without, np.arange(self.n, dtype="int32"), stage="failing each node", shared=(self, tau))
        return namespace(intact, values).where(intact < np.inf, values, np.inf)

    def node_variance(self, tau: Scalar) -> PerNode:
        """The diagonal of the covariance. Padding has none."""
        return self.covariance(tau).diagonal()

    def value_and_slopes(self, tau: Scalar) -> tuple[Scalar, PerLink]:
        """For a search, with no warning: the measure, and the sensitivity of each of its own links."""
        shared = self.sharing_work(tau)
        with quietly():
            return shared.value(tau), shared.sensitivity(tau, self.system.links())

    @quick_jit
    def expansion(self, tau: Scalar) -> Taylor:
        """For Newton's method, with no warning: the measure to second order in its own links' weights.

        Where no formula is known, each row of the Hessian costs about as much as a gradient.
        """
        weights = self.system.weights
        with_slopes = jax.value_and_grad(lambda weights: self.changed(weights=weights).value(tau))
        (value, slopes), along = jax.linearize(with_slopes, weights)
        hessian = jax.lax.map(lambda direction: along(direction)[1], jnp.eye(len(weights), dtype=self.dtype))
        return Taylor(value, slopes, (hessian + hessian.T) / 2)

    def curvature(self, tau: Scalar) -> PerLink:
        """Roughly ∂²ρ/∂w² for each of its own links, to scale steps by. Unless it has modes, only up to a factor."""
        weights = self.system.weights
        heaviest = weights.max()
        return 1 / (weights + namespace(weights).where(heaviest > 0, heaviest, 1) / 100) ** 2

    @quick_jit
    def delay_slope(self, tau: Delays) -> Delays:
        """dρ_ss/dτ."""
        value, slope = jax.jvp(self.value, (tau,), (jnp.ones_like(tau),))
        return jnp.where(value < jnp.inf, slope, jnp.inf)

    def stretch(self, tau: Scalar) -> Answer:
        """The factor by which τ and every latency may grow together; 0 if it is not stable without them."""
        margin, doubt, _ = self.find_margin()
        is_stable_at_once = margin > 0
        if self.system.period is not None:  # sampled updates may have a margin of zero and yet be stable
            is_stable_at_once = self.value(self.scalar(0)) < np.inf
        where = namespace(margin, tau, is_stable_at_once).where
        without_delay = where(is_stable_at_once & (tau == 0), np.inf, self.scalar(0))
        return Answer(where(tau > 0, margin / where(tau > 0, tau, 1), without_delay), doubt)

    def evaluate(self, tau: Delays) -> Answer:
        """`value`, with its doubt."""
        return Answer(self.value(tau))

    def effort(self, tau: Delays) -> Answer:
        """The control effort Σ E[u_i²] at each delay, whatever the output."""
        alone = Blend(self.scalar(0), self.scalar(1))
        system = self.system.changed(effort=alone, output_derivative=0)
        # A spectrum that it keeps still holds.
        return replace(self.seeing(None, self.noise), system=system).evaluate(tau)

    def find_margin(self) -> Answer:
        """`margin`, with its doubt."""
        return Answer(self.margin())

    def assess(self, delay: Delay) -> Assessment:
        """On the host: its margin, and its value at this delay."""
        margin = self.find_margin()
        tau = resolved(delay, float(margin.value))
        rho = self.evaluate(self.scalar(tau))
        return Assessment(tau, float(margin.value), float(rho.value), rho.doubt or margin.doubt, rho.error)

    @property
    def n(self) -> int:
        """The number of nodes, padding included."""
        return self.system.n

    @property
    def dtype(self) -> np.dtype:
        """The floating type of every result."""
        return self.system.weights.dtype

    @property
    def parts(self) -> Parts:
        """How its model differs from the paper's."""
        return parts_of(self.system, self.output, self.noise)

    @property
    def network_arrays(self) -> tuple[Any, ...]:
        """Those that make it this network. Questions that differ only in others can share their work."""
        system = self.system
        return system.edges, system.weights, system.latency, system.leaders, system.node_count, system.physical

    @property
    def has_quick_way(self) -> bool:
        """Whether a stack of such networks may take the quick ways that its methods name."""
        return False

    @property
    def signal(self) -> Signal:
        """That of its output, or else of its noise."""
        return Signal.of(self.output, self.noise, self.system.subspace, self.dtype)

    @property
    def gram(self) -> Float[Any, "n n"] | None:
        """The signal's L_o; None for the defaults."""
        return None if self.output is None and self.noise is None else self.signal.gram()

    def scalar(self, number: float) -> Scalar:
        """As an argument in its dtype. It stays NumPy's, so that nothing is sent to a device or compiled for it."""
        return cast(Array, self.dtype.type(number))

    def measure(self, tau: Scalar) -> Measure:
        """Its poles at this delay, where it has modes."""
        return self.system.measure(tau, self.surrogate)

    def with_system(self, system: System) -> Self:
        """For another system of the same kind. One that plans from the links needs the same edges."""
        return replace(self, system=system, kept=None)

    def changed(self, **values: object) -> Self:
        """With other values in some fields of its system."""
        return self.with_system(self.system.changed(**values))

    def without_node(self, node: Array) -> Self:
        """As in `System`, with the default output."""
        order = self.system.order_without(node)
        noise = None if self.noise is None else namespace(order, self.noise).asarray(self.noise)[order]
        return self.with_system(self.system.without_node(node)).seeing(None, noise)

    def without_leader(self, node: int) -> Self:
        """As in `System`."""
        return self.with_system(self.system.without_leader(node))

    def stretched(self, by: Stretch) -> Self:
        """As in `System`."""
        return self.with_system(self.system.stretched(by))

    def seeing(self, output: Output = None, noise: Noise = None) -> Self:
        """With another output and noise: by default those that hide no mode."""
        return replace(self, output=output, noise=noise, kept=None)

    def padded(self, nodes: int | None = None, links: int | None = None) -> Self:
        """On the host: padded as by `pad`, so that networks of like size share compiled code."""
        system = pad(self.system, nodes, links)
        output = None if self.output is None else padded(self.output, len(self.output), system.n)
        noise = None if self.noise is None else padded(self.noise, system.n)
        return self.with_system(system).seeing(output, noise)

    def sharing_work(self, tau: Scalar) -> Self:
        """For several questions at this delay, which may then share their work at a price in memory."""
        return self

    def sharing_plan(self, system: System) -> Self | None:
        """On the host: for a system with other links, if that gains by what it has planned or drawn."""
        return None


def stackwise(quick: Callable[..., Any] | None = None, *, has_aux: bool = False) -> Callable[[_Method], _Method]:
    """For a compiled function of an evaluator: `vmap` takes its networks `in_chunks`, by `quick` if it can."""

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        def run(evaluator: Evaluator, *arguments: Any, **static: Any) -> Any:
            if on_host():
                return method(evaluator, *arguments, **static)
            return in_chunks(
                functools.partial(method, **static),
                (evaluator, *arguments),
                rows=evaluator.n,
                apart=evaluator.network_arrays,
                quick=quick if evaluator.has_quick_way else None,
                has_aux=has_aux,
            )

        return cast(_Method, run)

    return decorate


def after_none(changes: Branches) -> Branches:
    """With a change of nothing first, so that today's value comes from the same compiled code as the others."""
    return jax.tree.map(
        lambda column: xp.concatenate([xp.zeros((1, *column.shape[1:]), column.dtype), column]), changes
    )


def has_spare(evaluator: Evaluator, headroom: Headroom) -> bool:
    """On the host: whether it keeps the half period to spare that a headroom asks for, if it asks for any."""
    return not headroom.keeps_spare or is_stable_at_checkpoints(evaluator, headroom)


def is_stable_at_checkpoints(evaluator: Evaluator, headroom: Headroom) -> bool:
    """On the host: at the longest delays that a headroom asks for. It may still be unstable at shorter ones."""
    seeing_all = evaluator.seeing().changed(effort=None)
    return all(seeing_all.stretched(by).value(evaluator.scalar(delay)) < np.inf for delay, by in headroom.checkpoints())


def falls_from_first(values: Array) -> PerBranch:
    """How far each of the other values lies below the first; -inf unless both are finite."""
    return xp.where((values[0] < xp.inf) & (values[1:] < xp.inf), values[0] - values[1:], -xp.inf)


def masked_slopes(system: System, ends: Edges, slopes: PerBranch, is_finite: Flag) -> PerBranch:
    """Zero at padding, and +inf for a position out of range or a measure that is not finite."""
    return xp.where(is_finite & (ends < system.n).all(axis=1), xp.where(system.admits(ends), slopes, 0), xp.inf)


def quietly() -> AbstractContextManager:
    """A trial may be in doubt without a warning, where the result is judged afresh."""
    return warnings.catch_warnings(action="ignore", category=PrecisionWarning)


def resolved(delay: Delay, margin: float) -> float:
    """The delay as a time, if the margin gives a share of it a meaning."""
    if delay.relative and margin == math.inf:
        raise InputError("this network is stable at every delay, so it has no margin to take a share of; give a time")
    return delay.resolve(margin)


def _first_frame_outside() -> int:
    """The `stacklevel` at which a warning points at the user's own code."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxdelay."):
        frame = frame.f_back
        level += 1
    return level
