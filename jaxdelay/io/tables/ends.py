"""Which two columns name the ends of a link: by the user's word, by the header, and by what the columns hold."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io.tables.cells import are_times, are_years, is_index, is_number
from jaxdelay.io.tables.columns import node_columns
from jaxdelay.io.tables.headers import FIRM, LIKELY, LOOSE, WEIGHT_NAMES, are_automatic, named_pairs
from jaxdelay.io.tables.table import Table
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.words import listed

ColumnPair = tuple[int, int]

_SAMPLE_ROWS = 5000
_SAMPLE_COLUMNS = 30
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*(?:[eE]-\d+)?")
_ARROWS = {"->", "--", "<->", "-->", "-", "→"}
_ROW_NAMES = ("id", "index", "#", "no", "edge", "link", "unnamed: 0", "x", "...1")


class _Evidence:
    """What the first rows of each column say of whether it names nodes."""

    def __init__(self, header: Sequence[str], columns: Sequence[Sequence[str]]) -> None:
        self.header = header
        self.columns = [column[:_SAMPLE_ROWS] for column in columns]
        self.sets = [set(column) for column in self.columns]

    def are_labels(self, *columns: int) -> bool:
        """Whether these columns hold no gaps, measurements or dates."""
        sets = (self.sets[k] for k in columns)
        return not any("" in cells or any(map(_FRACTION.fullmatch, cells)) or are_times(cells) for cells in sets)

    def are_years(self, *columns: int) -> bool:
        return all(are_years(self.sets[k]) for k in columns)

    def are_words(self, *columns: int) -> bool:
        return not any(all(map(is_number, self.sets[k])) for k in columns)

    def meet(self, first: int, second: int) -> bool:
        """Whether the two have a cell in common, as the ends of a path's links do."""
        return not self.sets[first].isdisjoint(self.sets[second])

    def links(self, first: int, second: int) -> set[frozenset[str]]:
        pairs = zip(self.columns[first], self.columns[second], strict=True)
        return {frozenset(pair) for pair in pairs if pair[0] != pair[1]}

    def are_simple(self, first: int, second: int) -> bool:
        """Whether the two make one connected network, without loops, in which no link comes more than both ways."""
        rows = list(zip(self.columns[first], self.columns[second], strict=True))
        if any(u == v for u, v in rows) or len(set(rows)) < len(rows):
            return False
        labels, ends = np.unique(rows, return_inverse=True)
        if len(rows) == _SAMPLE_ROWS:
            return True  # a sample of a connected network need not be connected
        return not component_labels(len(labels), ends.reshape(-1, 2)).any()

    def rivals(self, among: Iterable[int]) -> list[ColumnPair]:
        """The pairs of columns that look like the ends of links."""
        fit = [k for k in list(among)[:_SAMPLE_COLUMNS] if self.are_labels(k) and not self.are_years(k)]
        pairs = (pair for pair in combinations(fit, 2) if self.meet(*pair))
        return [pair for pair in pairs if 2 * len(self.links(*pair)) > len(self.columns[0])]

    def same_network(self, one: ColumnPair, other: ColumnPair) -> bool:
        """Whether two pairs differ only in what they call the nodes, as ids and names do."""
        cells = [cell for k in one for cell in self.columns[k]]
        other_cells = [cell for k in other for cell in self.columns[k]]
        # The two spellings must match one to one.
        matches = set(zip(cells, other_cells, strict=True))
        return len(matches) == len(set(cells)) == len(set(other_cells))

    def called(self, pair: ColumnPair) -> list[str]:
        return [self.header[k] if self.header and self.header[k] else str(k + 1) for k in pair]

    def doubt(self, one: ColumnPair, other: ColumnPair) -> InputError:
        first = " and ".join(map(repr, self.called(one)))
        second = " and ".join(map(repr, self.called(other)))
        flag = " ".join(name if name.isalnum() else repr(name) for name in self.called(other))
        return InputError(
            f"the ends of a link could be the columns {first}, or {second}; say which, as in --ends {flag}, "
            "or call them source and target"
        )


