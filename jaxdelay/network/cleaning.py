"""The one set of rules that turns a raw graph, from any source, into valid links and weights."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError, check_choice, suggestion
from jaxdelay.network.raw_graph import Attributes, RawGraph, check_size

# Mirror entries of a matrix that was computed in float32 differ by about this much.
_ROUNDING = 1e-6
_MERGED_BY = {"sum": "adding their weights", "max": "taking the largest weight", "mean": "averaging their weights"}


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The choices that the rules leave to the user. Each is a command-line flag too."""

    weight: str | None = None
    weight_is_resistance: bool = False
    unweighted: bool = False
    parallel: str | None = None
    symmetrize: bool = False
    largest_component: bool = False

    def __post_init__(self) -> None:
        if self.parallel is not None:
            check_choice("--parallel rule", self.parallel, _MERGED_BY)
        if self.unweighted and self.weight_is_resistance:
            raise InputError("--unweighted leaves no weight for --weight-is-resistance to invert; give one of them")


class Links(NamedTuple):
    """Links on their way through the rules. `origins` are their rows in the raw graph."""

    ends: NDArray[np.int64]
    weights: NDArray[np.float64]
    origins: NDArray[np.int64]

    def take(self, which: NDArray[Any]) -> "Links":
        return Links(self.ends[which], self.weights[which], self.origins[which])


class Cleaned(NamedTuple):
    """The fields of a `Network`."""

    nodes: Sequence[Hashable]
    edges: NDArray[np.int64]
    weights: NDArray[np.float64]
    node_attributes: Mapping[Hashable, Attributes]
    link_attributes: dict[tuple[int, int], Attributes]
    notes: tuple[str, ...]


def clean(raw: RawGraph, rules: Rules) -> Cleaned:
    """Apply every rule, and note whatever was changed or assumed."""
    notes = list(raw.notes)
    links = clean_links(raw, rules, notes)
    if not len(links.ends):
        raise InputError("there are no links between different nodes; a network needs one or more")
    kept = _connected_nodes(raw, links, rules, notes)
    links = links.take(kept[links.ends[:, 0]])
    edges = (np.cumsum(kept) - 1)[links.ends]
    nodes = [raw.nodes[position] for position in np.flatnonzero(kept).tolist()]
    node_attributes = {node: dict(found) for node in nodes if (found := raw.node_attributes.get(node))}
    return Cleaned(nodes, edges, links.weights, node_attributes, _attributes(raw, edges, links), tuple(notes))


def clean_links(raw: RawGraph, rules: Rules, notes: list[str]) -> Links:
    """Apply the rules on links alone: each comes out once, in the source's order, with the smaller position first."""
    links = _weighted_links(raw, rules, notes)
    directed = np.broadcast_to(np.asarray(raw.directed, dtype=bool), len(raw.ends))[links.origins]
    if directed.any():
        links = _pair_arcs(raw, links, directed, rules, notes)
    else:
        links = _merge_repeats(raw, links._replace(ends=np.sort(links.ends, axis=1)), rules, notes)
    return links.take(np.argsort(links.origins))


def stated_weights(raw: RawGraph, weight: str | None) -> Sequence[Any] | NDArray[Any] | None:
    """The weights as the source states them, under the name `weight` or a usual one. None if it states none."""
    present = _attribute_names(raw)
    for wanted in raw.weight_names if weight is None else (weight,):
        spellings = [name for name in present if str(name).casefold() == str(wanted).casefold()]
        if spellings and (weight is not None or raw.weights is None):
            name = wanted if wanted in spellings else spellings[0]
            return [attributes.get(name) for attributes in raw.link_attributes]
    if weight is None or (raw.weights is not None and str(weight).casefold() in map(str.casefold, raw.weight_names)):
        return raw.weights
    known = [*(raw.weight_names[:1] if raw.weights is not None else ()), *map(str, present)]
    remedy = f"choose from {_listed(known)}" if known else "these links have no attributes, so leave it out"
    raise InputError(f"no link has a {weight!r} for --weight{suggestion(weight, known)}; {remedy}")


def component_labels(n: int, edges: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each of `n` nodes, the smallest position in its component."""
    root, (i, j) = np.arange(n), edges.T
    while len(i):
        np.minimum.at(root, np.maximum(i, j), np.minimum(i, j))
        while np.any(root != (above := root[root])):
            root = above
        i, j = root[i], root[j]
        apart = i != j
        i, j = i[apart], j[apart]
    return root


def as_number(value: Any) -> float:
    """`value` as a float, or NaN if it is not a real number."""
    if isinstance(value, str) and "_" in value:  # float() would read 1_2 as 12
        return math.nan
    if isinstance(value, complex | np.complexfloating):
        return math.nan if value.imag else float(value.real)
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
    except OverflowError:
        return math.inf


def counted(count: int | np.integer, noun: str) -> str:
    """Such as `1 link` or `1,200 links`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _listed(names: Iterable[object], most: int = 8) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:most])) + (", …" if len(names) > most else "")


