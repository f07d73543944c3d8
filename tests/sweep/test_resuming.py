import fcntl
import json
import random
import shutil
import socket
import sqlite3
import struct
import subprocess
import sys
import warnings
from contextlib import closing
from pathlib import Path

import networkx as nx
import pytest

import jaxdelay as jd
from jaxdelay.sweep import kernel

import oracles

TREES = {"networks": {"source": "tree:6", "seeds": 12}, "delays": [0, "50%"], "batch_size": 4, "figure": "none"}

# Runs the sweep, and does something to its own process once two of the three batches are stored.
SCRIPT = """
import json, os, signal, sys
import jaxdelay as jd

def progress(what, done, total):
    if done == 16:
        {}

try:
    jd.run_sweep(json.loads(sys.argv[1]), sys.argv[2], progress=progress)
except jd.InputError as error:
    sys.exit(str(error))
"""


def assert_resumes(sweep, out, new):
    assert not json.loads((out / "manifest.json").read_text())["complete"]
    assert sweep(**TREES).new == new
    assert sweep(out.parent / "whole", **TREES).table.read_bytes() == (out / "results.csv").read_bytes()


@pytest.mark.thorough
def test_a_killed_sweep_holds_its_folder_then_resumes(sweep, python, out):
    running = python("-c", SCRIPT.format("print('stored'); sys.stdout.flush(); signal.pause()"), json.dumps(TREES), out)
    assert running.stdout.readline() == "stored\n"
    with pytest.raises(jd.InputError, match="another sweep is running"):
        sweep(**TREES)
    running.kill()
    running.wait()
    half_written = out / ".results.csv.0123456789ab.tmp"
    half_written.write_text("network,se")
    assert_resumes(sweep, out, new=8)
    assert not half_written.exists()


@pytest.mark.thorough
def test_a_full_disk_corrupts_nothing(sweep, python, out):
    fill = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    _, errors = python("-c", SCRIPT.format(fill), json.dumps(TREES), out).communicate()
    assert errors.splitlines()[-1].startswith("cannot write")
    assert_resumes(sweep, out, new=8)


def test_extending_runs_only_the_new_cases(sweep, out):
    config = {"networks": [{"source": "tree:6", "seeds": 2}], "delays": ["30%"], "methods": ["analyze"]}
    config["outputs"] = ["average"]
    assert [sweep(**config).new for _ in range(2)] == [2, 0]
    for axis, addition, new in (
        ("delays", {"start": "10%", "stop": "50%", "count": 3}, 4),
        ("networks", {"source": "tree:6", "seeds": [7]}, 3),
        ("methods", "rescale", 9),
        ("outputs", {"groups": [[0, 1, 2]]}, 18),
    ):
        config[axis].insert(0, addition)
        assert sweep(**config, options={"dry_run": True}).new == new
        assert sweep(**config).new == new
    assert sweep(out.parent / "whole", **config).table.read_bytes() == (out / "results.csv").read_bytes()
    narrowed = sweep(**config | {"delays": "10%"})
    assert (narrowed.new, len(narrowed.table.read_text().splitlines())) == (0, 13)


def test_a_file_is_known_by_its_content(sweep, rows, out, tmp_path):
    path = tmp_path / "ring.edges"
    for weight, new in ((1, 1), (1, 0), (2, 1)):
        path.write_text("".join(f"{i} {(i + 1) % 6} {weight}\n" for i in range(6)))
        assert sweep(networks=str(path), delays=0.1).new == new
        expected = oracles.rho(weight * oracles.dense(nx.cycle_graph(6)), 0.1)
        assert float(rows(out)[0]["rho_ss"]) == pytest.approx(expected)
    assert sweep(networks=str(path.rename(tmp_path / "moved.edges")), delays=0.1).new == 0
    assert sweep(networks={"source": str(tmp_path / "moved.edges"), "unweighted": True}, delays=0.1).new == 1


