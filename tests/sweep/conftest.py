import csv
import math
import os
import subprocess
import sys
import time

import pytest

import jaxdelay as jd
from jaxdelay.cli import status


@pytest.fixture
def rows():
    """Read the table in a folder."""

    def read(folder):
        with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sweep(out):
    """Run a config given as keywords, with no figure unless asked."""

    def run(folder=out, options=None, **config):
        return jd.run_sweep(
            {"networks": "ring:6", "delays": "50%", "figure": "none", **config}, folder, **options or {}
        )

    return run


@pytest.fixture
def child_environment(monkeypatch):
    """Make child processes compile as this one does, and leave it a share of any GPU."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@pytest.fixture
def python(child_environment):
    """Start Python with these arguments. Whatever still runs at the end of the test is killed."""
    started = []

    def start(*words, cwd=None, **environment):
        command = [sys.executable, *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=cwd, env=os.environ | environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    return wait


@pytest.fixture(autouse=True)
def without_progress(monkeypatch):
    """What a command prints must not depend on how busy the machine is."""
    monkeypatch.setattr(status, "QUIET_SECONDS", math.inf)
