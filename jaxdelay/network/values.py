"""The weight, the latency and the loss of each link: where the source states them, and what they may be."""

import math
from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.attributes import Column, column_of, names_in
from jaxdelay.network.losses import LossColumn
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.times import as_seconds, hinted_unit, hints_at_round_trips, is_time, unit_of
from jaxdelay.network.words import as_number, as_numbers, listed

_PRINTED = 0.011  # how far from 1 the thirds sum when they are printed as 0.33


class LinkArrays(NamedTuple):
    """Links on their way through the rules. `origins` are their rows in the raw graph."""

    ends: NDArray[np.int64]
    weights: NDArray[np.float64]
    origins: NDArray[np.int64]
    latency: NDArray[np.float64] | None = None
    loss: NDArray[np.float64] | None = None

    def take(self, which: NDArray[np.int64] | NDArray[np.bool_]) -> "LinkArrays":
        return LinkArrays._make(None if column is None else column[which] for column in self)


class Stated(NamedTuple):
    """Values as the source states them. `name` is their attribute's, or None for the format's own weights."""

    name: str | None
    values: Column


def named(raw: RawGraph, wanted: str) -> Stated | None:
    """The values that go by this name, in any case."""
    folded = str(wanted).casefold()
    spellings = [name for name in names_in(raw.link_attributes) if str(name).casefold() == folded]
    if spellings:
        name = wanted if wanted in spellings else spellings[0]
        return Stated(name, column_of(raw.link_attributes, name))
    if raw.weights is not None and folded in map(str.casefold, raw.weight_names):
        return Stated(None, raw.weights)
    return None


def name_of(raw: RawGraph, stated: Stated | None) -> str | None:
    return stated and (stated.name or raw.weight_names[0])


def first_named(raw: RawGraph, names: Iterable[str]) -> Stated | None:
    """The values of the first of these names that the links have."""
    return next(filter(None, (named(raw, name) for name in names)), None)


def usual_weights(raw: RawGraph) -> Stated | None:
    if raw.weights is not None:
        return Stated(None, raw.weights)
    return first_named(raw, raw.weight_names)


def _required(raw: RawGraph, wanted: str, flag: str) -> Stated:
    found = named(raw, wanted)
    if found:
        return found
    known = [str(name) for name in names_in(raw.link_attributes)]
    if raw.weights is not None:
        known = [*raw.weight_names[:1], *known]
    remedy = f"choose from {listed(known)}" if known else "these links have no attributes, so leave it out"
    if flag == "--link-loss" and math.isfinite(as_number(wanted.removesuffix("%"))):
        remedy = f"one loss for all links is --packet-loss; for a column, {remedy}"
    nor = ", and there is no such file" if flag == "--latency" and "." in wanted else ""
    raise InputError(f"no link has a {wanted!r} for {flag}{suggestion(wanted, known)}{nor}; {remedy}")


def stated_values(raw: RawGraph, rules: Rules) -> tuple[Stated | None, Stated | None]:
    """The weights and the latencies. What is named as latencies or losses is no weight, unless it is named so too."""
    latencies = None
    if rules.latency_column:
        name, _ = rules.latency_column
        third = raw.weight_names[0]
        has_no_header = third.isdecimal() and not names_in(raw.link_attributes)
        if has_no_header and name == "latency":
            name = third  # the one value of each row has no name but its column's number
        latencies = _required(raw, name, "--latency")
    if rules.weight is not None:
        return _required(raw, rules.weight, "--weight"), latencies
    weights = usual_weights(raw)
    if weights and any(other and other.name == weights.name for other in (latencies, stated_losses(raw, rules))):
        return None, latencies
    return weights, latencies


def stated_losses(raw: RawGraph, rules: Rules) -> Stated | None:
    """The losses or the delivery ratios, if the rules name any."""
    column = LossColumn.of(rules)
    return column and _required(raw, column.name, column.flag)


