"""The network itself: its links, what a design did to them, and who strays."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Int

from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.explain.analysis import Analysis
from jaxdelay.measure.curve import curve_for
from jaxdelay.measure.curve.interface import PerNode
from jaxdelay.measure.evaluator import resolved
from jaxdelay.measure.model import Model, ModelKeywords, takes_model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.plot.layout import Placement, Positions, lay_out
from jaxdelay.plot.links import CELLS, CROWD, LinkChanges, cells_of, draw_links
from jaxdelay.plot.naming import name_nodes
from jaxdelay.plot.sources import model_of, stated
from jaxdelay.plot.style import GREY, INK, add_legend, axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALL_NAMED = 40  # up to so many nodes, each is named
_MOST_NAMED = 5  # and beyond, so many of the noisiest


class Map(NamedTuple):
    """All that a map shows. `variances` is None without a delay, and for an unstable network."""

    before: Network
    after: Network
    layout: Placement
    variances: PerNode | None
    caption: str

    @classmethod
    def of(cls, source: object, tau: float | str | None, keywords: ModelKeywords) -> Map:
        """The arguments are those of `network`."""
        model = model_of(source, keywords)
        before = source.original if isinstance(source, Design) else model.network
        if isinstance(source, Analysis) and tau is None and not stated(keywords):
            variances = source.variance
        elif isinstance(source, Design | Analysis):
            try:
                variances = _node_variances(model, source.tau if tau is None else tau)
            except InputError:
                if tau is not None or stated(keywords):
                    raise
                variances = None  # its own noise needs too large a matrix, and the map is still worth drawing
        else:
            variances = None if tau is None else _node_variances(model, tau)
        if variances is not None and not np.isfinite(variances).all():
            variances = None
        return cls(before, model.network, lay_out(before), variances, model.describe())

    def draw(self, ax: Axes) -> Axes:
        """Fit the axes to the map, and name what changed and who strays most."""
        layout = self.layout
        links = LinkChanges.between(self.before, self.after)
        handles = draw_links(ax, layout, links)
        if 0 < len(layout.guessed) <= CROWD:
            look = {"color": INK, "fillstyle": "none", "markeredgewidth": 0.6, "markersize": 2 * _radius(layout) + 3}
            handles += ax.plot(*layout.positions[layout.guessed].T, "s", label="no coordinates", **look)
        _draw_nodes(ax, layout, self.variances)
        _fit(ax, layout)
        if layout.axes:
            ax.set(xlabel=layout.axes[0], ylabel=layout.axes[1])
            ax.spines[["top", "right"]].set_visible(False)
        else:
            ax.set_axis_off()
        add_legend(ax, handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0.1)
        if self.caption:
            ax.set_title(self.caption, loc="right", fontsize="small", pad=20 if handles else 6)

        colours = links.telling_ends()
        if self.after.n <= _ALL_NAMED:
            others = range(self.after.n)
        else:
            others = [] if self.variances is None else _noisiest(layout.positions, self.variances)
        colours |= {node: INK for node in others if node not in colours}
        names = {node: (plain(self.after.names[node], 24), colour) for node, colour in colours.items()}
        name_nodes(ax, layout.positions, names, _radius(layout))
        return ax


@takes_model
def network(
    source: object, tau: float | str | None = None, *, ax: Axes | None = None, **model: Unpack[ModelKeywords]
) -> Axes:
    """The network, on its own coordinates if it has them, with nodes shaded by their variance at `tau`.

    For a `Design`, added, removed and reweighted links stand out, their ends are named, and the shading is that of the
    result. A `Design` or an `Analysis` brings its own delay and model. An output does not change the nodes' variances.
    An arrow points at the node that listens.
    """
    picture = Map.of(source, tau, model)
    height = min(6.0, 10 / picture.layout.shape)
    return picture.draw(axes_or_new(ax, (height * picture.layout.shape + 1.7, height + 0.9)))


def _node_variances(model: Model, tau: float | str) -> PerNode:
    delay = Delay.parse(tau)
    curve = curve_for(replace(model, output=None)).for_breakdown()
    # The margin is work of its own, which only a share of it needs.
    return curve.node_variances(resolved(delay, curve.margin) if delay.relative else delay.amount)


def _fit(ax: Axes, layout: Placement) -> None:
    """Limits just round what is drawn. The panel shrinks to them, so no room is filled with empty degrees."""
    corners = ax.dataLim.get_points()
    to_page = np.array([1, layout.aspect])
    width, height = (corners[1] - corners[0]) * to_page
    # Neither side is much shorter than the other, and there is a border all round.
    size = np.array([max(width, 0.55 * height), max(height, width / 3.6)])
    size += 0.09 * max(width, height) * np.array([1, 1 / max(1, layout.shape)])
    low = corners.mean(axis=0) - size / to_page / 2
    high = corners.mean(axis=0) + size / to_page / 2
    if layout.axes and layout.axes[1] == "latitude":
        low[1] = max(low[1], -90)
        high[1] = min(high[1], 90)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect(layout.aspect, adjustable="box")


def _radius(layout: Placement) -> float:
    """Of a node's dot, in points."""
    return float(np.sqrt(np.clip(3000 / len(layout.positions), 5, 90)) / 2)


def _draw_nodes(ax: Axes, layout: Placement, variances: PerNode | None) -> None:
    """Of a crowd, draw the noisiest node in each cell."""
    n = len(layout.positions)
    order = np.arange(n) if variances is None else np.argsort(variances, kind="stable")  # the noisiest go on top
    if n > CROWD:
        noisiest_first = order[::-1]
        _, first_of_cell = np.unique(cells_of(layout)[noisiest_first], return_index=True)
        order = noisiest_first[np.sort(first_of_cell)][::-1]
    size = (2 * _radius(layout)) ** 2 / (1 if len(order) < CELLS**2 / 8 else 2)
    x, y = layout.positions[order].T
    dots = ax.scatter(x, y, size, edgecolors=INK, linewidths=0.5 * (n <= 300), zorder=2, rasterized=n > CROWD)
    if variances is None:
        dots.set_facecolor(GREY)
    else:
        dots.set(array=variances[order], cmap="cividis_r")
        # Where all are equal, a scale from zero keeps rounding from showing as a pattern.
        dots.set_clim(variances.min() if _differ(variances) else 0, variances.max() or 1)
        bar = ax.inset_axes((1.02, 0.1, 0.03 / max(1, layout.shape), 0.8))
        ax.figure.colorbar(dots, cax=bar, label="variance of the node")


def _differ(variances: PerNode) -> bool:
    return bool(np.ptp(variances) > 1e-4 * variances.max())


def _noisiest(positions: Positions, variances: PerNode) -> Int[np.ndarray, " few"]:
    """The few that stray most, less those that lie close to a noisier one."""
    count = _MOST_NAMED if _differ(variances) else 0
    top = np.argsort(-variances, kind="stable")[:count]
    distances = np.linalg.norm(positions[top, None] - positions[top], axis=2)
    are_close = distances <= 0.05 * np.ptp(positions, axis=0).max()
    return top[~np.triu(are_close, 1).any(axis=0)]
