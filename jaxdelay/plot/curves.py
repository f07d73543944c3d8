"""ρ_ss against the delay, and each mode's part of it against its eigenvalue."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.explain.comparison import Comparison, compare
from jaxdelay.explain.curve import PerDelay, PerMode
from jaxdelay.explain.modes import ModalCurve, modal_curve
from jaxdelay.model.keywords import ModelKeywords, stated, takes_model
from jaxdelay.model.measure import Measure
from jaxdelay.network.delay import Delay, has_unit, time_in_words
from jaxdelay.plot.sources import delay_of, model_before, model_of
from jaxdelay.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RHO,
    VERMILION,
    axes_or_new,
    in_time_units,
    label_axes,
    legend_above,
    line_style,
    of_room,
    plain,
    spans_decades,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_RISE = 1e4  # of a curve above its lowest value, that is kept in view on its way to the margin


@takes_model
def delay_curves(
    networks: object, tau: float | str | None = None, *, ax: Axes | None = None, **model: Unpack[ModelKeywords]
) -> Axes:
    """ρ_ss against τ, with each margin, the hard limit and the crossovers.

    `networks` is a `Comparison`, one network, or a list or dict of them. `tau` marks one delay; a share such as
    "50%" is of the first network's margin. The model's keywords are as in `compare`. With a period, the curves
    are steps.
    """
    comparison = _as_comparison(networks, model)
    ax = axes_or_new(ax)
    margins = list(comparison.margins.values())
    handles = _draw_curves(ax, comparison)
    in_seconds = has_unit(tau) or any(curve.model.in_seconds for curve in comparison.evaluated.values())

    lowest = min(values.min() for values in comparison.curves.values())
    bottom = lowest
    limit = comparison.hard_limit
    if limit[-1] >= lowest / 100:  # else it is out of sight
        handles += ax.plot(*_trace(comparison, limit), color=INK, linewidth=0.8, label="hard limit")
        bottom = min(lowest, limit[-1])
    crossings = np.array([(each.tau, each.rho_ss) for each in comparison.crossovers if each.rho_ss < np.inf])
    # The values that must be in view.
    heights = [lowest]
    for name, values in comparison.curves.items():
        margin = comparison.margins[name]
        in_view = values[comparison.delays <= (margin if comparison.period else 0.981 * margin)]
        heights.append(min(in_view.max(), _MOST_RISE * in_view.min()))
    if len(crossings):
        handles += ax.plot(*crossings.T, "o", color=INK, markerfacecolor="white", markersize=5, label="crossover")
        heights += crossings[:, 1].tolist()
    right = max(margins) + (comparison.period or 0) / 2
    if tau is not None:
        marked = Delay.parse(tau).resolve(margins[0])
        label = f"τ = {time_in_words(marked, in_seconds, 3)}"
        handles.append(ax.axvline(marked, color=VERMILION, linewidth=1, label=label))
        if len(margins) == 1 and 0 < marked < margins[0]:
            room = of_room(margins[0] / marked - 1)
            handles.append(ax.axvspan(marked, margins[0], color=GREEN, alpha=0.1, linewidth=0, label=f"{room} on τ"))
        values = [float(value) for value in comparison.rho_ss(marked).values() if value < np.inf]
        ax.plot([marked] * len(values), values, "o", color=VERMILION, markersize=5)
        heights += values
        right = max(right, marked)

    if 0 < lowest < np.inf:
        ax.set(yscale="log", ylim=(bottom / 3, 2 * max(height for height in heights if height < np.inf)))
    least_margin = min((margin for margin in margins if margin), default=np.inf)
    if right > 30 * least_margin and comparison.period is None:
        ax.set(xscale="log", xlim=(least_margin / 10, 1.3 * right))
    else:
        # With a period, no delay at all is a step of no width, which the frame would hide.
        ax.set_xlim(-0.02 * right if comparison.period else 0, 1.04 * right or 1)
    label_axes(ax, "", f"steady variance {RHO}")
    in_time_units(ax, "delay τ", in_seconds)
    legend_above(ax, handles)
    return ax


def _as_comparison(networks: object, keywords: ModelKeywords) -> Comparison:
    if not isinstance(networks, Comparison):
        return compare(networks if isinstance(networks, list | tuple | Mapping) else [networks], **keywords)
    too_late = [name for name in stated(keywords) if name != "evaluator"]  # any evaluator gives the same curves
    if too_late:
        raise InputError(f"a Comparison has its curves already; give {' and '.join(too_late)} to compare")
    return networks


def _trace(comparison: Comparison, values: PerDelay) -> tuple[PerDelay, PerDelay]:
    """The points of a curve. With a period, each value holds for the period before its delay."""
    delays = comparison.delays
    if comparison.period is None:
        return delays, values
    starts = np.maximum(delays - comparison.period, 0)
    return np.column_stack([starts, delays]).ravel(), values.repeat(2)


def _draw_curves(ax: Axes, comparison: Comparison) -> list[Artist]:
    """Each curve with its margin."""
    handles: list[Artist] = []
    for place, (name, values) in enumerate(comparison.curves.items()):
        style = line_style(place)
        margin = comparison.margins[name]
        label = plain(name) if len(comparison.curves) > 1 else RHO
        if not np.isfinite(values).any():
            label += " (never stable)"
        handles += ax.plot(*_trace(comparison, values), label=label, linewidth=1.8, **style)
        if comparison.period is not None and len(values) <= 30:  # each step includes its right end
            ax.plot(comparison.delays, values, ".", color=style["color"])
        ax.axvline(margin, color=style["color"], linestyle=":", linewidth=1)
    return [*handles, *ax.plot([], [], color=GREY, linestyle=":", linewidth=1, label="delay margin")]


@takes_model
def spectrum(
    source: object, tau: float | str | None = None, *, ax: Axes | None = None, **model: Unpack[ModelKeywords]
) -> Axes:
    """The eigenvalues on the curve f_τ, which is what a mode adds to ρ_ss.

    Modes left of z*/τ gain from more coupling, and those right of it from less. `source` is a network, with `tau`,
    or a `Design`, whose spectrum is shown before and after. Only first-order agents on mutual links with one delay
    have such modes. With a period, the curve and its minimum are those of the sampled updates. Each mode is
    drawn at its variance under unit noise, so an output and noise are refused.
    """
    given = stated(model)
    if "output" in given or "noise" in given:
        raise InputError("the spectrum shows each mode under unit noise; give output and noise to plot.delay_curves")
    posed = model_of(source, model).seeing_all()
    models = {"eigenvalues": posed}
    if isinstance(source, Design):
        models = {"before": model_before(source, model, posed), "after": posed}
    curves = {label: modal_curve(each, "plot.spectrum") for label, each in models.items()}
    tau = delay_of(source, posed) if tau is None else tau
    if tau is None:
        raise InputError("the spectrum of a network is drawn at a delay; give tau, like 0.02, 20ms or 50%")
    return draw_spectra(axes_or_new(ax), curves, tau)


def draw_spectra(ax: Axes, curves: Mapping[str, ModalCurve], tau: float | str) -> Axes:
    """The modes of one curve or two, by their labels."""
    first = next(iter(curves.values()))
    measure = first.model.clock.measure(Delay.parse(tau).resolve(first.margin))
    delay = measure.delay
    unit = " (1/s)" if has_unit(tau) or first.model.in_seconds else ""
    spectra = {label: curve.modes.values for label, curve in curves.items()}
    every = np.concatenate(list(spectra.values()))
    # A limit far beyond the spectrum would squeeze it into a corner.
    shows_limit = delay * every.max() > 1e-3
    if shows_limit:
        limit = measure.stability_limit / delay
        left = min(every.min(), limit / 4) / 1.5
        right = 1.4 * max(every.max(), limit)
        grid = np.r_[np.geomspace(left, 0.9 * limit, 300), limit * (1 - np.geomspace(0.1, 1e-9, 150))]
    else:
        left = every.min() / 1.5
        right = 1.4 * every.max()
        grid = np.geomspace(left, right, 300)
    variances = measure.of_mode(grid)
    handles: list[Artist] = [*ax.plot(grid, variances, color=GREY, linewidth=1.2, label=r"$f_\tau$")]

    in_view = np.append(every[_are_stable(every, measure)], left)
    bottom = variances.min() / 1.6
    top = max(1.8 * measure.of_mode(in_view).max(), 8 * bottom)
    looks = [{"color": ORANGE, "markerfacecolor": "none", "markersize": 8}, {"color": BLUE, "markersize": 4}]
    for (label, values), look in zip(spectra.items(), looks[-len(spectra) :], strict=True):
        handles += _draw_modes(ax, values, measure, top, label, look)
    if shows_limit:
        quietest = "minimum" if measure.poles.half_tick else "z*/τ: minimum"
        unstable = (measure.stability_limit / delay, right)
        handles.append(ax.axvline(measure.poles.quietest_mode / delay, color=GREEN, linestyle="--", label=quietest))
        handles.append(ax.axvspan(*unstable, color=VERMILION, alpha=0.15, linewidth=0, label="unstable"))
    ax.set(xscale="log", yscale="log", xlim=(left, right), ylim=(bottom, top))
    advice = "more coupling helps left of the minimum" if shows_limit else "more coupling helps all"
    label_axes(ax, f"eigenvalue λ{unit}\n{advice}", r"variance of the mode, $f_\tau(\lambda)$")
    legend_above(ax, handles)
    return ax


def _are_stable(values: PerMode, measure: Measure) -> np.ndarray:
    """With enough room that their variances can be drawn."""
    return values * measure.delay < measure.stability_limit * (1 - 1e-9)


def _draw_modes(
    ax: Axes, values: PerMode, measure: Measure, top: float, label: str, look: dict[str, Any]
) -> list[Artist]:
    """Stable modes sit on the curve. The others have no variance to show, and are crosses at the top."""
    are_stable = _are_stable(values, measure)
    stable = values[are_stable]
    unstable = values[~are_stable]
    look = look | {"markersize": look["markersize"] * (0.6 if len(values) > 200 else 1), "markeredgewidth": 0.9}
    handles = ax.plot(stable, measure.of_mode(stable), "o", label=label, **look)
    if len(unstable):
        heights = np.full(len(unstable), top / 1.15)
        handles += ax.plot(unstable, heights, "x", color=look["color"], label=f"{label}: {len(unstable)} unstable")
    return [*handles]


def ranked(ax: Axes, values: Float[np.ndarray, " count"] | None, *, links: bool = False) -> None:
    """Each node's variance, or each link's w dρ_ss/dw, by rank: what is shown where a curve or a spectrum is not."""
    from matplotlib.ticker import MaxNLocator

    if values is None or not len(values) or not np.isfinite(values).all():
        ax.set_axis_off()
        return
    ordered = np.sort(values) if links else np.sort(values)[::-1]
    ranks = np.unique(np.linspace(0, len(values) - 1, 2000).astype(int))
    ax.plot(ranks + 1, ordered[ranks], color=BLUE, marker="o" if len(ranks) <= 60 else "", ms=3)
    if links:
        ax.axhline(0, color=GREY, linewidth=0.6)
    elif spans_decades(ordered[ordered > 0]):
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if links:
        label_axes(ax, "links, the most helpful first", "weight times sensitivity")
    else:
        label_axes(ax, "nodes, the highest variance first", "variance of the node")
