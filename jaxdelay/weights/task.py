"""From the links whose weights a verb is to choose, to their objective."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.devices import check_memory
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, evaluator_of
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.model.branches import NO_BRANCHES, Branches, at_ends
from jaxdelay.model.criterion import TOTAL, Criterion
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.measure import Poles
from jaxdelay.model.model import Model, sole_leaders_of
from jaxdelay.model.padding import padded, padded_links, padded_nodes, with_rows
from jaxdelay.model.system import System
from jaxdelay.network.merging import rows_among
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.weights.cases import Failures, Nodes, failure_cases
from jaxdelay.weights.dense_worst import DenseFailures, DenseNodes
from jaxdelay.weights.objective import Objective
from jaxdelay.weights.sampled import with_allowance
from jaxdelay.weights.total import OfModes, Total, total_for
from jaxdelay.weights.worst import LEAST_PRIOR, Smoothing, WorstCase, worst_of

_MOST_FAILING_WEIGHTS = 128
_MOST_WEIGHTS_FOR_NODES = 1_024
_FEW_ROWS = 8


class WeightTask(NamedTuple):
    """Links whose weights are to be chosen, and what the choice is judged by.

    Attributes:
        links: with the signed weight that one unit of each variable adds.
        keeps_links: whether they are added to the model's own links, or are all that there is.
        padding: the step rule whose compiled code it is to share with problems of like size; None if nothing compiles.
    """

    model: Model
    headroom: Headroom
    links: Branches
    keeps_links: bool = False
    criterion: Criterion = TOTAL
    surrogate: Poles | None = None
    padding: str | None = "gradient"

    @property
    def ceiling(self) -> float:
        """With modes, the highest λ_n that leaves the headroom."""
        return float(self.headroom.ceiling(self.model.clock))

    def system(self) -> System:
        """With no variable added: the task's links at the weights that they keep, and then any others."""
        own = Branches.of(self.model.network) if self.keeps_links else NO_BRANCHES
        kept = at_ends(np.append(own.weights, 0), rows_among(self.links.ends, own.ends))
        links = self.links._replace(weights=kept).then(own.without(self.links))
        return self.model.system.with_links(links)


def objective_of(task: WeightTask, today: Evaluator) -> Objective:
    """The task's criterion, given the evaluator of its model. Over a range of losses it is the worse of both ends."""
    own = _at_one_loss(task, today)
    least_loss = task.criterion.least_loss
    if least_loss is None:
        return own
    better = task.model.losing_at_most(least_loss)
    links = task.links.losing_at_most(
        None if better.network.link_loss is None else task.model.own_loss_within(least_loss)
    )
    return worst_of(own, _at_one_loss(task._replace(model=better, links=links), today, len(own.unit)))


def most_weights(model: Model, criterion: Criterion) -> float:
    """How many can be chosen one by one in reasonable time. Only with a dense decomposition is there no limit."""
    if (
        criterion.is_total
        or criterion.over_leaders
        or (model.network.n <= DENSE_LIMIT and isinstance(_evaluator_of_cases(model, criterion), Dense))
    ):
        return math.inf
    return _MOST_WEIGHTS_FOR_NODES if criterion.over_nodes else _MOST_FAILING_WEIGHTS


