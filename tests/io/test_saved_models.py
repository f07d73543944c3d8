"""What a saved network records beside its links, and the files of earlier releases."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.network import as_network

EXTENSIONS = ["csv", "tsv", "edges", "graphml", "gml", "gexf", "mtx", "csv.gz"]
ODD = 'it\'s a "directed latency" <speed=3> 100% é,;'
MODEL = {
    "own_latency": False,
    "agent": {"a": [0, 0.5, 1], "k": [1e-07, 2]},
    "leaders": {ODD: math.inf, "lone": 2.5},
    "period": 0.02,
    "packet_loss": 0.1,
}
# One network, as the release of format 2 wrote it.
MARK = "jaxdelay format 2 directed latency speed=1000.0"
RELEASED = {
    "csv": f"source,target,weight,latency,type,source_lon,target_lon,source_lat,target_lat,{MARK}\n"
    "b,a,2.0,0.01,Directed,3.0,1.0,4.0,2.0,\n",
    "edges": f'# {MARK}\n# node ["a", {{"lon": 1.0, "lat": 2.0}}]\n# node ["b", {{"lon": 3.0, "lat": 4.0}}]\n'
    "# source target weight latency\nb a 2.0 0.01\n",
    "gml": f'Creator "{MARK}"\ngraph [\n  directed 1\n'
    '  node [\n    id 0\n    label "a"\n    jaxdelayId "a"\n    lon 1.0\n    lat 2.0\n  ]\n'
    '  node [\n    id 1\n    label "b"\n    jaxdelayId "b"\n    lon 3.0\n    lat 4.0\n  ]\n'
    "  edge [\n    source 1\n    target 0\n    weight 2.0\n    latency 0.01\n  ]\n]\n",
    "graphml": f"""<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="lon" attr.type="double" />
  <key id="d1" for="node" attr.name="lat" attr.type="double" />
  <key id="d2" for="edge" attr.name="weight" attr.type="double" />
  <key id="d3" for="edge" attr.name="latency" attr.type="double" />
  <key id="d4" for="graph" attr.name="jaxdelay" attr.type="string" />
  <graph edgedefault="directed">
    <data key="d4">{MARK}</data>
    <node id="a">
      <data key="d0">1.0</data>
      <data key="d1">2.0</data>
    </node>
    <node id="b">
      <data key="d0">3.0</data>
      <data key="d1">4.0</data>
    </node>
    <edge source="b" target="a">
      <data key="d2">2.0</data>
      <data key="d3">0.01</data>
    </edge>
  </graph>
</graphml>
""",
    "gexf": f"""<?xml version="1.0" encoding="UTF-8"?>
<gexf xmlns="http://www.gexf.net/1.2draft" xmlns:viz="http://www.gexf.net/1.2draft/viz" version="1.2">
  <meta>
    <creator>{MARK}</creator>
  </meta>
  <graph defaultedgetype="directed" mode="static">
    <attributes class="node" mode="static">
      <attribute id="0" title="lon" type="double" />
      <attribute id="1" title="lat" type="double" />
    </attributes>
    <attributes class="edge" mode="static">
      <attribute id="0" title="latency" type="double" />
    </attributes>
    <nodes>
      <node id="a" label="a">
        <attvalues>
          <attvalue for="0" value="1.0" />
          <attvalue for="1" value="2.0" />
        </attvalues>
      </node>
      <node id="b" label="b">
        <attvalues>
          <attvalue for="0" value="3.0" />
          <attvalue for="1" value="4.0" />
        </attvalues>
      </node>
    </nodes>
    <edges>
      <edge id="0" source="b" target="a" weight="2.0">
        <attvalues>
          <attvalue for="0" value="0.01" />
        </attvalues>
      </edge>
    </edges>
  </graph>
