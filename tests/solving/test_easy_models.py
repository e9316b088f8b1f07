"""Easy models on which a search may go astray. Each right value has a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar, Wasserstein

from ..models import report, without_exact_model


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize("weights", [None, [1, 0, 1, 1, 1, 1]])
def test_recourse_that_only_a_chance_row_bounds(domain, weights):
    orders, needs = np.array([4.0, 9, 6, 2, 7, 5]), np.array([3.0, 1, 8, 5, 2, 4])
    m = pyo.ConcreteModel()
    m.order, m.need = RandomParam(samples=orders, weights=weights), RandomParam(samples=needs)
    m.size, m.sales, m.used = (
        pyo.Var(bounds=(0, 20)),
        RecourseVar(domain=domain),
        RecourseVar(domain=domain),
    )
    m.market = ChanceConstraint(expr=m.sales <= m.order, probability=1)
    m.limit = pyo.Constraint(expr=m.used <= m.size)
    m.served = ChanceConstraint(expr=m.used >= m.need, probability=0.8)
    m.cost = pyo.Objective(expr=m.size - Expectation(2 * m.sales))
    assert report(m).objective == pytest.approx(5 - 2 * np.average(orders, weights=weights))


@pytest.mark.parametrize("has_random_slope", [False, True])
def test_a_tiny_lower_bound_does_not_limit_the_search(has_random_slope, monkeypatch):
    without_exact_model(monkeypatch)
    rng = np.random.default_rng(2)
    loads, shares = rng.uniform(3e4, 6e4, 200), rng.uniform(0.5, 1, 200) ** has_random_slope
    m = pyo.ConcreteModel()
    m.need, m.share = RandomParam(samples=loads), RandomParam(samples=shares)
    m.size, m.output = pyo.Var(bounds=(1e-3, None)), RecourseVar(bounds=(0, None))
    m.limit = pyo.Constraint(expr=m.output <= (m.share if has_random_slope else 1) * m.size)
    m.served = ChanceConstraint(expr=m.output >= m.need, probability=0.9)
    m.cost = pyo.Objective(expr=m.size)
    assert report(m).objective == pytest.approx(np.sort(loads / shares)[-21])


@pytest.mark.study
@pytest.mark.parametrize("assets", [2, 4])
def test_free_variables_under_a_ball_do_as_well_as_loosely_bounded_ones(assets):
    returns = np.random.default_rng(1).normal(1.08, np.linspace(0.1, 0.2, assets), (100, assets))

    def floor(bound):
        m = pyo.ConcreteModel()
        m.r, m.floor = RandomParam(range(assets), samples=returns), pyo.Var()
        m.x = pyo.Var(range(assets), bounds=(bound and -bound, bound))
        m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
        wealth = sum(m.r[a] * m.x[a] for a in m.x)
        ball = Wasserstein(0.002)
        m.c = ChanceConstraint(expr=wealth >= m.floor, probability=0.97, ambiguity=ball)
        m.gain = pyo.Objective(expr=m.floor, sense=pyo.maximize)
        return report(m).objective

    assert floor(None) == pytest.approx(floor(4), rel=5e-3)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_a_shared_budget_of_risk_is_used_up(seed, monkeypatch):
    """Twelve of all the hours in all the scenarios may be short."""
    without_exact_model(monkeypatch)
    rng, hours, m = np.random.default_rng(seed), range(16), pyo.ConcreteModel()
    loads = rng.normal(50 + 5 * np.cos(np.arange(16) / 2), 4, (30, 16))
    suns = rng.uniform(0, 1, (30, 16))
    m.need, m.sun = RandomParam(hours, samples=loads), RandomParam(hours, samples=suns)
    m.gas, m.solar = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 40))
    m.p = pyo.Var(hours, bounds=(0, 1))
    rows = {t: m.gas + m.sun[t] * m.solar >= m.need[t] for t in hours}
    m.c = ChanceConstraint(hours, rule=rows, probability=m.p)
    m.hours_short = pyo.Constraint(expr=sum(1 - p for p in m.p.values()) <= 0.4)
    m.cost = pyo.Objective(expr=10 * m.gas + 3 * m.solar)
    sizes = np.linspace(0, 40, 801)
    best = min(10 * np.sort(loads - size * suns, axis=None)[-13] + 3 * size for size in sizes)
    assert report(m).objective <= 1.002 * best


def test_a_time_limit_shortens_the_check_of_integer_recourse(monkeypatch):
    monkeypatch.setattr("pyomo_chance.solving.fresh._SHARE_OF_TIME", 0.0)
    m = pyo.ConcreteModel()
    m.stock, m.extra = pyo.Var(bounds=(0, 90)), RecourseVar(bounds=(0, 2), domain=pyo.Integers)
    m.demand = RandomParam(distribution=stats.norm(40, 5))
    m.c = ChanceConstraint(expr=m.stock + m.extra >= m.demand, probability=0.8)
    m.cost = pyo.Objective(expr=m.stock)
    found = report(m, time_limit=60)
    assert "of 100 fresh ones" in found[m.c].statement
    assert stats.norm(40, 5).cdf(m.stock.value + 2) == pytest.approx(0.8, abs=0.1)


def test_a_row_that_is_given_up_is_not_said_to_hold():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 1))
    m.c = ChanceConstraint(expr=m.x >= 4, probability=m.p)
    m.cost = pyo.Objective(expr=m.x - 2 * m.p)
    found = report(m)
    assert (m.x.value, m.p.value) == (0, 0) and "and fails" in found[m.c].statement


def test_no_failing_draw_is_no_proof_of_probability_one():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(5, 5.1)), pyo.Var(bounds=(0.5, 1))
    m.e = RandomParam(distribution=stats.norm())
    m.c = ChanceConstraint(expr=m.x >= m.e, probability=m.p)
    m.gain = pyo.Objective(expr=m.p, sense=pyo.maximize)
    assert 0.9999 < report(m).objective <= stats.norm.cdf(5)


@pytest.mark.parametrize("is_transformed", [False, True])
def test_the_cvar_of_recourse_limits_the_mean_of_the_worst_shortfalls(is_transformed):
    loads, m = np.arange(1.0, 21), pyo.ConcreteModel()
    m.need, m.size, m.output = RandomParam(samples=loads), pyo.Var(), RecourseVar(bounds=(0, 50))
    m.limit = pyo.Constraint(expr=m.output <= m.size)
    m.served = ChanceConstraint(expr=m.output >= m.need, probability=0.8)
    m.cost = pyo.Objective(expr=m.size)
    if is_transformed:
        pyo.TransformationFactory("chance.cvar").apply_to(m)
        pyo.SolverFactory("highs").solve(m)
    else:
        report(m, method="cvar")
    assert m.size.value == pytest.approx(loads[-4:].mean())


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_of_a_certified_model_has_the_mean_of_all_scenarios(seed):
    prices, m = np.random.default_rng(seed).normal(5, 1, 400), pyo.ConcreteModel()
    m.price, m.x = RandomParam(samples=prices), pyo.Var(bounds=(1, 2))
    m.c = ChanceConstraint(expr=m.price * m.x <= 100, probability=0.9, confidence=0.9)
    m.cost = pyo.Objective(expr=Expectation(m.price * m.x))
    assert report(m).bound == pytest.approx(prices.mean())
