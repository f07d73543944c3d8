"""The links of a map: what a design did to each, and which way it points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdelay.network import Network
from jaxdelay.plot.layout import Layout
from jaxdelay.plot.style import BLUE, GREEN, GREY, PURPLE, VERMILION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Lines = Float[np.ndarray, "lines points 2"]

LOOKS: dict[str, tuple[str, Literal["-", ":", "--"]]] = {
    "kept": (GREY, "-"),
    "lighter": (PURPLE, ":"),
    "heavier": (GREEN, "-"),
    "removed": (VERMILION, "--"),
    "added": (BLUE, "-"),
}
CELLS = 400  # across a map: what is finer than this does not show
CROWD = 5000  # links or nodes, past which they are thinned to those cells
_MOST_DRAWN, _ALL_NAMED, _REWEIGHTED_NAMED = 30_000, 40, 4  # links


class Links(NamedTuple):
    """The links of two networks together, and their weights in each. `kinds` are positions in `LOOKS`."""

    edges: Int[np.ndarray, "m 2"]
    old: Float[np.ndarray, " m"]
    new: Float[np.ndarray, " m"]
    kinds: Int[np.ndarray, " m"]
    directed: bool

    @classmethod
    def between(cls, before: Network, after: Network) -> Links:
        """Match the links of a network and of its design."""
        keys, rows = np.unique(np.vstack([before.edges, after.edges]) @ [before.n, 1], return_inverse=True)
        old, new = np.zeros((2, len(keys)))
        old[rows[: before.m]], new[rows[before.m :]] = before.weights, after.weights
        kinds = np.select([np.isclose(old, new, rtol=1e-6, atol=0), old == 0, new == 0, new > old], [0, 4, 3, 2], 1)
        return cls(np.transpose(np.divmod(keys, before.n)), old, new, kinds, after.directed)

    def telling_ends(self) -> dict[int, str]:
        """The ends of added and removed links, or else of the most reweighted, with the colour of their change."""
        rows = np.argsort(-np.abs(self.new - self.old), kind="stable")
        whole, reweighted = rows[self.kinds[rows] >= 3], rows[self.kinds[rows] > 0]
        is_rescaled = len(whole) == 0 and np.allclose(self.new / self.old, self.new[0] / self.old[0])
        if len(whole) > _ALL_NAMED:  # then the nodes that changed most
            counts = np.bincount(self.edges[whole].ravel())
            whole = whole[np.argsort(-counts[self.edges[whole]].sum(axis=1), kind="stable")[: _ALL_NAMED // 5]]
        ends: dict[int, str] = {}
        for row in [*whole, *reweighted[self.kinds[reweighted] < 3][: 0 if is_rescaled else _REWEIGHTED_NAMED]]:
            for node in self.edges[row].tolist():
                ends.setdefault(node, list(LOOKS.values())[self.kinds[row]][0])
        return ends


def draw_links(ax: Axes, layout: Layout, links: Links) -> list[Artist]:
    """Draw each kind of link, and return a legend entry for each kind of change."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    weights = np.where(links.new > 0, links.new, links.old)
    thickness, handles = 0.4 + 0.6 * np.sqrt(weights / max(links.old.max(), links.new.max())), []
    for place, (kind, (colour, dashes)) in enumerate(LOOKS.items()):
        if not (count := len(rows := np.flatnonzero(links.kinds == place))):
            continue
        rows = _visible(layout, links.edges, rows)
        # The more links of a kind, the fainter each, so that thousands read as shading.
        faintness = min(1.0, ((1500 if kind == "kept" else 40) / len(rows)) ** 0.3)
        lines, is_few = layout.positions[links.edges[rows]], kind != "kept" and count <= 150
        lines = _bowed(lines, layout) if kind == "added" else lines
        alpha, height = faintness * (0.7 if kind == "kept" else 1), 3 if is_few and len(layout.positions) > 150 else 1
        ax.add_collection(
            LineCollection(
                list(lines),
                colors=colour,
                linestyles=dashes,
                linewidths=thickness[rows] * (1.0 if kind == "kept" else 1.8) * faintness**0.5,
                alpha=alpha,
                zorder=height,
                rasterized=count > CROWD,
                label=kind,
            )
        )
        if links.directed:
            _draw_arrows(ax, lines, colour, alpha, height)
        if kind != "kept":
            handles.append(Line2D([], [], color=colour, linestyle=dashes, linewidth=2, label=f"{count:,} {kind}"))
    return handles[::-1]


def cells_of(layout: Layout) -> Int[np.ndarray, " n"]:
    """The number of the small square that each node lies in."""
    page = (layout.positions - layout.positions.min(axis=0)) * [1, layout.aspect]
    return (page * (CELLS - 1) / page.max()).astype(int) @ [CELLS, 1]


def _visible(layout: Layout, edges: Int[np.ndarray, "m 2"], rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " few"]:
    """Of a crowd, one link between each two cells, and of those the longest and a sample of the rest."""
    if len(rows) <= CROWD:
        return rows
    rows = rows[np.unique(cells_of(layout)[edges[rows]] @ [CELLS**2, 1], return_index=True)[1]]
    rows = np.random.default_rng(0).permutation(rows)
    lengths = np.linalg.norm(np.diff(layout.positions[edges[rows]], axis=1)[:, 0], axis=1)
    return np.union1d(rows[np.argsort(-lengths, kind="stable")[:CROWD]], rows[:_MOST_DRAWN])


def _bowed(lines: Lines, layout: Layout) -> Lines:
    """Arcs in place of lines. New links are long, and straight ones would seem to end at nodes on the way."""
    page = np.array([1, layout.aspect])
    span, along = np.diff(lines, axis=1), np.linspace(0, 1, 17)[None, :, None]
    length = np.maximum(np.linalg.norm(span * page, axis=-1, keepdims=True), 1e-300)
    rise = np.minimum(0.3, 0.5 * np.ptp(layout.positions * page, axis=0).max() / layout.shape / length)
    return lines[:, :1] + along * span + rise * along * (1 - along) * (span * page)[..., ::-1] * [-1, 1] / page


def _draw_arrows(ax: Axes, lines: Lines, colour: str, alpha: float, height: int) -> None:
    """A head past the middle of each link, towards the node that listens, so that opposite ones both show."""
    piece, along = divmod(0.62 * (lines.shape[1] - 1), 1)
    start, span = lines[:, int(piece)], lines[:, int(piece) + 1] - lines[:, int(piece)]
    length = np.linalg.norm(span, axis=1, keepdims=True)
    size, shown = float(np.clip(0.9 / np.sqrt(len(lines)), 0.04, 0.11)), length[:, 0] > 0  # inches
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
        zorder=height,
        label="arrows",
        **head,
    )
