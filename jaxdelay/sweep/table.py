"""`results.csv`, streamed from the store one series at a time, and the totals gathered on the way."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.io.atomic import atomic_write
from jaxdelay.io.tables.csv_text import csv_line
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.cases import Cases, Series, in_words
from jaxdelay.sweep.curve import Curve
from jaxdelay.sweep.folder import TABLE, Folder
from jaxdelay.sweep.store import Record

_SETTINGS = ("network", "seed", "nodes", "links", "delay_margin", "output", "verb", "method", "k", "settings")
_RESULTS = ("before", "lower_bound", "changes", "file", "note")
COLUMNS = (*_SETTINGS, "delay", "tau", "status", "rho_ss", *_RESULTS)


@dataclass
class Totals:
    """What the table holds, in brief. Curves are keyed by the family of networks and by what was done to them."""

    statuses: Counter[str] = field(default_factory=Counter)
    devices: set[str] = field(default_factory=set)
    curves: dict[tuple[str, str], Curve] = field(default_factory=dict)


def write_results(cases: Cases, folder: Folder) -> Totals:
    """Write a row for each case."""
    totals, layout_of = Totals(), lru_cache(maxsize=64)(_Layout.of)  # most records have the same delays
    with atomic_write(folder.path / TABLE) as file:
        file.write(csv_line(COLUMNS).encode())
        for series in (series for network in cases.by_network() for series in network):
            records = folder.store.records(series.key())
            parts = [_rows(series, record, layout_of(tuple(record.delays))) for record in records]
            order = _positions([delay for record in records for delay in record.delays], cases.delays)
            lines, statuses, tau, rho_ss = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
            file.write("".join(lines).encode(errors="backslashreplace"))
            totals.statuses.update(statuses.tolist())
            totals.devices.update(record.facts["device"] for record in records if "device" in record.facts)
            family = f"{series.source.family} {in_words(series.source.options)}".strip()
            totals.curves.setdefault((family, _variant(series, cases)), Curve()).add(tau, rho_ss)
    return totals


class _Layout(NamedTuple):
    """Delays as columns."""

    texts: list[str]
    amounts: NDArray[np.float64]
    relative: NDArray[np.bool_]

    @classmethod
    def of(cls, delays: tuple[Delay, ...]) -> "_Layout":
        amounts, relative = np.array(delays).T
        return cls([_as_written(delay) for delay in delays], amounts, relative != 0)


def _positions(stored: list[Delay], wanted: tuple[Delay, ...]) -> Any:
    """Where each wanted delay is among the stored ones. Of two records of a case, the later counts."""
    if tuple(stored) == wanted:
        return slice(None)
    position = {delay: at for at, delay in enumerate(stored)}
    return [position[delay] for delay in wanted]


def _rows(series: Series, record: Record, layout: _Layout) -> tuple[NDArray[Any], ...]:
    """The lines of a record, and their status, τ and ρ_ss. The cells that they share are formatted once."""
    source, view, (verb, settings), _ = series
    others = {key: value for key, value in settings.items() if key not in ("method", "k")} | source.options
    cells: dict[str, Any] = {"network": source.name, "seed": source.seed, "output": view.name, "verb": verb}
    cells |= {**settings, "settings": in_words(others), **record.facts}
    left, right = csv_line(map(cells.get, _SETTINGS))[:-1], csv_line(map(cells.get, _RESULTS))
    tau = layout.amounts * np.where(layout.relative, cells.get("delay_margin", math.nan), 1)
    statuses = [cells.get("status") or ("ok" if value < math.inf else "unstable") for value in record.rho_ss]
    middles = zip(layout.texts, _numbers(tau.tolist()), statuses, _numbers(record.rho_ss), strict=True)
    lines = [f"{left},{delay},{time},{status},{value},{right}" for delay, time, status, value in middles]
    return np.array(lines, object), np.array(statuses, object), tau, np.array(record.rho_ss)


def _numbers(values: Iterable[float]) -> list[str]:
    return ["" if math.isnan(value) else repr(value) for value in values]


def _as_written(delay: Delay) -> str:
    return f"{100 * delay.amount:.14g}%" if delay.relative else repr(delay.amount)


def _variant(series: Series, cases: Cases) -> str:
    """What tells this series from the others of its network."""
    method = f"{series.method.verb} {in_words(series.method.settings)}" if series.method.designs else "as given"
    return method.strip() + (f", output {series.view.name}" if len(cases.views) > 1 else "")
