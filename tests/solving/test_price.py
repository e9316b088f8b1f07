"""Prices against closed forms and against the frontier. All data is synthetic."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from pyomo_chance import (
    ChanceConstraint,
    CVaR,
    Expectation,
    Moments,
    RandomParam,
    RecourseVar,
    frontier,
)

from ..models import report

COUNT = 100_000
Z = stats.norm.ppf(0.95)
# The slope of the standard normal quantile at 0.95.
SPACING = 1 / stats.norm.pdf(Z)


def normals(*shape):
    return np.random.default_rng(0).normal(size=(COUNT, *shape))


def stock(domain=pyo.Reals, least=0, data=None, **target):
    m = pyo.ConcreteModel()
    m.demand = RandomParam(**(data or {"samples": 10 + 2 * normals()}))
    m.x = pyo.Var(domain=domain, bounds=(least, None))
    m.enough = ChanceConstraint(expr=m.x >= m.demand, probability=0.95, **target)
    m.cost = pyo.Objective(expr=3 * m.x)
    return m


@pytest.mark.parametrize("target", [{}, {"confidence": 0.9}])
def test_one_row(target):
    assert report(stock(**target))["enough"].price == pytest.approx(6 * SPACING, rel=0.1)


def test_weights_and_distributions():
    wide = np.linspace(0, 20, 5_000)
    weighted = {"samples": wide, "weights": stats.norm.pdf(wide, 10, 2)}
    for data in (weighted, {"distribution": stats.norm(10, 2)}):
        assert report(stock(data=data))["enough"].price == pytest.approx(6 * SPACING, rel=0.04)


def test_moments():
    """Cantelli's factor is sqrt(p / (1 - p))."""
    m = stock(data={"distribution": stats.norm(10, 2)}, ambiguity=Moments())
    assert report(m)["enough"].price == pytest.approx(6 / 2 / np.sqrt(19) / 0.05**2, rel=0.1)


def test_slack_constraints_cost_nothing_and_integers_have_no_price():
    assert report(stock(least=15))["enough"].price == 0
    assert report(stock(pyo.Integers))["enough"].price is None


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_portfolio_loses_with_its_probability(is_stated):
    means, deviations, m = np.array([1.1, 1.1]), np.array([0.1, 0.2]), pyo.ConcreteModel()
    data = {"samples": means + deviations * normals(2)}
    m.r = RandomParam(
        [0, 1], **({"distribution": stats.norm(means, deviations)} if is_stated else data)
    )
    m.x, m.floor = pyo.Var([0, 1], bounds=(0, 1)), pyo.Var()
    m.whole = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    m.safe = ChanceConstraint(expr=m.r[0] * m.x[0] + m.r[1] * m.x[1] >= m.floor, probability=0.95)
    m.goal = pyo.Objective(expr=m.floor, sense=pyo.maximize)
    least = (deviations**-2.0).sum() ** -0.5
    found = pickle.loads(pickle.dumps(report(m)))
    assert found["safe"].price == pytest.approx(-least * SPACING, rel=0.01 if is_stated else 0.1)


@pytest.mark.parametrize("has_recourse", [False, True])
def test_a_fixed_floor_is_met_by_changing_the_mix(has_recourse):
    """No variable shifts all outcomes alike, so other scenarios fail at another probability."""
    means, deviations, m = np.array([1.04, 1.1]), np.array([0.04, 0.2]), pyo.ConcreteModel()
    m.r = RandomParam([0, 1], samples=means + deviations * normals(2))
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    m.whole = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    short = 0.93 - m.r[0] * m.x[0] - m.r[1] * m.x[1]
    if has_recourse:
        m.loan = RecourseVar(bounds=(0, None))
        m.covered, short = pyo.Constraint(expr=m.loan >= short), m.loan
    m.safe = ChanceConstraint(expr=short <= 0, probability=0.95)
    m.goal = pyo.Objective(expr=means[0] * m.x[0] + means[1] * m.x[1], sense=pyo.maximize)

    def best(probability):
        def room(risky):
            spread = np.hypot(0.04 * (1 - risky), 0.2 * risky)
            return 0.11 + 0.06 * risky - stats.norm.ppf(probability) * spread

        return 0.06 * optimize.brentq(room, 0.1, 1)

    slope = (best(0.9501) - best(0.9499)) / 0.0002
    assert report(m)["safe"].price == pytest.approx(slope, rel=0.1)


