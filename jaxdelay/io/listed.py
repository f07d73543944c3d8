"""Files that speak of a network's nodes: latencies, candidate links, prices and bounds, or one value to a node."""

import math
import os
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.detection import is_workbook
from jaxdelay.io.formats import workbook
from jaxdelay.io.loading import blaming, load_raw
from jaxdelay.io.source import open_source
from jaxdelay.io.tables.cells import is_number, unguarded, with_decimal_points
from jaxdelay.io.tables.headers import NODE_NAMES
from jaxdelay.io.tables.table import Table, read_table
from jaxdelay.network import Network
from jaxdelay.network.attributes import names_in
from jaxdelay.network.cleaning import clean_links
from jaxdelay.network.latencies import LatencyFile, with_latencies
from jaxdelay.network.losses import LossColumn, seeming_losses
from jaxdelay.network.network import Keyword
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import OF_LOSSES, Rules
from jaxdelay.network.times import names_a_latency
from jaxdelay.network.values import (
    Stated,
    first_named,
    name_of,
    named,
    stated_losses,
    stated_seconds,
    stated_values,
    usual_weights,
)
from jaxdelay.network.words import as_number, as_numbers, listed

_PRICE_COLUMNS = ("cost", "costs", "price", "prices")


class ListedLinks(NamedTuple):
    """Pairs of nodes, any weights, latencies and losses that the file states, and what reading changed or assumed."""

    pairs: list[tuple[Hashable, Hashable]]
    weights: NDArray[np.float64] | None
    notes: list[str]
    latency: NDArray[np.float64] | None = None
    loss: NDArray[np.float64] | None = None


def read_links(
    path: str | os.PathLike[str],
    network: Network,
    *,
    keep_zeros: bool = False,
    prices: bool = False,
    losses: bool = False,
    **rules: Keyword,
) -> ListedLinks:
    """The links in a file, between nodes of `network`, which go by the names that results show or by their ids.

    Formats and rules are those of `read_network`, except that the links need not be connected, that they are arcs if
    the network's are, and that a column's name counts only if this file has it. `keep_zeros` is for files of bounds,
    where a zero is a value like any other. With `prices`, the weights are a price to each link. With `losses`, a
    column called link_loss or link_delivery needs no rule.
    """
    chosen = replace(Rules(**rules), range=None, axes=None, node_column=None)
    chosen = replace(chosen, directed=network.directed, symmetrize=chosen.symmetrize and not network.directed)
    with blaming(path):
        raw = replace(load_raw(path, chosen, _spellings(network)), keeps_zeros=keep_zeros or prices)
        if not prices:
            raw = _with_second_file(raw, path, chosen)
        chosen = _for_prices(raw, chosen) if prices else _for_links(raw, chosen, network)
        if losses and LossColumn.of(chosen) is None:
            chosen = _with_own_losses(raw, chosen)
        stated, latencies = stated_values(raw, chosen)
        has_weights = stated is not None and any(value is not None and value != "" for value in stated.values)
        if not has_weights:
            raw = _with_unit_weights(raw, chosen, latencies)
            chosen = replace(chosen, weight=None, weight_is_resistance=False, gain=None)
        links = clean_links(raw, chosen, raw.notes)
        if not len(links.ends):
            raise InputError("there are no links between different nodes; list one pair to a line")
        node_at = _network_nodes(raw, np.unique(links.ends).tolist(), network)
    # Cleaning puts the smaller position first, and the user is to see each link as it was written.
    ends = links.ends if network.directed else raw.ends[links.origins]
    pairs = [(node_at[i], node_at[j]) for i, j in ends.tolist()]
    return ListedLinks(pairs, links.weights if has_weights else None, raw.notes, links.latency, links.loss)


def _with_second_file(raw: RawGraph, path: str | os.PathLike[str], rules: Rules) -> RawGraph:
    """New links take their latencies from the file that gave the network its own, unless they state theirs."""
    second = latency_path(rules)
    if second is None:
        return raw
    is_that_file = path != "-" and second.samefile(path)
    if is_that_file or not (raw.keeps_zeros or named(raw, "latency")):
        return with_latencies(raw, read_latency_file(second, rules), rules)
    return raw


