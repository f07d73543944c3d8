"""The weight and the latency of each link: where the source states them, and what they may be."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.attributes import Column, column_of, names_in
from jaxdelay.network.delay import PER_SECOND
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import as_number, as_numbers, counted, listed


class Links(NamedTuple):
    """Links on their way through the rules. `origins` are their rows in the raw graph."""

    ends: NDArray[np.int64]
    weights: NDArray[np.float64]
    origins: NDArray[np.int64]
    latency: NDArray[np.float64] | None = None

    def take(self, which: NDArray[np.int64] | NDArray[np.bool_]) -> "Links":
        latency = None if self.latency is None else self.latency[which]
        return Links(self.ends[which], self.weights[which], self.origins[which], latency)


class Stated(NamedTuple):
    """Values as the source states them. `name` is their attribute's, or None for the format's own weights."""

    name: str | None
    values: Column


def named(raw: RawGraph, wanted: str) -> Stated | None:
    """The values that go by this name, in any case."""
    if spellings := [name for name in names_in(raw.link_attributes) if str(name).casefold() == str(wanted).casefold()]:
        name = wanted if wanted in spellings else spellings[0]
        return Stated(name, column_of(raw.link_attributes, name))
    if raw.weights is not None and str(wanted).casefold() in map(str.casefold, raw.weight_names):
        return Stated(None, raw.weights)
    return None


def usual_weights(raw: RawGraph) -> Stated | None:
    if raw.weights is not None:
        return Stated(None, raw.weights)
    return next(filter(None, (named(raw, name) for name in raw.weight_names)), None)


def _required(raw: RawGraph, wanted: str, flag: str) -> Stated:
    if found := named(raw, wanted):
        return found
    known = [*(raw.weight_names[:1] if raw.weights is not None else ()), *map(str, names_in(raw.link_attributes))]
    remedy = f"choose from {listed(known)}" if known else "these links have no attributes, so leave it out"
    raise InputError(f"no link has a {wanted!r} for {flag}{suggestion(wanted, known)}; {remedy}")


def stated_values(raw: RawGraph, rules: Rules) -> tuple[Stated | None, Stated | None]:
    """The weights and the latencies. What is named as latencies is no weight, unless it is named as that too."""
    latencies = None
    if rules.latency_column:
        name, third = rules.latency_column[0], raw.weight_names[0]
        has_no_header = third.isdecimal() and not names_in(raw.link_attributes)  # so its one value has no other name
        latencies = _required(raw, third if has_no_header and name == "latency" else name, "--latency")
    if rules.weight is not None:
        return _required(raw, rules.weight, "--weight"), latencies
    weights = usual_weights(raw)
    return None if weights and latencies and weights.name == latencies.name else weights, latencies


def valued_links(raw: RawGraph, rules: Rules, notes: list[str]) -> Links:
    """The links between different nodes, each with a finite gain of zero or more, and its latency if there are any."""
    weights, latencies = stated_values(raw, rules)
    if weights and raw.weight_note and rules.weight is None and not rules.unweighted:
        notes.append(raw.weight_note)
    numbers = _numbers(raw, weights, latencies, [] if rules.unweighted else notes)
    links = Links(raw.ends, numbers, np.arange(len(raw.ends)), raw.latency)
    if raw.is_matrix:
        links = _of_matrix(raw, links, rules, notes)
    if (loops := links.ends[:, 0] == links.ends[:, 1]).any():
        notes.append(f"dropped {counted(loops.sum(), 'self-loop')}")
        links = links.take(~loops)
    if weights or rules.unweighted:
        links = _as_gains(raw, links, weights, rules, notes)
    elif rules.weight_is_resistance:
        notes.append("found no weights for --weight-is-resistance to invert")
    return _with_latency(raw, links, latencies, rules, notes) if latencies or raw.latency is not None else links


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _numbers(raw: RawGraph, weights: Stated | None, latencies: Stated | None, notes: list[str]) -> NDArray[np.float64]:
    if weights is None:
        table, no_weights = raw.link_attributes, ("id", "key", latencies and latencies.name)
        others = (name for name in names_in(table) if name not in no_weights)
        numeric = [name for name in others if any(map(math.isfinite, map(as_number, column_of(table, name))))]
        if numeric:
            notes.append(f"found no weights, so every link weighs 1; --weight NAME can take {listed(numeric)}")
        elif latencies and usual_weights(raw):
            notes.append("read the values as latencies, so every link weighs 1")
        return np.ones(len(raw.ends))
    numbers = as_numbers(weights.values)
    missing = [k for k in np.flatnonzero(np.isnan(numbers)).tolist() if _is_missing(weights.values[k])]
    if raw.is_matrix or not missing:
        return numbers
    notes.append(f"gave the weight 1 to {counted(len(missing), 'link')} without one")
    numbers[missing] = 1
    return numbers


def _of_matrix(raw: RawGraph, links: Links, rules: Rules, notes: list[str]) -> Links:
    """The links that the entries of an adjacency or Laplacian matrix stand for."""
    no_link = np.isnan(links.weights) & raw.gaps_are_no_links
    if rules.unweighted or rules.weight_is_resistance or (rules.latency_column and rules.weight is None):
        no_link |= np.isposinf(as_numbers(raw.weights)) if raw.weights is not None else False
    if no_link.any():
        notes.append("read the entries that are missing or infinite as no link")
        links = links.take(~no_link)
    n, (i, j), entries = len(raw.nodes), links.ends.T, links.weights
    if not (loops := i == j).any():
        return links
    rows, columns = np.bincount(i, entries, n), np.bincount(j, entries, n)
    diagonal = np.bincount(i[loops], entries[loops], n)
    if raw.directed is False:  # one triangle stands for both
        rows = columns = rows + columns - diagonal
    uneven_rows, uneven_columns = (
        np.count_nonzero(~(np.abs(sums) <= 1e-4 * np.abs(diagonal))) for sums in (rows, columns)
    )
    if not (
        (np.all(entries[loops] > 0) and not np.any(entries[~loops] > 0)) or (not uneven_rows and diagonal.sum() > 0)
    ):
        return links
    notes.append("read the matrix as a Laplacian: the weights are minus its entries off the diagonal")
    by_rows = not (rules.directed and uneven_rows and not uneven_columns)
    if uneven_rows and by_rows:
        notes.append(f"ignored the diagonal, though the sum is not zero in {counted(uneven_rows, 'row')}")
    if rules.directed:
        notes.append(f"read each {'row' if by_rows else 'column'} of the Laplacian as what its node listens to")
    ends = links.ends[:, ::-1] if rules.directed and by_rows else links.ends
    return links._replace(ends=ends, weights=-entries).take(~loops)


def _as_gains(raw: RawGraph, links: Links, stated: Stated | None, rules: Rules, notes: list[str]) -> Links:
    own = raw.resistance if stated and stated.name is None else ""
    noun = own or "weight"
    if rules.negative and (negative := links.weights < 0).any():
        did = "took the size of" if rules.negative == "abs" else "dropped the links of"
        notes.append(f"{did} {counted(negative.sum(), f'negative {noun}')}")
        links = links._replace(weights=np.abs(links.weights)) if rules.negative == "abs" else links.take(~negative)
    if rules.unweighted or stated is None:
        notes.append("gave every link the weight 1")
        return links._replace(weights=((links.weights != 0) | bool(own)).astype(np.float64))
    gains = links.weights
    if rules.weight_is_resistance:
        already = f"the {own}s are already inverted, so --weight-is-resistance changes nothing"
        notes.append(already if own else "read the weights as resistances and inverted them")
    if rules.weight_is_resistance or own:
        with np.errstate(divide="ignore", over="ignore"):
            gains = 1 / gains
    if (bad := ~(np.isfinite(gains) & (links.weights >= 0))).any():
        link = int(links.origins[bad.argmax()])
        fault = _weight_fault(stated.values[link], float(links.weights[bad.argmax()]), noun)
        raise InputError(f"{raw.describe(link)} has {fault}, or ignore the weights with --unweighted")
    return links._replace(weights=gains)


def _weight_fault(stated: object, number: float, noun: str) -> str:
    if math.isnan(number):
        shown = repr(str(stated)[:40])
        return f"the {noun} {shown}, which is not a number; write it like 1234.5, choose another with --weight NAME"
    if number < 0:
        return f"the negative {noun} {number:g}; correct it, give --negative abs or --negative drop"
    if math.isinf(number):
        return "an infinite weight; correct it, give --weight-is-resistance if it means no link"
    return f"the {'resistance' if noun == 'weight' else noun} {number:g}, which is an infinite gain; correct it"


def _with_latency(raw: RawGraph, links: Links, stated: Stated | None, rules: Rules, notes: list[str]) -> Links:
    name, unit = rules.latency_column or ("", "")
    values = stated.values if stated else raw.latency
    assert values is not None
    latency = as_numbers(values)[links.origins] / PER_SECOND[unit or "s"]
    is_link = (links.weights != 0) | raw.keeps_zeros
    if (bad := is_link & ~(np.isfinite(latency) & (latency >= 0))).any():
        value = values[link := int(links.origins[bad.argmax()])]
        kind = "negative latency" if as_number(value) < 0 else "latency"
        fault = "no latency" if _is_missing(value) else f"the {kind} {str(value)[:40]!r}"
        raise InputError(f"{raw.describe(link)} has {fault}; give each link a number of zero or more, like 0.02")
    if not unit and (hinted := re.search(r"(?<![a-z])(ms|us|µs|ns)(?:ec)?(?![a-z])", name.casefold())):
        notes.append(f"read {name!r} in seconds; for {hinted[1]}, give --latency {name}:{hinted[1]}")
    return links._replace(latency=np.where(is_link, latency, np.nan))
