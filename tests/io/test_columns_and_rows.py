"""No column is passed over in silence, and `where`, `axes` and `node_column` choose in every kind of table."""

import io
import itertools
import json
import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxdelay as jd
from jaxdelay.cli.main import main
from jaxdelay.io.reading import read_links

GRID = "idx,u,bus1,bus2,x\nL0,1,1,2,0.5\nL1,1,2,3,0.25\nL2,0,1,3,0.1\nL3,1,3,4,2\n"
LOG = "stamp,kind,track_id,x,y\n0,van,7,0,0\n0,van,1,3,0\n0,bike,4,6,0\n5,van,7,1,0\n5,van,1,9,0\n5,bike,4,5,0\n"
SHOW = "drone,x,y,altitude\na,0,0,1\nb,0,0,5\nc,0,0,9\n"


def held(frame, form, save):
    """The same table as one of the things that users have."""
    if form == "frame":
        return frame
    if form == "xlsx":
        file = io.BytesIO()
        frame.to_excel(file, index=False)
        return save(file.getvalue(), "table.xlsx")
    if form == "json":
        return save(frame.to_json(orient="records"), "table.json")
    return save(frame.to_csv(index=False, sep=form, decimal="," if form == ";" else "."), "table.txt")


@pytest.mark.parametrize("form", [",", ";", " ", "xlsx", "json", "frame"])
@pytest.mark.parametrize("seed", range(4))
def test_a_moment_of_a_log_is_linked_as_every_pair_of_distances_says(save, form, seed):
    random = np.random.default_rng(seed)
    rows = [(t, f"d{k}", *random.uniform(-5, 5, 3).round(2)) for t in (0.5, 1.0, 1.5) for k in range(7)]
    frame = pd.DataFrame(rows, columns=["clock", "who", "p", "q", "r"]).assign(z=random.uniform(0, 99, len(rows)))
    frame = frame[random.permutation(frame.columns)]
    axes = ["p", "q", "r"][: 2 + seed % 2]
    moment = frame[frame.clock == 1].set_index("who")[axes]
    near = {(u, v) for u, v in itertools.combinations(moment.index, 2) if math.dist(moment.loc[u], moment.loc[v]) <= 6}
    where = "clock=1" if seed < 2 else ["CLOCK != 0.5", f"{frame.columns.get_loc('clock') + 1}!=1,5"]
    rules = {"range": 6, "axes": axes, "node_column": "who", "where": where, "allow_parts": True}
    network = jd.read_network(held(frame, form, save), **rules)
    assert {(network.nodes[i], network.nodes[j]) for i, j in network.edges} == near
    assert "'z'" in " ".join(network.notes).partition("left")[2]


@pytest.mark.parametrize("form", [",", ";", " ", "xlsx", "json", "frame"])
def test_a_column_of_two_values_is_shown_and_can_choose_the_links(save, form):
    source = held(pd.read_csv(io.StringIO(GRID)), form, save)
    (note,) = (note for note in jd.read_network(source, weight="x").notes if "left" in note)
    assert "the ends from 'bus1' and 'bus2', the weights from 'x'; left 'idx', 'u' ('1', '0'); --where" in note
    assert jd.read_network(source, weight="x", where={"u": 1}).weights.tolist() == [0.5, 0.25, 2]


def test_a_table_that_is_read_whole_has_no_note(read):
    assert read("from,to,weight\na,b,1\nb,c,2\n").notes == read("1 2 0.5\n2 3 4\n").notes == ()
    assert "the latencies from 'lag'; left 'km'" in read("from,to,lag,km\na,b,1,4\n", latency="lag").notes[0]


def test_rows_of_two_kinds_without_a_header(links, read, refusal):
    text = "link 1 2 0.5\nlink 2 3 0.7\nlink 3 4 0.2\nfloor 1 -90.5 4\nfloor 2 -91.5 4\n"
    assert "--where" in refusal(text)
    assert "column 1 ('link', 'floor'); --where" in " ".join(read(text, ends=(2, 3)).notes)
    assert links(text, where="1=link") == {"1-2": 0.5, "2-3": 0.7, "3-4": 0.2}


def test_where_overrules_a_column_of_service(links):
    assert links("from,to,status\n1,2,1\n2,3,0\n", where="status=0") == {"2-3": 1}


