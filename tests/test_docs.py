"""The code in the README, the docs and the docstrings runs, and the reference is complete."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import pytest

import jaxbl
from jaxbl._certificate.evidence import Evidence

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = {"training", "modelling", "methods", "ties", "results"}  # each compiles searches of its own


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in PAGES
        if blocks(page)
    ],
    ids=lambda page: page.name,
)
def test_code_runs_in_jaxs_default_precision(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    with jax.enable_x64(False):
        for block in blocks(page):
            exec(block, scope)
    assert scope["solution"].success


@pytest.mark.parametrize(
    "name",
    [
        "_model.problem",
        "_search.nested",
        "_api.solve",
        "_api.explain",
        "problems",
        "problems.families",
    ],
)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"jaxbl.{name}"))
    assert result.attempted
    assert not result.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference", jaxbl.__all__),
        ("results", jaxbl.Status(range(10)).name),
        ("accuracy", Evidence(range(6)).name),
    ],
)
def test_every_public_name_and_status_is_explained(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    assert [name for name in names if f"`{name}" not in text] == []
