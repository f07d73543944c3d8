"""From the resolvents of a measure's terms to values, slopes and gains, for every way of supplying them.

For a term's resolvent A and a branch's b = e_i - e_j, all follows from two quadratic forms: the `resistance` bᵀA b and
the `biharmonic` form bᵀA L_o A b. For G and the default output, the second is the squared biharmonic distance.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdelay.compute.arrays import Columns, Edges, Flag, PerNode, Scalar, eps_of, is_traced, namespace
from jaxdelay.compute.backend import eager_or_compiled, xp
from jaxdelay.evaluate.evaluator import Evaluator, PerBranch, masked_slopes
from jaxdelay.model.branches import Branches, at_ends, cancels
from jaxdelay.model.clock import Clock
from jaxdelay.model.measure import Measure
from jaxdelay.model.parts import TRACES
from jaxdelay.model.signal import Signal
from jaxdelay.model.system import System


class Forms(NamedTuple):
    """The quadratic forms of some branches: one array to a term of the measure, and `seen` = bᵀL_o b."""

    resistance: Any
    biharmonic: Any
    seen: Any

    def slope(self, measure: Measure) -> Any:
        """dρ/dw."""
        terms = zip(measure.terms(), self.biharmonic, strict=True)
        return measure.polynomial(0, self.seen) - sum(term.factor * term.slope * form for term, form in terms)

    def curvature(self, measure: Measure) -> Any:
        """∂²ρ/∂w², from as many of the first terms as it has."""
        terms = zip(measure.terms(), self.resistance, self.biharmonic, strict=False)
        return sum(2 * term.factor * term.slope**2 * resistance * abs(form) for term, resistance, form in terms)

    def slacks(self, measure: Measure, weights: Any) -> list[Any]:
        """The factor by which adding `weights` multiplies the determinant of each term's matrix."""
        return [1 + term.slope * weights * form for term, form in zip(measure.terms(), self.resistance, strict=True)]

    def change(self, measure: Measure, weights: Any, error: float = 0.0) -> Any:
        """The change in ρ from adding `weights`, by Sherman-Morrison; +inf unless that `leaves_room`."""
        # The terms go over one denominator, since division is the slow part.
        slacks = self.slacks(measure, weights)
        falls = [term.factor * term.slope * form for term, form in zip(measure.terms(), self.biharmonic, strict=True)]
        numerator = falls[0]
        denominator = slacks[0]
        for fall, slack in zip(falls[1:], slacks[1:], strict=True):
            numerator = numerator * slack + fall * denominator
            denominator = denominator * slack
        allowed = leaves_room(*slacks[:2], error=error)
        where = namespace(allowed).where
        per_weight = measure.polynomial(0, self.seen) - numerator / where(allowed, denominator, 1)
        return where(allowed, weights * per_weight, np.inf)

    def change_or_limit(self, measure: Measure, weights: Any, error: float = 0.0) -> Any:
        """`change` for weights that may be infinite. It is then the limit 1/w = 0, without the polynomial part."""
        where = namespace(weights, self.seen).where
        is_infinite = weights == np.inf
        terms = zip(measure.terms(), self.resistance, self.biharmonic, strict=True)
        limit = -sum(term.factor * biharmonic / where(own > 0, own, 1) for term, own, biharmonic in terms)
        return where(is_infinite, limit, self.change(measure, where(is_infinite, 0, weights), error))


def leaves_room(to_disconnection: Any, to_margin: Any = 1.0, error: float = 0.0) -> Any:
    """Whether a change neither cuts nor destabilises, given the slacks of the first two terms and their `error`.

    One that lands on the margin to within rounding does: an output blind to that mode would never show it.
    """
    eps = eps_of(to_disconnection)
    return (to_disconnection > max(64 * eps, error)) & (to_margin > max(eps**0.6, error))


def bridge_threshold(n: int, spread: float = 1.0) -> float:
    """Removing a link multiplies the weighted number of spanning trees by 1 - w bᵀG b. Below this, it is a bridge.

    The factor is 0 for a bridge. For any other link it is at least 1/(n · spread), where `spread` is the heaviest
    weight over the lightest, since a path of fewer than n links goes round it.
    """
    return 0.5 / (n * spread)


