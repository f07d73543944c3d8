"""The package as a whole: what it imports, and in which direction."""

import ast
import doctest
import graphlib
import importlib
import re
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


def imports_under(node):
    """The dotted name of each thing of the package that is imported, inside functions too."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_under(child)


def import_graph():
    """The modules that each module imports. A name in a lazy list counts as the module that it comes from."""
    paths = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    lazy = {}
    for stub in ROOT.rglob("__init__.pyi"):
        package = ".".join(stub.parent.relative_to(ROOT.parent).parts)
        for module, name in re.findall(r"from \.([\w.]+) import (\w+)", stub.read_text("utf-8")):
            lazy[f"{package}.{name}"] = f"{package}.{module}"
    graph = {}
    for module, path in paths.items():
        names = (lazy.get(name, name) for name in imports_under(ast.parse(path.read_text("utf-8"))))
        graph[module] = {name if name in paths else name.rpartition(".")[0] for name in names} & paths.keys()
    return graph


def test_imports_point_down():
    def height(module):
        layer = module.split(".")[1]
        return LAYERS.index(layer) if layer in LAYERS else -1

    graph = import_graph()
    assert "jaxdelay.evaluate.frequency.evaluator" in graph["jaxdelay.evaluate.choice"]  # inside a function
    assert not [(module, used) for module, uses in graph.items() for used in uses if height(used) > height(module)]


def test_no_modules_import_each_other():
    graph = import_graph()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(ROOT.rglob("*.py")) if ">>>" in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0
