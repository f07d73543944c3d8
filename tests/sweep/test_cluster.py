import logging
import os
import signal
import socket
import sys
import warnings
from contextlib import nullcontext

import psutil
import pytest

import jaxdelay as jd
from jaxdelay.sweep import cluster

pytestmark = pytest.mark.thorough


@pytest.fixture
def two_workers(child_environment, monkeypatch):
    """A client of a scheduler and two worker processes, on loopback."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "visible_gpus", lambda: ["4", "7"])
    with cluster.local_cluster(2) as address, distributed.Client(address, set_as_default=False) as client:
        yield client


def test_a_worker_dies_and_the_table_is_the_same(sweep, two_workers, out, tmp_path):
    # The file is deleted early on, so the workers cannot be reading it.
    path = tmp_path / "ring.edges"
    path.write_text("".join(f"{i} {(i + 1) % 6} {1 + i / 7}\n" for i in range(6)))
    config = {
        "networks": [str(path), {"source": "tree:6", "seeds": 7}],
        "delays": ["30%", 50],
        "methods": ["analyze", "rescale"],
        "batch_size": 4,
        "device": "cpu",
    }
    here = sweep(tmp_path / "here", **config)
    assert sorted(two_workers.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["4", "7"]
    pids, killed = two_workers.run(os.getpid), []

    def kill_a_busy_worker(what, done, total):
        if done and not killed:
            path.unlink()
            killed.append(next(worker for worker, tasks in two_workers.processing().items() if tasks))
            os.kill(pids[killed[0]], signal.SIGKILL)

    there = sweep(**config, options={"scheduler": two_workers.scheduler.address, "progress": kill_a_busy_worker})
    assert killed[0] not in two_workers.nthreads()
    assert "error" not in there.statuses
    assert there.table.read_bytes() == here.table.read_bytes()
    for design in (here.folder / "designs").iterdir():
        assert (out / "designs" / design.name).read_bytes() == design.read_bytes()


def test_local_workers_listen_on_loopback_and_keep_their_code(sweep, child_environment, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setenv("JAXDELAY_CACHE", str(tmp_path / "cache"))
    hosts, environment, before = set(), dict(os.environ), set(psutil.Process().children(recursive=True))

    def look(*_):
        for process in (psutil.Process(), *set(psutil.Process().children(recursive=True)) - before):
            hosts.update(link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN)

    there = sweep(precision="float32", options={"workers": 1, "progress": look})
    assert there.table.read_bytes() == sweep(tmp_path / "here", precision="float32").table.read_bytes()
    assert (hosts, dict(os.environ)) == ({"127.0.0.1"}, environment)
    assert any((tmp_path / "cache").iterdir())


def test_no_sweep_waits_in_silence(sweep, monkeypatch):
    distributed = pytest.importorskip("distributed")
    for name, seconds in (("QUIET_SECONDS", 0), ("_POLL_SECONDS", 0.02), ("LOST_SECONDS", 0.2)):
        monkeypatch.setattr(cluster, name, seconds)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        with (
            warnings.catch_warnings(action="error", category=UserWarning),
            pytest.raises(UserWarning, match="no workers"),
        ):
            sweep(options={"scheduler": empty.scheduler_address})
        monkeypatch.setattr(cluster, "local_cluster", lambda _: nullcontext(empty.scheduler_address))
        with pytest.warns(match="no workers"), pytest.raises(jd.InputError, match="has no workers"):
            sweep(options={"workers": 1})


def test_an_unreachable_scheduler_is_one_line(sweep, out, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(jd.InputError, match="no Dask scheduler answers at"):
            sweep(options={"scheduler": f"tcp://127.0.0.1:{closed.getsockname()[1]}"})
        with pytest.raises(jd.InputError, match="needs certificates"):
            sweep(options={"scheduler": f"tls://127.0.0.1:{closed.getsockname()[1]}"})
    assert not out.exists()


def test_a_missing_extra_is_named(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jd.InputError, match="cluster extra"):
        sweep(options={"workers": 2})


def test_a_worker_that_pauses_for_memory_is_told_of(sweep, monkeypatch, wait_until):
    distributed = pytest.importorskip("distributed")
    for name, seconds in (("QUIET_SECONDS", 0), ("_POLL_SECONDS", 0.02), ("LOST_SECONDS", 0.5)):
        monkeypatch.setattr(cluster, name, seconds)
    # The worker shares this process, which is far past its limit.
    settings = {"processes": False, "protocol": "tcp", "memory_limit": "20MB", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as full:
        monkeypatch.setattr(cluster, "local_cluster", lambda _: nullcontext(full.scheduler_address))
        wait_until(lambda: full.scheduler.workers and not full.scheduler.running)
        with (
            pytest.warns(match="1 of 1 workers paused for lack of memory"),
            pytest.raises(jd.InputError, match="every worker has paused"),
        ):
            sweep(options={"workers": 1})
