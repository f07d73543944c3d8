"""The network itself: its links, what a design did to them, and each node's variance."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Int

from jaxdelay.compute.arrays import Floats
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.evaluate.evaluator import resolved
from jaxdelay.evaluate.failures import Robustness
from jaxdelay.explain.analysis import Analysis
from jaxdelay.explain.modes import curve_for
from jaxdelay.model.keywords import ModelKeywords, stated, takes_model
from jaxdelay.model.model import Model
from jaxdelay.network.delay import Delay
from jaxdelay.plot.layout import Placement, Positions, backbone, lay_out
from jaxdelay.plot.links import CELLS, CROWD, LinkChanges, cells_of, draw_links, draw_physical
from jaxdelay.plot.marks import WeakLinks, WeakNodes, draw_leaders, name_nodes, new_leaders
from jaxdelay.plot.sources import delay_of, model_before, model_of
from jaxdelay.plot.style import BLUE, GREY, INK, add_legend, axes_or_new, plain, spans_decades, variance_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALL_NAMED = 40  # up to so many nodes, each is named
_MOST_NAMED = 5  # and beyond, so many of the noisiest


class Map(NamedTuple):
    """All that a map shows. Its last three fields are None without a delay, and for an unstable network."""

    before: Model
    after: Model
    layout: Placement
    variances: Floats | None
    weak_links: WeakLinks | None
    weak_nodes: WeakNodes | None

    @classmethod
    def of(cls, source: object, tau: float | str | None, keywords: ModelKeywords) -> Map:
        """The arguments are those of `network`."""
        model = model_of(source, keywords)
        before = model_before(source, keywords, model)
        delay = delay_of(source, model) if tau is None else tau
        variances = None
        failures = None
        if isinstance(source, Design | Analysis) and tau is None and not stated(keywords):
            failures = source.robustness
            # Its own noise may need too large a matrix, and the map is still worth drawing.
            with suppress(InputError):
                variances = source.variance if isinstance(source, Analysis) else _at_delay(model, source.tau)[1]
        elif delay is not None:
            time, variances = _at_delay(model, delay)
            failures = Robustness.of(model, time)
        if variances is not None and not np.isfinite(variances).all():
            variances = None
            failures = None
        weak = (None, None) if failures is None else (WeakLinks.of(failures.links), WeakNodes.of(failures))
        layout = lay_out(before.network if before.physical is None else backbone(before.coupling))
        return cls(before, model, layout, variances, *weak)

    def draw(self, ax: Axes) -> Axes:
        """Fit the axes to the map, and name what changed, the leaders and the nodes of highest variance."""
        layout = self.layout
        network = self.after.network
        links = LinkChanges.between(self.before.network, network)
        physical = self.after.physical
        handles = draw_links(ax, layout, links, names_kept=physical is not None)
        if physical is not None:
            handles += draw_physical(ax, layout, physical)
        handles += draw_leaders(ax, layout, self.before, self.after, _radius(layout))
        if self.weak_links is not None:
            handles += self.weak_links.draw(ax, layout, links.added)
        if self.weak_nodes is not None:
            handles += self.weak_nodes.draw(ax, layout, _radius(layout))
        if 0 < len(layout.guessed) <= CROWD:
            look = {"color": INK, "fillstyle": "none", "markeredgewidth": 0.6, "markersize": 2 * _radius(layout) + 3}
            handles += ax.plot(*layout.positions[layout.guessed].T, "s", label="no coordinates", **look)
        _draw_nodes(ax, layout, self.variances, variance_label(self.after.system.output_derivative))
        _fit(ax, layout)
        if layout.axes:
            ax.set(xlabel=layout.axes[0], ylabel=layout.axes[1])
            ax.spines[["top", "right"]].set_visible(False)
        else:
            ax.set_axis_off()
        columns = 3 if 4 < len(handles) <= 6 and layout.shape < 1.6 else 4 if layout.shape < 1.6 else 7
        placement = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0.1}
        add_legend(ax, handles, ncols=columns, columnspacing=1.2, largest_marker=11, **placement)
        caption = self.after.describe()
        if caption:
            ax.set_title(caption, loc="right", fontsize="small", pad=6 + 15 * math.ceil(len(handles) / columns))

        colours = dict.fromkeys(np.flatnonzero(new_leaders(self.before, self.after))[:_ALL_NAMED].tolist(), BLUE)
        colours = links.telling_ends() | colours
        colours |= {node: INK for node in self._worth_naming() if node not in colours}
        names = {node: (plain(network.names[node], 24), colour) for node, colour in colours.items()}
        crosses = np.zeros((0, 2)) if self.weak_links is None else self.weak_links.crosses(layout, links.added)
        name_nodes(ax, layout.positions, names, _radius(layout), crosses)
        return ax

    def _worth_naming(self) -> list[int]:
        model = self.after
        if model.network.n <= _ALL_NAMED:
            return list(range(model.network.n))
        nodes = np.flatnonzero(model.gains)[:_MOST_NAMED].tolist()
        if self.weak_links is not None:
            nodes += self.weak_links.worst.ravel().tolist()
        if self.weak_nodes is not None:
            nodes += [node for node, _ in self.weak_nodes.worst.values()]
        if self.variances is not None:
            nodes += _noisiest(self.layout.positions, self.variances).tolist()
        return nodes


@takes_model
def network(
    source: object, tau: float | str | None = None, *, ax: Axes | None = None, **model: Unpack[ModelKeywords]
) -> Axes:
    """The network, on its own coordinates if it has them, with nodes shaded by their variance at `tau`.

    For a `Design`, added, removed and reweighted links stand out, their ends are named, and the shading is that of the
    result. A `Design` or an `Analysis` brings its own delay and model. An output does not change the nodes' variances.
    A link is as wide as it is heavy, and a physical layer lies under the links.
    An arrow points at the node that listens, and a star marks a leader. At a delay, bridges have a halo, and a cross
    marks the link whose failure is worst. Cut nodes have a ring, the worst node to lose a diamond, and the worst leader
    a hexagon.
    """
    picture = Map.of(source, tau, model)
    height = min(6.0, 10 / picture.layout.shape)
    return picture.draw(axes_or_new(ax, (height * picture.layout.shape + 1.7, height + 0.9)))


def _at_delay(model: Model, tau: float | str) -> tuple[float, Floats]:
    """The delay as a time, and the nodes' variances there."""
    delay = Delay.parse(tau)
    curve = curve_for(replace(model, output=None))
    # The margin is work of its own, which only a share of it needs.
    time = resolved(delay, curve.margin) if delay.relative else delay.amount
    return time, curve.node_variances(time)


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


