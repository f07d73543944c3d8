"""Latencies that come apart from the links: in a second matrix, or in a second file."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxdelay.network.matrices import Matrix, entries_at
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules

Lookup = Callable[[NDArray[np.int64]], NDArray[np.float64]]
"""The seconds from the first to the second node of each pair of positions."""


def is_latency_matrix(given: object) -> bool:
    """Whether the keyword `latency` holds the values, and not their name."""
    return isinstance(given, list | tuple) or bool(getattr(given, "shape", ()))


def with_latency_matrix(raw: RawGraph, matrix: Matrix, rules: Rules) -> RawGraph:
    """The graph with the latencies of a matrix, whose rows are its nodes in order, or by label if it is a frame."""
    return with_latencies(raw, lambda ends: entries_at(matrix, raw.nodes, ends), rules)


def with_latencies(raw: RawGraph, look_up: Lookup, rules: Rules) -> RawGraph:
    """The graph with these latencies in the place of any that it had."""
    mark = raw.mark and raw.mark._replace(latency=False, speed=None)
    forth = look_up(raw.ends)
    both_ways = np.flatnonzero(~raw.arcs(rules.directed))
    back = look_up(raw.ends[both_ways, ::-1])
    # One triangle may stand for both.
    ahead = np.where(forth[both_ways] == 0, back, forth[both_ways])
    back = np.where(back == 0, ahead, back)
    forth[both_ways] = ahead
    if np.array_equal(ahead, back, equal_nan=True):
        return replace(raw, latency=forth, mark=mark)
    # The two ways differ, so each link becomes two arcs, which the rules then keep, merge or refuse.
    count = len(raw.ends)
    arcs = raw.taking(np.concatenate([np.arange(count), both_ways]))
    arcs.ends[count:] = raw.ends[both_ways, ::-1]
    return replace(arcs, latency=np.concatenate([forth, back]), mark=mark, directed=True)
