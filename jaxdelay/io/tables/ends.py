"""Which two columns name the ends of a link: by the user's word, by the header, and by what the columns hold."""

import shlex
from itertools import combinations

import numpy as np

from jaxdelay.errors import InputError
from jaxdelay.io.tables.cells import are_times, are_years, counts_up, is_fraction, is_index, is_number
from jaxdelay.io.tables.choice import chosen_columns
from jaxdelay.io.tables.columns import Cells
from jaxdelay.io.tables.headers import FIRM, LIKELY, LOOSE, WEIGHT_NAMES, are_automatic, named_pairs
from jaxdelay.io.tables.table import Table
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.words import listed

ColumnPair = tuple[int, int]

_SAMPLE_ROWS = 5000
_SAMPLE_COLUMNS = 30
_ARROWS = {"->", "--", "<->", "-->", "-", "→"}
_ROW_NAMES = ("id", "index", "#", "no", "edge", "link", "unnamed: 0", "x", "...1")


class _Evidence:
    """What the first rows of each column say of whether it names nodes."""

    def __init__(self, header: list[str], columns: list[Cells]) -> None:
        self.header = header
        self.columns = [column[:_SAMPLE_ROWS] for column in columns]
        self.sets = [set(column) for column in self.columns]

    def are_labels(self, *columns: int) -> bool:
        """Whether these columns hold no gaps, measurements, dates or years."""
        sets = [self.sets[k] for k in columns]
        has_values = any("" in cells or any(map(is_fraction, cells)) or are_times(cells) for cells in sets)
        return not (has_values or all(map(are_years, sets)))

    def are_words(self, *columns: int) -> bool:
        return not any(all(map(is_number, self.sets[k])) for k in columns)

    def meet(self, first: int, second: int) -> bool:
        """Whether the two have a cell in common, as the ends of a path's links do."""
        return not self.sets[first].isdisjoint(self.sets[second])

    def are_connected(self, first: int, second: int) -> bool:
        """Whether the two make one connected network, without loops."""
        labels, ends = np.unique([self.columns[first], self.columns[second]], return_inverse=True)
        ends = ends.reshape(2, -1).T
        is_sample = len(ends) == _SAMPLE_ROWS  # of a connected network, which need not be connected itself
        return not np.any(ends[:, 0] == ends[:, 1]) and (is_sample or not component_labels(len(labels), ends).any())

    def are_simple(self, first: int, second: int) -> bool:
        """Whether they are connected, and no link comes more than both ways."""
        rows = list(zip(self.columns[first], self.columns[second], strict=True))
        return len(set(rows)) == len(rows) and self.are_connected(first, second)

    def rivals(self, among: list[int]) -> list[ColumnPair]:
        """The pairs of columns that look like the ends of links: they meet, and most rows are a link of their own."""
        pairs = combinations(filter(self.are_labels, among[:_SAMPLE_COLUMNS]), 2)
        return [pair for pair in pairs if self.meet(*pair) and 2 * self.count_links(*pair) > len(self.columns[0])]

    def count_links(self, first: int, second: int) -> int:
        pairs = zip(self.columns[first], self.columns[second], strict=True)
        return len({frozenset(pair) for pair in pairs if pair[0] != pair[1]})

    def same_network(self, one: ColumnPair, other: ColumnPair) -> bool:
        """Whether two pairs differ only in what they call the nodes, as ids and names do."""
        cells = [cell for k in one for cell in self.columns[k]]
        other_cells = [cell for k in other for cell in self.columns[k]]
        # The two spellings must match one to one.
        matches = set(zip(cells, other_cells, strict=True))
        return len(matches) == len(set(cells)) == len(set(other_cells))

    def doubt(self, one: ColumnPair, other: ColumnPair) -> InputError:
        first, second = ([self.header[k] for k in pair] for pair in (one, other))
        fault = f"the ends of a link could be the columns {listed(first)}, or {listed(second)}"
        return InputError(f"{fault}; say which, as in --ends {shlex.join(second)}, or call them source and target")


def find_ends(header: list[str], columns: list[Cells], table: Table, fixed: list[int]) -> tuple[ColumnPair, str]:
    """The columns of the source and of the target, which are not `fixed`, and what to say if they are a guess."""
    chosen = chosen_columns("--ends", table.rules.ends, header, table) if table.rules.ends else []
    if chosen:
        return (chosen[0], chosen[1]), ""
    named = named_pairs(header)
    if len(columns) == 2 or header[:2] == ["source", "target"] or header == ["", "", "0"]:
        return next(iter(named), (0, 1)), ""
    names = header or [str(k + 1) for k in range(len(columns))]
    evidence = _Evidence(names, columns)
    free = [k for k, name in enumerate(names) if name and name.casefold() not in WEIGHT_NAMES and k not in fixed]
    if (len(free) == 2 and not named) or (len(free) > 1 and (not header or are_automatic([header[k] for k in free]))):
        pair = _by_place(evidence, free, table.notes)
    else:
        pair = _by_name(evidence, named, free) if named else _by_content(evidence, free)
    is_guess = header and (named.get(pair, LOOSE) == LOOSE or pair != next(iter(named)))
    return pair, "--ends takes others" if is_guess else ""


