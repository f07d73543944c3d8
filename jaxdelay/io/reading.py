"""Reading a network, candidate links, or one value to a node."""

import gc
import math
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io.builtin import BUILTIN_FORMS, builtin_network, is_builtin
from jaxdelay.io.detection import detect_format, format_named
from jaxdelay.io.formats import FORMATS
from jaxdelay.io.source import open_source
from jaxdelay.io.tables.cells import is_number, unguarded, with_decimal_points
from jaxdelay.io.tables.table import read_table
from jaxdelay.network import Network, as_network
from jaxdelay.network.cleaning import clean_links
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.values import stated_values
from jaxdelay.network.words import as_number, counted

_NODE_COLUMNS = ("node", "id", "name", "label", "bus", "agent", "vertex")


def read_network(
    source: Any,
    *,
    format: str | None = None,
    weight: str | None = None,
    weight_is_resistance: bool = False,
    unweighted: bool = False,
    parallel: str | None = None,
    symmetrize: bool = False,
    largest_component: bool = False,
    ends: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    negative: str | None = None,
    gain: float | None = None,
    latency: str | None = None,
    speed: float | None = None,
    directed: bool = False,
) -> Network:
    """The network in a file, on standard input (`-`), of a built-in name, or of a networkx graph or a matrix.

    `format` overrides the format told from the file. `weight` names the column, link attribute or matrix variable
    that holds the weights; they are coupling gains unless `weight_is_resistance` or `unweighted`. `parallel` ("sum",
    "max" or "mean") merges repeated links, `symmetrize` makes arcs mutual, and `largest_component` drops the rest of a
    disconnected network. Whatever was changed or assumed is in the result's `notes`.

    >>> read_network("karate")
    Network('karate', 34 nodes, 78 links)
    """
    rules = Rules(**{name: value for name, value in locals().items() if name != "source"})
    if not isinstance(source, str | os.PathLike):
        return as_network(source, **vars(rules))
    if isinstance(source, str) and source != "-" and not os.path.isfile(source):  # noqa: PTH113 (never raises)
        if is_builtin(source):
            return as_network(builtin_network(source), **vars(rules))
        if hint := suggestion(source.partition(":")[0], BUILTIN_FORMS) if "." not in source else "":
            raise InputError(f"{source}: there is no such file or built-in network{hint}; check the name")
    with _blaming(source), _without_garbage_collection():
        name = "standard input" if source == "-" else Path(source).name
        return Network.from_raw(_read_raw(source, format, weight), name, **vars(rules))


class ListedLinks(NamedTuple):
    """Pairs of nodes, their weights if the file states any, and what reading changed or assumed."""

    pairs: list[tuple[Hashable, Hashable]]
    weights: NDArray[np.float64] | None
    notes: list[str]


def read_links(
    path: str | os.PathLike[str], network: Network, *, keep_zeros: bool = False, **rules: Any
) -> ListedLinks:
    """The links in a file, between nodes of `network`, which go by the names that results show or by their ids.

    Formats and rules are those of `read_network`, except that the links need not be connected and that `weight` counts
    only if this file has it. `keep_zeros` is for files of bounds, where a zero is a value like any other.
    """
    chosen = Rules(**rules)
    with _blaming(path):
        raw = replace(_read_raw(path, None, None, _spellings(network)), keeps_zeros=keep_zeros)
        try:
            stated = stated_values(raw, chosen)[0]
        except InputError:
            stated, chosen = stated_values(raw, Rules())[0], replace(chosen, weight=None)
        has_weights = stated is not None and any(value is not None and value != "" for value in stated.values)
        if not has_weights:
            if any(raw.link_attributes):
                raw.notes.append("found no weights; if a column or an attribute holds them, call it weight")
            raw = replace(raw, weights=np.ones(len(raw.ends)), weight_note="", link_attributes=())
            chosen = replace(chosen, weight=None, weight_is_resistance=False)
        links = clean_links(raw, chosen, raw.notes)
        if not len(links.ends):
            raise InputError("there are no links between different nodes; list one pair to a line")
        used = np.unique(links.ends).tolist()
        words = [raw.nodes[end] for end in used]
        labels = [raw.node_attributes.get(word, {}).get("label", word) for word in words]
        if len(set(labels)) == len(labels) and set(map(str, labels)) <= set(network.names):
            words = labels
        node = {end: network.nodes[at] for end, at in zip(used, _positions(network, words), strict=True)}
    pairs = [(node[i], node[j]) for i, j in raw.ends[links.origins].tolist()]
    return ListedLinks(pairs, links.weights if has_weights else None, raw.notes)


def read_node_values(path: str | os.PathLike[str], network: Network, *, signed: bool = False) -> NDArray[np.float64]:
    """One number to each node, in the network's order, from a table of node and value. Negative only if `signed`."""
    with _blaming(path):
        table = read_table(open_source(path, known=_spellings(network))).without_title()
        if not table.rows[0][0] and len(table.rows[0]) == 3:  # the row numbers of R or pandas
            table = replace(table, rows=[row[1:] or [""] for row in table.rows])
        if [cell.lower() in _NODE_COLUMNS for cell in table.rows[0]] == [False, True]:
            table = replace(table, rows=[row[::-1] for row in table.rows])
        if table.rows[0][0] not in table.known and not (table.rows[0][0] and is_number(table.rows[0][-1])):
            table = table.after(1)
        for line, row in zip(table.lines, table.rows, strict=True):
            if len(row) != 2:
                raise InputError(
                    f"line {line} has {counted(len(row), 'cell')}; write a node and its value on each line"
                )
        positions = _positions(network, [unguarded(row[0]) for row in table.rows])
        cells = with_decimal_points([row[1] for row in table.rows], table.delimiter, [])
        values = np.full(network.n, np.nan)
        for line, position, cell in zip(table.lines, positions, cells, strict=True):
            where = f"node {network.names[position]!r} (line {line})"
            if not np.isnan(values[position]):
                raise InputError(f"{where} is listed twice; keep one value")
            if not math.isfinite(value := as_number(cell)) or (value < 0 and not signed):
                wanted = "a finite number" if signed else "a number of zero or more"
                raise InputError(f"{where} has the value {cell!r}; write {wanted}, like 1234.5")
            values[position] = value
        if len(missing := np.flatnonzero(np.isnan(values))):
            others = f" and {counted(len(missing) - 1, 'other')}" if len(missing) > 1 else ""
            raise InputError(f"there is no value for node {network.names[missing[0]]!r}{others}; list every node")
    return values


def _read_raw(
    path: str | os.PathLike[str], format: str | None, variable: str | None, known: frozenset[str] = frozenset()
) -> RawGraph:
    format = format and format_named(format)
    source = open_source(path, variable, known)
    raw = import_module(f"jaxdelay.io.formats.{FORMATS[format or detect_format(source)]}").read(source)
    raw.notes[:0] = source.notes
    return raw


def _spellings(network: Network) -> frozenset[str]:
    return frozenset([*network.names, *map(str, network.nodes)])


def _positions(network: Network, words: Sequence[Hashable]) -> list[int]:
    """Where the nodes of one file are. Shown names win over ids, since a label such as `3` can be another's id."""
    shown = {name: position for position, name in enumerate(network.names)}
    if all(str(word) in shown for word in words):
        return [shown[str(word)] for word in words]
    return [network.index(word) for word in words]


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes millions of small lists and no cycles, and searching them again and again doubles its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before a refusal, since a command may read several files."""
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: there is not enough memory to read it; use a part of the network") from None
