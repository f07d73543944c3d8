"""Print the path of the newest Python on the path or in pyenv, if it is newer than this one."""

import os
import subprocess
import sys
from pathlib import Path


def _minor_version(python: Path) -> int:
    """0 for one that does not run, as a shim of pyenv may not, or that cannot make an environment."""
    asking = "import ensurepip, sys; print(sys.version_info.minor if sys.version_info.releaselevel == 'final' else 0)"
    answer = subprocess.run([python, "-c", asking], capture_output=True, text=True)
    return int(answer.stdout) if answer.returncode == 0 else 0


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
versions = {python: _minor_version(python) for folder in folders for python in folder.glob("python3.[1-9][0-9]")}
newest = max(versions, key=versions.__getitem__, default=None)
if newest is not None and versions[newest] > sys.version_info.minor:
    print(newest)
