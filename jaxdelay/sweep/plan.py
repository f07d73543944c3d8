"""From the cases that a folder lacks to tasks, one at a time, so that no sweep is ever held in memory."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxdelay.memory import host_memory
from jaxdelay.model.padding import padded_nodes, rounded_up
from jaxdelay.settings.table import SETTINGS, VERBS
from jaxdelay.sweep.cases import Cases, Series
from jaxdelay.sweep.config.schema import Config
from jaxdelay.sweep.folder import Folder
from jaxdelay.sweep.kernel import DELAY_BLOCK, has_agents, is_stackable
from jaxdelay.sweep.tasks import DesignTask, LoneTask, Pending, StackTask, Task

_MOST_WAITING = 20_000  # networks in batches that are not full yet
_WORKING_MATRICES = 6  # the Laplacian, its eigenvectors, the solver's workspace, and the links of a dense network
_DESIGN_MATRICES = 30
_OF_A_MODE = 500  # numbers, for an agent of another kind
_MOST_SLOW_DESIGNS = 16  # a task is what a kill loses, and what one worker takes
_QUICK_METHODS = ("greedy", "sensitivity")


def pending_cases(cases: Cases, folder: Folder) -> Iterator[list[Pending]]:
    """What each unfinished network lacks."""
    for all_series in cases.by_network():
        pending = []
        wanted = cases.delays_of(all_series[0].source)
        # Two models may differ only in their names.
        for series in {series.key: series for series in all_series}.values():
            done = {delay for record in folder.finished(series) for delay in record.delays}
            # An untouched series shares the one tuple of delays, which may be long.
            delays = tuple(delay for delay in wanted if delay not in done) if done else wanted
            if delays:
                pending.append(Pending(series, delays))
        if pending:
            yield pending


class _Kind(NamedTuple):
    """What the members of a batch share. `capacity` is how many fit in the memory budget."""

    designs: bool
    nodes: int
    capacity: int
    work: Hashable


def make_tasks(networks: Iterable[list[Pending]], config: Config) -> Iterator[Task]:
    """A task for each batch of networks that are treated alike, and one for each case that needs its own."""
    batches: dict[_Kind, list[list[Pending]]] = {}
    filled: set[_Kind] = set()
    waiting = 0

    def close(kind: _Kind) -> Task:
        nonlocal waiting
        batch = batches.pop(kind)
        waiting -= len(batch)
        if kind.designs:
            slots = kind.capacity if kind in filled else len(batch)
            return DesignTask([item for (item,) in batch], config.designs, slots)
        # The last stack takes the shape of the full ones, and a lone one that of a ladder: few shapes compile.
        return StackTask(batch, kind.capacity if kind in filled else min(kind.capacity, _rung(len(batch))))

    for pending in networks:
        for kind, member in _members(pending, config):
            if kind is None:
                yield DesignTask(member, config.designs) if member[0].series.method.designs else LoneTask(member)
                continue
            batches.setdefault(kind, []).append(member)
            waiting += 1
            if len(batches[kind]) == kind.capacity:
                filled.add(kind)
                yield close(kind)
            elif waiting > _MOST_WAITING:
                yield close(next(iter(batches)))
    yield from map(close, list(batches))


def _rung(count: int) -> int:
    """`count` rounded up: to a power of two if it is small, and otherwise by less than an eighth."""
    bits = (count - 1).bit_length()
    return 2**bits if count <= 16 else rounded_up(count, 2 ** (bits - 4))


def _members(pending: list[Pending], config: Config) -> Iterator[tuple[_Kind | None, list[Pending]]]:
    """One network's cases in the pieces that join batches, with the kind of each. A piece of no kind runs alone."""
    outline = pending[0].series.source.outline()
    size = padded_nodes(outline.nodes)
    stacked: dict[str, list[Pending]] = {}
    for item in pending:
        series = item.series
        joins_a_batch = is_stackable(outline, series.method.settings | series.view.seen)
        if series.method.designs:
            kind = _kind_of_design(series, size, config) if joins_a_batch else None
            for delay in item.delays:
                yield kind, [Pending(series, (delay,))]
        elif joins_a_batch:
            # Those that differ only in their output and their noise share a decomposition.
            dynamics = {name: value for name, value in series.method.settings.items() if not _is_noise(name)}
            stacked.setdefault(repr(dynamics), []).append(item)
        else:
            yield None, [item]
    for items in stacked.values():
        yield _kind_of_stack(items, size, config), items


def _is_noise(setting: str) -> bool:
    return SETTINGS[setting].keyword == "noise"


def _kind_of_design(series: Series, size: int, config: Config) -> _Kind:
    verb, settings, *_ = series.method
    is_quick = (VERBS[verb].is_quick or settings.get("method") in _QUICK_METHODS) and not has_agents(settings)
    most = config.batch_size if is_quick else min(config.batch_size, _MOST_SLOW_DESIGNS)
    if "time_limit" in settings:  # in a batch, each design would be charged with the time of all
        most = 1
    capacity = _capacity(8 * _DESIGN_MATRICES * size**2, most, config)
    return _Kind(designs=True, nodes=size, capacity=capacity, work=repr((series.view.seen, verb, settings)))


def _kind_of_stack(pending: list[Pending], size: int, config: Config) -> _Kind:
    work = tuple((repr((series.view.seen, series.method.settings)), delays) for series, delays in pending)
    numbers = _WORKING_MATRICES * size**2 + sum(_numbers_of(item, size) for item in pending)
    capacity = _capacity(np.dtype(config.precision).itemsize * numbers, config.batch_size, config)
    return _Kind(designs=False, nodes=size, capacity=capacity, work=work)


def _numbers_of(item: Pending, size: int) -> int:
    """What measuring one series adds. With both an output and noise, each delay has a covariance of its own."""
    has_output = bool(item.series.view.seen)
    has_noise = any(map(_is_noise, item.series.method.settings))
    each_delay = 3 * size**2 if has_output and has_noise else 2 * size
    of_agents = _OF_A_MODE * size * has_agents(item.series.method.settings)  # for one delay after another
    return of_agents + 3 * size**2 * (has_output + has_noise) + each_delay * rounded_up(len(item.delays), DELAY_BLOCK)


@cache
def _half_of_the_host() -> float:
    return host_memory() / 2


def _capacity(bytes_each: int, most: int, config: Config) -> int:
    """How many fit in the memory budget. One always does."""
    budget = min(config.memory_mb * 1e6, _half_of_the_host())
    return int(max(1, min(most, budget / bytes_each)))
