"""What a user stored with format version 1 still opens, whole, in a fresh process."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from .models import report

# Written by release 0.1.0 on synthetic data: a solved model, its results, report and validation.
STORED = Path(__file__).with_name("format_1.pickle")
pytestmark = pytest.mark.skipif(np.__version__ < "2", reason="it holds arrays of NumPy 2")


def test_a_stored_report_reads_as_it_did():
    stored = pickle.loads(STORED.read_bytes())
    found = stored["report"]
    assert stored["results"].chance.objective == found.objective == pytest.approx(196.386211)
    assert (found["cover"].violated, found.history[-1].best) == ([18, 19], found.objective)
    assert "optimal" in str(found) and "each[0]" in found._repr_html_()
    assert list(found.to_frame()["violations"]) == [2, 10]
    assert stored["validation"]["cover"].violations == 22 and "cover" in str(stored["validation"])


def test_a_stored_model_solves_to_the_same_answer():
    stored = pickle.loads(STORED.read_bytes())
    found = report(stored["model"], scenarios=50)
    assert (found.status, found.objective) == ("optimal", pytest.approx(stored["report"].objective))


def test_nothing_need_be_imported_first():
    code = f"import pickle; print(pickle.load(open({str(STORED)!r}, 'rb'))['report'].status)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "optimal"
