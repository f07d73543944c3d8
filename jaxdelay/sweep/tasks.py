"""The kinds of work. A task holds all it needs, so it runs the same here and on a worker."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxdelay
from jaxdelay.design.result import Design
from jaxdelay.devices import Device, computing_on, find_device
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.evaluator import Answer, Evaluator
from jaxdelay.memory import is_out_of_memory
from jaxdelay.model.model import Model
from jaxdelay.network.delay import Delay
from jaxdelay.network.mark import about_share
from jaxdelay.progress import reporting_to
from jaxdelay.settings.lookup import keeps_the_dynamics
from jaxdelay.settings.table import VERBS
from jaxdelay.sweep import kernel
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.folder import design_file
from jaxdelay.sweep.store import Record

_WIDE = 100  # weights this far apart make it worth asking whether a value can be trusted
_WELL_INSIDE = 0.999  # of the margin: no rounding makes a network unstable there


class Pending(NamedTuple):
    """A series, and the delays at which it has no result yet."""

    series: Series
    delays: tuple[Delay, ...]

    def failure(self, error: BaseException, **facts: object) -> Record:
        """The record that says why it has none."""
        return Record.of_error(self.series.key, self.delays, error, **facts)

    def times(self, margin: float) -> Float[np.ndarray, " delays"]:
        """Its delays, for a network with this margin."""
        amounts, relative = np.array(self.delays).T
        return amounts * np.where(relative, margin, 1)

    def evaluate(self, evaluator: Evaluator, margin: float) -> Answer:
        """ρ_ss at its delays, for a network with this margin."""
        return evaluator.evaluate(jax.device_put(self.times(margin).astype(evaluator.dtype)))

    def efforts(self, evaluator: Evaluator, margin: float) -> Float[np.ndarray, " delays"]:
        """The same for the control effort."""
        return np.asarray(evaluator.effort(jax.device_put(self.times(margin).astype(evaluator.dtype))).value)

    def measured(
        self, model: Model, margin: float, values: Float[np.ndarray, "2 delays"], doubt: str, device: Device
    ) -> Record:
        """The record of these ρ_ss and efforts, unless rounding has spoilt them."""
        rho_ss, efforts = values
        if self._is_beyond_precision(margin, rho_ss):
            precision = self.series.precision
            remedy = "bring them nearer to 1" if precision == "float64" else "use float64"
            return self.failure(InputError(f"the weights are too far apart or too extreme for {precision}; {remedy}"))
        network = self.series.network()
        shares = [] if network.saved_tau is None else zip(self.delays, self.times(margin).tolist(), strict=True)
        # The rows of a record share their note, so the first share that is another delay speaks for all.
        moved = next(filter(None, (about_share(network, delay, tau) for delay, tau in shares)), "")
        facts = _describe(self.series, margin, device, moved, doubt) | _known(leaders=_leaders_in_words(model))
        record = Record(self.series.key, self.delays, rho_ss.tolist(), facts)
        return record.with_efforts(np.where(rho_ss < np.inf, efforts, np.inf))

    def _is_beyond_precision(self, margin: float, rho_ss: Float[np.ndarray, " delays"]) -> bool:
        """The paper's model has a margin, and a finite ρ_ss inside it. Any other may truly lack either."""
        if not (self.series.source.outline().has_modes and keeps_the_dynamics(self.series.method.settings)):
            return False
        if not 0 < margin < math.inf:
            return True
        infinite = np.isinf(rho_ss)
        return bool(infinite.any() and self.times(margin)[infinite].min() < _WELL_INSIDE * margin)


class _Member(NamedTuple):
    """One network of a stack: its series, and the model of each."""

    pending: list[Pending]
    models: list[Model]