def _at_one_loss(task: WeightTask, today: Evaluator, variables: int | None = None) -> Any:
    """Two radios may take different evaluators, and must still share the count of their `variables`."""
    model = task.model
    criterion = task.criterion
    system = task.system()
    if isinstance(today, Dense):  # more links would not make it sparse
        system = system.changed(evaluator="dense")
    evaluator = replace(_evaluator_of_cases(replace(model, system=system), criterion), surrogate=task.surrogate)
    unpadded = evaluator.with_system(system).seeing(model.output, model.noise)
    if task.padding is None:
        evaluator = unpadded
    elif isinstance(evaluator, Dense):
        evaluator = _on_the_ladder(evaluator, task.padding)
    elif "agent" in evaluator.parts:  # the solver's steps compile for each number of variables
        evaluator = evaluator.padded(evaluator.n)
    if variables not in (None, len(evaluator.system.edges)):
        evaluator = unpadded.padded(evaluator.n, variables)
    unit = padded(task.links.weights, len(evaluator.system.edges))
    intact = total_for(evaluator, unit, task.headroom, is_homogeneous=not (task.keeps_links or model.has_feeds))

    if isinstance(today, Dense) and isinstance(intact, OfModes):  # the rounding in a gradient grows with λ_n/λ_2
        slowest, fastest = today.modes.values[np.array([0, -1])]
        intact = replace(intact, error=today.scalar(min(1e-16 * fastest / slowest, 1e-7) if slowest > 0 else 1e-7))
    if isinstance(evaluator, Probes) and isinstance(intact, OfModes):
        return with_allowance(intact, today if isinstance(today, Probes) else evaluator.sharing_plan(model.system))
    if criterion.is_total:
        return intact
    if criterion.over_leaders:
        _check_backups(task)
        return over_leaders(intact)
    rows = failure_cases(intact) if criterion.over_failures else np.zeros(0, "int32")
    size = len(rows)
    if isinstance(evaluator, Dense):
        size = padded_links(size) if task.padding else size
        check_memory(20 * size * evaluator.n, "use fewer candidates, or the objective total")
    failing = (padded(rows, size, fill=len(unit) + evaluator.n), np.arange(size) < len(rows))
    return worst_case(
        intact, criterion, criterion.share_of_total(model), criterion.keeps_convexity(model.noise), failing
    )


def worst_case(intact: Total, criterion: Criterion, share: Any, is_convex: bool, failing: tuple[Any, Any]) -> WorstCase:
    """The one builder of a worst case. `failing` holds the `rows` and `is_case` of `Failures`, if it counts those."""
    traits = replace(intact.traits, is_smoothed=True, is_convex=intact.traits.is_convex and is_convex)
    shared = (traits, intact.unit, intact, np.float64(share))
    is_dense = isinstance(intact.evaluator, Dense)
    if criterion.over_nodes:
        return (DenseNodes if is_dense else Nodes)(*shared, Smoothing.sharp(intact.evaluator.n))
    if is_dense:
        return DenseFailures(*shared, Smoothing.sharp(len(failing[0])), *failing)
    return Failures(*shared, Smoothing.sharp(len(failing[0]), cutoff=LEAST_PRIOR), *failing)


def _check_backups(task: WeightTask) -> None:
    """Refuse links on which some leader would be a sole one, whatever their weights."""
    if sole_leaders_of(task.system().changed(weights=task.links.weights)).any():
        raise InputError(
            "some nodes follow only one leader, and no weights help against its loss; give each part of the network "
            "two leaders, or links to another part"
        )


def over_leaders(intact: Total) -> WorstCase:
    """The worst of ρ_ss as it is, and after each leader has become a follower. Only the first keeps the headroom."""
    cases = [intact]
    for node in np.flatnonzero(np.asarray(intact.evaluator.system.leaders)).tolist():
        demoted = intact.evaluator.without_leader(node)
        cases.append(total_for(demoted, intact.unit, Headroom(intact.tau), is_homogeneous=intact.traits.is_homogeneous))
    return worst_of(*cases)


def _evaluator_of_cases(model: Model, criterion: Criterion) -> Evaluator:
    """A node's variance is an output, which beside noise needs a dense matrix."""
    if criterion.over_nodes and model.noise is not None:
        model = model.changed(evaluator="dense")
    return evaluator_of(model, Purpose.FAILURES if criterion.over_failures else Purpose.VALUES, criterion)


def _on_the_ladder(evaluator: Dense, rule: str) -> Dense:
    """Padded, with an output and noise of few shapes, so that problems of like size share compiled code."""
    count = len(evaluator.system.edges)
    check_memory(14 * evaluator.n**2 + 30 * count, "use the sparse evaluator, or fewer candidates")
    size = padded_nodes(evaluator.n)
    # A step of Newton's method pays for the cube of the links, padding included.
    evaluator = evaluator.padded(size, padded_links(count, 64 if rule == "newton" else max(512, 8 * size)))

    def squared_off(rows: Any) -> Any:
        return with_rows(rows, _FEW_ROWS if len(rows) <= _FEW_ROWS else size)

    output = None if evaluator.output is None else squared_off(evaluator.output)
    noise = evaluator.noise
    return evaluator.seeing(output, noise if noise is None or noise.ndim == 1 else squared_off(noise.T).T)
