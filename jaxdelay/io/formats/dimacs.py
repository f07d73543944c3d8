"""The graphs of the DIMACS challenges: a problem line, then a line to each edge or arc."""

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import node_positions, whole_number
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.words import as_numbers

_FLOW_COLUMNS = ("low", "capacity", "cost")  # of a minimum-cost flow
_MEANINGS = {"sp": "lengths", "asn": "costs"}


def read(source: Source) -> RawGraph:
    numbered = [(line, text.split()) for line, text in source.content_lines(("%", "#"))]
    rows = [(line, words) for line, words in numbered if words[0] != "c"]
    line, header = rows[0] if rows else (0, [])
    if len(header) < 4 or header[0] != "p":
        raise InputError("a DIMACS graph begins with a line like `p edge 5 4`; add it, or choose another --format")
    problem = header[1]
    if problem in ("cnf", "wcnf", "sat", "aux"):
        raise InputError(f"this DIMACS file of type {problem!r} holds no graph; give the file with the links")
    n = whole_number(header[2], line, "a count")
    m = whole_number(header[3], line, "a count")
    check_size(n)

    lines, links = _links(rows[1:])
    ends = node_positions([words[1:3] for words in links], lines, n)
    raw = RawGraph(range(1, n + 1), ends, lines=lines, kind="DIMACS graph")
    raw.directed = [words[0] == "a" for words in links]

    is_colouring = "col" in (problem, source.suffix)
    counts_both_ends = is_colouring and m == 2 * len(links) and len(np.unique(ends)) == n
    if len(links) not in (m, 2 * m) and not counts_both_ends:
        raise InputError(f"it declares {m:,} DIMACS links and has {len(links):,}; it may be cut off, or fix the count")
    if len(links) < m:
        raw.notes.append("the file declares twice the links it has, as some do that count both ends; or it is cut off")

    if links and all(len(words) == 6 for words in links):
        raw.link_attributes = {name: as_numbers(words[k] for words in links) for k, name in enumerate(_FLOW_COLUMNS, 3)}
    elif any(len(words) > 3 for words in links):
        raw.weights = [words[3] if len(words) > 3 else None for words in links]
        if problem in _MEANINGS and not source.rules.weight_is_resistance:
            raw.weight_note = f"took the {_MEANINGS[problem]} as gains; --weight-is-resistance inverts them"
    return raw


def _links(rows: list[tuple[int, list[str]]]) -> tuple[list[int], list[list[str]]]:
    """The line of each edge or arc, and its words, of which the first is `e` or `a`."""
    lines = []
    links = []
    for line, words in rows:
        if words[0] in "nvdx":  # these describe nodes
            continue
        if words[0].isdecimal():  # PACE's files leave out the letter
            words = ["e", *words]
        if words[0] not in ("e", "a") or len(words) < 3:
            raise InputError(f"line {line} is no DIMACS link like `e 1 2`; the file may be cut off")
        lines.append(line)
        links.append(words)
    return lines, links