@dataclass(frozen=True)
class StackTask:
    """Measures networks of one padded size that lack the same series and delays, as a stack of `slots` networks."""

    networks: list[list[Pending]]
    slots: int

    @property
    def pending(self) -> list[Pending]:
        """The cases."""
        return [item for network in self.networks for item in network]

    def run(self, devices: list[Device]) -> list[Record]:
        """Measure, with a part of the stack on each of `devices`."""
        # Where a model does not suit every network, those that it suits make a stack of their own.
        records = []
        stacks: dict[tuple[int, ...], list[_Member]] = {}
        for items in self.networks:
            models = {}
            for place, item in enumerate(items):
                try:
                    models[place] = item.series.model()
                except InputError as error:
                    records.append(item.failure(error))
            if models:
                member = _Member([items[place] for place in models], list(models.values()))
                stacks.setdefault(tuple(models), []).append(member)
        for members in stacks.values():
            records += self._measure(members, devices[: self.slots])
        return records

    def _measure(self, members: list[_Member], devices: list[Device]) -> list[Record]:
        # All members lack the same delays, so the first speaks for them.
        lacking = [item.delays for item in members[0].pending]
        all_delays = list(dict.fromkeys(delay for delays in lacking for delay in delays))
        column_of = {delay: column for column, delay in enumerate(all_delays)}
        measured = kernel.measure_on(devices, [member.models for member in members], self.slots, all_delays)
        margins = measured.margin.tolist()
        both = np.stack([measured.rho_ss, measured.effort], axis=2)
        records = []
        for place, delays in enumerate(lacking):
            values = both[:, place][:, :, [column_of[delay] for delay in delays]]
            for slot, member in enumerate(members):
                item = member.pending[place]
                model = member.models[place]
                if _is_suspect(item, model, margins[slot], values[slot, 0]):
                    records += LoneTask([item]).run(devices)
                else:
                    records.append(item.measured(model, margins[slot], values[slot], "", devices[0]))
        return records


def _is_suspect(item: Pending, model: Model, margin: float, rho_ss: Float[np.ndarray, " delays"]) -> bool:
    """No doubt can be seen under `vmap`, where what rounding hides is +inf. So a suspect is asked again, alone."""
    weights = model.branches.weights
    is_wide = weights.max(initial=0) / _WIDE > weights.min(initial=math.inf)
    if keeps_the_dynamics(item.series.method.settings):
        return bool(is_wide and margin > 0 and np.isinf(rho_ss).all())
    if not 0 < margin < math.inf or (is_wide and np.isinf(rho_ss).all()):
        return True
    # The closed form of another agent's mode loses digits near its margin, and over many decades.
    is_near = abs(item.times(margin) / margin - 1) < 1 - _WELL_INSIDE
    return not model.system.agent.is_the_papers and bool(is_wide or is_near.any())


@dataclass(frozen=True)
class LoneTask:
    """Measures one series of any model, by that model's evaluator."""

    pending: list[Pending]

    def run(self, devices: list[Device]) -> list[Record]:
        """Measure on the first of `devices`."""
        (item,) = self.pending
        model = item.series.model()
        evaluator = evaluator_of(model)
        found = evaluator.find_margin()
        margin = float(found.value)
        records = []
        shares = tuple(delay for delay in item.delays if delay.relative)
        if shares and not 0 < margin < math.inf:
            error = InputError(f"the delay margin is {margin:g}, so a share of it means nothing; give delays as times")
            records.append(Pending(item.series, shares).failure(error))
            item = Pending(item.series, tuple(delay for delay in item.delays if not delay.relative))
        if not item.delays:
            return records
        for part, answer, standard_error in _answers(item, evaluator, margin):
            # In continuous time a share of the margin is stable below 100% only, however the margin was rounded.
            at_margin = [model.period is None and delay == Delay(1, relative=True) for delay in part.delays]
            rho_ss = np.where(at_margin, np.inf, np.asarray(answer.value))
            values = np.stack([rho_ss, part.efforts(evaluator, margin)])
            record = part.measured(model, margin, values, answer.doubt or found.doubt, devices[0])
            record.facts.update(_known(standard_error=standard_error))
            records.append(record)
        return records


def _answers(item: Pending, evaluator: Evaluator, margin: float) -> Iterator[tuple[Pending, Answer, float | None]]:
    """The values of all the delays at once. An estimate always has a doubt, and each its own standard error."""
    answer = item.evaluate(evaluator, margin)
    assess = cache(evaluator.assess)
    times = item.times(margin).tolist()
    if not answer.doubt or assess(Delay(min(times))).standard_error is None:
        yield item, answer, None
        return
    for delay, tau in zip(item.delays, times, strict=True):
        found = assess(Delay(tau))
        yield Pending(item.series, (delay,)), Answer(jax.device_put(found.rho), found.doubt), found.standard_error


@dataclass(frozen=True)
class DesignTask:
    """Runs one method on networks of one padded size, each at one delay, through one `vmap` with room for `slots`."""

    pending: list[Pending]
    keeps_designs: bool = True
    slots: int = 1

    def run(self, devices: list[Device]) -> list[Record]:
        """Design on the first of `devices`."""
        from jaxdelay.compute.batching import together

        device = devices[0]
        jobs = [partial(_design, item) for item in self.pending]
        empty_slots = [lambda: InputError("an empty slot")] * (self.slots - len(jobs))
        outcomes = together(jobs + empty_slots)[: len(jobs)]
        return [
            _refused(item, outcome, device)
            if isinstance(outcome, Exception)
            else _designed(item, outcome, device, self.keeps_designs)
            for item, outcome in zip(self.pending, outcomes, strict=True)
        ]


