"""The one set of rules that turns a raw graph, from any source, into valid links and weights."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Attributes, NodeColumns, by_link, names_in, node_table, rows_of
from jaxdelay.network.connectivity import Mask, component_labels, roots, strong_labels
from jaxdelay.network.geography import Places, names_a_height
from jaxdelay.network.losses import LossColumn, seeming_losses
from jaxdelay.network.merging import merged_links
from jaxdelay.network.raw_graph import RawGraph, check_size
from jaxdelay.network.rules import Rules
from jaxdelay.network.values import LinkArrays, named, stated_losses, stated_values, usual_weights, valued_links
from jaxdelay.network.words import listed
from jaxdelay.progress import report

_MANY_LINKS = 200_000


class Cleaned(NamedTuple):
    """The fields of a `Network`."""

    nodes: Sequence[Hashable]
    edges: NDArray[np.int64]
    weights: NDArray[np.float64]
    node_attributes: Mapping[Hashable, Attributes]
    link_attributes: Mapping[tuple[int, int], Attributes]
    notes: tuple[str, ...]
    latency: NDArray[np.float64] | None
    directed: bool
    link_loss: NDArray[np.float64] | None


def as_saved(raw: RawGraph, rules: Rules) -> Rules:
    """The rules, with those that a network saved by this package asks for where the user gave no others."""
    if raw.mark and raw.mark.directed and raw.directed is not False and not rules.symmetrize:
        rules = replace(rules, directed=True)
    if raw.mark and raw.mark.latency and raw.latency is None and rules.latency != "distance":
        name, _ = rules.latency_column or ("latency", "")
        if name.casefold() == "latency" or not named(raw, name):  # the flag that the original file needed
            is_that_flag = rules.latency not in (None, "latency")
            rules = replace(rules, latency="latency", round_trip=rules.round_trip and not is_that_flag)
    column = LossColumn.of(rules)
    has_saved_losses = raw.mark and raw.mark.loss and raw.loss is None and rules.saved_model  # they need its period
    if has_saved_losses and not (column and named(raw, column.name)):
        rules = replace(rules, link_loss="link_loss", link_delivery=None)
    if raw.mark and raw.mark.parts:
        rules = replace(rules, allow_parts=True)
    return rules


def linked_in_range(raw: RawGraph, reach: float) -> RawGraph:
    """Positions with a link between each two at most `reach` apart. A graph that has links keeps them."""
    places = Places.of(raw.nodes, raw.node_attributes, raw.graph_attributes)
    places.check_known(raw.nodes, np.arange(len(raw.nodes)), "links within a --range")
    distance = f"{reach:g} km" if places.on_earth else f"{reach:g}"
    if len(raw.ends) or raw.mark:
        return replace(raw, notes=[*raw.notes, f"kept the links as they are; new ones keep to the range of {distance}"])
    ends = places.pairs_within(reach)
    if not len(ends):
        unit = "km" if places.on_earth else "the unit of the positions"
        raise InputError(f"no two positions are within {distance} of each other; give a longer --range, in {unit}")
    notes = [*raw.notes, f"linked the {counted(len(ends), 'pair')} of positions at most {distance} apart"]
    heights = set(filter(names_a_height, names_in(node_table(raw.nodes, raw.node_attributes)))) - {"z"}
    if heights and not raw.column_use:  # a table's note names them already
        notes.append(f"left {listed(sorted(heights))} out of the distances; a third coordinate is z, beside x and y")
    places_alone = RawGraph(raw.nodes, ends, graph_attributes=raw.graph_attributes, node_attributes=raw.node_attributes)
    return replace(places_alone, suspicion="a longer --range would join them", notes=notes)


def clean(raw: RawGraph, rules: Rules) -> Cleaned:
    """Apply every rule, and note whatever was changed or assumed."""
    notes = list(raw.notes)
    asked = rules
    rules = as_saved(raw, rules)
    if asked.latency not in (None, rules.latency):
        flags = f"--latency {asked.latency}" + (" and --round-trip" if asked.round_trip else "")
        notes.append(f"took the latencies as they were saved, in seconds, and left {flags} aside")
    column = LossColumn.of(asked)
    if column and column != LossColumn.of(rules):
        notes.append(f"took this file's losses as they were saved, and not by {column.as_typed()}")
    if rules.transpose and not rules.directed:
        notes.append("--transpose reverses arcs, so it changes nothing without --directed")
    if len(raw.ends) > _MANY_LINKS:
        report("checking the links")
    links = clean_links(raw, rules, notes)
    if rules.round_trip and links.latency is None:
        raise InputError("there are no latencies for --round-trip to halve; name them with --latency NAME")
    if links.latency is None and rules.latency is None and named(raw, "latency"):
        notes.append("left the links' 'latency' unused; --latency latency takes it, in seconds")
    if links.loss is None:
        unused = seeming_losses([name for name in names_in(raw.link_attributes) if name != rules.weight])
        notes += [f"left the links' {each.name!r} unused; {each.as_typed()} takes it" for each in unused]
    if not (len(links.ends) or rules.allow_parts):
        places = Places.of(raw.nodes, raw.node_attributes, raw.graph_attributes)
        remedy = "link their positions with --range R" if places.known().any() else "a network needs one or more"
        raise InputError(f"there are no links between different nodes; {remedy}")

    nodes = raw.nodes
    edges = links.ends
    kept = _agreeing_nodes(raw, links, rules, notes)
    if not kept.all():
        links = links.take(kept[edges[:, 0]] & kept[edges[:, 1]])
        nodes = list(compress(raw.nodes, kept.tolist()))
        new_position = np.cumsum(kept) - 1
        edges = new_position[links.ends]

    of_nodes = _node_attributes(raw, nodes, kept)
    of_links = by_link(raw.link_attributes, _lasting_names(raw, rules, notes), edges, links.origins)
    values = (links.latency, rules.directed, links.loss)
    return Cleaned(nodes, edges, links.weights, of_nodes, of_links, tuple(notes), *values)


def _node_attributes(raw: RawGraph, nodes: Sequence[Hashable], kept: Mask) -> Mapping[Hashable, Attributes]:
    """A copy of the attributes of `nodes`, which are those `kept`."""
    stated = raw.node_attributes
    if isinstance(stated, NodeColumns) and stated.nodes == tuple(raw.nodes):
        rows = np.flatnonzero(kept)
        return NodeColumns({name: rows_of(column, rows) for name, column in stated.columns.items()}, tuple(nodes))
    if not any(stated.values()):  # spares a large, bare network the pass over its nodes
        return {}
    return {node: dict(stated[node]) for node in nodes if stated.get(node)}


def clean_links(raw: RawGraph, rules: Rules, notes: list[str]) -> LinkArrays:
    """Apply the rules on links alone: each comes out once, in the source's order."""
    links = merged_links(raw, valued_links(raw, rules, notes), rules, notes)
    if rules.gain is None:
        return links
    notes.append(f"multiplied every weight by {rules.gain:g}")
    with np.errstate(over="ignore"):
        return links._replace(weights=links.weights * rules.gain)


