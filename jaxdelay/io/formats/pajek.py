"""Pajek's .net, with or without vertex lines."""

import re
from collections.abc import Hashable, Iterator
from itertools import product
from typing import NamedTuple

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_number, node_positions, whole_number
from jaxdelay.network.attributes import Attributes
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.words import as_number, listed

Rows = list[tuple[int, list[str]]]

_WORD = re.compile(r'"[^"]*"|\S+')
_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# What may follow the two ends of a link that has no weight.
_DRAWING_KEY = re.compile(r"[cpwsal]|ap|l[prca]|lphi|fos|font|[hak][12]|\[.*", re.IGNORECASE)
_TIMES = re.compile(r"\[[\d*,-]+\]")
_RELATION = re.compile(r'\*\w+\s*:\s*(\d+)\s*(?:"([^"]*)")?')


class _Link(NamedTuple):
    line: int
    ends: tuple[str, str]
    weight: str | None
    is_arc: bool
    relation: str


class _Section(NamedTuple):
    line: int
    heading: list[str]
    relation: tuple[str, str]  # its number and its name
    rows: Rows


def read(source: Source) -> RawGraph:
    sections = _sections(source)
    if not sections or sections[0].heading[0] != "*vertices" or len(sections[0].heading) < 2:
        raise InputError("Pajek begins with *Vertices and their number; add that, or choose another --format")
    line, heading, _, vertices = sections[0]
    n = whole_number(heading[1], line, "the number of vertices")
    check_size(n)
    first_mode = whole_number(heading[2], line, "the size of the first mode") if heading[2:] else 0
    first = 0 if vertices and vertices[0][1][0] == "0" else 1
    nodes = range(first, n + first)
    links = []
    names = dict(section.relation for section in sections if section.relation[1])
    for section in sections[1:]:
        is_matrix = section.heading[0] == "*matrix"
        links += _matrix_links(section, nodes, first_mode) if is_matrix else _listed_links(section)
    if names:
        links = [link._replace(relation=names.get(link.relation, link.relation)) for link in links]
    links = _one_relation(links, source)
    lines = [link.line for link in links]
    ends = node_positions([link.ends for link in links], lines, n, first, "vertex")
    raw = RawGraph(nodes, ends, lines=lines)
    raw.directed = [link.is_arc for link in links]
    if any(link.weight is not None for link in links):
        raw.weights = [link.weight for link in links]
        raw.weight_names = ("weight", links[0].relation)
    # A vertex's number is checked as the ends of a loop would be.
    loops = [(words[0], words[0]) for _, words in vertices]
    positions = node_positions(loops, [line for line, _ in vertices], n, first, "vertex")[:, 0].tolist()
    raw.node_attributes = _drawn({nodes[k]: words for k, (_, words) in zip(positions, vertices, strict=True)})
    if any(_TIMES.fullmatch(words[-1]) for section in sections for _, words in section.rows if words):
        raw.notes.append("read the dynamic graph as one, with the links of all times")
    return raw


def _one_relation(links: list[_Link], source: Source) -> list[_Link]:
    """Several relations are several networks, of which `--weight` chooses one."""
    kinds = dict.fromkeys(link.relation for link in links)
    if len(kinds) < 2:
        return links
    wanted = str(source.rules.weight).casefold()
    chosen = [link for link in links if link.relation.casefold() == wanted]
    if chosen:
        return [link._replace(weight=link.weight or "1") for link in chosen]
    if source.rules.parallel is None:
        raise InputError(
            f"the file holds the relations {listed(kinds)}; choose one with --weight NAME, "
            "or take them all with --parallel sum, max or mean"
        )
    source.notes.append(f"read the relations {listed(kinds)} as one network")
    return links


def _sections(source: Source) -> list[_Section]:
    """The vertices and the links. A project file goes on with partitions and vectors, which are left."""
    sections: list[_Section] = []
    rows: Rows = []
    in_network = True
    for line, text in source.content_lines(("%", "#")):
        if not text.startswith("*"):
            rows.append((line, [word.strip('"') for word in _WORD.findall(text)] if '"' in text else text.split()))
            continue
        heading = text.lower().replace(":", " ").split()
        rows = []
        if heading[0] in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            in_network = False
        elif sections and (heading[0] == "*network" or (heading[0] == "*vertices" and in_network)):
            raise InputError(f"line {line} begins a second network; save one to a file")
        elif in_network and heading[0] in ("*vertices", *_LINK_SECTIONS):
            stated = _RELATION.match(text)
            relation = (stated[1], stated[2] or "") if stated else ("1", "")
            sections.append(_Section(line, heading, relation, rows))  # the lines that follow fill its rows
        elif in_network and heading[0] != "*network":
            raise InputError(f"line {line} begins the unknown section {heading[0][:40]!r}; correct or delete it")
    return sections


def _listed_links(section: _Section) -> Iterator[_Link]:
    kind = section.heading[0]
    for line, words in section.rows:
        relation = section.relation[0]
        if words[0].endswith(":"):
            relation = words[0][:-1]
            words = words[1:]
        if kind.endswith("list"):
            yield from (_Link(line, (words[0], other), None, kind == "*arcslist", relation) for other in words[1:])
        elif len(words) < 2:
            raise InputError(f"line {line} does not name two vertices; the file may be cut off")
        else:
            weight = words[2] if words[2:] and not _DRAWING_KEY.fullmatch(words[2]) else None
            yield _Link(line, (words[0], words[1]), weight, kind == "*arcs", relation)


def _matrix_links(section: _Section, nodes: range, first_mode: int) -> Iterator[_Link]:
    """A two-mode matrix has a row to each vertex of the first mode, and a column to each of the second."""
    entries = [(line, word) for line, words in section.rows for word in words]
    is_two_mode = 0 < first_mode < len(nodes)
    rows = nodes[:first_mode] if is_two_mode else nodes
    columns = nodes[first_mode:] if is_two_mode else nodes
    if len(entries) != len(rows) * len(columns):
        shape = f"{len(rows)} by {len(columns)}"
        if is_two_mode:
            shape += " as its two-mode network needs"
        raise InputError(f"*Matrix has {len(entries):,} entries, not {shape}; complete it, or list *Edges")
    for (line, word), (u, v) in zip(entries, product(rows, columns), strict=True):
        if as_number(word) != 0:
            yield _Link(line, (str(u), str(v)), word, is_arc=not is_two_mode, relation=section.relation[0])


def _drawn(vertices: dict[int, list[str]]) -> dict[Hashable, Attributes]:
    """The label and the position of each vertex."""
    found = {node: {"label": words[1]} if words[1:2] not in ([], [""]) else {} for node, words in vertices.items()}
    places = {node: tuple(words[2:4]) for node, words in vertices.items() if sum(map(is_number, words[2:4])) == 2}
    if len(set(places.values())) < 2:  # networkx writes 0 0 where it has no position
        places = {}
    located = {node: {"x": as_number(x), "y": as_number(y)} for node, (x, y) in places.items()}
    return {node: attributes | located.get(node, {}) for node, attributes in found.items()}
