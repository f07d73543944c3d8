"""Latencies as people save them: with units, as durations, as round trips, and apart from the links."""

import io
from datetime import timedelta

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.sparse import csr_array

from jaxdelay.errors import InputError
from jaxdelay.io.listed import read_links
from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import write_network
from jaxdelay.network import Network

TRIANGLE = {"a-b": 0.01, "b-c": 0.025, "a-c": 0.004}
MILLISECONDS = np.array([[0, 10, 4], [10, 0, 25], [4, 25, 0]])
LINKS = "source,target,weight\na,b,1\nb,c,2\na,c,3\n"
DURATIONS = {
    "python": lambda ms: timedelta(milliseconds=ms),
    "numpy": lambda ms: np.timedelta64(ms, "ms"),
    "numpy_ns": lambda ms: np.timedelta64(ms * 10**6, "ns"),
    "pandas": lambda ms: pd.Timedelta(ms, "ms"),
    "text": lambda ms: f"{ms} ms",
}


def latencies(network, names=None):
    names = names or network.names
    order = list if network.directed else sorted
    pairs = ("-".join(order([names[i], names[j]])) for i, j in network.edges)
    return pytest.approx(dict(zip(pairs, network.latency, strict=True)), rel=1e-12)


@pytest.mark.parametrize("kind", DURATIONS)
def test_durations_are_seconds_in_every_source(kind, tmp_path):
    duration = DURATIONS[kind]
    times = [duration(10), duration(25), duration(4)]
    network = Network("abc", [(0, 1), (1, 2), (0, 2)], [1, 1, 1], latency=times)
    assert latencies(network) == TRIANGLE
    assert latencies(network.with_links(network.edges, [2, 2, 2], np.array(times))) == TRIANGLE

    frame = pd.DataFrame({"source": list("aba"), "target": list("bcc"), "delay": times})
    graph = nx.from_pandas_edgelist(frame, edge_attr="delay")
    nx.set_edge_attributes(graph, dict(zip(["ab", "bc", "ac"], times, strict=True)), "delay")
    frame.to_csv(tmp_path / "frame.csv")
    write_network(graph, tmp_path / "graph.graphml")
    for source in (frame, graph, tmp_path / "frame.csv", tmp_path / "graph.graphml"):
        assert latencies(read_network(source, latency="delay")) == TRIANGLE
        assert latencies(read_network(source, latency="delay:us")) == TRIANGLE  # a value's own unit comes first

    matrix = np.array([[duration(ms) for ms in row] for row in MILLISECONDS.tolist()])
    for source in (matrix, pd.DataFrame(matrix)):
        assert latencies(read_network(source, latency="weight:ms"), "abc") == TRIANGLE
        assert latencies(read_network(1 - np.eye(3), latency=source), "abc") == TRIANGLE
        with pytest.raises(InputError, match="--latency weight"):
            read_network(source)


def test_a_duration_is_no_gain_but_its_inverse_is(links):
    with pytest.raises(InputError, match="real numbers"):
        Network("ab", [(0, 1)], np.array([5], "m8[ns]"))
    graph = nx.Graph([(0, 1, {"weight": np.timedelta64(5, "ns")})])
    with pytest.raises(InputError, match="--latency weight"):
        read_network(graph)
    assert links("a b 10ms\nb c 0.5s\n", weight_is_resistance=True) == {"a-b": 100, "b-c": 2}


