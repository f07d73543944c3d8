"""What unfolds step by step: a design's search, and simulated paths."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.explain.simulation import Simulation
from jaxdelay.plot.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    OBJECTIVE_LABELS,
    VERMILION,
    axes_or_new,
    in_time_units,
    label_axes,
    legend_above,
    line_style,
    of_effort,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NAMED = 3  # nodes
_DRAWN = 40
_WARMUPS_SHOWN = 5


def progress(design: Design, *, ax: Axes | None = None) -> Axes:
    """The measure after each change or iteration, against the proven lower bound."""
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax)
    history = np.asarray(design.history, float)
    bounds = design.bound_history
    if not _is_near(history[0], design.before):  # a solver starts from weights of its own, which are its first step
        history = np.append(design.before, history)
        bounds = None if bounds is None else np.append(np.nan, bounds)
    finite = np.isfinite(history)
    shown = np.where(finite, history, np.nan)
    if design.leaders and design.model.subspace.drifts:
        # Before the first leader, ρ_ss is of another output, and is no point of the same curve.
        shown[0] = np.nan
        finite[0] = True
    is_exact = _is_near(history[-1], design.after)
    label = "design" if is_exact else "the search's score"
    marker = "o" if len(history) <= 40 else ""
    handles: list[Artist] = [*ax.plot(shown, color=BLUE, marker=marker, ms=4, label=label)]
    if not is_exact and design.after < np.inf:
        handles += ax.plot(len(history) - 1, design.after, "D", color=BLUE, ms=5, label=f"result {design.after:.4g}")
    if not finite.all():
        steps = np.flatnonzero(~finite)
        word = "unbounded" if design.criterion.over_leaders else "unstable"
        along_top = {"transform": ax.get_xaxis_transform(), "color": VERMILION, "label": word}
        handles += ax.plot(steps, np.full(len(steps), 0.97), "x", **along_top)
        ax.set_xlim(-0.5, len(history) - 0.5)
    if bounds is not None and design.has_useful_bound:
        # Early bounds can lie far below zero. The hard limit holds throughout.
        bounds = np.where(np.isfinite(bounds), np.fmax(bounds, design.hard_limit), np.nan)
        handles += ax.plot(bounds, color=GREEN, linestyle="-.", label="bound so far")
    bound = design.lower_bound
    # A bound far below would flatten the search.
    if design.has_useful_bound and history.min() / 4 <= bound < np.inf and bound > 0:
        handles.append(ax.axhline(bound, color=INK, linestyle="--", linewidth=1, label=f"lower bound {bound:.4g}"))
    if np.nanmax(shown, initial=0) > 20 * history.min():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    counts_changes = design.bound_history is None and design.scale is None and len(history) == len(design.changes) + 1
    changed = "leaders added" if design.verb == "pin" else "links changed"
    label_axes(
        ax,
        changed if counts_changes else "step of the search",
        OBJECTIVE_LABELS[design.objective] + of_effort(design.effort_weight),
    )
    legend_above(ax, handles)
    return ax


def _is_near(score: float, value: float) -> bool:
    """As near as the surrogate is."""
    return math.isclose(score, value, rel_tol=1e-3)


def paths(simulation: Simulation, *, path: int = 0, until: float | None = None, ax: Axes | None = None) -> Axes:
    """Each node's deviation from the average, or from the reference, along one kept path. The widest are named.

    It shows the time up to `until`; by default, no more than five warm-ups. Of a large network it draws a sample
    of the nodes, inside the range of all.
    """
    if simulation.times is None or simulation.states is None:
        raise InputError("this simulation kept no paths; run simulate with keep=1")
    if not 0 <= path < len(simulation.states):
        raise InputError(f"there is no kept path {path}; choose from 0 to {len(simulation.states) - 1}")
    shown = simulation.times <= (until or _WARMUPS_SHOWN * simulation.warmup or np.inf)
    times = simulation.times[shown]
    states = simulation.states[path, shown].astype(float)
    deviations = simulation.model.subspace.project(states.T).T
    ranking = np.argsort(-np.einsum("ij,ij->j", deviations, deviations), kind="stable")

    ax = axes_or_new(ax)
    handles: list[Artist] = []
    for place, node in enumerate(ranking[:_NAMED]):
        label = f"node {plain(simulation.network.names[node])}"
        colour = line_style(place)["color"]
        handles += ax.plot(times, deviations[:, node], color=colour, linewidth=1.1, zorder=3, label=label)
    rest = ranking[_NAMED:]
    if len(rest):
        sample = rest[:: math.ceil(len(rest) / _DRAWN)]
        label = "other nodes" if len(sample) == len(rest) else f"{len(sample)} other nodes"
        handles.append(ax.plot(times, deviations[:, sample], color=GREY, linewidth=0.4, alpha=0.5, label=label)[0])
        if len(sample) < len(rest):
            low = deviations.min(axis=1)
            high = deviations.max(axis=1)
            handles.append(ax.fill_between(times, low, high, color=GREY, alpha=0.15, linewidth=0, label="all nodes"))
    ax.margins(x=0)
    has_leaders = not simulation.model.subspace.drifts
    what = "error from the reference" if has_leaders else "deviation from the average"
    label_axes(ax, "", f"{what}, in position" if simulation.model.system.output_derivative else what)
    in_time_units(ax, "time", simulation.model.in_seconds)
    legend_above(ax, handles)
    return ax
