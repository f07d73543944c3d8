import csv
import random

import networkx as nx
import numpy as np
import pytest
import scipy.io

from jaxdelay.errors import InputError
from jaxdelay.io.atomic import atomic_write
from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import check_writable, write_network, write_table
from jaxdelay.network import Network

EXTENSIONS = ["csv", "tsv", "edges", "txt", "graphml", "gml", "gexf", "mtx", "csv.gz"]
LABELS = [
    *(
        "NA",
        "007",
        "7",
        "0",
        "1",
        "-5",
        "1.5",
        "1,5",
        "1 2",
        "1e3",
        "source",
        "target",
        "weight",
        "from",
        "to",
        "u",
        "v",
    ),
    *("=SUM(A1)", "'=x", "@a", "+", "[red]", "#tag", "%", "//", "a;b", "a\tb", "a|b", 'say "hi"', "it's", '"', "a\\"),
    *("Zoë", "北京", "🙂", "R&amp;D", "<b>", "(0, 1)", "{'a': 1}", "}", "New York", "sep=;", "graph [", "*Vertices 3"),
]


def by_label(network):
    pairs = (frozenset(str(network.nodes[end]) for end in edge) for edge in network.edges)
    return dict(zip(pairs, network.weights.tolist(), strict=True))


def random_network(seed):
    chance = random.Random(seed)
    n = chance.choice([2, 3, 3, 4, 4, 5, 9])
    labels = chance.choice([chance.sample(LABELS, n), chance.sample(LABELS, n), chance.sample(range(n + 1), n)])
    graph = nx.compose(nx.gnp_random_graph(n, 0.3, seed), nx.random_labeled_tree(n, seed=seed))
    for *_, attributes in graph.edges(data=True):
        attributes["weight"] = chance.choice([1, 2, 1e-7, 1e22, chance.random()])
    return Network.from_networkx(nx.relabel_nodes(graph, dict(enumerate(labels))))


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_round_trips(tmp_path, extension):
    for seed in range(40):
        network = random_network(seed)
        path = tmp_path / f"out.{extension}"
        write_network(network, path)
        again = read_network(path)
        assert by_label(again) == by_label(network), seed
        assert "sv" in extension or again.names == network.names


@pytest.fixture
def annotated():
    graph = nx.Graph()
    graph.add_node("p", label="Twin", x=1.5, y=-2.0, Country="Österreich", rank=3)
    graph.add_node("q", label="Twin", x=0.0, y=1e-9)
    graph.add_node("r", label="=Solo")
    graph.add_edge("p", "q", weight=0.1, kind="fibre, dark", km=12)
    graph.add_edge("q", "r", weight=3.0)
    return Network.from_networkx(graph)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_attributes_are_kept_where_the_format_allows(annotated, tmp_path, extension):
    path = tmp_path / f"out.{extension}"
    write_network(annotated, path)
    again = read_network(path)
    assert (again.nodes, again.names) == (annotated.nodes, annotated.names)
    if "sv" not in extension:
        assert again.node_attributes == annotated.node_attributes
    if extension not in ("edges", "txt", "mtx"):
        assert again.link_attributes == annotated.link_attributes


@pytest.mark.parametrize(
    ("extension", "read"),
    [
        ("graphml", nx.read_graphml),
        ("gml", nx.read_gml),
        ("gexf", nx.read_gexf),
        ("edges", nx.read_weighted_edgelist),
        ("mtx", lambda path: nx.from_scipy_sparse_array(scipy.io.mmread(path, spmatrix=False))),
    ],
)
def test_other_programs_read_it(annotated, tmp_path, extension, read):
    path = tmp_path / f"out.{extension}"
    write_network(annotated, path)
    np.testing.assert_array_equal(nx.laplacian_matrix(read(path)).toarray(), annotated.laplacian())


@pytest.mark.parametrize(
    "text",
    [
        '# jaxdelay format 1\n# node ["b", {"x": 1}]\n# node ["a", {}]\n# source target weight\na b 2.0\n',
        '%%MatrixMarket matrix coordinate real symmetric\n% jaxdelay format 1\n% node ["b", {"x": 1}]\n'
        '% node ["a", {}]\n2 2 1\n2 1 2.0\n',
        'Creator "jaxdelay format 1"\ngraph [ node [ id 0 label "b" jaxdelayId "b" x 1 ] '
        'node [ id 1 label "a" jaxdelayId "a" ] edge [ source 0 target 1 weight 2.0 ] ]',
    ],
)
def test_format_1_stays_readable(read, refusal, text):
    network = read(text)
    assert (network.nodes, network.node_attributes, list(network.weights)) == (("b", "a"), {"b": {"x": 1}}, [2])
    assert "upgrade" in refusal(text.replace("format 1", "format 99"))


def test_a_stated_weight_does_not_go_stale(read, tmp_path):
    network = read("graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 value 5 ] ]")
    path = tmp_path / "out.gml"
    write_network(network.with_links([[0, 1]], [7]), path)
    assert list(nx.read_gml(path).edges(data=True)) == [("1", "2", {"weight": 7})]


@pytest.mark.parametrize(("labels", "name"), [((1, "1"), "a.gml"), ((" a", "b"), "a.csv"), (("\x01", "b"), "a.gexf")])
def test_labels_that_would_not_come_back_are_refused(tmp_path, labels, name):
    with pytest.raises(InputError):
        write_network(nx.Graph([labels]), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_tables(tmp_path):
    rows = iter([["=SUM(A1)", -1.5, None], ["-x", np.float64(0.1) + 0.2, 'a,"b'], ["-5", np.int64(-3), True]])
    path = tmp_path / "table.csv"
    write_table(path, ["@name", "value", "note"], rows)
    assert list(csv.reader(path.read_text().splitlines())) == [
        ["'@name", "value", "note"],
        ["'=SUM(A1)", "-1.5", ""],
        ["'-x", "0.30000000000000004", 'a,"b'],
        ["-5", "-3", "True"],
    ]


def test_a_failed_write_leaves_the_old_file_alone(save, tmp_path):
    path = save("old")
    with pytest.raises(InputError, match="No space"), atomic_write(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_written_file_has_normal_permissions(save, tmp_path):
    with atomic_write(tmp_path / "new") as file:
        file.write(b"x")
    assert (tmp_path / "new").stat().st_mode == save("x").stat().st_mode


@pytest.mark.parametrize(("name", "cause"), [("a.xlsx", "extension"), ("missing/a.csv", "folder does not exist")])
def test_check_writable(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)


@pytest.mark.parametrize("extension", ["csv", "gml", "gexf", "graphml"])
def test_attributes_with_reserved_names_are_kept(tmp_path, extension):
    attributes = {"source": "survey", "Type": "Directed", "key": "e0", "größe": "big", "grüße": "hello"}
    graph = nx.Graph([("source", "target", attributes)])
    path = tmp_path / f"link.{extension}"
    write_network(read_network(graph), path)
    [found] = read_network(path).link_attributes.values()
    assert sorted(found.values()) == sorted(attributes.values())
    if extension != "csv":
        assert getattr(nx, f"read_{extension}")(path).number_of_edges() == 1


def test_a_lone_link_named_like_a_header(tmp_path):
    write_network(read_network(nx.path_graph(["source", "target"])), tmp_path / "link.edges")
    assert read_network(tmp_path / "link.edges").nodes == ("source", "target")