def valued_links(raw: RawGraph, rules: Rules, notes: list[str]) -> LinkArrays:
    """The links between different nodes, each with a finite gain of zero or more, and its latency if there are any."""
    weights, latencies = stated_values(raw, rules)
    losses = stated_losses(raw, rules)
    if raw.column_use and not raw.mark:
        columns = (None if rules.unweighted else weights, latencies, losses)
        notes += raw.column_use.notes(*(name_of(raw, each) for each in columns))
    if weights and raw.weight_note and rules.weight is None and not rules.unweighted:
        notes.append(raw.weight_note)
    weight_notes = [] if rules.unweighted else notes  # weights that are ignored need no comment
    numbers = _numbers(raw, weights, {"latencies": latencies, "losses": losses}, rules, weight_notes)
    links = LinkArrays(raw.ends, numbers, np.arange(len(raw.ends)), raw.latency, raw.loss)
    if raw.is_matrix:
        links = _of_matrix(raw, links, rules, notes)
    loops = links.ends[:, 0] == links.ends[:, 1]
    if loops.any():
        if not (raw.mark and raw.mark.parts):  # which is how a table is given a node without links
            notes.append(f"dropped {counted(loops.sum(), 'self-loop')}")
        links = links.take(~loops)
    if weights or rules.unweighted:
        links = _as_gains(raw, links, weights, rules, notes)
    elif rules.weight_is_resistance:
        notes.append("found no weights for --weight-is-resistance to invert")
    if latencies or raw.latency is not None:
        links = _timed(raw, links, latencies, rules, notes)
    column = LossColumn.of(rules)
    if column and losses:
        is_link = (links.weights != 0) | raw.keeps_zeros
        loss = np.full(len(is_link), np.nan)
        loss[is_link] = column.losses(raw, losses.values, str(name_of(raw, losses)), links.origins[is_link], notes)
        links = links._replace(loss=loss)
    if rules.transpose and rules.directed:
        notes.append("reversed every arc" + (", though they were saved the way they act" if raw.mark else ""))
        links = links._replace(ends=links.ends[:, ::-1])
    return links


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _numbers(
    raw: RawGraph, weights: Stated | None, taken: dict[str, Stated | None], rules: Rules, notes: list[str]
) -> NDArray[np.float64]:
    if weights is None:
        table = raw.link_attributes
        roles = {role: stated.name for role, stated in taken.items() if stated}
        no_weights = ("id", "key", *roles.values())
        others = [name for name in names_in(table) if name not in no_weights]
        numeric = [name for name in others if any(math.isfinite(as_number(one)) for one in column_of(table, name))]
        if numeric:
            notes.append(f"found no weights, so every link weighs 1; --weight NAME can take {listed(numeric)}")
        elif roles and usual_weights(raw):
            notes.append(f"read the values as {' and '.join(roles)}, so every link weighs 1")
        return np.ones(len(raw.ends))
    # A time is no gain, but its inverse is one.
    may_be_times = rules.weight_is_resistance or rules.unweighted or raw.keeps_zeros
    unit = "s" if rules.unweighted else ""
    numbers = as_seconds(weights.values, unit) if may_be_times else as_numbers(weights.values)
    missing = [k for k in np.flatnonzero(np.isnan(numbers)).tolist() if _is_missing(weights.values[k])]
    if raw.is_matrix or not missing:
        return numbers
    notes.append(f"gave the weight 1 to {counted(len(missing), 'link')} without one")
    numbers[missing] = 1
    return numbers


def _of_matrix(raw: RawGraph, links: LinkArrays, rules: Rules, notes: list[str]) -> LinkArrays:
    """The links that the entries of an adjacency or Laplacian matrix stand for."""
    # In a matrix of distances or latencies, infinity stands for no link.
    holds_no_gains = rules.unweighted or rules.weight_is_resistance or (rules.latency_column and rules.weight is None)
    stated = links.weights if raw.weights is None else as_seconds(raw.weights, "s")
    no_link = np.isnan(stated) & raw.gaps_are_no_links
    if holds_no_gains:
        no_link |= np.isposinf(stated)
    if no_link.any():
        notes.append("read the entries that are missing or infinite as no link")
        links = links.take(~no_link)
    of_laplacian = _of_laplacian(raw, links, rules, notes)
    if of_laplacian is not None:
        return of_laplacian
    if not (raw.mark or holds_no_gains) and (step := _about_stochastic(raw, links)):
        notes.append(step)
        raw.suspicion = step  # for a refusal, which shows no notes
    if rules.directed and raw.directed and not (rules.transpose or raw.mark):
        values = [stated] if raw.latency is None else [stated, raw.latency]
        if not all(_is_symmetric(links.ends, each[links.origins]) for each in values):
            notes.append(
                "read the entry in row i and column j as the arc i → j, by which j listens to i; "
                "if each row holds what its node listens to, give --transpose"
            )
    return links


def _about_stochastic(raw: RawGraph, links: LinkArrays) -> str:
    """What to say of a matrix that is the P of x(k+1) = P x(k), or its transpose."""
    for side, sums in zip(("rows", "columns"), _sums(raw, links.ends, links.weights), strict=True):
        if np.allclose(sums, 1, rtol=0, atol=_PRINTED) and np.any(links.weights != 1):
            arcs = "--directed --transpose" if side == "rows" else "--directed"
            return (
                f"the {side} sum to 1, as in a step x(k+1) = P x(k), and give the gains of x' = (P - I) x; --period 1 "
                f"makes that the step, with {arcs} unless P is symmetric"
            )
    return ""


