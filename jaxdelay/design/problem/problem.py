"""What every verb starts from: a model, a delay and a headroom, and how the network stands as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, ParamSpec

import jax
import numpy as np

from jaxdelay.arguments import parse_effort_weight, parse_headroom
from jaxdelay.bounds.limits import dead_time_bound
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.design.result import Design
from jaxdelay.display import percent
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Assessment, Evaluator, has_spare, resolved
from jaxdelay.evaluate.failures import LeaderFailures, LinkFailures
from jaxdelay.model.branches import Branches
from jaxdelay.model.controller import Blend
from jaxdelay.model.criterion import INFEASIBLE, TOTAL, Criterion, Rank
from jaxdelay.model.headroom import ROUNDING, Headroom
from jaxdelay.model.keywords import ModelKeywords, NetworkLike, model_at_delay, takes
from jaxdelay.model.measure import Poles
from jaxdelay.model.model import Model
from jaxdelay.model.plant import as_layer
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, parse_least_loss, parse_time_limit
from jaxdelay.network.mark import about_share
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.progress import Progress as Progress
from jaxdelay.progress import report as report_to_listener
from jaxdelay.search.connectivity import SourceGroups
from jaxdelay.stopping import limited_to
from jaxdelay.weights.status import Status
from jaxdelay.weights.task import WeightTask

_LOSSES_BETWEEN = 3
_MOST_KINKS = 6
_Arguments = ParamSpec("_Arguments")


class Standing(NamedTuple):
    """An `Assessment`, with what the criterion and the headroom ask beside ρ_ss.

    Attributes:
        worst, bridge_count: if the criterion is a worst case, and if that counts bridges.
        stretch: found only where the headroom is on the latencies too.
        lacks_spare: whether it is short of the half period that a headroom keeps to spare.
        rho_at_most_loss: where the other fields are the worst over a range of losses, ρ_ss at the model's own.
    """

    tau: float
    margin: float
    rho: float
    doubt: str = ""
    standard_error: float | None = None
    worst: float | None = None
    bridge_count: int = 0
    stretch: float | None = None
    lacks_spare: bool = False
    rho_at_most_loss: float | None = None

    @classmethod
    def of(
        cls, found: Assessment, model: Model, evaluator: Evaluator, criterion: Criterion, headroom: Headroom
    ) -> "Standing":
        """From the assessment by the model's evaluator. Over a range of losses, it is the worse of both ends."""
        standing = cls(*found)
        tau = evaluator.scalar(found.tau)
        if headroom.stretch is not None:
            standing = standing._replace(stretch=float(evaluator.stretch(tau).value))
        if headroom.keeps_spare and found.margin >= found.tau:
            standing = standing._replace(lacks_spare=not has_spare(evaluator, headroom.less_rounding()))
        standing = standing._replace(worst=worst_case_of(model, evaluator, criterion, found.tau, found.rho))
        if criterion.counts_bridges:
            standing = standing._replace(bridge_count=int(model.bridges().sum()))
        if criterion.least_loss is None:
            return standing
        return standing._or_worse(model.losing_at_most(criterion.least_loss), criterion, headroom)

    def between_the_ends(self, model: Model, criterion: Criterion, headroom: Headroom) -> "Standing":
        """With a few losses inside the range counted too. The worst is not proven to lie at an end of it."""
        standing = self
        if criterion.least_loss is not None and self.rho < math.inf:
            for loss in _losses_between(model, criterion.least_loss):
                standing = standing._or_worse(model.losing_at_most(loss), criterion, headroom)
        return standing

    def _or_worse(self, model: Model, criterion: Criterion, headroom: Headroom) -> "Standing":
        """Field by field the worse of it and of the same network at this model's lower loss."""
        evaluator = evaluator_of(model)
        other = Standing.of(evaluator.assess(Delay(self.tau)), model, evaluator, criterion.at_one_loss(), headroom)
        return self._replace(
            margin=min(self.margin, other.margin),
            rho=max(self.rho, other.rho),
            worst=None if self.worst is None else max(self.worst, other.objective),
            stretch=None if self.stretch is None else min(self.stretch, other.stretch or 0.0),
            lacks_spare=self.lacks_spare or other.lacks_spare,
            rho_at_most_loss=self.own_rho,
        )

    def has_room(self, headroom: Headroom) -> bool:
        """Whether it keeps the headroom, to within rounding."""
        longest_delay = headroom.longest_delay
        stretch = headroom.stretch
        if self.lacks_spare or (longest_delay is not None and self.margin < longest_delay * (1 - ROUNDING)):
            return False
        return stretch is None or (self.stretch or 0) >= stretch * (1 - ROUNDING)

    @property
    def own_rho(self) -> float:
        """ρ_ss of the model itself."""
        return self.rho if self.rho_at_most_loss is None else self.rho_at_most_loss

    @property
    def objective(self) -> float:
        """What a design minimises."""
        return self.rho if self.worst is None else self.worst

    @property
    def rank(self) -> Rank:
        """The lower is the better design."""
        return INFEASIBLE if self.rho == math.inf else Rank(0, self.bridge_count, self.objective)


