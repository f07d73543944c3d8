"""At which chances of loss a network is stable. Fewer lost packets raise its mean gain, which can destabilise it."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby

import numpy as np

from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.curve.choosing import curve_for
from jaxdelay.model.model import Model

Span = tuple[float, float]
_STEPS = 1000  # from no loss to certain loss
_FEW_SAMPLES_FROM = 300  # nodes


def stable_losses(model: Model, tau: float) -> tuple[Span, ...]:
    """The least and the greatest stable loss of each stable span, to 0.1%. It samples, and bisects for the edges."""

    @cache
    def is_stable(loss: float) -> bool:
        return bool(curve_for(model.at_loss(loss), Purpose.VALUES).is_stable(tau))

    def edge(stable: float, unstable: float) -> float:
        while True:
            middle = round(_STEPS * (stable + unstable) / 2) / _STEPS
            if not min(stable, unstable) < middle < max(stable, unstable):
                return stable
            if is_stable(middle):
                stable = middle
            else:
                unstable = middle

    count = 21 if model.network.n < _FEW_SAMPLES_FROM else 3
    grid = np.linspace(0, _STEPS - 1, count).round() / _STEPS
    samples = sorted({*grid.tolist(), model.packet_loss})
    spans = []
    for holds, run in groupby(range(len(samples)), key=lambda place: is_stable(samples[place])):
        places = list(run)
        if holds:
            below = samples[max(places[0] - 1, 0)]
            above = samples[min(places[-1] + 1, len(samples) - 1)]
            spans.append((edge(samples[places[0]], below), edge(samples[places[-1]], above)))
    return tuple(spans)


def losses_in_words(spans: Sequence[Span]) -> str:
    """Such as `21.3% to 99.9%`."""
    return ", ".join(f"{100 * least:.4g}% to {100 * most:.4g}%" for least, most in spans) or "none"


def better_radio(model: Model, tau: float) -> str:
    """A note if a network that is stable at its own loss is not without loss."""
    if not model.packet_loss or curve_for(model.at_loss(0), Purpose.VALUES).is_stable(tau):
        return ""
    return (
        f"a better radio would break it: it is stable at a loss of {100 * model.packet_loss:.3g}%, and unstable with "
        "none; rescale and reweight make it bear both"
    )
