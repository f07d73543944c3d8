"""The road networks of Transportation Networks for Research: metadata, a header behind `~`, and one arc to a line."""

import re
from dataclasses import replace

from jaxdelay.errors import InputError
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.table import Table
from jaxdelay.network.raw_graph import RawGraph

_COLUMNS = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")


def read(source: Source) -> RawGraph:
    table = Table([], [], "\t", replace(source.rules, ends=(1, 2)), source.notes)
    facts = {}
    header = ""
    for line, text in source.content_lines(()):
        fact = re.match(r"<([^>]*)>\s*(\d{0,18})", text)
        row = text.partition(";")[0].split()
        if fact:
            facts[fact[1].upper()] = int(fact[2] or 0)
        elif text[0] == "~":
            if not table.rows:  # the last comment above the links
                header = text[1:]
        elif row:
            if "NUMBER OF LINKS" not in facts or not is_number(row[0]):
                raise InputError("this TNTP file lists no links below its metadata; give the one named like *_net.tntp")
            table.rows.append(row)
            table.lines.append(line)
    declared = facts.get("NUMBER OF LINKS", 0)
    width = len(table.rows[0]) if table.rows else 2
    if len(table.rows) < declared or any(len(row) < width for row in table.rows[-1:]):
        raise InputError(f"the TNTP file is cut off: it declares {declared:,} links; fetch it again, or fix the count")
    delimiter = "\t" if "\t" in header.strip() else None  # between tabs, names may hold spaces
    cells = header.partition(";")[0].split(delimiter)
    names = [cell.strip() for cell in cells if cell.strip()]
    if len(names) < width:
        names = ["init_node", "term_node", *_COLUMNS][:width]
    raw = link_graph(names, table)
    raw.kind = "TNTP network"
    raw.directed = True
    nodes = facts.get("NUMBER OF NODES", 0)
    if nodes > len(raw.nodes):
        raw.notes.append(f"left out {nodes - len(raw.nodes):,} of the {nodes:,} declared nodes, which have no link")
    first = facts.get("FIRST THRU NODE", 1)
    if first > 1:
        raw.notes.append(f"kept the nodes below {first} as nodes like any other, though they are zones")
    return raw
