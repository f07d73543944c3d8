"""What every verb starts from: a model, a delay and a headroom, and the network as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxdelay.arguments import parse_headroom
from jaxdelay.bounds.limits import dead_time_bound
from jaxdelay.compute.arrays import Floats
from jaxdelay.design.problem.standing import Standing, margin_in_parts
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, evaluator_of
from jaxdelay.evaluate.evaluator import Assessment, Evaluator, resolved
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import TOTAL, Criterion
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.keywords import ModelKeywords, NetworkLike, model_at_delay, takes
from jaxdelay.model.measure import Poles
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, parse_least_loss
from jaxdelay.network.saved import about_share
from jaxdelay.progress import Progress as Progress
from jaxdelay.progress import report as report_to_listener
from jaxdelay.weights.task import WeightTask

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class DesignKeywords(ModelKeywords, total=False):
    """The keywords that every design verb takes beside the model's."""

    total_headroom: float | str | None
    objective: str
    least_loss: float | str


takes_design = takes(DesignKeywords, total_headroom=None, objective="total", least_loss=0.0)
Check = Callable[[Model, Criterion], None]
"""Refuses a model and a criterion that a verb does not take."""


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
    criterion: Criterion
    headroom: Headroom
    start: Standing
    report: Progress
    notes: list[str] = field(default_factory=list)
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
            check(net.model, net.criterion)
            evaluator = net.evaluator if purpose is net.purpose else evaluator_of(net.model, purpose, net.criterion)
            return replace(net, verb=verb, purpose=purpose, evaluator=evaluator, report=report, notes=[], details=[])
        room = parse_headroom(headroom)
        of_the_model: dict[str, Any] = dict(keywords)
        total_room = parse_headroom(of_the_model.pop("total_headroom", None))
        objective = of_the_model.pop("objective", "total")
        least_loss = parse_least_loss(of_the_model.pop("least_loss", 0.0))
        model, delay = model_at_delay(net, tau, **of_the_model)
        criterion = Criterion.of(model, objective, least_loss)
        if adds_latency and model.network.latency is None:
            model = model.on(replace(model.network, latency=np.zeros(model.network.m)))
        if not model.noise_power > 0 and (model.is_convex or _has_no_signal(model)):
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")
        check(model, criterion)

        report("measuring the network", 0, 1)
        evaluator = evaluator_of(model, purpose, criterion)
        is_unled = _is_unled(model)
        if is_unled:
            margin = margin_in_parts(model)
            start = Assessment(resolved(model.on_tick(delay), margin), margin, math.inf)
        else:
            start = evaluator.assess(model.on_tick(delay))
        # No search could then tell its candidates apart.
        if start.doubt and model.is_convex and start.standard_error is None:
            raise InputError(start.doubt)
        if delay.relative and start.margin == 0:
            raise InputError("the delay margin is 0, so a share of it means nothing; give tau as a time")
        notes = list(filter(None, (*model.notes, about_share(model.network, delay, start.tau), start.doubt)))
        asked = Headroom.of(model.system, start.tau, room, total_room)
        standing = Standing(*start) if is_unled else Standing.of(start, model, evaluator, criterion, asked)
        standing = standing.between_the_ends(model, criterion, asked)
        return cls(verb, model, purpose, evaluator, criterion, asked, standing, report, notes)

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

    @property
    def ceiling(self) -> float:
        """With modes, the highest λ_n that leaves the headroom."""
        return float(self.headroom.ceiling(self.model.clock))

    def with_room(self, on_tau: float, total: float) -> "Problem":
        """With another headroom."""
        return replace(self, headroom=Headroom.of(self.model.system, self.tau, on_tau, total))

    def task_on(self, links: Branches, surrogate: Poles | None = None, *, keeps_links: bool = False) -> WeightTask:
        """Each variable is a multiple of its link's weight. If it `keeps_links`, the task is of ρ_ss at one loss."""
        criterion = TOTAL if keeps_links else self.criterion
        return WeightTask(self.model, self.headroom, links, keeps_links, criterion, surrogate)

    @property
    def share_of_total(self) -> float:
        """The objective is at least this share of ρ_ss."""
        return self.criterion.share_of_total(self.model)

    def trivial_bound(self, latency: Floats | None) -> float:
        """On the objective, for links of these latencies: none of them acts before its delay has passed."""
        return self.share_of_total * dead_time_bound(self.model, self.tau, latency)

    def assess(self, model: Model) -> Standing:
        """Measure the same model with other branches afresh."""
        if _is_unled(model):
            return Standing(self.tau, self.start.margin, math.inf)
        evaluator = self.evaluator.sharing_plan(model.system) if model.output is self.evaluator.output else None
        evaluator = evaluator or evaluator_of(model, self.purpose, self.criterion)
        found = evaluator.assess(Delay(self.tau))
        if found.doubt and found.doubt not in self.notes:
            self.notes.append(found.doubt)
        return Standing.of(found, model, evaluator, self.criterion, self.headroom)

    def accepts(self, found: Standing) -> bool:
        """Whether a network is stable, with the headroom."""
        return found.rho < math.inf and found.has_room(self.headroom)

    def require_stable(self) -> None:
        """Refuse a network that is unstable as given, or short of headroom."""
        if self.start.rho == math.inf and self.start.own_rho < math.inf:
            raise InputError(
                f"the network is stable at a loss of {100 * self.model.packet_loss:.3g}%, but not at every loss down "
                f"to {100 * (self.criterion.least_loss or 0):.3g}%, and {self.verb} needs a stable start; first "
                "sparsify, reweight or rescale it, or raise least_loss (--least-loss)"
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

    def lack_of_room(self, found: Standing, why: str, remedies: str) -> InputError:
        """The error for a network that falls short of the headroom."""
        asked = self.headroom
        if not found.has_room(asked._replace(longest_delay=None)):
            share = (found.stretch or 0) - 1
            shortfall = f"on its whole delay, short of the total headroom of {100 * asked.total:.3g}%"
        elif found.rho < math.inf and found._replace(lacks_spare=False).has_room(asked):
            return InputError(
                f"the network is stable at the delay {asked.longest_delay:.6g}, but without the half period to spare "
                f"that a headroom keeps, and {why}; try {remedies}, or ask for less"
            )
        else:
            share = found.margin / self.tau - 1 if self.tau else 0.0
            on_tau = asked.on_tau if asked.stretch is not None else max(asked.on_tau, asked.total)
            shortfall = f"in the delay, short of the headroom of {100 * on_tau:.3g}%"
        return InputError(
            f"the network has {100 * share:.3g}% of room {shortfall}, and {why}; try {remedies}, or ask for less"
        )


def _is_unled(model: Model) -> bool:
    return model.network.allow_parts and not model.subspace.drifts and bool(model.unled_nodes().any())


def _has_no_signal(model: Model) -> bool:
    """C B may vanish though neither does. Noise then still reaches the output, through the links."""
    return any(side is not None and not side.any() for side in (model.output, model.noise))
