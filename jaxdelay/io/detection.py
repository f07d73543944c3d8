"""Telling a file's format: by its content where that is distinctive, and else by its name."""

import re

from jaxdelay.errors import check_choice
from jaxdelay.io.foreign import refuse_foreign_bytes, refuse_foreign_text
from jaxdelay.io.formats import ALIASES, FORMATS, lgl, metis
from jaxdelay.io.source import Source

_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB ": "mat"}
_SIGNATURES = {
    # First, since their labels may look like any of the others.
    "csv": r"\Asource[,\t]target[,\t]|\A# jaxdelay format \d",
    "graphml": r"\A\s*<(?s:.*?)(?<=[<:])graphml[\s>]",
    "gexf": r"\A\s*<(?s:.*?)(?<=[<:])gexf[\s>]",
    "mtx": r"(?i)\A\s*%+ *matrix ?market\s+matrix",
    "pajek": r"(?im)^[ \t]*\*vertices\s+\d",
    "gml": r"(?m)^[ \t]*(?:Creator \"[^\"\n]*\" )?graph\s*\[(?!\s*\w+\s*=)",
    "matpower": r"(?m)^[ \t]*(?:function\s+mpc\b|mpc\.\w+\s*=|(?:\w+\.)?baseMVA\s*=)",
    "dimacs": r"\A(?:\s*+[c%#](?:[ \t].*)?\n)*+\s*p[ \t]+[a-z]{2,8}[ \t]+(?:\d+[ \t]+\d+|sp )",
    "gdf": r'(?i)\A\s*"?(?:node|edge)def\s*>',
    "tntp": r"(?im)^[ \t]*<(?:NUMBER OF (?:NODES|LINKS|ZONES)|END OF METADATA)>",
    "dl": r"(?i)\A\s*dl[\s,]+(?:n[mrc]?\s*=|n\s+\d+\s(?s:.*)\bdata\s*:|format\s*=)",
}
_HEAD = 2**16
# People give these extensions to tables too.
_LOOSE_SUFFIXES = ("net", "matrix", "adjacency", "laplacian", "mat", "xlsx", "xlsm", "excel")


def format_named(name: str) -> str:
    """The format that a user means by `name`."""
    name = str(name).lower().lstrip(".")
    name = ALIASES.get(name, name)
    check_choice("--format", name, FORMATS)
    return name


def is_workbook(source: Source) -> bool:
    return source.data.startswith(b"PK\x03\x04") and (b"xl/workbook." in source.data or source.suffix == "xlsx")


def detect_format(source: Source) -> str:
    """The name of the format that `source` is in."""
    refuse_foreign_bytes(source)
    for magic, name in _MAGIC.items():
        if source.data.startswith(magic) and b"\0" in source.data[:200]:
            return "xlsx" if is_workbook(source) else name
    if source.suffix == "mat" and b"\0" in source.data[:4]:  # version 4 has no signature
        return "mat"
    head = source.text[:_HEAD]
    for name, signature in _SIGNATURES.items():
        if re.search(signature, head):
            return name
    refuse_foreign_text(head, source.suffix)
    if re.match(r'\s*(?:\[\s*)?\{\s*"', head):
        return "json"
    if re.match(r"\s*<(?:[?!]|\w+[^<>]*>\s*<)", head):
        return "gexf" if source.suffix == "gexf" else "graphml"
    named = ALIASES.get(source.suffix, source.suffix)
    if named in FORMATS and source.suffix not in _LOOSE_SUFFIXES:
        return named
    if source.rules.ends or source.rules.delimiter:
        return "csv"
    if metis.fits(source):
        return "metis"
    return "lgl" if lgl.fits(source) else "csv"
