"""The model with modes, estimated by random probes and iterative solves, in time linear in the links."""

import math
from dataclasses import KW_ONLY, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdelay.compute.arrays import Columns, Edges, Flag, Floats, PerLink, PerNode, Scalar, eps_of, is_traced
from jaxdelay.compute.backend import is_eager, quick_jit, xp
from jaxdelay.compute.loops import at_each
from jaxdelay.compute.pytrees import pytree
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import Answer, Assessment, Delays, PerBranch, resolved
from jaxdelay.evaluate.probes.entries import (
    biharmonic_by_probes,
    diagonal_resistances,
    diagonals_by_probes,
    forms_by_solves,
    resistance_by_probes,
)
from jaxdelay.evaluate.probes.largest import Bracket, bracket, with_slope_of_mode
from jaxdelay.evaluate.probes.probes import (
    WIDTH,
    Goal,
    Key,
    Question,
    Sample,
    few_poles,
    key_of,
    sample_trace,
    screen,
    verdict,
)
from jaxdelay.evaluate.probes.products import MOST_STEPS, Operator, Pattern
from jaxdelay.evaluate.resolvents import AtDelay, ByResolvents, Forms, gains_from, margin_from, slopes_from
from jaxdelay.model.branches import Branches
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import SURROGATE
from jaxdelay.model.model import bridges_of
from jaxdelay.model.padding import pad
from jaxdelay.model.signal import Signal, parts_of
from jaxdelay.model.system import System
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
    converged: Flag
    probes: Int[Array, ""]


