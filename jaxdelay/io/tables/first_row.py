"""Whether an edge list begins with a header, with counts, or with a link."""

import math

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import is_index, is_number, is_value
from jaxdelay.io.tables.headers import end_columns, named_pairs, stem
from jaxdelay.io.tables.table import Table

_STACKED_HEADER = ["", "", "0"]
_TOO_MANY_TO_TYPE = 10


def split_header(table: Table) -> tuple[list[str], Table]:
    """The names of the columns, if there are any, and the links."""
    first = table.rows[0]
    body = table.after(1)
    by_pandas = table.delimiter is not None and first == list(map(str, range(len(first))))  # columns without names
    told = [name for name, *_ in table.rules.conditions]
    is_header = table.is_named_header(first) or table.is_named_header(first, told)
    if is_header or _is_header(first, body.rows, table.known) or (by_pandas and _rules_out_a_first_link(body)):
        if not end_columns(first):
            table.notes.append(f"read line {table.lines[0]} as a header")
        one_more = bool(body.rows) and min(map(len, body.rows)) == len(first) + 1
        if one_more and table.quotes_first_column and is_index([row[0] for row in body.rows]):
            first = ["", *first]  # R quotes its row numbers and gives them no name
        if first in body.rows and (len(first) > 2 or end_columns(first)):
            table.notes.append("skipped the repeats of the header")
            body = body.keeping([row != first for row in body.rows])
        return first, body
    if first[0] not in table.known and _is_lone_word(first, body.rows):
        raise InputError(f"line {table.lines[0]} could be a title or a link; put # before it, or a header above it")
    if _counts_nodes_and_links(table):
        return [], body
    if by_pandas and not table.known and (len(first) > 2 or not any("0" in row for row in body.rows)):
        table.notes.append(f"read line {table.lines[0]} as a link; delete it if it is the header that pandas writes")
    return table.commented_header(lambda row: end_columns(row, loosely=True) or table.is_named_header(row, told)), table


def _is_header(first: list[str], body: list[list[str]], known: frozenset[str]) -> bool:
    if not first[0]:  # above pandas' or R's row numbers
        return len(first) > 2 and (first == _STACKED_HEADER or is_index([row[0] for row in body]))
    if first[2:] == ["0"] and not any(map(is_number, first[:2])) and len(body) > 1:  # a stacked frame's values
        is_stacked = end_columns(first, loosely=True) or math.isqrt(len(body)) ** 2 == len(body)
        first = [*first[:2], "value"] if is_stacked else first
    has_values = any(map(is_number, first)) or any(map(is_value, first[2:])) or first[-1].startswith("{")
    named_plainly = end_columns(first) is not None
    if named_plainly and not has_values and (len(first) > 2 or first[0].casefold() in ("source", "from")):
        return True
    if has_values and not (named_plainly and body):
        return False
    # Cells that are nodes elsewhere make the row a link.
    if not known.isdisjoint(first[:2]) or not set(first[:2]).isdisjoint(cell for row in body for cell in row[:2]):
        return False
    named = end_columns(first, loosely=True)
    if not named and len(body) > 2:
        named = next(iter(named_pairs(first)), None)
    if named:
        common = stem(first[named[0]])  # `bus1, bus2` above `bus3, bus4` is a link
        if not common or all(stem(cell) != common for row in body[:100] for cell in row[:2]):
            return True
    # Words above a column of numbers name it.
    columns = ([row[k] for row in body[:100] if len(row) > k and row[k]] for k in range(min(len(first), 20)))
    return any(column and all(map(is_value, column)) for column in columns)


def _rules_out_a_first_link(body: Table) -> bool:
    """Whether `0,1,2` cannot be a link above these rows: their nodes are words, or they would write 2 as 2.0."""
    if body.rows and all(row[0].endswith(".0") for row in body.rows):
        return True
    weights = [row[2] for row in body.rows if len(row) > 2]
    if len(weights) >= _TOO_MANY_TO_TYPE and all("." in cell for cell in weights):
        return any(cell.endswith(".0") for cell in weights)
    return bool(body.rows) and "0" not in body.known and not any(is_number(x) for row in body.rows for x in row[:2])


def _is_lone_word(first: list[str], body: list[list[str]]) -> bool:
    """Whether the first row begins with the only label that is not a number, as `Table 1` would."""
    return len(body) > 1 and not is_number(first[0]) and all(is_number(cell) for row in body for cell in row[:2])


def _counts_nodes_and_links(table: Table) -> bool:
    """Whether the first row is `n m`, `m n` or `n n m`. Where it could be a link as well, a note says so."""
    first = table.rows[0]
    body = table.rows[1:]
    line = table.lines[0]
    counts = first[1:] if len(first) == 3 and first[0] == first[1] else first
    if len(counts) != 2 or len(body) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in counts):
        return False
    # Counts show by a shape unlike the links', or by being right.
    stands_out = all(len(row) != len(first) for row in body) or not any(is_number(row[0]) for row in body)
    row_count = str(len(body))
    if not (stands_out or row_count in counts):
        return False
    labels = {cell for row in body for cell in row[:2]}
    links_come_first = counts[0] == row_count and counts[1] != row_count
    n, m = map(int, counts[::-1] if links_come_first else counts)
    begins_a_path = body[0][:2] == [str(int(count) - 1) for count in counts]  # listed from its last link
    fits_exactly = counts == [str(len(labels)), row_count] and len(body) > 2 and not begins_a_path
    if m == len(body) and n >= len(labels) and (stands_out or fits_exactly):
        unlinked = f", though only {len(labels):,} of the {n:,} nodes have a link" if n > len(labels) else ""
        doubt = "" if stands_out else "; if it is a link, put the header source,target above it"
        table.notes.append(f"read line {line} as the counts of nodes and links{unlinked}{doubt}")
        return True
    if n >= len(labels) and (m == len(body) or len(body) > 2):
        table.notes.append(f"read line {line} as a link; delete it if it counts the nodes and links")
    return False


def without_counts(table: Table) -> Table:
    """The table without a line or two above it that each hold only a count: of its nodes, or of its rows."""
    top = next((k for k, row in enumerate(table.rows[:3]) if len(row) > 1 or not row[0].isdecimal()), 0)
    if not top or len(table.rows[top]) == 1 or (table.delimiter and table.rows[0] == ["0"]):  # a triangle begins so
        return table
    body = table.after(top)
    rows = len(body.rows)
    labels = {cell for row in body.rows for cell in row[:2]}
    fitting = {str(rows), str(len(labels))}
    if end_columns(body.rows[0]):
        fitting = {str(rows - 1), str(len(labels) - 2)}
    for line, (count,) in zip(table.lines, table.rows[:top], strict=False):
        if count not in fitting:
            fault = f"line {line} has only {count[:40]}, which counts neither the nodes nor the rows below it"
            raise InputError(f"{fault}; the file may be cut off, or else delete that line")
    table.notes.append(f"read line {table.lines[0]} as a count")
    return body