def _by_name(evidence: _Evidence, named: dict[ColumnPair, int], free: list[int]) -> ColumnPair:
    """The pair with the firmest names among those that hold labels, unless other columns look more like links."""
    best = min(named, key=lambda pair: (not evidence.are_labels(*pair), named[pair], not evidence.meet(*pair)))
    apart = not evidence.meet(*best)
    if named[best] == FIRM and evidence.are_labels(*best) and evidence.are_words(*best) and not apart:
        return best
    for rival in evidence.rivals([k for k in free if k not in best]):
        is_tied = named.get(rival) == named[best] != FIRM
        is_weak = not evidence.are_labels(*best) or (named[best] == LOOSE and (apart or rival < best))
        # `from` and `to` may be the km of a stretch of road, beside columns that name its nodes.
        is_span = named.get(rival) == LIKELY and evidence.header[best[0]].casefold() in ("from", "start")
        by_words = evidence.are_words(*rival) and (apart or is_span or not evidence.are_simple(*best))
        if (is_tied or is_weak or by_words) and not evidence.same_network(best, rival):
            raise evidence.doubt(best, rival)
    return best


def _by_content(evidence: _Evidence, free: list[int]) -> ColumnPair:
    """The first two columns of labels that plainly hold links, past any that number the rows."""
    if len(free) > 2 and evidence.header[free[0]].casefold() in _ROW_NAMES:
        free = free[1:]
    rivals = evidence.rivals(free)
    # Columns of words are likelier ends than columns of numbers, which meet by chance.
    words = [pair for pair in rivals if evidence.are_words(*pair)]
    best, *others = words or rivals or [None]
    # A first column that holds each number once may count the rows, as well as name nodes that each link once.
    may_count = tuple(free[1:3]) in others and is_index(evidence.columns[free[0]])
    is_tied = others and (best != tuple(free[:2]) or may_count)
    if best is None or is_tied or not (words or evidence.are_connected(*best)):
        raise InputError(
            f"no two of the columns {listed(evidence.header, 12)} are plainly the ends of links; choose them with "
            "--ends A B, call them source and target, or give --range R and --axes X Y if the rows are positions"
        )
    return best


def _by_place(evidence: _Evidence, free: list[int], notes: list[str]) -> ColumnPair:
    """The first two columns, unless the first holds kinds of row, ids, years or places and others look like links."""
    first = (free[0], free[1])
    cells = evidence.columns[free[0]]
    if len(free) < 3 or len(cells) < 2:
        return first
    second = (free[1], free[2])
    apart = not evidence.meet(*first)
    if evidence.sets[free[1]] <= _ARROWS:
        raise evidence.doubt(first, (free[0], free[2]))
    if apart and 2 <= len(set(cells)) <= 3 < len(cells) and evidence.are_words(free[0]) and evidence.meet(*second):
        raise InputError(f"the first column holds only {listed(dict.fromkeys(cells))}; give --where 1=VALUE, or --ends")
    are_values = not all(map(evidence.are_labels, first))
    for rival in evidence.rivals(free) if apart or are_values else ():
        after_ids = rival == second and is_index(cells) and evidence.are_simple(*second)
        if evidence.are_words(*rival) or (are_values and free[0] not in rival) or after_ids:
            raise evidence.doubt(first, rival)
    if len(free) > 3 and all(any(map(is_fraction, evidence.sets[k])) for k in first):
        raise InputError("the first two columns hold values, not nodes; choose the ends of a link with --ends A B")
    # A first column that counts holds row numbers, unless the links are those of a path in order.
    is_path = list(evidence.columns[free[1]][:-1]) == list(cells[1:])
    counts = counts_up(cells) and not is_path and evidence.are_simple(*second)
    is_odd = len(free) > 3 or not evidence.are_simple(*first) or evidence.count_links(*first) < len(cells)
    if counts and is_odd and evidence.are_labels(*second):
        raise evidence.doubt(first, second)
    if (counts or (apart and len(cells) > 3)) and evidence.are_labels(*second) and evidence.meet(*second):
        flag = shlex.join(evidence.header[k] for k in second)
        notes.append(f"took the first column as nodes; if it holds row numbers, ids or times, give --ends {flag}")
    return first
