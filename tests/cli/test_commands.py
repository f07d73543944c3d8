import csv
import json

import networkx as nx
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.weights.status import Status

from oracles import dense, frequency_integral, margin, random_graph, rho, with_link

GRAPH = nx.relabel_nodes(random_graph(10, 20, seed=0, decades=1), dict(enumerate(["[red]", "=A1", *"cdefghij"])))
L = dense(GRAPH)


@pytest.fixture
def grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = GRAPH.copy()
    nx.set_node_attributes(graph, {node: 1.0 + i for i, node in enumerate(graph)}, "sigma")
    nx.write_graphml(graph, "grid.graphml")
    return "grid.graphml"


def as_json(run):
    code, out, _ = run
    assert code == 0
    return json.loads(out, parse_constant=pytest.fail)


@pytest.mark.parametrize(("written", "tau"), [("0.02", 0.02), ("20ms", 0.02), ("50%", margin(L) / 2), ("0", 0)])
def test_analyze(cli, grid, written, tau):
    found = as_json(cli("analyze", grid, "--tau", written, "--json"))
    expected = {"nodes": 10, "links": 20, "tau": tau, "delay_margin": margin(L), "stable": True, "rho_ss": rho(L, tau)}
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert found["hard_limit"] == pytest.approx(tau * 9 * 1.53191920)
    assert found["rho_tilde"] == pytest.approx(found["rho_ss"], rel=2e-4)


def test_analyze_answers_for_an_unstable_network(cli, grid):
    found = as_json(cli("analyze", grid, "--tau", "125%", "--json"))
    assert (found["stable"], found["rho_ss"], found["rho_tilde"]) == (False, None, None)
    code, out, _ = cli("analyze", grid, "--tau", "125%")
    assert code == 0
    assert "(25%) past the margin" in out
    assert "less than 0.8" in out


def test_analyze_with_noise_and_an_output(cli, grid, tmp_path):
    (tmp_path / "noise.csv").write_text("".join(f"{node},{i + 1}\n" for i, node in enumerate(GRAPH)))
    expected = frequency_integral(L, 0.05, jd.pair_output(10, [(0, 2), (3, 4)]), np.diag(range(1, 11)))
    for noise in (["--noise", "noise.csv"], ["--noise-attribute", "sigma"]):
        run = cli("analyze", grid, "--tau", 0.05, "--pair", "[red]", "c", "--pair", "d", "e", *noise, "--json")
        assert as_json(run)["rho_ss"] == pytest.approx(expected)


def test_analyze_writes_tables_and_keeps_text_as_text(cli, grid, tmp_path):
    _, out, _ = cli(
        "analyze", grid, "--tau", 0.05, "--top", 10, "--node-table", "nodes.csv", "--link-table", "links.csv"
    )
    assert "[red]" in out
    nodes, links = (
        list(csv.DictReader((tmp_path / name).read_text("utf-8-sig").splitlines()))
        for name in ("nodes.csv", "links.csv")
    )
    assert sum(float(row["variance"]) for row in nodes) == pytest.approx(rho(L, 0.05))
    assert not any(row["node"].startswith("=") for row in nodes)
    assert len(links) == 20


def test_a_label_cannot_steer_the_terminal(cli, tmp_path):
    nx.write_gml(nx.relabel_nodes(nx.path_graph(10), {0: "\x1b[2Jc"}), tmp_path / "odd.gml")
    _, out, _ = cli("analyze", tmp_path / "odd.gml", "--tau", 0.05, "--top", 10)
    assert "\\x1b[2Jc" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    "command",
    [
        "grow -k 2 --method greedy",
        "sparsify -k 2 --method greedy --protect c d",
        "rewire -k 2",
        "reweight --budget 15 --lower 0.1",
        "rescale",
        "improve",
    ],
)
def test_each_verb_writes_the_network_that_it_reports(cli, grid, command):
    verb, *flags = command.replace("c d", " ".join(list(GRAPH.edges)[-1])).split()
    found = as_json(cli(verb, grid, "--tau", "90%", *flags, "--json", "-o", "better.graphml"))
    written = nx.read_graphml("better.graphml")
    assert found["before"] == pytest.approx(rho(L, found["tau"]))
    assert found["after"] == pytest.approx(rho(dense(written), found["tau"]))
    assert found["lower_bound"] <= found["after"] < found["before"]
    assert found["status"] in list(Status)
    for change in found["changes"]:
        assert written.get_edge_data(change["source"], change["target"], {"weight": 0})["weight"] == change["after"]
    code, out, _ = cli(verb, grid, "--tau", "90%", *flags)
    assert code == 0
    assert all(f"{found[key]:.6g}" in out for key in ("before", "after", "margin_before", "margin_after", "hard_limit"))


