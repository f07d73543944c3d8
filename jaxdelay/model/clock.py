"""When the agents update: all the time, or once in each period h. Either way the measure is a list of poles.

A packet waits for the next tick, so a delay of τ is d = ⌈τ/h⌉ periods: x[t + 1] = x[t] - h L x[t - d] + √h ξ[t].
With D = d + ½ and the delay T = Dh in the place of τ, ρ_ss has the d + 1 poles

    p_k = 2D sin((π/2 + 2πk)/(2D)),    a_k = 1/p_k,    for |1 + 4k| ≤ 2d + 1, with a_k halved at equality.

Five poles stand in for all but the first, so that a long delay costs no more than a short one.
"""

import functools
import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import namespace
from jaxdelay.model.measure import CENTRE, EXACT, HALF_PI, Measure, Poles, TracedPoles, gauss_rule

_ROUNDING = 1e-12
_ROUNDING_IN_FLOAT32 = 1e-6
_FAR_POLES = 5
_TABULATED = 64
"""Up to so many periods the poles are listed. Past that they are smooth in 1/D², and follow a polynomial."""


class Stretch(NamedTuple):
    """Factors on every latency and on the period."""

    on_latency: Any = 1.0
    on_period: Any = 1.0

    @classmethod
    def of_both(cls, factor: Any) -> "Stretch":
        """With τ longer by this factor too, each delay keeps its number of periods."""
        return cls(factor, factor)


class Clock(NamedTuple):
    """The period of the updates; None in continuous time. Delays and eigenvalues may be numbers or JAX's arrays."""

    period: Any = None

    def periods_in(self, tau: Any) -> Any:
        """d = ⌈τ/h⌉, as a float. A τ within rounding of a whole number of periods counts as that number."""
        ratio = tau / self.period
        if isinstance(ratio, Array):
            return jnp.ceil(jax.lax.stop_gradient(ratio * (1 - self._rounding(jnp, ratio.dtype, tau))))
        return np.ceil(ratio * (1 - self._rounding(np, np.result_type(ratio), tau)))

    def lengthened(self, tau: Any, factor: Any) -> Any:
        """factor · τ. What rounding in float32 has set past a whole number of periods comes back to that number.

        The product would no longer show where it came from.
        """
        longer = factor * tau
        if self.period is None:
            return longer
        ratio = longer / self.period
        xp = namespace(ratio)
        whole = xp.ceil(ratio * (1 - self._rounding(xp, xp.result_type(ratio), tau, factor - 1, longer)))
        return xp.where(whole < ratio * (1 - _ROUNDING), whole * self.period, longer)

    def _rounding(self, xp: Any, dtype: np.dtype, *sources: Any) -> Any:
        """The share by which τ/h may be off. What was once float32 keeps that rounding, however it is held now."""
        if dtype.itemsize < 8:
            return _ROUNDING_IN_FLOAT32
        is_coarse = functools.reduce(
            operator.or_, (_was_rounded_to_float32(xp, each) for each in (self.period, *sources))
        )
        return xp.where(is_coarse, _ROUNDING_IN_FLOAT32, _ROUNDING)

    def measure(self, tau: Any, surrogate: Poles | None = None) -> Measure:
        """ρ_ss at this delay and period, or ρ̃ if the poles of a `surrogate` are given. A period brings its own."""
        if self.period is None:
            return Measure(surrogate or EXACT, tau)
        periods = self.periods_in(tau)
        xp = namespace(periods)
        delay = xp.where((tau >= 0) & (self.period > 0), (periods + 0.5) * self.period, -1)  # no delay stays none
        periods = xp.where((periods >= 0) & (periods < xp.inf), periods, 0)
        if xp is np:
            return Measure(_on_host(float(periods), surrogate is not None), delay[()])
        return Measure(TracedPoles(**_sampled(jnp, periods, surrogate is not None)), delay)

    def ceiling(self, tau: Any) -> Any:
        """A network that has modes is stable at this delay exactly when its λ_n is below this."""
        measure = self.measure(tau)
        xp = namespace(measure.delay)
        has_limit = measure.delay > 0
        return xp.where(has_limit, measure.stability_limit / xp.where(has_limit, measure.delay, 1), xp.inf)[()]

    def spare(self, longest_delay: Any) -> Any:
        """The factor by which a design with a headroom keeps λ_n under the ceiling at its longest delay.

        On that ceiling it would be barely stable all through its last period, so it keeps half a period to spare.
        That is to stay stable while the period and the delay both grow by this factor. It is 1 in continuous time.
        """
        if self.period is None:
            return 1.0
        periods = self.periods_in(longest_delay)
        xp = namespace(periods)
        return xp.sin(math.pi / (4 * periods + 2)) / xp.sin(math.pi / (4 * periods + 4))

    def margin_at(self, largest: Any) -> Any:
        """The delay margin for a positive λ_n. With a period, the longest whole number of them that is stable, or 0."""
        if self.period is None:
            return HALF_PI / largest
        xp = namespace(largest, self.period)
        step = self.period * largest if xp is np else jax.lax.stop_gradient(self.period * largest)
        # It is stable while D is below this, and not within rounding of it.
        limit = math.pi / 4 / xp.arcsin(xp.minimum(step / 2, 1)) * (1 - 32 * xp.finfo(xp.result_type(step)).eps)
        return xp.maximum(xp.ceil(limit - 0.5) - 1, 0) * self.period


