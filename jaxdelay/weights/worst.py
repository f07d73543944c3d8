"""The worst of several cases as one objective: ρ_ss after each failure, at each node, or at each loss.

A plain maximum stalls projected gradient. So the merit is its log-sum-exp, ever sharper from stage to stage.
The merit's gradient is that of the mix Σ π_c ρ_c at the softmax shares π. Any mix lies below the maximum, so where the
cases are convex, the certificate of that mix bounds the best worst case.

A sharper merit is a stiffer one. So the shares also serve as the next stage's prior, as in the exponential method of
multipliers, and the mix closes in on the maximum while the merit is still soft.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.evaluator import LinkEvaluator
from jaxdelay.model.measure import Measure
from jaxdelay.network.bridges import bridges
from jaxdelay.weights.objective import (
    Ceiling,
    HostVariables,
    Objective,
    Placement,
    Reading,
    Traits,
    Variables,
    WeightTask,
    quietly,
)

PerCase = Float[Array, " cases"]
Pull = Callable[[PerCase], Variables]
"""From a share to each case, the gradient of that mix."""

SOFTNESS_OF_NODES = 0.1
SOFTNESS_OF_FAILURES = 0.02
_STAGES_TO_HALVE = 3
_LEAST_PRIOR = 1e-4  # so that a case which has dropped out can come back


class Focus(NamedTuple):
    """How the maximum is smoothed. A case has the odds exp(prior + value/softness).

    One whose odds are below `cutoff` times the highest is not worth its gradient, and gets no share.
    """

    prior: Float[Array | np.ndarray, " cases"]
    softness: Scalar | np.float64
    cutoff: Scalar | np.float64

    @classmethod
    def sharp(cls, count: int, cutoff: float = 0.0) -> "Focus":
        """The maximum itself, of so many cases."""
        return cls(np.zeros(count), np.float64(0), np.float64(cutoff))


@dataclass(frozen=True)
class WorstCase(Objective):
    """The headroom is that of the `intact` network. `share` is the task's `share_of_total`."""

    intact: Objective
    share: Scalar | np.float64
    focus: Focus

    first_softness: ClassVar[float]
    """As a share of the worst case."""

    @abstractmethod
    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        """The value of each. Padding has -inf."""

    def values(self, x: Variables) -> PerCase:
        """Those of the `cases` alone."""
        return self.cases(x)[0]

    def value(self, x: Variables) -> Scalar:
        return smoothed(self.values(x), self.focus).worst

    def read(self, x: Variables, barrier: Scalar) -> Reading:
        values, pull = self.cases(x)
        worst, merit, shares, slack = smoothed(values, self.focus)
        if not self.traits.has_guard:
            return Reading(worst, merit, pull(shares), slack)
        push, push_gradient = self.barrier_term(x, barrier)
        return Reading(worst, merit + push, pull(shares) + push_gradient, slack)

    def refocused(self, x: HostVariables, count: int) -> Objective:
        found = smoothed(self.values(jax.device_put(x)), self.focus)
        if float(found.worst) == math.inf:
            return self
        prior = np.asarray(self.focus.prior)
        if self.focus.softness:
            shares = np.asarray(found.shares)
            prior = np.log(np.maximum(shares / shares.max(), _LEAST_PRIOR))
        softness = self.first_softness * np.float64(found.worst) / (1 + count / _STAGES_TO_HALVE)
        return replace(self, focus=self.focus._replace(prior=prior, softness=softness))

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        """`barrier · log guard`, with its gradient."""
        guarded = self.intact.read(x, barrier)
        plain = self.intact.unguarded().read(x, barrier)
        term = jnp.where(guarded.merit < jnp.inf, guarded.merit - plain.merit, jnp.inf)
        return term, guarded.gradient - plain.gradient

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        return self.share * self.intact.curvature(x, barrier / self.share)

    def load(self, x: HostVariables) -> float:
        return self.intact.load(x)

    def work(self) -> float:
        return 4 * self.intact.work()

    def ceilings(self) -> tuple[Ceiling, ...]:
        return self.intact.ceilings()

    def rounding(self) -> float:
        return self.intact.rounding() + 1e-9  # for the use of fewer poles

    def guard_slope(self, x: HostVariables) -> float:
        return self.intact.guard_slope(x)


