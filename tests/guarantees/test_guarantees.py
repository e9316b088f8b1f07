import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog

from benchmarks.certified import true_risk
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    discard_budget,
    sample_size,
)
from pyomo_chance.examples import portfolio
from pyomo_chance.guarantees import held_out
from pyomo_chance.guarantees.binomial import log_cdf
from pyomo_chance.guarantees.budgets import log_beta

from ..models import packing, report, service, stock, stocks, values, weights

PAPER = {"probability": 0.95, "confidence": 1 - 5e-6}
TABLE_1 = [
    (2_500, 24, "3.73e-06"),
    (5_000, 85, "3.46e-06"),
    (10_000, 238, "3.31e-06"),
    (20_000, 593, "4.40e-06"),
    (50_000, 1_786, "3.75e-06"),
    (100_000, 3_923, "4.72e-06"),
    (500_000, 22_278, "4.96e-06"),
    (1_000_000, 45_978, "4.74e-06"),
    (1_000, 0, "2.88e-07"),
]


@pytest.mark.parametrize(("count", "k", "beta"), TABLE_1)
def test_table_1(count, k, beta):
    assert discard_budget(scenarios=count, dimension=20, **PAPER) == k
    assert f"{math.exp(log_beta(count, k, 0.05, 20)):.2e}" == beta


@given(st.integers(1, 10**9), st.floats(1e-4, 0.99), st.floats(-8, 8))
def test_log_cdf_matches_scipy(trials, rate, deviations):
    count = int(
        np.clip(trials * rate + deviations * math.sqrt(trials * rate * (1 - rate)), 0, trials)
    )
    expected = stats.binom.logcdf(count, trials, rate)
    assert log_cdf(count, trials, rate) == pytest.approx(expected, abs=2e-5)


@given(st.integers(0, 10**6), st.integers(1, 60), st.sampled_from([0.5, 0.9, 0.999]))
def test_sample_size_inverts_the_budget(discards, dimension, probability):
    shared = {"probability": probability, "confidence": 0.99, "dimension": dimension}
    count = sample_size(discards=discards, **shared)
    assert discard_budget(scenarios=count, **shared) >= discards
    assert log_beta(count - 1, discards, 1 - probability, dimension) > math.log(0.01) - 1e-9


def test_budget_errors():
    needed = sample_size(dimension=20, **PAPER)
    with pytest.raises(ChanceError, match=str(needed)):
        discard_budget(scenarios=100, dimension=20, **PAPER)
    with pytest.raises(ChanceError, match="confidence"):
        sample_size(probability=0.9, confidence=95, dimension=1)


@pytest.mark.parametrize("method", ["auto", "asm-1"])
def test_scenario_guarantee(method):
    m = stocks(10_000, **PAPER)
    found = report(m, guarantee="scenario", method=method)
    figures = found[m.floor]

    def summed(k):
        return sum(
            math.comb(j + 19, j) * stats.binom.cdf(j + 19, 10_000, 0.05) for j in range(k + 1)
        )

    assert summed(figures.allowed) <= 5e-6 < summed(figures.allowed + 1)
    assert (figures.risk_bound, figures.guarantee) == (0.05, "scenario")
    assert "dimension 20" in figures.statement and "independent" in figures.statement
    kept = np.delete(portfolio.sample(10_000), figures.violated, axis=0)
    mean = portfolio.moments()[0].to_numpy()
    best = linprog(-mean, -kept, np.full(len(kept), -0.95), np.ones((1, 21)), [1], (0, 1))
    assert found.objective == pytest.approx(-best.fun, abs=1e-6)


def test_dimension_is_derived_or_given():
    m = stocks(3_000, probability=0.9, confidence=0.9)
    m.x["AMD"].fix(0)
    m.again = pyo.Constraint(expr=2 * sum(m.x.values()) == 2)
    m.equal = pyo.Constraint(expr=m.x["KO"] == m.x["PEP"])
    derived = report(m, guarantee="scenario", method="band")[m.floor]
    assert "dimension 18" in derived.statement
    assert (
        report(m, guarantee="scenario", method="band", dimension=5)[m.floor].allowed
        > derived.allowed
    )


def test_scenario_guarantee_refuses_where_it_does_not_hold():
    with pytest.raises(ChanceError, match=r"'floor'.*integer.*holdout"):
        report(stocks(5_000, lots=(0.02, 0.15), **PAPER), guarantee="scenario")
    m = stocks(5_000, **PAPER)
    m.gain.set_value(Expectation(sum(m.r[a] * m.x[a] for a in m.assets)))
    with pytest.raises(ChanceError, match="Expectation in Objective 'gain'"):
        report(m, guarantee="scenario")
    assert report(m).objective == pytest.approx(pyo.value(m.gain))


