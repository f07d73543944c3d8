import itertools

import networkx as nx
import pytest

import jaxdelay as jd

from oracles import absent, check_design, dense, margin, present, random_graph, random_output, rho, with_link


@pytest.mark.parametrize(("links", "share"), [(9, 0.3), (9, 0.95), (25, 0.99)])
def test_each_move_is_the_best_pair(links, share):
    graph, output = random_graph(10, links, seed=3, decades=0.5), random_output(4, 10)
    L, drops, adds = dense(graph), present(graph), absent(graph)
    tau = share * margin(L)
    design = jd.rewire(graph, tau, 3, weights=1.0, measure="exact", output=output)
    assert len(design.history) > 1
    for value in design.history[1:]:
        drop, add = min(
            itertools.product(drops, adds), key=lambda m, L=L: rho(with_link(with_link(L, *m[0]), *m[1]), tau, output)
        )
        L = with_link(with_link(L, *drop), *add)
        drops.remove(drop)
        adds.remove(add)
        assert value == pytest.approx(rho(L, tau, output), rel=1e-8)
    assert design.network.m == links
    check_design(design, output)


def test_the_star_is_the_best_tree_without_delay():
    design = jd.rewire(nx.star_graph(9), 0, 3)
    assert (design.changes, design.status) == ((), "no_gain")


def test_protected_links_stay():
    path = nx.path_graph(10)
    design = jd.rewire(path, 0, 5, protect=list(path.edges)[1:])
    assert [change[:2] for change in design.changes if change.action == "remove"] == [(0, 1)]
