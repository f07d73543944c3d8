"""Latencies that come apart from the links: in a second matrix, or in a second file."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.attributes import column_of, names_in, node_table
from jaxdelay.network.matrices import Matrix, entries_at
from jaxdelay.network.merging import rows_among
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import listed, plain


@dataclass(frozen=True)
class LatencyFile:
    """The graph in a second file, and the seconds of each of its links."""

    name: str
    graph: RawGraph
    seconds: NDArray[np.float64]

    def look_up(self, raw: RawGraph, rules: Rules, notes: list[str]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The seconds along each link of `raw` and against it, or NaN."""
        graph = self.graph
        ends = self._positions(raw, notes)[raw.ends]
        rows = rows_among(graph.ends, graph.ends)
        differs = ~np.isclose(self.seconds, self.seconds[rows], rtol=1e-6, atol=0, equal_nan=True)
        if differs.any():
            raise InputError(f"{self.name} has two latencies for {graph.describe(int(differs.argmax()))}; keep one")
        forth = rows_among(ends, graph.ends)
        back = rows_among(ends[:, ::-1], graph.ends)
        # A pair that is listed once holds both ways, unless both files keep their arcs.
        is_mutual = np.append(~(graph.arcs(False) & rules.directed), False)
        forth = np.where((forth < 0) & is_mutual[back], back, forth)
        back = np.where((back < 0) & is_mutual[forth], forth, back)
        # A matrix does not tell a zero from an empty cell.
        absent = 0.0 if graph.is_matrix else np.nan
        zeros = np.count_nonzero((forth < 0) & (ends[:, 0] != ends[:, 1]))
        if zeros and graph.is_matrix:
            notes.append(f"gave the latency 0 to {counted(zeros, 'link')} whose entry in {self.name} is zero or empty")
        seconds = np.append(self.seconds, absent)  # in the row -1
        return seconds[forth], seconds[back]

    def _positions(self, raw: RawGraph, notes: list[str]) -> NDArray[np.int64]:
        """Where this file has each node of `raw`: by label or id, or in order if it is a matrix without labels."""
        for own in _spellings(self.graph):
            position = dict(zip(own, range(len(own)), strict=True))
            for wanted in _spellings(raw):
                if position.keys() >= set(wanted):
                    return np.array([position[name] for name in wanted])
        n = len(self.graph.nodes)
        if not (self.graph.is_matrix and isinstance(self.graph.nodes[0], int)):
            known = set(_spellings(self.graph)[-1])
            lost = [name for name in _spellings(raw)[-1] if name not in known]
            raise InputError(f"{self.name} has no latencies at {listed(lost)}; name the nodes as the network does")
        if n != len(raw.nodes):
            raise InputError(f"{self.name} has {n:,} rows and the network {len(raw.nodes):,} nodes; make them alike")
        if not raw.is_matrix:
            notes.append(f"took the rows of {self.name}, which has no labels, as the nodes {listed(raw.nodes)}")
        return np.arange(n)


def _spellings(raw: RawGraph) -> list[list[str]]:
    """The nodes by their labels, if each has one of its own, and by their ids."""
    ids = [plain(str(node)) for node in raw.nodes]
    table = node_table(raw.nodes, raw.node_attributes)
    labels = column_of(table, "label") if "label" in names_in(table) else ()
    names = [plain(str(label)) for label in labels if label is not None]
    return [names, ids] if len(set(names)) == len(ids) else [ids]


def holds_latencies(given: object) -> bool:
    """Whether the keyword `latency` holds the values, and not their name."""
    return isinstance(given, LatencyFile | list | tuple) or bool(getattr(given, "shape", ()))


def with_latencies(raw: RawGraph, given: "LatencyFile | Matrix", rules: Rules) -> RawGraph:
    """The graph with these latencies in the place of any that it had. A matrix has the nodes in order, or by label."""
    notes = list(raw.notes)
    if isinstance(given, LatencyFile):
        notes += [f"{given.name}: {note}" for note in given.graph.notes]
        forth, back = given.look_up(raw, rules, notes)
    else:
        forth, back = np.split(entries_at(given, raw.nodes, np.concatenate([raw.ends, raw.ends[:, ::-1]])), 2)
        if not rules.directed:  # one triangle may stand for both
            forth = np.where(forth == 0, back, forth)
            back = np.where(back == 0, forth, back)
    mark = raw.mark and raw.mark._replace(latency=False, speed=None)
    raw = replace(raw, latency=forth, mark=mark, notes=notes)
    both_ways = np.flatnonzero(~raw.arcs(rules.directed))
    if np.array_equal(forth[both_ways], back[both_ways], equal_nan=True):
        return raw
    # The two ways differ, so each link becomes two arcs, which the rules then keep, merge or refuse.
    count = len(raw.ends)
    arcs = raw.taking(np.concatenate([np.arange(count), both_ways]))
    arcs.ends[count:] = raw.ends[both_ways, ::-1]
    return replace(arcs, latency=np.concatenate([forth, back[both_ways]]), directed=True)