def test_auto_picks_the_guarantee_that_allows_more_risk():
    line, wide = stock(np.random.default_rng(0).random(2_000), **PAPER), stocks(10_000, **PAPER)
    assert report(line)[line.cover].guarantee == "scenario"
    assert report(wide)[wide.floor].guarantee == "holdout"


@pytest.mark.study
def test_holdout_costs_little():
    assert np.mean([report(stocks(10_000, seed, **PAPER)).objective for seed in range(8)]) >= 1.145


def test_candidates_do_not_depend_on_held_out_scenarios():
    data = weights(1_000)
    other = weights(1_000, seed=1) * [1.0, 0.9, 1.1]
    training = held_out.training_part(1_000, seed=0)
    other[training] = data[training]

    def path(samples):
        m = packing(samples, probability=0.9, confidence=0.9)
        m.worth.set_value(Expectation(sum((1 + m.w[i]) * m.x[i] for i in m.items_)))
        history = report(m, guarantee="holdout").history
        return [step.objective for step in history if step.phase == "holdout"]

    one, two = path(data), path(other)
    shared = min(len(one), len(two))
    assert shared > 20 and one[:shared] == two[:shared] and one != two


def false_certificates(runs, guarantee):
    """Uniform demands, so the true probability is the product of the levels."""
    over = 0
    for seed in range(runs):
        m = service(
            np.random.default_rng(seed).random((300, 2)), [1, 1], probability=0.8, confidence=0.9
        )
        assert report(m, guarantee=guarantee, method="band").confidence == pytest.approx(0.9)
        over += np.minimum(values(m.level), 1).prod() < 0.8
    return over


@pytest.mark.study
@pytest.mark.parametrize("guarantee", ["holdout", "scenario"])
def test_coverage(guarantee):
    """The limit is 50 of 400, which a true rate of 15% would exceed nine times in ten."""
    assert false_certificates(400, guarantee) <= stats.binom.ppf(0.95, 400, 0.1)


@pytest.mark.study
def test_coverage_fails_without_the_held_out_test(monkeypatch):
    monkeypatch.setattr(held_out.HeldOut, "passes", lambda self, violated: True)
    assert false_certificates(30, "holdout") > stats.binom.ppf(0.999, 30, 0.1)


@pytest.mark.parametrize("method", ["auto", "asm-1", "cvar", "socp", "big-m"])
def test_holdout_with_any_method_and_integers(method):
    m = stock(np.random.default_rng(0).normal(100, 20, 2_000), probability=0.9, confidence=0.999)
    m.level.domain = pyo.Integers
    found = report(m, method=method, fit_normal=True)
    assert (found.status, found[m.cover].guarantee) == ("feasible", "holdout")
    assert 0.9 <= stats.norm(100, 20).cdf(m.level.value) < 0.96


@pytest.mark.parametrize("guarantee", ["holdout", "scenario"])
def test_several_constraints(guarantee):
    m = service(np.random.default_rng(0).random((4_000, 3)))
    m.cover.deactivate()
    m.each = ChanceConstraint(
        m.sites,
        rule=lambda m, j: m.level[j] >= m.demand[j],
        probability={0: 0.9, 1: 0.8, 2: 0.7},
        confidence={0: 0.99, 1: 0.98, 2: None},
    )
    found = report(m, guarantee=guarantee)
    assert [each.risk_bound for each in found] == [0.1, 0.2, None]
    assert found.confidence == pytest.approx(0.97) and "combined confidence" in str(found)
    assert (values(m.level)[:2] > [0.9, 0.8]).all() and found[m.each[2]].violations <= 1_200


@pytest.mark.parametrize("guarantee", ["auto", "holdout", "scenario"])
def test_too_few_scenarios(guarantee):
    data, target = np.random.default_rng(0).random(200), {"probability": 0.9, "confidence": 0.99}
    with pytest.raises(ChanceError, match=r"'cover'.*at least \d+") as error:
        report(stock(data[:10], **target), guarantee=guarantee)
    needed = int(str(error.value).split("at least ")[1].split()[0])
    assert report(stock(data[:needed], **target), guarantee=guarantee).objective > 0.9
    with pytest.raises(ChanceError, match="too few"):
        report(stock(data[: needed - 1], **target), guarantee=guarantee)


def test_number_of_draws_is_chosen():
    m = stock(distribution=stats.uniform(), probability=0.99, confidence=0.999)
    assert report(m)[m.cover].scenarios == 500_000
    assert 0.99 < m.level.value < 0.992


def test_weights_are_refused():
    with pytest.raises(ChanceError, match=r"'cover'.*weights"):
        report(stock(np.arange(500), np.arange(500), probability=0.9, confidence=0.9))


@pytest.mark.parametrize("count", [20_000, 100_000])
def test_holdout_where_low_risks_are_out_of_reach(count):
    m = stocks(count, probability=0.94, confidence=0.99)
    m.x["cash"].setub(0)
    assert report(m, guarantee="holdout").objective > 1.2
    assert true_risk(values(m.x)) < 0.06