def _sums(raw: RawGraph, ends: NDArray[np.int64], entries: NDArray[np.float64]) -> NDArray[np.float64]:
    """The sums of a matrix's rows, and of its columns, (2, n)."""
    n = len(raw.nodes)
    i, j = ends.T
    sums = np.array([np.bincount(i, entries, n), np.bincount(j, entries, n)], np.float64)
    if raw.directed is False:  # one triangle stands for both
        sums += sums[::-1] - np.bincount(i[i == j], entries[i == j], n)
    return sums


def _is_symmetric(ends: NDArray[np.int64], entries: NDArray[np.float64]) -> bool:
    by_rows = np.lexsort((ends[:, 1], ends[:, 0]))
    by_columns = np.lexsort((ends[:, 0], ends[:, 1]))
    same_places = np.array_equal(ends[by_rows], ends[by_columns, ::-1])
    return same_places and np.allclose(entries[by_rows], entries[by_columns], rtol=1e-6, atol=0, equal_nan=True)


def _of_laplacian(raw: RawGraph, links: LinkArrays, rules: Rules, notes: list[str]) -> LinkArrays | None:
    """The links of a matrix that is a Laplacian L, or the A = -L of x' = A x. None for any other."""
    n = len(raw.nodes)
    i, j = links.ends.T
    loops = i == j
    if not loops.any():
        return None  # a Laplacian has a diagonal
    is_negated = links.weights[loops].sum() < 0
    entries = -links.weights if is_negated else links.weights
    row_sums, column_sums = _sums(raw, links.ends, entries)
    diagonal = np.bincount(i[loops], entries[loops], n)
    # A sum is zero to the digits that a printed matrix has. NaN is not zero.
    is_uneven = ~(np.abs([row_sums, column_sums]) <= 1e-4 * np.abs(diagonal))
    uneven_rows, uneven_columns = map(np.any, is_uneven)
    has_laplacian_signs = np.all(entries[loops] > 0) and not np.any(entries[~loops] > 0)
    has_laplacian_sums = not uneven_rows and diagonal.sum() > 0
    if is_negated and uneven_columns:
        # An adjacency may have -1 on its diagonal for no link, so A's must also outweigh its rows, as with leaders.
        outweighs = np.all(row_sums >= -1e-4 * diagonal)
        has_laplacian_signs = has_laplacian_signs and outweighs and not (rules.negative or rules.weight_is_resistance)
    if not (has_laplacian_signs or has_laplacian_sums):
        return None

    if is_negated:
        notes.append("read the matrix as A = -L, minus a Laplacian: the weights are its entries off the diagonal")
    else:
        notes.append("read the matrix as a Laplacian: the weights are minus its entries off the diagonal")
    by_rows = not (rules.directed and uneven_rows and not uneven_columns)
    if uneven_rows and by_rows:
        notes.append(_about_diagonal(raw, np.flatnonzero(is_uneven[0]), row_sums, np.allclose(diagonal, 1)))
    if rules.directed:
        notes.append(f"read each {'row' if by_rows else 'column'} of the Laplacian as what its node listens to")
    # Entry (i, j) of a row is the arc j → i.
    ends = links.ends[:, ::-1] if rules.directed and by_rows else links.ends
    return links._replace(ends=ends, weights=-entries).take(~loops)


def _about_diagonal(raw: RawGraph, uneven: NDArray[np.intp], sums: NDArray[np.float64], of_ones: bool) -> str:
    """What a Laplacian is whose `uneven` rows do not sum to zero, by these sums and by a diagonal of ones."""
    ignored = f"ignored the diagonal, though the sum is not zero in {counted(len(uneven), 'row')}"
    if np.all(sums[uneven] > 0):
        gains = ", ".join(f"{raw.nodes[node]!r}: {sums[node]:.6g}" for node in uneven[:8])
        return (
            f"{ignored}: unless by rounding, this is a grounded Laplacian, whose sums are leaders' gains; give them "
            f"with --leaders and --leader-gain, or as leaders={{{gains}{', …' if len(uneven) > 8 else ''}}}"
        )
    if of_ones:
        return f"{ignored}: this is a normalised Laplacian, which has lost the gains; give the adjacency, or D - A"
    return ignored


