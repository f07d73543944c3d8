"""Every three parts of the model together, at harsh values, against oracles that share no formula with the package."""

import itertools
import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import second_moments
import state_space

import jaxdelay as jd

from oracles import random_output, sampled_covariance

N = 4
TAU = 0.2
PERIOD = 0.25
EDGES = np.array([(0, 1), (1, 2), (2, 3), (0, 2)])
ABSENT = [(0, 3), (1, 3)]
OF_THE_SYSTEM = ("output", "noise", "feeds", "reference", "period", "loss", "latency", "fresh", "agent")
PADE = 1e-4  # how far the rational delays of the oracle may be off, at the longest latencies
OF_A_DESIGN = ("fixed", "headroom")


def sampled_ceiling(periods):
    return 2 * math.sin(math.pi / (4 * periods + 2)) / PERIOD


@dataclass
class Case:
    """A network that is stable with its headroom, though a fixed link or a feed uses most of the room."""

    parts: frozenset
    seed: int

    def __post_init__(self):
        parts = self.parts
        random = np.random.default_rng(self.seed)
        self.output = random_output(2, N, self.seed) if "output" in parts else None
        self.noise = random.uniform(0.3, 3, N) if "noise" in parts else None
        self.period = PERIOD if parts & {"period", "loss"} else None
        self.loss = 0.4 * ("loss" in parts)
        self.latency = random.uniform(0.3, 0.9, len(EDGES)) if parts & {"latency", "fresh"} else None
        self.agent = jd.Agent.second_order(0.5, 0.5, 1.0) if "agent" in parts else None
        self.headroom = 1.0 * ("headroom" in parts)

        longest = (1 + self.headroom) * TAU
        ceiling = math.pi / 2 / longest
        if self.period is not None:
            self.last_period = math.ceil(longest / PERIOD)
            ceiling = sampled_ceiling(self.last_period + 0.5 * bool(self.headroom))
        self.gains = None
        if parts & {"feeds", "reference"}:
            self.gains = np.zeros(N)
            self.gains[3] = random.uniform(0.85, 0.95) * ceiling * ("feeds" in parts)
            self.gains[1] = math.inf if "reference" in parts else 0
        if self.latency is not None:
            rounding = 0 if self.period is None else 1.5 * PERIOD
            ceiling = math.pi / 2 / (longest + self.latency.max() + rounding)
        self.weights = ceiling * random.uniform(0.01, 0.02, len(EDGES))
        if "fixed" in parts:
            self.weights[0] = random.uniform(0.88, 0.94) * ceiling / 2

    @property
    def network(self):
        return jd.Network(range(N), EDGES, self.weights, latency=self.latency)

    @property
    def model(self):
        own = {"own_latency": "fresh" not in self.parts, "agent": self.agent}
        return own | {"period": self.period, "packet_loss": self.loss}

    @property
    def keywords(self):
        leaders = None if self.gains is None else dict(enumerate(self.gains))
        return self.model | {"output": self.output, "noise": self.noise, "leaders": leaders, "headroom": self.headroom}

    def system(self, weights, edges=EDGES, latency=None):
        return jd.System(
            N, edges, weights, self.latency if latency is None else latency, leaders=self.gains, **self.model
        )

    def rho(self, weights, edges=EDGES, latency=None, tau=TAU, loss=None, period=PERIOD):
        if self.period is None:
            return state_space.rho(self.system(weights, edges, latency), tau, self.output, self.noise, order=16)
        periods = math.ceil(tau / PERIOD)
        loss = self.loss if loss is None else loss
        if self.latency is not None or self.agent is not None:
            system = self.system(weights, edges, latency)
            stretched = None if system.latency is None else system.latency * period / PERIOD
            system = replace(system, latency=stretched, period=period, packet_loss=loss)
            return second_moments.moments(system, tau * period / PERIOD, self.output, self.noise)[0]
        sigma = sampled_covariance(N, edges, weights, period, periods, loss, self.gains, self.noise)
        if sigma is None:
            return math.inf
        return np.trace(sigma if self.output is None else self.output @ sigma @ self.output.T)

    def worst(self, *links, **when):
        """Over the losses up to its own."""
        return max(self.rho(*links, loss=loss, **when) for loss in np.unique(np.linspace(0, self.loss, 3)))

    def if_feasible(self, *links):
        """+inf without the headroom, or without half a period to spare."""
        delays = TAU * np.linspace(1, 1 + self.headroom, 3)[1:] if self.headroom else []
        period = PERIOD
        if self.period is not None:
            last = self.last_period
            if self.headroom and self.latency is not None:  # a margin is a whole number of periods
                delays = [*delays, last * PERIOD]
                last += math.ceil(self.latency.max() / PERIOD)
            period *= sampled_ceiling(last) / sampled_ceiling(last + 0.5)
        has_room = all(self.worst(*links, tau=tau, period=period) < math.inf for tau in delays)
        return self.worst(*links) if has_room else math.inf

    def of_design(self, design):
        return self.worst(design.network.weights, design.network.edges, design.network.latency)


