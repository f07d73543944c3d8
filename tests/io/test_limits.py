import gzip
import io

import numpy as np
import pytest
import scipy.io

from jaxdelay.io import limits

HUGE = 10**12


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (f"*Vertices {HUGE}\n*Edges\n1 2\n", "a.net"),
        (f"{HUGE} 1\n2\n1\n", "a.graph"),
        (f"%%MatrixMarket matrix coordinate pattern symmetric\n{HUGE} {HUGE} 1\n2 1\n", "a.mtx"),
        (f"%%MatrixMarket matrix array real general\n{HUGE} {HUGE}\n1\n", "a.mtx"),
    ],
    ids=["pajek", "metis", "mtx", "mtx array"],
)
def test_too_many_nodes(refusal, content, name):
    assert "past the limit of 5,000,000" in refusal(content, name)


def test_declared_array_sizes(refusal):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)})
    assert "past the limit" in refusal(file.getvalue())
    file = io.BytesIO()
    np.savez(file, format="coo", shape=[HUGE, HUGE], data=[1.0], row=[0], col=[1])
    assert "past the limit" in refusal(file.getvalue())


def test_the_limit_applies_to_the_component_that_is_kept(read):
    text = "a b\nb c\n" + "".join(f"{k} {k + 1}\n" for k in range(0, 12_000, 2))
    assert read(text, largest_component=True).nodes == ("a", "b", "c")


def test_unpacking_stops_at_the_limit(refusal, monkeypatch):
    monkeypatch.setattr(limits, "BYTE_LIMIT", 2**20)
    archive = io.BytesIO()
    np.savez_compressed(archive, np.zeros((500, 500)))
    matlab = io.BytesIO()
    scipy.io.savemat(matlab, {"s": {"A": np.zeros((500, 500))}}, do_compression=True)
    for content in (b"1 2\n" * 2**19, gzip.compress(b"1 2\n" * 2**19), archive.getvalue(), matlab.getvalue()):
        assert "past the limit of 1 MB" in refusal(content)


@pytest.mark.parametrize(
    "content",
    [
        "<graphml>" + "<a>" * 5000 + "</a>" * 5000 + "</graphml>",
        "graph [" + " a [" * 5000,
        '{"nodes":' + "[" * 100_000 + "]" * 100_000 + "}",
    ],
    ids=len,
)
def test_nesting(refusal, content):
    assert "nests" in refusal(content)


def test_entities_are_not_expanded(refusal):
    assert "entities" in refusal('<!DOCTYPE graphml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>')


def test_nothing_is_evaluated(refusal):
    assert "'1 + 1', which is not a number" in refusal("a b {'weight': 1 + 1}\n")
