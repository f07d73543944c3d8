"""One call that runs a sweep, or resumes it, and keeps its `manifest.json`: what was run, and whether it ended."""

import json
import math
import os
import platform
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdelay.devices import find_device
from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import InputError, check_count
from jaxdelay.io.atomic import atomic_write
from jaxdelay.progress import report as report_to_listener
from jaxdelay.sweep.cases import Cases
from jaxdelay.sweep.cluster import Runner, on_cluster
from jaxdelay.sweep.config.loading import ConfigLike, load_config
from jaxdelay.sweep.config.schema import Config
from jaxdelay.sweep.figure import Curves, check_axis
from jaxdelay.sweep.folder import FIGURE, MANIFEST, TABLE, Folder, check_inputs_are_safe, is_result, open_folder
from jaxdelay.sweep.plan import make_tasks, pending_cases
from jaxdelay.sweep.store import FOLDER_VERSION
from jaxdelay.sweep.table import Totals, check_columns, read_results, write_results
from jaxdelay.sweep.tasks import perform
from jaxdelay.sweep.versions import installed_versions

if TYPE_CHECKING:
    import pandas as pd

MOST_WORKERS = 1024
_ROWS_SHOWN = 8
_COLUMNS_SHOWN = ("network", "seed", "output", "model", "verb", "method", "k", "settings", "delay", "status", "rho_ss")


@dataclass(frozen=True)
class Sweep:
    """What a sweep did or, after a dry run, would do.

    Attributes:
        cases: the rows of the table. `new` of them were not in the folder, and made up `tasks` tasks.
        statuses: how many rows have each status.
        table, manifest, figure: the files, or None where none was written.
    """

    folder: Path
    cases: int
    new: int
    tasks: int
    statuses: dict[str, int] = field(default_factory=dict)
    table: Path | None = None
    manifest: Path | None = None
    figure: Path | None = None

    def to_pandas(self) -> "pd.DataFrame":
        """The table, with a row to each case."""
        return data_frame(self._columns())

    def _repr_html_(self) -> str:
        facts = {"cases": self.cases, "new": self.new, "tasks": self.tasks, **self.statuses}
        columns = self._columns(_ROWS_SHOWN) if self.table and self.table.is_file() else {}
        shown = {
            name: cells for name, cells in columns.items() if name in _COLUMNS_SHOWN and (name != "model" or any(cells))
        }
        notes = []
        if shown and self.cases > _ROWS_SHOWN:
            notes.append(f"The first {_ROWS_SHOWN} of {self.cases:,} rows; to_pandas() gives all.")
        return html_table(f"Sweep in {self.folder}", facts, shown, notes)

    def _columns(self, most: int | None = None) -> dict[str, list[object]]:
        if self.table is None:
            raise InputError("a dry run writes no table; run the sweep without dry_run")
        return read_results(self.table, most)


def run_sweep(
    config: ConfigLike,
    folder: str | os.PathLike[str],
    *,
    overrides: Mapping[str, object] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    dry_run: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
) -> Sweep:
    """Run the cases of a config that `folder` does not hold yet, and write the table, the figure and the manifest.

    Args:
        config: a TOML file, or a mapping with the same keys.
        overrides: values to use instead of the config's, such as `{"precision": "float32", "methods.0.k": 3}`.
        scheduler: the address of a Dask scheduler to run on. By default the tasks run in this process.
        workers: start a Dask cluster on this machine with this many processes, and run on that.
        dry_run: check the config and count, but compute and write nothing.
        progress: called with a description, the cases done and their total.
    """
    if workers is not None:
        workers = check_count("workers", workers, 1, MOST_WORKERS)
        if scheduler is not None:
            raise InputError("a scheduler brings its own workers; give either scheduler or workers")
    report = progress or report_to_listener
    report_to_listener("checking the config")
    path = Path(folder).expanduser()
    settings, base = load_config(config, overrides or {})
    cases = Cases.of(settings, base, lambda file: is_result(path, file))
    check_columns(cases)
    check_axis(cases, settings.against)
    figure = f"{FIGURE}.{settings.figure}"
    curves = None if settings.figure == "none" else Curves(cases, settings.against)
    written = [TABLE, MANIFEST] if curves is None else [TABLE, MANIFEST, figure]
    check_inputs_are_safe(path, written, cases.files())
    if dry_run:
        return _count(cases, settings, path)

    with _runner(scheduler, workers, settings.device) as run, open_folder(path, settings.designs) as opened:
        opened.claim(*written)
        opened.tidy()
        write_manifest(opened, settings, cases, None)
        new = sum(len(item.delays) for network in pending_cases(cases, opened) for item in network)
        cases_done = len(cases) - new
        tasks_done = 0
        report("running cases", cases_done, len(cases))
        for records in run(make_tasks(pending_cases(cases, opened), settings)):
            opened.add(records)
            cases_done += sum(len(record.delays) for record in records)
            tasks_done += 1
            report("running cases", cases_done, len(cases))
        report_to_listener("writing the table and the figure")
        totals = write_results(cases, opened, curves)
        if curves is not None:
            curves.draw(path / figure)
        write_manifest(opened, settings, cases, totals)
    return Sweep(
        path,
        len(cases),
        new,
        tasks_done,
        dict(totals.statuses),
        table=path / TABLE,
        manifest=path / MANIFEST,
        figure=None if curves is None else path / figure,
    )


def _count(cases: Cases, settings: Config, path: Path) -> Sweep:
    """What a run would do."""
    with open_folder(path, settings.designs, writing=False) as opened:
        tasks = make_tasks(pending_cases(cases, opened), settings)
        sizes = [sum(len(item.delays) for item in task.pending) for task in tasks]
    return Sweep(path, len(cases), new=sum(sizes), tasks=len(sizes))


def _runner(scheduler: str | None, workers: int | None, device: str) -> AbstractContextManager[Runner]:
    if scheduler is not None or workers is not None:
        return on_cluster(scheduler, workers, device)
    find_device(device)  # refuse an absent GPU before the folder is touched
    return nullcontext(lambda tasks: (perform(task, device) for task in tasks))


def write_manifest(folder: Folder, config: Config, cases: Cases, totals: Totals | None) -> None:
    """Without `totals` the sweep is under way, and any table in the folder is an earlier run's."""
    manifest = {
        "format_version": FOLDER_VERSION,
        "complete": totals is not None,
        "cases": len(cases),
        "statuses": None if totals is None else dict(totals.statuses),
        "device": None if totals is None else ", ".join(sorted(totals.devices)),
        "precision": config.precision,
        "versions": installed_versions(),
        "platform": platform.platform(),
        "config": _with_infinity_as_text(config.model_dump(exclude_none=True)),
        "files": {file.name: file.sha256 for file in cases.files()},
    }
    with atomic_write(folder.path / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")


def _with_infinity_as_text(value: object) -> object:
    """JSON has no such number, and a config reads the text as one."""
    if isinstance(value, dict):
        return {key: _with_infinity_as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_infinity_as_text(item) for item in value]
    return "inf" if value == math.inf else value
