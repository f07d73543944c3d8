"""The first loss of stability where every delay is rounded up to whole periods, and so grows in steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar
from jaxdelay.compute.backend import stop_gradient, xp
from jaxdelay.compute.loops import loop
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Resolvent
from jaxdelay.evaluate.frequency.growth import CommonDelay
from jaxdelay.evaluate.frequency.margin import MOST_PANELS
from jaxdelay.evaluate.frequency.panels import Panel
from jaxdelay.evaluate.frequency.quadrature import Samples, count_roots
from jaxdelay.evaluate.frequency.variance import Accuracy
from jaxdelay.model.clock import Clock

_MOST_STEPS = 100
_NEXT = 1e-5  # a factor this share past the end of a step lies in the next, whatever the rounding
_FAR = 1024  # periods, past which a network that no proof covers counts as stable at every delay


class Verdict(NamedTuple):
    """On one delay, with the `panels` that it took. The mean network stays stable while τ grows by `safe`."""

    is_stable: Flag
    is_decided: Flag
    safe: Scalar
    panels: Int[Array, ""]

    @classmethod
    def of(cls, delta: Characteristic) -> "Verdict":
        """By a count of the roots."""
        growth = CommonDelay(delta.for_counting())

        def watched(nodes: Panel, resolvent: Resolvent) -> Samples:
            return Samples.without_variants(nodes, growth.proximity(delta.tau, nodes.s, resolvent))

        count = count_roots(growth.delta, delta.contour.first_ends, watched)
        safe = 1 / xp.maximum(count.peak, 0) / delta.frequency_unit
        return cls(count.stable[0], count.decided[0], safe, count.mesh.used.astype("int32"))


class _Bracket(NamedTuple):
    """It is stable up to `lower`, and not just past `upper`."""

    trial: Scalar
    lower: Scalar
    upper: Scalar
    steps: Int[Array, ""]
    panels: Int[Array, ""]
    is_decided: Flag


def last_stable(
    judge: Callable[[Scalar], Verdict],
    delays: Float[Array, " delays"],
    clock: Clock,
    *,
    is_safe: bool,
    enough: Scalar | float = math.inf,
) -> tuple[Scalar, Accuracy]:
    """The greatest factor on these delays up to which the network is stable, that factor included; or 0.

    It marches up, since stability may return at a longer delay, and then bisects. Unless each verdict's step `is_safe`
    for the whole model, no step more than doubles the factor. One above `enough` may come out as +inf.
    """
    fixed_delays, fixed_clock = stop_gradient((delays, clock))
    longest = fixed_delays.max()
    first_step = fixed_clock.period / longest

    def advance(state: _Bracket) -> _Bracket:
        start, end = _step_around(state.trial, fixed_delays, fixed_clock)
        verdict = judge(end)
        lower = xp.where(verdict.is_stable, end, state.lower)
        upper = xp.where(verdict.is_stable, state.upper, start)

        step = verdict.safe / longest
        is_endless = verdict.is_stable & (step == xp.inf) & (is_safe or end > _FAR * first_step)
        if not is_safe:
            step = xp.minimum(step, xp.maximum(end, first_step))
        # Where that step is timid, the least step grows so that the search ends.
        step = xp.maximum(step, end * state.steps.astype(end.dtype) / 100)
        ahead = _step_around(end + step, fixed_delays, fixed_clock)[0]
        trial = xp.where(upper < xp.inf, (lower + upper) / 2, xp.maximum(ahead, end + _NEXT * (end + first_step)))
        lower = xp.where((upper == xp.inf) & (is_endless | (lower > enough)), xp.inf, lower)
        # Under vmap a search that has ended runs on beside the others, so it gets the trial that costs least.
        trial = xp.where(_is_closed(lower, upper), 0, trial)
        is_decided = state.is_decided & verdict.is_decided
        return _Bracket(trial, lower, upper, state.steps + 1, state.panels + verdict.panels, is_decided)

    def goes_on(state: _Bracket) -> Flag:
        # A search that gives up answers with what it has shown.
        is_bisecting = (state.upper < xp.inf) & state.is_decided
        is_worthwhile = is_bisecting | (state.panels < MOST_PANELS * (4 if is_safe else 1))
        return ~_is_closed(state.lower, state.upper) & (state.steps < _MOST_STEPS) & is_worthwhile

    zero = 0 * first_step
    none = xp.zeros((), "int32")
    found = loop(goes_on, advance, _Bracket(zero, zero, zero + xp.inf, none, none, xp.array(True)))
    is_finite = found.lower < xp.inf
    # The end of its step once more, now with its derivatives in the period and the delays.
    factor = xp.where(is_finite, _step_around(xp.where(is_finite, found.lower, 0), delays, clock)[1], xp.inf)
    return factor, Accuracy(zero, found.is_decided & _is_closed(found.lower, found.upper))


def _is_closed(lower: Scalar, upper: Scalar) -> Flag:
    return lower * (1 + _NEXT) >= upper


def _step_around(factor: Scalar, delays: Float[Array, " delays"], clock: Clock) -> tuple[Scalar, Scalar]:
    """The two ends of the range of factors that round every delay as this one does. The upper belongs to it."""
    counts = delays > 0
    periods = clock.periods_in(factor * delays)
    per_period = clock.period / xp.where(counts, delays, 1)
    start = xp.where(counts, (periods - 1) * per_period, -xp.inf).max()
    return start, xp.where(counts, periods * per_period, xp.inf).min()
