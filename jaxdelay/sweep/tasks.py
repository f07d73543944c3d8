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
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.sweep import kernel
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.folder import design_file
from jaxdelay.sweep.kernel import Signals, evaluator_alone, is_plain
from jaxdelay.sweep.store import Record

_WIDE = 100  # weights this far apart make it worth asking whether a value can be trusted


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
        return Signals(keywords["output"], keywords.get("noise"))

    def times(self, margin: float) -> Float[np.ndarray, " delays"]:
        """Its delays, for a network with this margin."""
        amounts, relative = np.array(self.delays).T
        return amounts * np.where(relative, margin, 1)

    def measured(self, margin: float, rho_ss: Float[np.ndarray, " delays"], doubt: str, device: Device) -> Record:
        """The record of these values. In the paper's model, +inf inside the margin stands for one that is not known."""
        network, precision, infinite = self.series.source.network(), self.series.precision, np.isinf(rho_ss)
        unknown = not 0 < margin < math.inf or (infinite.any() and self.times(margin)[infinite].min() < 0.999 * margin)
        if unknown and is_plain(network) and "agent" not in self.series.method.settings:
            remedy = "bring them nearer to 1" if precision == "float64" else "use float64"
            return self.failure(InputError(f"the weights are too far apart or too extreme for {precision}; {remedy}"))
        return Record(self.series.key, self.delays, rho_ss.tolist(), _describe(network, margin, device, doubt))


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
        records, stacks = [], dict[tuple[int, ...], list[list[tuple[Pending, Signals]]]]()
        for items in self.networks:
            made = {}
            for place, item in enumerate(items):
                try:
                    made[place] = item, item.signals()
                except InputError as error:
                    records.append(item.failure(error))
            if made:
                stacks.setdefault(tuple(made), []).append(list(made.values()))
        return records + [record for members in stacks.values() for record in self._measure(members, device)]

    def _measure(self, members: list[list[tuple[Pending, Signals]]], device: Device) -> list[Record]:
        columns = {
            delay: at for at, delay in enumerate(dict.fromkeys(d for item, _ in members[0] for d in item.delays))
        }
        networks = [(items[0][0].series.source.network(), [signals for _, signals in items]) for items in members]
        devices = jax.local_devices(backend=device.platform)[: self.slots]
        margins, values = kernel.measure_on(devices, networks, self.slots, list(columns))
        records = []
        for place, (first, _) in enumerate(members[0]):
            wanted = np.asarray(values)[:, place, [columns[delay] for delay in first.delays]]
            for (network, signals), items, margin, rho_ss in zip(
                networks, members, margins.tolist(), wanted, strict=False
            ):
                is_wide = network.weights.max() / _WIDE > network.weights.min() and margin > 0
                doubt = evaluator_alone(network, signals[place], {}).doubt(rho_ss) if is_wide else ""
                records.append(items[place][0].measured(margin, rho_ss, doubt, device))
        return records


@dataclass(frozen=True)
class LoneTask:
    """Measures one series whose network is large, or has latencies, directions or other agents."""

    pending: list[Pending]

    def run(self, device: Device) -> list[Record]:
        """Measure on `device`."""
        (item,) = self.pending
        evaluator = evaluator_alone(item.series.source.network(), item.signals(), item.series.method.model)
        margin = float(evaluator.margin())
        records = []
        if not 0 < margin < math.inf and (shares := tuple(delay for delay in item.delays if delay.relative)):
            error = InputError(f"the delay margin is {margin:g}, so a share of it means nothing; give delays as times")
            records.append(Pending(item.series, shares).failure(error))
            item = Pending(item.series, tuple(delay for delay in item.delays if not delay.relative))
        if not item.delays:
            return records
        rho_ss = np.asarray(evaluator.value(jax.device_put(item.times(margin).astype(evaluator.dtype))))
        # A share of the margin is stable below 100% only, however the margin was rounded.
        rho_ss = np.where([delay == (1, True) for delay in item.delays], np.inf, rho_ss)
        return [*records, item.measured(margin, rho_ss, evaluator.doubt(rho_ss), device)]


@dataclass(frozen=True)
class DesignTask:
    """Runs one method on networks of one padded size, each at one delay, through one `vmap` with room for `slots`."""

    pending: list[Pending]
    slots: int = 1

    def run(self, device: Device) -> list[Record]:
        """Design on `device`."""
        from jaxdelay.design.batching import together

        jobs = [partial(_design, item) for item in self.pending]
        designs = together(jobs + [lambda: InputError("an empty slot")] * (self.slots - len(jobs)))[: len(jobs)]
        return [
            _refused(item, design, device) if isinstance(design, Exception) else _designed(item, design, device)
            for item, design in zip(self.pending, designs, strict=True)
        ]


def _design(item: Pending) -> Design:
    series, (delay,) = item
    return getattr(jaxdelay, series.method.verb)(series.source.network(), delay, **series.keywords())


def _designed(item: Pending, design: Design, device: Device) -> Record:
    from jaxdelay.io.writing import encode_network

    series, (delay,) = item
    facts = _describe(design.original, float(design.margin_before), device)
    facts |= {name: float(getattr(design, name)) for name in ("before", "lower_bound", "room")}
    facts |= {"status": str(design.status), "changes": len(design.changes), "cost": design.cost}
    facts |= {"remedy": design.verb if design.alternatives else None, "design_notes": "; ".join(design.notes)}
    try:
        graphml = encode_network(design.network, ".graphml")
    except InputError as error:
        return item.failure(error, **facts)
    facts["file"] = design_file(design.network.name, series, delay)
    return Record(series.key, item.delays, [float(design.after)], facts, graphml)


def _refused(item: Pending, error: Exception, device: Device) -> Record:
    """A start that is not stable is an answer. Only here is a margin found for its own sake."""
    method = item.series.method
    try:
        network = item.series.source.network()
        evaluator = evaluator_alone(network, Signals(None, None), method.model)
        margin = float(evaluator.margin())
    except InputError:
        return item.failure(error)
    facts = _describe(network, margin, device)
    if (
        method.verb in ("grow", "rewire")
        and isinstance(error, InputError)
        and item.times(margin)[0] >= margin * (1 - 1e-12)
    ):
        facts |= {
            "status": "unstable",
            "before": math.inf,
            "note": f"{method.verb} needs a stable network to start from",
        }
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
