import dataclasses
import subprocess
import sys

import matplotlib
import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdelay as jd
from jaxdelay.model.criterion import TOTAL
from jaxdelay.model.model import Model
from jaxdelay.plot import figures
from jaxdelay.plot.layout import lay_out
from jaxdelay.weights.status import Status

from oracles import dense, margin, rho, sampled_covariance, with_link

RING = jd.Network.from_networkx(nx.cycle_graph(6))
CHANGED = RING.with_links([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 3)], [2, 0.5, 1, 1, 1, 1])
DESIGN = jd.Design(
    network=CHANGED,
    original=RING,
    tau=0.1,
    method="greedy",
    status=Status.COMPLETE,
    before=np.inf,
    after=2.0,
    lower_bound=1.5,
    hard_limit=0.7,
    margin_before=0.4,
    margin_after=0.3,
    changes=(),
    rho_ss=2.0,
    rho_ss_before=np.inf,
    model=Model.plain(RING),
    final_model=Model.plain(CHANGED),
    criterion=TOTAL,
    history=np.array([np.inf, 3.0, 2.0]),
    bound_history=np.array([-np.inf, 1.0, 1.5]),
)
IMPROVED = dataclasses.replace(DESIGN, verb="grow", alternatives={"grow": DESIGN, "rewire": DESIGN})


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    return next(artist for artist in ax.get_children() if str(artist.get_label()).startswith(label))


def test_delay_curves_show_values_margins_and_crossovers(ax):
    star, ring = dense(nx.star_graph(5)), RING.laplacian()
    assert jd.plot.delay_curves({"star": star * 2, "ring": RING}, ax=ax) is ax
    delays, values = drawn(ax, "ring").get_data()
    np.testing.assert_allclose(values, [rho(ring, tau) for tau in delays], rtol=1e-7)
    ((tau, value),) = drawn(ax, "crossover").get_xydata()
    assert [rho(star * 2, tau), rho(ring, tau)] == pytest.approx([value, value])
    assert any(list(line.get_xdata()) == pytest.approx([margin(ring)] * 2) for line in ax.lines)
    assert "delay" in ax.get_xlabel()


@pytest.mark.parametrize("tau", [0.0, 0.3])
def test_the_spectrum_adds_up_to_rho(ax, tau):
    values, variances = drawn(jd.plot.spectrum(RING, tau, ax=ax), "eigenvalues").get_data()
    assert values == pytest.approx([1, 1, 3, 3, 4])
    assert variances.sum() == pytest.approx(rho(RING.laplacian(), tau))
    if tau:
        quietest = drawn(ax, "z*").get_xdata()[0] * tau
        assert np.cos(quietest) == pytest.approx(quietest)


def test_unstable_modes_get_no_variance(ax):
    jd.plot.spectrum(RING, 0.6, ax=ax)
    assert drawn(ax, "eigenvalues: 3 unstable").get_xdata() == pytest.approx([3, 3, 4])


def test_a_design_shows_its_changes_and_variances(ax):
    jd.plot.network(DESIGN, ax=ax)
    positions = lay_out(RING).positions
    for kind, ends in {"added": [0, 3], "removed": [0, 5], "heavier": [0, 1], "lighter": [1, 2]}.items():
        (segment,) = drawn(ax, kind).get_segments()
        np.testing.assert_allclose(segment[[0, -1]], positions[ends], atol=1e-12)
    expected = sorted(rho(CHANGED.laplacian(), 0.1, row[None]) for row in np.eye(6) - 1 / 6)
    np.testing.assert_allclose(ax.collections[-1].get_array(), expected)