class Smoothed(NamedTuple):
    """The maximum, its log-sum-exp, the cases' shares, and how far their mix lies below the maximum."""

    worst: Scalar
    merit: Scalar
    shares: PerCase
    slack: Scalar


@quick_jit
def smoothed(values: PerCase, focus: Focus) -> Smoothed:
    """At a softness of zero, one worst case has all the share. If the worst is infinite, none has any."""
    prior, softness, cutoff = focus
    worst = values.max()
    is_finite = worst < jnp.inf
    is_worst = jnp.arange(len(values)) == values.argmax()
    shortfall = jnp.where(is_worst, 0, worst - values)
    odds = jnp.where(is_finite & (softness > 0), jnp.exp(prior - shortfall / softness), is_worst.astype(values.dtype))
    kept = jnp.where(odds > cutoff * odds.max(), odds, 0)
    shares = jnp.where(is_finite, kept / kept.sum(), 0)
    slack = jnp.sum(shares * shortfall, where=shares > 0)
    return Smoothed(worst, worst + softness * jnp.log(odds.sum()), shares, slack)


def traits_of_worst(intact: Traits, task: WeightTask) -> Traits:
    """A node's variance counts as an output, so with uneven noise it is not known to be convex."""
    noise = task.model.noise
    is_even = noise is None or (noise.ndim == 1 and np.ptp(noise) == 0)
    is_convex = intact.is_convex and (task.objective == "worst-failure" or bool(is_even))
    return replace(intact, is_convex=is_convex, is_smoothed=True)


