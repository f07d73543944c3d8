"""The model with modes, estimated by random probes and iterative solves, in time linear in the links."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar, as_floats, is_traced
from jaxdelay.compute.backend import quick_jit
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import Answer, Assessment, LinkEvaluator, resolved
from jaxdelay.evaluate.probes import changes, entries
from jaxdelay.evaluate.probes.largest import Bracket, bracket, with_slope_of_mode
from jaxdelay.evaluate.probes.posing import Screened, pose, screen
from jaxdelay.evaluate.probes.probes import WIDTH, Key, Question, each_of, key_of, runs_on_host
from jaxdelay.evaluate.probes.products import MOST_STEPS, Columns, Flag, Operator, Pattern
from jaxdelay.evaluate.probes.trace import Goal, Sample, sample_trace
from jaxdelay.model.clock import Clock
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import EXACT, SURROGATE, Measure
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.model.system import System
from jaxdelay.network import Network
from jaxdelay.network.bridges import bridges
from jaxdelay.network.delay import Delay
from jaxdelay.progress import report

TOLERANCE = 1e-3
ALLOWANCE = 5
"""So many standard errors come off a bound."""
_SEARCHING = np.array([2**31, 0], "uint32")
"""The bit of a key that no seed has."""
MOST_SOLVED = 64
"""Up to so many links get a solve each, where probes could serve too."""
_WORK_FOR_ENTRIES = 25_000_000
"""Probes times entries of L, for a number to each node or link."""
_WORST_FAILURES = 16

TOO_NEAR = (
    "tau is too near the delay margin to tell by iterating whether the network is stable, so it counts as unstable"
)
UNSOLVED = (
    f"there is no estimate, since the iterative solves did not converge in {MOST_STEPS:,} steps; a network with small "
    "cuts or very uneven weights needs the exact way, so leave the evaluator at auto or use rho_ss"
)


class Estimate(NamedTuple):
    """ρ_ss by random probes.

    Attributes:
        value: +inf unless the network was shown to be connected and stable, and every solve converged.
        standard_error: the exact value is within two of these about 95 times in 100. It is 0 for a network that is
            surely unstable or disconnected, and +inf where it could not be told or solved.
        converged: whether the standard error met the tolerance.
        probes: how many were used.
    """

    value: Scalar
    standard_error: Scalar
    converged: Bool[Array, ""]
    probes: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stochastic(LinkEvaluator):
    """Estimates `system`, with an output or with noise, by the probes of one `key`."""

    pattern: Pattern
    key: Key
    goal: Goal

    @classmethod
    def of(
        cls, system: System, output: Output, noise: Noise, tolerance: Any = TOLERANCE, seed: Any = 0
    ) -> "Stochastic":
        """It refuses by name what probes cannot estimate."""
        if not system.follows_the_paper or system.loses_packets:
            raise InputError(
                "an estimate is not offered with latencies, directions, other agents or packet loss; "
                "leave the evaluator at auto, or use rho_ss"
            )
        if output is not None and noise is not None:
            raise InputError("an estimate takes an output or noise, but not both at once; leave out one of them")
        if not is_traced(system.weights) and np.any(np.asarray(system.weights) < 0) and system.node_count is None:
            raise InputError("an estimate needs weights of zero or more; use rho_ss for negative ones")
        goal = Goal(tolerance if is_traced(tolerance) else np.asarray(tolerance, system.weights.dtype), np.int32(0))
        return cls(output, noise, system, Pattern.of(system.n, system.edges), key_of(seed), goal)

    def with_links(self, edges: np.ndarray, weights: np.ndarray) -> "Stochastic":
        """With other links. They are padded, so that networks of like size share compiled code."""
        size = len(self.system.edges)
        if len(edges) > size:
            size = padded_links(len(edges))
        system = replace(self.system, edges=padded(edges, size), weights=padded(weights.astype(self.dtype), size))
        return replace(self, system=system, pattern=Pattern.of(self.n, system.edges))

    def for_searching(self, batches: int) -> "Stochastic":
        """With probes that `assess` never uses: so many batches of them, or for 0 as many as the tolerance needs."""
        return replace(self, key=self.key | _SEARCHING, goal=self.goal._replace(batches=np.int32(batches)))

    @property
    def entry_batches(self) -> int:
        """How many batches of probes give a number to each node or link."""
        return int(np.clip(_WORK_FOR_ENTRIES / WIDTH / len(self.pattern.columns), 2, 128))

    def estimate(self, tau: Scalar, measure: Measure = EXACT) -> tuple[Estimate, str]:
        """With a note on what went wrong, if anything did and that can be seen."""
        return self._estimated(self.question(tau, measure))

    def _estimated(self, question: Question) -> tuple[Estimate, str]:
        sample = sample_trace(question, self.goal)
        found = _estimate(question, self.goal, sample)
        if is_traced(found) or np.asarray(found.converged):
            return found, ""
        if np.asarray(question.is_too_near):
            return found, TOO_NEAR
        if float(found.value) == math.inf:
            return found, UNSOLVED
        error = float(found.standard_error) / float(found.value)
        return found, (
            f"the probes did not converge: the standard error is {100 * error:.2g}% after {int(found.probes):,} "
            "probes; a network with small cuts is better evaluated exactly"
        )

    def value(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Float[Array, "*delays"]:
        return self.evaluate(tau, measure).value

    def evaluate(self, tau: Float[Array, "*delays"], measure: Measure = EXACT) -> Answer:
        doubts = []

        def value_at(delay: Scalar) -> Scalar:
            found, trouble = self.estimate(delay, measure)
            doubts.append(trouble)
            return found.value

        if np.ndim(tau):
            value = jnp.reshape(each_of("estimating at each delay", tau.ravel(), value_at), tau.shape)
        else:
            value = value_at(tau)
        return Answer(value, max(doubts) or self._note())

    def assess(self, model: Model, delay: Delay) -> Assessment:
        margin = self.find_margin()
        tau = resolved(delay, float(margin.value))
        found, trouble = self._estimated(
            self.question(as_floats(tau, "tau", self.dtype))._replace(key=self.key & ~_SEARCHING)
        )
        if trouble == UNSOLVED:  # as +inf, it would pass for instability
            raise InputError(UNSOLVED)
        rho = float(found.value)
        doubt = trouble or (self._note() if rho < math.inf else "")
        return Assessment(tau, float(margin.value), rho, doubt, float(found.standard_error) if doubt else None)

    def delay_slope(self, tau: Float[Array, "*delays"]) -> Float[Array, "*delays"]:
        if np.ndim(tau) or self.clock.period is not None or not runs_on_host(self, tau):
            return super().delay_slope(tau)
        question = self.question(tau)  # this way shares the value's compiled code
        return _delay_slope(question, sample_trace(question, self.goal))

    def margin(self) -> Scalar:
        return self.find_margin().value

    def find_margin(self) -> Answer:
        """Its safe end: the network is stable below it."""
        ends = self.largest_eigenvalue()
        margin = _margin(self.clock, self.screened().operator.valid, ends.upper)
        if is_traced(ends):
            return Answer(margin)
        width = 1 - float(ends.lower) / float(ends.upper) if ends.upper else 0
        if width < max(1e-6, 1e3 * float(np.finfo(self.dtype).eps)):
            return Answer(margin)
        return Answer(margin, f"the delay margin errs on the safe side, by up to {100 * width:.2g}%")

    def fastest(self) -> Scalar:
        """λ_n, from the safe side."""
        return self.largest_eigenvalue().upper

    def largest_eigenvalue(self) -> Bracket:
        """λ_n, from both sides. Its derivative is that of the Rayleigh quotient of its mode."""
        if runs_on_host(self):
            return self._largest_on_host
        operator = self.screened().operator
        ends = bracket(operator, as_floats(np.nan, "level", self.dtype))
        return ends._replace(upper=with_slope_of_mode(operator, ends.upper))

    def node_variance(self, tau: Scalar) -> PerNode:
        if self.noise is not None:
            raise InputError("probes cannot estimate the nodes' variances under uneven noise; leave out the noise")
        question = self.question(tau)
        return _checked(changes.variances(question, entries.diagonals_by_probes(question, self.entry_batches)))

    def covariance(self, tau: Scalar) -> Array:
        raise InputError("probes cannot estimate a whole covariance; use node_variance, or an output of few rows")

    def sensitivity(
        self, tau: Scalar, edges: Edges, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        question = self.question(tau, measure)
        if len(edges) <= MOST_SOLVED:
            _, biharmonic = entries.forms_by_solves(question, edges)
        else:
            biharmonic = entries.biharmonic_by_probes(question, edges, self.entry_batches)
        return _checked(changes.slopes(question, edges, biharmonic))

    def link_gain(
        self, tau: Scalar, edges: Edges, weights: PerLink, latency: PerLink | None = None, measure: Measure = EXACT
    ) -> PerLink:
        """Only a solve can tell whether more weight on a link is stable, so probes serve removals alone."""
        question = self.question(tau, measure)
        if len(edges) > MOST_SOLVED and self._removes_each_link(edges, weights):
            return jnp.asarray(self._removal_gains(question))
        return _checked(changes.gains(question, edges, weights, *entries.forms_by_solves(question, edges)))

    def feed_gain(self, tau: Scalar, nodes: Int[Array, " k"], gains: Float[Array, " k"]) -> Float[Array, " k"]:
        question = self.question(tau, all_poles=True)
        if runs_on_host(self, tau, nodes, gains):  # a gain of zero changes nothing, and needs no solve
            rows = np.flatnonzero(np.asarray(gains))
            found = np.full(len(nodes), 0 if question.is_finite else -np.inf, self.dtype)
            found[rows] = _feed_gains(question, np.asarray(nodes)[rows], np.asarray(gains)[rows])
            return jnp.asarray(found)
        return _feed_gains(question, nodes, gains)

    def failure_gains(self, model: Model, tau: float) -> Float[np.ndarray, " cases"]:
        delay: Any = np.asarray(tau, self.dtype)
        of_links = np.asarray(self.link_gain(delay, self.system.edges, -self.system.weights))[: model.network.m]
        if model.leaders is None:
            return of_links
        nodes: Any = model.fed_nodes.astype("int32")
        feeds = as_floats(model.leaders[nodes], "leaders", self.dtype)
        return np.concatenate([of_links, self.feed_gain(delay, nodes, -feeds)])

    def _removal_gains(self, question: Question) -> Float[np.ndarray, " m"]:
        """On the host: the gain from removing each of its links, by probes. The worst few get a solve."""
        system = self.system
        edges: Any = np.asarray(system.edges)
        amounts: Any = -np.asarray(system.weights)
        resistance = entries.resistance_by_probes(question, self.entry_batches)
        biharmonic = entries.biharmonic_by_probes(question, edges, self.entry_batches)
        gains = np.array(_checked(changes.gains(question, edges, amounts, resistance, biharmonic)))

        # No estimate could tell a bridge from a link that is nearly one.
        real = np.flatnonzero((amounts < 0) & (edges[:, 0] != edges[:, 1]))
        n = self.n if system.node_count is None else int(system.node_count)
        leaders = None if system.leaders is None else np.asarray(system.leaders)[:n]
        gains[real[bridges(n, edges[real].astype(np.int64), False, leaders)[: len(real)]]] = -np.inf

        can_fail = np.flatnonzero(gains > -np.inf)
        worst = can_fail[np.argsort(gains[can_fail], kind="stable")[:_WORST_FAILURES]]
        forms = entries.forms_by_solves(question, edges[worst])
        gains[worst] = _checked(changes.gains(question, edges[worst], amounts[worst], *forms))
        return gains

    def screened(self) -> Screened:
        """What holds at every delay."""
        return (
            self._screened_on_host if runs_on_host(self) else screen(self.system, self.pattern, self.output, self.noise)
        )

    def question(self, tau: Scalar, measure: Measure = EXACT, *, all_poles: bool = False) -> Question:
        """The network at this delay."""
        return pose(self.screened(), self.clock, tau, measure, self.key, all_poles)

    def curvature(self, tau: Scalar) -> PerLink:
        question = self.question(tau, SURROGATE)
        return changes.curvature(question, entries.biharmonic_by_probes(question, question.operator.edges, 2))

    def solve_below(self, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
        """Whether λ_n is below the `ceiling`, and (ceiling·I - L)⁻¹ · right. It has no derivative."""
        return _solve_below(lax.stop_gradient(self.screened().operator), ceiling, right)

    def changed_to(self, model: Model, network: Network) -> "Stochastic":
        # The same probes judge both networks, so that most of their error cancels in the difference.
        return self.with_links(network.edges, network.weights)

    @cached_property
    def _screened_on_host(self) -> Screened:
        return screen(self.system, self.pattern, self.output, self.noise)

    @cached_property
    def _largest_on_host(self) -> Bracket:
        report("bounding the largest eigenvalue")
        return bracket(self.screened().operator, as_floats(np.nan, "level", self.dtype))

    def _note(self) -> str:
        within = "" if is_traced(self.goal) else f", with a standard error of at most {100 * self.goal.tolerance:.2g}%"
        return f"rho_ss is an estimate by random probes{within}"

    def _removes_each_link(self, edges: Edges, weights: PerLink) -> bool:
        system = self.system
        if not runs_on_host(self, edges, weights):
            return False
        return np.array_equal(edges, system.edges) and np.array_equal(weights, -np.asarray(system.weights))


@quick_jit
def _estimate(question: Question, goal: Goal, sample: Sample) -> Estimate:
    """The sample's poles with the polynomial part, which needs no probes."""
    value = sample.value + _polynomial(question, question.delay)
    has_value = question.is_finite & (sample.steps < jnp.inf)
    is_in_doubt = question.is_finite | question.is_too_near | question.is_too_long
    # What the solves and rounding may leave, so that an output of low rank claims no more than it has.
    floor = (1e-7 if value.dtype == np.float64 else 1e-5) * abs(lax.stop_gradient(value))
    error = jnp.where(has_value, jnp.maximum(sample.standard_error, floor), jnp.where(is_in_doubt, jnp.inf, 0))
    has_converged = jnp.where(has_value, error <= goal.tolerance * value, ~is_in_doubt)
    return Estimate(jnp.where(has_value, value, jnp.inf), error, has_converged, sample.probes.astype("int32"))