def find_ends(header: list[str], columns: Sequence[Sequence[str]], table: Table) -> ColumnPair:
    """The columns of the source and of the target. A choice that the header did not make is noted."""
    if table.rules.ends:
        chosen = _chosen(table.rules.ends, header, len(columns), table)
        if chosen:
            return chosen
    named = named_pairs(header)
    if len(columns) == 2 or header[:2] == ["source", "target"] or header == ["", "", "0"]:
        return next(iter(named), (0, 1))
    evidence = _Evidence(header, columns)
    free = [k for k, name in enumerate(header) if name and name.casefold() not in WEIGHT_NAMES]
    if not header:
        return _by_place(evidence, range(len(columns)), table.notes)
    if len(free) > 1 and are_automatic([header[k] for k in free]):
        pair = _by_place(evidence, free, table.notes)
    else:
        pair = _by_name(evidence, named, free) if named else _by_content(evidence, free)
    if named.get(pair, LOOSE) == LOOSE or pair != next(iter(named)):
        first, second = evidence.called(pair)
        table.notes.append(f"took the columns {first!r} and {second!r} as the ends of each link; --ends takes others")
    return pair


def _chosen(ends: tuple[str, str], header: list[str], width: int, table: Table) -> ColumnPair | None:
    """The user's columns. A file of links between known nodes need not have those of the network's file."""
    folded_header = [name.casefold() for name in header]
    folded_ends = [end.casefold() for end in ends]
    for names, wanted in ((header, ends), (folded_header, folded_ends)):
        if set(wanted) <= set(names):
            if all(map(str.isdecimal, ends)):
                table.notes.append(f"took --ends {ends[0]} {ends[1]} as names in the header, not as places")
            return names.index(wanted[0]), names.index(wanted[1])
    if table.known:
        return None
    places = {str(k + 1): k for k in range(width)}
    places |= {name: k for k, name in enumerate(header) if not name.isdecimal()}
    for end in ends:
        if end not in places:
            known = f"{listed(filter(None, header), 12)}, or " if header else ""
            raise InputError(
                f"there is no column {end!r} for --ends{suggestion(end, header)}; choose from {known}1 to {width}"
            )
    return places[ends[0]], places[ends[1]]


def _by_name(evidence: _Evidence, named: dict[ColumnPair, int], free: list[int]) -> ColumnPair:
    """The pair with the firmest names among those that hold labels, unless other columns look more like links."""

    def standing(pair: ColumnPair) -> tuple[bool, bool, int, bool]:
        """What speaks against a pair, the gravest first."""
        return not evidence.are_labels(*pair), evidence.are_years(*pair), named[pair], not evidence.meet(*pair)

    best, *rest = sorted(named, key=standing)
    unfit, years, firmness, apart = standing(best)
    # Another pair with such names casts doubt if it stands as well, or has firmer names and looks like links too.
    for other in rest:
        tied = standing(other) == standing(best) and firmness != FIRM and set(other).isdisjoint(best)
        displaced = (
            named[other] < firmness and evidence.are_labels(*other) and evidence.meet(*other) and firmness == LOOSE
        )
        if (tied or displaced) and not evidence.same_network(best, other):
            raise evidence.doubt(best, other)
    # Unless the best pair is beyond doubt, columns that hold links may rival it whatever they are called.
    if unfit or years or apart or firmness == LOOSE or not evidence.are_words(*best):
        for rival in evidence.rivals(k for k in free if k not in best):
            weak = unfit or years or (firmness == LOOSE and (apart or rival < best))
            # `from` and `to` may be the km of a stretch of road, beside columns that name its nodes.
            a_span = named.get(rival) == LIKELY and evidence.header[best[0]].casefold() in ("from", "start")
            by_words = evidence.are_words(*rival) and (apart or a_span or not evidence.are_simple(*best))
            if (weak or by_words) and not evidence.same_network(best, rival):
                raise evidence.doubt(best, rival)
    return best


