import gzip
import io
import json
import pickle
import random

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxdelay.errors import InputError

PATH = {"1-2": 1.5, "2-3": 2.0}
ADJACENCY = np.array([[0, 1.5, 0], [1.5, 0, 2], [0, 2, 0]])
GRAPH = nx.Graph([(1, 2, {"weight": 1.5}), (2, 3, {"weight": 2.0})])
CASE = """function mpc = small
mpc.bus = [
  1 3; 2 1
  30 1;  % the last
];
%{
mpc.branch = [ 1 30 0 9 ];
%}
mpc.branch = [
  1  2 0.1 0.5  0 0 0 0 0 0 1;
  2  1 0.1 0.25 0 0 0 0 0 0 1;
% 1 30 0.1 0.1  0 0 0 0 0 0 1;
  1 30 0.1 0.1  0 0 0 0 0 0 0;
  2, 30, 0.2, ...
     0.125, 0 0 0 0 0 0 1];
"""


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def mat(**variables):
    return written(lambda file: scipy.io.savemat(file, variables, do_compression=True))


SAMPLES = {
    "graphml": written(lambda file: nx.write_graphml(GRAPH, file)),
    "graphml default": '<graphml><key id="w" for="edge" attr.name="Weight"><default>2</default></key><graph>'
    '<node id="1"/><node id="2"/><node id="3"/><edge source="1" target="2"><data key="w"> 1.5 </data></edge>'
    '<edge source="2" target="3"/></graph></graphml>',
    "graphml mutual": written(lambda file: nx.write_graphml(GRAPH.to_directed(), file)),
    "gexf": written(lambda file: nx.write_gexf(GRAPH, file)),
    "gml": written(lambda file: nx.write_gml(GRAPH, file)),
    "gml value": "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] # three\n"
    "edge [ source 1 target 2 value 1.5 ] edge [ source 2 target 3 value 2 ] edge [ source 3 target 2 value 2 ] ]",
    "pajek": written(lambda file: nx.write_pajek(GRAPH, file)),
    "pajek bare": "*Vertices 3\r\n*Arcs\r\n*Edges\r\n 1 2 1.5 c Blue\r\n 2 3 2\r\n*Partition p\r\n*Vertices 3\r\n1\r\n",
    "pajek matrix": "*Network x\n*Vertices 3\n*Matrix\n0 1.5 0\n1.5 0 2\n0 2 0\n",
    "metis": "% small\n3 2 1\n2 1.5\n1 1.5 3 2\n2 2\n",
    "metis node weights": "3 2 011 2\n7 7 2 1.5\n7 7 1 1.5 3 2\n7 7 2 2\n",
    "json": json.dumps(nx.node_link_data(GRAPH, edges="edges")),
    "json d3": '{"nodes": [{"name": "1"}, {"name": "2"}, {"name": "3"}], "links": '
    '[{"source": 0, "target": 1, "value": 1.5}, {"source": 1, "target": 2, "value": 2}]}',
    "mtx": written(lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(ADJACENCY))),
    "mtx general": written(lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(ADJACENCY), symmetry="general")),
    "mtx array": written(lambda file: scipy.io.mmwrite(file, ADJACENCY)),
    "mtx sloppy": "%MatrixMarket matrix coordinate pattern symmetric \n\n3 3 2\n2 1 1.5D0\n2 3 2\n",
    "mtx laplacian": "%%MatrixMarket matrix coordinate real symmetric\n"
    "3 3 5\n1 1 1.5\n2 1 -1.5\n2 2 3.5\n3 2 -2\n3 3 2\n",
    "mat": mat(M=ADJACENCY, n=3, title="x"),
    "mat sparse": mat(Problem={"A": scipy.sparse.csc_array(ADJACENCY), "name": "x"}),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_told_by_its_content(links, name):
    content = SAMPLES[name] if isinstance(SAMPLES[name], bytes) else SAMPLES[name].encode()
    assert links(content) == links(gzip.compress(content), "network.dat.gz") == PATH
    if not name.startswith("mat"):
        assert links(content.decode().replace("\n", "\r\n").encode("utf-16")) == PATH


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_never_crashes_a_reader(read, name):
    content = SAMPLES[name] if isinstance(SAMPLES[name], bytes) else SAMPLES[name].encode()
    chance = random.Random(name)
    for _ in range(25):
        start = chance.randrange(len(content))
        try:
            read(content[:start] + content[start + chance.choice([1, 3, 10, 10_000]) :])
        except InputError as error:
            assert str(error).isprintable()


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.save(file, ADJACENCY.astype(np.float16)),
        lambda file: np.savez_compressed(file, ADJACENCY),
        lambda file: np.savez(file, adj=ADJACENCY, other=np.ones((2, 2))),
        lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(ADJACENCY)),
        lambda file: scipy.sparse.save_npz(file, scipy.sparse.coo_matrix(ADJACENCY)),
    ],
)
def test_numpy_files(links, write):
    assert links(written(write)) == {"0-1": 1.5, "1-2": 2}


