"""Decision rules against models that are written out by hand. All data is synthetic."""

import itertools
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    ChanceWarning,
    DecisionRule,
    Expectation,
    RandomParam,
    RecourseVar,
    frontier,
    plot,
    validate,
)

from ..models import report, snapshot

WEEKS = range(3)
PRICES = [1.0, 1.4, 1.1]


def savings(**data):
    """The textbook plan of Birge and Louveaux: in a good period both assets return more."""
    m = pyo.ConcreteModel()
    m.good = RandomParam(WEEKS, **(data or {"samples": list(itertools.product([1, 0], repeat=3))}))
    m.hold = DecisionRule(
        WEEKS,
        ["stocks", "bonds"],
        sees=lambda m, t, asset: [m.good[u] for u in range(t)],
        form="table",
        bounds=(0, None),
    )
    m.surplus, m.shortage = RecourseVar(bounds=(0, None)), RecourseVar(bounds=(0, None))

    def wealth(t):
        stocks, bonds = 1.06 + 0.19 * m.good[t], 1.12 + 0.02 * m.good[t]
        return stocks * m.hold[t, "stocks"] + bonds * m.hold[t, "bonds"]

    m.invest = pyo.Constraint(
        WEEKS, rule=lambda m, t: sum(m.hold[t, :]) == (wealth(t - 1) if t else 55)
    )
    m.goal = pyo.Constraint(expr=wealth(2) - m.surplus + m.shortage == 80)
    m.utility = pyo.Objective(expr=Expectation(m.surplus - 4 * m.shortage), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("data", [{}, {"distribution": stats.bernoulli(0.5)}])
def test_the_savings_plan(data):
    m = savings(**data)
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(-1.514, abs=1e-3))
    assert pyo.value(m.utility) == pytest.approx(found.objective)
    assert m.hold[0, "stocks"].value == pytest.approx(41.48, abs=0.01)
    entries = found.rule(m.hold)
    assert len(entries) == 2 * (1 + 2 + 4) and list(entries) == ["good[0]", "good[1]", "value"]
    followed = found.recourse(m.hold, samples={m.good: [[1, 1, 0], [0.5, 1, 1]]})
    assert followed.iloc[0][2, "stocks"] == pytest.approx(83.84, abs=0.01)
    assert followed.iloc[1].isna().tolist() == [False, False, True, True, True, True]


def earlier_demands(m, t):
    return [m.demand[u] for u in range(t)]


def inventory(demand=None, form="affine", domain=pyo.Reals, weights=None, slack=False, **target):
    """With `slack`, the stock may be thrown away, so that no equality determines it."""
    m = pyo.ConcreteModel()
    data = {"distribution": stats.uniform(5, 10)} if demand is None else {"samples": demand}
    m.demand = RandomParam(WEEKS, weights=weights, **data)
    m.order = DecisionRule(
        WEEKS,
        sees=earlier_demands,
        form=form,
        domain=domain,
        bounds=(0, 16),
    )
    m.stock = RecourseVar(WEEKS, bounds=(-50, 50))

    def flow(m, t):
        level = (m.stock[t - 1] if t else 0) + m.order[t] - m.demand[t]
        return m.stock[t] <= level if slack else m.stock[t] == level

    m.flow = pyo.Constraint(WEEKS, rule={t: flow(m, t) for t in WEEKS})
    rows = {t: m.stock[t] >= 0 for t in WEEKS}
    m.served = ChanceConstraint(expr=rows, **(target or {"probability": 0.8}))
    holding = 0 if slack else 0.2 * sum(m.stock.values())
    m.cost = pyo.Objective(expr=Expectation(sum(PRICES[t] * m.order[t] for t in WEEKS) + holding))
    return m


def written_out(demand, form, domain, weights, slack):
    """The optimum with a variable for each scenario, and rows that keep the future out."""
    m, scenarios = pyo.ConcreteModel(), range(len(demand))
    shares = np.full(len(demand), 1 / len(demand)) if weights is None else weights / weights.sum()
    m.order = pyo.Var(scenarios, WEEKS, domain=domain, bounds=(0, 16))
    m.fails, m.rule = pyo.Var(scenarios, domain=pyo.Binary), pyo.Var(WEEKS, range(-1, 3))
    m.rows, cost = pyo.ConstraintList(), 0
    for s, t in m.order:
        stock = sum(m.order[s, u] - demand[s, u] for u in range(t + 1))
        m.rows.add(stock >= -50 * m.fails[s])
        cost += shares[s] * (PRICES[t] * m.order[s, t] + (0 if slack else 0.2 * stock))
        if form == "affine":
            m.rows.add(
                m.order[s, t] == m.rule[t, -1] + sum(demand[s, u] * m.rule[t, u] for u in range(t))
            )
        elif (twin := next(o for o in scenarios if (demand[o, :t] == demand[s, :t]).all())) != s:
            m.rows.add(m.order[s, t] == m.order[twin, t])
    m.rows.add(sum(shares[s] * m.fails[s] for s in scenarios) <= 0.2 + 1e-9)
    m.cost = pyo.Objective(expr=cost)
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return pyo.value(m.cost)


