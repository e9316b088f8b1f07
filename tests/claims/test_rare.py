"""A slice of the claims run on rare risks is a test, and its checks must catch a false report."""

from dataclasses import replace

import pytest

from ..models import report
from .rare import Findings, RareModel, audit, judge

# They are quick, and have every kind of load between them.
SEEDS = [1, 3, 4, 6, 8, 9, 10, 17, 22, 25]


@pytest.mark.study
@pytest.mark.parametrize("seed", SEEDS)
def test_no_claim_is_false(seed):
    assert judge(seed) == Findings([], [])


@pytest.mark.study
@pytest.mark.parametrize("seed", [53, 58], ids=["failure on all sides", "two heavy tails"])
def test_hard_joint_rows(seed):
    assert judge(seed) == Findings([], [])


def test_a_false_report_is_caught():
    model = RareModel(3)
    m = model.write()
    found = report(m)
    assert "cuts off" in audit(model, m, replace(found, bound=2 * found.objective)).false_claims[0]
    m.capacity[0].value -= 1
    too_risky, wrong_estimate = audit(model, m, found).false_claims
    assert "of what is allowed" in too_risky and "the report has" in wrong_estimate