@quick_jit
def _delay_slope(question: Question, sample: Sample) -> Scalar:
    slope = sample.delay_slope + jax.grad(_polynomial, 1)(question, question.delay)
    return jnp.where(question.is_finite & (sample.steps < jnp.inf), slope, jnp.inf)


def _polynomial(question: Question, delay: Scalar) -> Scalar:
    operator = question.operator
    signal = question.signal
    if signal.ndim == 1:
        constant = jnp.sum(signal**2 * (1 - operator.subspace.average(signal.dtype)))
        linear = jnp.sum(signal**2 * operator.diagonal)
    else:
        constant = jnp.sum(signal**2)
        linear = lax.map(jax.checkpoint(operator.energy), signal.T[:, :, None]).sum()
    return question.measure.polynomial(delay, constant, linear)


@quick_jit
def _margin(clock: Clock, is_valid: Flag, largest: Scalar) -> Scalar:
    margin = clock.margin_at(jnp.where(largest > 0, largest, 1))
    return jnp.where(is_valid, jnp.where(largest > 0, margin, jnp.inf), 0)


@quick_jit
def _solve_below(operator: Operator, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
    is_below = operator.valid & (ceiling > bracket(operator, ceiling).upper)
    minus_one = jnp.array(-1, right.dtype)
    solution, steps = operator.solve(ceiling, minus_one, jnp.where(is_below, right, 0), jnp.array(1e-10, right.dtype))
    # L is zero outside the subspace. A solve that failed leaves zeros.
    return is_below, solution + jnp.where(steps < jnp.inf, right - operator.subspace.project(right), 0) / ceiling


def _feed_gains(question: Question, nodes: Any, gains: Any) -> Float[Array, " k"]:
    xp = np if runs_on_host(nodes) else jnp
    ends: Any = xp.stack([nodes, xp.full_like(nodes, question.operator.n)], axis=1)
    found = changes.feed_gains(question, ends, gains, *entries.forms_by_solves(question, ends))
    return _checked(found)


def _checked(values: Array) -> Array:
    """NaN marks a solve that failed. Where that can be seen it is an error, and else it counts as not finite."""
    if is_traced(values):
        return jnp.where(jnp.isnan(values), jnp.inf, values)
    if np.isnan(values).any():
        raise InputError(UNSOLVED)
    return values
