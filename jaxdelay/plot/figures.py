"""The whole figures that commands write. They bypass pyplot, so they need no display and leave no state behind."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdelay import plot
from jaxdelay.design.result import Design
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.explain.analysis import Analysis
from jaxdelay.explain.comparison import Comparison, comparison_of
from jaxdelay.explain.modes import ModalCurve, curve_for
from jaxdelay.explain.simulation import Simulation
from jaxdelay.model.model import Model
from jaxdelay.model.parts import CLOSED_FORMS
from jaxdelay.network.delay import time_in_words
from jaxdelay.plot.curves import draw_spectra, ranked
from jaxdelay.plot.drawing import Map
from jaxdelay.plot.style import (
    BLUE,
    GREY,
    INK,
    OBJECTIVE_LABELS,
    RHO,
    SKY,
    add_legend,
    label_axes,
    of_effort,
    of_room,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_NODES = 3000  # past which a curve or a spectrum would take longer than the result that it illustrates


def figure_of(result: object) -> Figure:
    """That of an `Analysis`, a `Design`, a `Comparison` or a `Simulation`."""
    if isinstance(result, Design):
        return improvement_figure(result) if result.alternatives else design_figure(result)
    figures = {Analysis: analysis_figure, Comparison: comparison_figure, Simulation: simulation_figure}
    return figures[type(result)](result)


def analysis_figure(analysis: Analysis) -> Figure:
    """The map, ρ_ss against the delay, and the spectrum."""
    value = _value(analysis.rho_ss, analysis.standard_error)
    room = f", with {_room(analysis.total_room, analysis.model)}" if analysis.stable else ""
    title = _title(analysis.model, analysis.tau, f"{RHO} = {value}{room}")
    picture = Map.of(analysis, None, {})
    figure, first, second = _map_figure(picture, title)
    model = analysis.model
    has_curve = analysis.delay_margin < np.inf and model.network.n <= MOST_NODES
    curve = curve_for(model, Purpose.SHOWING) if has_curve else None
    if curve is None or not curve.is_quick_to_trace:
        if model.network.m:
            ranked(first, analysis.network.weights * analysis.sensitivity, links=True)
        else:
            first.remove()
            second.set_subplotspec(second.get_gridspec()[:, :])  # pyright: ignore[reportOptionalSubscript]
        ranked(second, picture.variances)
        return figure
    comparison = comparison_of({"": curve})
    plot.delay_curves(comparison, analysis.tau, ax=first)
    if isinstance(curve, ModalCurve):
        draw_spectra(second, {"eigenvalues": curve}, analysis.tau)
    else:
        ranked(second, picture.variances)
    return figure


def design_figure(design: Design) -> Figure:
    """What changed, the search's progress, and the spectrum before and after."""
    figure, panel = _design_figure(design, _outcome(design))
    plot.progress(design, ax=panel)
    return figure


def improvement_figure(best: Design) -> Figure:
    """For a result of `improve`: the remedies side by side, and the best one's network and spectrum."""
    figure, panel = _design_figure(best, _outcome(best, f" by {best.verb}"))
    _draw_remedies(panel, best)
    return figure


def comparison_figure(comparison: Comparison) -> Figure:
    """Each network's ρ_ss against the delay."""
    words = {curve.model.describe() for curve in comparison.evaluated.values()}
    shared = words.pop() if len(words) == 1 else ""
    figure = _figure(f"Variance against the delay\n{shared}".rstrip(), (8, 5))
    plot.delay_curves(comparison, ax=figure.subplots())
    return figure


def simulation_figure(simulation: Simulation) -> Figure:
    """One simulated path, under the estimate from all."""
    estimate = f"{simulation.estimate:.4g} ± {simulation.standard_error:.2g}"
    verdict = f"{RHO} = {simulation.rho_ss:.4g}, simulated {estimate}" if simulation.stable else "unstable"
    title = _title(simulation.model, simulation.tau, verdict)
    figure = _figure(f"{title}\n{simulation.model.describe()}".rstrip(), (9, 4.8))
    plot.paths(simulation, ax=figure.subplots())
    return figure


