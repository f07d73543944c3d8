"""One link to each pair of nodes, out of repeats and opposite arcs."""

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.values import LinkArrays

# Mirror entries of a matrix that was computed in float32 differ by about this much.
_ROUNDING = 1e-6
_MERGED_BY = {"sum": "adding their weights", "max": "taking the largest weight", "mean": "averaging their weights"}


def merged_links(raw: RawGraph, links: LinkArrays, rules: Rules, notes: list[str]) -> LinkArrays:
    """Each link once, in the source's order. Unless the rules keep arcs, it has the smaller position first."""
    # Where a source states no directions, the two rows of a link are what --symmetrize is to average.
    has_two_ways = rules.symmetrize and not _rule_for_repeats(raw, rules) and has_repeats(np.sort(links.ends, axis=1))
    is_arc = raw.arcs(rules.directed or has_two_ways)[links.origins]
    if rules.directed or is_arc.any():
        if rules.directed and not is_arc.all():
            notes.append(f"read {counted(np.count_nonzero(~is_arc), 'undirected link')} as an arc each way")
        links = _merge_repeats(raw, _as_arcs(links, is_arc), rules, notes)
        if not rules.directed:
            links = _pair_arcs(raw, links, rules, notes)
    else:
        smaller_first = links._replace(ends=np.sort(links.ends, axis=1))
        links = _merge_repeats(raw, smaller_first, rules, notes)
    return links.take(np.argsort(links.origins, kind="stable"))


def _as_arcs(links: LinkArrays, is_arc: NDArray[np.bool_]) -> LinkArrays:
    """The links, followed by the reverse of each that is no arc."""
    count = len(is_arc)
    undirected = np.flatnonzero(~is_arc)
    arcs = links.take(np.concatenate([np.arange(count), undirected]))
    arcs.ends[count:] = links.ends[undirected, ::-1]
    return arcs