class AtDelay(NamedTuple):
    """What the formulas need beside the resolvents. Unless it `is_finite`, these are stand-ins that cause no NaN."""

    measure: Measure
    signal: Signal
    branches: Branches
    is_finite: Flag

    def polynomial(self) -> Scalar:
        """The part of the measure that has no pole."""
        return self.measure.polynomial(self.signal.trace(), self.signal.energy(self.branches))

    @eager_or_compiled
    def variances(self, diagonals: Float[Array, "terms n"]) -> PerNode:
        """Of each node under unit noise, from the diagonal of each term's resolvent."""
        subspace = self.signal.subspace
        degrees = self.branches.degrees(len(subspace.moving))
        total = self.measure.polynomial(1 - subspace.average(diagonals.dtype), degrees)
        total += xp.sum(self.measure.stacked_terms().factor[:, None] * diagonals, axis=0)
        return xp.where(self.is_finite, xp.where(subspace.moving, total, 0), xp.inf)

    def lost_with_each_node(self) -> PerNode:
        """What the polynomial part loses when a node becomes the reference, and its row and column leave L."""
        signal = self.signal
        seen = signal.at_nodes()
        linear = seen * self.branches.degrees(len(seen))
        if not signal.is_diagonal:  # the row and the column each hold (L_o L)_ii, and share their diagonal entry
            linear = 2 * xp.sum(signal.factor * self.branches.times(signal.factor), axis=1) - linear
        return self.measure.polynomial(seen, linear)


@dataclass(frozen=True)
class ByResolvents(Evaluator):
    """A model that has modes. A subclass supplies traces and diagonals, forms on branches, solves and λ_n."""

    TAKES = TRACES

    @abstractmethod
    def forms(self, tau: Scalar, ends: Edges) -> tuple[AtDelay, Forms]:
        """Of any branches."""

    @abstractmethod
    def fastest(self) -> Scalar:
        """λ_n."""

    @abstractmethod
    def solve_below(self, ceiling: Scalar, right: Columns) -> tuple[Flag, Columns]:
        """Whether λ_n is below the `ceiling`, and (ceiling·I - L)⁻¹ · right. It has no derivative."""

    @abstractmethod
    def cuts(self, changes: Branches) -> Bool[Array, " changes"]:
        """Which changes remove a bridge."""

    @property
    def error_of_forms(self) -> float:
        """Beyond rounding, as a share."""
        return 0.0

    def energy(self, columns: Columns) -> Scalar:
        """Tr[XᵀL X]."""
        return self.system.branches().energy(xp.where(self.system.subspace.moving[:, None], columns, 0))

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        return slopes_from(self.system, *self.forms(tau, branches.ends), branches.ends)

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        at, forms = self.forms(tau, changes.ends)
        return gains_from(self.system, at, forms, changes, self.cuts(changes), error=self.error_of_forms)


def removed_bridges(present: PerBranch, amounts: PerBranch, unweighted: Callable[[], PerBranch], n: int) -> Array:
    """Which amounts take away all the weight that is `present` on a bridge.

    `unweighted` gives the resistances with every weight 1, where no rounding can hide one.
    """
    removes = cancels(present, amounts)
    if not is_traced(removes) and not removes.any():
        return removes
    return removes & (1 - unweighted() < bridge_threshold(n + 1))


@eager_or_compiled
def margin_from(clock: Clock, fastest: Scalar, is_valid: Flag) -> Scalar:
    """The delay margin for this λ_n. It is zero for a network that is invalid, or unstable with no delay."""
    margin = clock.margin_at(xp.where(fastest > 0, fastest, 1))
    return xp.where(is_valid, xp.where(fastest > 0, margin, xp.inf), 0)


@eager_or_compiled
def slopes_from(system: System, at: AtDelay, forms: Forms, ends: Edges) -> PerBranch:
    return masked_slopes(system, ends, forms.slope(at.measure), at.is_finite)


@eager_or_compiled
def gains_from(system: System, at: AtDelay, forms: Forms, changes: Branches, cuts: Array, *, error: float) -> PerBranch:
    """The fall in ρ from each change, given its forms."""
    if system.leaders is None:
        change = forms.change(at.measure, changes.weights, error)
    else:
        is_pinned = changes.is_feed & (changes.weights == xp.inf)
        change = forms.change_or_limit(at.measure, changes.weights, error)
        change -= xp.where(is_pinned, at_ends(at.lost_with_each_node(), changes.ends[:, 1]), 0)
        cuts = cuts | (~is_pinned & (changes.weights == xp.inf))
    return xp.where(at.is_finite & system.admits(changes.ends) & ~cuts, -change, -xp.inf)
