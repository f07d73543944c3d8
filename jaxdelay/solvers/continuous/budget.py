"""The feasible set of the continuous problems: a box, cut by one budget."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdelay.measure.arrays import Scalar

Weights = Float[Array, "*links"]


class Budget(NamedTuple):
    """The weights w with `lower ≤ w ≤ upper` and `Σ costs · w ≤ total`.

    Bounds and costs are single numbers or shaped like w. `lower` is finite and affordable, and costs are positive.
    """

    total: ArrayLike
    lower: ArrayLike = 0.0
    upper: ArrayLike = jnp.inf
    costs: ArrayLike = 1.0

    def spent(self, weights: Weights) -> Scalar:
        """Σ costs · w."""
        return (weights * self.costs).sum()

    def scaled(self, scale: Weights) -> "Budget":
        """The same set, for the weights divided by `scale`."""
        return Budget(self.total, self.lower / scale, self.upper / scale, self.costs * scale)

    def project(self, point: Weights) -> Weights:
        """The nearest feasible point."""

        def at(price: Scalar) -> Weights:
            return jnp.clip(point - price * self.costs, self.lower, self.upper)

        return at(self._clearing_price(at, jnp.max((point - self.lower) / self.costs)))

    def steepest_fall(self, gradient: Weights, weights: Weights) -> tuple[Scalar, Scalar]:
        """A bound on gᵀ(w - v) over all feasible v, and the budget's Lagrange multiplier.

        The bound is the dual function, so it holds however roughly the multiplier is found.
        """
        spare = self.total - self.spent(jnp.zeros_like(weights) + self.lower)
        # No link needs a cap above what the whole budget buys; twice that leaves the multiplier unique.
        top = jnp.minimum(self.upper, self.lower + 2 * spare / self.costs)

        def at(price: Scalar) -> Weights:
            return jnp.where(-gradient / self.costs > price, top, self.lower)

        price = self._clearing_price(at, jnp.max(-gradient / self.costs))
        slack = self.total - self.spent(weights)
        reduced_gradient = gradient + price * self.costs
        return jnp.sum(reduced_gradient * (weights - at(price))) + price * slack, price

    def _clearing_price(self, demand: Callable[[Scalar], Weights], prohibitive: Scalar) -> Scalar:
        """The least price, zero or more, at which `demand` is affordable. It errs on the affordable side."""

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            affordable = self.spent(demand(middle)) <= self.total
            return jnp.where(affordable, low, middle), jnp.where(affordable, middle, high)

        zero = jnp.zeros_like(prohibitive)
        halvings = jnp.finfo(zero.dtype).nmant + 8
        _, price = jax.lax.fori_loop(0, halvings, halve, (zero, jnp.maximum(prohibitive, 0)))
        return jnp.where(self.spent(demand(zero)) <= self.total, 0, price)
