"""How much longer the delays must be free to grow."""

import math
from typing import Any, NamedTuple

from jaxdelay.compute.arrays import is_traced, namespace
from jaxdelay.model.clock import Clock, Stretch
from jaxdelay.model.system import System

ROUNDING = 1e-9
"""A margin this much short of the headroom still counts: `50%` of the margin leaves a room of 100%."""


class Headroom(NamedTuple):
    """The least shares by which τ alone, and τ with every latency, must be free to grow; and what that asks at `tau`.

    Attributes:
        longest_delay: the delay at which the network must still be stable. None if that is just τ.
        spare: with a period and a `longest_delay`, as in `Clock`.
        stretch: a factor on τ and the latencies at which it must be stable too. None where `longest_delay` says it all.
        spare_at_stretch: with a period and a `stretch`, the `spare` there.
    """

    tau: Any
    on_tau: Any = 0.0
    total: Any = 0.0
    longest_delay: Any = None
    spare: Any = None
    stretch: Any = None
    spare_at_stretch: Any = None

    @classmethod
    def of(cls, system: System, tau: Any, on_tau: Any = 0.0, total: Any = 0.0) -> "Headroom":
        """For this system. The numbers may be traced."""
        has_total = is_traced(total) or total > 0
        stretch = 1 + total if has_total and system.latency is not None else None
        share = on_tau
        if has_total and stretch is None:  # with no latencies, τ is the whole delay
            larger = namespace(on_tau, total).maximum if is_traced((on_tau, total)) else max
            share = larger(on_tau, total)
        asked = cls(tau, on_tau, total)
        if stretch is not None:
            longest = stretch * (tau + _longest_latency(system))
            asked = asked._replace(stretch=stretch, spare_at_stretch=_spare(system, longest, total))
        # With a period, a headroom asks for half of one even at τ = 0.
        if not is_traced(share) and not (share and (is_traced(tau) or tau or system.period is not None)):
            return asked
        longest_delay = system.clock.lengthened(tau, 1 + share)
        if system.period is not None and system.latency is not None:
            # A margin is a whole number of periods, and a latency may take one more there than at the delay itself.
            longest_delay = system.clock.periods_in(longest_delay) * system.period
        spare = _spare(system, longest_delay + _longest_latency(system), share)
        return asked._replace(longest_delay=longest_delay, spare=spare)

    @property
    def is_asked(self) -> bool:
        """Whether the network must be stable anywhere past τ."""
        return self.longest_delay is not None or self.stretch is not None

    @property
    def reach(self) -> Any:
        """The longest τ that it must bear."""
        return self.tau if self.longest_delay is None else self.longest_delay

    def less_rounding(self, share: float = ROUNDING) -> "Headroom":
        """What searches and results are held to."""
        asked = {name: getattr(self, name) for name in ("longest_delay", "spare", "stretch", "spare_at_stretch")}
        return self._replace(**{name: each * (1 - share) for name, each in asked.items() if each is not None})

    def ceiling(self, clock: Clock) -> Any:
        """With modes, the highest λ_n that leaves it."""
        ceiling = clock.ceiling(self.reach)
        return ceiling if self.spare is None else ceiling / self.spare

    @property
    def keeps_spare(self) -> bool:
        """Whether it asks for half a period to spare."""
        return self.spare is not None or self.spare_at_stretch is not None

    def checkpoints(self) -> list[tuple[Any, Stretch]]:
        """Each delay past τ at which the network must be stable, with the stretch of its latencies and period there."""
        points = []
        if self.longest_delay is not None:
            spare = 1.0 if self.spare is None else self.spare
            points.append((spare * self.longest_delay, Stretch.of_both(spare)))
        if self.stretch is not None:
            spare = 1.0 if self.spare_at_stretch is None else self.spare_at_stretch
            points.append((spare * self.stretch * self.tau, Stretch(spare * self.stretch, spare)))
        return points


def _longest_latency(system: System) -> Any:
    return 0.0 if system.latency is None else system.latency.max(initial=0)


def _spare(system: System, longest_delay: Any, share: Any) -> Any:
    if system.period is None:
        return None
    return namespace(longest_delay, share).where(share > 0, system.clock.spare(longest_delay), 1)[()]


def room(tau: float, margin: float) -> float:
    """The share by which τ alone may grow."""
    return margin / tau - 1 if tau else math.inf