def _design(item: Pending) -> Design:
    series, (delay,) = item
    verb = getattr(jaxdelay, series.method.verb)
    return verb(series.network(), delay, **series.keywords())


def _designed(item: Pending, design: Design, device: Device, is_kept: bool) -> Record:
    from jaxdelay.io.writing import encode_network

    series, (delay,) = item
    # A share of the margin is of that at the model's own loss, and the design has the least over its range.
    margin = evaluator_of(design.model).margin() if design.criterion.spans_losses else design.margin_before
    facts = _describe(series, float(margin), device)
    facts |= {
        "before": float(design.before),
        "lower_bound": float(design.lower_bound),
        "room": float(design.room),
        "status": str(design.status),
        "changes": len(design.changes),
        "cost": design.cost,
        "remedy": design.verb if design.alternatives else None,
        "design_notes": "; ".join(design.notes),
    }
    facts |= _known(
        objective=design.objective,
        after=float(design.after),
        standard_error=design.standard_error,
        total_room=float(design.total_room),
        leaders=_leaders_in_words(design.final_model),
        gains="; ".join(map(repr, design.gains)) if design.verb == "tune" else None,
    )
    record = Record(series.key, item.delays, [float(design.rho_ss)], facts).with_efforts([design.control_effort])
    if not is_kept:
        return record
    try:
        graphml = encode_network(design.saved_network(), ".graphml")
    except InputError as error:
        return item.failure(error, **facts)
    record.facts["file"] = design_file(design.network.name, series, delay)
    return record._replace(graphml=graphml)


def _refused(item: Pending, error: Exception, device: Device) -> Record:
    """A start that is not stable is an answer. Only here is a margin found for its own sake."""
    if is_out_of_memory(error):
        return item.failure(error)
    verb = item.series.method.verb
    try:
        model = item.series.model_without_signals()
        start = evaluator_of(model).assess(item.delays[0])
        least_loss = item.series.method.settings.get("least_loss", 0.0)
        if least_loss < model.worst_loss:
            better = model.losing_at_most(least_loss)
            start = start._replace(rho=max(start.rho, evaluator_of(better).assess(Delay(start.tau)).rho))
    except InputError:
        return item.failure(error)
    facts = _describe(item.series, start.margin, device)
    is_at_the_margin = model.period is None and start.tau >= start.margin * (1 - 1e-12)
    is_unstable = start.rho == math.inf or is_at_the_margin
    if is_unstable and VERBS[verb].needs_stable_start and isinstance(error, InputError):
        facts |= {"status": "unstable", "before": math.inf, "note": f"{verb} needs a stable network to start from"}
        return Record(item.series.key, item.delays, [math.inf], facts)
    return item.failure(error, **facts)


Task = StackTask | LoneTask | DesignTask


def perform(
    task: Task, device: str, version: str = jaxdelay.__version__, most_devices: int | None = None
) -> list[Record]:
    """Run a task in its own precision. A case that fails is a record; a machine that cannot run any is an error."""
    if version != jaxdelay.__version__:
        raise InputError(f"a worker has jaxdelay {jaxdelay.__version__}, not {version}; install one version everywhere")
    with computing_on(device, task.pending[0].series.precision), reporting_to(_unheard):
        try:
            return task.run(jax.local_devices(backend=find_device(device).platform)[:most_devices])
        except Exception as error:
            return failures(task, error)


def _unheard(*_: object) -> None:
    """A sweep counts its cases, and not the stages of each."""


def failures(task: Task, error: BaseException) -> list[Record]:
    """The records of a task that gave nothing."""
    return [item.failure(error) for item in task.pending]


def _describe(series: Series, margin: float, device: Device, *notes: str) -> dict[str, object]:
    network = series.network()
    note = "; ".join(filter(None, (*series.notes(), *notes)))
    return {"nodes": network.n, "links": network.m, "delay_margin": margin, "note": note, "device": device.device_kind}


def _leaders_in_words(model: Model) -> str | None:
    if model.subspace.drifts:
        return None
    return "; ".join(model.network.names[node] for node in np.flatnonzero(model.gains))


def _known(**facts: object) -> dict[str, object]:
    return {name: value for name, value in facts.items() if value is not None}
