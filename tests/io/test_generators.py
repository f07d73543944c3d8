import networkx as nx
import pytest

from jaxdelay.errors import InputError
from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import write_network

GRAPHS = {
    "ring:7": nx.cycle_graph(7),
    "path:5": nx.path_graph(5),
    "star:6": nx.star_graph(5),
    "complete:5": nx.complete_graph(5),
    "grid:3,4": nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)),
    "ba:40,2,7": nx.barabasi_albert_graph(40, 2, 7),
    "ba:90,5,1": nx.barabasi_albert_graph(90, 5, 1),
    "geometric:40,0.4,3": nx.random_geometric_graph(40, 0.4, seed=3),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_links_are_those_of_networkx_in_its_order(name):
    assert read_network(name).edges.tolist() == [list(edge) for edge in GRAPHS[name].edges]


@pytest.mark.parametrize(
    "name", ["ring:9999999999", "grid:99999,99999", "complete:9000", "ba:4000000,3", "geometric:99999,1"]
)
def test_every_count_has_a_limit(name):
    with pytest.raises(InputError, match="past the limit of"):
        read_network(name)


@pytest.mark.parametrize("extension", ["csv", "edges", "mtx"])
def test_a_network_too_large_to_be_dense_reads_back(tmp_path, extension):
    network = read_network("ring:30000")
    path = tmp_path / f"ring.{extension}"
    write_network(network, path)
    assert read_network(path).edges.tolist() == network.edges.tolist()