def _attribute_names(raw: RawGraph) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(raw.link_attributes)))


def _weighted_links(raw: RawGraph, rules: Rules, notes: list[str]) -> Links:
    """The links between different nodes, each with a finite gain of zero or more."""
    stated = stated_weights(raw, rules.weight)
    if raw.weight_note and rules.weight is None and not rules.unweighted:
        notes.append(raw.weight_note)
    links = Links(raw.ends, _numbers(raw, stated, [] if rules.unweighted else notes), np.arange(len(raw.ends)))
    loops = raw.ends[:, 0] == raw.ends[:, 1]
    if raw.is_matrix and _is_laplacian(links.weights[loops], links.weights[~loops]):
        notes.append("read the matrix as a Laplacian: the weights are minus its entries off the diagonal")
        notes.extend(_unbalanced_rows(raw, links, loops))
        links = links._replace(weights=-links.weights)
    elif loops.any():
        notes.append(f"dropped {counted(loops.sum(), 'self-loop')}")
    links = links.take(~loops)
    if rules.unweighted:
        notes.append("gave every link the weight 1")
        return links._replace(weights=(links.weights != 0).astype(np.float64))
    gains = links.weights
    if rules.weight_is_resistance:
        notes.append("read the weights as resistances and inverted them")
        with np.errstate(divide="ignore", over="ignore"):
            gains = 1 / gains
    bad = np.flatnonzero(~(np.isfinite(links.weights) & np.isfinite(gains) & (gains >= 0)))
    if stated is not None and len(bad):
        link = int(links.origins[bad[0]])
        fault = _weight_fault(stated[link], float(links.weights[bad[0]]))
        raise InputError(f"{raw.describe(link)} has {fault}, or ignore the weights with --unweighted")
    return links._replace(weights=gains)


def _numbers(raw: RawGraph, stated: Sequence[Any] | NDArray[Any] | None, notes: list[str]) -> NDArray[np.float64]:
    if stated is None:
        numeric = {
            name: None
            for attributes in raw.link_attributes
            for name, value in attributes.items()
            if name not in ("id", "key") and math.isfinite(as_number(value))
        }
        if numeric:
            notes.append(f"found no weights, so every link weighs 1; --weight NAME can take {_listed(numeric)}")
        return np.ones(len(raw.ends))
    if isinstance(stated, np.ndarray):
        return stated
    with suppress(TypeError, ValueError, OverflowError):  # the usual cases, at once
        if set(map(type, stated)) <= {int, float} or "_" not in "".join(stated):
            return np.array(list(map(float, stated)))
    missing = [value is None or (isinstance(value, str) and not value.strip()) for value in stated]
    if any(missing):
        notes.append(f"gave the weight 1 to {counted(sum(missing), 'link')} without one")
    return np.array([1.0 if absent else as_number(value) for value, absent in zip(stated, missing, strict=True)])


def _weight_fault(stated: Any, number: float) -> str:
    if math.isnan(number):
        shown = repr(str(stated)[:40])
        return f"the weight {shown}, which is not a number; write it like 1234.5, choose another with --weight NAME"
    if number < 0:
        return f"the negative weight {number:g}; correct it"
    if math.isinf(number):
        return "an infinite weight; correct it"
    return f"the resistance {number:g}, which is an infinite gain; correct it"


def _is_laplacian(diagonal: NDArray[np.float64], rest: NDArray[np.float64]) -> bool:
    return len(diagonal) > 0 and bool(np.all(diagonal > 0)) and not np.any(rest > 0)


def _unbalanced_rows(raw: RawGraph, links: Links, loops: NDArray[np.bool_]) -> list[str]:
    """A note if the diagonal of a Laplacian says more than its links do, as a grounded one's does."""
    n, (i, j) = len(raw.nodes), links.ends.T
    sums = np.bincount(i, links.weights, n)
    if not raw.directed:
        sums = sums + np.bincount(j[~loops], links.weights[~loops], n)
    count = np.count_nonzero(np.abs(sums) > 1e-4 * np.bincount(i[loops], links.weights[loops], n))
    return [f"ignored the diagonal, though the sum is not zero in {counted(count, 'row')}"] if count else []


class _Groups:
    """The links that share their two ends."""

    def __init__(self, links: Links) -> None:
        keys = links.ends[:, 0] << 32 | links.ends[:, 1]
        order = np.argsort(keys, kind="stable")
        self.links = links.take(order)
        self.starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.sizes = np.diff(self.starts, append=len(keys))
        self.largest = np.maximum.reduceat(self.links.weights, self.starts)
        self.spread = self.largest - np.minimum.reduceat(self.links.weights, self.starts)

    def merged(self, rule: str) -> Links:
        weights = self.largest
        if rule != "max":
            sums = np.add.reduceat(self.links.weights, self.starts)
            weights = sums if rule == "sum" else np.where(self.spread > 0, sums / self.sizes, weights)
        first = self.links.take(self.starts)
        return Links(first.ends, weights, np.minimum.reduceat(self.links.origins, self.starts))

    def conflict(self, raw: RawGraph, group: int) -> str:
        """Two members of a group that differ in weight, in words."""
        members = self.links.take(self.starts[group] + np.arange(self.sizes[group]))
        other = int(np.argmax(members.weights != members.weights[0]))
        first, second = (f"{raw.describe(members.origins[k])} weighs {members.weights[k]}" for k in (0, other))
        return f"{first} but {second}"


