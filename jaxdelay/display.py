"""Results for people: counts and shares in words, small tables in a notebook, and rows for pandas and JSON."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, SupportsInt

if TYPE_CHECKING:
    import pandas as pd


Columns = Mapping[str, Collection[object]]
"""Lists or arrays of one length, by their headings."""

_ROWS = 8
_LETTERS = 200


def html_table(title: str, facts: Mapping[str, object], columns: Columns, notes: Iterable[str] = ()) -> str:
    """For `_repr_html_`: the facts that are not None, the first few rows, and the notes. All text is escaped."""
    known = {name: value for name, value in facts.items() if value is not None}
    first_column = next(iter(columns.values()), ())
    count = len(first_column)
    parts = [_tagged("strong", title)]
    if known:
        parts.append(_table(known, [known.values()]))
    if count:
        rows = zip(*columns.values(), strict=True)
        parts.append(_table(columns, itertools.islice(rows, _ROWS)))
    if count > _ROWS:
        parts.append(_tagged("p", f"The first {_ROWS} of {count:,} rows; to_pandas() gives all."))
    parts += [f"<p><em>{html.escape(note)}</em></p>" for note in itertools.islice(notes, _ROWS)]
    # The classes keep a notebook from reading dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def data_frame(columns: Columns) -> pd.DataFrame:
    """For `to_pandas`: the columns as a DataFrame that shares no memory with the result."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas, which jaxdelay does not install; run 'pip install pandas'") from None
    return pd.DataFrame(dict(columns), copy=True)


def records(columns: Columns) -> list[dict[str, object]]:
    """For JSON: each row by its headings."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    return f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>"


def _row(tag: str, cells: Iterable[object]) -> str:
    return f"<tr>{''.join(_tagged(tag, cell) for cell in cells)}</tr>"


def _tagged(tag: str, value: object) -> str:
    if value is None:
        text = ""
    elif isinstance(value, float):
        text = f"{value:.6g}"
    else:
        text = str(value)
    if len(text) > _LETTERS:
        text = text[:_LETTERS] + "…"
    return f"<{tag}>{html.escape(text)}</{tag}>"


def counted(count: SupportsInt, noun: str) -> str:
    """Such as `1 link` or `1,200 links`."""
    if count == 1:
        return f"{count:,} {noun}"
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def percent(share: float) -> str:
    """A share with about three significant digits."""
    return f"{100 * share:.3g}%" if abs(share) < 9.99 else f"{100 * share:,.0f}%"


def room_in_words(share: float, is_stable: bool = True) -> str:
    """A share by which a delay may grow."""
    if share <= 1e-12 or not is_stable:
        return "none"
    return "unlimited" if share == math.inf else percent(share)