@pytest.mark.study
@pytest.mark.parametrize("holder", ["bound", "tail", "mean"])
def test_a_joint_row_that_is_held_in_place_takes_no_part(holder):
    """The first stock stays at 2, so the second must bring all of the probability."""
    m, data = pyo.ConcreteModel(), normals(2)[: 10_000 if holder == "mean" else None]
    m.d, m.x = RandomParam([0, 1], samples=data), pyo.Var([0, 1], bounds=(-9, 9))
    short = [m.d[i] - m.x[i] for i in m.x]
    if holder == "bound":
        m.x[0].setlb(2)
    elif holder == "tail":
        m.limit = pyo.Constraint(expr=CVaR(short[0], 0.5) <= np.sqrt(2 / np.pi) - 2)
    else:
        m.short = RecourseVar([0, 1], bounds=(0, None))
        m.covered = pyo.Constraint([0, 1], rule={i: m.short[i] >= short[i] for i in m.x})
        short = list(m.short.values())
        m.limit = pyo.Constraint(expr=Expectation(short[0]) <= np.maximum(data[:, 0] - 2, 0).mean())
    m.both = ChanceConstraint(expr=[own <= 0 for own in short], probability=0.9)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    first = stats.norm.cdf(2)
    slope = 1 / first / stats.norm.pdf(stats.norm.ppf(0.9 / first))
    assert report(m)["both"].price == pytest.approx(slope, rel=0.1)


def test_a_risk_too_rare_for_plain_draws_has_no_price():
    m = pyo.ConcreteModel()
    m.d, m.x = RandomParam([0, 1], distribution=stats.norm(np.zeros(2), 1)), pyo.Var([0, 1])
    m.both = ChanceConstraint(expr=[m.x[i] >= m.d[i] for i in m.x], probability=1 - 1e-5)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    found = report(m)["both"]
    assert (found.route, found.price) == ("importance", None)


def test_joint_rows():
    """Each of three like rows holds with the cube root of the probability."""
    m = pyo.ConcreteModel()
    m.d, m.x = RandomParam(range(3), samples=normals(3)), pyo.Var(range(3))
    m.all = ChanceConstraint(expr=[m.x[i] >= m.d[i] for i in m.x], probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    each = 0.9 ** (1 / 3)
    slope = each / 0.9 / stats.norm.pdf(stats.norm.ppf(each))
    assert report(m)["all"].price == pytest.approx(slope, rel=0.1)


@pytest.mark.parametrize(
    "shedding", [None, *(pytest.param(cost, marks=pytest.mark.study) for cost in (5.0, 0.5))]
)
def test_recourse_agrees_with_the_frontier(shedding):
    """Where shedding is cheaper than making, the budget also goes to savings."""
    m = pyo.ConcreteModel()
    m.d = RandomParam([0, 1], samples=10 + normals(2)[:30_000] * [2, 1])
    m.size = pyo.Var([0, 1], bounds=(0, 50))
    m.made, m.shed = RecourseVar([0, 1], bounds=(0, None)), RecourseVar(bounds=(0, None))
    m.limit = pyo.Constraint([0, 1], rule={i: m.made[i] <= m.size[i] for i in (0, 1)})
    m.balance = pyo.Constraint(expr=m.made[0] + m.made[1] + m.shed >= m.d[0] + m.d[1])
    m.served = ChanceConstraint(expr=m.shed <= 0, probability=0.95)
    running = Expectation(m.made[0] + 2 * m.made[1] + shedding * m.shed) if shedding else 0
    m.cost = pyo.Objective(expr=3 * m.size[0] + 2.5 * m.size[1] + running)
    low, high = frontier(m, m.served, [0.94, 0.96])["objective"]
    assert report(m)["served"].price == pytest.approx((high - low) / 0.02, rel=0.1)


def firm_and_reserve(measure, limit, count):
    """Both plants count towards the probability, but only the dear one lessens the shortfall."""
    m = pyo.ConcreteModel()
    m.d = RandomParam(samples=stats.norm(10, 2).ppf((np.arange(count) + 0.5) / count))
    m.firm, m.reserve = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 50))
    m.cost = pyo.Objective(expr=5 * m.firm + 3 * m.reserve)
    if measure == "plain tail":
        m.served = ChanceConstraint(expr=m.firm + m.reserve >= m.d, probability=0.95)
        m.limit = pyo.Constraint(expr=CVaR(m.d - m.firm, 0.5) <= 2 * limit)
        return m
    m.short, m.shed = RecourseVar(bounds=(0, None)), RecourseVar(bounds=(0, None))
    m.first = pyo.Constraint(expr=m.firm + m.short >= m.d)
    m.second = pyo.Constraint(expr=m.reserve + m.shed >= m.short)
    m.served = ChanceConstraint(expr=m.shed <= 0, probability=0.95)
    severity = Expectation(m.short) if measure == "mean" else CVaR(m.short, 0.5) / 2
    m.limit = pyo.Constraint(expr=severity <= limit)
    return m


@pytest.mark.study
@pytest.mark.parametrize("measure", ["plain tail", "mean", "tail"])
def test_beside_a_limit_on_severity(measure):
    """The reserve sets the price, until a strict limit leaves the chance constraint slack."""
    found = report(firm_and_reserve(measure, 0.5, 200))
    assert found["served"].price == pytest.approx(6 * SPACING, rel=0.1)
    strict = -1.5 if measure == "plain tail" else 0.01
    assert report(firm_and_reserve(measure, strict, 200))["served"].price == 0