def _agreeing_nodes(raw: RawGraph, links: LinkArrays, rules: Rules, notes: list[str]) -> NDArray[np.bool_]:
    """Which nodes to keep: all of a graph that can agree, or on request its largest part that can."""
    n = len(raw.nodes)
    if rules.allow_parts and not rules.largest_component:
        return np.ones(n, bool)
    labels = component_labels(n, links.ends)
    sizes = np.bincount(labels)
    kept = labels == sizes.argmax()
    largest = int(sizes.max())
    parts = np.count_nonzero(sizes)
    check_size(largest)
    if parts > 1 and not rules.largest_component:
        descending = np.sort(sizes)[::-1]
        shown = listed(descending[:parts].tolist())
        stray = raw.nodes[int(kept.argmin())]
        hint = f" ({raw.suspicion})" if raw.suspicion else ""
        raise InputError(
            f"the network has {parts:,} components, of sizes {shown} ({stray!r} is outside the largest), "
            "so it cannot agree; link them, give each a leader with --leaders, join them by --physical, or keep the "
            f"largest with --largest-component{hint}"
        )
    if parts > 1:
        notes.append(f"kept the largest of {parts:,} components: {largest:,} of {n:,} nodes")
    if not rules.directed:
        return kept
    kept_roots = np.intersect1d(roots(n, links.ends), np.flatnonzero(kept))
    if len(kept_roots) == 1:
        return kept

    # Several roots never hear of each other. What can agree is then the largest strongly connected part.
    labels = strong_labels(n, links.ends)
    kept = labels == np.bincount(labels[kept]).argmax()
    if not rules.largest_component or kept.sum() < 2:
        both = " and ".join(repr(raw.nodes[root]) for root in kept_roots[:2])
        other = "keep the largest part that can with --largest-component" if kept.sum() > 1 else "give --symmetrize"
        raise InputError(
            f"no node reaches all others, so the network cannot agree: none reaches both {both} (an arc's target "
            f"listens to its source); add an arc, lead each root with --leaders, or {other}"
        )
    notes.append(f"no node reaches all others, so kept the {counted(kept.sum(), 'node')} that all reach each other")
    return kept


def _lasting_names(raw: RawGraph, rules: Rules, notes: list[str]) -> dict[str, None]:
    """The link attributes to keep: not those that the network's own values take the place of."""
    names = names_in(raw.link_attributes)
    if not names:
        return {}
    usual = usual_weights(raw)
    weights, latencies = stated_values(raw, rules)
    if usual and weights and usual.name != weights.name and not raw.resistance:
        replaced = usual.name or raw.weight_names[0]
        notes.append(f"the weights come from {weights.name!r}, and take the place of the links' own {replaced!r}")
    stale = {str(usual.name).casefold() if usual and usual.name else "weight"}
    replaces_latencies = raw.latency is not None and not (raw.mark and raw.mark.latency)
    if replaces_latencies or (latencies and str(latencies.name).casefold() == "latency"):
        stale.add("latency")
    losses = stated_losses(raw, rules)
    if losses:
        stale |= {"link_loss", str(losses.name).casefold()}
    return {name: None for name in names if str(name).casefold() not in stale}
