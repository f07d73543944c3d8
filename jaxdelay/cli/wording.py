"""What the reports of several commands share: words for times, variances, links and leaders."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jaxdelay as jd
from jaxdelay.cli import console
from jaxdelay.cli.console import number
from jaxdelay.display import counted
from jaxdelay.network.delay import time_in_words

if TYPE_CHECKING:
    from jaxdelay.model.model import Model

ONE_PERIOD_LATER = "rho_ss if the delay grows by one period"
ALL_NODES = "rho_ss of every node, and not of the chosen output alone"
EFFORT = "steady variance of all the commands"
HARD_LIMIT = "no network on these nodes does better at this delay"
ROOM = "how much tau alone may grow"
TOTAL_ROOM = "how much tau and every latency may grow together"
_MOST_NAMED = 12


class Times(NamedTuple):
    """Writes times with units where they are known to be seconds, and in periods too where there is one."""

    in_seconds: bool
    period: float | None = None

    @classmethod
    def of(cls, model: Model) -> Times:
        """For this model's times."""
        return cls(model.in_seconds, model.period)

    def plain(self, time: float, digits: int = 6) -> str:
        """Such as `40 ms`."""
        return "unlimited" if time == math.inf else time_in_words(time, self.in_seconds, digits)

    def delay(self, time: float) -> str:
        """Such as `30 ms (2 periods)`, since a packet waits for the next update."""
        from jaxdelay.model.clock import Clock

        if self.period is None or time == math.inf:
            return self.plain(time)
        return f"{self.plain(time)} ({counted(int(Clock(self.period).periods_in(time)), 'period')})"

    def rate(self, rate: float) -> str:
        """Such as `0.5 /s`."""
        return f"{number(rate)} /s" if self.in_seconds else number(rate)

    @property
    def about_margin(self) -> str:
        """With a period, the margin is itself stable."""
        return "stable below this delay" if self.period is None else "stable up to and including this delay"


def headline(network: jd.Network, *details: str) -> str:
    """A network's name and size, and those of the details that say anything."""
    size = f"{network.name or 'network'}: {network.n} nodes, {network.m} link{'s' * (network.m != 1)}"
    return ", ".join(filter(None, (size, *details)))


def show_leaders(network: jd.Network, gains: Mapping[Hashable, float]) -> None:
    """A line that names them, if there are any."""
    if gains:
        names = [network.name_of(node) + _of_gain(gain) for node, gain in gains.items()]
        console.say(f"Leaders: {first_few(names[:_MOST_NAMED], len(names))}")


def _of_gain(gain: float) -> str:
    return "" if gain == math.inf else f" (gain {number(gain)})"


def about_rho(model: Model) -> str:
    """What ρ_ss is the variance of."""
    what = "the disagreement" if model.subspace.drifts else "the errors from the reference"
    if model.output is not None:
        what = "the chosen output"
    return f"steady variance of {what}{' in velocity' * model.system.output_derivative} (squared H2 norm)"


def about_rms(model: Model) -> str:
    """What a node's error is taken from."""
    what = "a node's velocity" if model.system.output_derivative else "a node"
    return f"of {what}, from the " + ("average" if model.subspace.drifts else "reference")


def variance(value: float, standard_error: float | None = None, digits: int = 6) -> str:
    """A variance, with its standard error if it is an estimate."""
    if value == math.inf:
        return "unstable"
    return f"{value:.{digits}g}" + ("" if standard_error is None else f" ± {standard_error:.2g}")


def first_few(names: list[str], count: int) -> str:
    """Such as `a, b and 20 more`, where there are `count` in all."""
    hidden = count - len(names)
    return ", ".join(names) + (f" and {hidden:,} more" if hidden > 0 else "")


def link_name(network: jd.Network, ends: Iterable[Hashable]) -> str:
    """Such as `a - b`. An arc, and a leader's feed, have an arrow."""
    source, target = ends
    joint = "->" if network.directed or source is None else "-"
    return f"{network.name_of(source)} {joint} {network.name_of(target)}"
