import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests' time goes to compiling, not to running.
jax.config.update("jax_disable_most_optimizations", True)
# Commands must not write to the user's cache of compiled code.
os.environ["JAXDELAY_CACHE"] = ""


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit code, standard output and standard error."""
    from jaxdelay.cli.main import main

    def run(*words):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