def _losses_between(model: Model, least: float) -> list[float]:
    """Evenly spaced ones, and some of the links' own: the value has a kink at each of those, which may be its peak."""
    losses = np.linspace(least, model.worst_loss, _LOSSES_BETWEEN + 2)[1:-1].tolist()
    if model.network.link_loss is None:
        return losses
    own = np.unique(1 - (1 - model.packet_loss) * (1 - np.append(model.network.link_loss, 0)))[:-1]
    own = own[own > least]
    return losses + own[:: max(1, math.ceil(len(own) / _MOST_KINKS))].tolist()


def worst_case_of(model: Model, evaluator: Evaluator, criterion: Criterion, tau: float, rho: float) -> float | None:
    """At the model's own loss, given its value `rho`; None if that is all that the criterion counts."""
    if criterion.over_nodes:
        blend = model.system.effort
        effort = 0.0 if blend is None else blend.of_effort * evaluator.effort(evaluator.scalar(tau)).value
        return float(np.max(evaluator.node_variance(evaluator.scalar(tau))) + effort)
    if criterion.over_failures:
        return LinkFailures(model, tau, known=rho).worst
    return LeaderFailures(model, tau, known=rho).worst if criterion.over_leaders and model.gains.any() else None


def margin_in_parts(model: Model) -> float:
    """The delay margin where some groups of nodes follow no leader: the least of theirs alone, and that of the rest."""
    groups = SourceGroups(model.coupling)
    is_unled = groups.unled(model.gains)
    rest = model.seeing_all().with_leaders(np.where(is_unled, np.inf, model.gains))
    parts = [rest] if rest.subspace.node_count else []
    labels, sizes = np.unique(groups.labels[is_unled], return_counts=True)
    for label in labels[sizes > 1]:
        members = np.flatnonzero(groups.labels == label)
        parts.append(_on_nodes(rest.changed(leaders=None), members))
    return min((float(evaluator_of(part).margin()) for part in parts), default=math.inf)


def _on_nodes(model: Model, members: Indices) -> Model:
    """With only these nodes, and the links of both layers among them."""

    def among(layer: Network) -> Network:
        links = Branches.of(layer).among(members)
        ends = np.searchsorted(members, links.ends)
        kind = {"latency": links.latency, "link_loss": links.loss, "directed": layer.directed}
        return Network(range(len(members)), ends, links.weights, allow_parts=True, **kind)

    physical = None if model.physical is None else as_layer(among(model.physical))
    agent = model.system.agent.rearranged(lambda values: values[members])
    return model.on(among(model.network)).changed(agent=agent, physical=physical)


class DesignKeywords(ModelKeywords, total=False):
    """The keywords that every design verb takes beside the model's."""

    progress: Progress | None
    headroom: float | str | None
    total_headroom: float | str | None
    objective: str
    least_loss: float | str
    time_limit: float | str | None
    effort_weight: float


