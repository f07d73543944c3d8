"""GEXF, Gephi's format."""

from collections.abc import Container
from xml.etree.ElementTree import Element

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Columns, Exported, Scalar, renamed
from jaxdelay.io.source import Source
from jaxdelay.io.xml_tree import (
    DECLARATION,
    declared_type,
    elements,
    escaped,
    only_graph,
    parse_value,
    read_xml,
    required,
    wrapped,
)
from jaxdelay.network.mark import Mark
from jaxdelay.network.raw_graph import RawGraph

_NAMESPACE = "http://www.gexf.net/1.2draft"
_TIMES = frozenset(["start", "end", "startopen", "endopen", "timestamp", "timestamps", "intervals"])


class _Declared:
    """The attributes that a graph declares for its nodes or for its edges."""

    def __init__(self, graph: Element, owner: str) -> None:
        groups = (group for group in graph.findall("attributes") if group.get("class") == owner)
        self.by_id = {required(one, "id"): one for group in groups for one in group.findall("attribute")}
        defaults = ((key, one.findtext("default")) for key, one in self.by_id.items())
        self.defaults = dict(self._entry(key, text) for key, text in defaults if text)

    def _entry(self, key: str, text: str) -> tuple[str, Scalar]:
        declared = self.by_id[key].attrib if key in self.by_id else {}
        return declared.get("title", key), parse_value(text, declared.get("type", "string"))

    def values(self, element: Element, fixed: Container[str] = ()) -> dict[str, Scalar]:
        """The attributes of a node or an edge. Those called `fixed` are in use, so they may not change in time."""
        stated = (one for group in element.findall("attvalues") for one in group)
        entries = [self._entry(one.get("for") or required(one, "id"), one.get("value", "")) for one in stated]
        found = dict(entries)
        for name, value in entries:
            if name.casefold() in fixed and value != found[name]:
                ends = f"{element.get('source')!r} – {element.get('target')!r}"
                raise InputError(f"the {name!r} of link {ends} changes in time; export one moment of the dynamic graph")
        return self.defaults | found


def read(source: Source) -> RawGraph:
    root, rules = read_xml(source, "gexf"), source.rules
    graph = only_graph(root)
    nodes, edges = list(graph.iter("node")), list(graph.iter("edge"))
    of_nodes, of_edges = _Declared(graph, "node"), _Declared(graph, "edge")
    ids = [required(node, "id") for node in nodes]
    parents = {node.get("pid") for node in nodes} | {parent.get("for") for parent in graph.iter("parent")}
    groups = [
        key for key, node in zip(ids, nodes, strict=True) if key in parents or node.find("nodes/node") is not None
    ]
    raw = RawGraph.from_pairs(ids, [(required(edge, "source"), required(edge, "target")) for edge in edges], groups)
    default = graph.get("defaultedgetype", "undirected")
    raw.directed = [edge.get("type", default).lower() == "directed" for edge in edges]
    raw.node_attributes = {key: of_nodes.values(node) | _shown(node) for key, node in zip(ids, nodes, strict=True)}
    in_use = [None if rules.unweighted else rules.weight or "weight", rules.latency_column and rules.latency_column[0]]
    fixed = {str(name).casefold() for name in in_use if name}
    raw.link_attributes = [_link_attributes(edge, of_edges.values(edge, fixed)) for edge in edges]
    raw.mark = Mark.find(root.findtext("meta/creator"))
    timed = (not _TIMES.isdisjoint(one.attrib) or one.find("spells") is not None for one in (*edges, *nodes))
    if graph.get("mode") == "dynamic" or any(timed):
        raw.notes.append("read the dynamic graph as one, with the links of all times")
    return raw


def _shown(node: Element) -> dict[str, Scalar]:
    found: dict[str, Scalar] = {}
    if (label := node.get("label")) and label != node.get("id"):
        found["label"] = label
    if (position := node.find("position")) is not None:
        found |= {axis: parse_value(position.get(axis, "0"), "double") for axis in "xy"}
    return found


def _link_attributes(edge: Element, found: dict[str, Scalar]) -> dict[str, Scalar]:
    found = {"weight" if name.casefold() == "weight" else name: value for name, value in found.items()}
    if label := edge.get("label"):
        found["label"] = label
    if (weight := edge.get("weight")) is not None and not ("weight" in found and weight in ("1", "1.0")):
        found["weight"] = weight  # but a dynamic weight is an attribute, beside which Gephi may leave the default
    return found


def write(network: Exported) -> str:
    mark, ids, count = network.network.mark, list(map(escaped, network.ids)), len(network.ids)
    of_nodes = dict(network.of_nodes)
    labels = [
        key if label is None else escaped(str(label))
        for key, label in zip(ids, of_nodes.pop("label", [None] * count), strict=True)
    ]
    places = list(zip(*(of_nodes.get(axis, [None] * count) for axis in "xy"), strict=True))
    placed = [all(type(value) in (int, float) for value in place) for place in places]
    for axis in set("xy") & set(of_nodes):  # GEXF has a place of its own for these
        of_nodes[axis] = [None if has else value for has, value in zip(placed, of_nodes[axis], strict=True)]
    shown = [
        f'        <viz:position x="{x}" y="{y}" z="0.0" />\n' if has else ""
        for has, (x, y) in zip(placed, places, strict=True)
    ]
    # networkx cannot open an edge with a key
    of_edges = renamed({**network.values, **network.of_links}, {"key"})
    links = enumerate(zip(network.sources, network.targets, of_edges.pop("weight"), strict=True))
    (node_types, node_values), (edge_types, edge_values) = _attributes("node", of_nodes), _attributes("edge", of_edges)
    nodes = (f'id="{key}" label="{label}"' for key, label in zip(ids, labels, strict=True))
    edges = (f'id="{k}" source="{ids[i]}" target="{ids[j]}" weight="{weight!r}"' for k, (i, j, weight) in links)
    meta = f"  <meta>\n    <creator>{mark}</creator>\n  </meta>\n" if any(mark) else ""
    return (
        f'{DECLARATION}<gexf xmlns="{_NAMESPACE}" xmlns:viz="{_NAMESPACE}/viz" version="1.2">\n{meta}'
        f'  <graph defaultedgetype="{"directed" if mark.directed else "undirected"}" mode="static">\n'
        f"{node_types}{edge_types}    <nodes>\n{elements('node', nodes, [*node_values, shown], ' ' * 6)}    </nodes>\n"
        f"    <edges>\n{elements('edge', edges, edge_values, ' ' * 6)}    </edges>\n  </graph>\n</gexf>\n"
    )


def _attributes(owner: str, columns: Columns) -> tuple[str, list[list[str]]]:
    """The declaration of the attributes of nodes or edges, and each one's values if there are any."""
    kept = [(name, column) for name, column in columns.items() if any(value is not None for value in column)]
    if not kept:
        return "", []
    types = (
        f'id="{k}" title="{escaped(name)}" type="{declared_type(column)}"' for k, (name, column) in enumerate(kept)
    )
    values = [wrapped(f'          <attvalue for="{k}" value="', column, '" />\n') for k, (_, column) in enumerate(kept)]
    declared, rows = elements("attribute", types, (), " " * 6), map("".join, zip(*values, strict=True))
    return (
        f'    <attributes class="{owner}" mode="static">\n{declared}    </attributes>\n',
        [[row and f"        <attvalues>\n{row}        </attvalues>\n" for row in rows]],
    )