def _with_unit_weights(raw: RawGraph, rules: Rules, latencies: Stated | None) -> RawGraph:
    """A graph that states no weights, with ones in their place and with no attribute but its latencies and losses."""
    loss = LossColumn.of(rules)
    wanted = [
        (rules.latency_column and rules.latency_column[0], latencies),
        (loss and loss.name, stated_losses(raw, rules)),
    ]
    kept = {name: stated for name, stated in wanted if name and stated}
    if {*names_in(raw.link_attributes)} - {stated.name for stated in kept.values()}:
        raw.notes.append("found no weights; if a column or an attribute holds them, call it weight")
    columns = {name: stated.values for name, stated in kept.items()}
    return replace(raw, weights=np.ones(len(raw.ends)), weight_note="", link_attributes=columns, only_names_pairs=True)


def _network_nodes(raw: RawGraph, used: list[int], network: Network) -> dict[int, Hashable]:
    """The network's node for each of these positions in a file. Labels count if all differ and all are its names."""
    words = [raw.nodes[end] for end in used]
    labels = [raw.node_attributes.get(word, {}).get("label", word) for word in words]
    distinct = set(map(str, labels))
    if len(distinct) == len(labels) and distinct <= set(network.names):
        words = labels
    positions = network.positions_of(words)
    return {end: network.nodes[position] for end, position in zip(used, positions, strict=True)}


def _for_links(raw: RawGraph, rules: Rules, network: Network) -> Rules:
    """The rules without the names that this file lacks. `latency` counts if the network has latencies."""
    weight = rules.weight if rules.weight is not None and named(raw, rules.weight) else None
    latency = rules.latency if rules.latency_column and named(raw, rules.latency_column[0]) else None
    if raw.latency is not None:
        latency = None
    elif raw.mark and raw.mark.latency and rules.latency_column:
        latency = "latency"  # saved in seconds, whatever unit the network's file had
    elif latency is None and network.latency is not None and not raw.keeps_zeros and named(raw, "latency"):
        latency = "latency"
        raw.notes.append("took the latencies, in seconds, from 'latency'")
    loss = LossColumn.of(rules)
    if not (loss and named(raw, loss.name)):
        rules = replace(rules, link_loss=None, link_delivery=None)
    are_one_way = raw.mark is not None and raw.mark.latency
    return replace(rules, weight=weight, latency=latency, speed=None, round_trip=rules.round_trip and not are_one_way)


def _with_own_losses(raw: RawGraph, rules: Rules) -> Rules:
    """The rules that take a column which is called as their keyword is. Any other like it gets a note."""
    for keyword in OF_LOSSES:
        if named(raw, keyword):
            return replace(rules, **{keyword: keyword})
    for each in seeming_losses(list(names_in(raw.link_attributes))):
        raw.notes.append(f"left {each.name!r} unused; call it {each.keyword} for the new links to have it")
    return rules


def _for_prices(raw: RawGraph, rules: Rules) -> Rules:
    """Make the prices the graph's weights, to be taken as they are written."""
    found = first_named(raw, _PRICE_COLUMNS) or usual_weights(raw)
    if found is None:
        raise InputError("found no prices; give them in a third column, or in one called cost or price")
    numbers = as_numbers(found.values)
    valid = np.isfinite(numbers) & (numbers >= 0)
    is_loop = raw.ends[:, 0] == raw.ends[:, 1]
    bad = ~valid & ~is_loop
    if bad.any():
        link = int(bad.argmax())
        value = found.values[link]
        fault = "no price" if value in (None, "") else f"the price {str(value)[:40]!r}"
        raise InputError(f"{raw.describe(link)} has {fault}; give a number of zero or more, like 1234.5")
    raw.weights = numbers
    raw.weight_names = (found.name or raw.weight_names[0],)
    raw.weight_note = ""
    raw.link_attributes = ()
    raw.parallel_links_add = False
    return Rules(**{name: getattr(rules, name) for name in ("parallel", "symmetrize", "directed", "transpose")})