@pytest.mark.parametrize(
    ("text", "rules", "words"),
    [
        (GRID, {"where": "state=1"}, ["'state'", "'idx', 'u', 'bus1', 'bus2', 'x'"]),
        (GRID, {"where": "u=2"}, ["'2'", "'1', '0'"]),
        (GRID, {"where": "u!=2"}, ["'2'", "'1', '0'"]),
        (GRID, {"where": ["u=1", "u=0"]}, ["no row has u=1 and u=0"]),
        (GRID, {"where": "x>=1"}, ["COLUMN=VALUE"]),
        (GRID, {"where": "u"}, ["COLUMN=VALUE"]),
        (LOG, {"axes": ["x", "y"]}, ["--range"]),
        (LOG, {"range": 4, "axes": ["x"]}, ["two or three"]),
        (LOG, {"range": 4, "axes": ["x", "4"]}, ["twice"]),
        (LOG, {"range": 4, "axes": ["x", "north"]}, ["'north'", "'stamp', 'kind'"]),
        (LOG, {"range": 4, "node_column": "9"}, ["'9'", "1 to 5"]),
        ("0 1 1 1\n1 0 1 1\n1 1 0 1\n1 1 1 0\n", {"where": "1=1"}, ["--where", "table"]),
    ],
)
def test_a_choice_that_is_not_there_is_refused_with_those_that_are(refusal, text, rules, words):
    message = refusal(text, **rules)
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize("source", ["ring:4", nx.path_graph(3), np.ones((3, 3))])
def test_what_is_no_table_has_no_rows_to_choose(source):
    with pytest.raises(jd.InputError, match="in a table"):
        jd.read_network(source, where="u=1")


@pytest.mark.parametrize("name", ["altitude", "Alt (m)", "depth_m", "heightAGL", "elevation", "baroaltitude", "ele"])
def test_a_third_coordinate_is_taken_or_left_by_the_user(links, refusal, name):
    text = SHOW.replace("altitude", name)
    assert "--axes x y" in refusal(text, range=5)
    assert links(text, range=5, axes=["x", "y", name]) == {"a-b": 1, "b-c": 1}
    assert len(links(text, range=5, axes=["x", "y"])) == 3


def test_heights_beside_degrees_matter_only_at_a_short_range(links, refusal):
    text = "id,lat,lon,alt\na,50,8,10\nb,50.0001,8,90\n"
    assert links(text, range=5) == links(text, range=0.05, axes=["lat", "lon"]) == {"a-b": 1}
    assert "'alt'" in refusal(text, range=0.05)
    assert "degrees" in refusal(text, range=0.05, axes=["lon", "lat", "alt"])


def test_tracks_go_by_their_ids_at_one_moment(read, refusal):
    assert "once" in refusal(LOG, range=4)
    assert "once" in refusal(pd.read_csv(io.StringIO(LOG)).to_csv(index_label="id"), range=4)
    assert read(LOG, range=4, where="stamp=0").nodes == ("7", "1", "4")
    assert "several times" in refusal("Time [ms],x,y\n0,0,0\n20,1,0\n40,2,0\n", range=4)
    assert "count from 0" in read("x,y,battery\n0,0,80\n1,0,70\n", range=4).notes[0]


@pytest.mark.parametrize("header", ["mote,x_loc,y_loc", "tag,easting,northing", "unit,px,py", "n,gps_lon,gps_lat"])
def test_positions_under_other_headers_are_no_links(links, refusal, header):
    text = header + "\n1,2,3\n2,3,3\n3,4,3\n4,5,3\n"  # as links, these would be a path
    assert "--range" in refusal(text)
    assert "--axes" in refusal(text, range=1)
    assert len(links(text, range=120 if "lon" in header else 1, axes=header.split(",")[1:])) == 3


def test_columns_that_make_no_network_are_no_ends(refusal):
    assert "--axes" in refusal("unit,p,q,r\n" + "".join(f"d{k},0.5,{k}.5,2\n" for k in range(7)))


@pytest.mark.parametrize("units", [",ft,ft", "-,feet,ft", "---,---,---", "[-],[in],[in]", ",metres,m"])
def test_a_row_of_units_or_dashes_is_no_node(links, units):
    assert links(f"name,x,y\n{units}\na,0,0\nb,3,0\nc,6,0\n", range=4) == {"a-b": 1, "b-c": 1}


