"""Node-link JSON, as networkx, D3 and Cytoscape write it."""

import json
import re
from collections.abc import Hashable, Sequence
from itertools import count
from typing import Any

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.formats import edge_list
from jaxdelay.io.source import Source
from jaxdelay.io.tables.columns import COORDINATES
from jaxdelay.io.tables.table import Table
from jaxdelay.network.attributes import names_in
from jaxdelay.network.mark import MARK_KEY, Mark
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.words import words_in

Json = Any
NodePair = tuple[Hashable, Hashable]

_ENDS = (("source", "target"), ("from", "to"))
_PLACE = re.compile(r"\b(?:loc|pos|coord|geo|gps|point|place|lat)")  # a velocity has an x and a y too


def read(source: Source) -> RawGraph:
    document = _node_link(_parse(source.text))
    nodes = _records(document, "nodes")
    lists_only_nodes = nodes and document.keys().isdisjoint(["links", "edges", "graph"])
    links = [] if lists_only_nodes else _records(document, "links", "edges")
    for record in (*nodes, *links):
        _flatten(record)
    if lists_only_nodes or (links and source.rules.where and not nodes):
        return edge_list.read_rows(_table(nodes or links, source))
    ends = next((ends for ends in _ENDS if all(link.keys() >= set(ends) for link in links)), None)
    if ends is None:
        raise InputError("a link has no source or no target; give it both")
    written = [(link.pop(ends[0]), link.pop(ends[1])) for link in links]
    key = _id_key(nodes, [end for pair in written for end in pair], source.notes)
    pairs = [(_hashable(u, key), _hashable(v, key)) for u, v in written]
    used = dict.fromkeys(end for pair in pairs for end in pair)
    ids = [_hashable(node.pop(key)) for node in nodes] if key else list(range(len(nodes)))
    if not nodes and document.get("nodes_are_implied"):
        ids = list(used)
        nodes = [{} for _ in used]
    elif not used.keys() <= set(ids):
        pairs = _by_position(pairs, ids, source.notes)
    parents = set()
    if "elements" in document:  # only to Cytoscape is a node's parent a group
        parents = {_hashable(node["parent"]) for node in nodes if node.get("parent") is not None}
    raw = RawGraph.from_pairs(ids, pairs, [node for node in ids if node in parents])
    raw.weight_names = ("weight", "value")
    raw.link_attributes = links
    raw.node_attributes = dict(zip(ids, nodes, strict=True))
    raw.directed = document["directed"] in (True, "true") if "directed" in document else None
    of_graph = document["graph"] if isinstance(document.get("graph"), dict) else {}
    raw.mark = Mark.find(of_graph.get(MARK_KEY))
    raw.graph_attributes = {"crs": of_graph["crs"]} if "crs" in of_graph else {}
    return raw


def _flatten(record: dict[str, Json]) -> None:
    """Bring up the attributes that graphology keeps apart, and coordinates such as those in a `location`."""
    if isinstance(record.get("attributes"), dict):
        record.update(record.pop("attributes"))
    for inner in [one for key, one in record.items() if isinstance(one, dict) and _PLACE.search(words_in(key))]:
        if sum(key.casefold() in COORDINATES for key in inner) >= 2:
            record.update(inner | record)


def _table(records: list[dict[str, Json]], source: Source) -> Table:
    """Records of one kind, as the rows of a table. Messages call the first one line 1."""
    header = names_in(records)
    rows = [["" if record.get(name) is None else str(record[name]) for name in header] for record in records]
    return Table([header, *rows], list(range(len(rows) + 1)), ",", source.rules, source.notes, known=source.known)


def _id_key(nodes: list[dict[str, Json]], ends: list[Json], notes: list[str]) -> str | None:
    """The key by which the links name the nodes: a usual one, or any other whose values are all their ends."""
    shared = [key for key in names_in(nodes[:1]) if all(node.get(key) is not None for node in nodes)]
    usual = [key for key in ("id", "key", "name") if key in shared]
    may_be_places = all(isinstance(end, int) and end <= len(nodes) for end in ends)
    endings = ("nodeid", "node_id") if usual else "id"  # of the keys that are likelier than places
    for key in usual + [key for key in shared if key.casefold().endswith(endings) or not may_be_places]:
        ids = {str(node[key]) for node in nodes}
        if len(ids) == len(nodes) and all(str(end.get(key) if isinstance(end, dict) else end) in ids for end in ends):
            notes += [] if key in usual else [f"took the ids of the nodes from {key!r}"]
            return key
    if not usual and any("id" in node for node in nodes):
        raise InputError("a node has no id; give it one")
    return usual[0] if usual else None


