"""`manifest.json`: what was run, with what, and whether it ended."""

import json
import math
import platform

from jaxdelay.io.atomic import atomic_write
from jaxdelay.sweep.cases import Cases
from jaxdelay.sweep.config.schema import Config
from jaxdelay.sweep.folder import MANIFEST, Folder
from jaxdelay.sweep.store import FOLDER_VERSION
from jaxdelay.sweep.table import Totals
from jaxdelay.sweep.versions import installed_versions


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
