"""The network itself: its links, what a design did to them, and who strays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxdelay.design.result import Design
from jaxdelay.measure.insight import node_variance
from jaxdelay.measure.limits import delay_margin
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay
from jaxdelay.plot.layout import lay_out
from jaxdelay.plot.style import BLUE, GREEN, GREY, INK, PURPLE, VERMILION, add_legend, axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHANGES: dict[str, Any] = {
    "lighter": (PURPLE, ":"),
    "heavier": (GREEN, "-"),
    "removed": (VERMILION, "--"),
    "added": (BLUE, "-"),
}
_ALL_NAMED, _MOST_NAMED = 40, 5


def network(source: Any, tau: Any = None, *, noise: Any = None, ax: Axes | None = None) -> Axes:
    """The network, on its own coordinates if it has them, with nodes shaded by their variance at `tau`.

    For a `Design`, added, removed and reweighted links stand out, and the shading is that of the result.
    """
    if isinstance(source, Design):
        before, after, tau = source.original, source.network, source.tau if tau is None else tau
    else:
        before = after = as_network(source)
    variances = None if tau is None else _variances(after, Delay.parse(tau), noise)
    ax, layout = axes_or_new(ax), lay_out(before)
    handles = _draw_links(ax, layout.positions, before, after)
    _draw_nodes(ax, layout.positions, after, variances)
    ax.set_aspect(layout.aspect, adjustable="datalim")
    ax.margins(0.06)
    if layout.axes:
        ax.set(xlabel=layout.axes[0], ylabel=layout.axes[1])
        ax.spines[["top", "right"]].set_visible(False)
        add_legend(ax, handles, loc="best")
    else:
        ax.set_axis_off()
        add_legend(ax, handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    return ax


def _variances(network: Network, delay: Delay, noise: Any) -> NDArray[np.float64] | None:
    with jax.enable_x64(True):
        tau = delay.resolve(float(delay_margin(network))) if delay.relative else delay.amount
        variances = np.asarray(node_variance(network, tau, noise=noise))
    return variances if np.isfinite(variances).all() else None


def _draw_links(ax: Axes, positions: NDArray[np.float64], before: Network, after: Network) -> list[Any]:
    """Draw each kind of link, and return a legend entry for each kind of change."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    edges, rows = np.unique(np.vstack([before.edges, after.edges]), axis=0, return_inverse=True)
    old, new = np.zeros((2, len(edges)))
    old[rows.ravel()[: before.m]], new[rows.ravel()[before.m :]] = before.weights, after.weights
    same = np.isclose(old, new, rtol=1e-6, atol=0)
    kinds = np.select([same, old == 0, new == 0, new > old], ["kept", "added", "removed", "heavier"], "lighter")
    thickness = 0.4 + 0.6 * np.sqrt(np.where(new > 0, new, old) / max(old.max(), new.max()))

    handles = []
    for kind, (colour, dashes) in {"kept": (GREY, "-"), **_CHANGES}.items():
        if count := np.count_nonzero(chosen := kinds == kind):
            # The more links of a kind, the fainter each, so that thousands read as shading.
            faintness = min(1.0, ((1500 if kind == "kept" else 150) / count) ** 0.35)
            segments = positions[edges[chosen]]
            ax.add_collection(
                LineCollection(
                    list(_bowed(segments) if kind == "added" else segments),
                    colors=colour,
                    linestyles=dashes,
                    linewidths=thickness[chosen] * (1.0 if kind == "kept" else 2.2 * faintness) * faintness**0.5,
                    alpha=faintness * (0.7 if kind == "kept" else 1),
                    zorder=3 if kind != "kept" and count <= 150 < after.n else 1,
                    rasterized=count > 5000,
                    label=kind,
                )
            )
            if kind != "kept":
                handles.append(Line2D([], [], color=colour, linestyle=dashes, linewidth=2, label=f"{count} {kind}"))
    return handles[::-1]


def _bowed(segments: NDArray[np.float64]) -> NDArray[np.float64]:
    """Arcs in place of lines. New links are long, and straight ones would seem to end at nodes on the way."""
    start, span, along = segments[:, :1], np.diff(segments, axis=1), np.linspace(0, 1, 17)[None, :, None]
    return start + along * span + 0.35 * along * (1 - along) * span[..., ::-1] * [-1, 1]


def _draw_nodes(
    ax: Axes, positions: NDArray[np.float64], network: Network, variances: NDArray[np.float64] | None
) -> None:
    from matplotlib.patheffects import withStroke

    size = float(np.clip(3000 / network.n, 5, 110))
    look: dict[str, Any] = {"s": size, "edgecolors": INK, "linewidths": 0.5 if network.n <= 300 else 0, "zorder": 2}
    if variances is None:
        order = np.arange(network.n)
        ax.scatter(*positions.T, color=GREY, **look)
    else:
        order = np.argsort(variances, kind="stable")  # the noisiest go on top
        # Where all are equal, a scale from zero keeps rounding from showing as a pattern.
        least = variances.min() if np.ptp(variances) > 1e-6 * variances.max() else 0
        dots = ax.scatter(*positions[order].T, c=variances[order], cmap="cividis_r", vmin=least, **look)
        ax.figure.colorbar(dots, ax=ax, label="variance of the node", shrink=0.7)
    named = order if network.n <= _ALL_NAMED else [] if variances is None else _apart(positions, order[::-1])
    for node in named:
        ax.annotate(
            plain(network.names[node]),
            tuple(positions[node]),
            xytext=(0, np.sqrt(size) / 2 + 1.5),
            textcoords="offset points",
            ha="center",
            fontsize="x-small",
            path_effects=[withStroke(linewidth=2, foreground="white")],
            zorder=4,
        )


def _apart(positions: NDArray[np.float64], ranking: NDArray[np.intp]) -> list[int]:
    """The first few of the ranking, less those whose names would cover an earlier one's."""
    room, named = 0.08 * np.ptp(positions, axis=0).max(), []
    for node in ranking[:_MOST_NAMED]:
        if all(np.linalg.norm(positions[node] - positions[other]) > room for other in named):
            named.append(int(node))
    return named
