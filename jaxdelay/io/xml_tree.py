"""XML in and out, and the typed attributes that GraphML and GEXF share."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from xml.etree.ElementTree import Element, ParseError, fromstring

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring as without_entities

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.exported import Scalar
from jaxdelay.io.source import Source

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"} | {one: f"&#{ord(one)};" for one in "\t\n\r\ufeff"}
)
_OTHER_ROOTS = {"graph": "XGMML", "gxl": "GXL", "osm": "OpenStreetMap", "RDF": "RDF or CIM", "network": "SNDlib"}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PARSERS = {"int": int, "integer": int, "long": int, "float": float, "double": float}


def read_xml(source: Source, root_tag: str) -> Element:
    """The root element, with every namespace removed, since programs disagree on them."""
    start = source.text.find("<")
    # The declaration must come first, and may name an encoding that the text is no longer in.
    text = source.text[:start] + re.sub(r"\A<\?xml[^>]*\?>", "", source.text[start:])
    limits.check_items(text.count("<") - text.count("</"), "XML elements")
    # Only a DOCTYPE can declare entities, and the parser that refuses them is the slower one.
    parse = without_entities if "<!DOCTYPE" in text else fromstring
    try:
        root = parse(text)
    except DefusedXmlException:
        raise InputError("the XML declares entities, which are never expanded; remove its DOCTYPE") from None
    except ParseError as error:
        raise InputError(f"the XML is cut off or damaged ({error}); fetch or save it again") from None
    level = [root]
    depth = 0
    while level:
        depth += 1
        limits.check_depth(depth)
        bare = {tag: tag.rpartition("}")[2] for tag in {element.tag for element in level}}
        for element in level:
            element.tag = bare[element.tag]
        level = list(chain.from_iterable(level))
    if root.tag != root_tag:
        called = f" ({_OTHER_ROOTS[root.tag]})" if root.tag in _OTHER_ROOTS else ""
        raise InputError(f"the XML holds <{root.tag}>{called}, not <{root_tag}>; export it as GraphML or GEXF")
    return root


def only_graph(root: Element) -> Element:
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"the file holds {len(graphs)} graphs; save one to a file")
    return graphs[0]


def required(element: Element, name: str) -> str:
    value = element.get(name)
    if value is None:
        raise InputError(f"a <{element.tag}> has no {name}; give it one")
    return value


def parse_value(text: str, kind: str) -> Scalar:
    """A value of a declared type. One that is not of its type stays text."""
    try:
        if kind == "boolean":
            return _BOOLEANS[text.strip().lower()]
        return _PARSERS[kind](text.replace("_", "?"))  # Python would read 1_2 as 12
    except (KeyError, ValueError):
        return text


def declared_type(column: Iterable[Scalar | None]) -> str:
    """The narrowest type that holds all the values."""
    found = set(map(type, column)) - {type(None)}
    for kind, types in (("boolean", {bool}), ("long", {int}), ("double", {int, float})):
        if found <= types:
            return kind
    return "string"


def escaped(value: Scalar) -> str:
    """A value as it stands in XML, between tags or between double quotes."""
    if not isinstance(value, str):
        return repr(value).lower()
    if value.isalnum():
        return value
    found = _FORBIDDEN.search(value)
    if found:
        raise InputError(f"XML cannot hold the character {found[0]!r} of a label or attribute; write .gml")
    return value.translate(_ESCAPES)


def wrapped(before: str, column: Iterable[Scalar | None], after: str) -> list[str]:
    """Each value between two pieces of markup, and nothing for a missing one."""
    return ["" if value is None else f"{before}{escaped(value)}{after}" for value in column]


def elements(tag: str, attributes: Iterable[str], contents: Sequence[Iterable[str]], indent: str) -> str:
    """One element to each of `attributes`, which holds its piece of each of `contents`."""
    bodies = map("".join, zip(*contents, strict=True)) if contents else repeat("")
    closings = (f">\n{body}{indent}</{tag}>" if body else " />" for body in bodies)
    return "".join([f"{indent}<{tag} {own}{closing}\n" for own, closing in zip(attributes, closings, strict=False)])
