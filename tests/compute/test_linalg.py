"""No batch reaches LAPACK on a CPU, where two at once can hang, and no product may round to TF32 on a GPU."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute import linalg

FOUR_AT_ONCE = """
import os
if hasattr(os, "sched_setaffinity"):  # the fewer threads, the surer the hang
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
from dataclasses import replace
import jax, networkx as nx, jaxdelay as jd
jax.config.update("jax_enable_x64", True)

def gains(system):
    def gain(factor):
        scaled = replace(system, weights=factor * system.weights)
        return factor * jd.link_gain(scaled, 0.0, system.edges[:1], -0.5 * factor)[0]

    return [gain(factor) for factor in (1, 2, 3, 4)]

run = jax.jit(jax.vmap(gains))
batch = jd.stack([nx.path_graph(100)] * 16)
for _ in range(5):
    results = jax.block_until_ready(run(batch))
print(*(float(each[-1]) for each in results))
"""


def test_four_batches_at_once_return():
    printed = subprocess.check_output([sys.executable, "-c", FOUR_AT_ONCE], timeout=120, text=True)
    # Halving a path's first link adds its resistance once more between one node and 99.
    np.testing.assert_allclose(np.array(printed.split(), float), np.full(4, -99 / 200))


BATCH = jd.stack([nx.cycle_graph(5), nx.path_graph(4), nx.star_graph(3)])
JOBS = {
    "gains": lambda system: jd.link_gain(system, 0.1, system.edges, 0.5).sum(),
    "integral": lambda system: jd.rho_ss(replace(system, latency=0.1), 0.1),
    "loss": lambda system: jd.rho_ss(replace(system, period=0.1, packet_loss=0.1), 0.1),
    "optimum": lambda system: jd.optimal_weights(system, 0.1, system.weights.sum(), headroom=1.0).weights[0],
}


@pytest.mark.parametrize("job", JOBS)
def test_derivatives_take_one_matrix_at_a_time_and_keep_their_precision(job):
    slopes = jax.vmap(jax.grad(lambda weights, system: JOBS[job](replace(system, weights=weights))))
    program = jax.jit(slopes).trace(BATCH.weights, BATCH).lower(lowering_platforms=("cpu",)).as_text()
    operands = re.findall(r"custom_call @lapack_.* : \(tensor<((?:\d+x)*)", program)
    assert operands
    assert {shape.count("x") for shape in operands} == {2}
    products = re.findall(r"stablehlo\.dot_general.*", program)
    # Products of zeros and ones, which tell who reaches whom, are exact at any precision.
    assert [line for line in products if "HIGHEST" not in line and "xf32>" not in line] == []


def test_no_other_module_calls_a_factorisation_of_jax():
    calls = re.compile(
        r"jnp\.linalg\.(?!norm)|lax\.linalg|jax\.scipy\.linalg import (?!eigh_tridiagonal$)", re.MULTILINE
    )
    sources = Path(jd.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if calls.search(path.read_text("utf-8"))] == ["linalg.py"]


def test_the_derivatives_are_those_of_plain_autodiff():
    roots = np.random.default_rng(0).normal(size=(2, 3, 3))

    def ours(root):
        matrix = root @ root.T + jnp.eye(3)
        return linalg.inverse_factor(matrix)[0], *linalg.inverse_and_log_det(matrix + 10 * jnp.eye(3))

    def plain(root):
        matrix = root @ root.T + jnp.eye(3)
        shifted = matrix + 10 * jnp.eye(3)
        return jnp.linalg.inv(jnp.linalg.cholesky(matrix)), jnp.linalg.inv(shifted), jnp.linalg.slogdet(shifted)[1]

    found, expected = (jax.jit(jax.vmap(jax.jacrev(jax.jacrev(each))))(roots) for each in (ours, plain))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10)
