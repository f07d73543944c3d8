"""Tables of agents, as people save and type them."""

import pandas as pd
import pytest

import jaxdelay as jd

EXPECTED = jd.Agent.second_order(0, 1, {"a": 0.05, "b": 0.1}, {"a": 0.25, "b": 1.5}).with_lag([0.2, 0.5])


def read(tmp_path, text, **defaults):
    path = tmp_path / "agents.csv"
    path.write_text(text, "utf-8")
    return jd.read_agents(path, **{"position_gain": 0, "velocity_gain": 1} | defaults)


@pytest.mark.parametrize(
    "text",
    [
        "node,inertia,damping,lag\na,0.25,0.05,0.2\nb,1.5,0.1,0.5\n",
        "Machines, 2030\n\nLag (ms);Bus;Inertia;Damping\r\n200;a;0,25;0,05\r\n500;b;1,5;0,1\r\n",
        ",node,mass,damping,lag_ms,owner\n0,a,0.25,0.05,200,x\n1,b,1.5,0.1,500,y\n",
        "node  inertia  damping  lag\n-  (pu)  (pu)  ms\na  0.25  0.05  200\nb  1.5  0.1  500\n",
        "# node inertia damping lag\na 0.25 0.05 200ms\nb 1.5 0.1 0.5s\n",
        "unit,inertia,damping,lag\na,0.25,0.05,\nb,1.5,0.1,0.5\nTotal,1.75,0.15,\n",
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_form_gives_the_same_agents(tmp_path, text):
    assert read(tmp_path, text, lag=0.2) == EXPECTED


def test_a_data_frame_goes_by_its_index_or_its_column_of_nodes():
    frame = pd.DataFrame({"node": ["a", "b"], "inertia": [0.25, 1.5], "damping": [0.05, 0.1], "lag": [0.2, 0.5]})
    for each in (frame, frame.set_index("node")):
        assert jd.read_agents(each, position_gain=0, velocity_gain=1) == EXPECTED


def test_with_no_inertia_damping_or_velocity_gain_the_agents_are_of_first_order(tmp_path):
    (tmp_path / "a.csv").write_text("node,position_gain\na,1\nb,2\n")
    assert jd.read_agents(tmp_path / "a.csv") == jd.Agent((0, 1), ({"a": 1, "b": 2},)).with_lag(0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,inertia\na,1\nb,2\na,3\n", "'a' is listed twice, in lines 2 and 4"),
        ("node,inertia\na,1\nb,0\n", r"'b' \(line 3\) has the inertia '0', which is not a positive"),
        ("node,inertia,damping\na,1,1\nb,,1\n", "has no inertia"),
        ("node,inertia,lag\na,1,-1\nb,1,1\n", "the lag '-1'"),
        ("node,intertia,damping\na,1,1\nb,1,1\n", "did you mean 'inertia'"),
        ("node,inertia,mass\na,1,1\nb,1,1\n", "both give the inertia"),
        ("node,lag\na,200ms\nb,300\n", "with no unit, among others with one"),
        ("node,headway (m)\na,20\nb,30\n", "the headway is a time"),
        ("node,headway\na,1\nb,1\n", "neutral"),
        ("bus,H (s),damping\na,5,1\nb,4,1\n", "did you mean 'inertia'"),
        ("site,owner,inertia\na,x,1\nb,y,1\n", "could each name the nodes"),
        ("node inertia damping lag\na 1 0.1 0.2\nb 1 0.3\n", "line 3 has 3 cells"),
        ("a,1,2\nb,1,2\n", "no header"),
        ("inertia,damping\n1,1\n2,2\n", "no column names the nodes"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(jd.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "Unnamed: 0,site,inertia\n5,a,1\n2,b,2\n",
        "name,Connected bus,inertia\nUnit 1,a,1\nUnit 2,b,2\n",
        "gen,bus_id,inertia\n1,a,1\n2,b,2\n",
    ],
)
def test_the_column_of_the_nodes_is_the_one_most_plainly_called_so(tmp_path, text):
    with pytest.warns(UserWarning, match="aside"):
        assert read(tmp_path, text).nodes == ("a", "b")


def test_a_filtered_data_frame_does_not_go_by_what_is_left_of_its_index():
    frame = pd.DataFrame({"site": [7, 0, 2], "inertia": [1, 2, 3]})
    assert jd.read_agents(frame[1:]).nodes == ("0", "2")


def test_a_workbook_gives_its_sheet_of_agents_and_not_that_of_lines(tmp_path):
    with pd.ExcelWriter(tmp_path / "grid.xlsx") as book:
        pd.DataFrame({"from": ["a"], "to": ["b"]}).to_excel(book, sheet_name="lines", index=False)
        pd.DataFrame({"node": ["a", "b"], "inertia": [1, 2]}).to_excel(book, sheet_name="Machines", index=False)
    with pytest.warns(UserWarning, match="took the sheet 'Machines'"):
        assert jd.read_agents(tmp_path / "grid.xlsx").a[2].tolist() == [1, 2]


def test_a_table_goes_by_the_names_shown_where_they_are_also_ids(tmp_path):
    network = jd.Network(["0", "1"], [(0, 1)], [1.0], {"0": {"label": "1"}, "1": {"label": "0"}})
    assert read(tmp_path, "node,inertia\n0,5\n1,7\n").on(network).a[2].tolist() == [7, 5]
