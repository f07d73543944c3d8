"""The figure of a sweep: ρ_ss against delay, with one line to a family of networks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

_MOST_PANELS, _MOST_LINES, _MOST_MARKERS = 9, 10, 20


class Band(NamedTuple):
    """The mean and the range of ρ_ss over `networks` networks, at each delay. It is inf where any is unstable."""

    family: str
    variant: str
    networks: int
    delays: ArrayLike
    mean: ArrayLike
    least: ArrayLike
    most: ArrayLike


def sweep_figure(bands: Sequence[Band], *, in_shares: bool) -> Figure:
    """Families share one panel if all were treated alike. Otherwise each has a panel, with a line to a variant."""
    alike = len({band.variant for band in bands}) == 1
    panels: dict[str, dict[str, Band]] = {}
    for band in bands:
        family = band.family + (f" (mean and range of {band.networks:,})" if band.networks > 1 else "")
        title, label = (band.variant, family) if alike else (band.family, band.variant)
        panels.setdefault(title, {})[label] = band
    shown = {title: list(lines.items())[:_MOST_LINES] for title, lines in list(panels.items())[:_MOST_PANELS]}

    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    width, height = 1 + 5.4 * columns, 0.4 + 4.4 * rows
    figure = Figure(figsize=(width, height))
    # Fixed margins, since automatic layout would draw the figure twice.
    figure.subplots_adjust(left=1 / width, right=1 - 0.2 / width, bottom=0.6 / height, top=1 - 0.6 / height, hspace=0.3)
    for position, (title, lines) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.set_xlabel("delay, % of the margin" if in_shares else "delay τ")
        axes.set_ylabel("steady variance ρ_ss")
        if not alike and (most := max(band.networks for _, band in lines)) > 1:
            title += f" (mean and range of {most:,})"
        axes.set_title(_short(title), parse_math=False)
        _draw_panel(axes, lines)
    if (drawn := sum(map(len, shown.values()))) < len(bands):
        figure.suptitle(f"The first {drawn} of {len(bands):,} curves; the table has them all", fontsize="small")
    return figure


def _draw_panel(axes: Axes, lines: Sequence[tuple[str, Band]]) -> None:
    handles = [_draw_band(axes, band) for _, band in lines]
    values = np.concatenate([np.ravel(band.mean) for _, band in lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * values.min():
        axes.set_yscale("log")
    legend = axes.legend(handles, [_short(label) for label, _ in lines], fontsize="small", loc="upper left")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_band(axes: Axes, band: Band) -> Any:
    order = np.argsort(band.delays)
    delays, mean, least, most = (np.asarray(values)[order] for values in band[3:])
    stable = np.isfinite(mean)
    (line,) = axes.plot(delays, np.where(stable, mean, np.nan), marker="o" if stable.sum() <= _MOST_MARKERS else "")
    if band.networks > 1:
        axes.fill_between(delays[stable], least[stable], most[stable], color=line.get_color(), alpha=0.2)
    return line


def _short(text: str) -> str:
    printable = "".join(character if character.isprintable() else "?" for character in text)
    return printable if len(printable) <= 60 else f"{printable[:28]}…{printable[-31:]}"
