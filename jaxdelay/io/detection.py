"""Telling a file's format: by its content where that is distinctive, and else by its name."""

import re

from jaxdelay.errors import InputError, check_choice
from jaxdelay.io.formats import ALIASES, FORMATS, metis
from jaxdelay.io.source import Source

_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB ": "mat"}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"\x89HDF": "an HDF5 file; save the matrix as .npy, or in MATLAB with -v7",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened; save the graph as GraphML",
    rb"PAR1\x15": "a Parquet file; save the table as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it and give the network's file",
    rb"\x1f\x8b|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "an archive; unpack it and give the network's file",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
    rb"(?i)\s*<(!doctype )?html": "a web page; download the raw file instead",
    rb"\s*(strict )?(di)?graph( \S+)?\s*\{\s*\n": "a Graphviz file; convert it to GML with gv2gml",
}
_SIGNATURES = {
    "csv": r"\Asource[,\t]target[,\t]",  # first, since its labels may look like any of the others
    "graphml": r"\A\s*<(?s:.*?)(?<=[<:])graphml[\s>]",
    "gexf": r"\A\s*<(?s:.*?)(?<=[<:])gexf[\s>]",
    "json": r'\A\s*\{\s*"',
    "mtx": r"(?i)\A\s*%+ *matrix ?market\s+matrix",
    "pajek": r"(?im)^[ \t]*\*vertices\s+\d",
    "gml": r"(?m)^[ \t]*(?:Creator \"[^\"\n]*\" )?graph\s*\[",
    "matpower": r"(?m)^[ \t]*(?:function\s+mpc\b|mpc\.\w+\s*=)",
}
_HEAD = 2**16
# People give these extensions to tables too.
_LOOSE_SUFFIXES = ("net", "matrix", "adjacency", "laplacian")


def format_named(name: str) -> str:
    """The format that a user means by `name`."""
    name = str(name).lower().lstrip(".")
    name = ALIASES.get(name, name)
    check_choice("--format", name, FORMATS)
    return name


def detect_format(source: Source) -> str:
    """The name of the format that `source` is in."""
    for magic, name in _MAGIC.items():
        if source.data.startswith(magic) and b"\0" in source.data[:200]:
            return name
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, source.data[:300]):
            raise InputError(f"this is {what}")
    if source.suffix == "mat" and b"\0" in source.data[:4]:  # version 4 has no signature
        return "mat"
    head = source.text[:_HEAD]
    for name, signature in _SIGNATURES.items():
        if re.search(signature, head):
            return name
    if re.match(r"\s*<[?!]", head):
        return "gexf" if source.suffix == "gexf" else "graphml"
    named = ALIASES.get(source.suffix, source.suffix)
    if source.suffix == "adjlist":
        raise InputError("adjacency lists are not read; save the graph with networkx's write_edgelist or write_graphml")
    if named in FORMATS and named != "mat" and source.suffix not in _LOOSE_SUFFIXES:
        return named
    return "metis" if metis.fits(source) else "csv"
