"""XML in and out, and the typed attributes that GraphML and GEXF share."""

import io
import re
from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element, ParseError, indent, tostring

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.exported import Scalar
from jaxdelay.io.source import Source

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PARSERS = {"int": int, "integer": int, "long": int, "float": float, "double": float}


def read_xml(source: Source, root_tag: str) -> Element:
    """The root element, with every namespace removed, since programs disagree on them."""
    start = source.text.find("<")
    # The declaration must come first, and may name an encoding that the text is no longer in.
    text = source.text[:start] + re.sub(r"\A<\?xml[^>]*\?>", "", source.text[start:])
    limits.check_items(text.count("<") - text.count("</"), "XML elements")
    depth, element = 0, Element("")
    try:
        for event, element in iterparse(io.StringIO(text), ("start", "end")):
            depth += 1 if event == "start" else -1
            limits.check_depth(depth)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError("the XML declares entities, which are never expanded; remove its DOCTYPE") from None
    except ParseError as error:
        raise InputError(f"the XML is cut off or damaged ({error}); fetch or save it again") from None
    if element.tag != root_tag:
        raise InputError(f"the XML holds <{element.tag}>, not <{root_tag}>; export the network as GraphML or GEXF")
    return element


def only_graph(root: Element) -> Element:
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"the file holds {len(graphs)} graphs; save one to a file")
    return graphs[0]


def required(element: Element, name: str) -> str:
    if (value := element.get(name)) is None:
        raise InputError(f"a <{element.tag}> has no {name}; give it one")
    return value


def parse_value(text: str, kind: str) -> Scalar:
    """A value of a declared type. One that is not of its type stays text."""
    try:
        return _BOOLEANS[text.strip().lower()] if kind == "boolean" else _PARSERS[kind](text.replace("_", "?"))
    except (KeyError, ValueError):
        return text


def attribute_types(records: Iterable[Mapping[str, Scalar]]) -> dict[str, str]:
    """For each attribute, the narrowest declared type that holds all its values."""
    kinds: dict[str, set[type]] = {}
    for record in records:
        for name, value in record.items():
            kinds.setdefault(name, set()).add(type(value))
    fitting = (("boolean", {bool}), ("long", {int}), ("double", {int, float}))
    return {name: next((kind for kind, held in fitting if found <= held), "string") for name, found in kinds.items()}


def value_text(value: Scalar) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def xml_text(root: Element) -> str:
    indent(root)
    text = tostring(root, encoding="unicode").replace("\r", "&#13;").replace("\ufeff", "&#65279;")
    if found := _FORBIDDEN.search(text):
        raise InputError(f"XML cannot hold the character {found[0]!r} of a label or attribute; write .gml")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'
