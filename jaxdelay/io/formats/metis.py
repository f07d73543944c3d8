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
    n = int(first.split()[0][:18])
    if not filled - 1 <= n < len(source.lines):
        return False
    try:
        arcs = read(source).ends
    except InputError:
        return False
    is_loop = arcs[:, 0] == arcs[:, 1]
    has_reverse = np.isin(pair_keys(arcs), pair_keys(arcs[:, ::-1]))
    return len(arcs) > 0 and bool(np.all(has_reverse & ~is_loop))


def read(source: Source) -> RawGraph:
    # A blank line is a node without neighbours, so blank lines stay.
    rows = [(number, line) for number, line in enumerate(source.lines, 1) if not line.lstrip().startswith("%")]
    start = next((k for k, (_, line) in enumerate(rows) if line.strip()), None)
    header = [] if start is None else rows[start][1].split()
    if start is None or not 2 <= len(header) <= 4:
        raise InputError("METIS begins with the counts of nodes and links; add them, or choose another --format")
    n, m, *options = [whole_number(word, rows[start][0], "a count") for word in header]
    code = options[0] if options else 0
    constraints = options[1] if len(options) > 1 else 1
    check_size(n)
    flags = f"{code:03}"
    if not re.fullmatch("[01]{3}", flags):
        raise InputError(f"{code} is no METIS format code; correct it, or choose another --format")
    has_sizes, has_node_weights, has_weights = (flag == "1" for flag in flags)

    # A node's line has its size and its own weights, and then each neighbour with the weight of their link.
    rows = _node_rows(rows[start + 1 :], n)
    skipped = has_sizes + has_node_weights * max(constraints, 1)  # METIS reads a count of 0 as 1
    stride = 2 if has_weights else 1
    listed = [text.split()[skipped:] for _, text in rows]
    counts = np.array(list(map(len, listed)), np.int64)
    limits.check_items(counts.sum() // 2, "neighbours")
    left_over = counts % stride
    if left_over.any():
        line, _ = rows[left_over.argmax()]
        raise InputError(f"line {line} has a neighbour without a weight; the file may be cut off")

    words = list(chain.from_iterable(listed))
    nodes = np.repeat(np.arange(n), counts // stride)
    lines = np.array([line for line, _ in rows], np.int64)[nodes]
    # Only the neighbours are written, so each is read as a pair with node 1, whose place its own node then takes.
    arcs = node_positions([("1", word) for word in words[::stride]], lines.tolist(), n)
    arcs[:, 0] = nodes
    loops = np.sum(nodes == arcs[:, 1])  # listed once, where other links are listed twice
    if len(arcs) not in (2 * m, 2 * m - int(loops), m):
        raise InputError(f"it declares {m:,} links but lists {len(arcs):,} ends; it may be cut off, or need --format")
    return RawGraph(range(1, n + 1), arcs, words[1::2] if has_weights else None, directed=True, lines=lines)


def _node_rows(rows: list[tuple[int, str]], n: int) -> list[tuple[int, str]]:
    filled = [row for row in rows if row[1].strip()]
    if len(filled) == n:
        return filled
    if len(rows) >= n and not any(text.strip() for _, text in rows[n:]):
        return rows[:n]
    raise InputError(f"it declares {n:,} nodes but has lines for {len(filled):,}; it may be cut off, or need --format")
