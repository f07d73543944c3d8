"""What the columns beside the ends say: weights, directions, service, the labels and places of nodes, and the rest."""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import are_times, are_years, is_number, typed, unguarded, with_decimal_points
from jaxdelay.io.tables.headers import WEIGHT_NAMES
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import Column
from jaxdelay.network.geography import LATITUDE, LONGITUDE
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import listed

Cells = Sequence[str]

COORDINATES = (*LONGITUDE, *LATITUDE, "x", "y", "z")
_SIDES = (("source", "target"), ("from", "to"), ("src", "dst"), ("start", "end"), ("origin", "destination"), "12", "ab")
_DIRECTIONS = {"directed", "undirected", "mutual", ""}
_SERVICE = re.compile(
    r"(?:is|br|branch|line|link)?"
    r"(?:(inserv(?:ice)?|st|stat|status|active|enabled|online)|out(?:of)?serv(?:ice)?|outage|disabled)"
)
_YES = "true t 1 yes y on in inservice active online up wahr vrai"
_NO = "false f 0 no n off out outofservice inactive offline down falsch faux"
_STATES = dict.fromkeys(["", *_YES.split()], True) | dict.fromkeys(_NO.split(), False)
_CIRCUITS = ("parallel", "numparallel", "circuits")
_STRING = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_GROUP = r"[(\[{](?:[^()\[\]{}]|[(\[{][^()\[\]{}]*+[)\]}])*+[)\]}]"
_ONLY_WEIGHT = "{'weight': "
_DICTIONARY_ENTRY = re.compile(rf"\s*({_STRING})\s*:\s*({_STRING}|[\w.]*+{_GROUP}|[^,{{}}]++)\s*[,}}]")


def _bare(text: object) -> str:
    return re.sub(r"[\W_]", "", str(text).casefold().removesuffix(".0"))


def tells_service(name: object) -> bool:
    """Whether a column of this name says which links are in service."""
    return _SERVICE.fullmatch(_bare(name)) is not None


def out_of_service(name: str, column: Column) -> list[bool] | None:
    """Which links a column that `tells_service` takes out, or None if its values are not of two such kinds."""
    found = _SERVICE.fullmatch(_bare(name))
    means_in = bool(found and found[1])  # as `active` does, and `outage` does not
    words = {value: "" if value is None else _bare(value) for value in column if isinstance(value, Hashable)}
    if not set(words.values()) <= _STATES.keys() or not all(isinstance(value, Hashable) for value in column):
        return None
    out = {value: bool(word) and _STATES[word] != means_in for value, word in words.items()}
    return list(map(out.__getitem__, column))


def in_service(header: list[str], table: Table) -> Table:
    """The table without the rows that one of its columns takes out of service."""
    for k, name in enumerate(header):
        if tells_service(name) and name.casefold() != str(table.rules.weight).casefold():
            column = [row[k] if len(row) > k else "" for row in table.rows]
            out = out_of_service(name, column)
            if out is None and len(set(column)) > 1:
                values = listed(dict.fromkeys(column), 4)
                table.notes.append(f"kept every link, whatever its {name!r} ({values}); delete those out of service")
            elif out and all(out):
                raise InputError(f"the column {name!r} takes every link out of service; correct or rename it")
            elif out and any(out):
                table.notes.append(f"skipped {counted(sum(out), 'link')} that the column {name!r} takes out of service")
                table = table.keeping([not one for one in out])
    return table


def add_named_columns(raw: RawGraph, columns: dict[str, Cells], table: Table) -> None:
    """Give the graph what the columns under a header say."""
    raw.units = table.units
    _add_node_columns(raw, columns, table)
    for name in list(columns):
        if name.casefold() == "type" and {cell.casefold() for cell in set(columns[name])} <= _DIRECTIONS:
            raw.directed = [cell.casefold() == "directed" for cell in columns.pop(name)]
        elif name.casefold() == "directed" and table.rules.directed:
            raw.directed = [_STATES.get(_bare(cell), True) for cell in columns[name]]
        elif _bare(name) in _CIRCUITS and set(map(_bare, set(columns[name]))) - {"", "1"}:
            table.notes.append(f"counted each row as one line, whatever its {name!r}; include that in the weights")
    name = _weight_column(columns, table)
    if name:
        raw.weights = with_decimal_points(columns.pop(name), table.delimiter, table.notes)
        raw.weight_names = (name,)
        raw.weight_note = "" if name.casefold() == "weight" else f"took the weights from the column {name!r}"
    raw.link_attributes = {name: typed_column(column, table) for name, column in columns.items()}


def _weight_column(columns: dict[str, Cells], table: Table) -> str | None:
    """The column whose name says that it holds the weights, if there is one."""
    by_bare_name = {}
    for name in columns:
        # A unit may follow the name, as in `Weight (kg)`.
        bare = re.sub(r"^(?:edge|link)[ _]?|\s*[(\[].*", "", name.casefold())
        by_bare_name.setdefault(bare, name)
    unnamed = ("2", "0", "v3", "x3", "column3") if len(columns) == 1 else ()  # what programs call a third column
    name = next((by_bare_name[usual] for usual in WEIGHT_NAMES + unnamed if usual in by_bare_name), None)
    if name and name.casefold() in unnamed and _holds_times(name, columns[name], table):
        return None
    return name


