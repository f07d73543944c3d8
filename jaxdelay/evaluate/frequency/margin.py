"""Stability, and the least delay at which it is lost.

A network may regain stability at a longer delay, so bisection alone could pass the first loss. The search marches
up from no delay instead, in steps that are safe. At each, Newton's method looks for the crossing ahead, and a count of
the roots just short of that confirms it.

With the gain K of the delayed feedback around the plant, the complementary sensitivity is T = K (I + K)⁻¹. A root near
the axis makes an eigenvalue t of T large, so the largest t comes first.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar, eps_of
from jaxdelay.compute.backend import on_host, stop_gradient, xp
from jaxdelay.compute.differentiation import custom_jvp
from jaxdelay.compute.loops import loop, mapped, select
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Matrices, Resolvent
from jaxdelay.evaluate.frequency.growth import CommonDelay, Growth, WholeDelay, dominant_eigenvalue
from jaxdelay.evaluate.frequency.loop import Points
from jaxdelay.evaluate.frequency.panels import Panel
from jaxdelay.evaluate.frequency.quadrature import Samples, count_roots
from jaxdelay.evaluate.frequency.variance import Accuracy

_NEWTON_STEPS = 24
_MOST_STEPS = 200
MOST_PANELS = 500
"""The work after which a search for the stretch gives up, if it has no crossing in sight.

Where only a rare coincidence of the latencies' phases destabilises, the roots grow too many to follow long before.
"""


class Crossing(NamedTuple):
    """A root at iω, at this delay. The delay is +inf if there is none."""

    omega: Scalar
    delay: Scalar


class _NewtonState(NamedTuple):
    crossing: Crossing
    residual: Scalar
    steps: Int[Array, ""]


def crossing_near(growth: Growth, start: Crossing) -> Crossing:
    """A crossing near this frequency and delay, by Newton's method.

    Each eigenvalue z of -K is 1/(1 - 1/t), and a root lies on the axis where z = 1. A delay mostly turns z, and τ
    does nothing else. So log z is close to linear in the delay and in log ω.
    """
    delta = growth.delta
    dtype = start.omega.dtype
    width = float(xp.finfo(dtype).eps) ** 0.45  # of a difference in log ω
    enough = width / 100 if dtype.itemsize == 8 else width / 20
    only_turns = isinstance(growth, CommonDelay)

    def one_over_z(omega: Scalar, delay: Scalar) -> Complex[Array, ""]:
        s = 1j * delta.as_complex(omega)[None]
        moved = growth.at(delay)
        return 1 - 1 / dominant_eigenvalue(moved, s, moved.resolvent(s))[0][0]

    def improve(state: _NewtonState) -> _NewtonState:
        omega, delay = state.crossing
        nudge = width * (delay + 1 / omega)
        # Here, at a higher frequency, and unless τ only turns z, at a longer delay. One loop compiles them all.
        count = 2 if only_turns else 3
        frequencies = omega * xp.array([1, 1 + width, 1][:count], dtype)
        delays = delay + nudge * xp.array([0, 0, 1][:count], dtype)
        found = mapped(one_over_z, frequencies, delays)
        log_z = -xp.log(found[0])
        by_omega = xp.log(found[0] / found[1]) / width
        by_delay = (
            -1j * delta.as_complex(omega) if only_turns else xp.log(found[0] / found[2]) / delta.as_complex(nudge)
        )

        step = xp.clip(_cross(by_delay, log_z) / _cross(by_omega, by_delay), -0.3, 0.3)
        # A delay turns z in proportion to the frequency, which is now the new one.
        by_delay = by_delay * delta.as_complex(1 + step)
        delay = delay - ((log_z + delta.as_complex(step) * by_omega) / by_delay).real
        delay = xp.where(delay < 0, delay % (2 * xp.pi / abs(by_delay)), delay)  # a full turn later
        return _NewtonState(Crossing(omega * (1 + step), delay), abs(log_z), state.steps + 1)

    first = _NewtonState(start, xp.ones_like(start.omega), xp.zeros((), int))
    found = loop(lambda state: (state.residual > enough) & (state.steps < _NEWTON_STEPS), improve, first)
    omega, delay = found.crossing
    if only_turns:  # the same root returns with each full turn of the phase
        delay = delay % (2 * xp.pi / omega)
    return Crossing(omega, xp.where((found.residual <= enough) & (delay >= 0), delay, xp.inf))


def differentiable_delay(growth: Growth, crossing: Crossing, exists: Flag) -> Scalar:
    """The crossing's delay, with the derivatives that it has as a function of the network if it `exists`."""
    if on_host():
        return crossing.delay
    # Without a crossing, the derivative is taken at s = 2i, where no root lies, and dropped.
    point = xp.where(exists, xp.stack(crossing), xp.array([2, 0], crossing.delay.dtype))
    return xp.where(exists, _implicit(growth, point, exists)[1], crossing.delay)


