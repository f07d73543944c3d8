"""From the cases that a folder lacks to tasks, one at a time, so that no sweep is ever held in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxdelay.sweep.cases import Cases
from jaxdelay.sweep.config import Config
from jaxdelay.sweep.folder import Folder
from jaxdelay.sweep.tasks import DELAY_BLOCK, DesignTask, MeasureTask, Pending, Task, rounded_up

_MOST_OPEN_BATCHES = 64
_WORKING_MATRICES = 6  # the Laplacian on the host and the device, its eigenvectors, and the solver's workspace


def pending_cases(cases: Cases, folder: Folder) -> Iterator[list[Pending]]:
    """What each unfinished network lacks."""
    for all_series in cases.by_network():
        pending = []
        for series in all_series:
            done = {delay for record in folder.finished(series) for delay in record.delays}
            if delays := tuple(delay for delay in cases.delays if delay not in done) if done else cases.delays:
                pending.append(Pending(series, delays))
        if pending:
            yield pending


def make_tasks(networks: Iterable[list[Pending]], config: Config) -> Iterator[Task]:
    """A task for each design, and one for each batch of networks that are measured alike."""
    batches: dict[Any, list[list[Pending]]] = {}
    filled = set()

    def close(kind: Any) -> MeasureTask:
        batch, size = batches.pop(kind), kind[0]
        capacity = _capacity(size, batch[0], config)
        # The last batch takes the shape of the full ones, and a lone one the next power of two: few shapes compile.
        slots = capacity if kind in filled else min(capacity, 1 << (len(batch) - 1).bit_length())
        return MeasureTask(batch, size, slots)

    for pending in networks:
        size = pending[0].series.source.size()
        if measured := [item for item in pending if not item.series.method.designs]:
            # What cannot be read has no size, and joins the smallest networks to be reported.
            kind = (max(size, 2), *((repr(item.series.view.seen), item.delays) for item in measured))
            batches.setdefault(kind, []).append(measured)
            if len(batches[kind]) == _capacity(kind[0], measured, config):
                filled.add(kind)
                yield close(kind)
            elif len(batches) > _MOST_OPEN_BATCHES:
                yield close(next(iter(batches)))
        for series, delays in pending:
            if series.method.designs:
                yield from (DesignTask(series, delay) for delay in delays)
    yield from map(close, list(batches))


def _capacity(size: int, measured: list[Pending], config: Config) -> int:
    """How many such networks fit in the memory budget. One always does."""
    matrices = _WORKING_MATRICES + 3 * sum(bool(item.series.view.seen) for item in measured)
    delays = sum(rounded_up(len(item.delays), DELAY_BLOCK) for item in measured)
    bytes_each = np.dtype(config.precision).itemsize * size * (matrices * size + 2 * delays)
    return int(max(1, min(config.batch_size, config.memory_mb * 1e6 // bytes_each)))
