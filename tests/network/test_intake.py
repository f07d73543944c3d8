"""What Python users hand over, and what they get back."""

import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO

from jaxdelay.errors import InputError
from jaxdelay.io.reading import read_network
from jaxdelay.network import Network
from jaxdelay.network.network import as_network

ADJACENCY = np.array([[0, 2, 0], [2, 0, 3], [0, 3, 0]], np.float32)
FRAME = pd.DataFrame(ADJACENCY, index=list("abc"), columns=list("abc"))


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.float32])
def test_edges_may_be_two_rows_of_any_dtype(dtype):
    ends = np.array([range(119), range(1, 120)], dtype)
    network = Network(range(120), ends, np.arange(1, 120))
    assert network.laplacian()[100, 101] == -101


def test_weights_must_be_real():
    with pytest.raises(InputError, match="real numbers"):
        Network("ab", [[0, 1]], np.array([1 + 1j]))


@pytest.mark.parametrize("frame", [FRAME, FRAME.iloc[::-1], FRAME.astype("Int64").replace(0, pd.NA)])
def test_a_frame_goes_by_its_labels(frame):
    assert as_network(frame).to_pandas().to_numpy().tolist() == [["a", "b", 2], ["b", "c", 3]]


def test_a_square_frame_need_not_be_a_matrix():
    with pytest.raises(InputError, match="name different things"):
        as_network(FRAME.set_axis(list("xyz")))
    table = pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 0], "weight": [4, 5, 6]}, dtype="Int64")
    assert read_network(table).weights.tolist() == [4, 5, 6]


def test_a_padded_bcoo_matrix():
    matrix = BCOO((np.float32([2, 2, 3, 3, 9]), np.int32([[0, 1], [1, 0], [1, 2], [2, 1], [3, 3]])), shape=(3, 3))
    assert as_network(matrix).weights.tolist() == [2, 3]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda network: pickle.loads(pickle.dumps(network))])
def test_copies_stay_read_only(duplicate):
    network = duplicate(Network.from_matrix(ADJACENCY, latency=ADJACENCY / 8))
    assert network.latency.tolist() == [0.25, 0.375]
    assert not any(array.flags.writeable for array in (network.edges, network.weights, network.latency))


def test_a_graph_keeps_its_attributes_and_is_told_of_lost_weights():
    graph = nx.Graph([(0, 1, {"weight": 2, "cap": 3})], owner="plant")
    network = as_network(graph, weight="cap")
    assert "take the place of the links' own 'weight'" in network.notes[0]
    assert network.with_links([[0, 1]], [5]).to_networkx().graph == {"owner": "plant"}


def test_a_notebook_gets_a_small_escaped_table():
    shown = as_network(nx.path_graph(["<script>", *range(500)]))._repr_html_()
    assert "&lt;script&gt;" in shown and "<script>" not in shown and shown.count("<tr>") < 15
