"""Excel's .xlsx: one sheet, read as a table. A formula counts by the value that was saved with it, and is never run."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, cast

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io import limits
from jaxdelay.io.formats import csv_table
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import csv_text
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.times import unit_of
from jaxdelay.network.values import named
from jaxdelay.network.words import as_numbers, listed

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Cell = Any  # openpyxl's kinds of cell share no type
_USUAL_SHEETS = ("edges", "links", "lines", "line", "branches", "branch", "edge list", "edgelist", "arcs")
_ESCAPED_CONTROL = re.compile(r"_x00[01][0-9A-Fa-f]_")  # such as _x000D_, a carriage return
_MISLEADING = re.compile(r"\{|^[#%]\S")  # text that, unquoted, may pass for networkx's attributes or for a comment
_LITERAL = re.compile(r'"[^"]*"|\\.')  # text that a number's format shows as it is
_LAST_DAY = 2_900_000  # Excel's calendar ends soon after
_NEVER_RUN = "formulas are never evaluated, so open the workbook in a spreadsheet and save it, or paste the values"
_FAINT = 1e-4  # of a day, which is 8.64 s


def read(source: Source) -> RawGraph:
    raw = csv_table.read(as_text(source))
    name, unit = source.rules.latency_column or ("", "s")
    stated = None if unit or raw.units else named(raw, name)
    if stated and 0 < as_numbers(stated.values).max() < _FAINT:
        raw.notes.append(f"read {name!r} in seconds; if it holds days, as Excel's times do, format its cells as times")
    return raw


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
    cast(Any, book)._date_formats = set()  # or openpyxl would round their times to milliseconds
    worksheets = cast("list[ReadOnlyWorksheet]", book.worksheets)  # as read_only makes them
    sheets = {sheet.title: sheet for sheet in worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # programs state them wrongly
    return sheets


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple[Cell, ...]]:
    cells = 0
    for count, row in enumerate(sheet.iter_rows()):
        limits.check_items(count, "rows")
        cells += len(row)
        limits.check_cells(cells)
        yield row


def _has_columns(sheet: "ReadOnlyWorksheet", count: int) -> bool:
    return any(sum(cell.value is not None for cell in row) >= count for row in _rows(sheet))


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
    usual = source.sheets or _USUAL_SHEETS
    likely = tables if len(tables) == 1 else [name for name in tables if name.strip().casefold() in usual]
    if len(likely) != 1:
        remedy = "save the one that is meant alone, or as CSV" if source.known else "choose one with --sheet NAME"
        remedy = f"call the one that is meant {source.sheets[0]}" if source.sheets else remedy
        raise InputError(f"the workbook has the sheets {listed(filled)}; {remedy}")
    if len(filled) > 1:
        kind = "sheet" if visible else "hidden sheet"
        other = "" if source.sheets else "; --sheet takes another"
        source.notes.append(f"took the {kind} {likely[0]!r} of {listed(filled)}{other}")
    return likely[0]


def _lines(source: Source) -> Iterator[str]:
    written = _sheets(source.data, values=False)
    name = _choose(written, source)
    # A loss's heading may say percent too, and its cells must then tell that they hold a share already.
    shows_percent = bool(source.rules.link_loss or source.rules.link_delivery)
    saved = None
    size = 0
    for number, row in enumerate(_rows(written[name]), 1):
        formulas = [k for k, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            # openpyxl gives formulas or their saved values, so the first formula starts a second pass alongside.
            if saved is None:
                saved = enumerate(_sheets(source.data, values=True)[name].iter_rows(), 1)
            row = next(cells for line, cells in saved if line == number)
            for cell in (row[k] for k in formulas):
                if cell.value is None and cell.data_type != "str":  # a formula may give empty text
                    raise InputError(f"the cell {cell.coordinate} has a formula and no saved value; {_NEVER_RUN}")
        texts = [_text(cell, shows_percent) for cell in row]
        line = csv_text([texts], "\t", quote_text=any(map(_MISLEADING.search, texts))) if any(texts) else "\n"
        size += len(line)
        limits.check_bytes(size)  # many cells may share one long text
        yield line


def _text(cell: Cell, shows_percent: bool) -> str:
    value = cell.value
    if isinstance(value, str):
        unescaped = _ESCAPED_CONTROL.sub(lambda found: "\r" if found[0].upper() == "_X000D_" else " ", value)
        return " ".join(unescaped.replace("\t", " ").splitlines())
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if shows_percent and "%" in cell.number_format:
        is_a_share = "%" in _LITERAL.sub("", cell.number_format)
        return f"{100 * value if is_a_share else value:.15g}%"
    unit = _unit_shown(cell.number_format)
    if unit == "date" and 1 <= value < _LAST_DAY:
        from openpyxl.utils.datetime import from_excel

        return str(from_excel(value, cell.parent.parent.epoch))
    if unit in ("date", "duration") and math.isfinite(value):
        minutes, seconds = divmod(round(abs(value) * 86400, 9), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}".rstrip("0").rstrip(".")
        return clock if value >= 0 else f"-{clock}"
    number = int(value) if float(value).is_integer() else value  # Excel has only floats, also for ids
    return f"{number} {unit}".strip()


@lru_cache
def _unit_shown(number_format: str) -> str:
    """What a format makes of a number: a `duration` or a `date`, both in days, or a time such as `0.0 "ms"`."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if is_date_format(number_format):
        return "duration" if is_timedelta_format(number_format) else "date"
    literals = re.sub(r'["\\]', "", "".join(_LITERAL.findall(number_format.partition(";")[0])))
    words = [word for word in literals.split() if not re.fullmatch("[mµμun]?S", word)]  # which are siemens
    return next(filter(None, map(unit_of, words)), "min" if "min" in words else "")
