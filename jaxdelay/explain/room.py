"""How much longer the delays may be before a network is unstable."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxdelay.arguments import PRUDENT_ROOM, parse_headroom
from jaxdelay.compute.arrays import as_scalar
from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.curve.choosing import curve_for, has_spare
from jaxdelay.model.model import Model

ROUNDING = 1e-6
"""A room this much short of a headroom still counts."""


class Headroom(NamedTuple):
    """The least share by which τ alone, and τ with every latency, must be free to grow."""

    on_tau: float = 0.0
    total: float = 0.0

    @classmethod
    def of(cls, on_tau: object, total: object) -> "Headroom | None":
        """From a verb's two keywords; None if neither is given."""
        return None if on_tau is None and total is None else cls(parse_headroom(on_tau), parse_headroom(total))


def total_room(model: Model, tau: float, margin: float) -> float:
    """The share by which τ and every latency may grow together, given the model's delay margin."""
    if model.network.latency is None and (tau or margin):
        return room(tau, margin)
    with jax.enable_x64(True):
        return float(choose_evaluator(replace(model, precision="float64")).stretch(as_scalar(tau)).value) - 1


def room(tau: float, margin: float) -> float:
    """The share by which τ alone may grow."""
    return margin / tau - 1 if tau else math.inf


def is_stable_stretched(model: Model, tau: float, share: float) -> bool:
    """Whether it is stable with τ and every latency longer by this share."""
    network = model.network
    if network.latency is not None:
        model = model.on(replace(network, latency=(1 + share) * network.latency))
    return bool(curve_for(model, Purpose.VALUES).is_stable((1 + share) * tau))


def little_room(model: Model, tau: float, margin: float, asked: Headroom) -> list[str]:
    """Notes where a stable network has less room than is prudent, or than was asked."""
    on_tau = room(tau, margin)
    if model.network.latency is None:  # τ is then the whole delay
        notes = _shortfall("the delay grows", on_tau, "headroom", max(asked), PRUDENT_ROOM)
        return notes or _short_of_spare(model, tau, max(asked))
    notes = _shortfall("tau grows", on_tau, "headroom", asked.on_tau)
    # One value costs far less than finding the stretch, but a window of stability may have reopened there.
    if asked.total or not is_stable_stretched(model, tau, PRUDENT_ROOM):
        on_all = total_room(model, tau, margin)
        notes += _shortfall("tau and the latencies all grow", on_all, "total headroom", asked.total, PRUDENT_ROOM)
    return notes


def _short_of_spare(model: Model, tau: float, headroom: float) -> list[str]:
    if model.period is None or not headroom:
        return []
    longest_delay = float(model.clock.lengthened(tau, 1 + headroom))
    if has_spare(model, longest_delay, float(model.clock.spare(longest_delay)) * (1 - ROUNDING)):
        return []
    return [
        f"the network has the headroom of {100 * headroom:.3g}%, but not the half period to spare that designs keep"
    ]


def _shortfall(what: str, found: float, name: str, asked: float, prudent: float = 0.0) -> list[str]:
    if not -ROUNDING < found < max(asked, prudent) - ROUNDING:
        return []
    short_of = f", short of the {name} of {100 * asked:.3g}%" if found < asked - ROUNDING else ""
    return [f"the network is unstable if {what} by more than {100 * abs(round(found, 6)):.3g}%{short_of}"]
