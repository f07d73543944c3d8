"""What every verb starts from: a model, a delay and a headroom, and the network as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxdelay.arguments import OBJECTIVES, parse_headroom
from jaxdelay.compute.arrays import as_scalar
from jaxdelay.design.result import Change
from jaxdelay.errors import InputError, check_choice
from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.curve.choosing import failures_of, has_spare
from jaxdelay.evaluate.evaluator import Assessment, Evaluator
from jaxdelay.model.model import Model, ModelKeywords, NetworkLike, takes
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, parse_least_loss
from jaxdelay.network.saved import about_share
from jaxdelay.progress import Progress as Progress
from jaxdelay.progress import report as report_to_listener

if TYPE_CHECKING:
    from jaxdelay.design.problem.outcome import Outcome

_MOST_NAMED = 10
_LOSSES_BETWEEN = 3
ROOM_ROUNDING = 1e-9
"""A margin this much short of the headroom still counts: `50%` of the margin leaves a room of 100%."""
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class DesignKeywords(ModelKeywords, total=False):
    """The keywords that every design verb takes beside the model's."""

    total_headroom: float | str | None
    objective: str
    least_loss: float | str


takes_design = takes(DesignKeywords, total_headroom=None, objective="total", least_loss=0.0)
Check = Callable[[Model, str], None]
"""Refuses a model and an objective that a verb does not take."""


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
    total_headroom: float = 0.0
    objective: str = "total"
    least_loss: float = 0.0
    details: list[str] = field(default_factory=list)
    """Notes on a search's inner workings."""
    limit_with_new_leaders: float | None = None
    """For a verb that adds leaders, what stands for `hard_limit`, since each changes the count of modes."""

    @classmethod
    def pose(
        cls,
        verb: str,
        net: "NetworkLike | Model | Problem",
        tau: float | str | None,
        keywords: DesignKeywords | ModelKeywords,
        progress: Progress | None = None,
        headroom: float | str | None = None,
        *,
        purpose: Purpose = Purpose.VALUES,
        adds_latency: bool = False,
        check: Check = lambda *_: None,
    ) -> "Problem":
        """Check what all verbs take, and measure the network. A problem that is posed already is only renamed.

        `adds_latency` says that the new links have a latency, so that the network's own are then listed as zero.
        `check` runs before anything is measured.
        """
        report = progress or report_to_listener
        if isinstance(net, Problem):
            check(net.model, net.objective)
            evaluator = net.evaluator if purpose is net.purpose else _evaluator_for(net.model, purpose, net.objective)
            return replace(net, verb=verb, purpose=purpose, evaluator=evaluator, report=report, notes=[], details=[])
        room = parse_headroom(headroom)
        of_the_model: dict[str, Any] = dict(keywords)
        total_room = parse_headroom(of_the_model.pop("total_headroom", None))
        objective = of_the_model.pop("objective", "total")
        check_choice("objective", objective, OBJECTIVES)
        least_loss = parse_least_loss(of_the_model.pop("least_loss", 0.0))
        model, delay = Model.at_delay(net, tau, **of_the_model)
        if least_loss > model.packet_loss:
            raise InputError(
                f"least_loss is {100 * least_loss:.6g}%, above the packet loss of {100 * model.packet_loss:.6g}%; "
                "give the worst loss as packet_loss (--packet-loss)"
            )
        if objective == "worst-node" and model.output is not None:
            raise InputError("the objective worst-node looks at every node's own variance; leave out the output")
        if adds_latency and model.network.latency is None:
            model = model.on(replace(model.network, latency=np.zeros(model.network.m)))
        if not model.noise_power > 0 and (model.is_convex or _has_no_signal(model)):
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")
        check(model, objective)

        report("measuring the network", 0, 1)
        evaluator = _evaluator_for(model, purpose, objective)
        start = evaluator.assess(model, model.on_tick(delay))
        # No search could then tell its candidates apart.
        if start.doubt and model.is_convex and start.standard_error is None:
            raise InputError(start.doubt)
        if delay.relative and start.margin == 0:
            raise InputError("the delay margin is 0, so a share of it means nothing; give tau as a time")
        notes = list(filter(None, (*model.notes, about_share(model.network, delay, start.tau), start.doubt)))
        problem = cls(verb, model, purpose, evaluator, room, start, report, notes, total_room, objective, least_loss)
        completed = problem.between_the_ends(problem._over_losses(start, model, evaluator), model)
        return problem if completed is start else replace(problem, start=completed)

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
        """The objective of the network as given."""
        return self.start.objective

    @functools.cached_property
    def longest_delay(self) -> float:
        """The delay at which the result must still be stable."""
        # With no stretch to keep, τ is the whole delay.
        room = max(self.headroom, self.total_headroom) if self.least_stretch is None else self.headroom
        return float(self.model.clock.lengthened(self.tau, 1 + room)) if room else self.tau

    @functools.cached_property
    def least_stretch(self) -> float | None:
        """The factor on τ and the latencies at which the result must still be stable, less rounding.

        It is None where `longest_delay` says it all: with no total headroom, or no latencies.
        """
        if not self.total_headroom or self.network.latency is None:
            return None
        return (1 + self.total_headroom) * (1 - ROOM_ROUNDING)

    @functools.cached_property
    def needs_room(self) -> bool:
        """Whether the result must be stable past τ. With a period, a headroom asks for half of one even at τ = 0."""
        has_headroom = bool(self.headroom or self.total_headroom)
        return self.longest_delay > self.tau or (has_headroom and self.model.period is not None)

    @functools.cached_property
    def guarded_delay(self) -> np.float64 | None:
        """The longest delay less rounding, which searches and results are held to; None without a headroom."""
        return np.float64(self.longest_delay * (1 - ROOM_ROUNDING)) if self.needs_room else None

    @functools.cached_property
    def spare(self) -> float:
        """As in `Clock`; 1 without a headroom."""
        return float(self.model.clock.spare(self.longest_delay)) if self.needs_room else 1.0

    @functools.cached_property
    def guarded_spare(self) -> float:
        """The same less rounding, which searches and results are held to."""
        return 1.0 if self.spare == 1 else self.spare * (1 - ROOM_ROUNDING)

    @functools.cached_property
    def ceiling(self) -> float:
        """With modes, the highest λ_n that leaves the headroom."""
        return self.model.ceiling(self.longest_delay) / self.spare

    @property
    def spans_losses(self) -> bool:
        """Whether a design is judged at more than one chance of loss."""
        return self.least_loss < self.model.packet_loss

    @functools.cached_property
    def hard_limit(self) -> float:
        """The least ρ_ss of any network on these nodes. Without closed forms, only that no answer comes before τ."""
        limit = self.model.hard_limit(self.tau)
        total = self.shortest_delay_bound(None) if limit is None else limit
        return total * self.share_of_total

    @property
    def share_of_total(self) -> float:
        """The objective is at least this share of ρ_ss."""
        return self.model.share_of_total(self.objective)

    def shortest_delay_bound(self, latency: np.ndarray | None) -> float:
        """On ρ_ss, for links of these latencies: the noise acts unopposed until the shortest delay has passed."""
        if self.model.agent is not None:
            return 0.0
        return self.model.dead_time(self.tau, latency) * self.model.noise_power

    def evaluator_of(self, network: Network) -> Evaluator:
        """The evaluator of another network on these nodes."""
        shared = self.evaluator.changed_to(self.model, network)
        return _evaluator_for(self.model.on(network), self.purpose, self.objective) if shared is None else shared

    def assess(self, network: Network, leaders: np.ndarray | None = None) -> Assessment:
        """Measure another network on these nodes afresh, perhaps with other gains to the reference."""
        model = self.model.on(network)
        if leaders is None:
            evaluator = self.evaluator_of(network)
        else:
            model = model.with_leaders(leaders)
            evaluator = _evaluator_for(model, self.purpose, self.objective)
        found = evaluator.assess(model, Delay(self.tau))
        if found.doubt and found.doubt not in self.notes:
            self.notes.append(found.doubt)
        return self._over_losses(found, model, evaluator)

    def between_the_ends(self, found: Assessment, model: Model) -> Assessment:
        """With a few losses inside the range counted too. The worst is not proven to lie at an end of it."""
        if not self.spans_losses or found.rho == math.inf:
            return found
        for loss in np.linspace(self.least_loss, model.packet_loss, _LOSSES_BETWEEN + 2)[1:-1].tolist():
            found = found.or_worse(self._at_loss(model, loss))
        return found

    def _over_losses(self, found: Assessment, model: Model, evaluator: Evaluator) -> Assessment:
        found = self._completed(found, model, evaluator)
        return found.or_worse(self._at_loss(model, self.least_loss)) if self.spans_losses else found

    def _at_loss(self, model: Model, loss: float) -> Assessment:
        model = model.at_loss(loss)
        evaluator = choose_evaluator(model)
        return self._completed(evaluator.assess(model, Delay(self.tau)), model, evaluator)

    def _completed(self, found: Assessment, model: Model, evaluator: Evaluator) -> Assessment:
        """With what the objective and the headrooms ask beside ρ_ss."""
        tau = as_scalar(self.tau)
        if self.least_stretch is not None:
            found = found._replace(stretch=float(evaluator.stretch(tau).value))
        if model.period is not None and self.needs_room and found.margin >= self.tau:
            found = found._replace(lacks_spare=not has_spare(model, self.longest_delay, self.guarded_spare))
        if self.objective == "worst-node":
            found = found._replace(worst=float(np.max(evaluator.node_variance(tau))))
        if self.objective == "worst-failure":
            failures = failures_of(model, self.tau)
            found = found._replace(worst=failures.worst, bridge_count=int(failures.is_bridge.sum()))
        return found

    def accepts(self, found: Assessment) -> bool:
        """Whether a network is stable, with the headrooms."""
        if self.guarded_delay is not None and found.margin < float(self.guarded_delay):
            return False
        if self.least_stretch is not None and (found.stretch or 0) < self.least_stretch:
            return False
        return found.rho < math.inf and not (self.needs_room and found.lacks_spare)

    def found(self, outcome: "Outcome") -> None:
        """Tell of a design before the work on its proof begins."""
        found = f"found {self.before:.6g} → {outcome.rho:.6g}"
        if 0 < len(outcome.changes) <= _MOST_NAMED:
            found += " with " + ", ".join(map(self._in_words, outcome.changes))
        self.report(f"{found}; proving a bound", 0, 1)

    def _in_words(self, change: Change) -> str:
        network = self.network
        ends = [network.names[network.index(node)] for node in (change.source, change.target) if node is not None]
        sign = {"add": "+", "remove": "-", "reweight": "~"}[change.action]
        return f"{sign}({' - '.join(ends)})"

    def require_stable(self) -> None:
        """Refuse a network that is unstable as given, or short of headroom."""
        if self.start.rho == math.inf and self.start.own_rho < math.inf:
            raise InputError(
                f"the network is stable at a loss of {100 * self.model.packet_loss:.3g}%, but not at every loss down "
                f"to {100 * self.least_loss:.3g}%, and {self.verb} needs a stable start; first sparsify, reweight or "
                "rescale it, or raise least_loss (--least-loss)"
            )
        if self.start.rho == math.inf:
            raise InputError(
                f"the network is unstable: tau = {self.tau:.6g} is not below its delay margin {self.start.margin:.6g}, "
                f"and {self.verb} needs a stable start; first sparsify, reweight or rescale it, or lower the delay"
            )
        if not self.accepts(self.start):
            raise self.lack_of_room(
                self.start, f"{self.verb} cannot raise the delay margin", "sparsify, rewire, reweight or rescale"
            )

    def lack_of_room(self, found: Assessment, why: str, remedies: str) -> InputError:
        """The error for a network that falls short of the headroom."""
        if self.least_stretch is not None and (found.stretch or 0) < self.least_stretch:
            room = (found.stretch or 0) - 1
            shortfall = f"on its whole delay, short of the total headroom of {100 * self.total_headroom:.3g}%"
        elif found.lacks_spare and found.rho < math.inf and found.margin >= self.longest_delay * (1 - ROOM_ROUNDING):
            return InputError(
                f"the network is stable at the delay {self.longest_delay:.6g}, but without the half period to spare "
                f"that a headroom keeps, and {why}; try {remedies}, or ask for less"
            )
        else:
            room = found.margin / self.tau - 1 if self.tau else 0.0
            asked = self.headroom if self.least_stretch is not None else max(self.headroom, self.total_headroom)
            shortfall = f"in the delay, short of the headroom of {100 * asked:.3g}%"
        return InputError(
            f"the network has {100 * room:.3g}% of room {shortfall}, and {why}; try {remedies}, or ask for less"
        )


def _evaluator_for(model: Model, purpose: Purpose, objective: str) -> Evaluator:
    return choose_evaluator(model, purpose, may_estimate=objective == "total")


def _has_no_signal(model: Model) -> bool:
    """C B may vanish though neither does. Noise then still reaches the output, through the links."""
    return any(side is not None and not side.any() for side in (model.output, model.noise))
