"""Coordinates as other programs save them, and positions with a range."""

import io
import itertools
import json
import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from jaxdelay.errors import InputError
from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import write_network
from jaxdelay.network import geography
from jaxdelay.network.network import as_network
from jaxdelay.progress import reporting_to

POINTS = np.random.default_rng(0).uniform(0, 100, (40, 3)).round(3)
QUARTER = math.pi / 2 * 6371


def close_pairs(points, reach):
    pairs = itertools.combinations(range(len(points)), 2)
    return [[i, j] for i, j in pairs if math.dist(points[i], points[j]) <= reach]


def table(header, points, ids=None, delimiter=","):
    rows = [[*([ids(k)] if ids else []), *map(str, point)] for k, point in enumerate(points)]
    return header + "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("header", "axes", "ids", "delimiter"),
    [
        ("id,x,y\n", 2, "d{}".format, ","),
        ("X,Y,Z\n", 3, None, ","),
        ("drone;pos_x (m);pos_y (m);pos_z (m)\n", 3, "d{}".format, ";"),
        ("name,x,y\n,m,m\n", 2, "d{}".format, ","),
        (",x,y\n", 2, str, ","),
        ("# id x y\n", 2, lambda k: str(7 * k), " "),
        ("", 2, None, " "),
        ("", 3, "d{}".format, " "),
        ("", 3, None, ","),
        ("", 2, lambda k: str(k + 1), " "),
    ],
)
def test_positions_are_linked_within_the_range(read, refusal, header, axes, ids, delimiter):
    text = table(header, POINTS[:, :axes], ids, delimiter)
    network = read(text, range=45)
    assert network.edges.tolist() == close_pairs(POINTS[:, :axes], 45)
    assert network.nodes[3] == (ids(3) if ids else 3)
    assert network.node_attributes[network.nodes[3]]["y"] == POINTS[3, 1]
    assert network.range == 45
    assert "--range" in refusal(text)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize(
    ("header", "axes", "ids"),
    [("id,x,y\n", 2, str), ("x,y,z\n", 3, None), ("id,x,y,z\n", 3, "d{}".format), ("x,y\n", 2, None)],
)
def test_a_few_positions_are_no_matrix(read, refusal, count, header, axes, ids):
    text = table(header, POINTS[:count, :axes].astype(int), ids)
    assert "--range" in refusal(text)
    assert read(text, range=200).m == count * (count - 1) // 2


def test_links_and_matrices_are_no_positions(links):
    assert links("x,y\n1,2\n2,3\n", ends=("x", "y")) == {"1-2": 1, "2-3": 1}
    assert links("x,y,weight\n1,2,2\n2,3,3\n") == {"1-2": 2, "2-3": 3}
    assert links("from,to,x,y\na,b,2,1\nb,c,3,1\n") == {"a-b": 1, "b-c": 1}
    assert links(",x,y,z\nx,0,1,0\ny,1,0,2\nz,0,2,0\n") == links("x,y,z\n0,1,0\n1,0,2\n0,2,0\n") == {"x-y": 1, "y-z": 2}


def test_positions_from_python_and_arrays(read):
    frame = pd.DataFrame(POINTS, [f"d{k}" for k in range(40)], list("xyz"))
    graph = nx.Graph()
    graph.add_nodes_from((k, {"pos": point}) for k, point in enumerate(POINTS))
    saved = io.BytesIO()
    np.save(saved, POINTS)
    networks = [
        read_network(source, range=45) for source in (POINTS, POINTS.tolist(), frame, pd.DataFrame(POINTS), graph)
    ]
    for network in (*networks, read(saved.getvalue(), range=45)):
        assert network.edges.tolist() == close_pairs(POINTS, 45)
    assert networks[2].nodes[1] == "d1"
    for source in (POINTS, frame.reset_index(), graph):
        with pytest.raises(InputError, match="--range"):
            read_network(source)


def test_faults_in_positions(refusal):
    assert "line 3 has '' for y" in refusal("id,x,y\na,0,0\nb,1,\nc,2,0\n", range=5)
    assert "line 4 repeats the node 'a'" in refusal("id,x,y\na,0,0\nb,1,0\na,2,0\n", range=5)
    assert "longer --range" in refusal("id,x,y\na,0,0\nb,9,0\n", range=5)
    assert "longer --range" in refusal("id,x,y\na,0,0\nb,1,0\nc,9,0\n", range=5)
    assert "different units" in refusal("x_km,y_km,z_m\n0,0,0\n1,0,0\n", range=5)
    assert "header" in refusal("7 0 0\n3 1 0\n9 2 0\n", range=5)
    assert "coordinates" in refusal("from,to\na,b\n", range=5)
    assert "above zero" in refusal("x,y\n0,0\n1,0\n", range=0)
    with pytest.raises(InputError, match="shorter --range"):
        read_network(np.random.default_rng(0).random((20_000, 2)), range=1)


