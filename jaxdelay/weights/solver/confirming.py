"""The last check of a headroom that a guard keeps.

A guard looks only at the longest delays. A root can cross the axis before them and come back, and the last digits of an
optimum often open such a window. So the room is confirmed at the end, and if it fails, an earlier point stands.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Flag, Scalar, namespace
from jaxdelay.compute.backend import put, xp
from jaxdelay.compute.loops import loop
from jaxdelay.weights.objective import Objective, Variables

_POINTS = 64


class Path(NamedTuple):
    """The latest points of a search, the newest last, with their values. One that is not there yet has +inf."""

    points: Float[Array, "points size"]
    values: Float[Array, " points"]

    @classmethod
    def empty(cls, start: Variables) -> "Path":
        """For variables like these."""
        return cls(xp.zeros((_POINTS, len(start)), start.dtype), xp.full(_POINTS, np.inf, start.dtype))

    def then(self, x: Variables, value: Scalar) -> "Path":
        """With this point in the place of the oldest."""
        return Path(put(xp.roll(self.points, -1, axis=0), -1, x), put(xp.roll(self.values, -1), -1, value))


class _Bracket(NamedTuple):
    """Places on the path: the last that is known to have room, the first that is known not to, and the next to try."""

    has: Array
    lacks: Array
    trial: Array


def confirmed(objective: Objective, best: Variables, value: Scalar, path: Path | None) -> tuple[Variables, Scalar]:
    """The best point if it has the room, or else a late one on the path that has; and its value, +inf if none has."""
    arrays = namespace(best, value)
    points = best[None]
    values = value[None]
    if path is not None:
        points = arrays.concatenate([path.points, points])
        values = arrays.concatenate([path.values, values])
    count = len(values)
    missing = arrays.sum(values == np.inf, dtype="int32")  # they come first, unless no point was finite

    def halve(bracket: _Bracket) -> _Bracket:
        has_room: Flag = objective.has_room(points[bracket.trial])
        has = arrays.where(has_room, bracket.trial, bracket.has)
        lacks = arrays.where(has_room, bracket.lacks, bracket.trial)
        # Often it is only the landing that went too far.
        return _Bracket(has, lacks, arrays.where(lacks == count - 1, count - 2, (has + lacks) // 2))

    start = _Bracket(missing - 1, 0 * missing + count, 0 * missing + count - 1)
    place = loop(lambda bracket: bracket.lacks - bracket.has > 1, halve, start, "confirming the room").has
    is_found = place >= missing
    return arrays.where(is_found, points[place], best), arrays.where(is_found, values[place], np.inf)
