"""The links of a map: what a design did to each, and which way it points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdelay.display import counted
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.plot.layout import Placement
from jaxdelay.plot.style import BLUE, GREEN, GREY, PURPLE, SAND, VERMILION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Lines = Float[np.ndarray, "lines points 2"]

LOOKS: dict[str, tuple[str, Literal["-", ":", "--"]]] = {
    "kept": (GREY, "-"),
    "lighter": (PURPLE, "-"),
    "heavier": (GREEN, "-"),
    "removed": (VERMILION, "--"),
    "added": (BLUE, "-"),
}
CELLS = 400  # across a map: what is finer than this does not show
CROWD = 5000  # links or nodes, past which they are thinned to those cells
_MOST_DRAWN = 30_000  # links
_ALL_NAMED = 40  # up to so many added and removed links, the ends of each are named
_REWEIGHTED_NAMED = 4
_THINNEST = 0.5  # points
_KEPT, _LIGHTER, _HEAVIER, _REMOVED, _ADDED = range(len(LOOKS))


class LinkChanges(NamedTuple):
    """The links of two networks together, and their weights in each. `kinds` are positions in `LOOKS`."""

    edges: Int[np.ndarray, "m 2"]
    old: Float[np.ndarray, " m"]
    new: Float[np.ndarray, " m"]
    kinds: Int[np.ndarray, " m"]
    directed: bool

    @classmethod
    def between(cls, before: Network, after: Network) -> LinkChanges:
        """Match the links of a network and of its design."""
        keys, rows = np.unique(np.vstack([before.edges, after.edges]) @ [before.n, 1], return_inverse=True)
        old = np.zeros(len(keys))
        old[rows[: before.m]] = before.weights
        new = np.zeros(len(keys))
        new[rows[before.m :]] = after.weights
        is_kept = np.isclose(old, new, rtol=1e-6, atol=0)
        kinds = np.select([is_kept, old == 0, new == 0, new > old], [_KEPT, _ADDED, _REMOVED, _HEAVIER], _LIGHTER)
        return cls(np.transpose(np.divmod(keys, before.n)), old, new, kinds, after.directed)

    @property
    def added(self) -> Int[np.ndarray, "new 2"]:
        """The new links."""
        return self.edges[self.kinds == _ADDED]

    def telling_ends(self) -> dict[int, str]:
        """The ends of added and removed links, and of the most reweighted, with the colour of their change."""
        rows = np.argsort(-np.abs(self.new - self.old), kind="stable")
        whole = rows[np.isin(self.kinds[rows], (_REMOVED, _ADDED))]
        reweighted = rows[np.isin(self.kinds[rows], (_LIGHTER, _HEAVIER))][:_REWEIGHTED_NAMED]
        if len(whole) == 0 and np.allclose(self.new / self.old, self.new[:1] / self.old[:1]):
            return {}  # all were scaled alike, so none stands out
        if len(whole) > _ALL_NAMED:  # then the nodes that changed most
            changes_at_node = np.bincount(self.edges[whole].ravel())
            changes_at_ends = changes_at_node[self.edges[whole]].sum(axis=1)
            whole = whole[np.argsort(-changes_at_ends, kind="stable")[: _ALL_NAMED // 5]]
        colours = [colour for colour, _ in LOOKS.values()]
        ends: dict[int, str] = {}
        for row in [*whole, *reweighted]:
            for node in self.edges[row].tolist():
                ends.setdefault(node, colours[self.kinds[row]])
        return ends


def draw_physical(ax: Axes, layout: Placement, physical: Network) -> list[Artist]:
    """Pale and broad, under all else, so that a delayed link along one of its lines still shows."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    if not physical.m:
        return []
    rows = visible(layout, physical.edges, np.arange(physical.m))
    # Elimination leaves many faint lines, which would hide the few that matter.
    strengths = np.sqrt(physical.weights[rows] / physical.weights.max())
    widest = float(np.clip(80 / np.sqrt(len(layout.positions)), 1.5, 9))
    lines = LineCollection(
        list(layout.positions[physical.edges[rows]]),
        colors=SAND,
        linewidths=np.maximum(widest * strengths, _THINNEST),
        capstyle="round",
        zorder=0.3,
        rasterized=physical.m > CROWD,
        label="physical",
    )
    lines.set_alpha(np.clip(3 * strengths, 0.15, 0.9))
    ax.add_collection(lines)
    return [Line2D([], [], color=SAND, linewidth=5, label="physical layer")]


