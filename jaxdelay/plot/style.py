"""What all pictures share: colours, new axes, and text that is shown as it was written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from jaxdelay.display import room_in_words
from jaxdelay.network.delay import fitting_unit

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK = "#222222"
GREY = "#8C8C8C"
SAND = "#D8CBA8"
RHO = r"$\rho_{ss}$"
OBJECTIVE_LABELS = {
    "total": f"steady variance {RHO}",
    "worst-failure": f"{RHO} after the worst failure",
    "worst-node": "variance of the worst node",
    "worst-leader": f"{RHO} after the worst leader's loss",
}

_DASHES = ("-", "--", "-.", ":")


class LineStyle(TypedDict):
    """Keywords for `plot`."""

    color: str
    linestyle: str


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The given axes, or those of a new pyplot figure, which a notebook or `plt.show` will show."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def line_style(place: int) -> LineStyle:
    """A colour and a dash pattern, so that lines differ in print too and equal curves both show."""
    return {"color": COLOURS[place % len(COLOURS)], "linestyle": _DASHES[place % len(_DASHES)]}


def plain(text: object, longest: int = 48) -> str:
    """Someone's label, made short and safe from being read as mathematics."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[1 - longest // 2 :]}"
    return shown.replace("$", r"\$")


def spans_decades(values: np.ndarray) -> bool:
    """Whether these positive values need a logarithmic scale."""
    return len(values) > 0 and bool(values.max() > 100 * values.min())


def add_legend(ax: Axes, handles: Sequence[Artist], largest_marker: float | None = None, **placement: Any) -> None:
    """A legend of these artists by their labels, even those that start with an underscore."""
    from matplotlib.lines import Line2D

    if not handles:
        return
    legend = ax.legend(handles, ["?"] * len(handles), fontsize="small", framealpha=0.9, **placement)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))
    for key in legend.legend_handles:
        if largest_marker and isinstance(key, Line2D):
            key.set_markersize(min(key.get_markersize(), largest_marker))


def legend_above(ax: Axes, handles: Sequence[Artist]) -> None:
    """Over the panel, where it hides nothing, in as many columns as fit. A title would need that place."""
    if ax.get_title() or len(handles) > 12:
        add_legend(ax, handles, loc="best", ncols=1 + len(handles) // 14)
        return
    inches = ax.bbox.width / ax.figure.dpi
    widths = [0.42 + 0.058 * len(str(handle.get_label())) for handle in handles]
    columns = len(handles) if sum(widths) < inches else max(1, int(inches / max(widths)))
    spacing = {"columnspacing": 1.2, "handlelength": 1.6, "handletextpad": 0.5, "borderaxespad": 0.1}
    add_legend(ax, handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, **spacing)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and give them a faint grid and plain numbers that do not collide."""
    from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            is_short = high / low < (100 if axis is ax.xaxis else 1000)
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if is_short else LogLocator(numticks=7))
            axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))
            axis.set_minor_formatter(NullFormatter())
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator):  # its ticks assume labels of three digits
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def in_time_units(ax: Axes, name: str, is_in_seconds: bool) -> None:
    """Name an x axis of times, with the unit that suits its range if that is known. The data stay in seconds."""
    from matplotlib.ticker import FuncFormatter

    if not is_in_seconds:
        ax.set_xlabel(name)
        return
    unit, length = fitting_unit(ax.get_xlim()[1] / 2)
    ax.set_xlabel(f"{name} ({unit})")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / length:.6g}"))


def _tick(value: float) -> str:
    """Plain where that is short, and else with a power of ten."""
    if 1e-3 <= value < 1e5:
        return f"{value:g}"
    digits, power = f"{value:.1e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
    return f"${factor}10^{{{int(power)}}}$"


def of_room(share: float) -> str:
    """Such as `50% of room`."""
    words = room_in_words(share)
    return {"none": "no room", "unlimited": "unlimited room"}.get(words, f"{words} of room")


def variance_label(output_derivative: int) -> str:
    """What is shown of each node."""
    return "variance of the node" + "'s velocity" * output_derivative


def of_effort(weight: float) -> str:
    """What follows the name of an objective that weighs the control effort too."""
    return f" + {weight:.4g} × effort" if weight else ""
