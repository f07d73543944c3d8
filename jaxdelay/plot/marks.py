"""Marks on a map: the leaders, the bridges, and the link whose failure is worst."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdelay.errors import InputError
from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.branches import REFERENCE
from jaxdelay.model.model import Model
from jaxdelay.network.words import counted
from jaxdelay.plot.layout import Placement
from jaxdelay.plot.links import CROWD, paths_of, visible
from jaxdelay.plot.style import BLUE, INK, ORANGE, RHO, VERMILION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_Links = Int[np.ndarray, "links 2"]
CROSS = 11  # points
_MOST_NODES = 3000  # past which the failures would take longer than the picture
_MOST_LOSSY_LINKS = 200  # the same under packet loss, where each failure costs a value


class WeakLinks(NamedTuple):
    """The ends of the bridges and of the worst failure, if that is known. Both ends of a feed are its leader."""

    bridges: _Links
    worst: _Links
    worst_rho: float = math.nan

    @classmethod
    def of(cls, failures: Failures) -> WeakLinks:
        """The worst failure is found only where that is quick, or done already."""
        model = failures.model
        network = model.network
        ends = model.branches.ends
        ends = np.where(ends == REFERENCE, ends[:, 1:], ends)
        bridges = ends[failures.is_bridge]
        is_quick = network.m <= _MOST_LOSSY_LINKS if model.packet_loss else network.n <= _MOST_NODES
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
            outcome = f"{RHO} = {self.worst_rho:.4g}" if self.worst_rho < math.inf else "unstable"
            label = f"worst failure: {outcome}"
            handles += ax.plot(*middle, "X", color=VERMILION, mec="white", markersize=CROSS, zorder=6, label=label)
        return handles

    def crosses(self, layout: Placement, added: _Links) -> Float[np.ndarray, "crosses 2"]:
        """The middle of the worst link, if there is one."""
        lines = paths_of(layout, self.worst, added)
        return np.reshape([(line[(len(line) - 1) // 2] + line[len(line) // 2]) / 2 for line in lines], (-1, 2))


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
