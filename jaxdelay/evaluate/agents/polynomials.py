"""Many small complex polynomials at once. Their coefficients rise in power along the first axis."""

import numpy as np
from jaxtyping import Array, Complex

from jaxdelay.compute.arrays import eps_of
from jaxdelay.compute.backend import stop_gradient, xp
from jaxdelay.compute.differentiation import as_root, divided
from jaxdelay.compute.loops import loop
from jaxdelay.evaluate.frequency.loop import by_horner, complex_type

Polynomials = Complex[Array, "powers *each"]
Roots = Complex[Array, "degree *each"]

_MOST_STEPS = 60  # a repeated root gains only a bit or two with each


def at(polynomials: Polynomials, points: Roots) -> Roots:
    """Each polynomial at its own points."""
    return by_horner(polynomials[:, None], points)


def derivative(polynomials: Polynomials) -> Polynomials:
    """Of a degree less."""
    return xp.stack([power * polynomials[power] for power in range(1, len(polynomials))])


def times_mirror(polynomials: Polynomials) -> Polynomials:
    """p(s) p(-s), in powers of s²."""
    count = len(polynomials)

    def of_power(power: int) -> Array:
        lower = range(max(0, power - count + 1), min(power, count - 1) + 1)
        return xp.asarray(sum((-1) ** one * polynomials[one] * polynomials[power - one] for one in lower))

    return xp.stack([of_power(2 * half) for half in range(count)])


def roots(polynomials: Polynomials) -> Roots:
    """Each to the digits of its own size, however far apart they lie. Those that do not repeat have derivatives."""
    return as_root(
        lambda points, given: at(given, points), divided, _by_aberth(stop_gradient(polynomials)), polynomials
    )


def with_each_other(points: Roots, own: float) -> Complex[Array, "degree degree *each"]:
    """The difference of each pair of points, with `own` on the diagonal."""
    is_own = np.eye(len(points), dtype=bool).reshape(len(points), len(points), *[1] * (points.ndim - 1))
    return xp.where(is_own, own, points[:, None] - points[None, :])


def _by_aberth(polynomials: Polynomials) -> Roots:
    """Newton's method on all roots at once, in which they repel each other. A GPU has no eigensolver for this."""
    slopes = derivative(polynomials)
    sizes = abs(polynomials)

    def improve(state: tuple[Roots, Array, Array]) -> tuple[Roots, Array, Array]:
        points, _, steps = state
        values = at(polynomials, points)
        is_off = abs(values) > 2 * len(polynomials) * eps_of(sizes) * at(sizes, abs(points))
        gaps = with_each_other(points, 0)
        repulsion = xp.where(gaps == 0, 0, 1 / gaps).sum(axis=1)
        step = values / (at(slopes, points) - values * repulsion)
        return points - xp.where(xp.isfinite(step), step, 0), is_off.any(), steps + 1

    start = (_first_guesses(sizes), xp.array(True), xp.zeros((), "int32"))
    return loop(lambda state: state[1] & (state[2] < _MOST_STEPS), improve, start)[0]


def _first_guesses(sizes: Array) -> Roots:
    """At the radii where two terms balance and outweigh the others, and at angles that no symmetry shares."""
    degree = len(sizes) - 1
    logs = xp.log(xp.maximum(sizes, xp.finfo(sizes.dtype).tiny))

    def guess(count: int) -> Array:
        balances = [
            [(logs[low] - logs[high]) / (high - low) for high in range(count, degree + 1)] for low in range(count)
        ]
        radius = xp.exp(xp.array(balances).min(axis=1).max(axis=0))
        return radius.astype(complex_type(sizes)) * complex(np.exp(2.4j * count))

    return xp.stack([guess(count) for count in range(1, degree + 1)])