def test_matpower(links, read):
    assert links(CASE) == {"1-2": 6, "2-30": 8}
    assert links(CASE, weight="r", weight_is_resistance=True) == {"1-2": 20, "2-30": 5}
    assert links(CASE, unweighted=True) == {"1-2": 1, "2-30": 1}
    assert any("1 of 4 branches" in note for note in read(CASE).notes)
    assert links(mat(mpc={"bus": [[1, 3], [2, 1]], "branch": [[1, 2, 0, 0.25]]})) == {"1-2": 4}


def test_a_wrong_tag_in_a_mat_file(refusal):
    content = written(lambda file: scipy.io.savemat(file, {"A": ADJACENCY}))
    doubles = bytes([9, 0, 0, 0, 72, 0, 0, 0])
    assert "damaged" in refusal(content.replace(doubles, b"\xf0" + doubles[1:]))


def test_choosing_a_variable(links, refusal):
    content = mat(first=ADJACENCY, second=2 * ADJACENCY)
    assert "--weight NAME from 'first', 'second'" in refusal(content)
    assert links(content, weight="second") == {"1-2": 3, "2-3": 4}


def test_unweighted_metis_is_not_taken_for_an_edge_list(links):
    assert links("4 4\n2 4\n1 3\n2 4\n1 3\n") == {"1-2": 1, "2-3": 1, "3-4": 1, "1-4": 1}


def test_repeated_labels_do_not_merge_nodes(read):
    network = read('graph [ node [ id 0 label "R&amp;D" ] node [ id 1 label "R&#38;D" ] edge [ source 0 target 1 ] ]')
    assert network.names == ("R&D (0)", "R&D (1)")


@pytest.mark.parametrize(
    "content",
    [
        "graph [ node [ id 1 graphics [ x 0.5 y 2 ] ] node [ id 2 ] edge [ source 1 target 2 ] ]",
        '*Vertices 2\n1 "1" 0.5 2 0\n2 "b c" 0 0 0\n*Edgeslist\n1 2\n',
        '<gexf xmlns:viz="v"><graph><nodes><node id="1"><viz:position x="0.5" y="2"/></node><node id="2"/></nodes>'
        '<edges><edge source="1" target="2"/></edges></graph></gexf>',
        '<graphml xmlns:y="y"><graph><node id="1"><data key="g"><y:ShapeNode><y:Geometry x="0.5" y="2"/></y:ShapeNode>'
        '</data></node><node id="2"/><edge source="1" target="2"/></graph></graphml>',
        mat(A=[[0, 1], [1, 0]], xy=[[0.5, 2], [0, 0]]),
    ],
)
def test_coordinates(read, content):
    network = read(content)
    attributes = network.node_attributes[network.nodes[0]]
    assert (attributes["x"], attributes["y"]) == (0.5, 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SAMPLES["graphml"][:-20], "cut off"),
        (SAMPLES["gexf"][:-20], "cut off"),
        (SAMPLES["gml"][:-3], "cut off"),
        (SAMPLES["json"][:-3], "cut off"),
        (SAMPLES["mat"][:-3], "cut off"),
        (SAMPLES["mtx sloppy"][:-6], "cut off"),
        (CASE[:-4], "cut off"),
        (written(lambda file: np.save(file, ADJACENCY))[:-3], "cut off"),
        (CASE.replace("0.25", "-0.25"), "link 2 – 1 (line 11) has the negative reactance -0.25"),
        (CASE.replace("0.25", "1/4"), "line 11 has '1/4'"),
        (written(lambda file: nx.write_graphml(nx.DiGraph([(1, 2)]), file)), "--symmetrize"),
        (written(lambda file: nx.write_gexf(nx.DiGraph([(1, 2)]), file)), "--symmetrize"),
        (written(lambda file: nx.write_gml(nx.DiGraph([(1, 2)]), file)), "--symmetrize"),
        ("*Vertices 2\n*Arcs\n1 2\n", "--symmetrize"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3 names vertex 3"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "'2', which is not a declared node"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", "declared twice"),
        (mat(i=[1, 2], j=[2, 3]), "'i' (1×2), 'j' (1×2)"),
        (pickle.dumps(GRAPH), "pickle"),
        (written(lambda file: np.save(file, np.array([{}]))), "pickled"),
        ("<!DOCTYPE html><html></html>", "web page"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(refusal, content, cause):
    assert cause in refusal(content)
