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
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Floats, Indices, Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.evaluator import quietly
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.model import bridges_of
from jaxdelay.weights.objective import Ceiling, Evaluation, Objective, Traits, Variables
from jaxdelay.weights.total import Total

PerCase = Float[Any, " cases"]
Pull = Callable[[PerCase], Variables]
"""From a share to each case, the gradient of that mix."""

SOFTNESS_OF_NODES = 0.1
SOFTNESS_OF_FAILURES = 0.02
_STAGES_TO_HALVE = 3
_LEAST_PRIOR = 1e-4  # so that a case which has dropped out can come back


class Smoothing(NamedTuple):
    """How the maximum is smoothed. A case has the odds exp(prior + value/softness).

    One whose odds are below `cutoff` times the highest is not worth its gradient, and gets no share.
    """

    prior: Float[Array | np.ndarray, " cases"]
    softness: Scalar | np.float64
    cutoff: Scalar | np.float64

    @classmethod
    def sharp(cls, count: int, cutoff: float = 0.0) -> "Smoothing":
        """The maximum itself, of so many cases."""
        return cls(np.zeros(count), np.float64(0), np.float64(cutoff))


@dataclass(frozen=True)
class WorstCase(Objective):
    """The headroom is that of the `intact` network. `share` is the criterion's `share_of_total`."""

    intact: Total
    share: Scalar | np.float64
    smoothing: Smoothing

    first_softness: ClassVar[float]
    """As a share of the worst case."""

    @abstractmethod
    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        """The value of each. Padding has -inf."""

    def values(self, x: Variables) -> PerCase:
        """Those of the `cases` alone."""
        return self.cases(x)[0]

    def value(self, x: Variables) -> Scalar:
        return smoothed(self.values(x), self.smoothing).worst

    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        values, pull = self.cases(x)
        worst, merit, shares, slack = smoothed(values, self.smoothing)
        if not self.traits.has_guard:
            return Evaluation(worst, merit, pull(shares), slack)
        push, push_gradient = self.barrier_term(x, barrier)
        return Evaluation(worst, merit + push, pull(shares) + push_gradient, slack)

    def sharpened(self, x: Variables, count: int) -> Objective:
        found = smoothed(self.values(x), self.smoothing)
        if float(found.worst) == math.inf:
            return self
        prior = np.asarray(self.smoothing.prior)
        if self.smoothing.softness:
            shares = np.asarray(found.shares)
            prior = np.log(np.maximum(shares / shares.max(), _LEAST_PRIOR))
        softness = self.first_softness * np.float64(found.worst) / (1 + count / _STAGES_TO_HALVE)
        return replace(self, smoothing=self.smoothing._replace(prior=prior, softness=softness))

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        """`barrier · log guard`, with its gradient."""
        guarded = self.intact.read(x, barrier)
        value, gradient = self.intact.with_gradient(x)
        return jnp.where(guarded.merit < jnp.inf, guarded.merit - value, jnp.inf), guarded.gradient - gradient

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        return self.share * self.intact.curvature(x, barrier / self.share)

    def load(self, x: Variables) -> float:
        return self.intact.load(x)

    def work(self) -> float:
        return 4 * self.intact.work()

    def ceilings(self) -> tuple[Ceiling, ...]:
        return self.intact.ceilings()

    def rounding(self) -> float:
        return self.intact.rounding() + 1e-9  # for the use of fewer poles

    def guard_slope(self, x: Variables) -> float:
        return self.intact.guard_slope(x)


class Smoothed(NamedTuple):
    """The maximum, its log-sum-exp, the cases' shares, and how far their mix lies below the maximum."""

    worst: Scalar
    merit: Scalar
    shares: PerCase
    slack: Scalar


@quick_jit
def smoothed(values: PerCase, smoothing: Smoothing) -> Smoothed:
    """At a softness of zero, one worst case has all the share. If the worst is infinite, none has any."""
    prior, softness, cutoff = smoothing
    worst = values.max()
    is_finite = worst < jnp.inf
    is_worst = jnp.arange(len(values)) == values.argmax()
    shortfall = jnp.where(is_worst, 0, worst - values)
    odds = jnp.where(is_finite & (softness > 0), jnp.exp(prior - shortfall / softness), is_worst.astype(values.dtype))
    kept = jnp.where(odds > cutoff * odds.max(), odds, 0)
    shares = jnp.where(is_finite, kept / kept.sum(), 0)
    slack = jnp.sum(shares * shortfall, where=shares > 0)
    return Smoothed(worst, worst + softness * jnp.log(odds.sum()), shares, slack)


