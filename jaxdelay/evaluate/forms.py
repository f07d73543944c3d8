"""What one link does to the measure, in closed form.

For a term's resolvent A and a link's b = e_i - e_j, all follows from two quadratic forms: the `resistance` bᵀA b
and the `biharmonic` form bᵀA L_o A b. For G and the default output, the second is the squared biharmonic distance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.model.measure import Measure


class Forms(NamedTuple):
    """The quadratic forms of some links: one array to a term of the measure, and `seen` = bᵀL_o b."""

    resistance: Sequence[Array]
    biharmonic: Sequence[Array]
    seen: Array

    def slope(self, measure: Measure, tau: Array) -> Array:
        """dρ/dw."""
        terms = zip(measure.terms(tau), self.biharmonic, strict=True)
        return measure.polynomial(tau, 0, self.seen) - sum(t.factor * t.slope * biharmonic for t, biharmonic in terms)

    def change(self, measure: Measure, tau: Array, weights: Array) -> Array:
        """The change in ρ from adding `weights`, by Sherman-Morrison; +inf past the margin or disconnection."""
        # The terms go over one denominator, since division is the slow part.
        numerator = 0
        denominator = 1
        slacks = []
        for term, resistance, biharmonic in zip(measure.terms(tau), self.resistance, self.biharmonic, strict=True):
            slack = 1 + term.slope * weights * resistance
            slacks.append(slack)
            numerator = numerator * slack + term.factor * term.slope * biharmonic * denominator
            denominator = denominator * slack
        allowed = leaves_room(slacks[0], slacks[1])
        per_weight = measure.polynomial(tau, 0, self.seen) - numerator / jnp.where(allowed, denominator, 1)
        return jnp.where(allowed, weights * per_weight, jnp.inf)

    def feed_change(self, measure: Measure, tau: Array, gains: Array) -> Array:
        """`change` for gains that may be infinite. That is its limit 1/w = 0, for a measure with no polynomial part."""
        is_infinite = gains == jnp.inf
        terms = zip(measure.terms(tau), self.resistance, self.biharmonic, strict=True)
        limit = -sum(term.factor * biharmonic / jnp.where(own > 0, own, 1) for term, own, biharmonic in terms)
        return jnp.where(is_infinite, limit, self.change(measure, tau, jnp.where(is_infinite, 0, gains)))


def leaves_room(to_disconnection: Array, to_margin: Array) -> Array:
    """Whether a change is allowed, given the factors by which it shrinks the determinants of the first two terms.

    One that lands on the margin to within rounding is not: an output blind to that mode would never show it.
    """
    eps = float(jnp.finfo(to_margin.dtype).eps)
    return (to_disconnection > 64 * eps) & (to_margin > eps**0.6)


def bridge_threshold(n: int, spread: float = 1.0) -> float:
    """Removing a link multiplies the weighted number of spanning trees by 1 - w bᵀG b. Below this, it is a bridge.

    The factor is 0 for a bridge. For any other link it is at least 1/(n · spread), where `spread` is the heaviest
    weight over the lightest, since a path of fewer than n links goes round it.
    """
    return 0.5 / (n * spread)