def test_points_exactly_the_range_apart_are_linked():
    assert read_network([[0.1 * k, 0] for k in range(30)], range=0.1).m == 29


def test_the_range_goes_with_the_network(read):
    network = read(
        "id,x,y\na,0,0\nb,3,4\nc,3,0\nfar,50,0\n", range=5, largest_component=True, latency="distance", speed=10
    )
    assert network.latency == pytest.approx([0.5, 0.3, 0.4])
    fewer = network.with_links([(0, 2), (1, 2)], [1, 1])
    for kept in (fewer, as_network(fewer, gain=2), as_network(fewer.to_networkx()), pickle.loads(pickle.dumps(fewer))):
        assert geography.pairs_in_range(kept).tolist() == [[0, 1], [0, 2], [1, 2]]
        assert kept.with_links([(0, 1), (1, 2)], [1, 1]).latency == pytest.approx([0.5, 0.4])
    shorter = as_network(fewer, range=4.5)
    assert shorter.m == 2
    assert geography.within_range(shorter, [(0, 1), (1, 2)]).tolist() == [False, True]


@pytest.mark.parametrize("extension", ["csv", "edges", "graphml", "gml", "gexf", "mtx"])
def test_a_saved_network_keeps_its_range_and_not_the_links_it_lost(tmp_path, extension):
    network = read_network(POINTS, range=45)
    path = tmp_path / f"saved.{extension}"
    write_network(network.with_links(network.edges[1:], network.weights[1:]), path)
    for flags in ({}, {"range": 45}):
        again = read_network(path, **flags)
        assert (again.m, again.range) == (network.m - 1, 45)
        assert len(geography.pairs_in_range(again)) == network.m


def test_a_range_on_the_earth_is_in_km(read):
    text = "city,lat,lon\nnorth,90,0\nwest,0,-179.5\neast,0,179.5\n"
    assert read(text, range=QUARTER + 1).m == 3
    assert read(text, range=QUARTER - 1, allow_parts=True).edges.tolist() == [[1, 2]]


def saved_as(graph, extension, tmp_path):
    path = tmp_path / f"graph.{extension}"
    if extension == "json":
        path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    else:
        getattr(nx, f"write_{extension}")(graph, path)
    return path


@pytest.mark.parametrize("extension", ["graphml", "gml", "json"])
@pytest.mark.parametrize("crs", ["epsg:4326", "+proj=longlat +ellps=WGS84", "{'init': 'EPSG:4326'}"])
def test_x_and_y_with_a_crs_are_degrees(tmp_path, extension, crs):
    graph = nx.Graph([("a", "b")], crs=crs)
    nx.set_node_attributes(graph, {"a": {"x": "0", "y": "0"}, "b": {"x": "90", "y": "45"}})
    for source in (graph, saved_as(graph, extension, tmp_path)):
        assert read_network(source, latency="distance").latency == pytest.approx([QUARTER / 200_000])
    write_network(graph, tmp_path / "again.csv")
    assert geography.distances(read_network(tmp_path / "again.csv"), [(0, 1)]) == pytest.approx([QUARTER])


@pytest.mark.parametrize("extension", ["graphml", "gml", "json"])
@pytest.mark.parametrize("crs", ["", "+proj=utm +zone=32 +ellps=WGS84", "epsg:32632"])
def test_pos_is_planar_unless_told(tmp_path, extension, crs):
    graph = nx.Graph([("a", "b")], crs=crs)
    spell = str if extension == "graphml" else list
    nx.set_node_attributes(graph, {"a": spell((0.0, 0.0)), "b": spell((90.0, 45.0))}, "pos")
    for source in (graph, saved_as(graph, extension, tmp_path)):
        assert read_network(source, latency="distance", speed=2).latency == pytest.approx([math.hypot(90, 45) / 2])
        assert read_network(source, latency="distance", degrees=True).latency == pytest.approx([QUARTER / 200_000])
        with pytest.raises(InputError, match=r"--speed.*--degrees"):
            read_network(source, latency="distance")


def test_coordinates_out_of_range_are_shown():
    graph = nx.Graph([("a", "b")])
    nx.set_node_attributes(graph, {"a": {"lat": 10, "lon": 20}, "b": {"lat": 151.2, "lon": -33.9}})
    assert "'b' has the longitude -33.9 and the latitude 151.2" in read_network(graph).notes[0]
    with pytest.raises(InputError, match=r"latitude 151\.2; the two may be swapped"):
        read_network(graph, latency="distance")


def test_a_large_field_reports_its_stages():
    stages = []
    points = np.indices((400, 300)).reshape(2, -1).T
    with reporting_to(lambda stage, done, total: stages.append(stage)):
        assert read_network(points, range=1).m == 399 * 300 + 400 * 299
    assert stages == ["finding the pairs in range", "checking the links"]
