import jax
import pytest


@pytest.fixture
def optimised():
    """For the tests whose time goes to running."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