@custom_jvp
def _implicit(_growth: Growth, point: Float[Array, " 2"], _exists: Flag) -> Float[Array, " 2"]:
    """The crossing's frequency and delay as a function of the network."""
    return point


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Round a small circle, log det has the offset of the roots inside as its first harmonic. That stays zero.

    Where the deciding root repeats, derivatives so follow its mean.
    """
    growth, _, exists = primals
    delta = growth.delta
    point = _implicit(*primals)  # so that higher derivatives follow the crossing too
    directions = delta.as_complex(xp.array([1, 1j, -1, -1j]))
    radius = stop_gradient(delta.as_complex(point[0])) * eps_of(point) ** (1 / 3)

    def circle(point: Array) -> Points:
        return 1j * delta.as_complex(point[0]) + radius * directions

    def matrices(growth: Growth, point: Array) -> Matrices:
        return growth.at(point[1]).matrix(circle(point))

    # d log det = Tr[Δ⁻¹ dΔ], so the harmonic changes by the sum of these weights times dΔ.
    inverse = growth.at(point[1]).resolvent(circle(point)).inverse
    weights = xp.where(exists, directions[:, None, None] * inverse.mT, 0)
    by_omega, by_tau = xp.sum(weights[..., None] * jax.jacfwd(matrices, 1)(growth, point), axis=(0, 1, 2))
    _, matrix_change = jax.jvp(lambda growth: matrices(growth, point), (growth,), tangents[:1])
    by_network = xp.sum(weights * matrix_change)

    # by_omega dω + by_tau dτ + by_network = 0 is two real equations, which Cramer's rule solves.
    determinant = xp.where(exists, _cross(by_omega, by_tau), 1)
    return point, xp.stack([_cross(by_tau, by_network), _cross(by_network, by_omega)]) / determinant


def _cross(left: Complex[Array, ""], right: Complex[Array, ""]) -> Scalar:
    """The determinant of two complex numbers as vectors in the plane."""
    return (left.conj() * right).imag


class _Bracket(NamedTuple):
    """The state of the search.

    Attributes:
        trial: the delay to judge next.
        lower: the longest delay found stable, with all before it.
        upper: the shortest delay known not to be stable, with the frequency of its root.
        panels: how many the counts of roots have taken.
        decided: whether every count of roots that mattered came out.
    """

    trial: Scalar
    lower: Scalar
    upper: Crossing
    steps: Int[Array, ""]
    panels: Int[Array, ""]
    decided: Flag
    done: Flag


def delay_margin(delta: Characteristic) -> tuple[Scalar, Accuracy]:
    """The margin in the system's own unit of time."""
    delay, accuracy = _first_loss(CommonDelay(delta.for_counting()), xp.inf, xp.inf)
    return delay / delta.frequency_unit, accuracy


def delay_stretch(delta: Characteristic, enough: Scalar | None) -> tuple[Scalar, Accuracy]:
    """The least factor on τ and every latency at which it is not stable. One above `enough` may come out as +inf."""
    longest = stop_gradient(delta.longest_delay)
    longest = xp.where(longest > 0, longest, 1)
    shares = replace(delta.for_counting(), tau=delta.tau / longest, latency=delta.latency / longest)
    growth = WholeDelay(shares, has_no_end=enough is None)
    most_panels = MOST_PANELS * (1 + delta.may_ring * delta.n / 8)  # each count then takes some panels to a node
    delay, accuracy = _first_loss(growth, np.inf if enough is None else enough * longest, most_panels)
    return delay / longest, accuracy


