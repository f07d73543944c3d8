"""Files from testbeds, grids and other programs: read with the right numbers, or with the cause named."""

import io
import json
from datetime import time, timedelta

import networkx as nx
import numpy as np
import openpyxl
import pytest

import jaxdelay as jd

PATH = {"a-b": 1, "b-c": 1}


def timed_link(value, number_format=None):
    book = openpyxl.Workbook()
    book.active.append(["source", "target", "latency"])
    book.active.append(["a", "b", value])
    if number_format:
        book.active["C2"].number_format = number_format
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("value", "number_format", "seconds"),
    [
        (timedelta(microseconds=400), None, 4e-4),
        (time(0, 1, 2, 345_678), None, 62.345678),
        (timedelta(hours=25, microseconds=1), None, 90000.000001),
        (0.0125 / 86400, "mm:ss.000", 0.0125),
        (12.5, '0.0 "ms"', 0.0125),
        (40, r"0\ \µ\s", 4e-5),
        (12.5, '0.0 "mS"', 12.5),
        (12.5, '0.0 "MS RTT"', 0.0125),
        (12.5, '0.0 "Millisekunden"', 0.0125),
    ],
)
def test_the_format_of_a_cell_gives_its_unit(read, value, number_format, seconds):
    network = read(timed_link(value, number_format), "a.xlsx", latency="latency")
    assert network.latency[0] == pytest.approx(seconds, rel=0, abs=2e-9)


def test_bare_numbers_that_may_be_days_get_a_note(read):
    assert "days" in read(timed_link(0.03 / 86400), "a.xlsx", latency="latency").notes[-1]
    assert read(timed_link(0.03), "a.xlsx", latency="latency").notes == ()


def test_links_of_different_latencies_do_not_add(read, refusal):
    text = "from,to,weight,lag\na,b,1,0.01\na,b,2,{}\n"
    assert "latency" in refusal(text.format(0.03), latency="lag", parallel="sum")
    assert read(text.format(0.01), latency="lag", parallel="sum").weights.tolist() == [3]
    assert read(text.format(0.03), latency="lag", parallel="max").latency.tolist() == [0.03]


def test_a_latency_of_zero_or_in_an_unknown_unit(read, refusal):
    assert "lost probe" in read("from,to,lag\na,b,0\nb,c,0.1\n", latency="lag").notes[-1]
    assert read("from,to,lag\na,b,0\nb,c,0\n", latency="lag").notes == ()
    assert "'min'" in refusal("from,to,lag\n,,[min]\na,b,1\nb,c,2\n", latency="lag")
    assert "'min'" in refusal("from,to,lag\n,,min\na,b,1\nb,c,2\n", latency="lag")
    assert "'2 min'" in refusal(timed_link(2, '0 "min"'), "a.xlsx", latency="latency")


@pytest.mark.parametrize("units", ["ms", "- - ms -", "-------\nms", "- - ms -\n--- --- --- ---"])
def test_units_between_spaces_go_to_the_column_of_values(read, units):
    assert read(f"from to lag weight\n{units}\n1 2 10 3\n2 3 20 4\n", latency="lag").latency.tolist() == [0.01, 0.02]


def test_units_between_spaces_that_fit_several_columns(refusal):
    assert "write -" in refusal("from to lag km\nms\n1 2 10 3\n2 3 20 4\n", latency="lag")
    assert "'z' in cm" in refusal("id x y z kind\nm m cm\n1 0 0 0 van\n2 1 0 5 van\n", range=9)


def test_a_declared_or_marked_encoding_that_an_editor_has_changed(links):
    text = "from,to\nZürich,Köln\n"
    assert links(f"# coding: latin-1\n{text}") == links(b"\xef\xbb\xbf" + text.encode("cp1252")) == {"Köln-Zürich": 1}


def test_symmetrize_averages_the_two_rows_of_a_link(links, refusal):
    text = "a b 1\nb a 3\nb c 5\n"
    assert "--symmetrize" in refusal(text)
    assert links(text, symmetrize=True) == {"a-b": 2, "b-c": 5}


def test_the_note_on_a_stochastic_matrix_leads_to_its_step():
    P = np.array([[0.5, 0.5, 0], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]])
    for matrix, flags in ((P, "--directed --transpose"), (P.T, "--directed")):
        (note,) = (note for note in jd.read_network(matrix, directed=True).notes if "sum to 1" in note)
        assert f"with {flags} unless" in note
        with pytest.raises(jd.InputError, match="sum to 1"):
            jd.read_network(matrix)
        network = jd.read_network(matrix, directed=True, transpose="transpose" in flags)
        np.testing.assert_allclose(np.eye(3) - network.laplacian(), P)


def test_a_period_of_one_makes_a_symmetric_stochastic_matrix_the_step():
    P = np.array([[0.75, 0.25, 0], [0.25, 0.5, 0.25], [0, 0.25, 0.75]])
    assert "--period 1" in " ".join(jd.analyze(P, 0).notes)
    poles = np.linalg.eigvalsh(P)[:-1]
    assert jd.analyze(P, 0, period=1).rho_ss == pytest.approx(np.sum(1 / (1 - poles**2)))