KINDS = [("affine", pyo.Reals), ("table", pyo.Reals), ("table", pyo.Integers)]


@pytest.mark.study
@pytest.mark.parametrize(("form", "domain"), KINDS)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_optimum_is_that_of_the_written_out_model(form, domain, seed, is_weighted, slack):
    rng = np.random.default_rng(seed)
    demand = rng.choice([5.5, 9.0, 14.5], (10, 3))
    case = demand, form, domain, rng.uniform(1, 3, 10) if is_weighted else None, slack
    m, best = inventory(*case), written_out(*case)
    plain = pyo.TransformationFactory("chance.bigm").create_using(m, big_m=100)
    found = report(m)
    assert found.objective == pytest.approx(best, abs=1e-4) and found.bound <= best + 1e-4
    assert pyo.value(m.cost) == pytest.approx(best, abs=1e-4)
    pyo.SolverFactory("highs").solve(plain, options={"mip_rel_gap": 0})
    assert pyo.value(plain.cost) == pytest.approx(best, abs=1e-4)


def follow(coefficients, demand):
    """The orders, and for each scenario whether the rule keeps its bounds and serves all."""
    orders = np.column_stack([np.ones(len(demand)), demand[:, :2]]) @ coefficients.to_numpy().T
    is_inside = ((orders >= -1e-6) & (orders <= 16 + 1e-6)).all(axis=1)
    return orders, is_inside, ((orders - demand).cumsum(axis=1) >= -1e-6).all(axis=1)


@pytest.mark.study
@pytest.mark.parametrize("slack", [False, True])
def test_new_scenarios_in_which_the_rule_breaks_its_bounds_fail(slack):
    rng = np.random.default_rng(0)
    fresh = pd.DataFrame(rng.uniform(0, 22, (200, 3)), index=range(2000, 2200))
    m = inventory(rng.uniform(5, 15, (60, 3)), slack=slack)
    found = report(m)
    m, found = pickle.loads(pickle.dumps((m, found)))
    assert list(found.rule(m.order)) == ["constant", "demand[0]", "demand[1]"]
    orders, is_inside, is_served = follow(found.rule(m.order), fresh.to_numpy())
    risk = validate(m.clone(), samples={"demand": fresh})["served"]
    assert (risk.violations, risk.rule_failures) == (
        (~(is_inside & is_served)).sum(),
        (~is_inside).sum(),
    )
    assert risk.rule_failures > 0
    m.order[0].value = 0
    followed = found.recourse(m.order, samples={m.demand: fresh})
    assert list(followed.index) == list(fresh.index) and followed.to_numpy() == pytest.approx(
        orders
    )
    stock = found.recourse(m.stock, samples={m.demand: fresh}).to_numpy()
    expected = (orders - fresh.to_numpy()).cumsum(axis=1)
    assert (stock[is_inside] <= expected[is_inside] + 1e-5).all()
    assert slack or stock == pytest.approx(expected)


@pytest.mark.parametrize("slack", [False, True])
def test_a_certified_rule_keeps_its_risk(slack):
    rng = np.random.default_rng(1)
    m = inventory(rng.uniform(5, 15, (1_000, 3)), slack=slack, probability=0.9, confidence=0.99)
    found = report(m)
    _, is_inside, is_served = follow(found.rule(m.order), rng.uniform(5, 15, (100_000, 3)))
    assert found[m.served].guarantee == "holdout" and 0.9 <= (is_inside & is_served).mean() < 0.95


@pytest.mark.study
def test_a_certified_table_counts_the_combinations_that_it_lacks():
    demand = np.random.default_rng(2).choice([6, 9, 12, 15], (300, 3), p=[0.45, 0.45, 0.07, 0.03])
    m = inventory(demand, "table", probability=0.6, confidence=0.9)
    found = report(m)
    lacking = found.recourse(m.order, samples={m.demand: demand}).isna().any(axis=1).sum()
    assert found[m.served].guarantee == "holdout" and found[m.served].rule_failures == lacking > 0


@pytest.mark.study
def test_a_rule_on_a_distribution_is_checked_on_fresh_draws():
    m = inventory(probability=0.9)
    found = report(m)
    fresh = np.random.default_rng(3).uniform(5, 15, (200_000, 3))
    _, is_inside, is_served = follow(found.rule(m.order), fresh)
    assert (found.status, found[m.served].route) == ("feasible", "checked")
    assert (is_inside & is_served).mean() == pytest.approx(0.9, abs=0.005)