@pytest.mark.parametrize(
    "written",
    [
        lambda x, y: {"X": x, "Y": str(y)},
        lambda x, y: {"pos": (x, y)},
        lambda x, y: {"pos": f"{x},{y}!"},
        lambda x, y: {"Longitude": x, "Latitude": y},
        lambda x, y: {"lon": x, "LAT": y},
    ],
)
def test_coordinates_are_used_even_if_a_node_lacks_them(written):
    attributes = {node: written(node, node**2) for node in (0, 1, 3, 4, 5)}
    positions = lay_out(dataclasses.replace(RING, node_attributes=attributes)).positions
    assert np.delete(positions, 2, axis=0).tolist() == [[node, node**2] for node in attributes]
    assert positions[2] == pytest.approx([2, 5], abs=1.01)


def test_a_wide_map_fills_its_panel_and_names_what_changed():
    ring = jd.Network.from_networkx(nx.relabel_nodes(nx.cycle_graph(60), "city {}".format))
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    places = {f"city {k}": {"lon": 70 * np.cos(a) - 45, "lat": 20 * np.sin(a) + 40} for k, a in enumerate(angles) if k}
    ring = dataclasses.replace(ring, node_attributes=places)
    grown = ring.with_links([*ring.edges, (7, 41)], np.ones(61))
    figure = figures.design_figure(dataclasses.replace(DESIGN, original=ring, network=grown))
    figure.draw_without_rendering()
    ax = next(ax for ax in figure.get_axes() if ax.get_ylabel() == "latitude")
    assert 15 < ax.get_ylim()[0] < 20 < 60 < ax.get_ylim()[1] < 65
    assert ax.bbox.width > 0.7 * figure.bbox.width
    assert {"city 7", "city 41"} <= {text.get_text() for text in ax.texts}
    assert len(drawn(ax, "no coordinates").get_xdata()) == 1


def test_a_large_network_is_thinned_to_what_shows(ax):
    nodes = np.arange(n := 40_000)
    jd.plot.network(jd.Network(nodes, np.c_[nodes, np.roll(nodes, 1)], np.ones(n)), ax=ax)
    points = np.array(drawn(ax, "kept").get_segments())[:, 0]
    assert len(points) < n / 4
    assert len(np.unique(np.floor(10 * np.arctan2(*points.T)))) == 64  # it goes all the way round


def test_a_large_analysis_is_drawn_with_no_more_evaluations(monkeypatch):
    monkeypatch.setattr(figures, "MOST_NODES", 5)
    analysis = jd.analyze(CHANGED, 0.1)
    panels = {ax.get_xlabel()[:5]: ax.lines[0].get_ydata() for ax in figures.analysis_figure(analysis).axes if ax.lines}
    assert panels["nodes"] == pytest.approx(sorted(analysis.variance, reverse=True))
    assert panels["links"] == pytest.approx(sorted(analysis.sensitivity * CHANGED.weights))


def test_arrows_point_at_the_listener(ax):
    chain = jd.Network(
        "abc", [(2, 1), (1, 0)], [1, 1], {k: {"x": x, "y": 0} for x, k in enumerate("abc")}, directed=True
    )
    assert drawn(jd.plot.network(chain, ax=ax), "arrows").U.tolist() == [-1, -1]
    with pytest.raises(jd.InputError, match="not offered with"):
        jd.plot.spectrum(chain, 0.1, ax=ax)


def test_a_ring_is_laid_out_round():
    positions = lay_out(RING).positions
    radii = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    assert radii == pytest.approx(radii.mean(), rel=1e-3)


def test_progress_takes_infinities(ax):
    jd.plot.progress(DESIGN, ax=ax)
    np.testing.assert_array_equal(drawn(ax, "design").get_ydata(), [np.nan, 3, 2])
    assert list(drawn(ax, "unstable").get_xdata()) == [0]
    assert drawn(ax, "lower bound").get_ydata()[0] == 1.5


def test_labels_are_plain_text_and_settings_are_untouched(ax, tmp_path):
    settings = matplotlib.rcParams.copy()
    jd.plot.delay_curves({"_draft": RING, r"$\oops$": CHANGED}, ax=ax)
    assert ax.get_legend().get_texts()[0].get_text() == "_draft"
    jd.plot.save_figure(ax.figure, tmp_path / "curves.svg")
    assert "oops" in (tmp_path / "curves.svg").read_text()
    assert all(matplotlib.rcParams[key] == settings[key] for key in settings if key != "backend")