@pytest.mark.parametrize("head", ["id,x,y\n,m,cm", "id,x [m],y [cm]", "id,x_m,y\n,,cm", "id,x,y_cm"])
def test_axes_in_different_units_are_refused(refusal, head):
    assert "in cm" in refusal(f"{head}\na,0,0\nb,3,0\n", range=4)


def test_a_row_without_a_position_is_named_and_can_be_left(links, refusal):
    text = "id,x,y\na,,\nb,0,0\nc,1,0\n"
    assert "'a' has no position" in refusal(text, range=2)
    assert links(text, range=2, where="x!=") == {"b-c": 1}


def test_candidates_follow_the_conditions_whose_columns_they_have(read, save):
    network = read(GRID, where="u=1")
    assert read_links(save("from,to,u\n1,4,1\n2,4,0\n", "a"), network, where="u=1").pairs == [("1", "4")]
    assert len(read_links(save("u,v\n1,4\n2,4\n", "c"), network, where="u=1").pairs) == 2
    assert len(read_links(save("1 4\n2 4\n", "b"), network, where=["u=1", "1=L0"]).pairs) == 2


def test_the_flags_and_the_keys_of_a_sweep(save, tmp_path, capsys):
    path = str(save(LOG, "log.csv"))
    flags = ["--range", "4", "--where", "stamp=0", "--where", "kind!=bike", "--axes", "x", "y", "--node-column", "3"]
    assert main(["analyze", path, "--tau", "0", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["rho_ss"] == pytest.approx(1 / 4)
    rules = {"source": path, "range": 4, "axes": ["x", "y"], "node_column": "track_id"}
    networks = [rules | {"where": where} for where in ("stamp=0", ["stamp=0", "kind=van"], {"stamp": 5})]
    sweep = jd.run_sweep({"networks": networks, "delays": 0, "figure": "none"}, tmp_path / "out")
    assert sweep.to_pandas().rho_ss.tolist() == pytest.approx([2 / 3, 1 / 4, 2 / 3])


def test_a_speed_is_no_height_and_a_graph_s_height_is_named(links):
    assert links("id,x,y,speed_km_h,vel_z\na,0,0,3,1\nb,1,0,5,2\n", range=2) == {"a-b": 1}
    graph = nx.Graph()
    graph.add_nodes_from((k, {"x": 0, "y": k, "altitude": 50 * k}) for k in range(2))
    assert "left 'altitude'" in " ".join(jd.read_network(graph, range=2).notes)


def test_chosen_axes_in_degrees_go_by_their_names(read):
    network = read("id,GPSLat,GPSLon\na,0,0\nb,1,0\n", range=200, axes=["GPSLat", "GPSLon"], latency="distance")
    assert network.latency == pytest.approx(np.radians(1) * 6371 / 200_000)


def test_nodes_may_share_a_station(read):
    assert read("id,station_name,x,y\na,n,0,0\nb,n,1,0\n", range=2).nodes == ("a", "b")


def test_the_index_of_a_frame_shifts_no_column_in_silence():
    frame = pd.DataFrame({"p": [0, 1], "q": [0, 0], "r": [0, 9]}, index=[4, 7])
    assert jd.read_network(frame, range=2, axes=["p", "q"]).nodes == ("4", "7")
    with pytest.raises(jd.InputError, match="index"):
        jd.read_network(frame, range=2, axes=[2, 3])


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("# a b w u\n1 2 3 1\n2 3 4 0\n", "u=1"),
        ("# from;to;w;u\n1;2;3;1\n2;3;4;0\n", "u=1"),
        ('[{"source": 1, "target": 2, "w": 3, "u": 1}, {"source": 2, "target": 3, "w": 4, "u": 0}]', "u=1"),
        ("from,to,w,day\n1,2,3,2020-01-01 00:00:00\n2,3,4,2020-01-02 00:00:00\n", "day=2020-01-01"),
        ("from,to,w,u\n1,2,3,007\n2,3,4,7\n", "u=007"),
    ],
)
def test_where_finds_its_column_and_its_value(links, text, where):
    assert links(text, where=where) == {"1-2": 3}
