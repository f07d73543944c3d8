"""One link to a row: SNAP, KONECT, Network Repository, networkx, and CSV from Gephi, Cytoscape, pandas or R."""

import re
from dataclasses import replace
from itertools import chain

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported, read_node_comments, write_node_comments
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import csv_text, guarded, is_number
from jaxdelay.io.tables.first_row import split_header, without_counts
from jaxdelay.io.tables.headers import are_automatic, end_columns, named_pairs
from jaxdelay.io.tables.labels import natural_order
from jaxdelay.io.tables.links import link_graph
from jaxdelay.io.tables.positions import has_positions, position_graph, refuse_positions
from jaxdelay.io.tables.table import Table, read_table, refuse_sections, without_totals, without_units_row
from jaxdelay.network.mark import Mark
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import as_number

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)")
_WITH_MULTIPLICITY = ("positive", "multiposweighted", "multisigned")  # the kinds whose repeated lines add up
_SNAP = re.compile(r"#\s*(un)?directed graph\b", re.IGNORECASE)
_DECLARES_LINKS = re.compile(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+$")
_MISLEADING = re.compile(r"[\s,;|#%/({<*\[]")  # text that, unquoted, may pass for several cells or another format
_INTERACTION = re.compile(r"(.+?) \([^()]+\) (.+)")  # how Cytoscape names a link
_TUPLE = re.compile(r"[(\[]'?([^,()']+)'?, ?'?([^,()']+)'?[)\]]")
_ENDS_WITHIN = {"name": _INTERACTION, "shared name": _INTERACTION, "link": _TUPLE, "edge": _TUPLE}


def read(source: Source) -> RawGraph:
    return read_rows(trimmed_table(source))


def read_rows(table: Table) -> RawGraph:
    if lists_positions(table):
        return position_graph(table)
    check_lists_links(table)
    return from_table(table)


def lists_positions(table: Table) -> bool:
    """Whether a table is to be read as positions. With `--range` it is, unless it names the ends of links."""
    if table.rules.range is None or table.rules.ends or table.mark:
        return False
    is_told = table.rules.axes or table.rules.node_column
    return bool(is_told) or has_positions(table) or not named_pairs(table.rows[0])


def check_lists_links(table: Table) -> None:
    """Refuse positions, unless a flag or the file itself says that the rows are links."""
    is_told = table.rules.ends or table.rules.format or table.known
    if not (is_told or table.mark):
        refuse_positions(table)


def trimmed_table(source: Source) -> Table:
    """The table of a text without what stands around it, and with one link to a row if it has one to a column."""
    table = read_table(source)
    if table.mark:
        return table.without_title() if not table.comments else table
    table = without_units_row(without_units_row(without_counts(table))).without_title()  # of dashes, and of units
    refuse_sections(table)
    return _upright(without_totals(table))


def _upright(table: Table) -> Table:
    """PyTorch Geometric's `edge_index` is a row of sources above a row of targets. NumPy may add one of weights."""
    rows = table.rows
    if len(rows) == 3 and len(rows[0]) > 5 and not rows[0][0] and are_automatic(rows[0][1:]):
        rows = [row[1:] for row in rows[1:]]  # as pandas and R save them
    is_even = len({len(row) for row in rows}) == 1
    lies_flat = 2 <= len(rows) <= 3 and is_even and len(rows[0]) > len(rows)
    if not lies_flat or table.rules.ends or table.rules.range:
        return table
    columns = [list(column) for column in zip(*rows, strict=True)]
    labelled = end_columns(columns[0]) is not None
    links = columns[1:] if labelled else columns
    pairs = [link[:2] for link in links]
    whole = all(is_number(cell) and as_number(cell).is_integer() for pair in pairs for cell in pair)
    are_ends = len(rows) == 2 and whole and all(u != v for u, v in pairs) and not set(rows[0]).isdisjoint(rows[1])
    if labelled or are_ends:
        if labelled or len(columns) > 4:
            table.notes.append("read the rows as the sources and the targets, with one link to a column")
            return replace(table, rows=columns, lines=table.lines[:1] * len(columns))
        table.notes.append("read each line as one link; if they are two rows of ends, write one link to a line")
    elif whole and len(columns) > 5 and table.rules.format == "edgelist":
        raise InputError(f"{len(rows)} rows of {len(columns):,} cells are no list of links; write one link to a line")
    return table


def from_table(table: Table) -> RawGraph:
    mark = table.mark
    header, table = _own_header(table) if mark else split_header(table)
    konect = _KONECT.match(table.comments[0]) if table.comments else None
    _check_declared_count(table, konect is not None)
    if konect:
        table = _konect_links(table, structure=konect[1], weighting=konect[2])
    header, table = _with_ends_apart(header, table)
    described = read_node_comments(table.comments) if mark else {}
    raw = link_graph(header, table, mark=mark)
    if described.keys() == set(raw.nodes):
        raw = raw.in_order(list(described))
    raw.node_attributes = described or raw.node_attributes
    if konect:
        raw.directed = konect[1] == "asym"
        raw.parallel_links_add = konect[2] in _WITH_MULTIPLICITY
    else:
        snap = next(filter(None, map(_SNAP.match, table.comments[:20])), None)
        raw.directed = not snap[1] if snap else raw.directed
    return raw


def _konect_links(table: Table, structure: str, weighting: str) -> Table:
    """The links that a KONECT file means, by the two words of its first comment."""
    removes = weighting == "unweighted" and any(len(row) > 3 and row[2] == "-1" for row in table.rows)
    if weighting == "dynamic" or removes:
        table = _last_state(table, both_ways=structure == "sym")
    if structure == "bip":
        table.notes.append("the graph is bipartite, so its two sets of ids became L1, L2, … and R1, R2, …")
        rows = [[side + end for side, end in zip("LR", row, strict=False)] + row[2:] for row in table.rows]
        table = replace(table, rows=rows)
    return table


def _own_header(table: Table) -> tuple[list[str], Table]:
    """The header of a file that this package wrote: its first row, which holds the mark, or a comment."""
    if Mark.find(*table.rows[0]):
        return ["" if Mark.find(cell) else cell for cell in table.rows[0]], table.after(1)
    names = next((line[1:].split() for line in reversed(table.comments) if line.startswith("# source target")), None)
    return (names, table) if names else split_header(table)


def _check_declared_count(table: Table, is_konect: bool) -> None:
    for found in filter(None, map(_DECLARES_LINKS.match, table.comments[:10])):
        declared = int(found[1] or found[2])
        # Three bare numbers are counts only in a file that says it is KONECT's.
        if len(table.rows) < declared and (found[1] or is_konect):
            count = f"it declares {declared:,} links and has {len(table.rows):,}"
            raise InputError(f"the file is cut off: {count}; fetch it again, or delete the comment with the count")


def _last_state(table: Table, both_ways: bool) -> Table:
    """The links that are left after a dynamic KONECT file's events: +1 adds one and -1 removes it, at a time."""
    if not all(len(row) > 2 and as_number(row[2]) in (1, -1) for row in table.rows):
        raise InputError("a dynamic KONECT file needs +1 or -1 in column 3 of each line; complete it")
    times = [as_number(row[3]) if len(row) > 3 else 0.0 for row in table.rows]
    last_event = {}
    for k in sorted(range(len(times)), key=times.__getitem__):
        ends = table.rows[k][:2]
        link = frozenset(ends) if both_ways else tuple(ends)
        last_event[link] = k
    left = {k for k in last_event.values() if as_number(table.rows[k][2]) > 0}
    table.notes.append(f"the network is dynamic: kept the {counted(len(left), 'link')} left at its last time")
    return table.keeping([k in left for k in range(len(table.rows))])


def _with_ends_apart(header: list[str], table: Table) -> tuple[list[str], Table]:
    """Some tables have the ends only within each link's name: Cytoscape's as `a (pp) b`, and Python's as `(a, b)`."""
    if end_columns(header) or table.rules.ends:
        return header, table
    for k, name in enumerate(header):
        if name.casefold() in _ENDS_WITHIN:
            found = list(map(_ENDS_WITHIN[name.casefold()].fullmatch, table.column(k)))
            if found and all(found):
                table.notes.append(f"took the ends of each link from its {name!r}")
                rows = [[*ends.groups(), *row] for ends, row in zip(found, table.rows, strict=True) if ends]
                return ["source", "target", *header], replace(table, rows=rows)
    return header, table


def write(network: Exported) -> str:
    network.check_ids_fit_cells()
    network = network.with_lone_nodes()
    ends = chain.from_iterable(zip(network.sources, network.targets, strict=True))
    ends_as_written = map(network.ids.__getitem__, ends)
    # The nodes are listed only if the links alone would lose their attributes or their order.
    needs_nodes = network.of_nodes or natural_order(ends_as_written) != network.ids
    described = write_node_comments(network, "#") if needs_nodes else ()
    words = list(map(guarded, network.ids))
    sources = map(words.__getitem__, network.sources)
    targets = map(words.__getitem__, network.targets)
    rows = zip(sources, targets, *network.values.values(), strict=True)
    links = csv_text(rows, " ", quote_text=any(map(_MISLEADING.search, words)))
    return "\n".join([f"# {network.mark}", *described, f"# source target {' '.join(network.values)}", links])
