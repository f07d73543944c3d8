"""What an analysis says in words: what it leaves out, and how much the network bears."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby

import jax
import numpy as np

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.display import percent
from jaxdelay.evaluate.choice import Purpose, evaluator_of, total_room
from jaxdelay.evaluate.evaluator import has_spare
from jaxdelay.explain.breakdown import ALL_PAIRS_UP_TO, Breakdown
from jaxdelay.explain.modes import curve_for, has_spectrum
from jaxdelay.model.headroom import Headroom, room
from jaxdelay.model.model import Model
from jaxdelay.model.parts import CLOSED_FORMS, MODES
from jaxdelay.network.raw_graph import DENSE_LIMIT

ROUNDING = 1e-6
"""A room this much short of a headroom still counts."""
Span = tuple[float, float]
_STEPS = 1000  # from no loss to certain loss
_FEW_SAMPLES_FROM = 300  # nodes


def left_out(model: Model, breakdown: Breakdown) -> list[str]:
    """A note on each thing that the analysis does not tell, or tells roughly."""
    network = model.network
    notes = []
    if not model.has_modes:
        needs = "they need first-order agents, mutual links and one common delay"
        if model.physical is not None or model.mean().has_modes:
            needs = f"they have no closed form with {MODES.obstacle(model.parts)}"
        notes.append(f"rho_tilde, settling rate and eigenvalues are left out: {needs}")
    elif not CLOSED_FORMS.takes(model.parts):
        notes.append("rho_tilde, settling rate and eigenvalues are left out: lost packets mix the modes")
    elif not has_spectrum(model):
        notes.append(f"the eigenvalues are left out: they need a dense matrix, limited to {DENSE_LIMIT:,} nodes")
    if breakdown.variance is None:
        notes.append("the nodes' variances are left out: with noise they need a dense matrix, which is too large")
    elif breakdown.parts is None:
        notes.append("the nodes' shares are left out: with an output they need a dense matrix, which is too large")
    if model.output is not None and breakdown.output_variance is None:
        notes.append("each output's own variance is left out: in so large a network, ask for a few outputs at a time")
    rounding = np.finfo(float).eps * network.weights.max(initial=0) / network.weights.min(initial=np.inf)
    if rounding > 1e-6:
        notes.append(
            "the weights span many decades, so the tiny sensitivities of the heaviest links may be off by "
            f"{rounding:.0e} of themselves"
        )
    if breakdown.delay_slope < math.inf:
        notes.append(_links_not_tried(model, breakdown))
    return notes


def _links_not_tried(model: Model, breakdown: Breakdown) -> str:
    network = model.network
    if breakdown.exhaustive:
        is_full = network.range is not None and not len(breakdown.pairs)
        return f"no link can be added: all nodes within the range of {network.range:g} are linked" if is_full else ""
    if network.link_loss is not None:
        return "no new link was tried, since its loss is not known; grow takes one"
    if network.latency is not None and not network.speed:
        return "no new link was tried, since its latency is not known; grow takes one, or read them as distance"
    if network.latency is not None and network.n <= ALL_PAIRS_UP_TO:
        return "no new link was tried at a node without coordinates, since its latency is not known"
    where = "between a few far-apart nodes" if network.range is None else "at a few nodes of high variance"
    return f"new links were tried only {where}; grow searches more widely"


def next_leader(model: Model, breakdown: Breakdown, rho: float) -> str:
    """Where one more leader would help, if the breakdown knows."""
    if breakdown.next_leader is None:
        return ""
    node, after = breakdown.next_leader
    if not after < rho * (1 - breakdown.resolution):
        return ""
    return f"one more leader, at {model.network.names[node]}, would lower rho_ss to {after:.6g}; pin chooses several"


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
        notes = _shortfall("the delay grows", on_tau, "headroom", max(asked.on_tau, asked.total), PRUDENT_ROOM)
        return notes or _short_of_spare(model, asked)
    notes = _shortfall("tau grows", on_tau, "headroom", asked.on_tau)
    # One value costs far less than finding the stretch, but a window of stability may have reopened there.
    if asked.total or not is_stable_stretched(model, tau, PRUDENT_ROOM):
        on_all = total_room(model, tau, margin)
        notes += _shortfall("tau and the latencies all grow", on_all, "total headroom", asked.total, PRUDENT_ROOM)
    return notes


def _short_of_spare(model: Model, asked: Headroom) -> list[str]:
    with jax.enable_x64(True):
        if not asked.keeps_spare or has_spare(evaluator_of(model), asked.less_rounding(ROUNDING)):
            return []
    headroom = max(asked.on_tau, asked.total)
    return [f"the network has the headroom of {percent(headroom)}, but not the half period to spare that designs keep"]


def _shortfall(what: str, found: float, name: str, asked: float, prudent: float = 0.0) -> list[str]:
    if not -ROUNDING < found < max(asked, prudent) - ROUNDING:
        return []
    short_of = f", short of the {name} of {percent(asked)}" if found < asked - ROUNDING else ""
    return [f"the network is unstable if {what} by more than {100 * abs(round(found, 6)):.3g}%{short_of}"]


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
    if not model.worst_loss or curve_for(model.losing_at_most(0), Purpose.VALUES).is_stable(tau):
        return ""
    losses = "up to " * (model.network.link_loss is not None) + percent(model.worst_loss)
    return (
        f"a better radio would break it: it is stable at a loss of {losses}, and unstable with "
        "none; rescale and reweight make it bear both"
    )
