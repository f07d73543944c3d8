"""No part of a model can fall through to a formula that knows nothing of it, and the manual lists what each takes."""

import copy
import importlib
import pickle
import pkgutil
import re
from dataclasses import dataclass, fields
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute.pytrees import register
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.parts import Support

EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
TAU = 0.1


@dataclass(frozen=True, eq=False, init=False)
class WithDrag(jd.System):
    """A field that nothing in the package has heard of."""

    drag: float = 0.0


register(WithDrag)

VERBS = {
    "analyze": lambda system: jd.analyze(system, TAU),
    "compare": lambda system: jd.compare([system]),
    "crossover_interval": lambda system: jd.crossover_interval(system, system),
    "simulate": lambda system: jd.simulate(system, TAU),
    "grow": lambda system: jd.grow(system, TAU, 1),
    "sparsify": lambda system: jd.sparsify(system, TAU, 1),
    "rewire": lambda system: jd.rewire(system, TAU, 1),
    "pin": lambda system: jd.pin(system, TAU, 1),
    "reweight": lambda system: jd.reweight(system, TAU),
    "reweight by the SDP": lambda system: jd.reweight(system, TAU, method="sdp"),
    "reweight for a worst case": lambda system: jd.reweight(system, TAU, objective="worst-failure"),
    "rescale": lambda system: jd.rescale(system, TAU),
    "relax_growth": lambda system: jd.relax_growth(system, TAU, 1),
    "improve": lambda system: jd.improve(system, TAU),
    "plot.network": lambda system: jd.plot.network(system, TAU),
    "plot.spectrum": lambda system: jd.plot.spectrum(system, TAU),
    "plot.delay_curves": lambda system: jd.plot.delay_curves(system),
}
AT_A_DELAY = (
    *("rho_ss", "rho_tilde", "delay_slope", "estimate", "covariance", "node_variance", "settling_rate"),
    *("delay_stretch", "rho_after_failure", "training_loss"),
)
FUNCTIONS = {name: lambda system, name=name: getattr(jd, name)(system, TAU) for name in AT_A_DELAY} | {
    "delay_margin": jd.delay_margin,
    "delay_lyapunov": lambda system: jd.delay_lyapunov(system, TAU, 0.0),
    "risk_level": lambda system: jd.risk_level(system, TAU, [1, -1, 0, 0], 0.1),
    "monotone_range": lambda system: jd.monotone_range(system, [(1, 3)], 1.0),
    "sensitivity": lambda system: jd.sensitivity(system, TAU, [(0, 1)]),
    "link_gain": lambda system: jd.link_gain(system, TAU, [(0, 1)], 1.0),
    "stability_weight": lambda system: jd.stability_weight(system, TAU, [(1, 3)]),
    "gain_bound": lambda system: jd.gain_bound(system, TAU, [(1, 3)]),
    "greedy": lambda system: jd.greedy(system, TAU, [(1, 3)], 1.0, 1),
    "optimal_weights": lambda system: jd.optimal_weights(system, TAU, 5.0),
    "under jit": lambda system: jax.jit(jd.rho_ss)(system, TAU),
}
BESIDE = {
    "nothing": {},
    "leaders": {"leaders": [np.inf, 0, 0, 0]},
    "latencies": {"latency": 0.01},
    "loss": {"period": 0.05, "packet_loss": 0.1},
    "sparse": {"evaluator": "sparse"},
    "estimate": {"evaluator": "estimate"},
}


@pytest.mark.parametrize("beside", BESIDE)
def test_a_made_up_field_is_refused_by_name(beside):
    system = WithDrag(4, EDGES, **BESIDE[beside]).changed(drag=0.5)
    for name, call in (VERBS | FUNCTIONS).items():
        with pytest.raises(jd.InputError) as refusal:
            call(system)
        is_refused_anyway = beside == "loss" or (beside == "estimate" and "worst" in name)
        assert "drag" in str(refusal.value) or is_refused_anyway, name


def test_a_made_up_field_at_its_default_changes_nothing():
    assert jd.analyze(WithDrag(4, EDGES), TAU).rho_ss == jd.analyze(jd.System(4, EDGES), TAU).rho_ss


def test_a_copy_has_the_same_parts():
    for system in (jd.System(4, EDGES), jd.System(4, EDGES, 1.0, 0.01, agent=jd.Agent.second_order(1, 2))):
        for twin in (
            pickle.loads(pickle.dumps(system)),
            copy.deepcopy(system),
            jax.tree.map(lambda leaf: leaf, system),
        ):
            assert twin.parts == system.parts


def declared():
    """Every list of combinations in the package, by its name or that of its evaluator."""
    found = {}
    for module in pkgutil.walk_packages(jd.__path__, "jaxdelay."):
        if module.name != "jaxdelay.__main__":
            for name, value in importlib.import_module(module.name).__dict__.items():
                is_evaluator = (
                    isinstance(value, type) and issubclass(value, Evaluator) and not value.__abstractmethods__
                )
                if is_evaluator or isinstance(value, Support):
                    found[name] = value.TAKES if is_evaluator else value
    return found


def test_the_manual_lists_what_each_formula_takes():
    page = (Path(__file__).parents[1] / "docs" / "support.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\|[^|]*\| (`[A-Z][^|]*)\|([^|]*)\|$", page)
    listed = {
        name: {frozenset(re.findall(r"`(\w+)`", each)) for each in combinations.split(";")}
        for names, combinations in rows
        for name in re.findall(r"`(\w+)`", names)
    }
    supports = declared()
    assert listed == {name: set(support.combinations) for name, support in supports.items()}
    parts = {each.name for each in fields(jd.System)} | {"unlike", "headway", "output", "noise", "surrogate"}
    assert all(combination <= parts for support in supports.values() for combination in support.combinations)
