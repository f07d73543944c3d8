"""GraphML, as networkx, igraph, Gephi and yEd write it."""

from xml.etree.ElementTree import Element

from jaxdelay.errors import InputError
from jaxdelay.io import xml_tree as xml
from jaxdelay.io.exported import AttributeColumns, Exported, Scalar
from jaxdelay.io.source import Source
from jaxdelay.io.xml_tree import elements, escaped, parse_value, required, wrapped
from jaxdelay.network.mark import MARK_KEY, Mark
from jaxdelay.network.raw_graph import RawGraph


def read(source: Source) -> RawGraph:
    root = xml.read_xml(source, "graphml")
    graph = xml.only_graph(root)
    if graph.find(".//hyperedge") is not None:
        raise InputError("the graph has hyperedges; replace each with links between two nodes")
    keys = {key.get("id"): key for key in root.findall("key")}
    edges = list(graph.iter("edge"))
    nodes = list(graph.iter("node"))
    if graph.find(".//locator") is not None:
        raise InputError("a part of the graph is in another file, named by a <locator>; save it all in one")
    ids = [required(node, "id") for node in nodes]
    groups = [key for key, node in zip(ids, nodes, strict=True) if node.find("graph") is not None]
    pairs = [(required(edge, "source"), required(edge, "target")) for edge in edges]
    raw = RawGraph.from_pairs(ids, pairs, groups)
    node_defaults = _defaults(keys, "node")
    edge_defaults = _defaults(keys, "edge")
    attributes = [node_defaults | _drawing(node) | _data(node, keys) for node in nodes]
    for found in attributes:
        if "name" in found and all(node.startswith("n") for node in ids[:2]):  # igraph's ids are n0, n1, …
            found.setdefault("label", found["name"])
    raw.node_attributes = dict(zip(ids, attributes, strict=True))
    raw.link_attributes = [edge_defaults | _data(edge, keys) for edge in edges]
    of_graph = _data(root, keys) | _data(graph, keys)
    raw.mark = Mark.find(of_graph.get(MARK_KEY))
    raw.graph_attributes = {"crs": of_graph["crs"]} if "crs" in of_graph else {}
    defaults: dict[Element, str] = {}
    for each in graph.iter("graph"):  # a nested graph comes after the one that holds it, and has a default of its own
        stated = each.get("edgedefault")
        if stated:
            defaults |= dict.fromkeys(each.iter("edge"), str(stated.lower() == "directed"))
    arcs = [edge.get("directed", defaults.get(edge)) for edge in edges]
    raw.directed = [str(arc).lower() in ("true", "1") for arc in arcs] if any(arcs) else None
    return raw


def _entry(key: Element, text: str | None) -> tuple[str, Scalar]:
    name = key.get("attr.name") or required(key, "id")
    return name, parse_value(text or "", key.get("attr.type", "string"))


def _defaults(keys: dict[str | None, Element], owner: str) -> dict[str, Scalar]:
    owned = (key for key in keys.values() if key.get("for", "all") in (owner, "all"))
    return dict(_entry(key, key.findtext("default")) for key in owned if key.findtext("default"))


def _data(element: Element, keys: dict[str | None, Element]) -> dict[str, Scalar]:
    found = {}
    for data in element.findall("data"):
        if len(data):  # it holds elements, such as yEd's drawing
            continue
        key = required(data, "key")
        if key in keys:
            name, value = _entry(keys[key], data.text)
            found[name] = value
        else:
            found[key] = data.text or ""
    return found


def _drawing(node: Element) -> dict[str, Scalar]:
    """The label and the position in yEd's own elements."""
    found: dict[str, Scalar] = {}
    if not any(len(data) for data in node):
        return found
    label = (node.findtext("data//NodeLabel") or "").strip()
    if label:
        found["label"] = label
    geometry = node.find("data//Geometry")
    if geometry is not None:
        found |= {axis: parse_value(geometry.get(axis, "0"), "double") for axis in "xy"}
    return found


def write(network: Exported) -> str:
    mark = network.mark
    ids = list(map(escaped, network.ids))
    keys = []

    def data(owner: str, columns: AttributeColumns, indent: str = " " * 6) -> list[list[str]]:
        """The markup of each column. Its declaration is added to `keys`."""
        found = []
        for name, column in columns.items():
            key = f"d{len(keys)}"
            kind = xml.declared_type(column)
            keys.append(f'  <key id="{key}" for="{owner}" attr.name="{escaped(name)}" attr.type="{kind}" />\n')
            found.append(wrapped(f'{indent}<data key="{key}">', column, "</data>\n"))
        return found

    ends = (f'source="{ids[i]}" target="{ids[j]}"' for i, j in zip(network.sources, network.targets, strict=True))
    nodes = elements("node", (f'id="{node}"' for node in ids), data("node", network.of_nodes), "    ")
    edges = elements("edge", ends, data("edge", {**network.values, **network.of_links}), "    ")
    marked = data("graph", {MARK_KEY: [str(mark)]}, "    ")[0][0] if mark.says_anything else ""
    return (
        f'{xml.DECLARATION}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n{"".join(keys)}'
        f'  <graph edgedefault="{"directed" if mark.directed else "undirected"}">\n{marked}{nodes}{edges}'
        "  </graph>\n</graphml>\n"
    )
