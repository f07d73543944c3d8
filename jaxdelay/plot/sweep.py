"""The figure of a sweep: ρ_ss against the delay, a setting or a name, with one line to a family of networks."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxdelay.plot.style import COLOURS, add_legend, label_axes, line_style, plain

_MOST_PANELS = 9
_MOST_LINES = 12
_MOST_MARKERS = 20
_MOST_NAMES = 30
_MARKERS = "os^D"
_LETTERS_IN_A_LINE = 40
_LONGEST_LABEL = 100
_LONGEST_NAME = 32


class Band(NamedTuple):
    """The mean and range of ρ_ss over `networks` networks, at `places` on the x axis; inf where any is unstable.

    The places are numbers, or names.
    """

    family: str
    variant: str
    networks: int
    places: Any
    mean: ArrayLike
    least: ArrayLike
    most: ArrayLike
    model: str = ""


def sweep_figure(bands: Sequence[Band], against: str, title: str = "") -> Figure:
    """Families share one panel if all were treated alike. Otherwise each has a panel, with a line to a treatment."""
    alike = len({(band.model, band.variant) for band in bands}) == 1
    panels: dict[str, list[Band]] = {}
    for band in bands:
        panels.setdefault(band.model if alike else band.family, []).append(band)
    shown = {name: lines[:_MOST_LINES] for name, lines in list(panels.items())[:_MOST_PANELS]} or {"": []}
    drawn = [band for lines in shown.values() for band in lines]
    # Where lines stand for different numbers of networks, each says its own.
    counts_apart = alike and len({band.networks for band in drawn}) > 1
    label_of = partial(_label, alike=alike, counted=counts_apart)
    labels = list(map(label_of, drawn))
    styles = _styles(drawn, labels, alike)
    headings = [plain(title, _LONGEST_LABEL)] if title else []
    if len(drawn) < len(bands):
        headings.append(f"The first {len(drawn)} of {len(bands):,} curves; the table has them all")

    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    # One legend beside the panels serves them all, and hides nothing.
    beside = 0.9 + 0.075 * max((len(part) for label in labels for part in label.splitlines()), default=0)
    above = 0.5 + 0.25 * len(headings)
    longest_name = max((len(place) for band in drawn for place in band.places if isinstance(place, str)), default=0)
    below = 0.6 + 0.045 * min(longest_name, _LONGEST_NAME)
    of_legend = sum(0.07 + 0.14 * len(label.splitlines()) for label in dict.fromkeys(labels))
    width = 1 + 5.4 * columns + beside
    height = above + max((3.8 + below) * rows - 0.4, of_legend + 0.3)
    figure = Figure(figsize=(width, height))
    # Fixed margins, since automatic layout would draw the figure twice.
    margins = {"left": 1 / width, "right": 1 - beside / width, "bottom": below / height, "top": 1 - above / height}
    figure.subplots_adjust(**margins, hspace=below / 2)
    handles: dict[str, Line2D] = {}
    for position, (name, lines) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        networks = 0 if counts_apart else max((band.networks for band in lines), default=0)
        axes.set_title((plain(name) + _how_many(networks)).strip())
        own = list(map(label_of, lines))
        handles |= zip(own, _draw_panel(axes, lines, [styles[label] for label in own], against), strict=True)
    add_legend(figure.axes[columns - 1], list(handles.values()), loc="upper left", bbox_to_anchor=(1.01, 1))
    if headings:
        figure.suptitle("\n".join(headings), y=1 - 0.1 / height, fontsize="medium")
    return figure


def _label(band: Band, *, alike: bool, counted: bool) -> str:
    treatment = ": ".join(filter(None, (band.model, band.variant)))
    words = band.family + _how_many(band.networks * counted) if alike else treatment
    return textwrap.fill(plain(words.strip() or "ρ_ss", _LONGEST_LABEL), _LETTERS_IN_A_LINE, break_long_words=False)


def _styles(bands: Sequence[Band], labels: Sequence[str], alike: bool) -> dict[str, dict[str, Any]]:
    """By label. Where there are few of each, the colour tells the model, and the dashes and markers the rest."""
    distinct = list(dict.fromkeys(labels))
    models = list(dict.fromkeys(band.model for band in bands))
    variants = list(dict.fromkeys(band.variant for band in bands))
    is_crossed = not alike and 1 < len(models) <= len(COLOURS) and 1 < len(variants) <= len(_MARKERS)
    styles = {}
    for band, label in zip(bands, labels, strict=True):
        hue = models.index(band.model) if is_crossed else distinct.index(label)
        dashes = variants.index(band.variant) if is_crossed else hue
        looks = {"color": line_style(hue)["color"], "linestyle": line_style(dashes)["linestyle"]}
        styles[label] = {"label": label, "marker": _MARKERS[dashes % len(_MARKERS)], "markersize": 4, **looks}
    return styles


def _draw_panel(axes: Axes, bands: Sequence[Band], styles: Sequence[dict[str, Any]], against: str) -> list[Line2D]:
    values = np.array([value for band in bands for value in np.ravel(band.mean)])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * values.min():
        axes.set_yscale("log")
    if any(map(_has_names, bands)):
        return _draw_by_name(axes, bands, styles, against)
    handles = [_draw_band(axes, band, style) for band, style in zip(bands, styles, strict=True)]
    places = np.unique([place for band in bands for place in band.places if np.isfinite(place)])
    # Values such as 0.01, 0.1 and 1 would crowd at one end of an even scale.
    if len(places) > 2 and places[0] > 0 and places[-1] >= 20 * places[0] and np.median(places) < places[-1] / 4:
        axes.set_xscale("log")
    label_axes(axes, against, "steady variance ρ_ss")
    if len(places) > 1 and axes.get_xscale() == "linear" and (places == places.round()).all():
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    return handles


def _draw_band(axes: Axes, band: Band, style: dict[str, Any]) -> Line2D:
    order = np.argsort(band.places)
    places, mean, least, most = (np.asarray(column)[order] for column in (band.places, *_values_of(band)))
    stable = np.isfinite(mean)
    if stable.sum() > _MOST_MARKERS:
        style = style | {"marker": ""}
    (line,) = axes.plot(places, np.where(stable, mean, np.nan), **style)
    if band.networks > 1:
        axes.fill_between(places, least, most, where=stable, color=line.get_color(), alpha=0.15, linewidth=0)
    return line


def _draw_by_name(axes: Axes, bands: Sequence[Band], styles: Sequence[dict[str, Any]], against: str) -> list[Line2D]:
    """Names have no order, so their points stand side by side, each with its range, and no line joins them."""
    names = list(dict.fromkeys(name for band in bands for name in band.places))
    handles = []
    for number, (band, style) in enumerate(zip(bands, styles, strict=True)):
        places = np.array([names.index(name) for name in band.places]) + 0.6 * ((number + 0.5) / len(bands) - 0.5)
        mean, least, most = (np.where(np.isfinite(band.mean), column, np.nan) for column in _values_of(band))
        axes.vlines(places, least, most, color=style["color"], alpha=0.5)
        handles += axes.plot(places, mean, **style | {"linestyle": "", "markersize": 6})
    label_axes(axes, against, "steady variance ρ_ss")
    step = math.ceil(len(names) / _MOST_NAMES)
    axes.set_xticks(
        range(0, len(names), step), [plain(name, _LONGEST_NAME) for name in names[::step]], rotation=25, ha="right"
    )
    axes.set_xlim(-0.5, len(names) - 0.5)
    return handles


def _values_of(band: Band) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
    return band.mean, band.least, band.most


def _has_names(band: Band) -> bool:
    return any(isinstance(place, str) for place in band.places)


def _how_many(networks: int) -> str:
    return f" (mean and range of {networks:,})" if networks > 1 else ""
