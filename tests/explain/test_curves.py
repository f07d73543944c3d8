"""Every evaluator's curve gives one answer, and results carry their model."""

import dataclasses
import inspect
import pickle

import jax
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.evaluate.dense.spectrum import spectrum_of
from jaxdelay.evaluate.evaluator import Answer
from jaxdelay.explain.breakdown import break_down
from jaxdelay.explain.curve import Curve
from jaxdelay.explain.modes import curve_for
from jaxdelay.model.keywords import ModelKeywords, as_model

from oracles import dense, margin, random_graph, rho, with_link

GRAPH = random_graph(10, 20, seed=0, decades=1)
L = dense(GRAPH)
NETWORK = jd.Network.from_networkx(GRAPH)
ZERO_LATENCY = dataclasses.replace(NETWORK, latency=np.zeros(NETWORK.m))
MODELS = {
    "dense": as_model(NETWORK),
    "sparse": as_model(NETWORK, evaluator="sparse"),
    "generic": as_model(ZERO_LATENCY),
}
TAU = 0.5 * margin(L)


@pytest.mark.parametrize("kind", MODELS)
def test_each_curve_meets_the_oracle(kind):
    with jax.enable_x64(False):
        curve = curve_for(MODELS[kind])
        values, uncertainty = curve.rho_with_uncertainty(np.array([0, TAU]))
        breakdown = break_down(curve, TAU)
        assert curve.margin == pytest.approx(margin(L), rel=1e-7)
        assert curve.is_stable([TAU, 3 * TAU]).tolist() == [True, False]
        assert curve.warning(TAU) == ""
    assert np.all(np.abs(values - [rho(L, 0), rho(L, TAU)]) <= uncertainty)
    assert np.all(uncertainty < 1e-5 * values)
    assert breakdown.variance == pytest.approx([rho(L, TAU, row[None]) for row in np.eye(10) - 0.1], rel=1e-5)
    links = np.vstack([NETWORK.edges, breakdown.pairs])
    slopes = [(rho(with_link(L, *link, 1e-6), TAU) - rho(with_link(L, *link, -1e-6), TAU)) / 2e-6 for link in links]
    assert bool(len(breakdown.pairs)) == (kind != "generic")  # there, a new link's latency is not known
    assert np.r_[breakdown.sensitivity, breakdown.slopes] == pytest.approx(slopes, rel=1e-4, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_doubt_comes_back_as_data():
    class Doubting:
        scalar = np.float64

        def evaluate(self, tau):
            return Answer(np.float64(2), "rough" if tau > 1 else "")

        def find_margin(self):
            return Answer(np.float64(3), "a rough margin")

    curve = Curve(MODELS["generic"])
    curve.evaluator = Doubting()
    assert [curve.warning(2.0), curve.warning(0.5)] == ["rough", "a rough margin"]


def test_an_analysis_heeds_leaders():
    matrix = (L + np.diag(2.0 * (np.arange(10) == 3)))[1:, 1:]
    values = np.linalg.eigvalsh(matrix)
    analysis = jd.analyze(GRAPH, TAU, leaders={0: np.inf, 3: 2.0})
    assert analysis.eigenvalues == pytest.approx(values)
    assert analysis.rho_ss == pytest.approx(np.sum(np.cos(TAU * values) / (2 * values * (1 - np.sin(TAU * values)))))
    assert analysis.variance[0] == 0


def test_an_analysis_heeds_a_period():
    period = 0.2 * TAU
    # With no delay, each mode shrinks by 1 - hλ in a period.
    factors = 1 - period * np.linalg.eigvalsh(L)[1:]
    analysis = jd.analyze(GRAPH, 0, period=period)
    assert analysis.rho_ss == pytest.approx(np.sum(period / (1 - factors**2)))
    assert analysis.settling_rate == pytest.approx(-np.log(np.abs(factors).max()) / period)
    assert analysis.delay_slope == 0
    steps = curve_for(analysis.model).rho(period * np.array([0, 0.3, 1, 1.2]))
    assert analysis.rho_ss == pytest.approx(steps[0])
    assert steps[0] < steps[1] == steps[2] < steps[3]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.simulate(GRAPH, TAU, period=0.01, step=0.005), "one update"),
        (lambda: jd.crossover_interval(GRAPH, GRAPH, period=0.01), "period"),
        (lambda: jd.compare([GRAPH, jd.System.from_network(NETWORK, period=0.01)]), "one period"),
        (lambda: jd.plot.spectrum(GRAPH, TAU, period=0.01, packet_loss=0.1), "packet loss"),
    ],
)
def test_what_a_question_cannot_heed_is_refused(call, words):
    with pytest.raises(jd.InputError, match=words):
        call()


def test_one_decomposition_serves_and_only_an_analysis_pays_for_vectors(monkeypatch):
    asked = []

    def counted(*given, vectors):
        asked.append(vectors)
        return spectrum_of(*given, vectors=vectors)

    for module in ("explain.modes", "evaluate.dense.spectrum", "evaluate.dense.evaluator"):
        monkeypatch.setattr(f"jaxdelay.{module}.spectrum_of", counted)
    jd.analyze(GRAPH, "50%")
    jd.compare([GRAPH]).rho_ss(TAU)
    assert asked == [True, False]


def test_eigenvalues_after_a_sparse_evaluation_reach_another_process():
    analysis = jd.analyze(GRAPH, TAU, evaluator="sparse", progress=lambda *_: None)
    assert pickle.loads(pickle.dumps(analysis)).eigenvalues == pytest.approx(np.linalg.eigvalsh(L)[1:])


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"output": jd.pair_output(10, [(0, 1)]), "noise": np.arange(1.0, 11)},
        {"period": 0.1 * TAU, "packet_loss": 0.1},
        None,
    ],
)
def test_every_question_gives_one_hard_limit(model):
    network = NETWORK if model is not None else ZERO_LATENCY
    model = model or {}
    comparison = jd.compare([network], **model)
    tau = comparison.delays[3]
    limit = jd.analyze(network, tau, **model).hard_limit
    assert 0 < limit == pytest.approx(comparison.hard_limit[3])
    assert limit == pytest.approx(
        jd.grow(network, tau, 0, latency=None if network is NETWORK else 0.0, **model).hard_limit
    )


def test_a_stored_comparison_answers_at_new_delays():
    curve = curve_for(MODELS["generic"])
    written = pickle.dumps(curve, 0)
    with jax.enable_x64(False):
        assert pickle.loads(written).rho(TAU) == pytest.approx(rho(L, TAU), rel=1e-6)


@pytest.mark.parametrize("name", ["analyze", "compare", "simulate", "network", "delay_curves", "spectrum"])
def test_each_question_takes_the_whole_model(name):
    question = getattr(jd, name, None) if name in ("analyze", "compare", "simulate") else getattr(jd.plot, name)
    assert ModelKeywords.__annotations__.keys() <= inspect.signature(question).parameters.keys()
    with pytest.raises(TypeError, match="agnet"):
        question(GRAPH, agnet=None)