def _merge_repeats(raw: RawGraph, links: Links, rules: Rules, notes: list[str]) -> Links:
    """One link to each pair of ends, and none where the weight is zero."""
    groups = _Groups(links)
    if repeats := len(links.ends) - len(groups.starts):
        rule = "max" if rules.unweighted else rules.parallel or ("sum" if raw.parallel_links_add else None)
        if rule is None and groups.spread.any():
            conflict = groups.conflict(raw, int(np.argmax(groups.spread > 0)))
            raise InputError(f"{conflict}; keep one, or merge them with --parallel sum, max or mean")
        how = f"by {_MERGED_BY[rule]}" if rule and not rules.unweighted else "without adding weights"
        notes.append(f"merged {counted(repeats, 'repeated link')} {how}")
        links = groups.merged(rule or "max")
    if raw.keeps_zeros or not (zeros := np.sum(links.weights == 0)):
        return links
    notes.append(f"dropped {counted(zeros, 'link')} of weight zero")
    return links.take(links.weights != 0)


def _pair_arcs(raw: RawGraph, links: Links, directed: NDArray[np.bool_], rules: Rules, notes: list[str]) -> Links:
    """One link to each pair of opposite arcs."""
    arcs = links.take(np.concatenate([np.arange(len(directed)), np.flatnonzero(~directed)]))
    arcs.ends[len(directed) :] = links.ends[~directed, ::-1]  # an undirected link is an arc each way
    arcs = _merge_repeats(raw, arcs, rules, notes)
    groups = _Groups(arcs._replace(ends=np.sort(arcs.ends, axis=1)))
    one_way, unequal = groups.sizes == 1, groups.spread > _ROUNDING * groups.largest
    if not (one_way.any() or unequal.any()):
        if groups.spread.any():
            notes.append("averaged opposite weights that differ by rounding")
        elif not raw.is_matrix:
            notes.append("read each pair of opposite arcs as one link")
        return groups.merged("mean")
    if not rules.symmetrize:
        group = int(np.argmax(one_way | unequal))
        link = raw.describe(int(groups.links.origins[groups.starts[group]]))
        fault = f"{link} goes one way only" if one_way[group] else groups.conflict(raw, group)
        kind = "the matrix is not symmetric" if raw.is_matrix else "the graph is directed"
        raise InputError(f"{kind}: {fault}; make every link mutual with --symmetrize")
    rule = "max" if rules.unweighted else rules.parallel or "mean"
    if one_way.any():
        notes.append(f"made {counted(one_way.sum(), 'one-way arc')} mutual, at the same weight")
    if unequal.any() or (rule == "sum" and not one_way.all()):
        notes.append(f"merged opposite arcs by {_MERGED_BY[rule]}")
    return groups.merged(rule)


def _connected_nodes(raw: RawGraph, links: Links, rules: Rules, notes: list[str]) -> NDArray[np.bool_]:
    """Which nodes to keep: all of a connected graph, or on request those of the largest component."""
    n = len(raw.nodes)
    labels = component_labels(n, links.ends)
    sizes = np.bincount(labels)
    kept, largest, parts = labels == sizes.argmax(), int(sizes.max()), np.count_nonzero(sizes)
    check_size(largest)
    if parts > 1 and not rules.largest_component:
        shown, stray = _listed(np.sort(sizes)[::-1][:parts].tolist()), raw.nodes[int(kept.argmin())]
        hint = f" ({raw.suspicion})" if raw.suspicion else ""
        raise InputError(
            f"the network has {parts:,} components, of sizes {shown} ({stray!r} is outside the largest), "
            f"so it cannot agree; link them, or keep the largest with --largest-component{hint}"
        )
    if parts > 1:
        notes.append(f"kept the largest of {parts:,} components: {largest:,} of {n:,} nodes")
    return kept


def _attributes(raw: RawGraph, edges: NDArray[np.int64], links: Links) -> dict[tuple[int, int], Attributes]:
    """The attributes of each link but its stated weight, which would go stale."""
    names = _attribute_names(raw)
    present = {str(name).casefold() for name in names}
    usual = next((name for name in raw.weight_names if name in present and raw.weights is None), "weight")
    wanted = {name for name in names if str(name).casefold() != usual}
    if not wanted:
        return {}
    return {
        (i, j): attributes
        for (i, j), origin in zip(edges.tolist(), links.origins.tolist(), strict=True)
        if (attributes := {name: value for name, value in raw.link_attributes[origin].items() if name in wanted})
    }