def test_grow_from_a_file_of_candidates(cli, grid, tmp_path):
    (u, v), *_ = sorted(pair for pair in nx.non_edges(GRAPH) if min(pair) >= "c")
    (tmp_path / "links.csv").write_text(f"source,target,weight\n{u},{v},0.25\n")
    _, out, _ = cli(
        "grow", grid, "--tau", 0, "-k", 3, "--candidates", "links.csv", "--method", "greedy", "--plot", "grown.png"
    )
    assert ["1", "add", *sorted((u, v)), "0.25"] in [line.split()[:5] for line in out.splitlines()]
    assert "Stopped early" in out
    assert (tmp_path / "grown.png").read_bytes().startswith(b"\x89PNG")


def test_prices_ports_and_headroom_reach_the_design_and_its_report(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.csv").write_text("source,target,weight,cost\n0,5,0.5,9\n1,6,0.5,2.5\n2,7,0.5,1\n2,8,0.5,0.75\n")
    command = "grow ring:10 --tau 20% --candidates new.csv --costs new.csv --budget 5 --max-degree 3 --headroom 50%"
    words = command.split()
    found = as_json(cli(*words, "--method", "greedy", "--json"))
    final = with_link(with_link(dense(nx.cycle_graph(10)), 1, 6, 0.5), 2, 8, 0.5)
    assert sorted((change["source"], change["target"], change["price"]) for change in found["changes"]) == [
        (1, 6, 2.5),
        (2, 8, 0.75),
    ]
    assert (found["cost"], found["headroom"], found["room"]) == pytest.approx(
        (3.25, 0.5, margin(final) / found["tau"] - 1)
    )
    lines = [line.split() for line in cli(*words, "--method", "greedy")[1].splitlines()]
    assert ["add", "1", "6", "0.5", "2.5"] in [line[1:6] for line in lines]
    assert ["cost", "3.25"] in [line[:2] for line in lines]
    assert ["room", "400%", f"{found['room']:.0%}"] in [line[:3] for line in lines]


def test_candidates_follow_the_reading_flags(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text("source,target,km\na,b,1\nb,c,1\n")
    (tmp_path / "new.csv").write_text("source,target,km\na,c,4\nc,a,2\nb,b,1\n")
    flags = ["--weight", "km", "--weight-is-resistance", "--parallel", "sum", "--candidates", "new.csv", "--json"]
    run = cli("grow", "line.csv", "--tau", 0, "-k", 1, *flags)
    assert [change["after"] for change in as_json(run)["changes"]] == [0.75]
    assert "new.csv: dropped 1 self-loop" in run[2]


def test_a_bound_of_zero_in_a_file_holds(cli, grid, tmp_path):
    u, v = max(GRAPH.edges, key=lambda link: GRAPH.edges[link]["weight"] * (link not in list(nx.bridges(GRAPH))))
    (tmp_path / "upper.csv").write_text(f"source,target,weight\n{u},{v},0\n")
    changes = as_json(cli("reweight", grid, "--tau", 0, "--upper", "upper.csv", "--json"))["changes"]
    assert [change["after"] for change in changes if {change["source"], change["target"]} == {u, v}] == [0]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("analyze karate --tau -1", "negative"),
        ("analyze karate --tau -20ms", "negative"),
        ("analyze karate --tau soon", "not a finite number"),
        ("analyze karate", "--tau"),
        ("analyze nowhere.csv --tau 1", "nowhere.csv"),
        ("analyze ring:1000000000 --tau 1", "past the limit of"),
        ("analyze karate --tau 1 --pair 0 99", "unknown node '99'"),
        ("analyze grid.graphml --tau 1 --noise-attribute sigm", "did you mean 'sigma'"),
        ("analyze karate --tau 1 --node-table nodes.xlsx", "CSV"),
        ("grow karate --tau 1 -k 2", "unstable"),
        ("grow karate --tau 0 -k -2", "whole number"),
        ("grow karate --tau 0 -k 1.5", "whole number"),
        ("grow karate --tau 0 -k 1 -o no/where.csv", "no/where.csv"),
        ("grow karate --tau 0 -k 1 --at nobody", "unknown node"),
        ("sparsify grid.graphml --tau 300% -k 1 --method greedy -o never.csv", "not enough"),
        ("grow karate --tau 0", "give -k, --budget or --max-degree"),
        ("grow karate --tau 0 -k 1 --headroom -5%", "a headroom is a share"),
        ("grow karate --tau 0 -k 1 --link-latency -5ms", "a latency is a time"),
        ("rescale karate --tau 1 --second-order 1", "two or three numbers"),
        ("rescale karate --tau 1 --leader-gain 2", "name them with --leaders"),
        ("rescale karate --tau 1 --period -20ms", "above zero"),
        ("rescale karate --tau 1 --packet-loss 10%", "period"),
        ("analyze karate --tau 1 --lag 50%", "a lag is a time"),
        ("pin karate --tau 0", "give -k or --budget"),
        ("rescale karate --tau 0", "no scale is best"),
    ],
)
def test_bad_input_gets_one_line(cli, grid, tmp_path, command, cause):
    code, out, err = cli(*command.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == [grid]


def grounded(gains):
    """The matrix that the followers obey, with these gains to the reference by position."""
    matrix = L + np.diag([gains.get(i, 0) if gains.get(i, 0) < np.inf else 0 for i in range(10)])
    followers = [i for i in range(10) if gains.get(i, 0) < np.inf]
    return matrix[np.ix_(followers, followers)]


def test_with_leaders_the_outputs_are_errors_from_the_reference(cli, grid):
    words = (
        "analyze",
        grid,
        "--tau",
        0,
        "--leaders",
        "c",
        "d",
        "--leader-gain",
        2,
        "--observe",
        "e",
        "--pair",
        "f",
        "g",
    )
    found = as_json(cli(*words, "--json"))
    covariance = np.linalg.inv(grounded({2: 2, 3: 2})) / 2
    pair = covariance[5, 5] + covariance[6, 6] - 2 * covariance[5, 6]
    assert found["output_variance"] == pytest.approx([covariance[4, 4], pair])
    assert (found["outputs"], found["leaders"]) == (["e - reference", "f - g"], ["c", "d"])
    assert found["rms_error"] == pytest.approx(np.sqrt(np.trace(covariance) / 10))
    assert "Leaders: c (gain 2), d (gain 2)" in cli(*words)[1]


def test_leaders_let_a_network_be_in_parts(cli, tmp_path):
    (tmp_path / "parts.txt").write_text("a b\nc d\n")
    words = ("analyze", tmp_path / "parts.txt", "--tau", 0, "--json", "--no-failures")
    assert as_json(cli(*words, "--leaders", "a", "c"))["rho_ss"] == pytest.approx(1)
    assert "no leader reaches 2 nodes" in cli(*words, "--leaders", "a")[2]
    assert cli(*words)[0] == 2


def test_pin_takes_nodes_as_candidates_and_prices(cli, grid, tmp_path):
    (tmp_path / "prices.csv").write_text("".join(f"{node},{9 if node == 'c' else 1}\n" for node in GRAPH))
    words = f"pin {grid} --tau 0 --budget 1.5 --costs prices.csv --candidates c d e --leader-gain 3".split()
    found = as_json(cli(*words, "--json"))
    values = {node: np.trace(np.linalg.inv(grounded({place: 3}))) / 2 for place, node in ((3, "d"), (4, "e"))}
    best = min(values, key=values.__getitem__)
    assert found["leader_gains"] == [{"node": best, "name": best, "gain": 3}]
    assert (found["after"], found["cost"]) == pytest.approx((values[best], 1))
    assert "different outputs" in cli(*words)[1]


def test_a_report_has_the_worst_failure_and_the_bridges_before_and_after(cli, grid):
    found = as_json(cli("rescale", grid, "--tau", "50%", "--json"))
    bridges = [set(link) for link in nx.bridges(GRAPH)]
    for suffix, scale in (("_before", 1), ("", found["scale"])):
        after = {
            rho(scale * dense(nx.restricted_view(GRAPH, [], [link])), found["tau"]): set(link)
            for link in GRAPH.edges
            if set(link) not in bridges
        }
        assert found[f"worst_failure{suffix}"] == pytest.approx(max(after))
        assert set(found[f"worst_link{suffix}"]) == after[max(after)]
        assert [set(link) for link in found[f"bridges{suffix}"]] == bridges
    skipped = as_json(cli("analyze", grid, "--tau", "50%", "--json", "--no-failures"))
    assert (skipped["worst_failure"], skipped["top_links"][0]["rho_after_failure"]) == (None, None)


def test_times_come_back_with_units_and_in_periods(cli):
    # λ_n = 4, and 4h < 2 sin(π/(4d + 2)) holds up to d = 19.
    out = cli("analyze", "ring:10", "--tau", "30ms", "--period", "20ms")[1]
    assert "30 ms (2 periods)" in out
    assert "380 ms (19 periods)  stable up to and including" in out
    assert " ms" not in cli("analyze", "ring:10", "--tau", "0.03")[1]


@pytest.mark.parametrize(
    ("flags", "remedy"), [((), "Change the weights."), (("--second-order", "1,1"), "Change the weights or the gains.")]
)
def test_only_agents_that_have_gains_are_told_to_change_them(cli, tmp_path, flags, remedy):
    (tmp_path / "late.csv").write_text("source,target,latency\na,b,2\nb,c,2\n")
    _, out, _ = cli("analyze", tmp_path / "late.csv", "--latency", "latency", "--tau", 0, *flags)
    assert f"UNSTABLE even at tau = 0. {remedy}" in out