def triples(parts, by_default):
    """All that the package offers, of which a few run by default."""
    cases = []
    for seed, triple in enumerate(itertools.combinations(parts, 3)):
        chosen = frozenset(triple)
        repeats = {"period", "loss"} <= chosen or {"latency", "fresh"} <= chosen
        if repeats:
            continue
        name = "-".join(triple)
        marks = () if name in by_default else pytest.mark.thorough
        cases.append(pytest.param(Case(chosen, seed), id=name, marks=marks))
    return cases


@pytest.mark.parametrize(
    "case", triples(OF_THE_SYSTEM + OF_A_DESIGN, ["output-noise-period", "feeds-fixed-headroom", "noise-feeds-latency"])
)
def test_reweight_minimises_the_true_measure_and_its_bounds_hold(case):
    budget = 4 * case.weights.sum()
    settings = case.keywords | {"budget": budget, "fixed": [(0, 1)] if "fixed" in case.parts else None}
    design = jd.reweight(case.network, TAU, **settings, tolerance=1e-4, max_iterations=400)
    assert design.after == pytest.approx(case.of_design(design), rel=PADE)
    assert design.after < design.before
    assert design.history[-1] == pytest.approx(design.after, rel=1e-4)

    # Rivals near the design would show that it is no minimum, and those far away that a bound is false.
    random = np.random.default_rng(case.seed)
    found = np.array([design.network.to_networkx().get_edge_data(*edge, {"weight": 0})["weight"] for edge in EDGES])
    rivals = []
    for spread in np.repeat([0.02, 0.7], 8):
        weights = (found + 1e-6) * random.lognormal(0, spread, len(EDGES))
        held = case.weights * [("fixed" in case.parts), 0, 0, 0]
        free = np.where(held > 0, 0, weights)
        rivals.append(case.if_feasible(held + free * min(1, (budget - held.sum()) / free.sum())))
    if design.status in ("optimal", "stationary"):
        assert design.after <= min(rivals[:8]) * (1 + 2e-3)
    best = min(design.after, *rivals)
    if design.model.is_convex:
        best = min(best, jd.reweight(case.network, TAU, **settings, method="sdp").after)
        assert design.status == "optimal"
        assert design.after <= best * (1 + 1e-4)
        assert design.bound_history.max() <= best * (1 + 1e-9)
    early = jd.reweight(case.network, TAU, **settings, max_iterations=1)
    assert max(design.lower_bound, early.lower_bound) <= best * (1 + 1e-9)


@pytest.mark.parametrize(
    "case", triples((*OF_THE_SYSTEM, "headroom"), ["output-noise-period", "noise-reference-latency"])
)
def test_rescale_is_as_good_as_a_scan_and_its_bound_holds_for_every_factor(case):
    design = jd.rescale(case.network, TAU, **case.keywords)
    assert design.after == pytest.approx(case.of_design(design), rel=PADE)
    near = min(case.if_feasible(factor * design.network.weights) for factor in (0.5, 0.9, 0.99, 1.01, 1.1))
    far = min(case.if_feasible(factor * design.network.weights) for factor in np.geomspace(0.1, 10, 12))
    assert design.after <= near * (1 + 1e-5)
    assert design.lower_bound <= min(near, far)


@pytest.mark.parametrize("case", triples((*OF_THE_SYSTEM, "headroom"), ["feeds-latency-headroom"]))
def test_the_bound_of_grow_holds_for_every_choice(case):
    weight = 2 * case.weights.mean()
    late = None if case.latency is None else 0.5

    design = jd.grow(case.network, TAU, 1, weights=weight, latency=late, method="greedy", **case.keywords)
    latency = None if late is None else np.r_[case.latency, late]
    values = [case.if_feasible(np.r_[case.weights, weight], np.vstack([EDGES, pair]), latency) for pair in ABSENT]
    best = min(case.worst(case.weights), *values)
    assert design.after == pytest.approx(best, rel=1e-3)
    assert design.lower_bound <= best * (1 + 1e-6)


@pytest.mark.parametrize("case", triples(OF_THE_SYSTEM, ["output-feeds-loss"]))
def test_two_derivatives_in_a_loop_are_those_of_the_oracle(case):
    weights = 3 * case.weights
    direction = weights * np.random.default_rng(case.seed).uniform(-1, 1, len(EDGES))
    system = case.system(weights)

    def rho(step):
        moved = replace(system, weights=weights + step * direction)
        at_each = jax.lax.map(lambda tau: jd.rho_ss(moved, tau, output=case.output, noise=case.noise), jnp.array([TAU]))
        return at_each[0]

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(rho)))(0.0)
    step = 2e-3
    below, here, above = (case.rho(weights + sign * step * direction) for sign in (-1, 0, 1))
    assert slope == pytest.approx((above - below) / (2 * step), abs=1e-4 * here)
    assert bend == pytest.approx((above - 2 * here + below) / step**2, abs=1e-3 * here)
