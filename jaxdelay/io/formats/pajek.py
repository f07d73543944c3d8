"""Pajek's .net, with or without vertex lines."""

import re
from typing import Any

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_number, whole_number
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.words import as_number

Rows = list[tuple[int, list[str]]]

_WORD = re.compile(r'"[^"]*"|\S+')
_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# What may follow the two ends of a link that has no weight.
_DRAWING_KEYS = frozenset(["c", "p", "w", "s", "a", "ap", "l", "lp", "lr", "lphi", "lc", "la", "fos", "font"])


def read(source: Source) -> RawGraph:
    sections = _sections(source)
    if not sections or sections[0][1][0] != "*vertices" or len(sections[0][1]) < 2:
        raise InputError("Pajek begins with *Vertices and their number; add that, or choose another --format")
    line, heading, vertices = sections[0]
    check_size(n := whole_number(heading[1], line, "the number of vertices"))
    first = 0 if vertices and vertices[0][1][0] == "0" else 1
    nodes = range(first, n + first)

    def position(word: str, line: int) -> int:
        if (node := whole_number(word, line, "a vertex")) not in nodes:
            raise InputError(f"line {line} names vertex {node}, not from {first} to {nodes.stop - 1}; correct it")
        return node - first

    ends, weights, directed, lines = [], [], [], []
    for _, (kind, *_), rows in sections[1:]:
        for line, u, v, weight in _matrix_links(rows, nodes) if kind == "*matrix" else _listed_links(rows, kind):
            ends.append((position(u, line), position(v, line)))
            weights.append(weight)
            directed.append(not kind.startswith("*edges"))
            lines.append(line)
    return RawGraph(
        nodes,
        np.array(ends, dtype=np.int64).reshape(-1, 2),
        weights if any(weight is not None for weight in weights) else None,
        directed=directed,
        node_attributes=_drawn({nodes[position(words[0], line)]: words for line, words in vertices}),
        lines=lines,
    )


def _sections(source: Source) -> list[tuple[int, list[str], Rows]]:
    """The vertices and the links. A project file goes on with partitions and vectors, which are left."""
    sections: list[tuple[int, list[str], Rows]] = []
    rows: Rows = []
    in_network = True
    for line, text in source.content_lines(("%", "#")):
        if not text.startswith("*"):
            rows.append((line, [word.strip('"') for word in _WORD.findall(text)] if '"' in text else text.split()))
            continue
        heading, rows = text.lower().replace(":", " ").split(), []
        if heading[0] in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            in_network = False
        elif sections and (heading[0] == "*network" or (heading[0] == "*vertices" and in_network)):
            raise InputError(f"line {line} begins a second network; save one to a file")
        elif in_network and heading[0] in ("*vertices", *_LINK_SECTIONS):
            sections.append((line, heading, rows))
        elif in_network and heading[0] != "*network":
            raise InputError(f"line {line} begins the unknown section {heading[0][:40]!r}; correct or delete it")
    return sections


def _listed_links(rows: Rows, kind: str) -> list[tuple[int, str, str, str | None]]:
    if kind.endswith("list"):
        return [(line, words[0], other, None) for line, words in rows for other in words[1:]]
    for line, words in rows:
        if len(words) < 2:
            raise InputError(f"line {line} does not name two vertices; the file may be cut off")
    return [(line, u, v, rest[0] if rest and rest[0] not in _DRAWING_KEYS else None) for line, (u, v, *rest) in rows]


def _matrix_links(rows: Rows, nodes: range) -> list[tuple[int, str, str, str | None]]:
    entries, n = [(line, word) for line, words in rows for word in words], len(nodes)
    if len(entries) != n * n:
        raise InputError(f"*Matrix has {len(entries):,} entries, not {n} by {n}; complete it, or list *Edges")
    stored = ((k, line, word) for k, (line, word) in enumerate(entries) if as_number(word) != 0)
    return [(line, str(nodes[k // n]), str(nodes[k % n]), word) for k, line, word in stored]


def _drawn(vertices: dict[int, list[str]]) -> dict[Any, dict[str, Any]]:
    """The label and the position of each vertex."""
    found = {node: {"label": words[1]} if words[1:2] not in ([], [""]) else {} for node, words in vertices.items()}
    places = {node: tuple(words[2:4]) for node, words in vertices.items() if sum(map(is_number, words[2:4])) == 2}
    if len(set(places.values())) < 2:  # networkx writes 0 0 where it has no position
        return found
    located = {node: {"x": as_number(x), "y": as_number(y)} for node, (x, y) in places.items()}
    return {node: attributes | located.get(node, {}) for node, attributes in found.items()}
