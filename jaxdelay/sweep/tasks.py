"""The two kinds of work. A task holds all it needs, so it runs the same here and on a worker."""

import math
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

import jaxdelay
from jaxdelay.devices import computing_on, find_device
from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.cases import Series
from jaxdelay.sweep.store import Record

DELAY_BLOCK = 32
"""Delays are padded to a multiple of this, so that most lists share their compiled code."""


class Pending(NamedTuple):
    """A series, and the delays at which it has no result yet."""

    series: Series
    delays: tuple[Delay, ...]

    def failure(self, error: BaseException, **facts: Any) -> Record:
        """The record that says why it has none."""
        return Record.of_error(self.series.key(), self.delays, error, **facts)


@dataclass(frozen=True)
class MeasureTask:
    """Networks of one size that lack the same outputs and delays. The batch is padded to `slots` networks."""

    networks: list[list[Pending]]
    size: int
    slots: int

    @property
    def pending(self) -> list[Pending]:
        """The cases."""
        return [item for network in self.networks for item in network]

    def run(self, device: Any) -> list[Record]:
        """Measure on `device` and the others of its kind."""
        import jax

        from jaxdelay.sweep.kernel import measure_on

        devices = jax.local_devices(backend=device.platform)[: self.slots]
        first = self.networks[0]
        shape = (rounded_up(self.slots, len(devices)), self.size, self.size)
        laplacians = np.zeros(shape, first[0].series.precision)
        grams = [np.zeros_like(laplacians) if item.series.view.seen else None for item in first]
        errors = self._fill(laplacians, grams)

        columns = {delay: at for at, delay in enumerate(dict.fromkeys(d for item in first for d in item.delays))}
        delays = np.zeros((rounded_up(len(columns), DELAY_BLOCK), 2))
        delays[: len(columns)] = list(columns)
        measured = measure_on(devices, laplacians, grams, delays)

        records = []
        for output, model in enumerate(first):
            rho_ss = measured.rho_ss[:, output, [columns[delay] for delay in model.delays]]
            for slot, item in enumerate(network[output] for network in self.networks):
                if (slot, output) in errors:
                    records.append(item.failure(errors[slot, output]))
                elif not 0 < measured.margin[slot] < math.inf:
                    fault = f"the weights are too far apart or too extreme for {item.series.precision}"
                    remedy = "bring them nearer to 1" if laplacians.dtype == np.float64 else "use float64"
                    records.append(item.failure(InputError(f"{fault}; {remedy}")))
                else:
                    facts = _describe(item.series.source.network(), float(measured.margin[slot]), device)
                    records.append(Record(item.series.key(), item.delays, rho_ss[slot], facts))
        return records

    def _fill(self, laplacians: Any, grams: list[Any]) -> dict[tuple[int, int], InputError]:
        """Write each network and output in its slot. One that cannot be made leaves zeros, and gives its error."""
        errors = {}
        for slot, items in enumerate(self.networks):
            for output, (series, _) in enumerate(items):
                try:
                    network = series.source.network()
                    if (matrix := series.view.matrix(network)) is not None:
                        grams[output][slot] = matrix.T @ matrix
                except InputError as error:
                    errors[slot, output] = error
                else:
                    with np.errstate(over="ignore"):  # the kernel reports what float32 cannot hold
                        laplacians[slot] = network.laplacian()
        return errors


@dataclass(frozen=True)
class DesignTask:
    """One verb on one network at one delay."""

    series: Series
    delay: Delay

    @property
    def pending(self) -> list[Pending]:
        """The case."""
        return [Pending(self.series, (self.delay,))]

    def run(self, device: Any) -> list[Record]:
        """Design on `device`."""
        from jaxdelay.measure.poles import HALF_PI
        from jaxdelay.measure.spectral.spectrum import is_stable

        (source, view, (verb, settings), _), (case,) = self.series, self.pending
        network, tau = source.network(), self.delay.resolve(source.margin)
        facts = _describe(network, source.margin, device)
        if verb in ("grow", "rewire") and not is_stable(np.float64(HALF_PI / source.margin), tau):
            facts |= {"status": "unstable", "before": math.inf, "note": f"{verb} needs a stable network to start from"}
            return [Record(self.series.key(), case.delays, [math.inf], facts)]
        run_verb = getattr(import_module(f"jaxdelay.design.{verb}"), verb)
        try:
            design = run_verb(network, tau, output=view.matrix(network), **settings)
        except InputError as error:
            return [case.failure(error, **facts)]
        facts |= {
            "status": str(design.status),
            "before": float(design.before),
            "lower_bound": float(design.lower_bound),
            "changes": len(design.changes),
        }
        return [Record(self.series.key(), case.delays, [float(design.after)], facts, design.network)]


Task = MeasureTask | DesignTask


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


def _describe(network: Network, margin: float, device: Any) -> dict[str, Any]:
    note = "; ".join(network.notes)
    return {"nodes": network.n, "links": network.m, "delay_margin": margin, "note": note, "device": device.device_kind}


def rounded_up(count: int, block: int) -> int:
    """The least multiple of `block` that holds `count`."""
    return -(-count // block) * block