def _by_position(pairs: list[NodePair], ids: Sequence[Hashable], notes: list[str]) -> list[NodePair]:
    """Ends that are no ids may be places in the list of nodes: D3 and early networkx count from 0, R from 1."""
    used = {end for pair in pairs for end in pair}
    if set(map(str, used)) <= set(map(str, ids)):
        return pairs  # they are ids after all, as numbers in one place and as text in the other
    for first in (0, 1):
        position: dict[Hashable, Hashable] = dict(enumerate(ids, first))
        if used <= position.keys():
            notes.append(f"read the ends of the links as positions in the list of nodes, from {first}")
            return [(position[u], position[v]) for u, v in pairs]
    return pairs


def _node_link(document: Json) -> Json:
    """Cytoscape's elements, a JSON Graph or a bare list of links, in the shape that networkx writes."""
    if isinstance(document, list) and all(isinstance(one, dict) for one in document):
        if not any(set(ends) <= one.keys() for ends in (*_ENDS, ["data"]) for one in document):
            return {"nodes": document}
        if not all("data" in one for one in document):
            return {"nodes": [], "links": document, "nodes_are_implied": True}
        document = {"elements": document}
    if not isinstance(document, dict):
        return document
    graph = document.get("graph")
    if "nodes" not in document and isinstance(graph, dict) and "nodes" in graph:
        return _of_json_graph(graph)
    options = document.get("options")  # graphology's
    if isinstance(options, dict) and options.get("type") in ("directed", "undirected"):
        document.setdefault("directed", options["type"] == "directed")
    return _of_cytoscape(document) if "elements" in document else document


def _of_json_graph(graph: dict[str, Json]) -> dict[str, Json]:
    if isinstance(graph["nodes"], dict):
        graph["nodes"] = [{"id": key, **(one if isinstance(one, dict) else {})} for key, one in graph["nodes"].items()]
    for link in _records(graph, "edges", "links"):
        link["attributes"] = link.pop("metadata", None) or link.get("attributes") or {}
    return {"directed": "edges" in graph} | graph  # a JSON Graph is directed unless it says otherwise


def _of_cytoscape(document: dict[str, Json]) -> dict[str, Json]:
    if isinstance(document["elements"], list):
        elements = _records(document, "elements")
    else:
        elements = _records(document["elements"], "nodes") + _records(document["elements"], "edges")
    nodes = []
    links = []
    for element in elements:
        if not isinstance(element.get("data"), dict):
            raise InputError("an element of the Cytoscape JSON has no data; export it again")
        record = dict(element["data"])
        if isinstance(element.get("position"), dict):
            record |= element["position"]
        if "source" in record and "target" in record:
            links.append(record)
            continue
        if "name" in record and str(record["name"]) != str(record.get("id")):
            record.setdefault("label", record["name"])
        nodes.append(record)
    return document | {"nodes": nodes, "links": links, "graph": document.get("data")}


def _parse(text: str) -> Json:
    limits.check_items(max(text.count("{") + text.count("["), text.count(",") // 8), "JSON values")
    try:
        document = json.loads(text)
    except RecursionError:
        raise InputError("the JSON nests too deep; export a flat graph") from None
    except ValueError as error:
        if str(error).startswith("Extra data") and text.lstrip().partition("\n")[0].rstrip(",; \t").endswith("}"):
            raise InputError("line 1 is JSON by itself; put # before it if a table follows, or make one list") from None
        raise InputError(f"the JSON is cut off or damaged ({error}); fetch or save it again") from None
    _check_nesting(document)
    return document


def _check_nesting(document: Json) -> None:
    level = [document]
    for depth in count(1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        limits.check_depth(depth)
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]


def _records(document: Json, *keys: str) -> list[dict[str, Json]]:
    found = next((document[key] for key in keys if key in document), None) if isinstance(document, dict) else None
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise InputError(f"the JSON has no list of {' or '.join(keys)}; save it with networkx's node_link_data")
    return found


def _hashable(value: Json, key: str | None = None) -> Hashable:
    """JSON has no tuples, so networkx writes them as lists."""
    if isinstance(value, dict):  # D3 puts the whole node in the link
        return _hashable(value.get(key or "id"))
    if value is None:
        raise InputError("a node or an end of a link has no id; give it one")
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