</gexf>
""",
}


def arcs(network):
    return {(network.nodes[i], network.nodes[j]): w for (i, j), w in zip(network.edges, network.weights, strict=True)}


@pytest.fixture
def parted():
    return Network([ODD, "lone", "b", "c", "d"], [(0, 2), (4, 3)], [2, 3], directed=True, allow_parts=True)


@pytest.mark.parametrize("extension", RELEASED)
def test_files_of_format_2_open_whole_and_are_still_written(read, tmp_path, extension):
    network = read(RELEASED[extension], f"old.{extension}")
    assert arcs(network) == {("b", "a"): 2}
    assert (network.latency.tolist(), network.speed, network.directed) == ([0.01], 1000, True)
    assert network.node_attributes == {"a": {"lon": 1, "lat": 2}, "b": {"lon": 3, "lat": 4}}
    assert (network.saved_model, network.range, network.allow_parts, network.notes) == (None, None, False, ())
    jd.write_network(network, tmp_path / f"new.{extension}")
    assert (tmp_path / f"new.{extension}").read_text().replace(f'  jaxdelay "{network.mark}"\n', "") == RELEASED[
        extension
    ]


def test_a_matrix_market_file_of_format_2(read):
    text = '%%MatrixMarket matrix coordinate real general\n% jaxdelay format 2 directed\n% node ["a", {}]\n'
    network = read(text + '% node ["b", {}]\n2 2 1\n2 1 2.0\n')
    assert (arcs(network), network.notes, network.saved_model) == ({("b", "a"): 2}, (), None)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_the_model_and_the_parts_are_recorded(parted, tmp_path, extension):
    path = tmp_path / f"design.{extension}"
    jd.write_network(parted, path, model=MODEL)
    again = jd.read_network(path)
    assert again.saved_model == MODEL
    assert arcs(again) == arcs(parted)
    assert set(again.nodes) == set(parted.nodes)
    assert (again.allow_parts, again.latency, again.speed, again.notes) == (True, None, None, ())
    jd.write_network(again, tmp_path / "converted.graphml")
    assert jd.read_network(tmp_path / "converted.graphml").saved_model == MODEL
    assert nx.read_graphml(tmp_path / "converted.graphml").number_of_edges() == 2
    assert again.with_links(again.edges, 2 * again.weights).saved_model is None  # it is another network


@pytest.mark.parametrize("extension", ["edges", "graphml", "gml", "gexf", "mtx"])
def test_the_default_model_needs_no_later_format(tmp_path, extension):
    path = tmp_path / f"ring.{extension}"
    jd.write_network(jd.read_network("ring:4"), path, model={"own_latency": True, "agent": None, "packet_loss": 0})
    assert "format 1" in path.read_text()
    assert jd.read_network(path).saved_model == {}


def test_a_design_brings_its_model(tmp_path):
    design = jd.rescale(jd.read_network("ring:4"), 0.1, leaders={0: 2}, period="50ms")
    jd.write_network(design, tmp_path / "design.csv")
    assert jd.read_network(tmp_path / "design.csv").saved_model == {"leaders": {"0": 2}, "period": 0.05}
    jd.write_network(design, tmp_path / "other.gml", model={"agent": jd.Agent.second_order(1, 2), "leaders": [3]})
    expected = {"agent": {"a": [0, 0, 1], "k": [1, 2]}, "leaders": {"3": math.inf}}
    assert jd.read_network(tmp_path / "other.gml").saved_model == expected


def test_a_bad_model_is_refused(parted, refusal, tmp_path):
    for model in ({"lag": 1}, {"agent": 3}, 7):
        with pytest.raises(InputError, match="model"):
            jd.write_network(parted, tmp_path / "bad.gml", model=model)
    for damaged in ("{'period'", "[1]", "{'leaders':{'a':[]}}"):
        assert "damaged" in refusal(f"# jaxdelay format 3 model={damaged}\na b\n")


def test_parts_survive_every_copy(parted):
    copies = [as_network(parted, gain=1), as_network(parted.to_networkx()), replace(parted, name="other")]
    for copy in copies:
        assert copy.allow_parts
        assert (copy.nodes, arcs(copy)) == (parted.nodes, arcs(parted))
    assert as_network(jd.read_network("ring:3"), allow_parts=True).allow_parts


def test_every_source_may_be_in_parts(save):
    graph = nx.Graph([(0, 1), (2, 3)])
    graph.add_node(4)
    texts = ["0 1\n2 3\n4 4\n", "\n".join(nx.generate_graphml(graph)), "*Vertices 5\n*Edges\n1 2\n3 4\n"]
    files = [save(text, f"parts{k}") for k, text in enumerate(texts)]
    for source in (graph, nx.to_numpy_array(graph), nx.laplacian_matrix(graph), *files):
        assert jd.read_network(source, allow_parts=True).n == 5
        with pytest.raises(InputError, match="--leaders"):
            jd.read_network(source)
    with pytest.raises(InputError, match="--leaders"):
        jd.read_network(nx.DiGraph([(0, 1), (2, 1)]), directed=True)


def test_a_built_in_that_never_connects_may_be_in_parts(monkeypatch):
    monkeypatch.setattr("jaxdelay.io.builtin.MOST_DRAWS", 3)
    expected = np.array(nx.random_geometric_graph(30, 0.1, seed=0).edges)
    assert np.array_equal(jd.read_network("geometric:30,0.1", allow_parts=True).edges, expected)


EDITED = "jaxdelay format 4 parts tau=0.04 model={'leaders':{'a':Infinity},'period':0.02}"


@pytest.mark.parametrize(
    "text",
    [
        f"source;target;weight;{EDITED}\na;b;2,5;\nb;c;1;\n",
        f"source\ttarget\tweight\t{EDITED}\na\tb\t2.5\t\nb\tc\t1\t\n",
        f'source,target,weight,"{EDITED}",remark\na,b,2.5,,new\nb,c,1,,\n',
        f'"{EDITED}",weight,target,source\n,2.5,b,a\n,1,c,b\n',
    ],
    ids=["semicolons", "tabs", "another column", "reordered"],
)
def test_a_design_keeps_its_model_through_a_spreadsheet(read, text):
    network = read(text, "design.csv")
    assert (network.saved_model, network.saved_tau) == ({"leaders": {"a": math.inf}, "period": 0.02}, 0.04)
    assert sorted(network.weights) == [1, 2.5]


def test_a_mark_in_another_case_is_refused(refusal):
    assert "case of its mark" in refusal(f'source,target,"{EDITED}"\na,b,\n'.upper())