def test_durations_in_a_workbook(read):
    book = openpyxl.Workbook()
    book.active.append(["from", "to", "delay"])
    for pair, seconds in TRIANGLE.items():
        book.active.append([*pair.split("-"), timedelta(seconds=seconds)])
    data = io.BytesIO()
    book.save(data)
    assert latencies(read(data.getvalue(), "links.xlsx", latency="delay")) == TRIANGLE


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("a,b,10ms\nb,c,25 ms\na,c,4000us\n", "3"),
        ("a b 10 ms\nb c 0.025 s\na c 4 msec\n", "3"),
        ("a b 2 10 ms\nb c 2 25 ms\na c 1 4 ms\n", "4:ms"),
        ("here,there,delay\na,b,10ms\nb,c,25ms\na,c,4 µs\n".replace("4 µ", "4000 µ"), "delay"),
        ("from;to;delay\na;b;10,0 ms\nb;c;0,025 s\na;c;PT0.004S\n", "delay"),
        ("from,to,delay\na,b,10ms\nb,c,25\na,c,4\n", "delay:ms"),
        ("from,to,km,delay\n,,km,ms\na,b,1,10\nb,c,2,25\na,c,3,4\n", "delay"),
        ("one,other,delay\n[-],[-],[ms]\na,b,10\nb,c,25\na,c,4\n", "delay:ms"),
        ("from to delay\n- - (ms)\na b 10\nb c 25\na c 4\n", "delay"),
        (",a,b,c\na,0,10ms,4ms\nb,10 ms,0,25ms\nc,4ms,25ms,0\n", "weight:ms"),
        ("site,c,a,b\na,4ms,-,10ms\nb,25ms,10ms,-\nc,-,4ms,25ms\n", "weight"),
        ("a b c\n0 10ms 4ms\n10ms 0 25ms\n4ms 25ms 0\n", "weight"),
        ("a b c\n0 ms 10 ms 4 ms\n10 ms 0 ms 25 ms\n4 ms 25 ms 0 ms\n", "weight"),
    ],
)
def test_units_in_cells_and_in_a_row(read, text, name):
    assert latencies(read(text, latency=name)) == TRIANGLE


@pytest.mark.parametrize("diagonal", ["0", "", "0ms"])
def test_units_in_a_matrix_without_labels(read, diagonal):
    text = "D,10ms,4ms\n10ms,D,25ms\n4ms,25ms,D\n".replace("D", diagonal)
    assert latencies(read(text, latency="weight"), "abc") == TRIANGLE


def test_units_that_are_in_doubt_are_refused(refusal):
    assert "'25' has none" in refusal("a,b,10ms\nb,c,25\n", latency="3")
    assert "in ms, not us" in refusal("from,to,t\n,,ms\na,b,1\nb,c,2\n", latency="t:us")
    assert "'3 km'" in refusal("from,to,t\na,b,3 km\nb,c,2\n", latency="t")
    assert "'1,000 ms'" in refusal("from\tto\tt\na\tb\t1,000 ms\n", latency="t")
    assert "--latency 3" in refusal("a,b,10ms\nb,c,25ms\n")


def test_a_node_may_be_called_as_a_unit(links):
    assert links("1 s 2\n2 s 3\nms 2 4\n") == {"1-s": 2, "2-s": 3, "2-ms": 4}
    assert links("site,peer,weight\n2s,1s,3\n12S,1s,1\n") == {"1s-2s": 3, "12S-1s": 1}
    assert links("1s,2s\n0,3\n3,0\n") == {"1s-2s": 3}


def test_whole_seconds_in_a_matrix(read):
    assert latencies(read(",a,b,c\na,0,1s,0\nb,1s,0,2s\nc,0,2s,0\n", latency="weight")) == {"a-b": 1, "b-c": 2}


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[(name, "ms") for name in ("owdMs", "delay_millis", "latencyMS", "delayms", "lag (msec)", "InMilliseconds")],
        ("delay_usec", "us"),
        ("owdMicros", "us"),
        ("t_nanos", "ns"),
        *[(name, None) for name in ("delay", "items", "status", "delay_s", "columns")],
    ],
)
def test_a_unit_in_the_name_gets_a_hint(read, name, unit):
    notes = " ".join(read(f"from,to,{name}\na,b,10\n", latency=name).notes)
    assert f"{name}:{unit}" in notes if unit else "in seconds" not in notes


@pytest.mark.parametrize("name", ["rtt", "avgRTT", "round_trip_time", "RoundTrip", "ping_ms"])
def test_round_trips(read, name):
    text = f"from,to,{name}\na,b,20\nb,c,50\na,c,8\n"
    assert "--round-trip" in " ".join(read(text, latency=f"{name}:ms").notes)
    halved = read(text, latency=f"{name}:ms", round_trip=True)
    assert latencies(halved) == TRIANGLE
    assert "--round-trip" not in " ".join(halved.notes)


