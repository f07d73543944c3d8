import networkx as nx
import numpy as np
import pytest
import scipy.sparse

from jaxdelay.errors import InputError
from jaxdelay.network import Network
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.network import as_network

ADJACENCY = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
LAPLACIAN = np.diag([1, 2, 1]) - ADJACENCY


def test_networkx_graphs_keep_their_order_labels_and_attributes():
    graph = nx.Graph()
    graph.add_nodes_from([("z", {"x": 1}), ((0, 1), {}), (frozenset([2]), {}), (1, {}), ("1", {})])
    nx.add_path(graph, [1, "z", (0, 1), "1", frozenset([2])], weight=2.5, colour="red")
    network = Network.from_networkx(graph)
    assert network.nodes == tuple(graph)
    assert nx.utils.graphs_equal(network.to_networkx(), graph)
    np.testing.assert_array_equal(network.laplacian(), nx.laplacian_matrix(graph).toarray())


def test_parallel_links_of_a_multigraph_add():
    graph = nx.MultiGraph([(0, 1), (0, 1), (1, 2, {"weight": 2}), (2, 1, {"weight": 3}), (2, 2)])
    np.testing.assert_array_equal(as_network(graph).laplacian(), nx.laplacian_matrix(graph).toarray())
    assert as_network(graph, parallel="max").weights.tolist() == [1, 3]


def test_directed_graphs_must_be_mutual():
    assert as_network(nx.path_graph(3).to_directed()).weights.tolist() == [1, 1]
    with pytest.raises(InputError, match="link 0 – 1 goes one way only"):
        as_network(nx.DiGraph([(0, 1)]))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, np.longdouble, np.complex128])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.lil_matrix, np.ndarray.tolist])
def test_matrices(kind, dtype):
    np.testing.assert_array_equal(as_network(kind(ADJACENCY.astype(dtype))).laplacian(), LAPLACIAN)


def test_a_laplacian_with_labels():
    network = Network.from_matrix(LAPLACIAN.astype(np.int8), nodes="abc")
    assert (network.nodes, network.weights.tolist()) == (("a", "b", "c"), [1, 1])
    assert "Laplacian" in network.notes[0]


def test_rounding_is_not_asymmetry():
    assert Network.from_matrix([[0, 1], [1 + 1e-12, 0]]).weights == pytest.approx([1])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (np.triu(ADJACENCY), "not symmetric"),
        (-ADJACENCY, "negative"),
        (ADJACENCY * np.nan, "not a number"),
        (ADJACENCY * 1j, "complex"),
        (np.ones((3, 2)), "square"),
        ([[0, 1], [1]], "different lengths"),
        ([["a", "b"], ["b", "c"]], "numeric"),
        (np.zeros((3, 3)), "no links"),
        (nx.Graph(), "no links"),
        (nx.Graph([(0, 1), (2, 3)]), "2 components"),
        (nx.Graph([(0, 1, {"weight": 1e308}), (1, 2, {"weight": 1e308})]), "too large"),
        ("karate", "read_network"),
        (None, "not NoneType"),
    ],
)
def test_refusals(source, cause):
    with pytest.raises(InputError, match=cause):
        as_network(source)


def test_rules_apply_to_a_network_too():
    network = as_network(ADJACENCY * 4)
    assert as_network(network) is network
    assert as_network(network, weight_is_resistance=True).weights.tolist() == [0.25, 0.25]


@pytest.mark.parametrize("edges", [[[0, 1], [1, 0]], [[0, 1], [1, 1]], [[0, 1], [1, 3]], [[0, 1]]])
def test_a_network_is_valid_once_built(edges):
    with pytest.raises(InputError):
        Network("abc", np.array(edges), np.ones(len(edges)))


@pytest.mark.parametrize("seed", range(10))
def test_components_agree_with_networkx(seed):
    graph = nx.gnm_random_graph(200, 80 + 20 * seed, seed)
    expected = [min(nx.node_connected_component(graph, node)) for node in graph]
    assert component_labels(200, np.array(graph.edges)).tolist() == expected
