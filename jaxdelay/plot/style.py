"""What all pictures share: colours, new axes, and text that is shown as it was written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:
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
RHO = r"$\rho_{ss}$"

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


def add_legend(ax: Axes, handles: Sequence[Artist], **placement: Any) -> None:
    """A legend of these artists by their labels, even those that start with an underscore."""
    if handles:
        legend = ax.legend(handles, ["?"] * len(handles), fontsize="small", framealpha=0.9, **placement)
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(str(handle.get_label()))


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and give them a faint grid and plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