@pytest.mark.study
def test_a_frontier_of_rules_rises():
    m = inventory(np.random.default_rng(4).uniform(5, 15, (40, 3)))
    assert frontier(m, m.served, [0.7, 0.85, 1.0])["objective"].is_monotonic_increasing


def test_rules_in_an_equality_share_out_what_they_see():
    errors, m = np.random.default_rng(5).normal(0, 10, (300, 2)), pyo.ConcreteModel()
    m.error, m.reserve = RandomParam([0, 1], samples=errors), pyo.Var([0, 1], bounds=(0, 25))
    m.response = DecisionRule([0, 1], sees=m.error)
    m.balance = pyo.Constraint(expr=sum(m.response.values()) == m.error[0] + m.error[1])
    m.covered = pyo.Constraint([0, 1], rule=lambda m, g: m.response[g] <= m.reserve[g])
    m.unbiased = pyo.Constraint(expr=Expectation(m.response[1]) <= 5)
    m.cost = pyo.Objective(expr=m.reserve[0] + 3 * m.reserve[1])
    found, worst = report(m), errors.sum(axis=1).max()
    assert found.objective == pytest.approx(25 + 3 * (worst - 25))
    assert found.rule(m.response).sum().tolist() == pytest.approx([0, 1, 1], abs=1e-6)


@pytest.mark.parametrize("has_recourse", [False, True])
def test_a_rule_has_no_slope_that_gains_nothing(has_recourse):
    draws, m = np.random.default_rng(6).uniform(1, 2, (100, 3)), pyo.ConcreteModel()
    m.e = RandomParam(range(3), samples=draws)
    m.y = DecisionRule(sees=[m.e, m.e[0] + m.e[1]], bounds=(0, 10))
    m.top = pyo.Var()
    m.wasted = RecourseVar(bounds=(0, 1))
    level = m.y - m.wasted if has_recourse else m.y
    m.covers = ChanceConstraint(expr=[level >= m.e[0], m.y <= m.top], probability=1)
    m.cost = pyo.Objective(expr=m.top)
    found = report(m)
    assert found.objective == pytest.approx(draws[:, 0].max())
    assert found.rule(m.y).iloc[0, 1:].tolist() == pytest.approx([0, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("form", "count", "words"),
    [("affine", 20, "Bring at least 30"), ("table", 25, "rounded values")],
)
def test_a_rule_that_will_overfit_gets_a_warning(form, count, words):
    m = pyo.ConcreteModel()
    m.e = RandomParam(range(6), samples=np.random.default_rng(7).random((count, 6)))
    m.y = DecisionRule(sees=m.e, form=form, bounds=(0, 1))
    m.cost = pyo.Objective(expr=Expectation(m.y))
    with pytest.warns(ChanceWarning, match=f"'y'.*{words}"):
        report(m)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"sees": lambda m, t: [m.demand[0] * m.stock[t]] if t else []},
            r"'new\[1\]'.*'stock\[1\]'",
        ),
        ({"sees": lambda m, t: [m.demand[0]] * t, "domain": pyo.Integers}, r"'new\[1\]'.*table"),
        ({"sees": lambda m, t: ["demand"]}, r"'new\[0\]' sees 'demand'"),
        ({"sees": [], "form": "linear"}, "affine"),
        ({}, "needs sees="),
    ],
)
def test_bad_declarations(settings, words):
    m = inventory(np.ones((5, 3)))
    with pytest.raises(ChanceError, match=words):
        m.new = DecisionRule(WEEKS, **settings)


def test_new_samples_must_have_what_the_rule_sees():
    m = inventory(np.random.default_rng(8).uniform(5, 15, (30, 3)))
    m.other = RandomParam(samples=np.ones(30))
    with pytest.raises(ChanceError, match=r"'order\[1\]' has no values"):
        validate(m, samples={m.demand: np.ones((4, 3))})
    found = report(m)
    before = snapshot(m)
    with pytest.raises(ChanceError, match=r"'demand'.*'order\[1\]' sees"):
        found.recourse(m.order, samples={m.other: [1.0]})
    assert snapshot(m) == before


def test_the_fan_of_paths_marks_the_failing_scenarios():
    matplotlib.use("agg")
    m = inventory(np.random.default_rng(9).uniform(5, 15, (30, 3)))
    found = report(m)
    lines = plot.paths(found, m.stock).lines
    assert len(lines) == 1 + found[m.served].violations
    assert all(line.get_ydata().min() < 0 for line in lines[1:])
