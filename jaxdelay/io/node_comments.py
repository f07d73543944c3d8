"""Node labels and attributes as comments, for formats that have no place for them."""

import json
from collections.abc import Hashable, Iterable

from jaxdelay.errors import InputError
from jaxdelay.io.exported import Exported
from jaxdelay.network.attributes import Attributes
from jaxdelay.network.mark import Mark


def write_node_comments(network: Exported, sign: str) -> list[str]:
    """The version's line, then one line to a node."""
    nodes = zip(network.ids, network.node_attributes, strict=True)
    return [f"{sign} {Mark()}", *(f"{sign} node {json.dumps([node, attributes])}" for node, attributes in nodes)]


def read_node_comments(comments: Iterable[str]) -> dict[Hashable, Attributes]:
    """The attributes of each node, in order. Empty for a file that another program wrote."""
    comments = [comment.lstrip("#% \t") for comment in comments]
    if not Mark.find(*comments):
        return {}
    try:
        nodes = [json.loads(comment[5:]) for comment in comments if comment.startswith("node [")]
        return {str(node): dict(attributes) for node, attributes in nodes}
    except (ValueError, TypeError, RecursionError):
        raise InputError("a `node` comment is damaged; restore it, or delete all of them") from None
