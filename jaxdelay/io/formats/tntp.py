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
    table, facts, header = Table([], [], "\t", replace(source.rules, ends=(1, 2)), source.notes), {}, ""
    for line, text in source.content_lines(()):
        if fact := re.match(r"<([^>]*)>\s*(\d{0,18})", text):
            facts[fact[1].upper()] = int(fact[2] or 0)
        elif text[0] == "~":
            header = header if table.rows else text[1:]
        elif row := text.partition(";")[0].split():
            if "NUMBER OF LINKS" not in facts or not is_number(row[0]):
                raise InputError("this TNTP file lists no links below its metadata; give the one named like *_net.tntp")
            table.rows.append(row)
            table.lines.append(line)
    declared, width = facts.get("NUMBER OF LINKS", 0), len(table.rows[0]) if table.rows else 2
    if len(table.rows) < declared or any(len(row) < width for row in table.rows[-1:]):
        raise InputError(f"the TNTP file is cut off: it declares {declared:,} links; fetch it again, or fix the count")
    names = [name.strip() for name in header.partition(";")[0].strip().split("\t" if "\t" in header.strip() else None)]
    names = [name for name in names if name]
    raw = link_graph(names if len(names) >= width else ["init_node", "term_node", *_COLUMNS][:width], table)
    raw.kind, raw.directed = "TNTP network", True
    if (nodes := facts.get("NUMBER OF NODES", 0)) > len(raw.nodes):
        raw.notes.append(f"left out {nodes - len(raw.nodes):,} of the {nodes:,} declared nodes, which have no link")
    if (first := facts.get("FIRST THRU NODE", 1)) > 1:
        raw.notes.append(f"kept the nodes below {first} as nodes like any other, though they are zones")
    return raw
