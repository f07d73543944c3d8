"""METIS and DIMACS10: a line of counts, then one line of neighbours to a node."""

import re

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import whole_number
from jaxdelay.network.raw_graph import NODE_LIMIT, RawGraph, check_size


def fits(source: Source) -> bool:
    """Whether the text is METIS in every count, with each link listed from both ends. No edge list is, by chance."""
    first = next((line for line in map(str.strip, source.lines) if line and line[0] != "%"), "")
    if not re.fullmatch(r"\d+\s+\d+(\s+[01]{1,3}(\s+\d+)?)?", first) or len(source.lines) > 3 * NODE_LIMIT:
        return False
    try:
        arcs = set(map(tuple, read(source).ends.tolist()))
    except InputError:
        return False
    return bool(arcs) and all(i != j and (j, i) in arcs for i, j in arcs)


def read(source: Source) -> RawGraph:
    # A blank line is a node without neighbours, so blank lines stay.
    rows = [(number, line) for number, line in enumerate(source.lines, 1) if not line.lstrip().startswith("%")]
    start = next((k for k, (_, line) in enumerate(rows) if line.strip()), None)
    if start is None or not 2 <= len(header := rows[start][1].split()) <= 4:
        raise InputError("METIS begins with the counts of nodes and links; add them, or choose another --format")
    n, m, code, constraints = [whole_number(word, rows[start][0], "a count") for word in header] + [0, 1][
        len(header) - 2 :
    ]
    check_size(n)
    if not re.fullmatch("[01]{3}", flags := f"{code:03}"):
        raise InputError(f"{code} is no METIS format code; correct it, or choose another --format")
    has_sizes, has_node_weights, has_weights = (flag == "1" for flag in flags)
    rows = _node_rows(rows[start + 1 :], n)
    ends, weights, lines = [], [], []
    for node, (line, text) in enumerate(rows):
        words = text.split()[has_sizes + has_node_weights * constraints :]
        if has_weights and len(words) % 2:
            raise InputError(f"line {line} has a neighbour without a weight; the file may be cut off")
        for word in words[:: 1 + has_weights]:
            if not 1 <= (neighbour := whole_number(word, line, "a neighbour")) <= n:
                raise InputError(
                    f"line {line} names node {word}, not from 1 to {n}; fix it, or choose another --format"
                )
            ends.append((node, neighbour - 1))
            lines.append(line)
        weights += words[1::2]
        limits.check_items(len(ends), "neighbours")
    if 2 * m not in (len(ends), len(ends) + sum(i == j for i, j in ends)) and m != len(ends):
        raise InputError(f"it declares {m:,} links but lists {len(ends):,} ends; it may be cut off, or need --format")
    arcs = np.array(ends, dtype=np.int64).reshape(-1, 2)
    return RawGraph(range(1, n + 1), arcs, weights if has_weights else None, directed=True, lines=lines)


def _node_rows(rows: list[tuple[int, str]], n: int) -> list[tuple[int, str]]:
    filled = [row for row in rows if row[1].strip()]
    if len(filled) == n:
        return filled
    if len(rows) >= n and not any(text.strip() for _, text in rows[n:]):
        return rows[:n]
    raise InputError(f"it declares {n:,} nodes but has lines for {len(filled):,}; it may be cut off, or need --format")
