"""ρ_ss against the delay, and each mode's part of it against its eigenvalue."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.explain.comparison import Comparison, compare
from jaxdelay.explain.curve import modes_of
from jaxdelay.explain.delay_curve import DelayCurve, PerMode
from jaxdelay.explain.model import Model
from jaxdelay.measure.inputs import ByNode
from jaxdelay.measure.poles import EXACT, HALF_PI, Z_STAR
from jaxdelay.measure.system import Agent
from jaxdelay.network.delay import Delay
from jaxdelay.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RHO,
    VERMILION,
    add_legend,
    axes_or_new,
    label_axes,
    line_style,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def delay_curves(
    networks: object,
    tau: float | str | None = None,
    *,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    ax: Axes | None = None,
    own_latency: bool = True,
    agent: Agent | None = None,
    evaluator: str = "auto",
) -> Axes:
    """ρ_ss against τ, with each margin, the hard limit and the crossovers.

    `networks` is a `Comparison`, one network, or a list or dict of them. `tau` marks one delay; a share such as
    "50%" is of the first network's margin.
    """
    if not isinstance(networks, Comparison):
        several = networks if isinstance(networks, list | tuple | Mapping) else [networks]
        comparison = compare(
            several, output=output, noise=noise, own_latency=own_latency, agent=agent, evaluator=evaluator
        )
    elif own_latency and agent is None and output is None and noise is None:
        comparison = networks
    else:
        raise InputError("a Comparison has its curves already; give output, noise, own_latency and agent to compare")
    ax, delays, margins = axes_or_new(ax), comparison.delays, list(comparison.margins.values())
    handles: list[Artist] = []
    for place, (name, curve) in enumerate(comparison.curves.items()):
        style = line_style(place)
        label = (plain(name) if len(margins) > 1 else RHO) + ("" if margins[place] else " (never stable)")
        handles += ax.plot(delays, curve, label=label, linewidth=1.8, **style)
        ax.axvline(margins[place], color=style["color"], linestyle=":", linewidth=1)
    handles += ax.plot([], [], color=GREY, linestyle=":", linewidth=1, label="delay margin")
    lowest = min(curve.min() for curve in comparison.curves.values())
    if comparison.hard_limit is not None and comparison.hard_limit[-1] >= lowest / 100:  # else it is out of sight
        handles += ax.plot(delays, comparison.hard_limit, color=INK, linewidth=0.8, label="hard limit")
    crossings = np.array([each[:2] for each in comparison.crossovers if each.rho_ss < np.inf]).reshape(-1, 2)
    if len(crossings):
        handles += ax.plot(*crossings.T, "o", color=INK, markerfacecolor="white", markersize=5, label="crossover")

    heights = [float(each.rho(0.98 * each.margin)) for each in comparison.modes.values() if each.margin]
    right, least = max(margins), min(filter(None, margins), default=np.inf)
    if tau is not None:
        marked = Delay.parse(tau).resolve(margins[0])
        handles.append(ax.axvline(marked, color=VERMILION, linewidth=1, label=f"τ = {marked:.3g}"))
        values = [float(value) for value in comparison.rho_ss(marked).values() if value < np.inf]
        ax.plot([marked] * len(values), values, "o", color=VERMILION, markersize=5)
        heights, right = heights + values, max(right, marked)
    if 0 < lowest < np.inf:
        limit = np.inf if comparison.hard_limit is None else comparison.hard_limit[-1]
        highest = max(each for each in (*heights, *crossings[:, 1], lowest) if each < np.inf)
        ax.set(yscale="log", ylim=(min(lowest, limit if limit >= lowest / 100 else lowest) / 3, 2 * highest))
    if right > 30 * least:
        ax.set(xscale="log", xlim=(least / 10, 1.3 * right))
    else:
        ax.set_xlim(0, 1.04 * right or 1)
    label_axes(ax, "delay τ", f"steady variance {RHO}")
    add_legend(ax, handles, loc="best", ncols=1 + len(handles) // 14)
    return ax


def spectrum(source: object, tau: float | str | None = None, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues on the curve f_τ, which is what a mode adds to ρ_ss.

    Modes left of z*/τ gain from more coupling, and those right of it from less. `source` is a network, with `tau`,
    or a `Design`, whose spectrum is shown before and after. Only the paper's model has such modes.
    """
    if isinstance(source, Design):
        shown = {
            label: modes_of(Model.of(network, agent=source.agent), "plot.spectrum")
            for label, network in (("before", source.original), ("after", source.network))
        }
        tau = source.tau if tau is None else tau
    elif tau is None:
        raise InputError("the spectrum of a network is drawn at a delay; give tau, like 0.02, 20ms or 50%")
    else:
        shown = {
            "eigenvalues": source if isinstance(source, DelayCurve) else modes_of(Model.of(source), "plot.spectrum")
        }
    tau = Delay.parse(tau).resolve(next(iter(shown.values())).margin)
    ax, every = axes_or_new(ax), np.concatenate([modes.values for modes in shown.values()])
    # A limit far beyond the spectrum would squeeze it into a corner.
    limit = HALF_PI / tau if tau * every.max() > 1e-3 else np.inf
    left, right = min(every.min(), limit / 4) / 1.5, 1.4 * max(every.max(), limit if limit < np.inf else 0)
    grid = np.geomspace(left, min(right, 0.9 * limit), 300)
    if limit < np.inf:
        grid = np.r_[grid, limit * (1 - np.geomspace(0.1, 1e-9, 150))]
    handles: list[Artist] = [*ax.plot(grid, EXACT.of_mode(grid, tau), color=GREY, linewidth=1.2, label=r"$f_\tau$")]

    heights = [EXACT.of_mode(left, tau), *EXACT.of_mode(every[every * tau < HALF_PI * (1 - 1e-9)], tau)]
    bottom = EXACT.of_mode(grid, tau).min() / 1.6
    top = max(1.8 * max(heights), 8 * bottom)
    looks = [{"color": ORANGE, "markerfacecolor": "none", "markersize": 8}, {"color": BLUE, "markersize": 4}]
    for (label, modes), look in zip(shown.items(), looks[-len(shown) :], strict=True):
        handles += _draw_modes(ax, modes.values, tau, top, label, look)
    if limit < np.inf:
        handles.append(ax.axvline(Z_STAR / tau, color=GREEN, linestyle="--", label="z*/τ: quietest"))
        handles.append(ax.axvspan(limit, right, color=VERMILION, alpha=0.15, linewidth=0, label="unstable"))
    ax.set(xscale="log", yscale="log", xlim=(left, right), ylim=(bottom, top))
    advice = "more coupling helps left of z*/τ" if limit < np.inf else "more coupling helps all"
    label_axes(ax, f"eigenvalue λ ({advice})", r"variance of the mode, $f_\tau(\lambda)$")
    add_legend(ax, handles, loc="upper center")
    return ax


