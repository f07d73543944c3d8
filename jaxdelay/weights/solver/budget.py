"""The feasible set of the continuous problems: a box, cut by one budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdelay.compute.arrays import Scalar, is_traced, namespace
from jaxdelay.compute.backend import on_host, xp
from jaxdelay.compute.loops import bisect
from jaxdelay.model.subspace import Subspace

Weights = Float[Array, "*links"]
NO_BEST_WEIGHTS = "heavier links are always better here, so no weights are best; give a finite budget or upper bounds"


class Budget(NamedTuple):
    """The weights w with `lower ≤ w ≤ upper` and `Σ costs · w ≤ total`.

    Bounds and costs are single numbers or shaped like w. `lower` is finite and affordable, and costs are positive.
    A `total` of inf is no limit.
    """

    total: ArrayLike
    lower: ArrayLike = 0.0
    upper: ArrayLike = jnp.inf
    costs: ArrayLike = 1.0

    def spent(self, weights: Weights) -> Scalar:
        """Σ costs · w."""
        return (weights * self.costs).sum()

    def slack(self, weights: Weights) -> Scalar:
        """What is left to spend; 0 without a limit, which then has no price and no derivative either."""
        return xp.where(xp.isfinite(self.total), self.total - self.spent(weights), 0)

    def is_bounded(self) -> Any:
        """Whether no weight may grow without limit. Only then can a tangent prove a bound."""
        xp = jnp if is_traced(self) else np
        return xp.isfinite(self.total) | xp.isfinite(self.upper).all()

    def within_stability(
        self, edges: Any, subspace: Subspace, ceiling: Any, leaders_may_fail: bool = False
    ) -> "Budget":
        """Without what no network on these links could spend with λ_n below the ceiling. It would only loosen a bound.

        A link's weight adds to the diagonal at each end that moves. So λ_n is at least the weight times the number of
        such ends, and the trace, which is at most λ_n for each mode, is at least the sum of those.
        If `leaders_may_fail`, each node of the reference moves in its turn.
        """
        xp = jnp if is_traced((self, edges, subspace, ceiling)) else np
        total, lower, upper, costs = map(xp.asarray, self)
        moving_ends = xp.asarray(subspace.moving)[edges].sum(axis=1).astype(costs.dtype)
        # A link between two nodes that stay the reference does nothing, so its least weight is as good as any.
        is_idle = (moving_ends == 0) & (not leaders_may_fail)
        heaviest = xp.where(is_idle, 0, ceiling / xp.maximum(moving_ends, 1))
        modes = len(subspace.moving) if leaders_may_fail else subspace.mode_count.astype(costs.dtype)
        most = modes * xp.max(heaviest * costs) + xp.sum(lower * costs, where=is_idle)
        return Budget(xp.minimum(total, most), lower, xp.minimum(upper, xp.maximum(lower, heaviest)), costs)

    def scaled(self, scale: Weights) -> "Budget":
        """The same set, for the weights divided by `scale`."""
        return Budget(self.total, self.lower / scale, self.upper / scale, self.costs * scale)

    def shrunk(self, wanted: Any) -> Any:
        """Within the bounds, and drawn toward the lower ones until affordable. Unlike `project`, it cuts no link."""
        xp = namespace(wanted, *self)
        extra = xp.clip(wanted, self.lower, self.upper) - self.lower
        spare = self.total - self.spent(xp.zeros_like(extra) + self.lower)
        cost = self.spent(extra)
        return self.lower + extra * xp.where(cost > spare, spare / xp.where(cost > 0, cost, 1), 1)

    def project(self, point: Weights) -> Weights:
        """The nearest feasible point."""

        def at(price: Scalar) -> Weights:
            return jnp.clip(point - price * self.costs, self.lower, self.upper)

        return at(self._clearing_price(at, jnp.max((point - self.lower) / self.costs)))

    def steepest_fall(self, gradient: Weights, weights: Weights, is_local: ArrayLike = False) -> tuple[Scalar, Scalar]:
        """The certificate: a bound on gᵀ(w - v) over all feasible v, and the budget's Lagrange multiplier.

        The bound is the dual function, so it holds however roughly the multiplier is found. One that `is_local` counts
        only steps that are no longer than the weights.
        """
        spare = self.total - self.spent(xp.zeros_like(weights) + self.lower)
        # No link needs a cap above what the whole budget buys; twice that leaves the multiplier unique.
        top = xp.minimum(self.upper, self.lower + 2 * spare / self.costs)
        if is_local is not False:
            is_there = weights != 0
            typical = xp.where(is_there.any(), abs(weights).sum() / is_there.sum().astype(weights.dtype), 1)
            top = xp.where(is_local, xp.minimum(top, weights + xp.maximum(weights, typical)), top)
        worth = -gradient / self.costs

        def at(price: Scalar) -> Weights:
            return xp.where(worth > price, top, self.lower)

        if on_host():  # where one sort is quicker than sixty halvings
            order = xp.argsort(-worth)
            is_too_dear = xp.cumsum(((top - self.lower) * self.costs)[order]) > spare
            price = xp.max(worth[order], where=is_too_dear, initial=0)
        else:
            price = self._clearing_price(at, xp.max(worth))
        reduced_gradient = gradient + price * self.costs
        return xp.sum(reduced_gradient * (weights - at(price))) + price * self.slack(weights), price

    def _clearing_price(self, demand: Callable[[Scalar], Weights], prohibitive: Scalar) -> Scalar:
        """The least price, zero or more, at which `demand` is affordable. It errs on the affordable side."""
        _, price = bisect(lambda price: ~(self.spent(demand(price)) <= self.total), jnp.maximum(prohibitive, 0))
        return jnp.where(self.spent(demand(0 * price)) <= self.total, 0, price)
