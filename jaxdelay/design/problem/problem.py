"""What every verb starts from: a model, a delay and a headroom, and the network as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.measure.choice import Purpose, choose_evaluator
from jaxdelay.measure.evaluator import Assessment, Evaluator
from jaxdelay.measure.model import Model, ModelKeywords, NetworkLike
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.words import as_number

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""

ROOM_ROUNDING = 1e-9
"""A margin this much short of the headroom still counts: `50%` of the margin leaves a room of 100%."""
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(verb: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run the verb in float64, whatever JAX's global flag says."""

    @functools.wraps(verb)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(True):
            return verb(*args, **kwargs)

    return run


@dataclass(frozen=True)
class Problem:
    """A model to improve at one delay. `notes` grows as work is done."""

    verb: str
    model: Model
    purpose: Purpose
    evaluator: Evaluator
    headroom: float
    start: Assessment
    report: Progress
    notes: list[str] = field(default_factory=list)

    @classmethod
    def pose(
        cls,
        verb: str,
        net: "NetworkLike | Model | Problem",
        tau: float | str,
        keywords: ModelKeywords,
        progress: Progress | None = None,
        headroom: float | str | None = None,
        *,
        purpose: Purpose = Purpose.VALUES,
        adds_latency: bool = False,
    ) -> "Problem":
        """Check what all verbs take, and measure the network. A problem that is posed already is only renamed.

        `adds_latency` says that the new links have a latency, so that the network's own are then listed as zero.
        """
        report = progress or _say_nothing
        if isinstance(net, Problem):
            evaluator = net.evaluator if purpose is net.purpose else choose_evaluator(net.model, purpose)
            return replace(net, verb=verb, purpose=purpose, evaluator=evaluator, report=report, notes=[])
        delay = Delay.parse(tau)
        room = _as_headroom(headroom)
        model = Model.of(net, **keywords)
        if adds_latency and model.network.latency is None:
            model = model.on(replace(model.network, latency=np.zeros(model.network.m)))
        if not model.noise_power > 0 and (model.is_convex or _has_no_signal(model)):
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")

        report("measuring the network", 0, 1)
        evaluator = choose_evaluator(model, purpose)
        start = evaluator.assess(model, delay)
        if start.doubt and model.is_convex:  # no search could tell its candidates apart
            raise InputError(start.doubt)
        if delay.relative and start.margin == 0:
            raise InputError("the delay margin is 0, so a share of it means nothing; give tau as a time")
        return cls(verb, model, purpose, evaluator, room, start, report, [start.doubt] if start.doubt else [])

    @property
    def network(self) -> Network:
        """The network as given."""
        return self.model.network

    @property
    def tau(self) -> float:
        """The delay, as a time."""
        return self.start.tau

    @property
    def before(self) -> float:
        """Exact ρ_ss of the network as given."""
        return self.start.rho

    @property
    def longest_delay(self) -> float:
        """The delay at which the result must still be stable."""
        return (1 + self.headroom) * self.tau

    @property
    def needs_room(self) -> bool:
        """Whether the result must be stable past τ."""
        return self.longest_delay > self.tau

    @property
    def guarded_delay(self) -> np.float64 | None:
        """The longest delay less rounding, which searches and results are held to; None without a headroom."""
        return np.float64(self.longest_delay * (1 - ROOM_ROUNDING)) if self.needs_room else None

    @property
    def hard_limit(self) -> float:
        """The least ρ_ss of any network on these nodes. Without closed forms, only that no answer comes before τ."""
        limit = self.model.hard_limit(self.tau)
        return self.shortest_delay_bound(None) if limit is None else limit

    def shortest_delay_bound(self, latency: np.ndarray | None) -> float:
        """For links of these latencies: the noise acts unopposed until the shortest delay has passed."""
        if self.model.agent is not None:
            return 0.0
        shortest = float(latency.min()) if latency is not None and self.model.own_latency else 0.0
        return (self.tau + shortest) * self.model.noise_power

    def evaluator_of(self, network: Network) -> Evaluator:
        """The evaluator of another network on these nodes."""
        shared = self.evaluator.changed_to(self.model, network)
        return choose_evaluator(self.model.on(network), self.purpose) if shared is None else shared

    def assess(self, network: Network) -> Assessment:
        """Measure another network on these nodes, afresh."""
        found = self.evaluator_of(network).assess(self.model.on(network), Delay(self.tau))
        if found.doubt and found.doubt not in self.notes:
            self.notes.append(found.doubt)
        return found

    def accepts(self, found: Assessment) -> bool:
        """Whether a network is stable, with the headroom."""
        return found.rho < math.inf and (self.guarded_delay is None or found.margin >= float(self.guarded_delay))

    def require_stable(self) -> None:
        """Refuse a network that is unstable as given, or short of headroom."""
        if self.before == math.inf:
            raise InputError(
                f"the network is unstable: tau = {self.tau:.6g} is not below its delay margin {self.start.margin:.6g}, "
                f"and {self.verb} needs a stable start; first sparsify, reweight or rescale it, or lower the delay"
            )
        if not self.accepts(self.start):
            raise self.lack_of_room(self.start, f"{self.verb} cannot win more", "sparsify, rewire, reweight or rescale")

    def lack_of_room(self, found: Assessment, why: str, remedies: str) -> InputError:
        """The error for a network that falls short of the headroom."""
        return InputError(
            f"the network has {100 * (found.margin / self.tau - 1):.3g}% of room in the delay, short of the headroom "
            f"of {100 * self.headroom:.3g}%, and {why}; {remedies} can win it, or ask for less"
        )

    # TRANSITIONAL: these go once nothing reads them.
    @property
    def is_convex(self):
        return self.model.is_convex

    @functools.cached_property
    def L(self):
        return np.asarray(self.evaluator.L) if hasattr(self.evaluator, "L") else self.model.matrix()

    @property
    def Lo(self):
        return self.model.gram

    @property
    def loudness(self):
        return self.model.noise_power

    @functools.cached_property
    def spectrum(self):
        from jaxdelay.measure.spectral.host import spectrum_of

        return self.evaluator.modes(self.model) if hasattr(self.evaluator, "L") else spectrum_of(self.L, self.Lo)


def _say_nothing(_stage: str, _done: int, _total: int) -> None:
    pass


def _has_no_signal(model: Model) -> bool:
    """C B may vanish though neither does. Noise then still reaches the output, through the links."""
    return any(side is not None and not side.any() for side in (model.output, model.noise))


def _as_headroom(written: float | str | None) -> float:
    if written is None:
        return 0.0
    if isinstance(written, str) and written.strip().endswith("%"):
        share = as_number(written.strip()[:-1]) / 100
    else:
        share = as_number(written)
    if not 0 <= share < math.inf or isinstance(written, bool):
        raise InputError(f"headroom must be a share of the delay, zero or more, like 0.5 or 50%, not {written!r}")
    return share
