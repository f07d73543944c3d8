"""GraphML, as networkx, igraph, Gephi and yEd write it."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported
from jaxdelay.io.source import Source
from jaxdelay.io.xml_tree import attribute_types, only_graph, parse_value, read_xml, required, value_text, xml_text
from jaxdelay.network.raw_graph import RawGraph


def read(source: Source) -> RawGraph:
    root = read_xml(source, "graphml")
    graph = only_graph(root)
    if graph.find(".//hyperedge") is not None:
        raise InputError("the graph has hyperedges; replace each with links between two nodes")
    keys = {key.get("id"): key for key in root.findall("key")}
    edges = list(graph.iter("edge"))
    pairs = [(required(edge, "source"), required(edge, "target")) for edge in edges]
    linked = {node for pair in pairs for node in pair}
    # A node that only holds others is a group in a drawing.
    nodes = [node for node in graph.iter("node") if node.find("graph") is None or node.get("id") in linked]
    ids = [required(node, "id") for node in nodes]
    node_defaults, edge_defaults = _defaults(keys, "node"), _defaults(keys, "edge")
    attributes = [node_defaults | _drawing(node) | _data(node, keys) for node in nodes]
    for found in attributes:
        if "name" in found and all(node.startswith("n") for node in ids[:2]):  # igraph's ids are n0, n1, …
            found.setdefault("label", found["name"])
    default = str(graph.get("edgedefault", "").lower() == "directed")
    return RawGraph.from_pairs(
        ids,
        pairs,
        directed=[edge.get("directed", default).lower() in ("true", "1") for edge in edges],
        node_attributes=dict(zip(ids, attributes, strict=True)),
        link_attributes=[edge_defaults | _data(edge, keys) for edge in edges],
    )


def _entry(key: Element, text: str | None) -> tuple[str, Any]:
    return key.get("attr.name") or required(key, "id"), parse_value(text or "", key.get("attr.type", "string"))


def _defaults(keys: dict[str | None, Element], owner: str) -> dict[str, Any]:
    owned = (key for key in keys.values() if key.get("for", "all") in (owner, "all"))
    return dict(_entry(key, default) for key in owned if (default := key.findtext("default")))


def _data(element: Element, keys: dict[str | None, Element]) -> dict[str, Any]:
    plain = ((required(data, "key"), data.text) for data in element.findall("data") if not len(data))
    return dict(_entry(keys[key], text) if key in keys else (key, text or "") for key, text in plain)


def _drawing(node: Element) -> dict[str, Any]:
    """The label and the position in yEd's own elements."""
    found: dict[str, Any] = {}
    if label := (node.findtext("data//NodeLabel") or "").strip():
        found["label"] = label
    if (geometry := node.find("data//Geometry")) is not None:
        found |= {axis: parse_value(geometry.get(axis, "0"), "double") for axis in "xy"}
    return found


def write(network: Exported) -> str:
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    link_records = [{"weight": weight, **attributes} for *_, weight, attributes in network.links]
    keys: dict[tuple[str, str], str] = {}
    for owner, records in (("node", network.node_attributes), ("edge", link_records)):
        for name, kind in attribute_types(records).items():
            keys[owner, name] = f"d{len(keys)}"
            SubElement(root, "key", {"id": keys[owner, name], "for": owner, "attr.name": name, "attr.type": kind})
    graph = SubElement(root, "graph", edgedefault="undirected")
    elements = [SubElement(graph, "node", id=node) for node in network.ids]
    elements += [SubElement(graph, "edge", source=network.ids[i], target=network.ids[j]) for i, j, *_ in network.links]
    for element, record in zip(elements, network.node_attributes + link_records, strict=True):
        for name, value in record.items():
            SubElement(element, "data", key=keys[element.tag, name]).text = value_text(value)
    return xml_text(root)