def read_node_values(path: str | os.PathLike[str], network: Network, *, signed: bool = False) -> NDArray[np.float64]:
    """One number to each node, in the network's order, from a table of node and value. Negative only if `signed`."""
    with blaming(path):
        table = _node_table(path, network)
        positions = network.positions_of([unguarded(row[0]) for row in table.rows])
        cells = with_decimal_points([row[1] for row in table.rows], table.delimiter, [])
        values = np.full(network.n, np.nan)
        for line, position, cell in zip(table.lines, positions, cells, strict=True):
            where = f"node {network.names[position]!r} (line {line})"
            if not np.isnan(values[position]):
                raise InputError(f"{where} is listed twice; keep one value")
            value = as_number(cell)
            if not math.isfinite(value) or (value < 0 and not signed):
                wanted = "a finite number" if signed else "a number of zero or more"
                raise InputError(f"{where} has the value {cell!r}; write {wanted}, like 1234.5")
            values[position] = value
        missing = np.flatnonzero(np.isnan(values))
        if len(missing):
            others = f" and {counted(len(missing) - 1, 'other')}" if len(missing) > 1 else ""
            raise InputError(f"there is no value for node {network.names[missing[0]]!r}{others}; list every node")
    return values


def open_table(
    path: str | os.PathLike[str], known: frozenset[str] = frozenset(), sheets: tuple[str, ...] = ()
) -> Table:
    """The rows of a text or a workbook. `known` and `sheets` are as in `Source`."""
    source = replace(open_source(path, known=known), sheets=sheets)
    return read_table(workbook.as_text(source) if is_workbook(source) else source)


def _node_table(path: str | os.PathLike[str], network: Network) -> Table:
    """The rows of a file, each of a node and its value, without any header."""
    table = open_table(path, _spellings(network)).without_title()
    if not table.rows[0][0] and len(table.rows[0]) == 3:  # the row numbers of R or pandas
        table = replace(table, rows=[row[1:] or [""] for row in table.rows])
    names_nodes = [cell.lower() in NODE_NAMES for cell in table.rows[0]]
    if names_nodes == [False, True]:  # the value comes first
        table = replace(table, rows=[row[::-1] for row in table.rows])
    top = table.rows[0]
    begins_with_a_node = top[0] in table.known or (top[0] and is_number(top[-1]))
    if not begins_with_a_node:
        table = table.after(1)
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) != 2:
            raise InputError(f"line {line} has {counted(len(row), 'cell')}; write a node and its value on each line")
    return table


def _spellings(network: Network) -> frozenset[str]:
    return frozenset([*network.names, *map(str, network.nodes)])


def latency_path(rules: Rules, base: str | os.PathLike[str] = "") -> Path | None:
    """The file that `--latency` names, starting from `base`. A name without a dot or a folder is a column's."""
    name, _ = rules.latency_column or ("", "")
    path = Path(base, os.path.expanduser(name))  # noqa: PTH111 (never raises)
    is_like_a_path = "." in name or os.sep in name
    return path if is_like_a_path and os.path.isfile(path) else None  # noqa: PTH113 (never raises)


def read_latency_file(path: Path, rules: Rules) -> LatencyFile:
    """The latencies in the file that `rules` name."""
    name, unit = rules.latency_column or ("", "")
    with blaming(path):
        raw = load_raw(path, Rules(latency="latency"))
        stated = _latencies(raw)
        if raw.column_use and not raw.mark:
            raw.notes += raw.column_use.notes(latencies=name_of(raw, stated))
        if raw.mark and raw.mark.latency:
            unit = "s"  # as they were saved
        return LatencyFile(path.name, raw, stated_seconds(raw, stated, name, unit, rules, raw.notes))


def _latencies(raw: RawGraph) -> Stated:
    """The values that are called latencies, or else the only ones."""
    names = names_in(raw.link_attributes)
    likely = ["latency"] if "latency" in names else [name for name in names if names_a_latency(str(name))]
    found = None if likely else usual_weights(raw)
    if found is None and len(likely or names) == 1:
        found = named(raw, (likely or names)[0])
    if found is None:
        among = f" among {listed(names)}" if names else ""
        raise InputError(f"cannot tell the latencies{among}; give a matrix, or links with a column called latency")
    return found