def _by_content(evidence: _Evidence, free: list[int]) -> ColumnPair:
    """The first two columns of labels, past any that number the rows or share no cell with the others."""
    header = evidence.header
    places = [name for _, *pair in node_columns(header) for name in pair]
    if len(places) > 2:
        free = [k for k in free if header[k] not in places]
    if len(free) > 2 and header[free[0]].casefold() in _ROW_NAMES:
        free = free[1:]
    if len(free) < 2:
        raise InputError(
            f"the header {', '.join(header)[:80]!r} does not name two ends; choose them with --ends A B, "
            "or call them source and target"
        )
    first = (free[0], free[1])
    rivals = evidence.rivals(free) if len(free) > 2 else []
    words = [pair for pair in rivals if evidence.are_words(*pair)]
    # Columns of words are likelier ends than columns of numbers, which meet by chance.
    if first in rivals:
        second = (free[1], free[2])
        if second in rivals and is_index(evidence.columns[free[0]]):  # row numbers, or nodes that each link once
            raise evidence.doubt(first, second)
        if words and first not in words and not evidence.same_network(first, words[0]):
            raise evidence.doubt(first, words[0])
        return first
    if not rivals:
        labels = [k for k in free if evidence.are_labels(k) and not evidence.are_years(k)]
        if len(free) > 2 and first != tuple(labels[:2]) and len(labels) > 1:
            raise evidence.doubt(first, (labels[0], labels[1]))
        return first
    best = words or rivals
    if len(best) > 1:
        raise evidence.doubt(*best[:2])
    if not words and evidence.are_labels(*first) and evidence.are_simple(*first) and not evidence.are_simple(*best[0]):
        raise evidence.doubt(first, best[0])
    return best[0]


def _by_place(evidence: _Evidence, free: Sequence[int], notes: list[str]) -> ColumnPair:
    """The first two columns, unless the first holds row numbers, years or places and others look like links."""
    first = (free[0], free[1])
    rows = evidence.columns[free[0]]
    if len(free) < 3 or len(rows) < 2:
        return first
    second = (free[1], free[2])
    apart = not evidence.meet(*first)
    if evidence.sets[free[1]] <= _ARROWS:
        raise evidence.doubt(first, (free[0], free[2]))
    if apart or not evidence.are_labels(*first):
        no_nodes = not evidence.are_labels(*first) or evidence.are_years(free[0])
        for rival in evidence.rivals(free):
            after_ids = rival == second and is_index(rows) and evidence.are_simple(*second)
            if evidence.are_words(*rival) or (no_nodes and free[0] not in rival) or after_ids:
                raise evidence.doubt(first, rival)
        if len(free) > 3 and not evidence.are_labels(free[0]) and not evidence.are_labels(free[1]):
            raise InputError("the first two columns hold values, not nodes; choose the ends of a link with --ends A B")
    start = 0 if rows[0] == "0" else 1
    flag = " ".join(evidence.called(second))
    # A first column that counts holds row numbers, unless the links are those of a path in order.
    counts = list(rows) == [str(k + start) for k in range(len(rows))]
    is_path = list(evidence.columns[free[1]][:-1]) == list(rows[1:])
    if counts and not is_path and evidence.are_labels(*second) and evidence.are_simple(*second):
        if len(evidence.links(*first)) < len(rows) or not evidence.are_simple(*first) or len(free) > 3:
            raise evidence.doubt(first, second)
        notes.append(f"took the first column as nodes; if it only numbers the rows, give --ends {flag}")
    elif apart and len(rows) > 3 and evidence.are_labels(*second) and evidence.meet(*second):
        notes.append(f"took the first column as nodes; if it holds ids of links or times, give --ends {flag}")
    return first
