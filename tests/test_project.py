"""The docs tell the truth, and imports flow one way."""

import ast
import re

import pytest

import rtegrad
from tests.support import ROOT

LAYERS = (
    *("_version", "_errors", "_model", "_input", "_kernels", "_sampling", "_measurements"),
    *("_methods", "_inverse", "_formulas", "_files", "_scenario", "_results", "_studies"),
    *("_report", "_export", "_jobs", "_api", "_frameworks", "torch", "jax", "__init__"),
    *("_cli", "__main__"),
)
UPWARD = {("result.py", "rtegrad._report.notebook")}  # a notebook asks the result itself
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_each_layer_imports_only_those_before_it():
    for path in (ROOT / "rtegrad").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "rtegrad").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rtegrad."):
                layer = LAYERS.index(node.module.split(".")[1])
                assert layer <= own or (path.name, node.module) in UPWARD, path


def test_the_library_pages_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "library.md").read_text("utf-8")
    examples, names = re.findall(r"```python\n(.*?)```", text, re.DOTALL), {}
    for example in examples:
        exec(example, names)
    assert names["fit"].fun < 0.1 * names["objective_and_gradient"](names["start"])[0]
    assert [name for name in rtegrad.__all__ if name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