def _first_loss(growth: Growth, enough: Scalar | float, most_panels: float) -> tuple[Scalar, Accuracy]:
    """The least delay at which the network is not stable, in the scaled unit of time."""
    fixed = stop_gradient(growth)
    zero = xp.zeros_like(fixed.delta.tau)
    is_settled = fixed.known_stable >= enough
    known_stable = xp.where(is_settled, 0, fixed.known_stable)
    start = _Bracket(
        trial=known_stable,
        lower=known_stable,
        upper=Crossing(omega=zero + 1, delay=zero + xp.inf),
        steps=xp.zeros((), int),
        panels=xp.zeros((), int),
        decided=xp.array(True),
        done=is_settled,
    )

    def goes_on(state: _Bracket) -> Flag:
        is_worthwhile = (state.upper.delay < xp.inf) | (state.panels.astype(zero.dtype) < most_panels)
        return ~state.done & (state.steps < _MOST_STEPS) & is_worthwhile

    found = loop(goes_on, lambda state: _advance(fixed, state, enough), start)

    # A search that gave up answers with what it has shown.
    delay = xp.where(found.done, found.upper.delay, found.lower)
    crosses = found.done & (delay > 0) & (delay < xp.inf)
    delay = differentiable_delay(growth, Crossing(found.upper.omega, delay), crosses)
    return delay, Accuracy(zero, found.decided & found.done)


def _advance(growth: Growth, state: _Bracket, enough: Scalar | float) -> _Bracket:
    """Judge one delay, and choose the next."""
    trial = state.trial

    def watched(nodes: Panel, resolvent: Resolvent) -> Samples:
        return Samples.without_variants(nodes, growth.proximity(trial, nodes.s, resolvent))

    count = count_roots(growth.at(trial), _ends_around(state.upper, trial), watched)
    stable = count.stable[0]
    crossing = crossing_near(growth, Crossing(count.peak_frequency, trial))

    # An unstable trial bounds the margin. So does the crossing, which is preferred at a tie, since it is exact.
    upper = select(stable, state.upper, Crossing(count.peak_frequency, trial))
    is_closer = crossing.delay < upper.delay + _resolution(upper) / 8
    upper = select(is_closer & (upper.delay > 0), crossing, upper)
    # A crossing below what was taken as stable shows that a step passed over it. Then nothing is known.
    lower = xp.where(stable, trial, xp.where(state.lower < upper.delay, state.lower, 0))

    safe_step = 1 / xp.maximum(count.peak, 0)
    # Where that step is timid, as for a matrix far from normal, the least step grows so that the search ends.
    least_step = xp.maximum(trial * state.steps.astype(trial.dtype) / 100, growth.least_step)
    ahead = trial + xp.maximum(safe_step, least_step)
    just_short = upper.delay - _resolution(upper)
    # March while the crossing is far, then confirm it. Bisect only if there is no crossing to confirm.
    next_trial = xp.where(stable | is_closer, just_short, (lower + upper.delay) / 2)
    next_trial = xp.where(stable & (1.05 * ahead < just_short), ahead, next_trial)

    is_enough = stable & (xp.minimum(ahead, upper.delay) > enough)
    upper = upper._replace(delay=xp.where(is_enough, xp.inf, upper.delay))
    done = (lower >= just_short - _resolution(upper)) | (next_trial == xp.inf) | is_enough
    # A count may fail right beside a crossing. That does no harm if Newton's method has found the crossing.
    decided = state.decided & (count.decided[0] | (is_closer & (trial > 0)))
    # Once the roots are too many to count, more trials would show little, and each would take long.
    is_hopeless = ~count.decided[0] & (count.mesh.used > count.mesh.capacity // 2)
    steps = xp.where(is_hopeless, _MOST_STEPS, state.steps + 1)
    # Under vmap a search that has ended runs on beside the others, so it gets the trial that costs least.
    next_trial = xp.where(done | is_hopeless, 0, next_trial)
    return _Bracket(next_trial, lower, upper, steps, state.panels + count.mesh.used.astype(int), decided, done)


def _resolution(crossing: Crossing) -> Scalar:
    """How far short of a crossing the roots can still be counted."""
    closeness = 1e-7 if crossing.delay.dtype.itemsize == 8 else 1e-3
    return xp.where(crossing.delay < xp.inf, closeness * (crossing.delay + 1 / crossing.omega), 0)


def _ends_around(crossing: Crossing, delay: Scalar) -> Float[Array, " ends"]:
    """Panel ends, in falling order, that close in on the crossing's root. That spares the count finding it again."""
    omega = crossing.omega
    distance = (crossing.delay - delay) * omega  # of the root from the axis, roughly, and relative to ω
    widths = xp.asarray(16.0 ** -np.arange(1, 7), omega.dtype)
    offsets = xp.concatenate([widths, -widths])
    is_useful = (abs(offsets) > distance) & (omega < 0.9)  # no end may pass 1
    around = xp.where(is_useful, omega * (1 + offsets), 0)
    ends = xp.concatenate([around, xp.array([1, 1 / 8, 1 / 64], omega.dtype)])
    return -xp.sort(-ends)
