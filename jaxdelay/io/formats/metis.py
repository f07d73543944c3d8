"""METIS and DIMACS10: a line of counts, then one line of neighbours to a node."""

import re
from itertools import chain

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import node_positions, whole_number
from jaxdelay.network.merging import pair_keys
from jaxdelay.network.raw_graph import RawGraph, check_size


def fits(source: Source) -> bool:
    """Whether the text is METIS in every count, with each link listed from both ends. No edge list is, by chance."""
    first = next((line for line in map(str.strip, source.lines) if line and line[0] != "%"), "")
    if not re.fullmatch(r"\d+\s+\d+(\s+[01]{1,3}(\s+\d+)?)?", first):
        return False
    filled = sum(map(bool, map(str.strip, source.lines))) - source.text.count("%")
    if not filled - 1 <= int(first.split()[0][:18]) < len(source.lines):
        return False
    try:
        arcs = read(source).ends
    except InputError:
        return False
    return len(arcs) > 0 and bool(
        np.all((arcs[:, 0] != arcs[:, 1]) & np.isin(pair_keys(arcs), pair_keys(arcs[:, ::-1])))
    )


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
    skipped = has_sizes + has_node_weights * max(constraints, 1)  # METIS reads a count of 0 as 1
    listed = [text.split()[skipped:] for _, text in rows]
    counts = np.array(list(map(len, listed)), np.int64)
    limits.check_items(counts.sum() // 2, "neighbours")
    for node in np.flatnonzero(counts % (1 + has_weights))[:1]:
        raise InputError(f"line {rows[node][0]} has a neighbour without a weight; the file may be cut off")
    words, nodes = list(chain.from_iterable(listed)), np.repeat(np.arange(n), counts // (1 + has_weights))
    lines = np.array([line for line, _ in rows], np.int64)[nodes]
    arcs = node_positions([("1", word) for word in words[:: 1 + has_weights]], lines.tolist(), n)
    arcs[:, 0] = nodes
    if 2 * m not in (len(arcs), len(arcs) + np.sum(nodes == arcs[:, 1])) and m != len(arcs):
        raise InputError(f"it declares {m:,} links but lists {len(arcs):,} ends; it may be cut off, or need --format")
    return RawGraph(range(1, n + 1), arcs, words[1::2] if has_weights else None, directed=True, lines=lines)


def _node_rows(rows: list[tuple[int, str]], n: int) -> list[tuple[int, str]]:
    filled = [row for row in rows if row[1].strip()]
    if len(filled) == n:
        return filled
    if len(rows) >= n and not any(text.strip() for _, text in rows[n:]):
        return rows[:n]
    raise InputError(f"it declares {n:,} nodes but has lines for {len(filled):,}; it may be cut off, or need --format")
