import argparse
import math
from dataclasses import fields

import networkx as nx
import numpy as np
import pytest

from jaxdelay.cli.options import add_reading_options, reading_options
from jaxdelay.errors import InputError
from jaxdelay.io.listed import read_links
from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import write_network
from jaxdelay.network.geography import coordinates
from jaxdelay.network.rules import Rules

TIMED = "source,target,weight,delay\na,b,2,5\nb,c,3,0\n"
QUARTER = math.pi / 2 * 6371  # km from the equator to a pole


def placed(kind=nx.Graph):
    graph = kind([("pole", "gulf", {"weight": 2}), ("gulf", "east")])
    nx.set_node_attributes(graph, {"pole": 90, "gulf": 0, "east": 0}, "Latitude")
    nx.set_node_attributes(graph, {"pole": 10, "gulf": 0, "east": 45}, "Longitude")
    return graph


def rows(network):
    return sorted(network.to_pandas().itertuples(index=False, name=None))


def test_flags_and_keywords_are_the_fields_of_the_rules():
    defaults = {rule.name: rule.default for rule in fields(Rules)}
    parser = argparse.ArgumentParser()
    add_reading_options(parser)
    assert reading_options(parser.parse_args([])) == defaults == read_network.__kwdefaults__


def test_latencies_from_a_column(read):
    assert read(TIMED).latency is None
    assert rows(read(TIMED, latency="delay:ms")) == [("a", "b", 2, 0.005), ("b", "c", 3, 0)]
    assert rows(read("a b 5\nb c 6\n", latency="3:us")) == [("a", "b", 1, 5e-6), ("b", "c", 1, 6e-6)]
    assert read("a b 5\nb c 6\n", latency="latency").latency.tolist() == [5, 6]


@pytest.mark.parametrize(("cell", "fault"), [("", "no latency"), ("-1", "negative latency"), ("soon", "'soon'")])
def test_a_bad_latency_is_named_with_its_link(refusal, cell, fault):
    message = refusal(TIMED.replace("3,0", f"3,{cell}"), latency="delay")
    assert "'b' – 'c' (line 3)" in message and fault in message


def test_latencies_from_distance():
    graph = placed()
    assert read_network(graph, latency="distance").latency == pytest.approx(np.array([1, 0.5]) * QUARTER / 200_000)
    network = read_network(graph, latency="distance", speed=QUARTER)
    assert network.with_links([[0, 2], [1, 2]], [1, 1]).latency == pytest.approx([1, 0.5])
    graph.add_edge("east", "nowhere")
    with pytest.raises(InputError, match="1 node: 'nowhere'"):
        read_network(graph, latency="distance")


@pytest.mark.parametrize(
    "text",
    [
        "2 1\n1 3\n",
        "to,from\n1,2\n3,1\n",
        ",1,2,3\n1,0,0,1\n2,1,0,0\n3,0,0,0\n",
        ",1,2,3\n1,1,-1,0\n2,0,0,0\n3,-1,0,1\n",
        "% asym unweighted\n2 1\n1 3\n",
        "%%MatrixMarket matrix coordinate pattern general\n3 3 2\n2 1\n1 3\n",
        "*Vertices 3\n*Arcs\n2 1\n1 3\n",
        "p sp 3 2\na 2 1 1\na 1 3 1\n",
        "dl n=3 format=edgelist1\ndata:\n2 1\n1 3\n",
        "nodedef>name\n1\n2\n3\nedgedef>node1,node2,directed\n2,1,true\n1,3,true\n",
        "<NUMBER OF LINKS> 2\n<END OF METADATA>\n2 1 9 ;\n1 3 9 ;\n",
        '[{"source": 2, "target": 1}, {"source": 1, "target": 3}]',
        *(
            "\n".join(generate(nx.DiGraph([(2, 1), (1, 3)])))
            for generate in (nx.generate_gml, nx.generate_graphml, nx.generate_gexf)
        ),
    ],
    ids=lambda text: text[:12],
)
def test_arcs_are_kept(read, text):
    assert rows(read(text, directed=True)) == [("1", "3", 1), ("2", "1", 1)]


def test_a_column_says_which_links_go_both_ways(read):
    network = read("from,to,directed\na,b,1\nb,c,0\n", directed=True)
    assert rows(network) == [("a", "b", 1), ("b", "c", 1), ("c", "b", 1)]


@pytest.mark.parametrize("text", ["\n".join(nx.generate_gml(nx.path_graph(2))), "# 0\n1\n"])
def test_undirected_formats_give_an_arc_each_way(read, text):
    assert rows(read(text, directed=True)) == [("0", "1", 1), ("1", "0", 1)]


def test_arcs_need_a_node_that_reaches_all(refusal):
    assert "none reaches both 'a' and 'c'" in refusal("a b\nc b\n", directed=True)


@pytest.mark.parametrize("extension", ["csv", "tsv", "edges", "graphml", "gml", "gexf", "mtx"])
@pytest.mark.parametrize("directed", [False, True])
def test_a_saved_network_reads_back_without_flags(tmp_path, extension, directed):
    graph = placed(nx.DiGraph if directed else nx.Graph)
    path = tmp_path / f"out.{extension}"
    network = read_network(graph, latency="distance", speed=1e5, directed=directed)
    if extension == "mtx":
        with pytest.raises(InputError, match="no place for latencies"):
            write_network(network, path)
        network = read_network(graph, directed=directed)
    write_network(network, path)
    back = read_network(path)
    assert (rows(back), back.directed, back.speed) == (rows(network), directed, network.speed)
    assert coordinates(back)[back.index("east")].tolist() == [45, 0]


@pytest.mark.parametrize("name", ["latency", "delay"])
def test_saved_latencies_are_not_converted_twice(read, tmp_path, name):
    path = tmp_path / "out.edges"
    write_network(read(TIMED.replace("delay", name), latency=f"{name}:ms"), path)
    assert read_network(path, latency=f"{name}:ms").latency.tolist() == [0.005, 0]


def test_candidates_with_latencies_and_prices(read, save):
    network = read(TIMED, latency="delay:ms")
    path = save("from,to,delay,cost\nc,a,7,0\n", "new.csv")
    found = read_links(path, network, latency="delay:ms")
    assert (found.pairs, found.weights, found.latency.tolist()) == ([("c", "a")], None, [0.007])
    assert read_links(path, network, prices=True, gain=3).weights.tolist() == [0]
    with pytest.raises(InputError, match=r"'c' – 'a'.*price '-1'"):
        read_links(save("c a -1\n"), network, prices=True)