def add_unnamed_columns(raw: RawGraph, columns: dict[str, Cells], third: str, table: Table) -> None:
    """Give the graph the columns that go by their numbers. `third`, which follows the ends, holds the weights."""
    if any(cell.startswith("{") for cell in columns.get(third, ())):
        raw.link_attributes = [_dictionary(cell, line) for cell, line in zip(columns[third], table.lines, strict=True)]
        return
    if third in columns and not _holds_times(third, columns[third], table):
        width = len(columns) + 2
        cells = columns.pop(third)
        raw.weights = with_decimal_points(cells, table.delimiter, table.notes)
        raw.weight_names = (third, "weight")
        if len(cells) > 2 and are_years(cells):
            raw.weight_note = f"took the weights from column {third}; if it holds years or times, give --unweighted"
        elif columns:
            raw.weight_note = (
                f"took the weights from column {third} of {width}; --weight {max(columns, key=int)} takes another"
            )
    raw.link_attributes = {name: typed_column(column, table) for name, column in columns.items()}


def _holds_times(name: str, column: Cells, table: Table) -> bool:
    if not are_times(column):
        return False
    if table.rules.weight is None and not table.rules.unweighted:
        table.notes.append(
            f"column {name} looks like times, so it was read as with --unweighted; --weight {name} takes it"
        )
    return True


def typed_column(column: Cells, table: Table) -> list[object]:
    """The values of an attribute: numbers where they plainly are, and None for an empty cell."""
    cells = with_decimal_points(column, table.delimiter, table.notes)
    values = {cell: typed(unguarded(cell)) if cell else None for cell in set(cells)}
    return list(map(values.__getitem__, cells))


def _add_node_columns(raw: RawGraph, columns: dict[str, Cells], table: Table) -> None:
    """Pairs such as `source_label` and `target_label`, or `lat1` and `lat2`, that give each node one value."""
    found: dict[Hashable, dict[str, object]] = {}
    for attribute, first, second in list(node_columns(columns)):
        both = [*columns[first], *columns[second]]
        values = [unguarded(cell) or None for cell in both] if attribute == "label" else typed_column(both, table)
        # The first column of a pair may belong to either end; the right way gives no node two values.
        for ends in (raw.ends.T, raw.ends.T[::-1]):
            stated = {pair for pair in zip(ends.ravel().tolist(), values, strict=True) if pair[1] is not None}
            by_node = dict(stated)
            if len(by_node) == len(stated):
                for position, value in by_node.items():
                    found.setdefault(raw.nodes[position], {})[attribute] = value
                if first.startswith("source_"):  # as this package writes them
                    del columns[first], columns[second]
                break
    if found:
        raw.node_attributes = {**raw.node_attributes, **found}


def node_columns(columns: Collection[str]) -> Iterator[tuple[str, str, str]]:
    """The name of an attribute, and its columns for the two ends."""
    by_bare = {_bare(name): name for name in columns}
    for name in columns:
        attribute = name.removeprefix("source_")
        if attribute != name and attribute.casefold() in ("label", *COORDINATES) and f"target_{attribute}" in columns:
            yield attribute, name, f"target_{attribute}"
    for axis in COORDINATES:
        for sides in _SIDES:
            for first, second in ([side + axis for side in sides], [axis + side for side in sides]):
                if first in by_bare and second in by_bare and not by_bare[first].startswith("source_"):
                    yield axis, by_bare[first], by_bare[second]


def _printed_value(text: str) -> object:
    """The value that Python printed as `text`."""
    text = re.sub(r"^np\.\w+\((.*)\)$", r"\1", text)  # NumPy prints np.float64(2.0)
    if text == "None":
        return None
    return text[1:-1] if text[:1] in "'\"" else typed(text)


def _dictionary(cell: str, line: int) -> dict[str, object]:
    """The attributes that networkx printed, taken apart as text."""
    if cell.startswith(_ONLY_WEIGHT) and cell.endswith("}"):  # nearly every file's case
        weight = cell[len(_ONLY_WEIGHT) : -1]
        if is_number(weight):
            return {"weight": weight}
    found = {}
    position = 1  # past the brace
    while True:
        entry = _DICTIONARY_ENTRY.match(cell, position)
        if not entry:
            break
        key = entry[1][1:-1]
        found[key] = _printed_value(entry[2].strip())
        position = entry.end()
    is_whole = cell.startswith("{") and position == len(cell) and cell.endswith("}")
    if cell not in ("", "{}") and not is_whole:
        raise InputError(f"line {line} has cut-off or damaged attributes; write them like {{'weight': 2}}")
    return found
