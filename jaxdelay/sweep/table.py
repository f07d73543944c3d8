"""`results.csv`, streamed from the store one series at a time, and the totals gathered on the way."""

import csv
import itertools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdelay.errors import InputError
from jaxdelay.io.atomic import atomic_write
from jaxdelay.io.tables.cells import csv_text, guarded, unguarded
from jaxdelay.network.delay import Delay
from jaxdelay.settings.table import SETTINGS
from jaxdelay.sweep.cases import GAINS, Cases, Series, delay_in_words, in_words
from jaxdelay.sweep.figure import Curves
from jaxdelay.sweep.folder import TABLE, Folder
from jaxdelay.sweep.store import Record

_SETTINGS = ("network", "seed", "nodes", "links", "delay_margin", "output", "verb", "method", "k", "settings")
_RESULTS = ("before", "lower_bound", "changes", "file", "note")
_RESULTS += ("room", "cost", "budget", "headroom", "remedy", "design_notes")
_RESULTS += ("standard_error", "objective", "after", "total_room", "total_headroom", "leaders", "period", "packet_loss")
_RESULTS += ("family", "model", *GAINS, "lag", "headway", "effort_weight", "gains")
COLUMNS = (*_SETTINGS, "delay", "tau", "status", "rho_ss", *_RESULTS, "control_effort")
_COUNTS = ("seed", "nodes", "links", "k", "changes")
_AMOUNTS = ("delay_margin", "tau", "rho_ss", "before", "lower_bound", "room", "cost", "budget", "headroom")
_AMOUNTS += ("standard_error", "after", "total_room", "total_headroom", "period", "packet_loss", *GAINS, "lag")
_AMOUNTS += ("headway", "effort_weight", "control_effort")


@dataclass
class Totals:
    """What the table holds, in brief."""

    statuses: Counter[str] = field(default_factory=Counter)
    devices: set[str] = field(default_factory=set)


def check_columns(cases: Cases) -> None:
    """Each of the networks' parameters gets one more column, so it needs a name of its own."""
    for name in cases.parameters:
        if name in COLUMNS or name in SETTINGS:
            raise InputError(f"{name} is the name of a column or a setting; call that parameter {name.upper()}")


def write_results(cases: Cases, folder: Folder, curves: Curves | None) -> Totals:
    """Write a row for each case, and tell `curves` of it."""
    totals = Totals()
    columns_of = lru_cache(maxsize=64)(_DelayColumns.of)  # most records have the same delays
    parameters = cases.parameters
    with atomic_write(folder.path / TABLE) as file:
        file.write(csv_text([COLUMNS + parameters]).encode())
        for series in itertools.chain.from_iterable(cases.by_network()):
            records = folder.records(series)
            parts = [_rows(series, record, columns_of(tuple(record.delays)), parameters) for record in records]
            order = _positions([delay for record in records for delay in record.delays], cases.delays_of(series.source))
            lines, statuses, *values = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
            file.write("".join(lines).encode(errors="backslashreplace"))
            totals.statuses.update(statuses.tolist())
            totals.devices.update(record.facts["device"] for record in records if "device" in record.facts)
            if curves:
                nodes = max((record.facts.get("nodes", 0) for record in records), default=0)
                curves.add(series, nodes or None, *values)
    return totals


def read_results(path: Path, most: int | None = None) -> dict[str, list[object]]:
    """The first rows of a table, or all, by column. An empty cell is None, or NaN among floats."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # a cell may list every candidate
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = itertools.islice(csv.reader(file), None if most is None else most + 1)
    columns = zip(*rows, strict=True)
    return {name: _values(name, cells) for name, cells in zip(header, columns, strict=True)}


def _values(name: str, cells: Iterable[str]) -> list[object]:
    if name in _AMOUNTS or name not in COLUMNS:
        return [float(cell) if cell else math.nan for cell in cells]
    read = int if name in _COUNTS else unguarded
    return [read(cell) if cell else None for cell in cells]


class _DelayColumns(NamedTuple):
    """Delays as columns."""

    texts: list[str]
    amounts: Float[np.ndarray, " delays"]
    relative: Bool[np.ndarray, " delays"]

    @classmethod
    def of(cls, delays: tuple[Delay, ...]) -> "_DelayColumns":
        amounts, relative = np.array(delays).T
        return cls([delay_in_words(delay) for delay in delays], amounts, relative != 0)


def _positions(stored: list[Delay], wanted: tuple[Delay, ...]) -> slice | list[int]:
    """Where each wanted delay is among the stored ones. Of two records of a case, the later counts."""
    if tuple(stored) == wanted:
        return slice(None)
    position = {delay: at for at, delay in enumerate(stored)}
    return [position[delay] for delay in wanted]


def _rows(series: Series, record: Record, delays: _DelayColumns, parameters: tuple[str, ...]) -> tuple[np.ndarray, ...]:
    """The lines of a record, and their status, τ, ρ_ss and effort. The cells that they share are formatted once."""
    source = series.source
    method = series.method
    settings = method.settings
    others = {key: value for key, value in settings.items() if key not in ("method", "k")} | source.options
    cells: dict[str, Any] = {"network": source.name, "output": series.view.name, "verb": method.verb}
    cells |= {"family": source.family, "model": method.model}
    cells |= {**settings, **method.amounts(), "settings": in_words(others), "leaders": None, **record.facts}
    cells["seed"] = source.seed  # the network's; a method's own is among its settings
    left = csv_text([[guarded(cells.get(name)) for name in _SETTINGS]])[:-1]  # without its end of line
    right = csv_text([[guarded(cells.get(name)) for name in _RESULTS]])[:-1]
    last = csv_text([["", *map(source.parameters.get, parameters)]]) if parameters else "\n"
    tau = delays.amounts * np.where(delays.relative, cells.get("delay_margin", math.nan), 1)
    statuses = [cells.get("status") or ("ok" if value < math.inf else "unstable") for value in record.rho_ss]
    efforts = record.efforts
    own = zip(delays.texts, _numbers(tau.tolist()), statuses, _numbers(record.rho_ss), _numbers(efforts), strict=True)
    lines = [f"{left},{delay},{time},{status},{rho},{right},{effort}{last}" for delay, time, status, rho, effort in own]
    return np.array(lines, object), np.array(statuses, object), tau, np.array(record.rho_ss), np.array(efforts)


def _numbers(values: Iterable[float]) -> list[str]:
    return ["" if math.isnan(value) else repr(value) for value in values]