def design_verb(verb: Callable[_Arguments, Design]) -> Callable[_Arguments, Design]:
    """It takes the `DesignKeywords`, keeps their time limit, and runs in float64 whatever JAX's global flag says."""

    @functools.wraps(verb)
    def run(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> Design:
        limit = keywords.pop("time_limit", None)
        seconds = math.inf if limit is None or limit == math.inf else parse_time_limit(limit)
        with jax.enable_x64(True), limited_to(seconds) as deadline:
            design = verb(*args, **keywords)
        _check_survival(design)
        return replace(design, status=Status.TIME_LIMIT) if deadline.has_cut_short and design.stable else design

    return takes(DesignKeywords, objective="total", least_loss=0.0, effort_weight=0.0)(run)


def _check_survival(design: Design) -> None:
    """Refuse a result that was to survive the loss of a leader, and does not."""
    failures = design.robustness.leaders if design.criterion.over_leaders else None
    if failures is None or design.after < math.inf or not design.stable:
        return
    fault = "it is unstable once a leader fails"
    remedy = "lower the delay, or first lower the weights by reweight or rescale with this objective"
    if failures.cuts.any():
        fault = f"some nodes follow only the leader {design.network.name_of(failures.cut_labels[0])}"
        remedy = "each part of the network needs two leaders, so allow more leaders, or more links between the parts"
    if design.status is not Status.OPTIMAL and design.method in ("auto", "greedy", "random"):
        remedy += ". It did not try every choice, so one may exist: try the method exhaustive, on fewer candidates"
    raise InputError(f"{design.verb} found no design that survives the loss of each leader: {fault}; {remedy}")


Check = Callable[[Model, Criterion], None]
"""Refuses a model and a criterion that a verb does not take."""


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
        keywords: DesignKeywords,
        *,
        purpose: Purpose = Purpose.VALUES,
        adds_latency: bool = False,
        adds_loss: bool = False,
        adds_leaders: bool = False,
        ignore_bridges: bool = False,
        check: Check = lambda *_: None,
    ) -> "Problem":
        """Check what all verbs take, and measure the network. A problem that is posed already is only renamed.

        `adds_latency` says that the new links have a latency, so that the network's own are then listed as zero.
        `adds_loss` says the same of their loss. `check` runs before anything is measured.
        """
        of_the_model: dict[str, Any] = dict(keywords)
        report = of_the_model.pop("progress", None) or report_to_listener
        if isinstance(net, Problem):
            check(net.model, net.criterion)
            evaluator = net.evaluator if purpose is net.purpose else evaluator_of(net.model, purpose, net.criterion)
            return replace(net, verb=verb, purpose=purpose, evaluator=evaluator, report=report, notes=[], details=[])
        room = parse_headroom(of_the_model.pop("headroom", None))
        total_room = parse_headroom(of_the_model.pop("total_headroom", None))
        objective = of_the_model.pop("objective", "total")
        least_loss = parse_least_loss(of_the_model.pop("least_loss", 0.0))
        effort_weight = parse_effort_weight(of_the_model.pop("effort_weight", 0.0))
        model, delay = model_at_delay(net, tau, **of_the_model)
        if adds_loss and model.network.link_loss is None:
            model = model.on(model.network.with_link_loss(0.0))
            model.system.check_parts()
        criterion = Criterion.of(model, objective, least_loss, ignore_bridges, adds_loss)
        if effort_weight:
            model = model.changed(effort=Blend(np.float64(1), np.float64(effort_weight)))
        if effort_weight and criterion.over_nodes and verb != "tune":
            raise InputError(
                f"{verb} does not offer the objective {criterion.name} with effort_weight (--effort-weight), since the "
                "effort is a sum over all nodes; leave out one of them"
            )
        if not adds_leaders:
            criterion.check_leaders(np.count_nonzero(model.gains), "name more (--leaders), or let pin choose them")
        if adds_latency and model.network.latency is None:
            model = model.on(replace(model.network, latency=np.zeros(model.network.m)))
        if model.is_silent or (model.is_convex and not model.noise_power > 0):
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")
        check(model, criterion)

        report("measuring the network", 0, 1)
        evaluator = evaluator_of(model, purpose, criterion)
        is_unled = model.lacks_leaders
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

    @property
    def heavier_is_better(self) -> bool:
        """Whether it is known that nothing limits the best weights: no delay, no period and no price on the effort."""
        model = self.model
        return model.has_modes and model.system.effort is None and model.clock.ceiling(self.tau) == math.inf

    def with_room(self, on_tau: float, total: float) -> "Problem":
        """With another headroom."""
        return replace(self, headroom=Headroom.of(self.model.system, self.tau, on_tau, total))

    def dense_if_it_fits(self) -> "Problem":
        """With a dense evaluator in the place of one for large networks."""
        if not self.model.is_convex or isinstance(self.evaluator, Dense) or self.network.n > DENSE_LIMIT:
            return self
        return replace(self, evaluator=Dense(self.model.system, self.model.output, self.model.noise))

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
        if model.lacks_leaders:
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
                f"the network is stable at a loss of {percent(self.model.worst_loss)}, but not at every loss down "
                f"to {100 * (self.criterion.least_loss or 0):.3g}%, and {self.verb} needs a stable start; first "
                "sparsify, reweight or rescale it, or raise least_loss (--least-loss)"
            )
        if self.start.rho == math.inf and self.start.margin == 0 and self.model.physical is not None:
            raise InputError(
                f"the network is not stable even with no delay, and {self.verb} needs a stable start; give the agents "
                "damping, or start from links that steady it"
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

    def require_links(self, remedy: str = "add some with grow") -> None:
        """Refuse a network that only its physical layer holds together."""
        if not self.network.m:
            raise InputError(f"{self.verb} changes the delayed links, and the network has none; {remedy}")

    def lack_of_room(self, found: Standing, why: str, remedies: str) -> InputError:
        """The error for a network that falls short of the headroom."""
        asked = self.headroom
        if not found._replace(lacks_spare=False).has_room(asked._replace(longest_delay=None)):
            share = (found.stretch or 0) - 1
            shortfall = f"on its whole delay, short of the total headroom of {percent(asked.total)}"
        elif found.rho < math.inf and found._replace(lacks_spare=False).has_room(asked):
            return InputError(
                f"the network is stable at the delay {max(asked.reach, (asked.stretch or 1) * self.tau):.6g}, but "
                f"without the half period to spare that a headroom keeps, and {why}; try {remedies}, or ask for less"
            )
        else:
            share = found.margin / self.tau - 1 if self.tau else 0.0
            on_tau = asked.on_tau if asked.stretch is not None else max(asked.on_tau, asked.total)
            shortfall = f"in the delay, short of the headroom of {percent(on_tau)}"
        return InputError(
            f"the network has {percent(share)} of room {shortfall}, and {why}; try {remedies}, or ask for less"
        )
