"""What one link does to the measure, in closed form.

For a term's resolvent A and a link's b = e_i - e_j, all follows from two quadratic forms: the `resistance` bᵀA b
and the `exposure` bᵀA L_o A b.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.measure.inputs import LaplacianLike, are_nodes, as_delay, as_edges, as_laplacian, as_output, one_to_a_link
from jaxdelay.measure.matrices import across, gram, resolvent, sandwich, unweighted
from jaxdelay.measure.poles import NO_DELAY, SURROGATE, Measure, Term, as_measure
from jaxdelay.measure.spectral.spectrum import Screened, screen


class Forms(NamedTuple):
    """The quadratic forms of some links: one array to a term of the measure, and `seen` = bᵀL_o b."""

    resistance: Sequence[Array]
    exposure: Sequence[Array]
    seen: Any

    def slope(self, measure: Measure, tau: Array) -> Array:
        """dρ/dw."""
        terms = zip(measure.terms(tau), self.exposure, strict=True)
        return measure.polynomial(tau, 0, self.seen) - sum(t.factor * t.slope * exposure for t, exposure in terms)

    def change(self, measure: Measure, tau: Array, weights: Array) -> Array:
        """The change in ρ from adding `weights`, by Sherman-Morrison; +inf past the margin or disconnection."""
        # The terms go over one denominator, since division is the slow part.
        above, below, slacks = 0, 1, []
        for term, resistance, exposure in zip(measure.terms(tau), self.resistance, self.exposure, strict=True):
            slacks.append(slack := 1 + term.slope * weights * resistance)
            above, below = above * slack + term.factor * term.slope * exposure * below, below * slack
        allowed = leaves_room(slacks[0], slacks[1])
        per_weight = measure.polynomial(tau, 0, self.seen) - above / jnp.where(allowed, below, 1)
        return jnp.where(allowed, weights * per_weight, jnp.inf)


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


def sensitivity(
    L: LaplacianLike, tau: ArrayLike, edges: ArrayLike, *, output: ArrayLike | None = None, measure: str = "exact"
) -> Array:
    """dρ/dw for each of `edges`, present or absent. Negative where more weight helps.

    dρ/dw = -½ bᵀG L_o G b + τ² Σ_p a_p bᵀR_p L_o R_p b + (c1 τ²/2) bᵀL_o b. `measure` is "exact" or "surrogate".
    """
    return _sensitivity(as_measure(measure), *_checked(L, tau, edges, output))


def link_gain(
    L: LaplacianLike,
    tau: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike,
    *,
    output: ArrayLike | None = None,
    measure: str = "exact",
) -> Array:
    """The fall in ρ from adding each of `weights` to its link alone; a negative weight removes.

    It is -inf where the network would be unstable or disconnected, and everywhere if it already is.
    """
    L, tau, edges, output = _checked(L, tau, edges, output)
    return _link_gain(
        as_measure(measure), L, tau, edges, output, one_to_a_link(weights, len(edges), "weights", L.dtype)
    )


def stability_weight(L: LaplacianLike, tau: ArrayLike, edges: ArrayLike) -> Array:
    """w_s = 1/(τ bᵀR_{π/2} b): adding less than this to a link keeps the network stable.

    It is +inf at τ = 0, and 0 for a network that is unstable or disconnected.
    """
    return _stability_weight(*_checked(L, tau, edges, None))


def gain_bound(L: LaplacianLike, tau: ArrayLike, edges: ArrayLike, *, output: ArrayLike | None = None) -> Array:
    """The most that each link can lower ρ̃, whatever its weight."""
    return _gain_bound(*_checked(L, tau, edges, output))


def _checked(
    L: LaplacianLike, tau: ArrayLike, edges: ArrayLike, output: ArrayLike | None
) -> tuple[Array, Array, Array, Array | None]:
    L = as_laplacian(L)
    return L, as_delay(tau, L.dtype), as_edges(edges, len(L)), as_output(output, len(L), L.dtype)


def _forms(measure: Measure, L: Array, tau: Array, edges: Array, output: Array | None) -> tuple[Screened, Forms]:
    safe, Lo = screen(L, tau, output), gram(output)

    def of_term(term: Term) -> tuple[Array, Array]:
        inverse = resolvent(safe.L, term)
        return across(inverse, edges), across(sandwich(inverse, Lo), edges)

    resistance, exposure = jax.lax.map(of_term, measure.stacked_terms(safe.tau))
    seen = jnp.where(edges[:, 0] == edges[:, 1], 0, 2).astype(L.dtype) if Lo is None else across(Lo, edges)
    return safe._replace(finite=safe.finite & are_nodes(edges, len(L))), Forms(list(resistance), list(exposure), seen)


@jax.jit
def _sensitivity(measure: Measure, L: Array, tau: Array, edges: Array, output: Array | None) -> Array:
    safe, forms = _forms(measure, L, tau, edges, output)
    return safe.or_else(forms.slope(measure, safe.tau))


@jax.jit
def _link_gain(measure: Measure, L: Array, tau: Array, edges: Array, output: Array | None, weights: Array) -> Array:
    safe, forms = _forms(measure, L, tau, edges, output)
    present = -safe.L[edges[:, 0], edges[:, 1]]
    removed = (present > 0) & (present + weights <= 4 * jnp.finfo(L.dtype).eps * present)
    hops = across(resolvent(unweighted(safe.L), NO_DELAY), edges)
    cuts = removed & (1 - hops < bridge_threshold(len(L)))
    return safe.or_else(jnp.where(cuts, -jnp.inf, -forms.change(measure, safe.tau, weights)), -jnp.inf)


@jax.jit
def _stability_weight(L: Array, tau: Array, edges: Array, output: None) -> Array:
    safe, forms = _forms(SURROGATE, L, tau, edges, output)
    load = safe.tau * forms.resistance[1]
    return safe.or_else(jnp.where(load > 0, 1 / jnp.where(load > 0, load, 1), jnp.inf), 0)


@jax.jit
def _gain_bound(L: Array, tau: Array, edges: Array, output: Array | None) -> Array:
    safe, (resistance, exposure, seen) = _forms(SURROGATE, L, tau, edges, output)
    resistance = [jnp.where(form > 0, form, 1) for form in resistance]  # a node paired with itself gains nothing
    return safe.or_else((exposure[0] / resistance[0] - SURROGATE.c1 * safe.tau * seen / resistance[1]) / 2)
