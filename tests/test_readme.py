"""The README shows what its example prints, and lists every page of the manual."""

import re

import pytest

from .test_docs import ROOT, run_code_of

README = ROOT / "README.md"


def test_the_shown_output_is_the_examples(capsys):
    """If this fails, paste what `python docs/images/example.py` prints into the README."""
    run_code_of(README)
    printed = capsys.readouterr().out
    shown = re.findall(r"```text\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)[0]

    def words(text):
        return re.sub(r"\d[\d.,]*", "", text).split()

    def objective(text):
        return float(re.search(r"objective +(\S+)", text)[1])

    assert words(shown) == words(printed)
    assert objective(shown) == pytest.approx(objective(printed), abs=5e-4)


def test_the_table_lists_every_page():
    table = README.read_text(encoding="utf-8").split("## Manual")[1]
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in table] == []
