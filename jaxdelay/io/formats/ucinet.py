"""UCINET's DL: keywords, then a matrix, half of one, a list of arcs, or each node's list of neighbours."""

import re
from dataclasses import replace

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import node_positions
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_size
from jaxdelay.network.words import as_numbers

Rows = list[tuple[int, list[str]]]

_WORD = re.compile(r'"([^"]*)"|([^\s,]+)')
_LABELS = re.compile(
    r"(?is)\b(row |col(?:umn)? |level |matrix )?labels\s*:(.*?)(?=^[ \t]*(?:\w+ +)?labels\b|^[ \t]*\w+\s*=|\Z)", re.M
)
_OTHER_LABELS = "the UCINET DL matrix has other labels above than beside it; make them alike"
_LAYOUTS = {"fm": "fullmatrix", "el1": "edgelist1", "nl1": "nodelist1", "lh": "lowerhalf", "uh": "upperhalf"}


def read(source: Source) -> RawGraph:
    data = re.search(r"(?i)\bdata\s*:", source.text)
    if not data:
        raise InputError("the UCINET DL file has no line `data:`; it may be cut off, or need another --format")
    head = source.text[: data.start()]
    start = source.text.count("\n", 0, data.end()) + 1  # the line on which the data begin
    labels = {kind.strip().lower()[:3]: _words(text) for kind, text in _LABELS.findall(head)}
    keywords = _LABELS.sub(" ", head).lower()
    settings = dict(re.findall(r"\b(n|nm|nr|nc|format|diagonal)\b[\s=,]+(\w{1,20})", keywords))
    stated: str = settings.get("format", "fm")
    layout = _LAYOUTS.get(stated) or stated
    if "nr" in settings or settings.get("nm", "1") != "1" or layout not in _LAYOUTS.values():
        raise InputError(
            "this UCINET DL file is two-mode, holds several matrices, or has a rare layout; "
            f"export one network with N= and the format {', '.join(_LAYOUTS.values())}"
        )
    if not settings.get("n", "").isdecimal():
        raise InputError("the UCINET DL file does not count its nodes; begin it like `DL N=5`")
    n = int(settings["n"])
    check_size(n)
    texts = [source.text[data.end() :].partition("\n")[0], *source.lines[start:]]
    numbered = enumerate(map(_words, texts), start)
    rows = [(line, words) for line, words in numbered if words and words != ["!"]]
    nodes = labels.get("") or labels.get("row") or labels.get("col") or []
    embedded = "embedded" in keywords
    has_diagonal = settings.get("diagonal") != "absent"
    if labels.get("col", nodes) != nodes:
        raise InputError(_OTHER_LABELS)
    if nodes and len(set(nodes)) != n:
        raise InputError(f"the UCINET DL file has {len(set(nodes)):,} different labels for {n:,} nodes; give one each")
    if layout in ("edgelist1", "nodelist1"):
        pairs = rows if layout == "edgelist1" else [(line, [u, v]) for line, (u, *rest) in rows for v in rest]
        raw = _listed(source, [row for row in pairs if len(row[1]) > 1], n, nodes, embedded)
    else:
        raw = _matrix([word for _, words in rows for word in words], n, nodes, embedded, layout, has_diagonal)
    raw.kind = "UCINET DL graph"
    return raw


def _words(text: str) -> list[str]:
    return [quoted or plain for quoted, plain in _WORD.findall(text)]


def _listed(source: Source, rows: Rows, n: int, nodes: list[str], embedded: bool) -> RawGraph:
    lines = [line for line, _ in rows]
    cells = [words for _, words in rows]
    if embedded:
        table = Table(cells, lines, None, replace(source.rules, ends=None), source.notes)
        width = max(map(len, cells), default=2)
        raw = link_graph(["source", "target", "weight"][:width], table, nodes)
        if len(raw.nodes) != n:
            raw.notes.append(f"the file declares {n:,} nodes and its links name {len(raw.nodes):,}; it may be cut off")
    else:
        raw = RawGraph(nodes or range(1, n + 1), node_positions([words[:2] for words in cells], lines, n), lines=lines)
        if any(len(words) > 2 for words in cells):
            raw.weights = [words[2] if len(words) > 2 else None for words in cells]
    raw.directed = True
    return raw


def _matrix(words: list[str], n: int, nodes: list[str], embedded: bool, layout: str, has_diagonal: bool) -> RawGraph:
    check_dense(n)
    lower = np.tri(n, dtype=bool)
    is_listed = {"lowerhalf": lower, "upperhalf": lower.T}.get(layout, lower | lower.T)
    np.fill_diagonal(is_listed, has_diagonal)
    if len(words) != is_listed.sum() + 2 * n * embedded:
        raise InputError(f"the UCINET DL matrix has {len(words):,} entries, which do not fit N={n}; it may be cut off")
    order = np.arange(n)
    if embedded:  # a row of labels, and one before each row
        above = words[:n]
        row_lengths = is_listed.sum(axis=1)
        entries_before = np.cumsum(row_lengths) - row_lengths
        starts = n + np.arange(n) + entries_before
        nodes = [words[k] for k in starts]
        words = np.delete(np.array(words, object), [*range(n), *starts]).tolist()
        position = {label.casefold(): k for k, label in enumerate(nodes)}
        if len(position) < n or position.keys() != set(map(str.casefold, above)):
            raise InputError(_OTHER_LABELS)
        order = np.array([position[label.casefold()] for label in above])
    rows, columns = np.nonzero(is_listed)
    mirrored = layout != "fullmatrix"
    return RawGraph.from_entries(nodes or range(1, n + 1), rows, order[columns], as_numbers(words), mirrored=mirrored)
