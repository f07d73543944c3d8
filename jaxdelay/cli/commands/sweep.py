"""The `sweep` command."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdelay.cli import console
from jaxdelay.cli.options import Commands, add_command, add_device_options, whole_number
from jaxdelay.compile_cache import keep_compiled_code
from jaxdelay.display import counted

if TYPE_CHECKING:
    from jaxdelay.sweep.run import Sweep


def register(commands: Commands) -> None:
    """Add the command."""
    parser = add_command(commands, "sweep", "run every case of a TOML config, or resume it", _run)
    add = parser.add_argument
    add("config", metavar="CONFIG", help="a TOML file of networks, delays, outputs and methods")
    add("-o", "--output", metavar="FOLDER", help="where the results go (default: out/ and the config's name)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override the config, like methods.0.k=3")
    add("--dry-run", action="store_true", help="check the config and count the tasks, but run none")
    add = parser.add_argument_group("Dask (by default the sweep runs in this process)").add_argument
    add("--scheduler", metavar="ADDRESS", help="run on this scheduler's workers")
    add("--workers", type=whole_number, metavar="N", help="start N workers on this machine")
    add_device_options(parser)
    parser.set_defaults(device=None, precision=None)  # an absent flag leaves the config's value


def _run(args: argparse.Namespace) -> None:
    from jaxdelay.sweep.config.loading import parse_override
    from jaxdelay.sweep.run import run_sweep

    overrides = dict(map(parse_override, args.set))
    if args.device:
        overrides["device"] = args.device
    if args.precision:
        overrides["precision"] = args.precision
    if not args.dry_run and args.scheduler is None and args.workers is None:
        keep_compiled_code()
    sweep = run_sweep(
        args.config,
        args.output or Path("out", Path(args.config).stem),
        overrides=overrides,
        scheduler=args.scheduler,
        workers=args.workers,
        dry_run=args.dry_run,
    )
    errors = sweep.statuses.get("error")
    if errors:
        console.note(f"{errors:,} of {sweep.cases:,} cases gave an error; the table's note column says why", "warning")
    if args.json:
        console.print_json(asdict(sweep))
    else:
        _show(sweep)


def _show(sweep: Sweep) -> None:

    work = f"{sweep.new:,} {'run' if sweep.table else 'to run'} in {counted(sweep.tasks, 'task')}"
    console.say(f"{counted(sweep.cases, 'case')}: {work}, {sweep.cases - sweep.new:,} already in {sweep.folder}")
    if sweep.table:
        statuses = ", ".join(f"{count:,} {status}" for status, count in sweep.statuses.items())
        rows = {"status": statuses, "table": sweep.table, "figure": sweep.figure, "manifest": sweep.manifest}
        console.table((name, value) for name, value in rows.items() if value)
