"""`manifest.json`: what was run, with what, and whether it ended."""

import json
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
        "config": config.model_dump(mode="json", exclude_none=True),
        "files": {file.name: file.sha256 for file in cases.files()},
    }
    with atomic_write(folder.path / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")
