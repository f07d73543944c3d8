"""Node-link JSON, as networkx and D3 write it."""

import json
from collections.abc import Hashable
from typing import Any

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.source import Source
from jaxdelay.network.raw_graph import RawGraph


def read(source: Source) -> RawGraph:
    document = _parse(source.text)
    nodes, links = _records(document, "nodes"), _records(document, "links", "edges")
    if not all("source" in link and "target" in link for link in links):
        raise InputError("a link has no source or no target; give it both")
    pairs = [(_hashable(link.pop("source")), _hashable(link.pop("target"))) for link in links]
    ends = {end for pair in pairs for end in pair}
    key = next((key for key in ("id", "key", "name") if all(key in node for node in nodes)), None)
    if key is None and any("id" in node for node in nodes):
        raise InputError("a node has no id; give it one")
    ids = [_hashable(node.pop(key)) for node in nodes] if key else list(range(len(nodes)))
    if ends.isdisjoint(ids) and ends <= set(range(len(ids))):  # as D3 and early networkx do
        source.notes.append("read the ends of the links as positions in the list of nodes")
        position = dict(enumerate(ids))
        pairs = [(position[u], position[v]) for u, v in pairs]  # pyright: ignore[reportArgumentType]
    for link in links:
        if isinstance(link.get("attributes"), dict):  # graphology keeps them apart
            link.update(link.pop("attributes"))
    return RawGraph.from_pairs(
        ids,
        pairs,
        weight_names=("weight", "value"),
        directed=document.get("directed") in (True, "true"),
        node_attributes=dict(zip(ids, nodes, strict=True)),
        link_attributes=links,
    )


def _parse(text: str) -> Any:
    limits.check_items(max(text.count("{") + text.count("["), text.count(",") // 8), "JSON values")
    try:
        document = json.loads(text)
    except RecursionError:
        raise InputError("the JSON nests too deep; export a flat graph") from None
    except ValueError as error:
        raise InputError(f"the JSON is cut off or damaged ({error}); fetch or save it again") from None
    level, depth = [document], 0
    while level := [item for item in level if isinstance(item, dict | list)]:
        limits.check_depth(depth := depth + 1)
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return document


def _records(document: Any, *keys: str) -> list[dict[str, Any]]:
    found = next((document[key] for key in keys if key in document), None) if isinstance(document, dict) else None
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise InputError(f"the JSON has no list of {' or '.join(keys)}; save it with networkx's node_link_data")
    return found


def _hashable(value: Any) -> Hashable:
    """JSON has no tuples, so networkx writes them as lists."""
    if isinstance(value, dict):  # D3 puts the whole node in the link
        return _hashable(value.get("id"))
    if value is None:
        raise InputError("a node or an end of a link has no id; give it one")
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
