"""Names beside nodes, each placed where it covers no other name and as few nodes as it can."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxdelay.plot.layout import Positions
from jaxdelay.plot.marks import CROSS
from jaxdelay.plot.style import INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = 7.5  # points
_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 22, 158, 338, 202])
_REACHES = (1.5, 9, 18, 30, 45)  # points from the node's rim


def name_nodes(
    ax: Axes, positions: Positions, names: Mapping[int, tuple[str, str]], radius: float, crosses: Positions
) -> None:
    """`names` holds a text and a colour for some nodes, the most important first. The limits must be set."""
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
