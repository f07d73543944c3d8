"""A long command says what it is doing, and one that runs out of memory says so in one line."""

import errno
import subprocess
import sys
import threading

import pytest

from jaxdelay import memory
from jaxdelay.cli import console, status
from jaxdelay.cli.commands import info
from jaxdelay.progress import report


def test_a_log_hears_of_each_stage_and_of_one_that_goes_on(capsys, monkeypatch):
    monkeypatch.setattr(status, "QUIET_SECONDS", 2)
    shown = status.Status("reading", on_terminal=False)
    shown.show(1)
    shown.show(2)
    shown.hear("searching", 3, 8)
    for elapsed in (3, 4, 9, 14):
        shown.show(elapsed)
    shown.hear("found 7 -> 6", 0, 1)
    shown.show(14.2)
    lines = ["reading, 2 s", "searching (3/8), 4 s", "searching (3/8), 14 s", "found 7 -> 6"]
    assert capsys.readouterr().err.splitlines() == [f"progress: {line}" for line in lines]


def test_a_terminal_shows_the_stage_while_a_call_blocks_and_loses_it_before_a_note(capsys, monkeypatch):
    monkeypatch.setattr(status, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    was_shown = threading.Event()
    show = console.show_status
    monkeypatch.setattr(console, "show_status", lambda line: show(line) or ("solving" in line and was_shown.set()))
    with status.showing_status("starting"):
        report("solving")
        assert was_shown.wait(60)
        console.note("done")
    assert "\r\x1b[Knote: done\n" in capsys.readouterr().err.partition("solving, ")[2]


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("INTERNAL: Error dispatching computation: Out of memory allocating 369343456 bytes."),
        ValueError("RESOURCE_EXHAUSTED: Failed to allocate 3 GB"),
        RuntimeError("can't start new thread"),
        ImportError("libopenblas.so: failed to map segment from shared object"),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
    ],
)
def test_running_out_of_memory_is_one_line(cli, monkeypatch, error):
    def fail(_):
        raise error

    monkeypatch.setattr(info, "find_device", fail)
    assert cli("info") == (2, "", f"error: {memory.OUT_OF_MEMORY}\n")


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the work supervised")
@pytest.mark.parametrize(
    ("work", "code", "errors"),
    [
        ("os.write(2, b'std::bad_alloc') and os.abort()", 2, f"error: {memory.OUT_OF_MEMORY}\n"),
        ("os.write(2, b'a remark')", 0, "a remark"),
    ],
)
def test_under_a_limit_even_an_abort_is_one_line(work, code, errors):
    script = (
        "import os, resource; from jaxdelay.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        f"main.info._run = lambda _: {work}\n"
        "raise SystemExit(main.main())"
    )
    ended = subprocess.run([sys.executable, "-c", script, "info"], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (code, errors)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000000"}),
        ("4:memory:/hidden/by/docker", {"memory/memory.limit_in_bytes": "5000000"}),
    ],
)
def test_the_budget_is_the_least_of_a_containers_and_slurms(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "own": f"3:cpu:/other\n{membership}"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    assert memory.host_memory() == 5_000_000
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert memory.host_memory() == 4 * 2**20
