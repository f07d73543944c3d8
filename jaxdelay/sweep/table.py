"""`results.csv`, streamed from the store one series at a time, and the totals gathered on the way."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdelay.delay import Delay
from jaxdelay.io.atomic import atomic_write
from jaxdelay.io.csv_text import csv_line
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
    totals = Totals()
    written = {delay: _as_written(delay) for delay in cases.delays}
    with atomic_write(folder.path / TABLE) as file:
        file.write(csv_line(COLUMNS).encode())
        for series in (series for network in cases.by_network() for series in network):
            found = {}
            for record in folder.store.records(series.key()):
                found |= _rows(series, record, written)
                totals.devices.add(record.facts.get("device", ""))
            lines, statuses, tau, rho_ss = zip(*map(found.__getitem__, cases.delays), strict=True)
            file.write("".join(lines).encode(errors="backslashreplace"))
            totals.statuses.update(statuses)
            family = f"{series.source.family} {in_words(series.source.options)}".strip()
            totals.curves.setdefault((family, _variant(series, cases)), Curve()).add(np.array(tau), np.array(rho_ss))
    totals.devices.discard("")
    return totals


def _rows(series: Series, record: Record, written: dict[Delay, str]) -> dict[Delay, tuple[str, str, float, float]]:
    """The line, status, τ and ρ_ss at each delay that the config still asks for. Shared cells are formatted once."""
    source, view, (verb, settings), _ = series
    others = {key: value for key, value in settings.items() if key not in ("method", "k")} | source.options
    cells: dict[str, Any] = {"network": source.name, "seed": source.seed, "output": view.name, "verb": verb}
    cells |= {**settings, "settings": in_words(others), **record.facts}
    left, right = csv_line(map(cells.get, _SETTINGS))[:-1], csv_line(map(cells.get, _RESULTS))
    margin, shared_status, rows = cells.get("delay_margin", math.nan), cells.get("status"), {}
    for delay, rho_ss in zip(record.delays, record.rho_ss, strict=True):
        if text := written.get(delay):
            tau = delay.resolve(margin)
            status = shared_status or ("ok" if rho_ss < math.inf else "unstable")
            # NaN, which alone differs from itself, is an empty cell.
            line = f"{left},{text},{tau if tau == tau else ''},{status},{rho_ss if rho_ss == rho_ss else ''},{right}"
            rows[delay] = line, status, tau, rho_ss
    return rows


def _as_written(delay: Delay) -> str:
    return f"{100 * delay.amount:.14g}%" if delay.relative else repr(delay.amount)


def _variant(series: Series, cases: Cases) -> str:
    """What tells this series from the others of its network."""
    method = f"{series.method.verb} {in_words(series.method.settings)}" if series.method.designs else "as given"
    return method.strip() + (f", output {series.view.name}" if len(cases.views) > 1 else "")
