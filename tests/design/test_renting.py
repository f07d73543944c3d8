"""NumPy takes a process's first small searches, and finds what compiled code does."""

import jax
import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.compute import renting

KARATE = jd.read_network("karate")
QUESTIONS = {
    "improve": lambda: jd.improve(KARATE, "50%"),
    "auto": lambda: jd.grow(jd.read_network("ring:14"), "30%", 7),
    "exhaustive": lambda: jd.sparsify(KARATE, "95%", 2, method="exhaustive"),
    "weights too": lambda: jd.grow(KARATE, "50%", 3, method="sensitivity", leaders=[0]),
    "limits": lambda: jd.grow(KARATE, "50%", 20, method="greedy", max_degree=4, headroom=0.5, period=0.01),
    "repair": lambda: jd.sparsify(KARATE, "120%", 9, method="greedy", output=jd.pair_output(34, [(0, 9)])),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_one_small_question_compiles_nothing_and_has_the_compiled_answer(question, caplog):
    with jax.log_compiles():
        rented = QUESTIONS[question]()
    assert "Finished tracing" not in caplog.text
    assert renting.RENT.paid > 0
    renting.RENT.paid = np.inf
    compiled = QUESTIONS[question]()
    np.testing.assert_allclose(rented.changes, compiled.changes, rtol=1e-7)
    np.testing.assert_allclose(rented.history, compiled.history, rtol=1e-9)
    assert (rented.status, rented.lower_bound) == (compiled.status, pytest.approx(compiled.lower_bound))


def test_a_search_that_spends_the_rent_goes_on_compiled(monkeypatch):
    whole = jd.grow(KARATE, "20%", 12, method="greedy")
    price = renting.RENT.paid / 2
    renting.RENT.paid = 0.0
    monkeypatch.setattr(renting, "_PRICE", price)
    assert jd.grow(KARATE, "20%", 12, method="greedy").changes == whole.changes
    assert price < renting.RENT.paid < 1.5 * price
