"""GDF, of GUESS and Gephi: a table of nodes and a table of edges, each below a line that defines its columns."""

import re
from dataclasses import replace

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import typed
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import column_of, names_in
from jaxdelay.network.raw_graph import RawGraph

_CELL = re.compile(r"""(?:^|,)\s*(?:'((?:[^']|'')*)'\s*(?=,|$)|"((?:[^"]|"")*)"\s*(?=,|$)|([^,]*))""")
_TYPES = "varchar|char|text|string|tinyint|smallint|bigint|int|integer|long|float|double|real|boolean|bool"
_COLUMN = re.compile(rf"(.*?)(?:\s+(?:{_TYPES})(?:\(\d+\))?)?(?:\s+default\s+(.*))?", re.IGNORECASE)


def read(source: Source) -> RawGraph:
    tables = _tables(source)
    if "edge" not in tables:
        raise InputError("the GDF file has no line edgedef>; it may be cut off, or need another --format")
    header, links = tables["edge"]
    names, nodes = tables.get("node", ([], replace(links, rows=[])))
    key = next((k for k, name in enumerate(names) if name.casefold() == "name"), 0)
    folded = [name.casefold() for name in header]
    ends = [folded.index(name) + 1 for name in ("node1", "node2") if name in folded]
    links = replace(links, rules=replace(source.rules, ends=ends if len(ends) == 2 else (1, 2)))
    raw = link_graph(header, links, [row[key] for row in nodes.rows])
    raw.node_attributes = {
        row[key]: {name: typed(cell) for name, cell in zip(names, row, strict=False) if cell and name != names[key]}
        for row in nodes.rows
    }
    raw.kind = "GDF graph"
    if "directed" in folded:
        columns = {name: column_of(raw.link_attributes, name) for name in names_in(raw.link_attributes)}
        stated = columns.pop(header[folded.index("directed")])
        raw.link_attributes = columns
        raw.directed = [str(value).casefold() in ("true", "1") for value in stated]
    return raw


def _tables(source: Source) -> dict[str, tuple[list[str], Table]]:
    tables: dict[str, tuple[list[str], Table]] = {}
    table = None
    defaults = []
    for line, text in source.content_lines(("# ", "//")):
        defined = re.match(r'(?i)"?(node|edge)def\s*>', text)
        if defined:
            definitions = _cells(text[defined.end() :].rstrip(', "'))
            columns = list(filter(None, map(_COLUMN.fullmatch, definitions)))
            names = [column[1] for column in columns]
            defaults = [column[2] or "" for column in columns]
            table = Table([], [], ",", source.rules, source.notes)
            tables[defined[1].lower()] = (names, table)
            continue
        if table is None:
            raise InputError(f"line {line} comes before GDF's nodedef>; delete it, or choose another --format")
        row = _cells(text.rstrip(", "))
        if any(row):
            row += [""] * (len(defaults) - len(row))
            row[: len(defaults)] = [cell or default.strip("'\"") for cell, default in zip(row, defaults, strict=False)]
            table.rows.append(row)
            table.lines.append(line)
    return tables


def _cells(text: str) -> list[str]:
    """Either kind of quote may hold a comma."""
    return [
        single.replace("''", "'") or double.replace('""', '"') or bare.strip()
        for single, double, bare in _CELL.findall(text)
    ]
