import os
import subprocess
import sys
import warnings

import jax
import pytest

from jaxdelay import compile_cache

RUNS = """
import pathlib, sys, jax
from jaxdelay.compile_cache import keep_compiled_code

keep_compiled_code()
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("hit", end=" "))
for run in ("cold", "warm", "cut", "healed"):
    for entry in pathlib.Path(sys.argv[1]).iterdir() if run == "cut" else ():
        entry.write_bytes(entry.read_bytes()[:50])
    jax.clear_caches()
    jax.jit(abs)(-1.0)
    print(run)
"""


@pytest.fixture
def chosen(monkeypatch):
    """The folder that JAX is told of, under these variables."""

    def choose(**variables):
        settings = {}
        with monkeypatch.context() as patch:
            patch.setattr(jax.config, "update", settings.__setitem__)
            patch.setattr(warnings, "showwarning", warnings.showwarning)
            patch.delenv("JAXDELAY_CACHE")
            for name, value in variables.items():
                patch.setenv(name, str(value))
            compile_cache.keep_compiled_code()
        return settings["jax_compilation_cache_dir"]

    return choose


def test_code_is_reused_and_a_damaged_entry_heals(tmp_path):
    environment = os.environ | {"JAXDELAY_CACHE": str(tmp_path), "PYTHONWARNINGS": "ignore"}
    run = subprocess.run([sys.executable, "-c", RUNS, tmp_path], env=environment, capture_output=True, text=True)
    assert run.stdout.splitlines() == ["cold", "hit warm", "cut", "hit healed"], run.stderr


def test_an_empty_name_wins_over_the_variable_of_jax(chosen, tmp_path):
    assert chosen(JAX_COMPILATION_CACHE_DIR=tmp_path) == str(tmp_path / "jaxdelay")
    assert chosen(JAX_COMPILATION_CACHE_DIR=tmp_path, JAXDELAY_CACHE="") is None


@pytest.mark.parametrize(("mode", "below"), [(0o777, ""), (0o770, ""), (0o1777, ""), (0o777, "private")])
def test_a_folder_that_others_can_write_to_is_not_used(chosen, tmp_path, mode, below):
    tmp_path.chmod(mode)
    with pytest.warns(match="others can write"):
        assert chosen(JAXDELAY_CACHE=tmp_path / below) is None


def test_the_entries_used_longest_ago_go_first(chosen, tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "used-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - 100 * (name == "used-cache") - age))
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 250)
    chosen(JAXDELAY_CACHE=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "used-cache", "notes.txt"}
