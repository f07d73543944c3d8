"""Matrix Market. SciPy's reader refuses the sloppy banners that Network Repository's files have."""

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported
from jaxdelay.io.node_comments import read_node_comments, write_node_comments
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import whole_number
from jaxdelay.network.raw_graph import RawGraph, check_square
from jaxdelay.network.words import as_number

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
    elif "array" in banner:
        raw = _array(rows[1:], n, mirrored, "complex" in banner)
    else:
        raise InputError(f"line {rows[0][0]} lacks the number of entries; add it, or give --format edgelist")
    if described := read_node_comments(comments):
        if len(described) != n:
            raise InputError(f"{len(described)} `node` comments label {n} rows; give one to a row, or delete them all")
        raw.nodes, raw.node_attributes = list(described), described
    return raw


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        cause = "is cut off" if found < declared else "is too long"
        raise InputError(f"the file {cause}: it has {found:,} of {declared:,} entries; fetch it again or fix its size")


def _value(words: list[str], line: int, is_complex: bool) -> float:
    if is_complex and any(map(as_number, words[1:])):
        raise InputError(f"line {line} has a complex entry; give the real matrix of coupling gains")
    value = as_number(words[0].lower().replace("d", "e"))  # Fortran writes 1.0D+00
    if value != value:
        raise InputError(f"line {line} has {words[0][:40]!r}, which is not a number; write it like 1234.5")
    return value


def _coordinates(rows: Rows, n: int, declared: int, mirrored: bool, is_complex: bool) -> RawGraph:
    _check_count(len(rows), declared)
    width = max(2, min(3, len(rows[0][1]))) if rows else 2
    ends, values = [], []
    for line, words in rows:
        if min(len(words), 3) != width:
            raise InputError(f"line {line} has {len(words)} numbers where {width} are expected; it may be cut off")
        ends.append((whole_number(words[0], line, "a row"), whole_number(words[1], line, "a column")))
        values.append(_value(words[2:], line, is_complex) if width == 3 else 1.0)
    first = 0 if any(0 in pair for pair in ends) else 1
    for (line, _), pair in zip(rows, ends, strict=True):
        if max(pair) >= n + first:
            raise InputError(
                f"line {line} is outside the matrix, whose rows go from {first} to {n + first - 1}; fix it"
            )
    i, j = np.array(ends, dtype=np.int64).reshape(-1, 2).T - first
    raw = RawGraph.from_entries(range(first, n + first), i, j, values, mirrored=mirrored)
    raw.lines = [line for (line, _), value in zip(rows, values, strict=True) if value != 0]
    if width == 2:
        raw.weights = None
    if first == 0:
        raw.notes.append("the rows and columns count from 0, though Matrix Market counts from 1")
    return raw


def _array(rows: Rows, n: int, mirrored: bool, is_complex: bool) -> RawGraph:
    if not is_complex:
        rows = [(line, [word]) for line, words in rows for word in words]
    mirrored = mirrored and len(rows) != n * n
    _check_count(len(rows), n * (n + 1) // 2 if mirrored else n * n)
    j, i = np.triu_indices(n) if mirrored else np.divmod(np.arange(n * n), n)  # column by column
    values = [_value(words, line, is_complex) for line, words in rows]
    return RawGraph.from_entries(range(1, n + 1), i, j, values, mirrored=mirrored)


def write(network: Exported) -> str:
    n = len(network.ids)
    needs_labels = any(network.node_attributes) or network.ids != [str(k + 1) for k in range(n)]
    lines = [
        "%%MatrixMarket matrix coordinate real symmetric",
        *(write_node_comments(network, "%") if needs_labels else ()),
        f"{n} {n} {len(network.links)}",
        *(f"{j + 1} {i + 1} {weight!r}" for i, j, weight, _ in network.links),
    ]
    return "\n".join([*lines, ""])
