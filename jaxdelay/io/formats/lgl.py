"""Large Graph Layout: a line `# node`, then a line to each of its neighbours, with a weight or without."""

from dataclasses import replace

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.raw_graph import RawGraph


def fits(source: Source) -> bool:
    """Whether the comments of what could be an edge list are nodes: single words that its rows name too."""
    rows = [line.split() for line in source.lines[:2000] if line.strip()]
    heads = [row[1:] for row in rows if row[0] == "#"]
    if rows[0][0] != "#" or any(len(head) != 1 for head in heads) or any(len(row) > 2 for row in rows):
        return False
    neighbours = [row for row in rows if row[0] != "#"]
    alone = bool(neighbours) and all(len(row) == 1 and row[0].replace("_", "").isalnum() for row in neighbours)
    return alone or (len(heads) > 1 and any(row[:1] in heads for row in neighbours))


def read(source: Source) -> RawGraph:
    table = Table([], [], None, replace(source.rules, ends=None), source.notes)
    nodes = []
    node = None
    for line, text in source.content_lines(()):
        words = text.removeprefix("#").split()
        if text[0] == "#" and len(words) == 1:
            node = words[0]
        elif node is None or text[0] == "#" or len(words) > 2:
            raise InputError(f"line {line} is neither LGL's `# node` nor a neighbour below one; correct it")
        else:
            table.rows.append([node, *words])
            table.lines.append(line)
        nodes.append(words[0])
    width = max(map(len, table.rows), default=2)
    raw = link_graph(["source", "target", "weight"][:width], table, nodes)
    return replace(raw, directed=False)