def _draw_remedies(ax: Axes, best: Design) -> None:
    designs = {"as it is": best.unchanged, **best.alternatives}
    values = np.array([design.after for design in designs.values()])
    rows = np.arange(len(values))
    colours = [GREY, *(BLUE if verb == best.verb else SKY for verb in best.alternatives)]
    bars = ax.barh(rows, np.where(np.isfinite(values), values, 0), color=colours, height=0.65)
    rooms = [f", {of_room(design.total_room)}" if design.stable else "" for design in designs.values()]
    labels = [_value(value) + room for value, room in zip(values, rooms, strict=True)]
    ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.set_yticks(rows, list(designs))
    limit = best.hard_limit
    if limit and not best.criterion.over_nodes:
        line = ax.axvline(limit, color=INK, linestyle="--", linewidth=1, label="hard limit")
        add_legend(ax, [line], loc="lower right")
    ax.set_ylim(len(values) + 0.2, -0.6)
    ax.margins(x=0.75)
    label_axes(ax, OBJECTIVE_LABELS[best.objective] + of_effort(best.effort_weight), "")


def _design_figure(design: Design, title: str) -> tuple[Figure, Axes]:
    """With one panel left to fill."""
    picture = Map.of(design, None, {})
    figure, first, second = _map_figure(picture, title)
    if CLOSED_FORMS.takes(design.final_model.parts) and design.network.n <= MOST_NODES:
        plot.spectrum(design, ax=second)
    else:
        ranked(second, picture.variances)
    return figure, first


def _map_figure(picture: Map, title: str) -> tuple[Figure, Axes, Axes]:
    """A figure that fits the map, and two more panels: under a wide map, and beside any other."""
    shape = picture.layout.shape
    is_wide = shape > 1.6
    split: dict[str, Any]
    if is_wide:
        height = 10.8 / shape + 0.9
        figure = _figure(title, (12.5, height + 3.7))
        split = {"nrows": 2, "height_ratios": (height, 3.3)}
    else:
        width = 6.0 * shape + 1.5
        figure = _figure(title, (width + 4.8, 7.2))
        split = {"ncols": 2, "width_ratios": (width, 4.8)}
    main, rest = figure.subfigures(**split, squeeze=False).flat
    first, second = rest.subplots(1, 2) if is_wide else rest.subplots(2, 1)
    # Names are placed before the figure is laid out, so the map starts near its final size.
    picture.draw(main.subplots(gridspec_kw={"left": 0.07, "right": 0.9, "bottom": 0.1, "top": 0.93}))
    return figure, first, second


def _figure(title: str, size: tuple[float, float]) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, wrap=True)
    return figure


def _outcome(design: Design, means: str = "") -> str:
    """What it gains, and on a second line what room it leaves."""
    model = design.model
    measure = RHO if design.criterion.is_total else OBJECTIVE_LABELS[design.objective]
    measure += of_effort(design.effort_weight)
    after = _value(design.after, design.standard_error)
    change = f"from {_value(design.before)} to {after}"
    if design.leaders and model.subspace.drifts:  # `before` is of the deviations from the average
        change = f"= {after}, of the errors from the reference"
    details = []
    if design.verb == "tune" and not design.agent.is_unlike:
        details.append("gains " + ", ".join(f"{gain:.4g}" for gain in design.gains))
    if design.stable:
        start = design.unchanged
        details.append(_room(design.total_room, model))
        if start.stable:
            details[-1] += f", where the start has {of_room(start.total_room).removesuffix(' of room')}"
    details += filter(None, [design.about_losses()])
    return f"{_title(model, design.tau, f'{measure} {change}{means}')}\n{'; '.join(details)}".rstrip()


def _room(total_room: float, model: Model) -> str:
    return of_room(total_room) + (" in the delay" if model.network.latency is None else " on τ and the latencies")


def _title(model: Model, tau: float, verdict: str) -> str:
    return f"{plain(model.network.name or 'The network')} at τ = {time_in_words(tau, model.in_seconds, 3)}: {verdict}"


def _value(rho: float, standard_error: float | None = None) -> str:
    if not np.isfinite(rho):
        return "∞ (unstable)"
    return f"{rho:.4g}" if standard_error is None else f"{rho:.4g} ± {standard_error:.2g}"
