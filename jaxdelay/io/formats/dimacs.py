"""The graphs of the DIMACS challenges: a problem line, then a line to each edge or arc."""

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import node_positions, whole_number
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.words import as_numbers

_FLOW_COLUMNS = ("low", "capacity", "cost")  # of a minimum-cost flow
_MEANINGS = {"sp": "lengths", "asn": "costs"}


def read(source: Source) -> RawGraph:
    rows = [(line, words) for line, text in source.content_lines(("%", "#")) if (words := text.split())[0] != "c"]
    if not rows or rows[0][1][0] != "p" or len(rows[0][1]) < 4:
        raise InputError("a DIMACS graph begins with a line like `p edge 5 4`; add it, or choose another --format")
    line, (_, problem, *counts) = rows[0]
    if problem in ("cnf", "wcnf", "sat", "aux"):
        raise InputError(f"this DIMACS file of type {problem!r} holds no graph; give the file with the links")
    n, m = (whole_number(word, line, "a count") for word in counts[:2])
    check_size(n)
    # PACE's files leave out the letter.
    links = [
        (line, ["e", *words] if words[0].isdecimal() else words) for line, words in rows[1:] if words[0] not in "nvdx"
    ]
    for line, words in links:
        if words[0] not in ("e", "a") or len(words) < 3:
            raise InputError(f"line {line} is no DIMACS link like `e 1 2`; the file may be cut off")
    lines = [line for line, _ in links]
    raw = RawGraph(range(1, n + 1), node_positions([words[1:3] for _, words in links], lines, n), lines=lines)
    both_ways = m == 2 * len(links) and len(set(raw.ends.ravel().tolist())) == n and "col" in (problem, source.suffix)
    if len(links) not in (m, 2 * m) and not both_ways:
        raise InputError(f"it declares {m:,} DIMACS links and has {len(links):,}; it may be cut off, or fix the count")
    if len(links) < m:
        raw.notes.append("the file declares twice the links it has, as some do that count both ends; or it is cut off")
    raw.kind, raw.directed = "DIMACS graph", [words[0] == "a" for _, words in links]
    if links and all(len(words) == 6 for _, words in links):
        raw.link_attributes = {
            name: as_numbers(words[k] for _, words in links) for k, name in enumerate(_FLOW_COLUMNS, 3)
        }
    elif any(len(words) > 3 for _, words in links):
        raw.weights = [words[3] if len(words) > 3 else None for _, words in links]
        if problem in _MEANINGS and not source.rules.weight_is_resistance:
            raw.weight_note = f"took the {_MEANINGS[problem]} as gains; --weight-is-resistance inverts them"
    return raw