@pytest.mark.parametrize(
    ("make", "name", "magic"),
    [
        (
            lambda: figures.analysis_figure(jd.analyze(dataclasses.replace(RING, name="$_$"), "150%")),
            "a.PNG",
            b"\x89PNG",
        ),
        (lambda: figures.design_figure(DESIGN), "a.pdf", b"%PDF"),
        (lambda: figures.improvement_figure(IMPROVED), "a.svg", b"<?xml"),
    ],
)
def test_whole_figures_are_written(make, name, magic, tmp_path):
    jd.plot.save_figure(make(), tmp_path / name)
    assert [file.read_bytes().startswith(magic) for file in tmp_path.iterdir()] == [True]


@pytest.mark.parametrize(("name", "words"), [("a.txt", "picture format"), ("missing/a.png", "does not exist")])
def test_a_bad_path_is_refused(tmp_path, name, words):
    with pytest.raises(jd.InputError, match=words):
        jd.plot.save_figure(Figure(), tmp_path / name)


def test_matplotlib_loads_only_to_draw():
    code = "import sys, jaxdelay.plot.figures; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_result_brings_its_noise_and_a_keyword_overrules_it():
    def shading(source, *tau, **model):
        return jd.plot.network(source, *tau, ax=Figure().subplots(), **model).collections[-1].get_array().sum()

    analysis = jd.analyze(CHANGED, 0.05, noise=2)
    design = dataclasses.replace(DESIGN, model=analysis.model.on(RING), final_model=analysis.model)
    unit = rho(CHANGED.laplacian(), 0.1)
    assert [shading(analysis, 0.1), shading(design), shading(design, noise=3)] == pytest.approx(
        [4 * unit, 4 * unit, 9 * unit]
    )


def test_a_model_that_a_picture_cannot_show_is_refused(ax):
    with pytest.raises(jd.InputError, match="unit noise"):
        jd.plot.spectrum(RING, 0.1, noise=2, ax=ax)
    with pytest.raises(jd.InputError, match="give noise to compare"):
        jd.plot.delay_curves(jd.compare([RING]), noise=2, ax=ax)


def test_a_map_marks_cut_nodes_and_the_worst_node_and_leader(ax):
    tailed = jd.Network(range(5), [(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)], [1, 3, 1, 1, 1])
    positions = lay_out(tailed).positions
    analysis = jd.analyze(tailed, 0.05, leaders=[0, 1])
    jd.plot.network(analysis, ax=ax)
    np.testing.assert_allclose(drawn(ax, "1 cut node").get_xydata(), positions[[3]])
    np.testing.assert_allclose(drawn(ax, "worst node lost").get_xydata(), positions[[1]])
    worst = max(jd.analyze(tailed, 0.05, leaders=[survivor]).rho_ss for survivor in (0, 1))
    assert drawn(ax, "worst leader lost").get_label().endswith(f"{worst:.4g}")


def test_a_map_marks_leaders_bridges_and_the_worst_link(ax):
    tailed = jd.Network(range(4), [(0, 1), (0, 2), (1, 2), (2, 3)], [1, 3, 1, 1])
    positions = lay_out(tailed).positions
    jd.plot.network(tailed, 0.05, ax=ax)
    np.testing.assert_allclose(drawn(ax, "bridges").get_segments(), [positions[[2, 3]]])
    worst = drawn(ax, "worst failure")
    np.testing.assert_allclose(worst.get_xydata()[0], positions[[0, 2]].mean(axis=0))
    assert worst.get_label().endswith(f"{rho(with_link(tailed.laplacian(), 0, 2, -3), 0.05):.4g}")

    ax = Figure().subplots()
    led = jd.analyze(RING, 0.1, leaders={1: 2.0}).model
    pinned = led.with_leaders(np.array([0, 2, 0, 0, np.inf, 0]))
    jd.plot.network(dataclasses.replace(DESIGN, network=RING, model=led, final_model=pinned), ax=ax)
    positions = lay_out(RING).positions
    np.testing.assert_allclose(drawn(ax, "1 new leader").get_xydata(), positions[[4]])
    np.testing.assert_allclose(drawn(ax, "1 leader of finite gain").get_xydata(), positions[[1]])
    assert ax.collections[-1].get_array().min() == 0