def test_round_trips_are_halved_once(read, refusal, tmp_path):
    flags = {"latency": "rtt:ms", "round_trip": True}
    write_network(read("from,to,rtt\na,b,20\nb,c,50\na,c,8\n", **flags), tmp_path / "saved.csv")
    assert latencies(read_network(tmp_path / "saved.csv", **flags)) == TRIANGLE
    assert "--round-trip" not in " ".join(read("from,to,shipping\na,b,1\n", latency="shipping").notes)
    assert "no latencies" in refusal(LINKS, round_trip=True)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,10\nb,c,25\na,c,-1\nc,a,-1\n",
        ",a,b,c\na,0,10,-1\nb,10,0,25\nc,-1,25,0\n",
        ",a,b,c\na,-1,10,-1\nb,10,-1,25\nc,-1,25,-1\n",
    ],
)
def test_minus_one_for_unreachable(read, refusal, text):
    assert "--negative drop" in refusal(text, latency="weight:ms")
    assert latencies(read(text, latency="weight:ms", negative="drop")) == {"a-b": 0.01, "b-c": 0.025}


@pytest.mark.parametrize("form", [np.array, csr_array, np.ndarray.tolist, pd.DataFrame, np.triu])
def test_a_matrix_of_latencies(save, form):
    seconds = form(MILLISECONDS / 1000)
    weights = 1 - np.eye(3)
    numbered = save("0 1\n2 1\n0 2\n")
    for source in (weights, 3 * np.eye(3) - 1, nx.complete_graph(3), "complete:3", read_network(weights), numbered):
        assert latencies(read_network(source, latency=seconds), "abc") == TRIANGLE


def test_a_frame_of_latencies_goes_by_label(read, refusal):
    frame = pd.DataFrame(MILLISECONDS / 1000, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    assert latencies(read(LINKS, latency=frame)) == TRIANGLE
    assert "no row for the node 'a'" in refusal(LINKS, latency=frame.rename(index={"a": "z"}, columns={"a": "z"}))
    assert "2 rows" in refusal(LINKS, latency=np.ones((2, 2)))


@pytest.mark.parametrize(
    "second",
    [
        ",c,a,b,d\nc,0,4,25,1\na,4,0,10,1\nb,25,10,0,1\nd,1,1,1,0\n",
        ",a,b,c\na,,10,4\nb,,,25\nc,,,\n",
        "0 10 4\n10 0 25\n4 25 0\n".replace("10", "10.0").replace("25", "25.0ms"),
        "c b 25\nb a 10\na c 4\nc d 7\n",
        "from,to,weight,delay\nc,b,9,25\nb,a,9,10\na,c,9,4\n",
    ],
)
def test_latencies_in_a_second_file(read, save, second):
    network = read(LINKS, latency=f"{save(second, 'times.txt')}:ms")
    assert latencies(network) == TRIANGLE
    assert network.weights.tolist() == [1, 2, 3]


def test_new_links_take_their_latencies_from_the_second_file(read, save):
    second = save(",a,b,c\na,0,20,8\nb,20,0,50\nc,8,50,0\n", "rtt.csv")
    flags = {"latency": f"{second}:ms", "round_trip": True}
    network = read("a b\nb c\n", **flags)
    assert read_links(save("c a\n", "new.txt"), network, **flags).latency.tolist() == [0.004]
    assert read_links(second, network, keep_zeros=True, **flags).latency.tolist() == [0.01, 0.004, 0.025]


def test_a_second_file_with_gaps_and_directions(read, save, refusal):
    assert "'a' – 'c' (line 4) has no latency" in refusal(LINKS, latency=save("a b 1\nb c 2\n", "t.txt"))
    assert "no latencies at 'c'" in refusal(LINKS, latency=save("a b 1\nb d 2\n", "t.txt"))
    assert "two latencies" in refusal(LINKS, latency=save("a b 1\nb c 2\na c 1\na c 3\n", "t.txt"))
    assert "no such file" in refusal(LINKS, latency="lost.csv")
    unreachable = save("a b 1\nb c 2\na c -1\n", "t.txt")
    assert latencies(read(LINKS, latency=unreachable, negative="drop")) == {"a-b": 1, "b-c": 2}

    uneven = save(",a,b\na,0,1\nb,3,0\n", "t.csv")
    assert "--symmetrize" in refusal("a b\n", latency=uneven)
    assert latencies(read("a b\n", latency=uneven, symmetrize=True, round_trip=True)) == {"a-b": 1}
    assert latencies(read("b a\n", latency=uneven, directed=True)) == {"b-a": 3}
    assert latencies(read_network(nx.Graph(["ab"]), latency=uneven, directed=True)) == {"a-b": 1, "b-a": 3}
