"""Durations, sparse matrices and self-loops, as people hand them to the array functions."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxdelay as jd
from jaxdelay.functions.arguments import evaluator_for

PAIR = np.array([[1.0, -1], [-1, 1]])


@pytest.mark.parametrize(
    "ten_milliseconds",
    [datetime.timedelta(milliseconds=10), np.timedelta64(10_000, "us"), pd.Timedelta("10ms")],
    ids=["Python", "NumPy", "pandas"],
)
def test_a_duration_counts_in_seconds(ten_milliseconds):
    exact = np.cos(0.02) / (4 * (1 - np.sin(0.02)))
    assert jd.rho_ss(PAIR, ten_milliseconds) == pytest.approx(exact)
    assert jd.analyze(PAIR, ten_milliseconds).rho_ss == pytest.approx(exact)
    assert jd.System(2, [(0, 1)], latency=[ten_milliseconds]).latency == pytest.approx(0.01)
    assert jd.System(2, [(0, 1)], period=ten_milliseconds).period == pytest.approx(0.01)


def test_a_sparse_laplacian_stays_sparse():
    n = 100_000
    chain = scipy.sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1])
    assert evaluator_for(scipy.sparse.csgraph.laplacian(chain)).system.edges.shape == (n - 1, 2)
    assert jd.rho_ss(scipy.sparse.csr_array(PAIR), 0.0) == pytest.approx(0.25)
    with pytest.raises(jd.InputError, match="not a Laplacian"):
        jd.rho_ss(chain, 0.0)


def test_a_self_loop_is_no_way_to_pin_a_node():
    with pytest.warns(UserWarning, match="node 1 to itself.*leaders="):
        jd.System(2, [(0, 1), (1, 1)], [1.0, 5.0])
