"""Whether an edge list begins with a header, and which columns are the ends if the header does not say."""

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import is_number
from jaxdelay.io.tables.headers import WEIGHT_NAMES, end_columns, stem
from jaxdelay.io.tables.table import Table

_PANDAS_HEADER = ["0", "1", "2"]  # of a data frame whose columns have no names
_TOO_MANY_TO_TYPE = 10


def split_header(table: Table) -> tuple[list[str], Table]:
    """The names of the columns, if there are any, and the links."""
    first, body = table.rows[0], table.after(1)
    by_pandas = table.delimiter is not None and first in (_PANDAS_HEADER, _PANDAS_HEADER[:2])
    if _is_header(first, body.rows, table.known) or (by_pandas and _rules_out_a_first_link(body)):
        if not end_columns(first):
            table.notes.append(f"read line {table.lines[0]} as a header")
        one_more = bool(body.rows) and min(map(len, body.rows)) == len(first) + 1
        if one_more and table.quotes_first_column and _is_index([row[0] for row in body.rows]):
            first = ["", *first]  # R quotes its row numbers and gives them no name
        if first in body.rows and (len(first) > 2 or end_columns(first)):
            table.notes.append("skipped the repeats of the header")
            kept = [k for k, row in enumerate(body.rows) if row != first]
            body.rows[:], body.lines[:] = [body.rows[k] for k in kept], [body.lines[k] for k in kept]
        return first, body
    if first[0] not in table.known and _is_lone_word(first, body.rows):
        raise InputError(f"line {table.lines[0]} could be a title or a link; put # before it, or a header above it")
    if len(first) == 2 and first[1] == str(len(body.rows)):
        labels = {cell for row in body.rows for cell in row[:2]}
        if first[0] == str(len(labels)):
            if first[0] not in labels or all(len(row) == 3 for row in body.rows):
                table.notes.append(f"read line {table.lines[0]} as the counts of nodes and links")
                return [], body
            table.notes.append(f"read line {table.lines[0]} as a link; delete it if it counts the nodes and links")
    if by_pandas and len(first) == 3 and any("." in row[-1] for row in body.rows):
        table.notes.append(f"read line {table.lines[0]} as a link; delete it if it is the header that pandas writes")
    for comment in reversed(table.comments[:20]):
        names = [name.strip() for name in comment.lstrip("#%/ \t").split(table.delimiter if "," in comment else None)]
        if len(names) == len(first) and end_columns(names, loosely=True):
            return names, table
    return [], table


def _is_header(first: list[str], body: list[list[str]], known: frozenset[str]) -> bool:
    if not first[0]:  # above pandas' or R's row numbers
        return len(first) > 2 and _is_index([row[0] for row in body])
    has_values = any(map(is_number, first)) or first[-1].startswith("{")
    named_plainly = end_columns(first) is not None
    if named_plainly and not has_values and (len(first) > 2 or first[0].casefold() in ("source", "from")):
        return True
    if has_values and not (named_plainly and body):
        return False
    if not known.isdisjoint(first[:2]) or not set(first[:2]).isdisjoint(cell for row in body for cell in row[:2]):
        return False
    if named := end_columns(first, loosely=True):
        common = stem(first[named[0]])  # `bus1, bus2` above `bus3, bus4` is a link
        if not common or all(stem(cell) != common for row in body[:100] for cell in row[:2]):
            return True
    # Words above a column of numbers name it.
    return any(_is_numeric([row[k] for row in body[:100] if len(row) > k]) for k in range(min(len(first), 20)))


def _rules_out_a_first_link(body: Table) -> bool:
    """Whether `0,1,2` cannot be a link above these rows: their nodes are words, or they would write 2 as 2.0."""
    weights = [row[2] for row in body.rows if len(row) == 3]
    if len(weights) >= _TOO_MANY_TO_TYPE and all("." in cell for cell in weights):
        return any(cell.endswith(".0") for cell in weights)
    return bool(body.rows) and "0" not in body.known and not any(is_number(x) for row in body.rows for x in row[:2])


def _is_lone_word(first: list[str], body: list[list[str]]) -> bool:
    """Whether the first row begins with the only label that is not a number, as `Table 1` would."""
    return len(body) > 1 and not is_number(first[0]) and all(is_number(cell) for row in body for cell in row[:2])


def _is_numeric(cells: list[str]) -> bool:
    return any(cells) and all(is_number(cell) for cell in cells if cell)


def _is_index(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def guess_ends(header: list[str], columns: list[list[str]], table: Table) -> tuple[int, int]:
    """The first two columns that are neither row numbers nor weights, unless the next two fit better."""
    if not header:
        return 0, 1
    free = [k for k, name in enumerate(header) if name and name.casefold() not in WEIGHT_NAMES]
    if len(free) > 2 and header[free[0]].casefold() in ("id", "index", "#", "no", "edge", "link", "unnamed: 0"):
        free = free[1:]
    if len(free) > 2:
        first, second, third = (columns[k] for k in free[:3])
        if not set(second).isdisjoint(third):
            if set(second).isdisjoint(first):  # such as a year
                free = free[1:]
            elif _is_index(first) and all(map(str.isdecimal, third)):  # row numbers, or nodes that each link once
                free = []
    if len(free) < 2:
        raise InputError(f"the header {', '.join(header)[:80]!r} does not name two ends; call them source and target")
    table.notes.append(f"took the columns {header[free[0]]!r} and {header[free[1]]!r} as the ends of each link")
    return free[0], free[1]
