"""The labels in a table: which spellings are one node, and which only look as if they could be."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import ERROR_CELL, INTEGER, guarded, unguarded
from jaxdelay.network.words import plain

_WHOLE = re.compile(r"-?\d{1,15}(?:[.,]0+)?")
_SAVED_BY_NUMPY = re.compile(r"\d\.\d{7,}e\+\d\d")  # savetxt writes the node 3 as 3.000000000000000000e+00


def natural_order(labels: Iterable[str]) -> list[str]:
    """Each label once: by value if all are integers, and else as they first appear."""
    distinct = list(dict.fromkeys(labels))
    return sorted(distinct, key=int) if all(map(INTEGER.fullmatch, distinct)) else distinct


def respelled(cells: Collection[str], notes: list[str]) -> dict[str, str]:
    """The node that a cell stands for, wherever that is not the cell itself."""
    if all(map(INTEGER.fullmatch, cells)):
        return {}
    label = {cell: _label(cell) for cell in cells}
    if all(map(_WHOLE.fullmatch, label.values())):
        label = {cell: text.replace(",", ".").partition(".")[0] for cell, text in label.items()}
    first = {text: text for text in label.values() if plain(text) == text}  # the spelling that people would type
    merged = {cell: first.setdefault(plain(text), text) for cell, text in label.items()}
    twin = next((text for cell, text in merged.items() if text != label[cell]), None)
    if twin:
        notes.append(f"read labels that differ only in spaces or in Unicode normal form as one node, such as {twin!r}")
    example = next((cell for cell, text in label.items() if _WHOLE.fullmatch(cell) and text != cell), None)
    if example:
        notes.append(f"read ids such as {example!r} as whole numbers")
    return {cell: text for cell, text in merged.items() if text != cell}


def refuse_error_cell(cell: str, line: int) -> None:
    """Refuse as a node what a failed formula left, since every such cell would be the same one."""
    if ERROR_CELL.fullmatch(cell):
        raise InputError(f"line {line} has the spreadsheet error {cell} for a node; mend its formula, or delete it")


def would_be_respelled(ids: list[str]) -> bool:
    """Whether reading a table of these ids would change or refuse some."""
    changed = respelled(list(map(guarded, ids)), notes=[])
    return any(label != unguarded(cell) for cell, label in changed.items()) or any(map(ERROR_CELL.fullmatch, ids))


def _label(cell: str) -> str:
    if "+" in cell and _SAVED_BY_NUMPY.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return unguarded(cell.replace("_x000D_", "").strip() or cell)  # Excel's carriage return, which pandas passes on


def near_twins(labels: Collection[object]) -> str:
    """What to say if two labels differ only in case, in leading zeros or in a `.0`, and else nothing."""
    texts = [label for label in labels if isinstance(label, str)]
    if all(map(INTEGER.fullmatch, texts)):
        return ""
    first: dict[str, str] = {}
    twins = []
    for text in texts:
        earlier = first.setdefault(_folded(text), text)
        if earlier != text:
            twins.append((earlier, text))
    if not twins:
        return ""
    more = f", as are {len(twins) - 1:,} more such pairs" if len(twins) > 1 else ""
    one, other = twins[0]
    return f"{one!r} and {other!r} are two nodes{more}; if they are one, write them alike"


def _folded(label: str) -> str:
    text = plain(label if label.isascii() else unicodedata.normalize("NFKC", label)).casefold()
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$", "", text) if "0" in text else text
