"""What the columns beside the ends say: weights, directions, service, the labels and places of nodes, and the rest."""

import ast
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import are_times, are_years, is_number, typed, unguarded, with_decimal_points
from jaxdelay.io.tables.headers import WEIGHT_NAMES
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import Column
from jaxdelay.network.geography import LATITUDE, LONGITUDE
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import bare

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


def tells_service(name: object) -> bool:
    """Whether a column of this name says which links are in service."""
    return _SERVICE.fullmatch(bare(str(name))) is not None


def out_of_service(name: str, column: Column) -> list[bool] | None:
    """Which links a column that `tells_service` takes out, or None if its values are not of two such kinds."""
    found = _SERVICE.fullmatch(bare(str(name)))
    means_in = bool(found and found[1])  # as `active` does, and `outage` does not
    texts = ["" if value is None else str(value) for value in column]
    words = {text: bare(text.removesuffix(".0")) for text in set(texts)}
    if not set(words.values()) <= _STATES.keys():
        return None
    return [bool(words[text]) and _STATES[words[text]] != means_in for text in texts]


def in_service(header: list[str], table: Table, fixed: list[int]) -> tuple[Table, list[int]]:
    """The table without the rows that its columns take out of service, and those columns. The user `fixed` some."""
    heeded = []
    for k, name in enumerate(header):
        is_free = k not in fixed and name.casefold() != str(table.rules.weight).casefold()
        out = out_of_service(name, table.column(k)) if is_free and tells_service(name) else None
        if out and all(out):
            raise InputError(f"the column {name!r} takes every link out of service; correct or rename it")
        if out and any(out):
            table.notes.append(f"skipped {counted(sum(out), 'link')} that the column {name!r} takes out of service")
            table = table.keeping([not one for one in out])
        heeded += [k] if out else []
    return table, heeded


def add_named_columns(raw: RawGraph, columns: dict[str, Cells], table: Table) -> None:
    """Give the graph what the columns under a header say."""
    raw.units = table.units
    _add_node_columns(raw, columns, table)
    for name in list(columns):
        if name.casefold() == "type" and {cell.casefold() for cell in set(columns[name])} <= _DIRECTIONS:
            raw.directed = [cell.casefold() == "directed" for cell in columns.pop(name)]
        elif name.casefold() == "directed" and table.rules.directed:
            raw.directed = [_STATES.get(bare(cell.removesuffix(".0")), True) for cell in columns[name]]
    name = _weight_column(columns, table)
    if name:
        raw.weights = with_decimal_points(columns.pop(name), table.delimiter, table.notes)
        raw.weight_names = (name,)
    raw.link_attributes = {name: typed_column(column, table) for name, column in columns.items()}


def _weight_column(columns: dict[str, Cells], table: Table) -> str | None:
    """The column whose name says that it holds the weights, if there is one."""
    by_bare_name = {}
    for name in columns:
        # A unit may follow the name, as in `Weight (kg)`.
        by_bare_name.setdefault(re.sub(r"^(?:edge|link)[ _]?|\s*[(\[].*", "", name.casefold()), name)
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
        cells = columns.pop(third)
        raw.weights = with_decimal_points(cells, table.delimiter, table.notes)
        raw.weight_names = (third, "weight")
        if len(cells) > 2 and are_years(cells):
            raw.weight_note = f"took the weights from column {third}; if it holds years or times, give --unweighted"
    raw.link_attributes = {name: typed_column(column, table) for name, column in columns.items()}


def _holds_times(name: str, column: Cells, table: Table) -> bool:
    if not are_times(column):
        return False
    if table.rules.weight is None and not table.rules.unweighted:
        table.notes.append(f"column {name} looks like times, and was left as by --unweighted; --weight {name} takes it")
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
    by_bare = {bare(str(name)): name for name in columns}
    for name in columns:
        attribute = name.removeprefix("source_")
        if attribute != name and attribute.casefold() in ("label", *COORDINATES) and f"target_{attribute}" in columns:
            yield attribute, name, f"target_{attribute}"
    for axis in COORDINATES:
        for sides in _SIDES:
            for first, second in ([side + axis for side in sides], [axis + side for side in sides]):
                if first in by_bare and second in by_bare and not by_bare[first].startswith("source_"):
                    yield axis, by_bare[first], by_bare[second]


def _dictionary(cell: str, line: int) -> dict[str, object]:
    """The attributes that networkx printed. They are parsed, and never run."""
    weight = cell.removeprefix("{'weight': ").removesuffix("}")
    if is_number(weight) and cell.endswith("}"):  # nearly every file's case
        return {"weight": weight}
    with suppress(SyntaxError, ValueError, RecursionError):
        printed = ast.parse(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell or "{}"), mode="eval").body  # np.float64(2.0)
        if isinstance(printed, ast.Dict):
            keys = (str(key.value) if isinstance(key, ast.Constant) else "" for key in printed.keys)
            values = (one.value if isinstance(one, ast.Constant) else typed(ast.unparse(one)) for one in printed.values)
            return dict(zip(keys, values, strict=True))
    raise InputError(f"line {line} has cut-off or damaged attributes; write them like {{'weight': 2}}")
