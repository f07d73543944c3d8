"""Large networks take another route to their eigenvalues. A ring's are known: 4 sin²(πk/n), nearly all twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdelay as jd

pytestmark = pytest.mark.thorough

N = 720
EDGES = np.c_[np.arange(N), (np.arange(N) + 1) % N]
MODES = 4 * np.sin(np.pi * np.arange(1, N) / N) ** 2


def expected(tau, scale=1.0):
    return np.sum(np.tan(np.pi / 4 + tau * scale * MODES / 2) / (2 * scale * MODES))


def measure(weights, tau):
    return jd.rho_ss(jd.laplacian(N, EDGES, weights), tau)


def test_values_in_any_unit_and_bad_networks():
    cut = np.where(np.arange(N) % 360, 1.0, 0.0)
    compiled = jax.jit(measure)
    for scale in (1e-170, 1e170):
        np.testing.assert_allclose(compiled(np.full(N, scale), 0.3 / scale), expected(0.3) / scale, rtol=1e-9)
    assert [compiled(cut, 0.1), compiled(cut * np.nan, 0.1), compiled(np.ones(N), 0.3927)] == [np.inf] * 3


def test_float32():
    star = jd.laplacian(N, np.c_[np.zeros(N - 1, int), np.arange(1, N)], np.float32(1))
    found = jd.rho_ss(star, 0.0)
    assert found.dtype == np.float32
    assert found == pytest.approx((N - 2 + 1 / N) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("argument", "routine", "slope"),
    [
        (0, "syevd", (expected(0.3, 1 + 1e-6) - expected(0.3, 1 - 1e-6)) / 2e-6 / N),
        (1, "sytrd", np.sum(0.5 / (1 - np.sin(0.3 * MODES)))),
    ],
)
def test_a_derivative_takes_one_decomposition(argument, routine, slope):
    both, arguments = jax.jit(jax.value_and_grad(measure, argument)), (jnp.ones(N), 0.3)
    compiled = both.lower(*arguments).compile()
    value, found = compiled(*arguments)
    assert value == pytest.approx(expected(0.3), rel=1e-9)
    np.testing.assert_allclose(found, slope, rtol=1e-6)
    if jax.default_backend() == "cpu":
        assert [name for name in ("syevd", "sytrd") if f"lapack_d{name}" in compiled.as_text()] == [routine]
    module = jax.export.export(both, platforms=["cuda"])(*arguments).mlir_module()
    assert (module.count("@cusolver_syevd"), "lapack" in module) == (1, False)
