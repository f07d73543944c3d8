"""How fast a mode settles: the Lambert function gives the slowest root of s + λ exp(-sτ) = 0."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.spectral.spectrum import is_stable


@jax.jit
def mode_rates(values: Float[Array, " modes"], tau: Scalar) -> Float[Array, " modes"]:
    """Each mode's own settling rate. -W/τ is written as λ exp(-W), which holds at τ = 0 too."""
    rates = values * jnp.exp(-lambert_of_negative(tau * values)).real
    return jnp.where(is_stable(values, tau) | (rates < 0), rates, rates - jax.lax.stop_gradient(rates))


@jax.custom_jvp
def lambert_of_negative(x: Array) -> Array:
    """W₀(-x), as a complex number. Bisection, unlike Newton's method, is safe at the branch point 1/e."""
    # Up to 1/e, W = -u with u exp(-u) = x. Beyond it, W = -y cot y + iy with (y / sin y) exp(-y cot y) = x.
    sign = jnp.sign(x)
    u = sign * _bisect(lambda u: u * jnp.exp(-sign * u) < abs(x), jnp.where(x < 0, jnp.log1p(abs(x)), 1))
    y = _bisect(lambda y: jnp.log(y / jnp.sin(y)) - y / jnp.tan(y) < jnp.log(x), jnp.full_like(x, math.pi - 1e-3))
    real = x <= 1 / math.e
    return jax.lax.complex(jnp.where(real, -u, -y / jnp.tan(y)), jnp.where(real, 0, y))


@lambert_of_negative.defjvp
def _lambert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = lambert_of_negative(*primals)
    slope = -jnp.exp(-w) / jnp.where(w == -1, 1, 1 + w)  # there is no derivative at the branch point itself
    return w, jax.lax.complex(slope.real * tangents[0], slope.imag * tangents[0])


def _bisect(is_below: Callable[[Array], Array], top: Array) -> Array:
    """Where between zero and `top` the test stops holding."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        return jnp.where(is_below(low + width / 2), low + width / 2, low), width / 2

    low, width = jax.lax.fori_loop(0, jnp.finfo(top.dtype).nmant + 4, halve, (jnp.zeros_like(top), top))
    return low + width / 2
