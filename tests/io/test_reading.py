import argparse
import io
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from jaxdelay.cli.options import add_reading_options, reading_options
from jaxdelay.errors import InputError
from jaxdelay.io.builtin import builtin_network, is_builtin
from jaxdelay.io.listed import read_links, read_node_values
from jaxdelay.io.reading import read_network


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a b\n")))
    assert repr(read_network("-")) == "Network('standard input', 2 nodes, 1 links)"


def test_a_file_wins_over_a_built_in_name(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_network("karate").n == 34
    save("a b\n", "karate")
    assert read_network("karate").n == 2


@pytest.mark.parametrize(
    ("source", "cause"),
    [("missing.csv", "missing.csv: there is no such file"), ("karat", "did you mean 'karate'"), (".", "cannot read")],
)
def test_sources_that_are_not_there(source, cause):
    with pytest.raises(InputError, match=cause):
        read_network(source)


def test_flags_become_keywords(save):
    parser = argparse.ArgumentParser()
    add_reading_options(parser)
    args = parser.parse_args(["--parallel", "sum", "--weight-is-resistance", "--format", "edgelist"])
    assert read_network(save("a b 2\na b 4\n"), **reading_options(args)).weights.tolist() == [0.75]


def test_imports_stay_light():
    script = (
        "import sys, jaxdelay.cli.options; assert 'numpy' not in sys.modules;"
        "import jaxdelay.io.reading, jaxdelay.io.writing; assert not {'jax', 'networkx', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("text", "n", "m"),
    [
        ("karate", 34, 78),
        ("petersen", 10, 15),
        ("ring:50", 50, 50),
        ("path:5", 5, 4),
        ("star:5", 5, 4),
        ("complete:5", 5, 10),
        ("grid:3,4", 12, 17),
        ("gnm:125,250", 125, 250),
        ("ba:20,2", 20, 36),
        ("ws:20,4,0.1", 20, 40),
        ("geometric:6,2", 6, 15),
        ("tree:9", 9, 8),
        ("regular:10,3", 10, 15),
    ],
)
def test_built_ins(text, n, m):
    network = builtin_network(text)
    assert is_builtin(text)
    assert (network.name, network.nodes, network.m, set(network.weights)) == (text, tuple(range(n)), m, {1})


def test_neighbouring_seeds_of_a_sparse_family_differ():
    assert len({builtin_network("gnm:20,22", seed).edges.tobytes() for seed in range(6)}) == 6


def test_a_disconnected_draw_gives_way_to_another_seed():
    seed = next(seed for seed in range(0, 10**10, 10**8) if nx.is_connected(nx.gnm_random_graph(30, 40, seed)))
    first = builtin_network("gnm:30,40")
    exact = builtin_network(f"gnm:30,40,{seed}", seed=99)
    assert first.edges.tolist() == exact.edges.tolist() == [list(e) for e in nx.gnm_random_graph(30, 40, seed).edges]
    assert f"seed {seed}" in first.notes[0]
    assert not exact.notes


@pytest.mark.parametrize(
    "text",
    ["ring", "ring:2", "ring:-4", "ring:5.5", "karate:3", "gnm:9,3", "ws:9,2,nan", "ring:5000001", "complete:9000"],
)
def test_bad_built_ins(text):
    with pytest.raises(InputError):
        read_network(text)


def test_pairs(save):
    karate = read_network("karate")
    merged = ["merged 1 repeated link without adding weights"]
    assert read_links(save("9 0\n20 21\n0 9\n"), karate) == ([(9, 0), (20, 21)], None, merged, None, None)
    assert "found no weights" in read_links(save("u,v,km\n9,0,2\n"), karate, weight="ohm").notes[1]
    pairs, weights, *_ = read_links(save("to;from;weight\n9;0;0,5\n".encode("utf-16")), karate)
    assert (pairs, list(weights)) == ([(0, 9)], [0.5])
    with pytest.raises(InputError, match="unknown node '34'"):
        read_links(save("0 34\n"), karate)


def test_a_first_pair_is_not_taken_for_a_header(save):
    network = read_network(nx.path_graph(["bus1", "bus3", "bus2", "bus4"]))
    assert read_links(save("bus1,bus2\nbus3,bus4\n"), network)[0] == [("bus1", "bus2"), ("bus3", "bus4")]
    network = read_network(nx.path_graph(["New York", "u", "Rome", "v"]))
    assert len(read_links(save("New York,Rome\nu,v,2\n"), network)[0]) == 2
    assert len(read_links(save("u,v\nNew York,Rome\n"), network)[0]) == 2


def test_pairs_go_by_the_names_shown(save, tmp_path):
    nx.write_gml(nx.path_graph([1, 2, 3, 4]), tmp_path / "shifted.gml")  # ids from 0, labels from 1
    network = read_network(tmp_path / "shifted.gml")
    [pair] = read_links(save("1 3\n"), network).pairs
    assert [network.names[network.index(node)] for node in pair] == ["1", "3"]


@pytest.mark.parametrize(
    "text",
    [
        "2,0\n0,1.5\n1,2\n",
        "Noise\nnode;sigma\n0;1,5\n1;2\n2;0\n",
        "noise node\n1.5 0\n2 1\n0 2\n",
        ",0\n0,1.5\n1,2\n2,0\n",
    ],
)
def test_node_values(save, text):
    np.testing.assert_array_equal(read_node_values(save(text), read_network("path:3")), [1.5, 2, 0])


def test_node_values_beside_row_numbers(save):
    saved_by_r = save('"","node","sd"\n"1",0,1.5\n"2",1,2\n"3",2,0\n')
    np.testing.assert_array_equal(read_node_values(saved_by_r, read_network("path:3")), [1.5, 2, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1\n1,1\n", "no value for node '2'"),
        ("0,1\n1,1\n1,1\n", "node '1' .line 3. is listed twice"),
        ("0,1\n7,1\n", "unknown node '7'"),
        ("0,1\n1,-1\n2,1\n", "node '1' .line 2. has the value '-1'"),
        ("0,low\n1,1\n2,1\n", "node '0' .line 1. has the value 'low'"),
        ("0,1\n1,1,5\n2,1\n", "line 2 has 3 cells"),
    ],
)
def test_bad_node_values(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_node_values(save(text), read_network("path:3"))
