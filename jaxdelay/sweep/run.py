"""One call that runs a sweep, or resumes it."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxdelay.devices import find_device
from jaxdelay.errors import InputError, check_count
from jaxdelay.sweep.cases import Cases
from jaxdelay.sweep.cluster import Runner, on_cluster
from jaxdelay.sweep.folder import FIGURE, MANIFEST, TABLE, is_result, open_folder
from jaxdelay.sweep.loading import ConfigLike, load_config
from jaxdelay.sweep.manifest import write_manifest
from jaxdelay.sweep.plan import make_tasks, pending_cases
from jaxdelay.sweep.table import Totals, write_results
from jaxdelay.sweep.tasks import perform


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


def run_sweep(
    config: ConfigLike,
    folder: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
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
    if workers is not None and check_count("workers", workers, 1) and scheduler is not None:
        raise InputError("a scheduler brings its own workers; give either scheduler or workers")
    path = Path(folder).expanduser()
    settings, base = load_config(config, overrides or {})
    cases = Cases.of(settings, base, lambda file: is_result(path, file))
    if dry_run:
        with open_folder(path, create=False) as opened:
            tasks = make_tasks(pending_cases(cases, opened), settings)
            sizes = [sum(len(item.delays) for item in task.pending) for task in tasks]
        return Sweep(path, len(cases), sum(sizes), len(sizes))

    figure = [] if settings.figure == "none" else [f"{FIGURE}.{settings.figure}"]
    report = progress or (lambda *_: None)
    with _runner(scheduler, workers, settings.device) as run, open_folder(path) as opened:
        opened.claim(TABLE, MANIFEST, *figure)
        opened.tidy()
        write_manifest(opened, settings, cases, None)
        new = sum(len(item.delays) for network in pending_cases(cases, opened) for item in network)
        done, ended = len(cases) - new, 0
        report("running cases", done, len(cases))
        for records in run(make_tasks(pending_cases(cases, opened), settings)):
            opened.add(records)
            done, ended = done + sum(len(record.delays) for record in records), ended + 1
            report("running cases", done, len(cases))
        totals = write_results(cases, opened)
        for name in figure:
            _draw(totals, cases, path / name)
        write_manifest(opened, settings, cases, totals)
    files = (path / name for name in (TABLE, MANIFEST, *figure))
    return Sweep(path, len(cases), new, ended, dict(totals.statuses), *files)


def _runner(scheduler: str | None, workers: int | None, device: str) -> AbstractContextManager[Runner]:
    if scheduler is not None or workers is not None:
        return on_cluster(scheduler, workers, device)
    find_device(device)  # refuse an absent GPU before the folder is touched
    return nullcontext(lambda tasks: (perform(task, device) for task in tasks))


def _draw(totals: Totals, cases: Cases, path: Path) -> None:
    from jaxdelay.plot.figures import save_figure
    from jaxdelay.plot.sweep import Band, sweep_figure

    in_shares = all(delay.relative or not delay.amount for delay in cases.delays)
    shares = [100 * delay.amount for delay in cases.delays]
    bands = []
    for (family, variant), curve in totals.curves.items():
        tau, mean = curve.means()
        delays = shares if in_shares else tau
        bands.append(Band(family, variant, int(curve.count.max()), delays, mean, curve.least, curve.most))
    save_figure(sweep_figure(bands, in_shares=in_shares), path)
