"""Every example in the README and the manual runs, page by page, in an empty folder."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.thorough
def test_examples_run(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            with jax.numpy_dtype_promotion("standard"):  # as a reader has it; optax's Adam needs that
                exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, "utf-8")
        for line in code.splitlines() if language == "sh" else []:
            if line.startswith("jaxdelay "):
                status, out, err = cli(*shlex.split(line, comments=True)[1:])
                assert status == 0, f"{line}: {err}"
                assert out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def experiment(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "experiments" / name, *arguments], encoding="utf-8")


@pytest.mark.thorough
def test_the_papers_first_example_is_reproduced(tmp_path):
    assert "0.2037" in experiment("paper.py", "--only", "example_1", "-o", tmp_path)
    assert (tmp_path / "example_1.png").exists()


@pytest.mark.thorough
def test_placing_agents_comes_near_the_hard_limit():
    start, placed, limit = map(float, re.findall(r"\d+\.\d+", experiment("placement.py")))
    assert limit < placed < 1.2 * limit < start


@pytest.mark.thorough
def test_the_benchmark_checks_its_answers():
    assert '"agrees": true' in experiment("benchmark.py", "pade", "--size", "12")