@pytree
class Probes(ByResolvents):
    """Estimates `system`, with an output or with noise, by the probes of one `key`."""

    _: KW_ONLY
    pattern: Pattern
    key: Key
    goal: Goal

    @classmethod
    def of(cls, system: System, output: Output, noise: Noise, tolerance: Any = TOLERANCE, seed: Any = 0) -> "Probes":
        """It refuses by name what probes cannot estimate."""
        cls.TAKES.check(parts_of(system, output, noise), "an estimate", "leave the evaluator at auto, or use rho_ss")
        if not is_traced(system.weights) and np.any(np.asarray(system.weights) < 0) and system.node_count is None:
            raise InputError("an estimate needs weights of zero or more; use rho_ss for negative ones")
        goal = Goal(tolerance if is_traced(tolerance) else np.asarray(tolerance, system.weights.dtype), np.int32(0))
        return cls(system, output, noise, pattern=Pattern.of(system.n, system.edges), key=key_of(seed), goal=goal)

    def for_searching(self, batches: int) -> "Probes":
        """With probes that `assess` never uses: so many batches of them, or for 0 as many as the tolerance needs."""
        return replace(self, key=self.key | _SEARCHING, goal=self.goal._replace(batches=np.int32(batches)))

    @property
    def entry_batches(self) -> int:
        """How many batches of probes give a number to each node or link."""
        return int(np.clip(_WORK_FOR_ENTRIES / WIDTH / len(self.pattern.columns), 2, 128))

    def estimate(self, tau: Scalar) -> tuple[Estimate, str]:
        """With a note on what went wrong, if anything did and that can be seen."""
        question = self.question(tau)
        found = _estimate(question, self.goal, sample_trace(question, self.goal))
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

    def value(self, tau: Delays) -> Delays:
        return self.evaluate(tau).value

    def evaluate(self, tau: Delays) -> Answer:
        doubts = []

        def value_at(delay: Scalar) -> Scalar:
            found, trouble = self.estimate(delay)
            doubts.append(trouble)
            return found.value

        value = at_each(value_at, tau, stage="estimating at each delay", shared=self)
        return Answer(value, max(doubts) or self._note())

    def assess(self, delay: Delay) -> Assessment:
        margin = float(self.margin())
        tau = resolved(delay, margin)
        found, trouble = replace(self, key=self.key & ~_SEARCHING).estimate(self.scalar(tau))
        if trouble == UNSOLVED:  # as +inf, it would pass for instability
            raise InputError(UNSOLVED)
        rho = float(found.value)
        doubt = trouble or (self._note() if rho < math.inf else "")
        return Assessment(tau, margin, rho, doubt, float(found.standard_error) if doubt else None)

    def delay_slope(self, tau: Delays) -> Delays:
        is_plain = self.system.period is None and self.system.effort is None
        if np.ndim(tau) or not is_plain or is_traced(tau) or not is_eager():
            return super().delay_slope(tau)
        question = self.question(tau)  # this way shares the value's compiled code
        return _delay_slope(question, sample_trace(question, self.goal))

    def margin(self) -> Scalar:
        return self.find_margin().value

    def find_margin(self) -> Answer:
        """Its safe end: the network is stable below it."""
        ends = self.largest_eigenvalue()
        margin = margin_from(self.system.clock, ends.upper, self.operator.valid)
        if is_traced(ends):
            return Answer(margin)
        width = 1 - float(ends.lower) / float(ends.upper) if ends.upper else 0
        if width < max(1e-6, 1e3 * eps_of(margin)):
            return Answer(margin)
        return Answer(
            margin, f"the delay margin errs on the safe side, by up to {100 * width:.2g}%", width * float(margin)
        )

    def fastest(self) -> Scalar:
        """λ_n, from the safe side."""
        return self.largest_eigenvalue().upper

    def largest_eigenvalue(self) -> Bracket:
        """λ_n, from both sides. Its derivative is that of the Rayleigh quotient of its mode."""
        if is_eager():
            return self._bracket
        ends = bracket(self.operator, self.scalar(np.nan))
        return ends._replace(upper=with_slope_of_mode(self.operator, ends.upper))

    def node_variance(self, tau: Scalar) -> PerNode:
        if self.noise is not None:
            raise InputError("probes cannot estimate the nodes' variances under uneven noise; leave out the noise")
        question = self.question(tau)
        return _checked(question.at_delay.variances(diagonals_by_probes(question, self.entry_batches)))

    def covariance(self, tau: Scalar) -> Array:
        raise InputError("probes cannot estimate a whole covariance; use node_variance, or an output of few rows")

    def forms(self, tau: Scalar, ends: Edges) -> tuple[AtDelay, Forms]:
        question = self.question(tau)
        return _with_signal(question, ends, *forms_by_solves(question, ends))

    def cuts(self, changes: Branches) -> Bool[Array, " changes"]:
        """None that it could tell. A bridge leaves less slack than the error of a solve."""
        return xp.zeros(changes.size, bool)

    @property
    def error_of_forms(self) -> float:
        return 1e-6 if self.dtype == np.float64 else 1e-3

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        if branches.size <= MOST_SOLVED:
            return super().sensitivity(tau, branches)
        question = self.question(tau)
        biharmonic = biharmonic_by_probes(question, branches.ends, self.entry_batches)
        return slopes_from(self.system, *_with_signal(question, branches.ends, None, biharmonic), branches.ends)

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        """Only a solve can tell whether more weight on a branch is stable, so probes serve removals alone."""
        if changes.size <= MOST_SOLVED or is_traced((self, tau, changes)) or not is_eager():
            return super().gain(tau, changes)
        system = jax.tree.map(np.asarray, self.system)
        changes = jax.tree.map(np.asarray, changes)
        own = system.branches()
        rows = own.rows_of(changes.ends)
        is_removal = (rows >= 0) & (changes.weights == -own.weights[rows])
        if not (is_removal | (changes.weights == 0)).all():
            return super().gain(tau, changes)
        return cast(Array, np.where(is_removal, self._removal_gains(tau, system)[rows], 0))

    def _removal_gains(self, tau: Scalar, system: System) -> Floats:
        """On the host: the gain from removing each of its branches, by probes. The worst few get a solve."""
        question = self.question(tau)
        removals = system.branches().negated()
        resistance = resistance_by_probes(question, self.entry_batches)
        at, forms = _with_signal(
            question, removals.ends, resistance, biharmonic_by_probes(question, removals.ends, self.entry_batches)
        )

        # No estimate could tell a bridge from a link that is nearly one.
        is_bridge = np.zeros(removals.size, bool)
        is_bridge[removals.weights != 0] = bridges_of(system)
        gains = np.array(gains_from(system, at, forms, removals, cast(Array, is_bridge), error=self.error_of_forms))
        can_fail = np.flatnonzero((gains > -np.inf) & (removals.weights != 0))
        worst = can_fail[np.argsort(gains[can_fail], kind="stable")[:_WORST_FAILURES]]
        gains[worst] = super().gain(tau, removals.take(worst))
        return gains

    @property
    def operator(self) -> Operator:
        """Its matrix."""
        return self._screened()[0]

    def question(self, tau: Scalar) -> Question:
        """The network at this delay."""
        operator, signal, is_sound, is_too_long = self._screened()
        system = self.system
        measure, ceiling = few_poles(system.clock, system.effort, tau, self.surrogate, shares_code=is_eager())
        delay, is_finite, is_too_near = verdict(is_sound, measure.delay, ceiling, bracket(operator, ceiling))
        return Question(operator, measure._replace(delay=delay), signal, self.key, is_finite, is_too_near, is_too_long)

    def curvature(self, tau: Scalar) -> PerLink:
        """That of ρ̃, with the resistances that L's diagonal alone would give."""
        question = replace(self, surrogate=SURROGATE).question(tau)
        edges = self.system.edges
        forms = Forms(diagonal_resistances(question, edges), biharmonic_by_probes(question, edges, 2), None)
        return forms.curvature(question.measure)

    def solve_below(self, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
        return _solve_below(lax.stop_gradient(self.operator), ceiling, right)

    def sharing_plan(self, system: System) -> Self:
        """The same probes judge both networks, so that most of their error cancels in the difference."""
        size = len(self.system.edges)
        system = pad(system, self.n, size if len(system.edges) <= size else None)
        return replace(self, system=system, pattern=Pattern.of(self.n, system.edges))

    def _screened(self) -> tuple[Operator, Signal, Flag, Flag]:
        return self._screened_once if is_eager() else screen(self.system, self.pattern, self.output, self.noise)

    @cached_property
    def _screened_once(self) -> tuple[Operator, Signal, Flag, Flag]:
        return screen(self.system, self.pattern, self.output, self.noise)

    @cached_property
    def _bracket(self) -> Bracket:
        report("bounding the largest eigenvalue")
        return bracket(self.operator, self.scalar(np.nan))

    def _note(self) -> str:
        within = "" if is_traced(self.goal) else f", with a standard error of at most {100 * self.goal.tolerance:.2g}%"
        return f"rho_ss is an estimate by random probes{within}"


@quick_jit
def _estimate(question: Question, goal: Goal, sample: Sample) -> Estimate:
    """The sample with the polynomial part, unless it holds that."""
    value = sample.value if question.probes_polynomial else sample.value + question.at_delay.polynomial()
    has_value = question.is_finite & (sample.steps < jnp.inf)
    is_in_doubt = jnp.asarray(question.is_finite) | question.is_too_near | question.is_too_long
    # What the solves and rounding may leave, so that an output of low rank claims no more than it has.
    floor = (1e-7 if value.dtype == np.float64 else 1e-5) * abs(lax.stop_gradient(value))
    error = jnp.where(has_value, jnp.maximum(sample.standard_error, floor), jnp.where(is_in_doubt, jnp.inf, 0))
    has_converged = jnp.where(has_value, error <= goal.tolerance * value, ~is_in_doubt)
    return Estimate(jnp.where(has_value, value, jnp.inf), error, has_converged, sample.probes.astype("int32"))


@quick_jit
def _delay_slope(question: Question, sample: Sample) -> Scalar:
    def polynomial(tau: Scalar) -> Scalar:
        return question.at_delay._replace(measure=question.measure._replace(delay=tau)).polynomial()

    slope = sample.delay_slope + jax.grad(polynomial)(question.measure.delay)
    return jnp.where(question.is_finite & (sample.steps < jnp.inf), slope, jnp.inf)


@quick_jit
def _solve_below(operator: Operator, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
    is_below = operator.valid & (ceiling > bracket(operator, ceiling).upper)
    minus_one = jnp.array(-1, right.dtype)
    solution, steps = operator.solve(ceiling, minus_one, jnp.where(is_below, right, 0), jnp.array(1e-10, right.dtype))
    # L is zero outside the subspace. A solve that failed leaves zeros.
    return is_below, solution + jnp.where(steps < jnp.inf, right - operator.subspace.project(right), 0) / ceiling


def _with_signal(question: Question, ends: Edges, resistance: Any, biharmonic: Any) -> tuple[AtDelay, Forms]:
    at = question.at_delay
    if not is_traced(biharmonic):
        _checked(biharmonic)
    is_solved = ~jnp.isnan(biharmonic).any()
    return at._replace(is_finite=at.is_finite & is_solved), Forms(resistance, biharmonic, at.signal.across(ends))


def _checked(values: Array) -> Array:
    """NaN marks a solve that failed. Where that can be seen it is an error, and else it counts as not finite."""
    if is_traced(values):
        return jnp.where(jnp.isnan(values), jnp.inf, values)
    if np.isnan(values).any():
        raise InputError(UNSOLVED)
    return values
