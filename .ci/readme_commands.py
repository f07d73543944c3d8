"""Run the README's commands with the installed package, in an empty folder. Any warning is a failure."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

root = Path(__file__).parents[1]
blocks = re.findall(r"^```(?:sh|console)\n(.*?)^```", (root / "README.md").read_text("utf-8"), re.DOTALL | re.MULTILINE)
commands = re.findall(r"^(?:\$ )?jaxdelay (.*)", "".join(blocks), re.MULTILINE)
assert commands, "the README has no commands"

with tempfile.TemporaryDirectory() as folder:
    shutil.copytree(root / "configs", Path(folder, "configs"))
    environment = os.environ | {"PYTHONWARNINGS": "error", "JAXDELAY_CACHE": str(Path(folder, "cache"))}
    for command in commands:
        words = [sys.executable, "-m", "jaxdelay", *shlex.split(command)]
        ran = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
        # A compiled library logs past Python's filters, and a warning in a destructor is only printed.
        if ran.returncode or re.search(r"warning|^[WEF]\d{4} ", ran.stderr, re.IGNORECASE | re.MULTILINE):
            sys.exit(f"jaxdelay {command}\n{ran.stderr}")
print(f"the README's {len(commands)} commands ran with no warning on Python {sys.version.split()[0]}")
