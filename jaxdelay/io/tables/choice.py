"""The columns and the rows that the user chose."""

from collections.abc import Sequence

import numpy as np

from jaxdelay.display import counted
from jaxdelay.errors import InputError, suggestion
from jaxdelay.io.tables.cells import is_number, typed, unguarded
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.io.tables.table import Table
from jaxdelay.network.words import listed, plain


def chosen_columns(flag: str, wanted: Sequence[str], header: list[str], table: Table) -> list[int]:
    """The columns that a flag means: by name, in any case, or by number from 1.

    A file of links between known nodes need not have the columns of the network's file, and then there are none.
    """
    for spell in (str, _folded):
        names = list(map(spell, header))
        if all(spell(name) in names for name in wanted):
            if all(map(str.isdecimal, wanted)):
                table.notes.append(f"took {flag} {' '.join(wanted)} as names in the header, not as places")
            if any(names.count(spell(name)) > 1 for name in wanted):
                raise InputError(f"two columns have a name of {flag} {' '.join(wanted)}; give it their numbers from 1")
            return [names.index(spell(name)) for name in wanted]
    if table.known:
        return []
    width = len(header) or max(map(len, table.rows))
    places = {_folded(name): k for k, name in enumerate(header)} | {str(k + 1): k for k in range(width)}
    for name in wanted:
        if _folded(name) not in places:
            known = f"{listed(filter(None, header), 50)}, or 1 to {width}" if header else f"1 to {width}"
            raise InputError(f"there is no column {name!r} for {flag}{suggestion(name, header)}; choose from {known}")
    chosen = [places[_folded(name)] for name in wanted]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{flag} {' '.join(wanted)} has one column twice; give different ones")
    return chosen


def chosen_rows(header: list[str], table: Table) -> tuple[Table, list[int]]:
    """The rows that meet every `--where`, and the columns that this leaves with one value."""
    if not (table.rules.where and table.rows):
        return table, []
    kept = np.ones(len(table.rows), bool)
    fixed = []
    for name, is_equal, value in table.rules.conditions:
        for k in chosen_columns("--where", [name], header, table):
            if table.known and is_equal and k in (end_columns(header, loosely=True) or ()):
                continue  # the network's `u` is a status, and this file's is an end
            column = table.column(k)
            matching = {cell for cell in set(column) if _meaning(cell) == _meaning(value)}
            if not (matching or table.known):
                values = listed((cell[:40] for cell in dict.fromkeys(column)), 12)
                raise InputError(f"no row has {value!r} in the column {name!r} for --where; choose from {values}")
            kept &= [(cell in matching) == is_equal for cell in column]
            fixed += [k] if is_equal else []
    conditions = " and ".join(table.rules.where)
    if not kept.any():
        raise InputError(f"no row has {conditions}; each --where must hold, so to keep several values exclude the rest")
    if not kept.all():
        table.notes.append(f"kept {kept.sum():,} of {counted(len(kept), 'row')}, where {conditions}")
    return table.keeping(kept.tolist()), fixed


def _folded(text: str) -> str:
    return plain(text).casefold()


def _meaning(cell: str) -> object:
    """What `1`, `1.0` and `1,0` share, `Gain` and `gain`, and a day and its midnight."""
    return typed(cell.replace(",", ".")) if is_number(cell) else _folded(unguarded(cell)).removesuffix(" 00:00:00")