def _draw_nodes(ax: Axes, layout: Placement, variances: Floats | None, label: str) -> None:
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
        positive = variances[variances > 0]  # the reference has none
        if spans_decades(positive):
            from matplotlib.colors import LogNorm

            dots.set(norm=LogNorm(positive.min(), positive.max()), array=np.maximum(variances[order], positive.min()))
        else:
            # Where all are equal, a scale from zero keeps rounding from showing as a pattern.
            dots.set_clim(positive.min() if _differ(positive) else 0, variances.max() or 1)
        bar = ax.inset_axes((1.02, 0.1, 0.03 / max(1, layout.shape), 0.8))
        ax.figure.colorbar(dots, cax=bar, label=label)


def _differ(variances: Floats) -> bool:
    return len(variances) > 0 and bool(np.ptp(variances) > 1e-4 * variances.max())


def _noisiest(positions: Positions, variances: Floats) -> Int[np.ndarray, " few"]:
    """The few of highest variance, less those that lie close to a noisier one."""
    count = _MOST_NAMED if _differ(variances) else 0
    top = np.argsort(-variances, kind="stable")[:count]
    distances = np.linalg.norm(positions[top, None] - positions[top], axis=2)
    are_close = distances <= 0.05 * np.ptp(positions, axis=0).max()
    return top[~np.triu(are_close, 1).any(axis=0)]
