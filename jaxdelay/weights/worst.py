"""The worst of several cases as one objective: ρ_ss after each failure of a link or a leader, at each node or loss.

Newton's method takes each case as a constraint, and needs the gradient of every one.

A plain maximum stalls projected gradient. So its merit is its log-sum-exp, ever sharper from stage to stage.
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

from jaxdelay.compute.arrays import Flag, Scalar, namespace
from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.evaluator import Taylor
from jaxdelay.weights.objective import Ceiling, Cone, Evaluation, Expansion, Objective, Variables
from jaxdelay.weights.total import Total

PerCase = Float[Any, " cases"]
Pull = Callable[[PerCase], Variables]
"""From a share to each case, the gradient of that mix."""

SOFTNESS_OF_NODES = 0.1
SOFTNESS_OF_FAILURES = 0.02
_STAGES_TO_HALVE = 3
LEAST_PRIOR = 1e-4  # so that a case which has dropped out can come back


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

    @property
    def case_count(self) -> int:
        return len(self.smoothing.prior)

    def plain_values(self, x: Variables) -> PerCase:
        """`values`, where no derivative is wanted."""
        return self.values(x)

    def value(self, x: Variables) -> Scalar:
        return self.plain_values(x).max()

    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        values, pull = self.cases(x)
        worst, merit, shares, slack = smoothed(values, self.smoothing)
        if not self.traits.has_guard:
            return Evaluation(worst, merit, pull(shares), slack)
        push, push_gradient = self.barrier_term(x, barrier)
        return Evaluation(worst, merit + push, pull(shares) + push_gradient, slack)

    def sharpened(self, x: Variables, count: int) -> Objective:
        found = smoothed(self.plain_values(x), self.smoothing)
        if float(found.worst) == math.inf:
            return self
        prior = np.asarray(self.smoothing.prior)
        if self.smoothing.softness:
            shares = np.asarray(found.shares)
            prior = np.log(np.maximum(shares / shares.max(), LEAST_PRIOR))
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

    def cone(self) -> Cone | None:
        return self.intact.cone()

    def log_guard(self, x: Variables) -> Scalar:
        return self.intact.log_guard(x)

    def has_room(self, x: Variables) -> Flag:
        return self.intact.has_room(x)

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

    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        found = self.intact.expand(x, shares)
        return found._replace(hessian=shares[0] * found.hessian)


@pytree
class _OfModels(WorstCase):
    """The same cases in each of several models of one network, each of which must keep its own headroom."""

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

    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        by_part = shares.reshape(len(self.parts), -1)
        expansions = (part.expand(x, by_part[place]) for place, part in enumerate(self.parts))
        values, gradients, hessians, resistances, slacks = zip(*expansions, strict=True)
        join = namespace(*values).concatenate
        # The guards add up. Only the first part has its cone.
        others = zip(self.parts[1:], slacks[1:], strict=True)
        slacks = [slacks[0], *(slack or part.intact.slack_without_cone(x) for part, slack in others)]
        guards = [slack.to_the(-1) for slack in slacks if slack is not None]
        slack = Taylor.sum(guards).to_the(-1) if guards else None
        largest = namespace(*resistances).stack(resistances).max(axis=0)
        return Expansion(join(values), join(gradients), sum(hessians), largest, slack)

    def barrier_term(self, x: Variables, barrier: Scalar) -> tuple[Scalar, Variables]:
        terms = [part.barrier_term(x, barrier / len(self.parts)) for part in self.parts]
        return jax.tree.map(lambda *each: sum(each), *terms)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        return jnp.stack([part.curvature(x, barrier) for part in self.parts]).mean(axis=0)

    def load(self, x: Variables) -> float:
        return max(part.load(x) for part in self.parts)

    def has_room(self, x: Variables) -> Flag:
        return all(part.has_room(x) for part in self.parts)


def worst_of(*objectives: Total | WorstCase) -> WorstCase:
    """The worst among objectives of one kind on the same variables, each of which may be a worst case itself."""
    parts = tuple(each if isinstance(each, WorstCase) else _as_one_case(each) for each in objectives)
    first = parts[0]
    smoothing = first.smoothing._replace(prior=np.tile(first.smoothing.prior, len(parts)))
    traits = replace(first.traits, has_guard=any(part.traits.has_guard for part in parts))
    return _OfModels(traits, first.unit, first.intact, first.share, smoothing, parts)


def _as_one_case(intact: Total) -> WorstCase:
    return _OneCase(replace(intact.traits, is_smoothed=True), intact.unit, intact, np.float64(1), Smoothing.sharp(1))