def test_errors_and_lost_designs_are_run_again(sweep, rows, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(kernel, "measure_on", lambda *_: [][0])
        assert sweep(methods=["analyze", "rescale"]).statuses["error"] == 1
    assert rows(out)[0]["note"].startswith("IndexError")
    design = out / rows(out)[1]["file"]
    design.unlink()
    again = sweep(methods=["analyze", "rescale"])
    assert (again.new, "error" in again.statuses, design.exists()) == (2, False, True)


@pytest.mark.parametrize("name", ["results.csv", "manifest.json", "figure.png", "finished.sqlite"])
def test_no_one_elses_file_is_overwritten(sweep, out, name):
    out.mkdir()
    (out / name).write_text("mine")
    with pytest.raises(jd.InputError, match=name):
        sweep(figure="png")
    assert (out / name).read_text() == "mine"


def test_a_sweep_lives_beside_its_inputs(sweep, out):
    out.mkdir()
    (out / "ring.csv").write_text("source,target\n" + "".join(f"{i},{(i + 1) % 6}\n" for i in range(6)))
    (out / ".notes.0123456789ab.tmp").write_text("mine")
    assert [sweep(networks=str(out / "*.csv")).cases for _ in range(2)] == [1, 1]
    assert (out / ".notes.0123456789ab.tmp").read_text() == "mine"


def test_a_newer_folder_is_refused(sweep, out):
    sweep()
    with closing(sqlite3.connect(out / "finished.sqlite")) as store:
        store.execute("PRAGMA user_version = 3")
    with pytest.raises(jd.InputError, match=r"finished\.sqlite is in sweep format 3"):
        sweep()
    (out / "manifest.json").write_text('{"format_version": 3}')
    with pytest.raises(jd.InputError, match=r"manifest\.json is in sweep format 3"):
        sweep()


def test_format_1_opens(sweep, rows, out):
    """A folder written from the manual's description. Every later release must pass this as it stands."""
    out.mkdir()
    with closing(sqlite3.connect(out / "finished.sqlite")) as store, store:
        store.executescript(
            "PRAGMA application_id = 1786274924; PRAGMA user_version = 1;"
            "CREATE TABLE records (series, delays, rho_ss, facts, failed); CREATE TABLE files (name PRIMARY KEY);"
        )
        series = '[{"builtin":"ring:6","seed":0},{},{"verb":"analyze"},"float64"]'
        facts = '{"nodes": 6, "links": 6, "delay_margin": 0.25}'
        store.execute(
            "INSERT INTO records VALUES (?, ?, ?, ?, 0)",
            (series, struct.pack("<2d", 0.5, 1), struct.pack("<d", 7), facts),
        )
    assert sweep().new == 0
    assert (rows(out)[0]["tau"], rows(out)[0]["rho_ss"]) == ("0.125", "7.0")


def test_a_folder_of_the_first_release_resumes_whole(rows, tmp_path):
    study = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "study")
    before, stored = rows(study / "folder"), (study / "folder" / "finished.sqlite").read_bytes()
    with warnings.catch_warnings(action="error"):
        assert jd.run_sweep(study / "study.toml", study / "folder", dry_run=True).new == 0
        assert (study / "folder" / "finished.sqlite").read_bytes() == stored
        assert [jd.run_sweep(study / "study.toml", study / "folder").new for _ in range(2)] == [0, 0]
    assert [{key: row[key] for key in before[0]} for row in rows(study / "folder")] == before


def test_a_flipped_bit_changes_no_row(sweep, out):
    config = TREES | {"networks": {"source": "tree:6", "seeds": 4}}
    table, stored = sweep(**config).table.read_bytes(), (out / "finished.sqlite").read_bytes()
    used = [at for at, byte in enumerate(stored) if byte and at != 63]  # at 63, a later format is refused
    draw, recomputed = random.Random(0), 0
    for at in [0, 18, 68, *draw.sample(used, 40)]:
        damaged = bytearray(stored)
        damaged[at] ^= 1 << draw.randrange(8)
        (out / "finished.sqlite").write_bytes(damaged)
        with warnings.catch_warnings(record=True, action="always") as said:
            new = sweep(**config).new
        assert (out / "results.csv").read_bytes() == table
        assert not new or "was damaged" in str(said[0].message)
        recomputed += new == 2
    assert recomputed > 10  # the damaged record alone


def test_a_design_cut_short_is_run_again(sweep, rows, out):
    sweep(methods="rescale")
    design = out / rows(out)[0]["file"]
    whole = design.read_bytes()
    design.write_bytes(whole[:100])
    assert (sweep(methods="rescale").new, design.read_bytes()) == (1, whole)


def test_the_table_does_not_land_on_an_input(sweep, out):
    table = sweep().table.read_bytes()
    with pytest.raises(jd.InputError, match="over its input"):
        sweep(noise=str(out / ".." / "out" / "results.csv"))
    assert (out / "results.csv").read_bytes() == table


def test_the_folder_is_held_where_the_locks_of_the_system_exclude_no_one(sweep, out, monkeypatch):
    def start_another(*_):
        with pytest.raises(jd.InputError, match="another sweep is running"):
            sweep()
        refusals.append(True)

    refusals = []
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    assert sweep(options={"progress": start_another}).new and refusals
    assert not (out / ".jaxdelay.holder").exists()


@pytest.mark.parametrize("elsewhere", [False, True])
def test_what_a_killed_sweep_held_is_freed_only_on_its_own_host(sweep, out, elsewhere):
    sweep()
    holder = out / ".jaxdelay.holder"
    killed = f"import filelock, os; lock = filelock.SoftFileLock({str(holder)!r}); lock.acquire(); os._exit(1)"
    subprocess.run([sys.executable, "-c", killed], check=False)
    if elsewhere:
        holder.write_text(holder.read_text().replace(f"\n{socket.gethostname()}\n", "\nanother-host\n"))
        with pytest.raises(jd.InputError, match=r"delete .*\.jaxdelay\.holder"):
            sweep()
        holder.unlink()
    assert sweep().new == 0


def test_the_seed_column_is_the_networks_and_a_methods_own_is_a_setting(sweep, out, rows):
    method = {"verb": "grow", "k": 1, "method": "random", "seed": 7}
    sweep(networks=["ring:6", {"source": "tree:6", "seeds": [3]}], methods=method)
    assert [(row["seed"], row["settings"]) for row in rows(out)] == [("", "seed=7"), ("3", "seed=7")]
