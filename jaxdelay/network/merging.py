"""One link to each pair of nodes, out of repeats and opposite arcs."""

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.values import Links
from jaxdelay.network.words import counted

# Mirror entries of a matrix that was computed in float32 differ by about this much.
_ROUNDING = 1e-6
_MERGED_BY = {"sum": "adding their weights", "max": "taking the largest weight", "mean": "averaging their weights"}


def merged_links(raw: RawGraph, links: Links, rules: Rules, notes: list[str]) -> Links:
    """Each link once, in the source's order. Unless the rules keep arcs, it has the smaller position first."""
    stated = rules.directed if raw.directed is None else raw.directed
    is_arc = np.full(len(links.ends), stated) if isinstance(stated, bool) else np.array(stated, bool)[links.origins]
    if rules.directed or is_arc.any():
        if rules.directed and not is_arc.all():
            notes.append(f"read {counted(np.sum(~is_arc), 'undirected link')} as an arc each way")
        arcs = links.take(np.concatenate([np.arange(len(is_arc)), np.flatnonzero(~is_arc)]))
        arcs.ends[len(is_arc) :] = links.ends[~is_arc, ::-1]
        links = _merge_repeats(raw, arcs, rules, notes)
        links = links if rules.directed else _pair_arcs(raw, links, rules, notes)
    else:
        links = _merge_repeats(raw, links._replace(ends=np.sort(links.ends, axis=1)), rules, notes)
    return links.take(np.argsort(links.origins, kind="stable"))


def pair_keys(ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """One number to each row, the same for rows that are alike."""
    return ends[:, 0] << 32 | ends[:, 1]


def rows_among(edges: NDArray[np.integer], among: NDArray[np.integer]) -> NDArray[np.int64]:
    """The row of `among` that holds each of `edges`, or -1."""
    if not len(among):
        return np.full(len(edges), -1)
    keys, wanted = pair_keys(np.asarray(among, np.int64)), pair_keys(np.asarray(edges, np.int64))
    order = keys.argsort()
    rows = order.take(keys.searchsorted(wanted, sorter=order), mode="clip")
    return np.where(keys[rows] == wanted, rows, -1)


def has_repeats(ends: NDArray[np.int64]) -> bool:
    keys = np.sort(pair_keys(ends))
    return bool((keys[1:] == keys[:-1]).any())


class _Groups:
    """The links that share their two ends."""

    def __init__(self, links: Links) -> None:
        order = np.argsort(keys := pair_keys(links.ends), kind="stable")
        self.links = links.take(order)
        self.starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.sizes = np.diff(self.starts, append=len(keys))
        self.largest, self.spread = self._range(self.links.weights)

    def _range(self, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        largest = np.fmax.reduceat(values, self.starts)
        return largest, largest - np.fmin.reduceat(values, self.starts)

    def merged(self, rule: str) -> Links:
        weights = self.largest
        if rule != "max":
            sums = np.add.reduceat(self.links.weights, self.starts)
            weights = sums if rule == "sum" else np.where(self.spread > 0, sums / self.sizes, weights)
        return Links(self.links.ends[self.starts], weights, np.minimum.reduceat(self.links.origins, self.starts))

    def latency(self, raw: RawGraph, rule: str | None, remedy: str, notes: list[str]) -> NDArray[np.float64] | None:
        """The latency of each group. Where its members differ, a rule must say how they merge."""
        if (values := self.links.latency) is None:
            return None
        largest, spread = self._range(values)
        if not (differ := spread > _ROUNDING * largest).any():
            return largest
        if rule is None:
            raise InputError(f"{self.conflict(raw, int(differ.argmax()), values, 'has the latency')}; {remedy}")
        notes.append(
            f"took the {'largest' if rule == 'max' else 'mean'} latency of {counted(differ.sum(), 'merged link')}"
        )
        sums, counts = (np.add.reduceat(each, self.starts) for each in (np.nan_to_num(values), 1 - np.isnan(values)))
        return largest if rule == "max" else np.where(differ, sums / np.maximum(counts, 1), largest)

    def conflict(self, raw: RawGraph, group: int, values: NDArray[np.float64], verb: str = "weighs") -> str:
        """Two members of a group that differ in `values`, in words."""
        members = self.starts[group] + np.arange(self.sizes[group])
        pair = members[0], members[np.argmax(values[members] != values[members[0]])]
        return " but ".join(f"{raw.describe(int(self.links.origins[k]))} {verb} {values[k]}" for k in pair)


def _merge_repeats(raw: RawGraph, links: Links, rules: Rules, notes: list[str]) -> Links:
    """One link to each pair of ends, and none where the weight is zero."""
    if has_repeats(links.ends):
        groups, remedy = _Groups(links), "keep one, or merge them with --parallel sum, max or mean"
        rule = "max" if rules.unweighted else rules.parallel or ("sum" if raw.parallel_links_add else None)
        if rule is None and groups.spread.any():
            conflict = groups.conflict(raw, int(np.argmax(groups.spread > 0)), groups.links.weights)
            raise InputError(f"{conflict}; {remedy}" + (", or give --directed" if raw.directed is None else ""))
        how = f"by {_MERGED_BY[rule]}" if rule and not rules.unweighted else "without adding weights"
        hint = (
            ""
            if rule or (not rules.weight and np.all(links.weights == 1))
            else "; if they are parallel lines, give --parallel sum"
        )
        notes.append(f"merged {counted(len(links.ends) - len(groups.starts), 'repeated link')} {how}{hint}")
        links = groups.merged(rule or "max")._replace(latency=groups.latency(raw, rules.parallel, remedy, notes))
    if raw.keeps_zeros or links.weights.all():
        return links
    notes.append(f"dropped {counted(np.sum(links.weights == 0), 'link')} of weight zero")
    return links.take(links.weights != 0)


def _pair_arcs(raw: RawGraph, arcs: Links, rules: Rules, notes: list[str]) -> Links:
    """One link to each pair of opposite arcs."""
    groups = _Groups(arcs._replace(ends=np.sort(arcs.ends, axis=1)))
    one_way, unequal = groups.sizes == 1, groups.spread > _ROUNDING * groups.largest
    rule, remedy = "mean", "make every link mutual with --symmetrize, or keep the arcs with --directed"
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
        raise InputError(f"{kind}: {fault}; {remedy}")
    latency = groups.latency(raw, (rules.parallel or "mean") if rules.symmetrize else None, remedy, notes)
    return groups.merged(rule)._replace(latency=latency)
