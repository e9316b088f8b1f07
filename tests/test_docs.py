"""The code in the README and the manual runs, and their links lead somewhere."""

import re
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest

import pyomo_chance
from pyomo_chance.methods import METHODS
from pyomo_chance.solving.options import Options
from pyomo_chance.solving.plugin import ChanceSolver

from .models import packing, report, weights

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def run_code_of(page):
    matplotlib.use("agg")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_code_of(page)
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_example_method_works(monkeypatch):
    monkeypatch.setitem(METHODS, "once", run_code_of(ROOT / "CONTRIBUTING.md")["discard_at_once"])
    m = packing(weights())
    assert report(m, method="once").objective <= report(m, method="big-m").objective + 1e-9


def test_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for name in pyomo_chance.__all__:
        assert re.search(rf"auto\w+:: pyomo_chance\.{name}\b", text)
    for option in fields(Options):
        assert f" {option.name}: " in ChanceSolver.solve.__doc__


def test_the_gallery_lists_every_notebook():
    text = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert all(notebook.name in text for notebook in ROOT.glob("notebooks/*.ipynb"))
