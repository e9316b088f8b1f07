"""What a user stored with format version 1 or 2 still opens, whole, in a fresh process."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from .models import report, values

# Written by release 0.1.0 on synthetic data: a solved model, its results, report and validation.
STORED = Path(__file__).with_name("format_1.pickle")
# Written by release 0.2.0 on synthetic data: solved models with their results and validations.
STORED_2 = Path(__file__).with_name("format_2.pickle")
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


@pytest.fixture
def stored_2():
    return pickle.loads(STORED_2.read_bytes())


def test_a_report_of_format_2_reads_as_it_did(stored_2):
    m, found = stored_2["model"], stored_2["results"].chance
    assert (found.status, found.objective) == ("optimal", pytest.approx(-34.925))
    assert pyo.value(m.cost) == pytest.approx(found.objective) == found.history[-1].best
    bought = found.recourse(m.bought, scenarios=[15, 16, 17])["bought"]
    assert list(bought) == pytest.approx([0, 1, 2])
    assert found[m.served].violated == [18, 19]
    assert list(found[m.served].rows["violations"]) == [2]
    assert found[m.robust].worst_case_risk == pytest.approx(0.2)
    assert found[m.stated].route == "outcomes"
    assert found[m.chosen].probability == pytest.approx(0.95)
    assert list(found.to_frame()["scenarios"]) == [20, 20, 11, 20]
    assert "total-variation" in str(found) and "chosen" in found._repr_html_()
    risks = [each.worst_case_risk for each in stored_2["robust_report"]]
    assert risks == pytest.approx([0.1, 0.1, 0.1])
    assert list(stored_2["validation"].to_frame()["violations"]) == [3, 2, 5_474, 1]
    assert "served" in str(stored_2["validation"])


def test_a_model_of_format_2_solves_to_the_same_answer(stored_2):
    """It has recourse, a divergence, a binomial distribution and a variable probability."""
    m = stored_2["model"]
    decisions = [m.size, m.stock, m.spares, m.staff, m.p]
    for variable in decisions:
        variable.value = None
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(-34.925))
    assert [variable.value for variable in decisions] == pytest.approx([16, 18, 7, 19, 0.95])
    assert found[m.stated].violation_rate == pytest.approx(56 / 1_024)


def test_stored_ambiguity_sets_keep_their_meaning(stored_2):
    """They are a Wasserstein ball of each order, and the moments of a gamma distribution."""
    m = stored_2["robust_model"]
    m.x.set_values(dict.fromkeys(m.x))
    assert report(m).status == "optimal"
    assert values(m.x) == pytest.approx([20.5, 18.5, 18])


@pytest.mark.study
@pytest.mark.parametrize(("path", "key"), [(STORED, "report"), (STORED_2, "robust_report")])
def test_nothing_need_be_imported_first(path, key):
    code = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))[{key!r}].status)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "optimal"
