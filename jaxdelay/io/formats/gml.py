"""GML. networkx's reader refuses repeated labels and links, which published files are full of."""

import html
import math
import re
from collections.abc import Iterator
from functools import lru_cache

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.exported import Exported, Scalar, renamed
from jaxdelay.io.source import Source
from jaxdelay.io.tables.cells import INTEGER, typed
from jaxdelay.network.attributes import record_at
from jaxdelay.network.mark import MARK_KEY, Mark
from jaxdelay.network.raw_graph import RawGraph

Entries = list[tuple[str, "Scalar | Entries"]]

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&(?:#(\d{1,7})|#[xX]([0-9a-fA-F]{1,6})|\w{1,30});")
# GML's ids are integers and networkx wants labels that differ, so any other id or label goes under these keys.
_OWN_ID = "jaxdelayId"
_OWN_LABEL = "jaxdelayLabel"


def read(source: Source) -> RawGraph:
    top = _parse(source.text)
    graphs = _blocks(top, "graph")
    if len(graphs) != 1:
        raise InputError(f"the file holds {len(graphs)} GML graphs; save one to a file, or choose another --format")
    graph = {key.lower(): value for key, value in graphs[0]}
    is_own = Mark.find(dict(top).get("Creator"))
    mark = is_own or Mark.find(graph.get(MARK_KEY))  # the one that networkx passes on
    blocks = list(_nested(graphs[0], "node"))
    nodes = list(map(_record, blocks))
    edges = list(map(_record, _nested(graphs[0], "edge")))
    ids = [_take(node, "id", "a node") for node in nodes]
    # yEd flags a group with isGroup, and gives its members its id as their gid.
    has_groups = any("isGroup" in node for node in nodes)
    holders = {str(node["gid"]) for node in nodes if "gid" in node} if has_groups else ()
    groups = [
        key
        for key, node, block in zip(ids, nodes, blocks, strict=True)
        if node.get("isGroup") in (1, "1") or key in holders or any(_nested(block, "node"))
    ]
    pairs = [(_take(edge, "source", "an edge"), _take(edge, "target", "an edge")) for edge in edges]
    raw = RawGraph.from_pairs(ids, pairs, () if mark else groups)
    raw.weight_names = ("weight", "value")
    raw.link_attributes = edges
    raw.mark = mark
    raw.graph_attributes = {"crs": graph["crs"]} if "crs" in graph else {}
    raw.directed = graph.get("directed", 0) not in (0, "0")
    if mark:
        # networkx numbers the nodes anew, and keeps their labels.
        keys = ids if is_own else [node.get("label", key) for key, node in zip(ids, nodes, strict=True)]
        ids = [str(node.pop(_OWN_ID, key)) for key, node in zip(keys, nodes, strict=True)]
        raw.nodes = ids
    for key, node in zip(ids, nodes, strict=True):
        if _OWN_LABEL in node and mark:
            node["label"] = node.pop(_OWN_LABEL)
        if "name" in node and not mark:  # igraph's word for it
            node.setdefault("label", node["name"])
        if str(node.get("label")) == key:
            node.pop("label", None)
    raw.node_attributes = dict(zip(ids, nodes, strict=True))
    return raw


def _parse(text: str) -> Entries:
    limits.check_items(text.count("["), "GML blocks")
    open_blocks: list[Entries] = [[]]
    key = None
    for count, match in enumerate(_TOKEN.finditer(text)):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(open_blocks) > 1:
            open_blocks.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif key is None or token == "]":
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"line {line} has {token[:40]!r} where GML needs a key and its value; correct it")
        else:
            value = _token_value(token)
            open_blocks[-1].append((key, value))
            key = None
            if isinstance(value, list):
                open_blocks.append(value)
                limits.check_depth(len(open_blocks))
            limits.check_items(count // 8, "GML blocks")
    if key is not None or len(open_blocks) > 1:
        raise InputError("the file is cut off before its last ]; fetch or save it again")
    return open_blocks[0]


def _token_value(token: str) -> Scalar | Entries:
    """A number or a text, or an empty block for the bracket that opens one."""
    if token == "[":
        return []
    if token[0] == '"':
        return _unescaped(token.strip('"'))
    return typed(token)


def _unescaped(text: str) -> str:
    def character(entity: re.Match[str]) -> str:
        if not (entity[1] or entity[2]):
            return html.unescape(entity[0])
        code = int(entity[1]) if entity[1] else int(entity[2], 16)
        return chr(code) if code <= 0x10FFFF else entity[0]

    return _ENTITY.sub(character, text)


def _blocks(entries: Entries, key: str) -> list[Entries]:
    return [value for name, value in entries if name.lower() == key and isinstance(value, list)]


def _nested(entries: Entries, key: str) -> Iterator[Entries]:
    """The nodes or the edges of a graph, with those of the graphs that its nodes hold."""
    for name, value in entries:
        if isinstance(value, list) and name.lower() in ("graph", "node", key):
            if name.lower() == key:
                yield value
            yield from _nested(value, key)


def _record(block: Entries) -> dict[str, object]:
    """The single values of a node or an edge, with the position from its drawing."""
    record: dict[str, object] = {}
    for drawing in _blocks(block, "graphics"):
        record.update((key, value) for key, value in drawing if key in ("x", "y"))
    values: dict[str, list[Scalar]] = {}
    for key, value in block:
        if not isinstance(value, list):
            values.setdefault(key, []).append(value)
    for key, found in values.items():
        record[key] = found if len(found) > 1 else found[0]  # a repeated key is a list
    return record


def _take(record: dict[str, object], key: str, owner: str) -> str:
    if key not in record:
        raise InputError(f"{owner} has no {key}; give it one")
    return str(record.pop(key))


def write(network: Exported) -> str:
    numbered = all(INTEGER.fullmatch(node) and abs(int(node)) < 2**31 for node in network.ids)
    ids = [int(node) if numbered else position for position, node in enumerate(network.ids)]
    mark = network.mark
    lines = [f'Creator "{mark}"', "graph [", f'  {MARK_KEY} "{mark}"', f"  directed {mark.directed:d}"]
    for k, (number, node, name) in enumerate(zip(ids, network.ids, network.network.names, strict=True)):
        attributes = record_at(network.of_nodes, k)
        own: dict[str, Scalar] = {"id": number, "label": name}
        if not numbered or name != node:
            own[_OWN_ID] = node
        label = attributes.pop("label", node)
        if label != name:
            own[_OWN_LABEL] = label
        lines += _block("node", own, attributes)
    for k, (i, j) in enumerate(zip(network.sources, network.targets, strict=True)):
        own = {"source": ids[i], "target": ids[j], **record_at(network.values, k)}
        lines += _block("edge", own, record_at(network.of_links, k))
    return "\n".join([*lines, "]", ""])


def _block(kind: str, own: dict[str, Scalar], attributes: dict[str, Scalar]) -> Iterator[str]:
    yield f"  {kind} ["
    for key, value in (own | renamed(attributes, own, _as_key)).items():
        yield f"    {key} {_value_text(value)}"
    yield "  ]"


@lru_cache
def _as_key(name: str) -> str:
    key = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return key if key[:1].isalpha() else f"a{key}"  # a key begins with a letter


def _value_text(value: Scalar) -> str:
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, float) and math.isfinite(value):
        return repr(value) if "." in repr(value) else repr(value).replace("e", ".0e")  # a GML real needs its point
    # GML is ASCII, and has no other escape than an entity.
    text = re.sub(r'[^ -~]|["&]', lambda found: f"&#{ord(found[0])};", str(value))
    return f'"{text}"'
