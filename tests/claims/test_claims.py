"""A slice of the claims run is a test, and the run's own checks must catch a false report."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest

from ..models import report
from .checks import Audit, FalseClaim
from .features import FEATURES, PAIRS, SHARED, TOGETHER, UNRELATED, Pair, draw_model
from .verdicts import Verdict, certificates_hold, judge, pair_of, summary
from .writing import write

# These seeds take seconds. A new feature gives each seed another model.
SLOW_SEEDS = {17, 26, 51, 71, 79}
SEEDS = [seed for seed in range(80) if seed not in SLOW_SEEDS]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_claim_is_false(seed):
    verdict = judge(seed)
    assert verdict.statuses and not verdict.faults, verdict.notes


def test_the_slice_has_every_feature():
    pairs = [pair for pair in map(pair_of, SEEDS) if pair]
    assert {name for pair in pairs for name in pair[:2]} == set(FEATURES)


def test_two_thousand_seeds_have_every_pair():
    drawn = set(map(pair_of, range(2_000)))
    assert drawn >= set(PAIRS)
    for first, second in combinations_with_replacement(FEATURES, 2):
        assert {Pair(first, second, SHARED), Pair(first, second, UNRELATED)} <= drawn


def solved(feature):
    """The first model with that feature whose answer is optimal, and moves its first variable."""
    for seed in range(100):
        model = draw_model(np.random.default_rng(seed), Pair(feature, feature, TOGETHER))
        group, m = model.groups[0], write(model)
        has_other_terms = group.parts[0].terms and feature != "cvar"
        if not has_other_terms and (group.cost > 0).all():
            found = report(m, **model.options)
            if found.status == "optimal" and m.group0.x[0].value > group.lower[0] + 0.5:
                return model, m, found
    raise AssertionError(f"No model with {feature} was solved.")


# The first two have no exact truth, and the others always add a term, which `solved` passes over.
NOT_FORGED = ("checked", "confidence", "expectation", "cvar")
WITH_EXACT_TRUTH = [name for name in FEATURES if name not in NOT_FORGED]


@pytest.mark.parametrize("feature", WITH_EXACT_TRUTH)
def test_a_false_report_is_caught(feature):
    model, m, found = solved(feature)
    assert not Audit(model, m, found).run().short
    off = model.sense * 0.01
    for forged, words in [
        (replace(found, status="infeasible", objective=None), "called infeasible"),
        (replace(found, status="unbounded", objective=None), "not unbounded"),
        (replace(found, bound=found.bound + off), "cuts off"),
        (replace(found, objective=found.objective + off), "the objective is"),
    ]:
        with pytest.raises(FalseClaim, match=words):
            Audit(model, m, forged).run()
    m.group0.x[0].value -= 1 if model.groups[0].is_integer[0] else 0.01
    with pytest.raises(FalseClaim, match=r"part0|recourse"):
        Audit(model, m, found).run()


@pytest.mark.parametrize(("false", "holds"), [(20, True), (40, False)])
def test_certificates_are_judged_over_the_run(false, holds):
    verdicts = [Verdict(1, "", certificates_asked=100, false_certificates=false)]
    assert certificates_hold(verdicts) == holds
    assert ("TOO MANY" in "".join(summary(verdicts))) != holds


# In the first, the points of a mix differ only by rounding. In the second, a bisection ends where
# two rows hold only by their tolerance.
@pytest.mark.parametrize("seed", [1916, pytest.param(4297, marks=pytest.mark.study)])
def test_models_at_the_edge_of_the_solvers_accuracy(seed, monkeypatch):
    monkeypatch.setattr("tests.claims.verdicts.PATIENCE", 60.0)
    verdict = judge(seed)
    assert verdict.statuses and not verdict.faults, verdict.notes
