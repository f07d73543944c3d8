"""The kinds of work. A task holds all it needs, so it runs the same here and on a worker."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxdelay
from jaxdelay.design.result import Design
from jaxdelay.devices import Device, computing_on, find_device
from jaxdelay.errors import InputError
from jaxdelay.measure.choice import choose_evaluator
from jaxdelay.measure.evaluator import Answer, Evaluator
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.sweep import kernel
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.folder import design_file
from jaxdelay.sweep.kernel import Signals
from jaxdelay.sweep.settings.lookup import keeps_the_dynamics
from jaxdelay.sweep.settings.table import VERBS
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

    def signals(self) -> Signals:
        """Its output and noise."""
        keywords = self.series.keywords()
        return Signals(keywords.get("output"), keywords.get("noise"))

    def times(self, margin: float) -> Float[np.ndarray, " delays"]:
        """Its delays, for a network with this margin."""
        amounts, relative = np.array(self.delays).T
        return amounts * np.where(relative, margin, 1)

    def evaluate(self, evaluator: Evaluator, margin: float) -> Answer:
        """ρ_ss at its delays, for a network with this margin."""
        return evaluator.evaluate(jax.device_put(self.times(margin).astype(evaluator.dtype)))

    def measured(self, margin: float, rho_ss: Float[np.ndarray, " delays"], doubt: str, device: Device) -> Record:
        """The record of these values, unless rounding has spoilt them."""
        if self._is_beyond_precision(margin, rho_ss):
            precision = self.series.precision
            remedy = "bring them nearer to 1" if precision == "float64" else "use float64"
            return self.failure(InputError(f"the weights are too far apart or too extreme for {precision}; {remedy}"))
        facts = _describe(self.series.source.network(), margin, device, doubt)
        return Record(self.series.key, self.delays, rho_ss.tolist(), facts)

    def _is_beyond_precision(self, margin: float, rho_ss: Float[np.ndarray, " delays"]) -> bool:
        """The paper's model has a margin, and a finite ρ_ss inside it. Any other may truly lack either."""
        if not (self.series.source.outline().has_modes and keeps_the_dynamics(self.series.method.settings)):
            return False
        if not 0 < margin < math.inf:
            return True
        infinite = np.isinf(rho_ss)
        return bool(infinite.any() and self.times(margin)[infinite].min() < _WELL_INSIDE * margin)


class _Member(NamedTuple):
    """One network of a stack: its series, and the signals of each."""

    pending: list[Pending]
    signals: list[Signals]

    @property
    def network(self) -> Network:
        return self.pending[0].series.source.network()


@dataclass(frozen=True)
class StackTask:
    """Measures networks of one padded size that lack the same series and delays, as a stack of `slots` networks."""

    networks: list[list[Pending]]
    slots: int

    @property
    def pending(self) -> list[Pending]:
        """The cases."""
        return [item for network in self.networks for item in network]

    def run(self, device: Device) -> list[Record]:
        """Measure on `device` and the others of its kind."""
        # Where an output or a noise does not suit every network, those that it suits make a stack of their own.
        records = []
        stacks: dict[tuple[int, ...], list[_Member]] = {}
        for items in self.networks:
            signals = {}
            for place, item in enumerate(items):
                try:
                    signals[place] = item.signals()
                except InputError as error:
                    records.append(item.failure(error))
            if signals:
                member = _Member([items[place] for place in signals], list(signals.values()))
                stacks.setdefault(tuple(signals), []).append(member)
        for members in stacks.values():
            records += self._measure(members, device)
        return records

    def _measure(self, members: list[_Member], device: Device) -> list[Record]:
        # All members lack the same delays, so the first speaks for them.
        lacking = [item.delays for item in members[0].pending]
        all_delays = list(dict.fromkeys(delay for delays in lacking for delay in delays))
        column_of = {delay: column for column, delay in enumerate(all_delays)}
        devices = jax.local_devices(backend=device.platform)[: self.slots]
        networks = [member.network for member in members]
        signals = [member.signals for member in members]
        measured = kernel.measure_on(devices, networks, signals, self.slots, all_delays)
        margins = measured.margin.tolist()
        records = []
        for place, delays in enumerate(lacking):
            values = np.asarray(measured.rho_ss)[:, place, [column_of[delay] for delay in delays]]
            for slot, member in enumerate(members):
                item = member.pending[place]
                doubt = _doubt_in_stack(item, margins[slot], values[slot])
                records.append(item.measured(margins[slot], values[slot], doubt, device))
        return records


