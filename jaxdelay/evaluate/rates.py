"""How fast a mode settles: the Lambert function gives the slowest root of s + λ exp(-sτ) = 0."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Scalar, namespace
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.loops import bisect
from jaxdelay.model.clock import Clock


def mode_rates(values: Any, tau: Any, clock: Clock) -> Any:
    """Each mode's own settling rate. It is exactly zero within rounding of the margin."""
    if namespace(values, tau) is jnp or clock.period is not None:
        return _compiled_rates(values, tau, clock)
    from scipy.special import lambertw  # which spares compiling

    lambert = np.nan_to_num(lambertw(-tau * values), nan=-1.0)  # SciPy gives NaN at the branch point
    rates = values * np.exp(-lambert).real
    return np.where(clock.measure(tau).is_stable(values), rates, np.minimum(rates, 0))


@jax.jit
def _compiled_rates(values: Float[Array, " modes"], tau: Scalar, clock: Clock) -> Float[Array, " modes"]:
    if clock.period is None:  # -W/τ is written as λ exp(-W), which holds at τ = 0 too
        rates = values * jnp.exp(-lambert_of_negative(tau * values)).real
    else:
        rates = -jnp.log(_slowest_root(clock.period * values, clock.periods_in(tau))) / clock.period
    return jnp.where(clock.measure(tau).is_stable(values) | (rates < 0), rates, rates - jax.lax.stop_gradient(rates))


def _slowest_root(gain: Array, periods: Scalar) -> Array:
    """The largest |z| with z^d (1 - z) = gain, by which a sampled mode shrinks in each period."""
    a = jax.lax.stop_gradient(gain)
    d = jnp.maximum(periods, 1)
    # A real root is 1 - u. It meets another at u = 1/(d + 1), and the two then turn into the complex plane.
    sign = jnp.sign(a)
    u = sign * bisect(lambda u: u * jnp.exp(d * jnp.log1p(-sign * u)) < abs(a), jnp.where(a < 0, -a, 1 / (d + 1)))[1]

    def radius(angle: Array) -> Array:
        return jnp.sin(d * angle) / jnp.sin((d + 1) * angle)

    def is_below(angle: Array) -> Array:
        return d * jnp.log(radius(angle)) + jnp.log(jnp.sin(angle) / jnp.sin((d + 1) * angle)) < jnp.log(a)

    angle = bisect(is_below, jnp.full_like(a, 1 - 1e-6) * math.pi / (d + 1))[1]
    is_real = a <= jnp.exp(-d * jnp.log1p(1 / d)) / (d + 1)
    size = jnp.where(is_real, 1 - u, radius(angle))
    # The first derivative of the root, by its equation: d log z = d gain / (z^d (d - (d + 1) z)).
    z = jax.lax.complex(size * jnp.where(is_real, 1, jnp.cos(angle)), size * jnp.where(is_real, 0, jnp.sin(angle)))
    order = d.astype(z.dtype)
    slope = (1 / (z**order * (order - (order + 1) * z))).real
    size *= 1 + jnp.where(jnp.isfinite(slope), slope, 0) * (gain - a)
    return jnp.where(periods == 0, abs(1 - gain), size)


@custom_jvp
def lambert_of_negative(x: Array) -> Array:
    """W₀(-x), as a complex number. Bisection, unlike Newton's method, is safe at the branch point 1/e."""
    # Up to 1/e, W = -u with u exp(-u) = x. Beyond it, W = -y cot y + iy with (y / sin y) exp(-y cot y) = x.
    sign = jnp.sign(x)
    u = sign * bisect(lambda u: u * jnp.exp(-sign * u) < abs(x), jnp.where(x < 0, jnp.log1p(abs(x)), 1))[1]
    y = bisect(lambda y: jnp.log(y / jnp.sin(y)) - y / jnp.tan(y) < jnp.log(x), jnp.full_like(x, math.pi - 1e-3))[1]
    real = x <= 1 / math.e
    return jax.lax.complex(jnp.where(real, -u, -y / jnp.tan(y)), jnp.where(real, 0, y))


@lambert_of_negative.defjvp
def _lambert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = lambert_of_negative(*primals)
    slope = -jnp.exp(-w) / jnp.where(w == -1, 1, 1 + w)  # there is no derivative at the branch point itself
    return w, jax.lax.complex(slope.real * tangents[0], slope.imag * tangents[0])
