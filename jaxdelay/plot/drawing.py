"""The network itself: its links, what a design did to them, and who strays."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdelay.design.result import Design
from jaxdelay.explain.analysis import Analysis
from jaxdelay.explain.breakdown import node_variances
from jaxdelay.explain.model import Model, describe
from jaxdelay.measure.inputs import ByNode
from jaxdelay.measure.system import Agent
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.plot.layout import Layout, Positions, lay_out
from jaxdelay.plot.links import CELLS, CROWD, Links, cells_of, draw_links
from jaxdelay.plot.naming import name_nodes
from jaxdelay.plot.style import GREY, INK, add_legend, axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PerNode = Float[np.ndarray, " n"]

_ALL_NAMED, _MOST_NAMED = 40, 5


class Map(NamedTuple):
    """All that a map shows. `variances` is None without a delay, and for an unstable network."""

    before: Network
    after: Network
    layout: Layout
    variances: PerNode | None
    caption: str

    @classmethod
    def of(
        cls,
        source: object,
        tau: float | str | None = None,
        noise: ByNode | None = None,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
    ) -> Map:
        """The arguments are those of `network`."""
        if isinstance(source, Design | Analysis):
            own_latency, agent = source.own_latency and own_latency, agent or source.agent
            after, before = source.network, source.original if isinstance(source, Design) else source.network
        else:
            before, after = None, source
        model = Model.of(after, None, noise, "float64", own_latency, agent, evaluator)
        before, after = before or model.network, model.network
        is_as_given = tau is None and noise is None
        if is_as_given and isinstance(source, Analysis) and (own_latency, agent) == (source.own_latency, source.agent):
            variances = source.variance
        else:
            delay = source.tau if isinstance(source, Design | Analysis) and tau is None else tau
            variances = None if delay is None else node_variances(model, Delay.parse(delay))
        variances = variances if variances is not None and np.isfinite(variances).all() else None
        return cls(before, after, lay_out(before), variances, describe(after, model.own_latency, model.agent))

    def draw(self, ax: Axes) -> Axes:
        """Fit the axes to the map, and name what changed and who strays most."""
        layout, links = self.layout, Links.between(self.before, self.after)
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


def network(
    source: object,
    tau: float | str | None = None,
    *,
    noise: ByNode | None = None,
    ax: Axes | None = None,
    own_latency: bool = True,
    agent: Agent | None = None,
    evaluator: str = "auto",
) -> Axes:
    """The network, on its own coordinates if it has them, with nodes shaded by their variance at `tau`.

    For a `Design`, added, removed and reweighted links stand out, their ends are named, and the shading is that of the
    result. A `Design` or an `Analysis` brings its own delay and agents. An arrow points at the node that listens.
    """
    picture = Map.of(source, tau, noise, own_latency, agent, evaluator)
    height = min(6.0, 10 / picture.layout.shape)
    return picture.draw(axes_or_new(ax, (height * picture.layout.shape + 1.7, height + 0.9)))


def _fit(ax: Axes, layout: Layout) -> None:
    """Limits just round what is drawn. The panel shrinks to them, so no room is filled with empty degrees."""
    (low, high), page = ax.dataLim.get_points(), np.array([1, layout.aspect])
    size = (high - low) * page
    size = np.maximum(size, [0.55 * size[1], size[0] / 3.6]) + 0.09 * size.max() * np.array(
        [1, 1 / max(1, layout.shape)]
    )
    low, high = (low + high - size / page) / 2, (low + high + size / page) / 2
    if layout.axes and layout.axes[1] == "latitude":
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect(layout.aspect, adjustable="box")


def _radius(layout: Layout) -> float:
    """Of a node's dot, in points."""
    return float(np.sqrt(np.clip(3000 / len(layout.positions), 5, 90)) / 2)


def _draw_nodes(ax: Axes, layout: Layout, variances: PerNode | None) -> None:
    """Of a crowd, draw the noisiest node in each cell."""
    n = len(layout.positions)
    order = np.arange(n) if variances is None else np.argsort(variances, kind="stable")  # the noisiest go on top
    if n > CROWD:
        order = order[::-1][np.sort(np.unique(cells_of(layout)[order[::-1]], return_index=True)[1])][::-1]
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
    top = np.argsort(-variances, kind="stable")[: _MOST_NAMED * _differ(variances)]
    apart = np.linalg.norm(positions[top, None] - positions[top], axis=2) > 0.05 * np.ptp(positions, axis=0).max()
    return top[np.triu(~apart, 1).sum(axis=0) == 0]