@pytree
class _OneCase(WorstCase):
    """ρ_ss itself, to stand beside other cases."""

    first_softness = SOFTNESS_OF_FAILURES

    def values(self, x: Variables) -> PerCase:
        return self.intact.value(x)[None]

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        value, gradient = self.intact.with_gradient(x)
        return value[None], lambda share: jnp.where(share > 0, share * gradient, 0)


@pytree
class _OfModels(WorstCase):
    """The same cases in each of several models of one network, all of which must keep the headroom."""

    parts: tuple[WorstCase, ...]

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

    def load(self, x: Variables) -> float:
        return max(part.load(x) for part in self.parts)


def worst_of(*objectives: Total | WorstCase) -> WorstCase:
    """The worst among objectives of one kind on the same variables, each of which may be a worst case itself."""
    parts = tuple(each if isinstance(each, WorstCase) else _as_one_case(each) for each in objectives)
    first = parts[0]
    smoothing = first.smoothing._replace(prior=np.tile(first.smoothing.prior, len(parts)))
    return _OfModels(first.traits, first.unit, first.intact, first.share, smoothing, parts)


def _as_one_case(intact: Total) -> WorstCase:
    return _OneCase(replace(intact.traits, is_smoothed=True), intact.unit, intact, np.float64(1), Smoothing.sharp(1))


@dataclass(frozen=True)
class _Nodes(WorstCase):
    """On the host, from an evaluator's answers alone. A mix of the nodes' variances is the ρ_ss of one output."""

    first_softness = SOFTNESS_OF_NODES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        evaluator = self.intact.at(x)
        subspace = evaluator.system.subspace
        with quietly():
            values = np.where(subspace.moving, evaluator.node_variance(self.intact.tau), -math.inf)

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            if not shares.any():
                return np.zeros(len(x))
            # One row or all, so that few shapes are compiled.
            nodes = np.flatnonzero(shares) if np.count_nonzero(shares) == 1 else np.arange(len(shares))
            columns = np.sqrt(shares)[:, None] * np.equal.outer(np.arange(len(shares)), nodes)
            return self.intact.with_slopes(
                evaluator.seeing(subspace.project(columns).T, evaluator.noise), self.intact.tau
            )[1]

        return values, pull


@dataclass(frozen=True)
class _Failures(WorstCase):
    """On the host. One pass gives every case's value, but each that has a share takes one more for its gradient.

    The cases are the failures of these `rows` of the branches, and then the intact network.
    """

    rows: Indices

    first_softness = SOFTNESS_OF_FAILURES

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        tau = self.intact.tau
        evaluator = self.intact.at(np.asarray(x)).sharing_work(tau)
        branches = evaluator.system.branches()
        values = np.full(len(self.rows) + 1, float(evaluator.value(tau)))
        if values[0] < math.inf:
            removals = branches.take(self.rows).negated()
            with quietly():
                values[:-1] -= np.where(removals.weights == 0, 0, evaluator.gain(tau, removals))

        def gradient_after(case: int) -> Floats:
            survives = ~np.isin(np.arange(branches.size), self.rows[case : case + 1])
            failed = evaluator.with_system(evaluator.system.with_branch_weights(survives * branches.weights))
            return survives[: len(x)] * np.asarray(self.intact.with_slopes(failed, tau)[1])

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            return sum(
                (shares[case] * gradient_after(case) for case in np.flatnonzero(shares).tolist()), np.zeros(len(x))
            )

        return values, pull


def failure_cases(intact: Total) -> Indices:
    """The rows of the branches whose failure the other usable ones can make up for.

    They are fixed once. Weights that would make a bridge of one of them have an infinite worst case.
    """
    usable = intact.evaluator.system.changed(weights=1.0 * (intact.unit != 0))
    return np.flatnonzero(usable.branches().weights)[~bridges_of(usable)]


def worst_case_by_answers(intact: Total, traits: Traits, share: float, criterion: Criterion) -> WorstCase:
    """For an evaluator that has no dense decomposition."""
    shared = (replace(traits, is_costly=True), intact.unit, intact, np.float64(share))
    if criterion.over_nodes:
        return _Nodes(*shared, Smoothing.sharp(intact.evaluator.n))
    rows = failure_cases(intact)
    return _Failures(*shared, Smoothing.sharp(len(rows) + 1, cutoff=_LEAST_PRIOR), rows)