CONTINUOUS = Clock()


def _was_rounded_to_float32(xp: Any, time: Any) -> Any:
    """Whether its bits end where those of float32 do. A number that needs few of them, like 0.25 or 20, is exact."""
    time = xp.asarray(time, "float64") if xp is np else jax.lax.stop_gradient(xp.asarray(time, "float64"))
    mantissa, _ = xp.frexp(time)

    def fits_in(bits: int) -> Any:
        return xp.floor(mantissa * 2**bits) == mantissa * 2**bits

    return fits_in(24) & ~fits_in(10)


@functools.lru_cache(maxsize=1024)
def _on_host(periods: float, surrogate: bool) -> Poles:
    from scipy.optimize import brentq

    numbers = jax.tree.map(float, _sampled(np, np.float64(periods), surrogate))
    numbers["pairs"] = tuple(pair for pair in numbers["pairs"] if pair[1] != 0)
    measure = Measure(Poles(**numbers), 1.0)
    quietest = brentq(lambda lag: measure.divided_difference(lag, lag), 0.1, 0.99, xtol=1e-15)
    return replace(measure.poles, quietest_mode=quietest)


def _sampled(xp: Any, periods: Any, surrogate: bool) -> dict[str, Any]:
    """The fields of the poles for a delay of so many periods."""
    table, polynomial = (xp.asarray(each, periods.dtype) for each in _far_poles_by_delay())
    ticks = 2 * periods + 1
    listed = table[xp.clip(periods, 0, _TABULATED).astype("int32")]
    smallness = (_TABULATED / xp.maximum(ticks / 2, _TABULATED)) ** 2
    fitted = xp.polyval(polynomial, smallness)
    nodes, weights = xp.where(periods <= _TABULATED, listed, fitted.reshape(listed.shape))

    limit = ticks * xp.sin(HALF_PI / ticks)
    first = (limit, xp.where(periods == 0, 0.5, 1).astype(periods.dtype) / limit)
    zero = 0 * limit
    shared = {"quietest_mode": zero, "half_tick": 1 / ticks}
    if not surrogate:
        far = zip(CENTRE + 1 / nodes, weights / nodes, strict=True)
        return {"pairs": (first, *far), "c0": zero, "c1": zero, **shared}
    # The far poles' tangent, which lies below them since they are convex.
    slope = xp.sum(weights * nodes)
    return {"pairs": (first,), "c0": 2 * (weights.sum() - CENTRE * slope), "c1": 2 * slope, **shared}


@functools.cache
def _far_poles_by_delay() -> tuple[Float[np.ndarray, "delays 2 poles"], Float[np.ndarray, "powers 2*poles"]]:
    """`_far_poles` for each short delay, and its polynomial in (`_TABULATED`/D)², highest power first."""
    table = np.array([_far_poles(periods) for periods in range(_TABULATED + 1)])
    long_delays = np.round(_TABULATED / np.sin(np.linspace(0.05, HALF_PI, 12))).astype(int)
    samples = np.array([_far_poles(periods).ravel() for periods in long_delays])
    polynomial = np.polyfit((_TABULATED / (long_delays + 0.5)) ** 2, samples, 5)
    return table, polynomial


def _far_poles(periods: int) -> Float[np.ndarray, "2 poles"]:
    """Nodes u and weights w such that Σ_{k≠0} a_k / (p_k - x) = Σ w / (1 - u (x - centre)).

    The weights are positive, so Gauss's rule of five nodes stands in for any number.
    """
    ticks = 2 * periods + 1
    quarter_turns = np.array([turns for turns in range(-ticks, ticks + 1) if turns % 4 == 1 and turns != 1])
    places = ticks * np.sin(HALF_PI * quarter_turns / ticks)
    nodes = 1 / (places - CENTRE)
    weights = np.where(abs(quarter_turns) == ticks, 0.5, 1) / places * nodes
    if len(nodes) <= _FAR_POLES:  # spare poles have no weight, and lie where no mode can reach them
        spare = _FAR_POLES - len(nodes)
        return np.array([np.r_[nodes, np.full(spare, -0.1)], np.r_[weights, np.zeros(spare)]])
    return np.array(gauss_rule(nodes, weights, _FAR_POLES))