def _draw_modes(ax: Axes, values: PerMode, tau: float, top: float, label: str, look: dict[str, Any]) -> list[Artist]:
    """Stable modes sit on the curve. The others have no variance to show, and are crosses at the top."""
    stable = values * tau < HALF_PI * (1 - 1e-9)
    look = look | {"markersize": look["markersize"] * (0.6 if len(values) > 200 else 1), "markeredgewidth": 0.9}
    handles = ax.plot(values[stable], EXACT.of_mode(values[stable], tau), "o", label=label, **look)
    if lost := np.count_nonzero(~stable):
        label = f"{label}: {lost} unstable"
        handles += ax.plot(values[~stable], np.full(lost, top / 1.15), "x", color=look["color"], label=label)
    return [*handles]


def ranked(ax: Axes, values: Float[np.ndarray, " count"] | None, links: bool = False) -> None:
    """Each node's variance, or each link's w dρ_ss/dw, by rank: what is shown where a curve or a spectrum is not."""
    from matplotlib.ticker import MaxNLocator

    if values is None or not np.isfinite(values).all():
        ax.set_axis_off()
        return
    ranks = np.unique(np.linspace(0, len(values) - 1, 2000).astype(int))
    ordered = np.sort(values)[ranks if links else ~ranks]
    ax.plot(ranks + 1, ordered, color=BLUE, marker="o" if len(ranks) <= 60 else "", ms=3)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if links:
        label_axes(ax, "links, the most helpful first", "weight times sensitivity")
    else:
        label_axes(ax, "nodes, the noisiest first", "variance of the node")
