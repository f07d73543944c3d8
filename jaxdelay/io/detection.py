"""Telling a file's format: by its content where that is distinctive, and else by its name.

Formats that are known and not read are refused by name, so that none is taken for a list of links.
"""

import re

from jaxdelay.errors import InputError, check_choice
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
_EXPORT = "export the network as GraphML, or its links as CSV"
_OLD_WORKBOOK = "an Excel workbook in the old format or with a password; save it as .xlsx without one, or as CSV"
_GRAPHVIZ = "a Graphviz DOT file; convert it to GML with gv2gml"
_ADJACENCY_LIST = "an adjacency list; save the graph with networkx's write_edgelist or write_graphml"
_SECTIONS = "a file in sections, of nodes and of links; save the links alone as a table, with one link to a line"
_POSE_GRAPH = "a g2o or TORO pose graph; list the two ids of each EDGE line as a link, in a table of their own"
_COMPLEX = "a complex matrix; give the real matrix of coupling gains, such as the imaginary part of an admittance"
_GRID = "convert it to a MATPOWER case, or export its branches as CSV"

_BY_BYTES = {
    rb"\xd0\xcf\x11\xe0": _OLD_WORKBOOK,
    rb"(?s)PK\x03\x04.*opendocument": "an OpenDocument spreadsheet; save it as .xlsx or CSV",
    rb"(?s)PK\x03\x04.*data\.pkl": "a PyTorch file, which is a pickle; save edge_index with numpy.save",
    rb"\x89HDF": "an HDF5 file; save the matrix as .npy, or in MATLAB with -v7",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened; save the graph as GraphML",
    rb"PAR1\x15": "a Parquet file; save the table as CSV",
    rb"ARROW1\0": "a Feather file; save the table as CSV",
    rb"SQLite format 3\0": "an SQLite database or a GeoPackage; export the links as CSV",
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": "R's own data; save it with write.csv, or igraph's write_graph",
    rb"\0\0\x27\x0a": "a shapefile; export the links, with the ids of their ends, as CSV",
    rb"\xe2\x9b\xbe gt": f"graph-tool's binary format; {_EXPORT}",
    rb"%PDF-": "a PDF document; copy the table into a spreadsheet and save it as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it and give the network's file",
    rb"\x1f\x8b|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "an archive; unpack it and give the network's file",
}
_COMMENTS = r"(?:\s++|/\*(?s:.*?)\*/|(?://|#|%%).*+)*+"
_BY_TEXT = {
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
    r"(?i)\A\s*<(!doctype )?(html|table)": "a web page; download the raw file instead",
    rf'(?i)\A{_COMMENTS}(strict\s+)?(di)?graph\b\s*("[^"]*"|\w+)?{_COMMENTS}\{{': _GRAPHVIZ,
    rf"\A{_COMMENTS}(graph|flowchart) (TD|TB|BT|LR|RL);?\s*\n": f"a Mermaid diagram; {_EXPORT}",
    r"(?m)^(?=.*\|)[ \t|:]*+-++[ \t:]*+\|[ \t|:-]*+$": "a Markdown table; save it as CSV",
    r"\\begin\{(tabular|tikzpicture|[pb]?matrix)": "LaTeX; save the table as CSV",
    r"\A#.*\n# GMT .*\n#.*\n": _ADJACENCY_LIST,
    r"\A(?:#.*\n)*+(?:\S+ 0\n)*+\S+ [1-9]\d*\n\S+ \{": _ADJACENCY_LIST,
    r"\A(?:#.*\n)*+(?:\w++ ?:(?: [ \w,\[\]]*+)?(?:\n+|\Z)){2,}+\Z": _ADJACENCY_LIST,
    rf"\A{_COMMENTS}LEDA\.GRAPH": f"a LEDA graph; {_EXPORT}",
    r"\A\s*\(tlp\s": f"a Tulip graph; {_EXPORT}",
    r"\A>>(di)?(graph|sparse)6<<": f"graph6 or sparse6; {_EXPORT}",
    r"(?im)^\*(node|tie) data\s*$": f"NetDraw's VNA; {_EXPORT}",
    r"\A(?:\d+(?: .*)?\n)++#\s*\n\d+ \d+": f"the Trivial Graph Format (TGF); {_EXPORT}",
    r"\A33D32945": f"a SteinLib STP file; {_EXPORT}",
    r"(?m)^(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION": f"a TSPLIB instance; {_EXPORT}",
    r"(?im)^\[(JUNCTIONS|PIPES|CONDUITS)\]": "an EPANET or SWMM input file; export its pipes as CSV",
    r"(?im)^(\[(nodes|vertices|links|edges|arcs)\]|@(nodes|edges|arcs))[,;]*$": _SECTIONS,
    r"(?ims)\A(?>.*?^(nodes|vertices):?[,;]*$).*^(links|edges|arcs):?[,;]*$": _SECTIONS,
    r"(?m)^((VERTEX|EDGE)_(SE[23]|XY|TRACKXYZ)\S*|(VERTEX|EDGE)[23])([ \t]+[-+\d.eE]+){3}": _POSE_GRAPH,
    r"(?m)^(NODES|LINKS) \($|\A\?SNDlib": f"SNDlib's native format; {_EXPORT}",
    r"(?im)^(@prefix |<http\S+> <http\S+> )": f"RDF; {_EXPORT}",
    r"(?im)^BUS DATA FOLLOWS": f"the IEEE Common Data Format; {_GRID}",
    r"(?im)^[ \t]*0\s*/\s*END OF \w+ DATA": f"a PSS/E RAW file; {_GRID}",
    r"(?m)^[ \t]*ppc\[.baseMVA": "a PYPOWER case, which is Python; save it as .mat with savecase",
    r"(?m)^##N\s*\n##Z": f"a UCTE file; {_GRID}",
    r"(?im)^new (object=)?(circuit|line)\.": f"an OpenDSS script; {_GRID}",
    r'"_class"\s*:\s*"pandapowerNet"': "a pandapower network; save net.line as CSV, or use pandapower's to_mpc",
    r'"type"\s*:\s*"FeatureCollection"': "GeoJSON; export the links, with the ids of their ends, as CSV",
    r'\A\s*\[\s*\{\s*"(CXVersion|numberVerification|metaData)"': "Cytoscape's CX; export it as .cyjs or GraphML",
    r"\A.*\n[ \d]+\n[RPCrpc][SUHZsuhz][AEae] +\d": "a Harwell-Boeing matrix; fetch it as Matrix Market",
    r"(?m)^(?:[^,;\t\n]*[,;\t])? *\(?-?\d[\d.]*(e[-+]?\d+)? ?[-+] ?\d[\d.]*(e[-+]?\d+)?[ij]\)?[,;\s]": _COMPLEX,
    r"\A(%YAML|---\s*\n\s*\w+:)": f"YAML; {_EXPORT}",
}
_BY_SUFFIX = {
    **dict.fromkeys(("dot", "gv"), _GRAPHVIZ),
    **dict.fromkeys(("adjlist", "multiline_adjlist"), _ADJACENCY_LIST),
    **dict.fromkeys(("g6", "s6", "d6"), f"graph6 or sparse6; {_EXPORT}"),
    "g2o": _POSE_GRAPH,
    **dict.fromkeys(("yaml", "yml"), f"YAML; {_EXPORT}"),
    **{suffix: f"{suffix.upper()}; {_EXPORT}" for suffix in ("tgf", "vna", "xgmml", "gxl", "osm")},
}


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


def refuse_foreign_bytes(source: Source) -> None:
    for pattern, what in _BY_BYTES.items():
        if re.match(pattern, source.data[:300]):
            raise InputError(f"this is {what}")


def refuse_foreign_text(head: str, suffix: str) -> None:
    """`head` is the beginning of the text."""
    # Trailing blanks and the tails of long lines go, so that no pattern is slow on them.
    head = re.sub(r"(?m)(?<![ \t])[ \t]++$|^(.{300}).++", r"\1", head).lstrip("\n")
    for pattern, what in _BY_TEXT.items():
        if re.search(pattern, head):
            raise InputError(f"this is {what}")
    if suffix in _BY_SUFFIX:
        raise InputError(f"this is {_BY_SUFFIX[suffix]}")
