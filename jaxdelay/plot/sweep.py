"""The figure of a sweep: ρ_ss against the delay or a setting, with one line to a family of networks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxdelay.plot.style import add_legend, label_axes, line_style, plain

_MOST_PANELS = 9
_MOST_LINES = 12
_MOST_MARKERS = 20


class Band(NamedTuple):
    """The mean and range of ρ_ss over `networks` networks, at `places` on the x axis; inf where any is unstable."""

    family: str
    variant: str
    networks: int
    places: ArrayLike
    mean: ArrayLike
    least: ArrayLike
    most: ArrayLike


def sweep_figure(bands: Sequence[Band], against: str) -> Figure:
    """Families share one panel if all were treated alike. Otherwise each has a panel, with a line to a variant."""
    alike = len({band.variant for band in bands}) == 1
    panels: dict[str, list[tuple[str, Band]]] = {}
    for band in bands:
        label = plain(band.family) + _how_many(band.networks) if alike else plain(band.variant)
        panels.setdefault(band.variant if alike else band.family, []).append((label, band))
    shown = {title: lines[:_MOST_LINES] for title, lines in list(panels.items())[:_MOST_PANELS]}

    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    # Every panel has the same lines, so one legend beside them serves all and hides nothing.
    beside = 0.9 + 0.075 * max(len(label) for label, _ in next(iter(shown.values())))
    width = 1 + 5.4 * columns + beside
    height = 0.4 + 4.4 * rows
    figure = Figure(figsize=(width, height))
    # Fixed margins, since automatic layout would draw the figure twice.
    figure.subplots_adjust(
        left=1 / width, right=1 - beside / width, bottom=0.6 / height, top=1 - 0.6 / height, hspace=0.3
    )
    for position, (title, lines) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.set_title(plain(title) + ("" if alike else _how_many(max(band.networks for _, band in lines))))
        handles = _draw_panel(axes, lines)
        if position == columns:
            add_legend(axes, handles, loc="upper left", bbox_to_anchor=(1.01, 1))
        label_axes(axes, against, "steady variance ρ_ss")
    drawn = sum(len(lines) for lines in shown.values())
    if drawn < len(bands):
        figure.suptitle(f"The first {drawn} of {len(bands):,} curves; the table has them all", fontsize="small")
    return figure


def _draw_panel(axes: Axes, lines: Sequence[tuple[str, Band]]) -> list[Line2D]:
    handles = [_draw_band(axes, band, label=label, **line_style(place)) for place, (label, band) in enumerate(lines)]
    values = np.concatenate([np.ravel(band.mean) for _, band in lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * values.min():
        axes.set_yscale("log")
    return handles


def _draw_band(axes: Axes, band: Band, **style: Any) -> Line2D:
    order = np.argsort(band.places)
    places = np.asarray(band.places)[order]
    mean = np.asarray(band.mean)[order]
    least = np.asarray(band.least)[order]
    most = np.asarray(band.most)[order]
    stable = np.isfinite(mean)
    marker = "." if stable.sum() <= _MOST_MARKERS else ""
    (line,) = axes.plot(places, np.where(stable, mean, np.nan), marker=marker, **style)
    if band.networks > 1:
        axes.fill_between(places[stable], least[stable], most[stable], color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def _how_many(networks: int) -> str:
    return f" (mean and range of {networks:,})" if networks > 1 else ""