def failure_cases(task: WeightTask) -> tuple[Int[np.ndarray, " links"], Int[np.ndarray, " feeds"]]:
    """The variables, and the fed nodes, whose failure the other usable links can make up for.

    They are fixed once. Weights that would make a bridge of one of them have an infinite worst case.
    """
    model = task.model
    usable = np.flatnonzero(task.unit)
    is_bridge = bridges(model.network.n, task.edges[usable], model.network.directed, model.leaders)
    return usable[~is_bridge[: len(usable)]], model.fed_nodes[~is_bridge[len(usable) :]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OneCase(WorstCase):
    """ρ_ss itself, to stand beside other cases."""

    first_softness = SOFTNESS_OF_FAILURES

    def values(self, x: Variables) -> PerCase:
        return self.intact.value(x)[None]

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        value, _, gradient, _ = self.intact.unguarded().read(x, jnp.zeros((), x.dtype))
        return value[None], lambda share: jnp.where(share > 0, share * gradient, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OfModels(WorstCase):
    """The same cases in each of several models of one network, all of which must keep the headroom."""

    parts: tuple[WorstCase, ...]

    compiling = "never"

    @property
    def first_softness(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.parts[0].first_softness

    def values(self, x: Variables) -> PerCase:
        return jnp.concatenate([part.values(x) for part in self.parts])

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        values, pulls = zip(*(part.cases(x) for part in self.parts), strict=True)

        def pull(shares: PerCase) -> Variables:
            by_part = shares.reshape(len(pulls), -1)
            return sum((of_part(by_part[place]) for place, of_part in enumerate(pulls)), jnp.zeros_like(x))

        return jnp.concatenate(values), pull

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        terms = [part.barrier_term(x, barrier / len(self.parts)) for part in self.parts]
        return jax.tree.map(lambda *each: sum(each), *terms)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        return jnp.stack([part.curvature(x, barrier) for part in self.parts]).mean(axis=0)

    def load(self, x: HostVariables) -> float:
        return max(part.load(x) for part in self.parts)


def worst_of(*objectives: Objective) -> WorstCase:
    """The worst among objectives of one kind on the same variables, each of which may be a worst case itself."""
    parts = tuple(each if isinstance(each, WorstCase) else _as_one_case(each) for each in objectives)
    first = parts[0]
    focus = first.focus._replace(prior=np.tile(first.focus.prior, len(parts)))
    return _OfModels(first.traits, first.unit, first.intact, first.share, focus, parts)


def _as_one_case(intact: Objective) -> WorstCase:
    return _OneCase(replace(intact.traits, is_smoothed=True), intact.unit, intact, np.float64(1), Focus.sharp(1))


@dataclass(frozen=True)
class _OnLinks(WorstCase):
    """From an evaluator's answers alone. Its methods are for the host."""

    placement: Placement
    measure: Measure
    tau: Scalar

    compiling = "never"

    def gradient_of(self, evaluator: LinkEvaluator) -> Variables:
        """That of its ρ_ss."""
        return self.unit * self.placement.slopes(evaluator, self.tau, self.measure)[1]


@dataclass(frozen=True)
class _NodesOnLinks(_OnLinks):
    """A mix of the nodes' variances is the ρ_ss of one output."""

    first_softness = SOFTNESS_OF_NODES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        evaluator = self.placement.adding(self.unit * x)
        subspace = jax.tree.map(np.asarray, evaluator.subspace)
        with quietly():
            values = np.where(subspace.moving, evaluator.node_variance(self.tau), -math.inf)

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            if not shares.any():
                return jnp.zeros_like(x)
            # One row or all, so that few shapes are compiled.
            nodes = np.flatnonzero(shares) if np.count_nonzero(shares) == 1 else np.arange(len(shares))
            columns = np.sqrt(shares)[:, None] * np.equal.outer(np.arange(len(shares)), nodes)
            return self.gradient_of(replace(evaluator, output=subspace.project(columns).T))

        return jax.device_put(values), pull


@dataclass(frozen=True)
class _FailuresOnLinks(_OnLinks):
    """One pass gives every case's value, but each that has a share takes one more for its gradient.

    The cases are the failures of the `links`, those of the `feeds`, and the intact network.
    """

    links: Int[np.ndarray, " links"]
    feeds: Int[np.ndarray, " feeds"]

    first_softness = SOFTNESS_OF_FAILURES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        evaluator = self.placement.adding(self.unit * x)

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            parts = (shares[case] * self._gradient_after(evaluator, case) for case in np.flatnonzero(shares).tolist())
            return jax.device_put(sum(parts, np.zeros(len(x))))

        return jax.device_put(self._values(evaluator)), pull

    def _values(self, evaluator: LinkEvaluator) -> np.ndarray:
        system = evaluator.system
        intact = float(evaluator.value(self.tau, self.measure))
        if intact == math.inf:
            return np.full(len(self.links) + len(self.feeds) + 1, intact)
        with quietly():
            of_links = evaluator.link_gain(self.tau, system.edges, -system.weights, system.latency, self.measure)
            gains = np.where(np.asarray(system.weights) == 0, 0, of_links)[np.asarray(self.placement.rows)[self.links]]
            if len(self.feeds):
                nodes, changes = jax.device_put((self.feeds.astype(np.int32), -np.asarray(system.leaders)[self.feeds]))
                gains = np.append(gains, evaluator.feed_gain(self.tau, nodes, changes))
        return intact - np.append(gains, 0)

    def _gradient_after(self, evaluator: LinkEvaluator, case: int) -> np.ndarray:
        system = evaluator.system
        survives = np.ones(len(self.unit))
        if case < len(self.links):
            survives[self.links[case]] = 0
            weights = np.array(system.weights)
            weights[np.asarray(self.placement.rows)[self.links[case]]] = 0
            system = replace(system, weights=weights)
        elif case < len(self.links) + len(self.feeds):
            leaders = np.array(system.leaders)
            leaders[self.feeds[case - len(self.links)]] = 0
            system = replace(system, leaders=leaders)
        return survives * np.asarray(self.gradient_of(replace(evaluator, system=system)))


def worst_case_on_links(intact: Objective, placement: Placement, task: WeightTask) -> WorstCase:
    """For an objective whose evaluator works from the links."""
    traits = replace(traits_of_worst(intact.traits, task), is_dear=True)
    shared = (traits, intact.unit, intact, np.float64(task.share_of_total))
    asked = (placement, task.measure, jax.device_put(np.float64(task.tau)))
    if task.objective == "worst-node":
        return _NodesOnLinks(*shared, Focus.sharp(placement.evaluator.n), *asked)
    links, feeds = failure_cases(task)
    focus = Focus.sharp(len(links) + len(feeds) + 1, cutoff=_LEAST_PRIOR)
    return _FailuresOnLinks(*shared, focus, *asked, links, feeds)
