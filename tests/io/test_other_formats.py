"""The rarer formats, the corners of the common ones, and those that are refused by name."""

import pytest

NUMBERS = {"1-2": 5, "2-3": 2}
LETTERS = {"a-b": 5, "b-c": 2}
MTX = "%%MatrixMarket matrix coordinate real "
NODES = '{"nodes": [{"name": "a"}, {"name": "b"}, {"name": "c"}], '
TNTP = (
    "<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 4\n<END OF METADATA>\n\n~\tInit node\tTerm node\tCapacity\tLength\t;\n"
    "\t1\t2\t900\t5\t;\n\t2\t1\t900\t5\t;\n\t2\t3\t900\t2\t;\n\t3\t2\t900\t2\t;\n"
)
GEXF = (
    '<gexf><graph mode="dynamic"><attributes class="edge"><attribute id="w" title="Weight" type="float"/></attributes>'
    '<nodes><node id="g"><nodes><node id="a"/><node id="b"/></nodes></node><node id="c" pid="g"/></nodes><edges>'
    '<edge source="b" target="c" weight="2"/><edge source="a" target="b" weight="1.0"><attvalues>'
    '<attvalue for="w" value="5" start="1"/>{}</attvalues></edge></edges></graph></gexf>'
)
FILES = {
    "roads.gr": ("c roads\np sp 3 4\na 1 2 5\na 2 1 5\na 2 3 2\na 3 2 2\n", NUMBERS),
    "paint.col": ("p edge 3 2\ne 1 2\ne 3 2\n", {"1-2": 1, "2-3": 1}),
    "cell.sif": ("a a\tpp\tb\tc\n", {"a a-b": 1, "a a-c": 1}),
    "site.gdf": (
        "nodedef>name VARCHAR,label VARCHAR\nx,a\ny,'b, 2'\nz,c\n"
        "edgedef>node1 VARCHAR,node2 VARCHAR,weight DOUBLE default 2\nx,y,5\ny,z,\n",
        {"a-b, 2": 5, "b, 2-c": 2},
    ),
    "full.dl": ("DL N=3\nFORMAT = FULLMATRIX\nLABELS:\na,b,c\nDATA:\n0 5 0\n5 0 2\n0 2 0\n", LETTERS),
    "half.dat": ("dl n=3 format=lowerhalf diagonal=absent\ndata:\n5\n0 2\n", NUMBERS),
    "list.dl": ("dl n=3 format=edgelist1\nlabels embedded:\ndata:\na b 5\nb a 5\nb c 2\nc b 2\n", LETTERS),
    "large.lgl": ("# b\na 5\nc 2\n", LETTERS),
    "cell.cyjs": (
        '{"elements": {"nodes": [{"data": {"id": "7", "name": "a"}}, {"data": {"id": "8", "name": "b"}}],\n'
        '"edges": [{"data": {"source": "7", "target": "8", "weight": 5}}]}}',
        {"a-b": 5},
    ),
    "r.json": (
        NODES + '"links": [{"source": 1, "target": 2, "value": 5}, {"source": 2, "target": 3, "value": 2}]}',
        LETTERS,
    ),
    "drawn.net": (
        "*Vertices 3\n1 a 0.1 0.2 ic Red\n2 b box\n3 c\n*Edges\n1 2 5 c Blue w 3\n2 3 w 4\n",
        LETTERS | {"b-c": 1},
    ),
    "modes.net": ("*Vertices 3 1\n*Matrix\n5 2\n", {"1-2": 5, "1-3": 2}),
    "parts.mtx": (MTX + "symmetric\n3 3 3\n2 1 6\n3 2 2\n2 1 -1\n", NUMBERS),
    "both.mtx": (MTX + "symmetric\n3 3 4\n2 1 5\n1 2 5\n3 2 2\n2 3 2\n", NUMBERS),
    "sizes.graph": ("3 2 111 2\n9 1 1 2 5\n9 1 1 1 5 3 2\n9 1 1 2 2\n", NUMBERS),
    "nested.gexf": (GEXF.format(""), LETTERS),
    "nested.graphml": (
        '<graphml><graph edgedefault="undirected"><node id="g"><graph><node id="a"/><node id="b"/>\n'
        '<edge source="a" target="b"/></graph></node><node id="empty"><graph/></node></graph></graphml>',
        {"a-b": 1},
    ),
    "grouped.gml": (
        "graph [ node [id 0 isGroup 1] node [id 1 gid 0] node [id 2 gid 0] edge [source 1 target 2]]",
        {"1-2": 1},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_reads_as_its_specification_says_however_it_is_saved(links, name):
    text, expected = FILES[name]
    windows = text.replace("\n", "\r\n")
    for content in (text, windows.encode("utf-8-sig"), windows.encode("utf-16"), text.replace("\n", "\t\t\r\n")):
        assert links(content, name) == expected


def test_tntp(links, refusal):
    assert links(TNTP, weight="length") == NUMBERS
    assert "cut off" in refusal(TNTP.rpartition("\t3\t2")[0])


def test_pajek_relations_are_separate_networks(links, refusal):
    text = '*Vertices 3\n*Edges :1 "rail"\n1 3\n*Edges :2 "road"\n1 2 5\n2 3 2\n'
    assert "'rail', 'road'" in refusal(text)
    assert links(text, weight="road") == NUMBERS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GEXF.format('<attvalue for="w" value="6" start="2"/>'), "changes in time"),
        ("% bip unweighted\n% 4 2 2\n1 1\n1 2\n2 2\n", "cut off"),
        ("p edge 4 3\ne 1 2\ne 2 3\n", "cut off"),
        ("dl n=2\nrow labels:\na b\ncolumn labels:\nb a\ndata:\n1 0\n0 1\n", "other labels"),
        ("/* plant */\ndigraph { a -> b }", "Graphviz"),
        ("a | b\n--- | ---\nx | y\n", "Markdown"),
        ("graph LR\na --> b\n", "Mermaid"),
        ("1 a\n2 b\n#\n1 2\n", "TGF"),
        ("1 2 0.1\n0 / END OF BRANCH DATA\n", "PSS/E"),
        ('def case():\n    ppc["baseMVA"] = 100\n', "PYPOWER"),
        (b"\xd0\xcf\x11\xe0\0\0", "old format"),
        (b"PAR1\x15\0", "Parquet"),
    ],
)
def test_refusals_name_the_cause(refusal, text, cause):
    assert cause in refusal(text)
