"""GEXF, Gephi's format."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported, Scalar, renamed
from jaxdelay.io.source import Source
from jaxdelay.io.xml_tree import attribute_types, only_graph, parse_value, read_xml, required, value_text, xml_text
from jaxdelay.network.raw_graph import RawGraph


class _Declared:
    """The attributes that a graph declares for its nodes or for its edges."""

    def __init__(self, graph: Element, owner: str) -> None:
        groups = (group for group in graph.findall("attributes") if group.get("class") == owner)
        self.by_id = {required(one, "id"): one for group in groups for one in group.findall("attribute")}
        defaults = ((key, one.findtext("default")) for key, one in self.by_id.items())
        self.defaults = dict(self._entry(key, text) for key, text in defaults if text)

    def _entry(self, key: str, text: str) -> tuple[str, Any]:
        declared = self.by_id[key].attrib if key in self.by_id else {}
        return declared.get("title", key), parse_value(text, declared.get("type", "string"))

    def values(self, element: Element) -> dict[str, Any]:
        stated = (one for group in element.findall("attvalues") for one in group)
        entries = [self._entry(one.get("for") or required(one, "id"), one.get("value", "")) for one in stated]
        if len({value for name, value in entries if name.lower() == "weight"}) > 1:
            raise InputError(f"the weight of {element.tag} {element.get('id')!r} changes in time; export one moment")
        return self.defaults | dict(entries)


def read(source: Source) -> RawGraph:
    graph = only_graph(read_xml(source, "gexf"))
    nodes, edges = list(graph.iter("node")), list(graph.iter("edge"))
    of_nodes, of_edges = _Declared(graph, "node"), _Declared(graph, "edge")
    ids = [required(node, "id") for node in nodes]
    default = graph.get("defaultedgetype", "undirected")
    return RawGraph.from_pairs(
        ids,
        [(required(edge, "source"), required(edge, "target")) for edge in edges],
        directed=[edge.get("type", default).lower() == "directed" for edge in edges],
        node_attributes={key: of_nodes.values(node) | _shown(node) for key, node in zip(ids, nodes, strict=True)},
        link_attributes=[_link_attributes(edge, of_edges) for edge in edges],
        notes=["read the dynamic graph as one, with the links of all times"] if graph.get("mode") == "dynamic" else [],
    )


def _shown(node: Element) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if (label := node.get("label")) and label != node.get("id"):
        found["label"] = label
    if (position := node.find("position")) is not None:
        found |= {axis: parse_value(position.get(axis, "0"), "double") for axis in "xy"}
    return found


def _link_attributes(edge: Element, declared: _Declared) -> dict[str, Any]:
    found = declared.values(edge)
    if label := edge.get("label"):
        found["label"] = label
    if (weight := edge.get("weight")) is not None:
        found["weight"] = weight
    return found


def write(network: Exported) -> str:
    namespace = "http://www.gexf.net/1.2draft"
    root = Element("gexf", {"xmlns": namespace, "xmlns:viz": f"{namespace}/viz", "version": "1.2"})
    graph = SubElement(root, "graph", defaultedgetype="undirected", mode="static")
    node_records = [_without_shown(record) for record in network.node_attributes]
    node_keys = _declare(graph, "node", node_records)
    edge_records = [renamed(record, {"key"}) for *_, record in network.links]  # networkx cannot open one with a key
    edge_keys = _declare(graph, "edge", edge_records)
    nodes, edges = SubElement(graph, "nodes"), SubElement(graph, "edges")
    for key, attributes, record in zip(network.ids, network.node_attributes, node_records, strict=True):
        node = SubElement(nodes, "node", id=key, label=str(attributes.get("label", key)))
        _add_values(node, record, node_keys)
        if _is_placed(attributes):
            SubElement(node, "viz:position", x=str(attributes["x"]), y=str(attributes["y"]), z="0.0")
    for number, (i, j, weight, _) in enumerate(network.links):
        own = {"id": str(number), "source": network.ids[i], "target": network.ids[j], "weight": repr(weight)}
        _add_values(SubElement(edges, "edge", own), edge_records[number], edge_keys)
    return xml_text(root)


def _is_placed(attributes: dict[str, Scalar]) -> bool:
    return all(type(attributes.get(axis)) in (int, float) for axis in "xy")


def _without_shown(attributes: dict[str, Scalar]) -> dict[str, Scalar]:
    """The attributes that GEXF has no place of its own for."""
    shown = ("label", "x", "y") if _is_placed(attributes) else ("label",)
    return {name: value for name, value in attributes.items() if name not in shown}


def _declare(graph: Element, owner: str, records: list[dict[str, Scalar]]) -> dict[str, str]:
    types = attribute_types(records)
    keys = {name: str(number) for number, name in enumerate(types)}
    if types:
        group = SubElement(graph, "attributes", {"class": owner, "mode": "static"})
        group.extend([Element("attribute", id=keys[name], title=name, type=kind) for name, kind in types.items()])
    return keys


def _add_values(element: Element, record: dict[str, Scalar], keys: dict[str, str]) -> None:
    if record:
        values = [
            Element("attvalue", {"for": keys[name], "value": value_text(value)}) for name, value in record.items()
        ]
        SubElement(element, "attvalues").extend(values)
