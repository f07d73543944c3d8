"""GEXF, Gephi's format."""

from collections.abc import Container, Sequence
from xml.etree.ElementTree import Element

from jaxdelay.errors import InputError
from jaxdelay.io import xml_tree as xml
from jaxdelay.io.exported import AttributeColumns, Exported, Scalar, renamed
from jaxdelay.io.source import Source
from jaxdelay.io.xml_tree import declared_type, elements, escaped, parse_value, required, wrapped
from jaxdelay.network.losses import LossColumn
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
    rules = source.rules
    root = xml.read_xml(source, "gexf")
    graph = xml.only_graph(root)
    nodes = list(graph.iter("node"))
    edges = list(graph.iter("edge"))
    of_nodes = _Declared(graph, "node")
    of_edges = _Declared(graph, "edge")
    ids = [required(node, "id") for node in nodes]
    parents = {node.get("pid") for node in nodes} | {parent.get("for") for parent in graph.iter("parent")}
    parents |= {node.get("id") for node in nodes if node.find("nodes/node") is not None}
    pairs = [(required(edge, "source"), required(edge, "target")) for edge in edges]
    raw = RawGraph.from_pairs(ids, pairs, [key for key in ids if key in parents])
    default = graph.get("defaultedgetype", "undirected")
    raw.directed = [edge.get("type", default).lower() == "directed" for edge in edges]
    raw.node_attributes = {key: of_nodes.values(node) | _shown(node) for key, node in zip(ids, nodes, strict=True)}
    weight_name = None if rules.unweighted else rules.weight or "weight"
    latency_name = rules.latency_column[0] if rules.latency_column else None
    loss = LossColumn.of(rules)
    fixed = {str(name).casefold() for name in (weight_name, latency_name, loss and loss.name) if name}
    raw.link_attributes = [_link_attributes(edge, of_edges.values(edge, fixed)) for edge in edges]
    raw.mark = Mark.find(root.findtext("meta/creator"))
    timed = (not _TIMES.isdisjoint(one.attrib) or one.find("spells") is not None for one in (*edges, *nodes))
    if graph.get("mode") == "dynamic" or any(timed):
        raw.notes.append("read the dynamic graph as one, with the links of all times")
    return raw


def _shown(node: Element) -> dict[str, Scalar]:
    found: dict[str, Scalar] = {}
    label = node.get("label")
    if label and label != node.get("id"):
        found["label"] = label
    position = node.find("position")
    if position is not None:
        found |= {axis: parse_value(position.get(axis, "0"), "double") for axis in "xy"}
    return found


def _link_attributes(edge: Element, found: dict[str, Scalar]) -> dict[str, Scalar]:
    found = {"weight" if name.casefold() == "weight" else name: value for name, value in found.items()}
    label = edge.get("label")
    if label:
        found["label"] = label
    weight = edge.get("weight")
    # A dynamic weight is an attribute, beside which Gephi may leave the default.
    is_default = "weight" in found and weight in ("1", "1.0")
    if weight is not None and not is_default:
        found["weight"] = weight
    return found


def write(network: Exported) -> str:
    mark = network.mark
    ids = list(map(escaped, network.ids))
    indent = " " * 6

    # GEXF has places of its own for labels, positions and weights. The rest are declared attributes.
    of_nodes = dict(network.of_nodes)
    stated_labels = of_nodes.pop("label", [None] * len(ids))
    labels = [key if label is None else escaped(str(label)) for key, label in zip(ids, stated_labels, strict=True)]
    positions = _take_positions(of_nodes, len(ids))
    of_edges = renamed({**network.values, **network.of_links}, {"key"})  # networkx cannot open an edge with a key
    weights = of_edges.pop("weight")
    node_types, node_values = _attributes("node", of_nodes)
    edge_types, edge_values = _attributes("edge", of_edges)

    node_tags = (f'id="{key}" label="{label}"' for key, label in zip(ids, labels, strict=True))
    nodes = elements("node", node_tags, [*node_values, positions], indent)
    links = enumerate(zip(network.sources, network.targets, weights, strict=True))
    edge_tags = (f'id="{k}" source="{ids[i]}" target="{ids[j]}" weight="{weight!r}"' for k, (i, j, weight) in links)
    edges = elements("edge", edge_tags, edge_values, indent)
    meta = f"  <meta>\n    <creator>{mark}</creator>\n  </meta>\n" if mark.says_anything else ""
    edge_type = "directed" if mark.directed else "undirected"
    return (
        f'{xml.DECLARATION}<gexf xmlns="{_NAMESPACE}" xmlns:viz="{_NAMESPACE}/viz" version="1.2">\n{meta}'
        f'  <graph defaultedgetype="{edge_type}" mode="static">\n'
        f"{node_types}{edge_types}    <nodes>\n{nodes}    </nodes>\n"
        f"    <edges>\n{edges}    </edges>\n  </graph>\n</gexf>\n"
    )


def _take_positions(of_nodes: dict[str, Sequence[Scalar | None]], count: int) -> list[str]:
    """The element of each node whose x and y are numbers. These values are taken out of the columns."""
    xs = of_nodes.get("x", [None] * count)
    ys = of_nodes.get("y", [None] * count)
    positions = []
    for x, y in zip(xs, ys, strict=True):
        is_placed = type(x) in (int, float) and type(y) in (int, float)
        positions.append(f'        <viz:position x="{x}" y="{y}" z="0.0" />\n' if is_placed else "")
    for axis in "xy":
        if axis in of_nodes:
            of_nodes[axis] = [None if taken else value for taken, value in zip(positions, of_nodes[axis], strict=True)]
    return positions


def _attributes(owner: str, columns: AttributeColumns) -> tuple[str, list[list[str]]]:
    """The declaration of the attributes of nodes or edges, and each one's values if there are any."""
    kept = [(name, column) for name, column in columns.items() if any(value is not None for value in column)]
    if not kept:
        return "", []
    types = (f'id="{k}" title="{escaped(name)}" type="{declared_type(cells)}"' for k, (name, cells) in enumerate(kept))
    values = [wrapped(f'          <attvalue for="{k}" value="', column, '" />\n') for k, (_, column) in enumerate(kept)]
    declared = elements("attribute", types, (), " " * 6)
    rows = map("".join, zip(*values, strict=True))
    blocks = [f"        <attvalues>\n{row}        </attvalues>\n" if row else "" for row in rows]
    return (f'    <attributes class="{owner}" mode="static">\n{declared}    </attributes>\n', [blocks])
