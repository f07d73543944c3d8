"""Excel's .xlsx: one sheet, read as a table. A formula counts by the value that was saved with it, and is never run."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io import limits
from jaxdelay.io.formats import csv_table
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import quoted
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import listed

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_USUAL_SHEETS = ("edges", "links", "lines", "line", "branches", "branch", "edge list", "edgelist", "arcs")
_ESCAPED_CONTROL = re.compile(r"_x00[01][0-9A-Fa-f]_")  # such as _x000D_, a carriage return


def read(source: Source) -> RawGraph:
    return csv_table.read(as_text(source))


def as_text(source: Source) -> Source:
    """The sheet as tab-separated text, with a line to each of its rows."""
    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            # Reading no more than the declared size keeps a false declaration harmless.
            parts = (archive.open(member).read(member.file_size) for member in archive.infolist())
            limits.check_cells(sum(part.count(b"<") - part.count(b"</") for part in parts))
        with warnings.catch_warnings(action="ignore"):
            text = "".join(_lines(source))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own ways to meet damage
        raise InputError("the workbook is cut off, damaged or not Excel's; save it again, or give --format") from error
    return Source(text.encode(), "csv", replace(source.rules, delimiter="\t"), source.known, source.notes)


def _sheets(data: bytes, values: bool) -> dict[str, "ReadOnlyWorksheet"]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    worksheets = cast("list[ReadOnlyWorksheet]", book.worksheets)  # as read_only makes them
    sheets = {sheet.title: sheet for sheet in worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # programs state them wrongly
    return sheets


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple[object, ...]]:
    cells = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        limits.check_items(count, "rows")
        cells += len(row)
        limits.check_cells(cells)
        yield row


def _has_columns(sheet: "ReadOnlyWorksheet", count: int) -> bool:
    return any(len(row) - row.count(None) >= count for row in _rows(sheet))


def _choose(sheets: dict[str, "ReadOnlyWorksheet"], source: Source) -> str:
    wanted = source.rules.sheet
    if wanted is not None:
        spellings = {str(k): name for k, name in enumerate(sheets, 1)} | {name.casefold(): name for name in sheets}
        if wanted.casefold() not in spellings:
            raise InputError(f"there is no sheet {wanted!r}{suggestion(wanted, sheets)}; choose from {listed(sheets)}")
        return spellings[wanted.casefold()]
    filled = [name for name, sheet in sheets.items() if _has_columns(sheet, 1)]
    if not filled:
        raise InputError("the workbook is empty; give one that lists links")
    tables = [name for name in filled if _has_columns(sheets[name], 2)] or filled  # remarks fill one column
    visible = [name for name in tables if getattr(sheets[name], "sheet_state", "visible") == "visible"]
    tables = visible or tables
    likely = tables if len(tables) == 1 else [name for name in tables if name.strip().casefold() in _USUAL_SHEETS]
    if len(likely) != 1:
        remedy = "save the one that is meant alone, or as CSV" if source.known else "choose one with --sheet NAME"
        raise InputError(f"the workbook has the sheets {listed(filled)}; {remedy}")
    if len(filled) > 1:
        source.notes.append(
            f"took the {'' if visible else 'hidden '}sheet {likely[0]!r} of {listed(filled)}; --sheet takes another"
        )
    return likely[0]


def _lines(source: Source) -> Iterator[str]:
    written = _sheets(source.data, values=False)
    name = _choose(written, source)
    saved = None
    size = 0
    for number, row in enumerate(_rows(written[name]), 1):
        formulas = [k for k, cell in enumerate(row) if _is_formula(cell)]
        if formulas:
            # openpyxl gives formulas or their saved values, so the first formula starts a second pass alongside.
            if saved is None:
                saved = enumerate(_sheets(source.data, values=True)[name].iter_rows(), 1)
            cells = next(cells for line, cells in saved if line == number)
            for cell in (cells[k] for k in formulas):
                if cell.value is None and cell.data_type != "str":  # a formula may give empty text
                    raise InputError(
                        f"the cell {cell.coordinate} has a formula and no saved value, and formulas are never "
                        "evaluated; open the workbook in a spreadsheet and save it, or paste the values"
                    )
            row = [cell.value for cell in cells]
        line = "\t".join(map(_text, row)).rstrip("\t") + "\n"
        size += len(line)
        limits.check_bytes(size)  # many cells may share one long text
        yield line


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # Excel has only floats, also for ids
    if not isinstance(cell, str):
        return str(cell)
    unescaped = _ESCAPED_CONTROL.sub(lambda found: "\r" if found[0].upper() == "_X000D_" else " ", cell)
    text = " ".join(unescaped.replace("\t", " ").splitlines())
    looks_like_a_comment = text[:1] in "#%" and text[1:2].strip()
    return quoted(text) if '"' in text or "{" in text or looks_like_a_comment else text
