"""The package as a whole: what it imports, and in which direction."""

import ast
import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdelay as jd

ROOT = Path(jd.__file__).parent
LAYERS = [
    "network",
    "io",
    "compute",
    "model",
    "evaluate",
    "functions",
    "weights",
    "bounds",
    "search",
    "design",
    "explain",
    "plot",
    "settings",
    "sweep",
    "cli",
    "__main__",
]


def loaded_by(code):
    script = f"import contextlib, sys\nwith contextlib.suppress(SystemExit):\n    {code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


def test_help_loads_nothing_heavy():
    loaded = loaded_by("from jaxdelay.cli.main import main; main(['grow', '--help'])")
    assert "jaxdelay.cli.commands.design" in loaded
    assert not loaded & {"jax", "numpy", "scipy", "networkx", "pydantic", "rich", "matplotlib"}


def test_the_whole_interface_loads_without_solvers_or_plotting():
    loaded = loaded_by("import jaxdelay as jd; [getattr(jd, name) for name in jd.__all__ if name != 'plot']")
    assert "jaxdelay.design.reweight" in loaded
    assert not loaded & {"cvxpy", "matplotlib", "dask"}


def test_imports_point_down():
    def height(part):
        return LAYERS.index(part) if part in LAYERS else -1

    for path in ROOT.rglob("*.py"):
        own = height(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxdelay."):
                assert height(node.module.split(".")[1]) <= own, f"{path.name} imports {node.module}"


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(ROOT.rglob("*.py")) if ">>>" in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0
