import gc
import os
from importlib.metadata import version

# The test processes share the cores, and the GPU if there is one. These must be set before NumPy and JAX load.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if version("jaxlib").startswith("0.10."):  # its older code generator compiles faster; later releases drop the flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")
# The tests' time goes to compiling, not to running. As a variable, this reaches the processes that they start.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000)  # tracing makes millions of small objects


@pytest.fixture(scope="session", autouse=True)
def shared_compiled_code(tmp_path_factory, worker_id):
    """The processes of one run compile each function once between them, and leave the user's cache alone."""
    from jaxdelay.compile_cache import keep_compiled_code

    base = tmp_path_factory.getbasetemp()
    os.environ["JAXDELAY_CACHE"] = str((base if worker_id == "master" else base.parent) / "compiled")
    keep_compiled_code()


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


def pytest_make_parametrize_id(val, argname):
    """Packed files hold the time, and every test process must arrive at the same names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def rent_not_yet_paid():
    """Each test starts as a new process does, so that none depends on those before it for what NumPy takes."""
    from jaxdelay.compute.renting import RENT

    RENT.paid = 0.0
