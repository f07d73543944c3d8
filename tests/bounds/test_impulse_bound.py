"""The convex bound under latencies, against the state-space model."""

import networkx as nx
import numpy as np
import pytest
import state_space

import jaxdelay as jd
from jaxdelay.bounds.impulse import impulse_bound
from jaxdelay.model.branches import Branches
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.keywords import as_model
from jaxdelay.weights.task import WeightTask


def random_task(seed):
    rng = np.random.default_rng(seed)
    edges = np.array(nx.connected_watts_strogatz_graph(5, 4 if seed % 2 else 2, 0.3, seed=seed).edges)
    network = jd.Network(range(5), edges, rng.uniform(0.3, 1.5, len(edges)), latency=rng.uniform(0, 0.15, len(edges)))
    choices = {
        "own_latency": False,
        "leaders": {0: np.inf, 2: rng.uniform(0, 2)},
        "agent": jd.Agent.second_order(*rng.uniform(0.5, 1, 3)),
        "output": jd.pair_output(5, [(1, 3), (2, 4)]),
        "noise": rng.uniform(0.3, 2, 5),
    }
    model = as_model(network, **{name: value for name, value in choices.items() if rng.random() < 0.4})
    return WeightTask(model, Headroom(0.03), Branches.of(network)), rng


@pytest.mark.parametrize("seed", range(30))
def test_it_lies_below_every_network_and_has_the_gradient_that_it_says(seed):
    task, rng = random_task(seed)
    model = task.model
    bound = impulse_bound(task, np.ones(task.links.size))
    for factors in (np.ones(task.links.size), rng.uniform(0.1, 2, task.links.size)):
        changed = model.on(model.network.with_links(task.links.ends, factors * task.links.weights))
        x = bound.pad(factors)
        assert 0 < bound.value(x) <= state_space.rho(changed.system, 0.03, output=model.output, noise=model.noise)
    step = 1e-6 * bound.pad(rng.normal(size=task.links.size))
    assert bound.read(x, 0.0).gradient @ step == pytest.approx(
        (bound.value(x + step) - bound.value(x - step)) / 2, 1e-5
    )
