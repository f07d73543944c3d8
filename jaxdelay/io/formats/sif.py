"""Cytoscape's simple interaction format: a node, a kind of interaction, and any number of other nodes."""

from dataclasses import replace

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import listed


def read(source: Source) -> RawGraph:
    numbered = source.content_lines("# ")
    # With a tab anywhere between cells, names may hold spaces.
    delimiter = source.rules.delimiter or ("\t" if any("\t" in text for _, text in numbered) else None)
    table = Table([], [], delimiter, replace(source.rules, ends=None), source.notes)
    nodes = []
    for line, text in numbered:
        node, *rest = [cell.strip().strip('"') for cell in text.split(delimiter) if cell.strip()] or [""]
        if len(rest) == 1:
            raise InputError(f"line {line} has two cells; in SIF, write a node, an interaction and other nodes")
        nodes += [node, *rest[1:]]
        table.rows.extend([node, other, rest[0]] for other in rest[1:])
        table.lines.extend([line] * len(rest[1:]))
    kinds = dict.fromkeys(row[2] for row in table.rows)
    if len(kinds) > 1:
        source.notes.append(f"read every kind of interaction as a link: {listed(kinds)}")
    return link_graph(["source", "target", "interaction"], table, nodes)
