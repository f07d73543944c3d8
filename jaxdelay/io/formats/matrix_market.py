"""Matrix Market. SciPy's reader refuses the sloppy banners that Network Repository's files have."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported, read_node_comments, write_node_comments
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import node_positions, whole_number
from jaxdelay.network import Network
from jaxdelay.network.mark import Mark
from jaxdelay.network.merging import has_repeats, pair_keys
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_square
from jaxdelay.network.words import as_number, as_numbers

Rows = list[tuple[int, list[str]]]


def read(source: Source) -> RawGraph:
    comments = [line.strip() for line in source.lines if line.lstrip().startswith("%")]
    banner = next((line.lower().split() for line in comments[:1] if "matrix" in line.lower()), [])
    rows = [(number, line.split()) for number, line in source.content_lines(("%", "#"))]
    if not rows or not 2 <= len(rows[0][1]) <= 3:
        raise InputError("the line with the matrix's size is missing; restore it, or choose another --format")
    if "skew-symmetric" in banner:
        raise InputError("the matrix is skew-symmetric; give an adjacency or Laplacian matrix")
    size = [whole_number(word, rows[0][0], "a size") for word in rows[0][1]]
    n = check_square(size[:2])
    mirrored = "general" not in banner
    if not {"general", "symmetric", "hermitian"} & set(banner):
        source.notes.append("the banner does not say whether the matrix is symmetric, so it was taken to be")
    if len(size) == 3:
        raw = _coordinates(rows[1:], n, size[2], mirrored, "complex" in banner)
        if raw.weights is not None and not source.rules.parallel and has_repeats(raw.ends):
            _add_up_repeats(raw, as_numbers(raw.weights))
    elif "array" in banner:
        raw = _array(rows[1:], n, mirrored, "complex" in banner)
    else:
        raise InputError(f"line {rows[0][0]} lacks the number of entries; add it, or give --format edgelist")
    raw.mark = Mark.find(*comments[:20])
    described = read_node_comments(comments) if raw.mark else {}
    if described:
        if len(described) != n:
            raise InputError(f"{len(described)} `node` comments label {n} rows; give one to a row, or delete them all")
        raw.nodes = list(described)
        raw.node_attributes = described
    return raw


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        cause = "is cut off" if found < declared else "is too long"
        raise InputError(f"the file {cause}: it has {found:,} of {declared:,} entries; fetch it again or fix its size")


def _value(words: list[str], line: int, is_complex: bool) -> float:
    if is_complex and any(map(as_number, words[1:])):
        raise InputError(f"line {line} has a complex entry; give the real matrix of coupling gains")
    value = as_number(words[0].lower().replace("d", "e"))  # Fortran writes 1.0D+00
    if math.isnan(value):
        raise InputError(f"line {line} has {words[0][:40]!r}, which is not a number; write it like 1234.5")
    return value


def _values(rows: Rows, skip: int, is_complex: bool) -> NDArray[np.float64]:
    values = as_numbers([words[skip] for _, words in rows])
    # Only complex entries and those that float() refuses need a closer look.
    unsettled = range(len(rows)) if is_complex else np.flatnonzero(np.isnan(values))
    for k in unsettled:
        line, words = rows[k]
        values[k] = _value(words[skip:], line, is_complex)
    return values


def _coordinates(rows: Rows, n: int, declared: int, mirrored: bool, is_complex: bool) -> RawGraph:
    _check_count(len(rows), declared)
    lines = [line for line, _ in rows]
    widths = np.array([len(words) for _, words in rows], np.int64)
    width = max(2, min(3, widths[0])) if rows else 2
    is_odd = np.minimum(widths, 3) != width
    if is_odd.any():
        k = is_odd.argmax()
        raise InputError(f"line {lines[k]} has {widths[k]} numbers where {width} are expected; it may be cut off")
    pairs = [words[:2] for _, words in rows]
    first = 0 if any("0" in pair for pair in pairs) else 1
    ends = node_positions(pairs, lines, n, first)
    values = _values(rows, 2, is_complex) if width == 3 else np.ones(len(rows))
    raw = RawGraph.from_entries(range(first, n + first), ends[:, 0], ends[:, 1], values, mirrored=mirrored)
    raw.lines = np.array(lines, np.int64)[values != 0]
    if width == 2:
        raw.weights = None
    if first == 0:
        raw.notes.append("the rows and columns count from 0, though Matrix Market counts from 1")
    return raw


def _add_up_repeats(raw: RawGraph, values: NDArray[np.float64]) -> None:
    """Repeats are parts of one entry, as in SciPy and MATLAB, so only their sum has a sign."""
    _, first, entry = np.unique(pair_keys(raw.ends), return_index=True, return_inverse=True)
    raw.notes.append(f"added up the repeats of entries, {len(entry) - len(first):,} in all")
    first = np.sort(first)
    raw.ends = raw.ends[first]
    raw.lines = np.asarray(raw.lines)[first]
    sums = np.bincount(entry, values).astype(np.float64)
    raw.weights = sums[entry[first]]


def _array(rows: Rows, n: int, mirrored: bool, is_complex: bool) -> RawGraph:
    check_dense(n)
    if not is_complex:
        rows = [(line, [word]) for line, words in rows for word in words]
    mirrored = mirrored and len(rows) != n * n
    _check_count(len(rows), n * (n + 1) // 2 if mirrored else n * n)
    j, i = np.triu_indices(n) if mirrored else np.divmod(np.arange(n * n), n)  # column by column
    return RawGraph.from_entries(range(1, n + 1), i, j, _values(rows, 0, is_complex), mirrored=mirrored)


def check_holds(network: Network) -> None:
    if network.latency is not None or network.link_loss is not None:
        what = "losses" if network.latency is None else "latencies"
        raise InputError(f"Matrix Market has no place for {what}; write .graphml, .gml, .gexf, .csv or .edges")


def write(network: Exported) -> str:
    check_holds(network.network)
    n = len(network.ids)
    mark = network.mark
    needs_labels = network.of_nodes or network.ids != [str(k + 1) for k in range(n)]
    lines = [f"%%MatrixMarket matrix coordinate real {'general' if mark.directed else 'symmetric'}"]
    if needs_labels or mark.says_anything:
        lines.append(f"% {mark}")
    if needs_labels:
        lines += write_node_comments(network, "%")
    lines.append(f"{n} {n} {len(network.sources)}")
    # A symmetric matrix is stored by its lower triangle.
    ends = (network.sources, network.targets) if mark.directed else (network.targets, network.sources)
    lines += [f"{i + 1} {j + 1} {weight!r}" for i, j, weight in zip(*ends, network.values["weight"], strict=True)]
    return "\n".join([*lines, ""])
