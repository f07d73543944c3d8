"""Reading a network, from wherever it is."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io.builtin import BUILTIN_FORMS, builtin_network, is_builtin, latency_range
from jaxdelay.io.listed import ListedLinks, latency_path, read_latency_file, read_links, read_node_values
from jaxdelay.io.loading import blaming, load_raw, parse
from jaxdelay.io.source import Source
from jaxdelay.io.tables.headers import end_columns
from jaxdelay.io.tables.positions import named_axes
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds
from jaxdelay.network.latencies import holds_latencies
from jaxdelay.network.matrices import Matrix, is_frame
from jaxdelay.network.network import as_network
from jaxdelay.network.reduction import EMPTY
from jaxdelay.network.rules import OF_LOSSES, Rules

__all__ = ["ListedLinks", "read_links", "read_network", "read_node_values"]


def read_network(
    source: object,
    *,
    format: str | None = None,
    weight: str | None = None,
    weight_is_resistance: bool = False,
    unweighted: bool = False,
    parallel: str | None = None,
    symmetrize: bool = False,
    largest_component: bool = False,
    ends: Sequence[str | int] | None = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    negative: str | None = None,
    gain: float | None = None,
    latency: "str | float | os.PathLike[str] | Matrix | None" = None,
    link_loss: "str | int | float | list[float] | Matrix | None" = None,
    link_delivery: "str | int | float | list[float] | Matrix | None" = None,
    speed: float | None = None,
    directed: bool = False,
    allow_parts: bool = False,
    transpose: bool = False,
    round_trip: bool = False,
    range: float | None = None,
    axes: Sequence[str | int] | None = None,
    node_column: str | int | None = None,
    degrees: bool = False,
    saved_model: bool = True,
) -> Network:
    """The network in a file, on standard input (`-`), of a built-in name, or of a graph, a matrix or a data frame.

    `format` overrides the format told from the file. `weight` names the column, link attribute or matrix variable
    that holds the weights; they are coupling gains unless `weight_is_resistance` or `unweighted`. `parallel` ("sum",
    "max" or "mean") merges repeated links, `symmetrize` makes arcs mutual, and `largest_component` drops the rest of a
    disconnected network. In a table, `ends` names the two columns of a link's ends, `where` keeps rows, as in "u=1" or
    ["t=0", "kind!=noise"], and `delimiter` parts the cells; `sheet` chooses in a workbook. `negative` ("abs" or "drop")
    settles negative weights, and `gain` multiplies every weight. `latency` names a column, an attribute or a second
    file, like "delay:ms", or is a matrix, or is "distance", at `speed`; `round_trip` halves them. For a built-in
    network it may be one time, like "5ms", or a range to draw from, like "1ms..5ms". `link_loss` or `link_delivery`
    names the column or attribute with the share of its packets that each link loses or delivers, like "pdr" or "pdr:%",
    or is an array of those shares in the order of the result's `edges`. `directed` keeps the arcs, and
    `transpose` reverses them. `allow_parts` keeps a network in several parts, for leaders to reach. With `range` the
    source lists positions, in the columns `axes` and named by `node_column`, and those at most that far apart are
    linked; `degrees` says that x and y are longitude and latitude. With `saved_model=False`, the model and the delay
    that the file records are left out. Whatever was changed or assumed is in the result's `notes`.

    >>> read_network("karate")
    Network('karate', 34 nodes, 78 links)
    """
    # Nothing else is defined yet, so the locals are the parameters.
    given = {name: value for name, value in locals().items() if name != "source"}
    shares = {name: given[name] for name in OF_LOSSES if not isinstance(given[name], str | int | None)}
    if not shares:
        return _read(source, given)
    if link_loss is not None and link_delivery is not None:
        raise InputError("link_loss and link_delivery both give the links' losses; give one of them")
    network = _read(source, given | dict.fromkeys(OF_LOSSES))
    return network.with_link_loss(link_loss if link_delivery is None else 1 - np.asarray(link_delivery, float))


def _read(source: object, given: dict[str, Any]) -> Network:
    rules, latencies = _rules(given)
    keywords: dict[str, Any] = rules.changed() | ({} if latencies is None else {"latency": latencies})
    frame = cast(Matrix, source)
    if is_frame(frame) and _is_table(frame, rules):
        # As text, its columns are told apart by the same rules as a file's.
        text = _as_text(frame, rules)
        table = Source(text.encode(), "csv", replace(rules, delimiter=","))
        return Network.from_raw(parse(table, "edgelist"), **keywords)
    if not isinstance(source, str | os.PathLike):
        return as_network(source, **keywords)
    if isinstance(source, str) and source != "-" and not os.path.isfile(source):  # noqa: PTH113 (never raises)
        if is_builtin(source):
            return read_builtin(source, 0, keywords)
        if source == EMPTY:
            raise InputError(f"{EMPTY} takes its nodes from a physical layer; give that word itself to the verb")
        hint = "" if "." in source else suggestion(source.partition(":")[0], BUILTIN_FORMS)
        if hint:
            raise InputError(f"{source}: there is no such file or built-in network{hint}; check the name")
    with blaming(source):
        name = "standard input" if source == "-" else Path(source).name
        return Network.from_raw(load_raw(source, rules), name, **keywords)


def read_builtin(text: str, seed: int, keywords: Mapping[str, Any]) -> Network:
    """A built-in network under these keywords of `read_network`. Its latency may be a time, or a range of them."""
    times = latency_range(keywords.get("latency"))
    others = {name: value for name, value in keywords.items() if times is None or name != "latency"}
    network = builtin_network(text, seed, bool(keywords.get("allow_parts")), times)
    return read_network(network, **others) if others else network


def _rules(keywords: dict[str, Any]) -> tuple[Rules, object]:
    """The rules, and the latencies if they come apart from the links."""
    latency = keywords["latency"]
    if holds_latencies(latency):
        keywords["latency"] = None
        return Rules(**keywords), latency
    keywords["latency"] = in_seconds(latency)
    if isinstance(latency, os.PathLike):
        keywords["latency"] = str(Path(latency).absolute())
    rules = Rules(**keywords)
    path = latency_path(rules)
    if path is None:
        return rules, None
    return replace(rules, latency=None), read_latency_file(path, rules)


def _as_text(frame: Matrix, rules: Rules) -> str:
    if rules.range is None or _lists_links(frame, rules):
        return frame.to_csv(index=False)
    # An index that does more than count names the nodes, and columns that only count have no header.
    has_ids = list(frame.index) != list(range(len(frame)))
    has_header = list(frame.columns) != list(range(frame.shape[1]))
    chosen = {*(rules.axes or ()), rules.node_column or "", *(name for name, *_ in rules.conditions)}
    if has_ids and any(map(str.isdecimal, chosen - set(map(str, frame.columns) if has_header else ()))):
        raise InputError("the frame's index may count as column 1; choose columns by name, or reset_index() first")
    return frame.to_csv(index=has_ids, header=has_header)


def _is_table(frame: Matrix, rules: Rules) -> bool:
    """Whether a data frame has one link or one position to a row, and is no matrix, as with the labels x and y."""
    names = list(map(str, frame.columns))
    names_axes = bool(named_axes(names, rules)) and len(names) != len(frame)
    is_filtered = bool(rules.where) and set(frame.columns) != set(frame.index)
    return rules.range is not None or names_axes or is_filtered or _lists_links(frame, rules)


def _lists_links(frame: Matrix, rules: Rules) -> bool:
    """Whether a data frame has one link to a row, and is no matrix."""
    names = list(map(str, frame.columns))
    is_square = len(names) == len(frame)
    named = end_columns(names, loosely=not is_square) is not None and not (rules.axes or rules.node_column)
    return bool(rules.ends) or (named and set(names).isdisjoint(map(str, frame.index)))