def test_with_a_period_the_curve_is_steps(ax):
    delays, values = drawn(jd.plot.delay_curves(RING, period=0.1, ax=ax), "$").get_data()
    np.testing.assert_allclose(delays, [0, 0, 0, 0.1, 0.1, 0.2, 0.2, 0.3])
    exact = [np.trace(sampled_covariance(6, RING.edges, RING.weights, 0.1, periods)) for periods in range(4)]
    np.testing.assert_allclose(values, np.repeat(exact, 2))


@pytest.mark.parametrize("changes", [{"has_useful_bound": False}, {"lower_bound": 0.01}])
def test_no_bound_is_listed_that_is_not_drawn(ax, changes):
    jd.plot.progress(dataclasses.replace(DESIGN, bound_history=None, **changes), ax=ax)
    assert not any("bound" in text.get_text() for text in ax.get_legend().get_texts())


def test_a_platoon_keeps_its_axis_and_legend_readable(ax):
    platoon = jd.Network(range(8), [(i, i + 1) for i in range(7)], np.ones(7), directed=True)
    jd.plot.delay_curves(platoon, agent=jd.Agent.second_order(1, 1), leaders=[0], ax=ax)
    ax.figure.draw_without_rendering()
    bottom, top = ax.get_ylim()
    assert top < 1e5 * bottom < drawn(ax, "$").get_ydata().max()
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1


def test_a_links_width_shows_its_weight(ax):
    jd.plot.network(RING.with_links(RING.edges, [1, 4, 9, 16, 25, 36]), ax=ax)
    (links,) = [each for each in ax.collections if each.get_label() == "kept"]
    order = np.argsort(RING.edges @ [6, 1])
    assert np.array(links.get_linewidths()) == pytest.approx(5 * np.arange(1, 7)[order] / 6)


def test_times_have_their_units_and_the_room_shows():
    figure = figures.analysis_figure(jd.analyze(RING, "200ms"))
    room = f"{100 * (np.pi / 8 / 0.2 - 1):.3g}% of room"
    assert "τ = 200 ms" in figure.get_suptitle()
    assert room in figure.get_suptitle()
    (curve,) = [ax for ax in figure.axes if ax.get_xlabel() == "delay τ (ms)"]
    assert curve.xaxis.get_major_formatter()(0.2, 0) == "200"
    assert " ms" not in figures.analysis_figure(jd.analyze(RING, 0.2)).get_suptitle()


def test_a_search_is_drawn_from_the_value_in_the_title(ax):
    design = jd.reweight(CHANGED, 0.1, budget=12)
    assert design.history[0] != pytest.approx(design.before, rel=0.01)
    drawn = jd.plot.progress(design, ax=ax).lines[0].get_ydata()
    assert drawn[[0, -1]] == pytest.approx([design.before, design.after])


def test_the_title_of_first_leaders_compares_no_two_outputs():
    design = jd.pin(RING, 0.1, 2)
    assert f"{design.before:.4g}" not in figures.design_figure(design).get_suptitle()


def test_no_name_covers_the_cross(ax):
    network = jd.read_network("karate")
    jd.plot.network(network, "50%", ax=ax)
    ax.figure.draw_without_rendering()
    (cross,) = [line for line in ax.lines if line.get_marker() == "X"]
    centre = ax.transData.transform(cross.get_xydata()[0])
    assert not any(matplotlib.text.Text.get_window_extent(name).contains(*centre) for name in ax.texts)
    assert cross.get_zorder() > max(name.get_zorder() for name in ax.texts)