def draw_links(ax: Axes, layout: Placement, links: LinkChanges, *, names_kept: bool = False) -> list[Artist]:
    """Draw each kind of link, as wide as it is heavy, and return the legend's entries.

    Those that did not change have an entry only if it `names_kept`, to tell them from a physical layer.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    if not len(links.edges):
        return []
    weights = np.where(links.new > 0, links.new, links.old)
    widths = _widths(weights)
    handles = []
    for place, (kind, (colour, dashes)) in enumerate(LOOKS.items()):
        rows = np.flatnonzero(links.kinds == place)
        count = len(rows)
        if count == 0:
            continue
        is_change = place != _KEPT
        rows = visible(layout, links.edges, rows)
        lines = layout.positions[links.edges[rows]]
        if place == _ADDED:
            lines = _bowed(lines, layout)
        # The more links of a kind, the fainter each, so that thousands read as shading.
        is_whole = place in (_REMOVED, _ADDED)
        strength = min(1.0, ((40 if is_whole else 1500) / len(rows)) ** 0.3)
        alpha = strength if is_change or names_kept else 0.7 * strength
        # A few changes among many nodes go on top of them.
        zorder = 3 if is_whole and count <= 150 and len(layout.positions) > 150 else 1
        ax.add_collection(
            LineCollection(
                list(lines),
                colors=colour,
                linestyles=dashes,
                linewidths=np.maximum(widths[rows], 1.5 * is_whole) * strength**0.5,
                alpha=alpha,
                zorder=zorder,
                rasterized=count > CROWD,
                label=kind,
            )
        )
        if links.directed:
            _draw_arrows(ax, lines, colour, alpha, zorder)
        if is_change or names_kept:
            label = f"{count:,} {kind}" if is_change else counted(count, "delayed link")
            handles.append(Line2D([], [], color=colour, linestyle=dashes, linewidth=2, label=label))
    ends = [weights.argmin(), weights.argmax()] if np.ptp(widths) > _THINNEST else []
    scale = [Line2D([], [], color=GREY, linewidth=widths[row], label=f"weight {weights[row]:.3g}") for row in ends]
    return [*handles[::-1], *scale]


def _widths(weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """In points. They go with the root of the weight, so that a few heavy links leave the rest apart."""
    if weights.max() < 1.05 * weights.min():
        return np.full(len(weights), 2 * _THINNEST)
    widest = float(np.clip(70 / np.sqrt(len(weights)), 3 * _THINNEST, 5))
    return np.maximum(widest * np.sqrt(weights / weights.max()), _THINNEST)


def cells_of(layout: Placement) -> Int[np.ndarray, " n"]:
    """The number of the small square that each node lies in."""
    page = (layout.positions - layout.positions.min(axis=0)) * [1, layout.aspect]
    return (page * (CELLS - 1) / page.max()).astype(int) @ [CELLS, 1]


def paths_of(layout: Placement, ends: Int[np.ndarray, "m 2"], added: Int[np.ndarray, "new 2"]) -> list[np.ndarray]:
    """The points along each of these links, as `draw_links` draws them."""
    lines = layout.positions[ends]
    is_added = rows_among(ends, added) >= 0
    return [*lines[~is_added], *_bowed(lines[is_added], layout)]


def visible(
    layout: Placement, edges: Int[np.ndarray, "m 2"], rows: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " few"]:
    """Of a crowd, one link between each two cells, and of those the longest and a sample of the rest."""
    if len(rows) <= CROWD:
        return rows
    pairs_of_cells = cells_of(layout)[edges[rows]] @ [CELLS**2, 1]
    _, first_of_pair = np.unique(pairs_of_cells, return_index=True)
    rows = np.random.default_rng(0).permutation(rows[first_of_pair])
    lengths = np.linalg.norm(np.diff(layout.positions[edges[rows]], axis=1)[:, 0], axis=1)
    return np.union1d(rows[np.argsort(-lengths, kind="stable")[:CROWD]], rows[:_MOST_DRAWN])


def _bowed(lines: Lines, layout: Placement) -> Lines:
    """Arcs in place of lines. New links are long, and straight ones would seem to end at nodes on the way."""
    page = np.array([1, layout.aspect])
    span = np.diff(lines, axis=1)
    along = np.linspace(0, 1, 17)[None, :, None]
    length = np.maximum(np.linalg.norm(span * page, axis=-1, keepdims=True), 1e-300)
    rise = np.minimum(0.3, 0.5 * np.ptp(layout.positions * page, axis=0).max() / layout.shape / length)
    sideways = (span * page)[..., ::-1] * [-1, 1] / page  # at a right angle on the page
    return lines[:, :1] + along * span + rise * along * (1 - along) * sideways


def _draw_arrows(ax: Axes, lines: Lines, colour: str, alpha: float, zorder: int) -> None:
    """A head past the middle of each link, towards the node that listens, so that opposite ones both show."""
    piece, along = divmod(0.62 * (lines.shape[1] - 1), 1)
    start = lines[:, int(piece)]
    span = lines[:, int(piece) + 1] - start
    length = np.linalg.norm(span, axis=1, keepdims=True)
    shown = length[:, 0] > 0
    size = float(np.clip(0.9 / np.sqrt(len(lines)), 0.04, 0.11))  # inches
    head = {"headlength": 10, "headaxislength": 8.5, "headwidth": 7, "width": size / 10, "scale": 1 / size}
    ax.quiver(
        *(start + along * span)[shown].T,
        *(span[shown] / length[shown]).T,
        angles="xy",
        pivot="middle",
        units="inches",
        scale_units="inches",
        color=colour,
        alpha=min(1, 1.4 * alpha),
        zorder=zorder,
        label="arrows",
        **head,
    )