def _as_gains(raw: RawGraph, links: LinkArrays, stated: Stated | None, rules: Rules, notes: list[str]) -> LinkArrays:
    resistance = raw.resistance if stated and stated.name is None else ""
    noun = resistance or "weight"
    negative = links.weights < 0
    if rules.negative and negative.any():
        did = "took the size of" if rules.negative == "abs" else "dropped the links of"
        notes.append(f"{did} {counted(negative.sum(), f'negative {noun}')}")
        links = links._replace(weights=np.abs(links.weights)) if rules.negative == "abs" else links.take(~negative)
    if rules.unweighted or stated is None:
        notes.append("gave every link the weight 1")
        is_link = (links.weights != 0) | bool(resistance)  # a resistance of zero is a link too
        return links._replace(weights=is_link.astype(np.float64))
    gains = links.weights
    if rules.weight_is_resistance:
        already = f"the {resistance}s are already inverted, so --weight-is-resistance changes nothing"
        notes.append(already if resistance else "read the weights as resistances and inverted them")
    if rules.weight_is_resistance or resistance:
        with np.errstate(divide="ignore", over="ignore"):
            gains = 1 / gains
    valid = np.isfinite(gains) & (links.weights >= 0)
    if not valid.all():
        row = valid.argmin()
        link = int(links.origins[row])
        fault = _weight_fault(stated.values[link], float(links.weights[row]), noun, stated.name or raw.weight_names[0])
        raise InputError(f"{raw.describe(link)} has {fault}, or ignore the weights with --unweighted")
    return links._replace(weights=gains)


def _weight_fault(stated: object, number: float, noun: str, name: str) -> str:
    shown = repr(str(stated)[:40])
    if math.isnan(number) and is_time(stated):
        return f"the time {shown} for a {noun}; give --latency {name}, invert it with --weight-is-resistance"
    if math.isnan(number):
        return f"the {noun} {shown}, which is not a number; write it like 1234.5, choose another with --weight NAME"
    if number < 0:
        return f"the negative {noun} {number:g}; correct it, give --negative abs or --negative drop"
    if math.isinf(number):
        return "an infinite weight; correct it, give --weight-is-resistance if it means no link"
    return f"the {'resistance' if noun == 'weight' else noun} {number:g}, which is an infinite gain; correct it"


def _timed(raw: RawGraph, links: LinkArrays, stated: Stated | None, rules: Rules, notes: list[str]) -> LinkArrays:
    if stated:
        name, unit = rules.latency_column or ("", "")
        values = stated.values
        seconds = stated_seconds(raw, stated, name, unit, rules, notes)
    else:
        assert raw.latency is not None
        values = seconds = raw.latency
    latency = seconds[links.origins]
    unreachable = latency < 0
    if rules.negative == "drop" and unreachable.any():
        notes.append(f"dropped {counted(unreachable.sum(), 'link')} of negative latency")
        links = links.take(~unreachable)
        latency = latency[~unreachable]
    is_link = (links.weights != 0) | raw.keeps_zeros
    valid = np.isfinite(latency) & (latency >= 0)
    bad = is_link & ~valid
    if bad.any():
        link = int(links.origins[bad.argmax()])
        shown = repr(str(values[link])[:40])
        remedy = "give each link a number of zero or more, like 0.02"
        if seconds[link] < 0:
            fault = f"the negative latency {shown}"
            remedy += ", or --negative drop if it means no link"
        elif _is_missing(values[link]) or (not stated and np.isnan(seconds[link])):
            fault = "no latency"
        else:
            fault = f"the latency {shown}"
        raise InputError(f"{raw.describe(link)} has {fault}; {remedy}")
    zeros = np.flatnonzero(is_link & (latency == 0))
    if not raw.mark and len(zeros) and np.any(latency > 0):
        kept = f"{counted(len(zeros), 'link')} of latency zero, such as {raw.describe(int(links.origins[zeros[0]]))}"
        notes.append(f"kept {kept}; if that means a lost probe, leave such rows out, as with --where COLUMN!=0")
    if rules.round_trip:
        notes.append("halved the latencies, which are round trips")
        latency = latency / 2
    return links._replace(latency=np.where(is_link, latency, np.nan))


def stated_seconds(
    raw: RawGraph, stated: Stated, name: str, unit: str, rules: Rules, notes: list[str]
) -> NDArray[np.float64]:
    """Latencies in seconds, with notes on what their names suggest. `name` and `unit` are the user's words for them."""
    column = stated.name or raw.weight_names[0]
    declared = unit_of(raw.units.get(column, ""))
    if unit and declared and unit_of(unit) != declared:
        raise InputError(f"the row of units has {column!r} in {declared}, not {unit}; correct it, or give no unit")
    if column in raw.units and not (unit or declared):
        raise InputError(f"the row of units has {column!r} in {raw.units[column]!r}; give latencies in s, ms, us or ns")
    names = f"{PurePath(name).name if PurePath(name).suffix else name} {column}"  # a file's folder says nothing
    hinted = hinted_unit(names)
    if hinted and not (unit or declared) and np.any(as_numbers(stated.values) > 0):
        notes.append(f"read {name!r} in seconds; for {hinted}, give --latency {name}:{hinted}")
    if hints_at_round_trips(names) and not rules.round_trip:
        notes.append(f"read {name!r} as the time one way; if it holds round trips, give --round-trip")
    return as_seconds(stated.values, unit or declared)
