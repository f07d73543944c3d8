import json
import os
import subprocess
from functools import partial
from types import SimpleNamespace

import jax
import networkx as nx
import numpy as np
import pytest
from greenlet import getcurrent

from jaxdelay.compute import batching
from jaxdelay.devices import visible_gpus

import oracles

SHARDED = """
import json, sys
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
import jaxdelay as jd
from jaxdelay.sweep import kernel

used, shared = set(), kernel.shared_among
kernel.shared_among = lambda mesh: lambda net, *rest: used.update(net.weights.devices()) or shared(mesh)(net, *rest)
jd.run_sweep(json.loads(sys.argv[1]), sys.argv[2])

# A worker that sees them all keeps to the first.
from jaxdelay.sweep import cluster, run

alone = []
kernel.measure_on = lambda devices, *_: alone.append(devices) or 1 / 0
run.perform = lambda task, device: cluster._on_worker(task, device, False, jd.__version__)
jd.run_sweep(json.loads(sys.argv[1]), sys.argv[2] + "-worker")
assert alone == [jax.devices("cpu")[:1]]

jax.config.update("jax_enable_x64", True)
sharding = NamedSharding(Mesh(np.array(jax.devices("cpu")), ("batch",)), PartitionSpec("batch"))
batch = jax.device_put(np.array(json.loads(sys.argv[3])), sharding)
values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda L: jd.rho_ss(L, 0.2))))(batch)
print(json.dumps([len(used), len(values.devices()), values.tolist(), gradients.tolist()]))
"""


@pytest.mark.thorough
def test_sharded_batches_give_the_same_results(sweep, python, rows, out, tmp_path):
    config = {"networks": {"source": "ba:6,2", "seeds": 7}, "delays": [0.01, "70%", 9], "device": "cpu"}
    config |= {"outputs": ["average", {"observe": [1]}], "figure": "none"}
    graphs = [nx.cycle_graph(6), nx.path_graph(6), nx.star_graph(5)]
    batch = np.stack([scale * oracles.dense(graph) for graph in graphs for scale in (1, 3)])
    words = json.dumps(config), tmp_path / "sharded", json.dumps(batch.tolist())
    child = python("-c", SHARDED, *words, XLA_FLAGS="--xla_force_host_platform_device_count=3")
    sweep(**config)
    printed, errors = child.communicate(timeout=300)
    assert child.returncode == 0, errors

    in_sweep, in_vmap, values, gradients = json.loads(printed)
    assert (in_sweep, in_vmap) == (3, 3)
    for one, several in zip(rows(out), rows(tmp_path / "sharded"), strict=True):
        assert several["status"] == one["status"] != "error"
        assert float(several["rho_ss"]) == pytest.approx(float(one["rho_ss"]), rel=1e-13)
    assert values == pytest.approx([oracles.rho(L, 0.2) for L in batch], rel=1e-11)
    ahead, behind = (oracles.rho(oracles.with_link(batch[2], 0, 3, step), 0.2) for step in (1e-5, -1e-5))
    direction = oracles.with_link(np.zeros((6, 6)), 0, 3, 1.0)
    assert np.sum(gradients[2] * direction) == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


def test_info_shows_versions_and_devices(cli):
    code, printed, _ = cli("info", "--json")
    info = json.loads(printed)
    assert (code, info["versions"]["jax"], info["device"]) == (0, jax.__version__, str(jax.devices()[0]))
    assert [device["name"] for device in info["devices"]] == [str(device) for device in jax.devices()]
    assert all(word in cli("info")[1] for word in ("jaxdelay", np.__version__, jax.devices()[0].device_kind))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_an_absent_gpu_is_a_clear_error(cli, out, tmp_path):
    config = tmp_path / "study.toml"
    config.write_text('networks = "ring:6"\ndelays = 0')
    for words in (["info"], ["sweep", config, "-o", out]):
        code, _, errors = cli(*words, "--device", "cuda")
        assert code == 2
        assert "no cuda device" in errors
    assert not out.exists()


@pytest.mark.parametrize("error", [AssertionError(), RuntimeError("Unable to initialize backend:\ndriver too old")])
def test_the_reason_for_no_device_is_kept(cli, monkeypatch, error):
    def fail(**_):
        raise error

    monkeypatch.setattr(jax, "local_devices", fail)
    code, _, errors = cli("info")
    assert (code, errors.count("\n")) == (2, 1)
    assert ("driver too old" if str(error) else "no NVIDIA GPU") in errors


@pytest.mark.parametrize(
    ("listed", "names"), [("2, GPU-ab", ["2", "GPU-ab"]), ("", []), ("1,-1,0", ["1"]), (None, ["0", "1"])]
)
def test_gpus_are_named_without_starting_one(monkeypatch, listed, names):
    monkeypatch.setattr(os, "environ", {} if listed is None else {"CUDA_VISIBLE_DEVICES": listed})
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout="GPU 0: A\n  MIG 1g\nGPU 1: B\n"))
    assert visible_gpus() == names


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_batch_is_no_wider_than_its_jobs_and_a_straggler_runs_alone(monkeypatch, platform):
    monkeypatch.setattr(batching, "current_device", lambda: SimpleNamespace(platform=platform))
    widths = []

    def doubled(batch):
        widths.append(len(batch))
        return 2 * batch

    def job(steps):
        value = np.ones(())
        for _ in range(steps):
            value = getcurrent().parent.switch(batching._Call(doubled, (value,)))
        return value

    assert batching.together([partial(job, steps) for steps in [1] * 129 + [9]]) == [2] * 129 + [512]
    assert (max(widths), widths[-1]) == (130 if platform == "gpu" else 16, 1)