def _doubt_in_stack(item: Pending, margin: float, rho_ss: Float[np.ndarray, " delays"]) -> str:
    """No doubt can be seen under `vmap`, where what rounding hides is +inf. So a suspect is asked again, alone."""
    weights = item.series.source.network().weights
    if not (weights.max() / _WIDE > weights.min() and margin > 0 and np.isinf(rho_ss).all()):
        return ""
    return item.evaluate(choose_evaluator(item.series.model()), margin).doubt


@dataclass(frozen=True)
class LoneTask:
    """Measures one series of any model, by that model's evaluator."""

    pending: list[Pending]

    def run(self, device: Device) -> list[Record]:
        """Measure on `device`."""
        (item,) = self.pending
        evaluator = choose_evaluator(item.series.model())
        found = evaluator.find_margin()
        margin = float(found.value)
        records = []
        shares = tuple(delay for delay in item.delays if delay.relative)
        if shares and not 0 < margin < math.inf:
            error = InputError(f"the delay margin is {margin:g}, so a share of it means nothing; give delays as times")
            records.append(Pending(item.series, shares).failure(error))
            item = Pending(item.series, tuple(delay for delay in item.delays if not delay.relative))
        if item.delays:
            answer = item.evaluate(evaluator, margin)
            # A share of the margin is stable below 100% only, however the margin was rounded.
            at_margin = [delay == Delay(1, relative=True) for delay in item.delays]
            rho_ss = np.where(at_margin, np.inf, np.asarray(answer.value))
            records.append(item.measured(margin, rho_ss, answer.doubt or found.doubt, device))
        return records


@dataclass(frozen=True)
class DesignTask:
    """Runs one method on networks of one padded size, each at one delay, through one `vmap` with room for `slots`."""

    pending: list[Pending]
    slots: int = 1

    def run(self, device: Device) -> list[Record]:
        """Design on `device`."""
        from jaxdelay.design.batching import together

        jobs = [partial(_design, item) for item in self.pending]
        empty_slots = [lambda: InputError("an empty slot")] * (self.slots - len(jobs))
        outcomes = together(jobs + empty_slots)[: len(jobs)]
        return [
            _refused(item, outcome, device) if isinstance(outcome, Exception) else _designed(item, outcome, device)
            for item, outcome in zip(self.pending, outcomes, strict=True)
        ]


def _design(item: Pending) -> Design:
    series, (delay,) = item
    verb = getattr(jaxdelay, series.method.verb)
    return verb(series.source.network(), delay, **series.keywords())


def _designed(item: Pending, design: Design, device: Device) -> Record:
    from jaxdelay.io.writing import encode_network

    series, (delay,) = item
    facts = _describe(design.original, float(design.margin_before), device)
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
    try:
        graphml = encode_network(design.network, ".graphml")
    except InputError as error:
        return item.failure(error, **facts)
    facts["file"] = design_file(design.network.name, series, delay)
    return Record(series.key, item.delays, [float(design.after)], facts, graphml)


def _refused(item: Pending, error: Exception, device: Device) -> Record:
    """A start that is not stable is an answer. Only here is a margin found for its own sake."""
    verb = item.series.method.verb
    try:
        model = item.series.model_without_signals()
        margin = choose_evaluator(model).assess(model, Delay(0.0)).margin  # unlike `find_margin`, it need not compile
    except InputError:
        return item.failure(error)
    facts = _describe(model.network, margin, device)
    is_unstable = item.times(margin)[0] >= margin * (1 - 1e-12)
    if is_unstable and VERBS[verb].needs_stable_start and isinstance(error, InputError):
        facts |= {"status": "unstable", "before": math.inf, "note": f"{verb} needs a stable network to start from"}
        return Record(item.series.key, item.delays, [math.inf], facts)
    return item.failure(error, **facts)


Task = StackTask | LoneTask | DesignTask


def perform(task: Task, device: str, version: str = jaxdelay.__version__) -> list[Record]:
    """Run a task in its own precision. A case that fails is a record; a machine that cannot run any is an error."""
    if version != jaxdelay.__version__:
        raise InputError(f"a worker has jaxdelay {jaxdelay.__version__}, not {version}; install one version everywhere")
    with computing_on(device, task.pending[0].series.precision):
        try:
            return task.run(find_device(device))
        except Exception as error:
            return failures(task, error)


def failures(task: Task, error: BaseException) -> list[Record]:
    """The records of a task that gave nothing."""
    return [item.failure(error) for item in task.pending]


def _describe(network: Network, margin: float, device: Device, doubt: str = "") -> dict[str, object]:
    note = "; ".join(filter(None, (*network.notes, doubt)))
    return {"nodes": network.n, "links": network.m, "delay_margin": margin, "note": note, "device": device.device_kind}