def test_the_note_on_a_grounded_laplacian_leads_to_its_value():
    grounded = np.array([[4.0, -1, 0], [-1, 3, -2], [0, -2, 2.5]])
    assert "leaders={0: 3, 2: 0.5}" in " ".join(jd.analyze(grounded, 0).notes)
    led = jd.analyze(grounded, 0, leaders={0: 3, 2: 0.5})
    assert led.rho_ss == pytest.approx(np.trace(np.linalg.inv(grounded)) / 2)


def test_a_normalised_laplacian_is_named():
    assert "normalised" in jd.read_network(nx.normalized_laplacian_matrix(nx.star_graph(3))).notes[-1]


@pytest.mark.parametrize("labels", ["abc", [5, 3, 9]])
def test_a_design_passes_through_networkx(tmp_path, labels):
    graph = nx.path_graph(labels)
    nx.set_edge_attributes(graph, 0.01, "latency")
    network = jd.read_network(graph, latency="latency")
    for extension in ("gml", "gexf"):
        jd.write_network(network, tmp_path / f"a.{extension}", model={"leaders": [labels[1]]}, tau=0.02)
    nx.write_gml(nx.read_gml(tmp_path / "a.gml"), tmp_path / "b.gml")
    for source in (tmp_path / "b.gml", nx.read_gml(tmp_path / "a.gml")):
        back = jd.read_network(source)
        assert back.nodes == tuple(map(str, labels)) and back.latency.tolist() == [0.01, 0.01]
        assert (back.saved_model, back.saved_tau) == ({"leaders": {str(labels[1]): np.inf}}, 0.02)
    assert "--latency latency" in " ".join(jd.analyze(nx.read_gexf(tmp_path / "a.gexf"), 0).notes)


def test_the_unicode_minus(links):
    assert links("1;−1;0\n−1;1,5;−0,5\n0;−0,5;5e−1\n") == {"0-1": 1, "1-2": 0.5}
    assert links("id,x,y\na,−3,0\nb,0,0\nc,3,−0.5\n", range=4) == PATH


def test_semicolons_in_the_cells_of_a_comma_table(links):
    assert links("name,x,y,kV\na,0,0,20;110\nb,3,0,20;110\nc,6,0,20;220\n", range=4) == PATH
    assert links("Links, by hand\na;b;0,5\nb;c;1,5\nc;d;2,5\nd;e;2,5\n")["a-b"] == 0.5


def test_ends_within_one_cell(links):
    assert links('link,rate\n"(0, 1)",5\n"(1, 2)",5\n') == {"0-1": 1, "1-2": 1}


@pytest.mark.parametrize("as_end", [str, lambda name: {"mac": name}])
def test_json_with_ids_under_another_key(links, as_end):
    nodes = [{"name": "lamp", "mac": name} for name in "abc"]
    edges = [{"source": as_end(u), "target": as_end(v)} for u, v in ("ab", "bc")]
    assert links(json.dumps({"nodes": nodes, "links": edges})) == PATH


def test_json_ends_are_places_before_they_are_the_ids_of_something_else(links):
    nodes = [{"name": name, "group_id": group} for name, group in zip("abc", (1, 2, 0), strict=True)]
    assert links(json.dumps({"nodes": nodes, "links": [{"source": k, "target": k + 1} for k in (0, 1)]})) == PATH


def test_json_with_a_velocity_before_its_position(links):
    nodes = [{"id": name, "velocity": {"x": 0, "y": 0}, "position": {"x": k, "y": 0}} for k, name in enumerate("abc")]
    assert links(json.dumps(nodes), range=1) == PATH
    nodes = [{"id": name, "pos": [k, 0]} for k, name in enumerate("abc")]
    assert links(json.dumps({"nodes": nodes, "links": []}), range=1) == PATH


def test_a_gap_in_a_table_of_words_begins_no_section(links):
    assert links("from,to,remark\na,b,old\n\nb,c,\nc,d,new\n") == PATH | {"c-d": 1}


def test_json_with_a_nested_location(read, links):
    nodes = [{"id": name, "location": {"lat": 0, "lng": k}} for k, name in enumerate("abc")]
    assert links(json.dumps({"nodes": nodes}), range=120) == PATH
    edges = [{"source": "a", "target": "b"}, {"source": "b", "target": "c"}]
    network = read(json.dumps({"nodes": nodes, "links": edges}), latency="distance")
    assert network.latency == pytest.approx(np.radians(1) * 6371 / 200_000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"site": "yard"}\nsrc,dst\n1,2\n', "line 1 is JSON"),
        ("(1-2j),(-1+2j)\n(-1+2j),(1-2j)\n", "complex"),
        ("1.0e+00-2.0e+00j -1.0e+00+2.0e+00j\n" * 2, "complex"),
        ("1 - 2i\t-1 + 2i\n-1 + 2i\t1 - 2i\n", "complex"),
        ("Links\nfrom,to,w\n1,2,1\n\nRoutes\nfrom,to,w\n1,3,2\n", "line 5 begins another section"),
    ],
)
def test_a_refusal_names_the_cause(refusal, text, cause):
    assert cause in refusal(text)