def pair_keys(ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """One number to each row, the same for rows that are alike."""
    return ends[:, 0] << 32 | ends[:, 1]


def sorted_pairs(ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """The rows in order of their first end, and then of their second."""
    keys = np.sort(pair_keys(ends))
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def rows_among(edges: NDArray[np.integer], among: NDArray[np.integer]) -> NDArray[np.int64]:
    """The row of `among` that holds each of `edges`, or -1."""
    if not len(among):
        return np.full(len(edges), -1)
    keys = pair_keys(np.asarray(among, np.int64))
    wanted = pair_keys(np.asarray(edges, np.int64))
    order = keys.argsort()
    places = keys.searchsorted(wanted, sorter=order)
    rows = order.take(places, mode="clip")  # a key past the last one is sorted beyond the end
    return np.where(keys[rows] == wanted, rows, -1)


def has_repeats(ends: NDArray[np.int64]) -> bool:
    keys = np.sort(pair_keys(ends))
    return bool((keys[1:] == keys[:-1]).any())


class _Groups:
    """The links that share their two ends."""

    def __init__(self, links: LinkArrays) -> None:
        keys = pair_keys(links.ends)
        order = np.argsort(keys, kind="stable")
        self.links = links.take(order)
        self.starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.sizes = np.diff(self.starts, append=len(keys))
        self.largest, self.spread = self._range(self.links.weights)

    def _range(self, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        largest = np.fmax.reduceat(values, self.starts)
        smallest = np.fmin.reduceat(values, self.starts)
        return largest, largest - smallest

    def merged(self, rule: str) -> LinkArrays:
        """One link to each group, in the place of its first member."""
        if rule == "max":
            weights = self.largest
        elif rule == "sum":
            weights = np.add.reduceat(self.links.weights, self.starts)
        else:
            means = np.add.reduceat(self.links.weights, self.starts) / self.sizes
            weights = np.where(self.spread > 0, means, self.largest)  # equal weights stay free of rounding
        origins = np.minimum.reduceat(self.links.origins, self.starts)
        return LinkArrays(self.links.ends[self.starts], weights, origins)

    def with_values(
        self, merged: LinkArrays, raw: RawGraph, rule: str | None, remedy: str, notes: list[str]
    ) -> LinkArrays:
        """The `merged` links with each group's latency and loss. Where members differ, a rule must say how."""
        columns = {"latency": self.links.latency, "loss": self.links.loss}
        given = {noun: values for noun, values in columns.items() if values is not None}
        return merged._replace(**{noun: self._of(noun, each, raw, rule, remedy, notes) for noun, each in given.items()})

    def _of(
        self, noun: str, values: NDArray[np.float64], raw: RawGraph, rule: str | None, remedy: str, notes: list[str]
    ) -> NDArray[np.float64]:
        largest, spread = self._range(values)
        differ = spread > _ROUNDING * largest
        if not differ.any():
            return largest
        if rule in (None, "sum"):  # two links side by side, each with its own, are no one link
            conflict = self.conflict(raw, int(differ.argmax()), values, f"has the {noun}")
            raise InputError(f"{conflict}; {remedy}")
        taken = "largest" if rule == "max" else "mean"
        notes.append(f"took the {taken} {noun} of {counted(differ.sum(), 'merged link')}")
        if rule == "max":
            return largest
        # A member of weight zero has NaN, and does not count.
        sums = np.add.reduceat(np.nan_to_num(values), self.starts)
        counts = np.add.reduceat(1 - np.isnan(values), self.starts)
        return np.where(differ, sums / np.maximum(counts, 1), largest)

    def conflict(self, raw: RawGraph, group: int, values: NDArray[np.float64], verb: str = "weighs") -> str:
        """Two members of a group that differ in `values`, in words."""
        members = self.starts[group] + np.arange(self.sizes[group])
        first = members[0]
        other = members[np.argmax(values[members] != values[first])]
        return " but ".join(f"{raw.describe(int(self.links.origins[k]))} {verb} {values[k]}" for k in (first, other))


def _rule_for_repeats(raw: RawGraph, rules: Rules) -> str | None:
    """How the weights of a repeated link merge, if the user or the source says."""
    if rules.unweighted:
        return "max"
    if rules.parallel:
        return rules.parallel
    return "sum" if raw.parallel_links_add else None


def _merge_repeats(raw: RawGraph, links: LinkArrays, rules: Rules, notes: list[str]) -> LinkArrays:
    """One link to each pair of ends, and none where the weight is zero."""
    if has_repeats(links.ends):
        groups = _Groups(links)
        remedy = "keep one, as --where can in a table, or merge them with --parallel"
        ways = ", or give --directed or --symmetrize" if raw.directed is None and not rules.symmetrize else ""
        rule = _rule_for_repeats(raw, rules)
        if rule is None and groups.spread.any():
            conflict = groups.conflict(raw, int(np.argmax(groups.spread > 0)), groups.links.weights)
            raise InputError(f"{conflict}; {remedy} sum, max or mean{ways}")
        how = f"by {_MERGED_BY[rule]}" if rule and not rules.unweighted else "without adding weights"
        hint = "" if rule or raw.only_names_pairs else "; if they are parallel lines, give --parallel sum"
        repeats = len(links.ends) - len(groups.starts)
        notes.append(f"merged {counted(repeats, 'repeated link')} {how}{hint}")
        links = groups.with_values(
            groups.merged(rule or "max"), raw, rules.parallel, f"{remedy} max or mean{ways}", notes
        )
    if raw.keeps_zeros or links.weights.all():
        return links
    notes.append(f"dropped {counted(np.sum(links.weights == 0), 'link')} of weight zero")
    return links.take(links.weights != 0)


def _pair_arcs(raw: RawGraph, arcs: LinkArrays, rules: Rules, notes: list[str]) -> LinkArrays:
    """One link to each pair of opposite arcs."""
    groups = _Groups(arcs._replace(ends=np.sort(arcs.ends, axis=1)))
    one_way = groups.sizes == 1
    unequal = groups.spread > _ROUNDING * groups.largest
    rule = "mean"
    remedy = "make every link mutual with --symmetrize, or keep the arcs with --directed"
    if not (one_way.any() or unequal.any()):
        if groups.spread.any():
            notes.append("averaged opposite weights that differ by rounding")
        elif not raw.is_matrix:
            notes.append("read each pair of opposite arcs as one link")
    elif rules.symmetrize:
        rule = "max" if rules.unweighted else rules.parallel or "mean"
        if one_way.any():
            notes.append(f"made {counted(one_way.sum(), 'one-way arc')} mutual, at the same weight")
        if unequal.any() or (rule == "sum" and not one_way.all()):
            notes.append(f"merged opposite arcs by {_MERGED_BY[rule]}")
    else:
        group = int(np.argmax(one_way | unequal))
        link = raw.describe(int(groups.links.origins[groups.starts[group]]))
        fault = f"{link} goes one way only" if one_way[group] else groups.conflict(raw, group, groups.links.weights)
        kind = "the matrix is not symmetric" if raw.is_matrix and raw.kind == "graph" else f"the {raw.kind} is directed"
        raise InputError(f"{kind}: {fault}; {remedy}" + (f" ({raw.suspicion})" if raw.suspicion else ""))
    for_values = "max" if rules.parallel == "max" else "mean"
    return groups.with_values(groups.merged(rule), raw, for_values if rules.symmetrize else None, remedy, notes)
