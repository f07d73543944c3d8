"""Marks on a map: the leaders, the links and nodes whose loss would hurt most, and the nodes' names."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdelay.compute.arrays import Indices
from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.evaluate.failures import LinkFailures, Robustness
from jaxdelay.model.branches import REFERENCE
from jaxdelay.model.model import Model
from jaxdelay.plot.layout import Placement, Positions
from jaxdelay.plot.links import CROWD, paths_of, visible
from jaxdelay.plot.style import BLUE, INK, ORANGE, PURPLE, RHO, VERMILION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_Links = Int[np.ndarray, "links 2"]
CROSS = 11  # points
_MOST_NODES = 3000  # past which the failures would take longer than the picture
_MOST_LOSSY_LINKS = 200  # the same under packet loss, where each failure costs a value
_OF_THE_WORST: dict[str, dict[str, Any]] = {
    "node": {"marker": "D", "color": VERMILION, "markersize": 14},
    "leader": {"marker": "h", "color": PURPLE, "markersize": 24},
}
_SIZE = 7.5  # points
_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 22, 158, 338, 202])
_REACHES = (1.5, 9, 18, 30, 45)  # points from the node's rim


class WeakLinks(NamedTuple):
    """The ends of the bridges and of the worst failure, if that is known. Both ends of a feed are its leader."""

    bridges: _Links
    worst: _Links
    worst_rho: float = math.nan

    @classmethod
    def of(cls, failures: LinkFailures) -> WeakLinks:
        """The worst failure is found only where that is quick, or done already."""
        model = failures.model
        network = model.network
        ends = model.branches.ends
        ends = np.where(ends == REFERENCE, ends[:, 1:], ends)
        bridges = ends[failures.cuts]
        is_quick = network.m <= _MOST_LOSSY_LINKS if model.worst_loss else network.n <= _MOST_NODES
        with suppress(InputError):  # not every model has a link's gain
            if (is_quick or failures.are_known) and failures.worst_case is not None:
                return cls(bridges, ends[[failures.worst_case]], failures.worst)
        return cls(bridges, ends[:0])

    def draw(self, ax: Axes, layout: Placement, added: _Links) -> list[Artist]:
        """A halo under each bridge, and a cross on the worst link. Those that are `added` are drawn as arcs."""
        from matplotlib.collections import LineCollection
        from matplotlib.lines import Line2D

        handles: list[Artist] = []
        count = len(self.bridges)
        if count:
            shown = self.bridges[visible(layout, self.bridges, np.arange(count))]
            width = float(np.clip(90 / math.sqrt(len(layout.positions)), 1.5, 9))
            look = {"color": ORANGE, "alpha": 0.45}
            lines = paths_of(layout, shown, added)
            halos = LineCollection(lines, linewidths=width, zorder=0.5, rasterized=count > CROWD, label="bridges")
            halos.set(capstyle="round", **look)
            ax.add_collection(halos)
            handles.append(Line2D([], [], linewidth=5, label=counted(count, "bridge"), **look))
        for middle in self.crosses(layout, added):
            label = f"worst failure: {_outcome(self.worst_rho)}"
            handles += ax.plot(*middle, "X", color=VERMILION, mec="white", markersize=CROSS, zorder=6, label=label)
        return handles

    def crosses(self, layout: Placement, added: _Links) -> Float[np.ndarray, "crosses 2"]:
        """The middle of the worst link, if there is one."""
        lines = paths_of(layout, self.worst, added)
        return np.reshape([(line[(len(line) - 1) // 2] + line[len(line) // 2]) / 2 for line in lines], (-1, 2))


class WeakNodes(NamedTuple):
    """The cut nodes; and by its kind, the node and the leader whose failures are worst, with ρ_ss then."""

    cuts: Indices
    worst: dict[str, tuple[int, float]]

    @classmethod
    def of(cls, failures: Robustness) -> WeakNodes:
        """The worst are found only where that is quick, or done already."""
        _, nodes, leaders = failures
        worst = {}
        if nodes.are_at_hand and nodes.worst_case is not None:
            worst[nodes.WHAT] = (nodes.worst_case, nodes.worst)
        has_values = leaders is not None and not leaders.is_unbounded and (leaders.are_known or not leaders.why_slow)
        if leaders is not None and has_values and leaders.worst_case is not None:
            worst[leaders.WHAT] = (int(leaders.nodes[leaders.worst_case]), leaders.worst)
        return cls(np.flatnonzero(nodes.cuts), worst)

    def draw(self, ax: Axes, layout: Placement, radius: float) -> list[Artist]:
        """A ring round each cut node, a diamond round the worst node, and a hexagon round the worst leader."""
        hollow = {"fillstyle": "none", "linestyle": "none", "zorder": 4.5}
        handles: list[Artist] = []
        if len(self.cuts):
            shown = layout.positions[self.cuts[:: math.ceil(len(self.cuts) / CROWD)]]
            look = {"color": ORANGE, "markersize": 2.6 * radius + 2, "markeredgewidth": min(0.45 * radius, 1.8)}
            handles += ax.plot(*shown.T, marker="o", label=counted(len(self.cuts), "cut node"), **look, **hollow)
        for what, (node, rho) in self.worst.items():
            look = _OF_THE_WORST[what] | {"markeredgewidth": 1.6, "label": f"worst {what} lost: {_outcome(rho)}"}
            handles += ax.plot(*layout.positions[node], **look, **hollow)
        return handles


def _outcome(rho: float) -> str:
    return f"{RHO} = {rho:.4g}" if rho < math.inf else "unstable"


def new_leaders(before: Model, after: Model) -> Bool[np.ndarray, " n"]:
    """The nodes whose gain to the reference has risen."""
    return after.gains > before.gains


def draw_leaders(ax: Axes, layout: Placement, before: Model, after: Model, radius: float) -> list[Artist]:
    """A star on each: filled if the node is the reference, and else hollow, so that its variance shows."""
    is_new = new_leaders(before, after)
    is_reference = after.gains == math.inf
    size = float(np.clip(5 * radius, 10, 20)) * (1 if np.count_nonzero(after.gains) <= 50 else 0.6)
    handles: list[Artist] = []
    for group, word, colour in ((~is_new, "leader", INK), (is_new, "new leader", BLUE)):
        for kind, face, suffix in ((is_reference, colour, ""), (~is_reference, "none", " of finite gain")):
            nodes = np.flatnonzero(group & kind & (after.gains > 0))
            if len(nodes):
                look = {"color": colour, "markerfacecolor": face, "markersize": size, "zorder": 4}
                handles += ax.plot(*layout.positions[nodes].T, "*", label=counted(len(nodes), word) + suffix, **look)
    return handles


def name_nodes(
    ax: Axes, positions: Positions, names: Mapping[int, tuple[str, str]], radius: float, crosses: Positions
) -> None:
    """Each is placed where it covers no other name, and as few nodes as it can. The limits must be set.

    `names` holds a text and a colour for some nodes, the most important first.
    """
    from matplotlib.patheffects import withStroke

    ax.apply_aspect()
    scale = 72 / ax.figure.dpi  # from pixels to points
    points = ax.transData.transform(positions) * scale
    frame = ax.bbox.get_points() * scale
    crowd = points[:: max(1, len(points) // 500)]
    directions = np.tile(np.c_[np.cos(_ANGLES), np.sin(_ANGLES)], (len(_REACHES), 1))
    reaches = np.repeat(_REACHES, len(_ANGLES))
    # Centres and half sizes of what must stay clear: the named nodes, the crosses, and then each name.
    taken = [(points[node], np.full(2, radius)) for node in names]
    taken += [(cross, np.full(2, CROSS / 2)) for cross in ax.transData.transform(crosses) * scale]
    for node, (text, colour) in names.items():
        # Half the name's width and height. Coloured names are bold, and wider.
        half = np.array([(0.31 if colour == INK else 0.35) * len(text) + 0.1, 0.58]) * _SIZE
        offsets = directions * (radius + reaches)[:, None] + np.clip(2 * directions, -1, 1) * half
        centres = points[node] + offsets
        others, sizes = np.array(taken).transpose(1, 0, 2)
        clashes = (np.abs(centres[:, None] - others) < half + sizes).all(axis=2).sum(axis=1)
        outside = ((centres - half < frame[0]) | (centres + half > frame[1])).any(axis=1)
        covered = (np.abs(centres[:, None] - crowd) < half + radius).all(axis=2).sum(axis=1)
        best = np.argmin(1000 * clashes + 200 * outside + 8 * np.minimum(covered, 3) + reaches)
        taken.append((centres[best], half))
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.5, "shrinkA": 0, "shrinkB": radius}
        ax.annotate(
            text,
            tuple(positions[node]),
            xytext=tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            color=colour,
            fontsize=_SIZE,
            fontweight="normal" if colour == INK else "bold",
            path_effects=[withStroke(linewidth=2.2, foreground="white")],
            bbox={"pad": 0.5, "facecolor": "none", "edgecolor": "none"},
            arrowprops=leader if reaches[best] > _REACHES[0] else None,
            zorder=5,
        ).set_in_layout(False)
