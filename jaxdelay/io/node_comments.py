"""Node labels and attributes as comments, for formats that have no place for them."""

import json
from collections.abc import Hashable, Iterable

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported, records
from jaxdelay.network.attributes import Attributes


def write_node_comments(network: Exported, sign: str) -> list[str]:
    """One line to a node."""
    nodes = zip(network.ids, records(network.of_nodes, len(network.ids)), strict=True)
    return [f"{sign} node {json.dumps(node)}" for node in nodes]


def read_node_comments(comments: Iterable[str]) -> dict[Hashable, Attributes]:
    """The attributes of each node, in order, from a file that has the mark."""
    texts = [comment.lstrip("#% \t") for comment in comments]
    entries = [text.removeprefix("node ") for text in texts if text.startswith("node [")]
    try:
        nodes = json.loads("[" + ",".join(entries) + "]")  # one call is far quicker than one to a node
        return {str(node): dict(attributes) for node, attributes in nodes}
    except (ValueError, TypeError, RecursionError):
        raise InputError("a `node` comment is damaged; restore it, or delete all of them") from None
