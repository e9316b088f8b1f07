"""A CVaR without recourse agrees with sorting, with closed forms and with its linear program."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    CVaR,
    DecisionRule,
    Expectation,
    RandomParam,
    validate,
)
from pyomo_chance.algebra.formula import Node, affine, evaluate
from pyomo_chance.algebra.tails import TailPoints

SOLVER = pyo.SolverFactory("asm")
ASSETS = range(4)


def returns(count, seed=0):
    noise = np.random.default_rng(seed).standard_t(5, (count, 4))
    return [1.0, 1.04, 1.07, 1.1] + noise * [0.0, 0.04, 0.1, 0.2]


def worst_mean(values, weights, share):
    """By the definition as a minimum over thresholds."""
    weights = np.ones(len(values)) if weights is None else weights
    excess = np.maximum(values - values[:, None], 0) @ weights / weights.sum()
    return (values + excess / share).min()


def portfolio(data, weights=None):
    m = pyo.ConcreteModel()
    m.x, m.r = pyo.Var(ASSETS, bounds=(0, 1)), RandomParam(ASSETS, samples=data, weights=weights)
    m.wealth = pyo.Expression(expr=sum(m.r[a] * m.x[a] for a in ASSETS))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.floor = pyo.Constraint(expr=-CVaR(-m.wealth, 0.9) >= 0.96)
    m.gain = pyo.Objective(expr=Expectation(m.wealth), sense=pyo.maximize)
    return m


def shares(m):
    return np.array([m.x[a].value for a in ASSETS])


def best_gain(data, weights):
    count, weights = len(data), weights / weights.sum()
    rows = np.block(
        [[-data, -np.ones((count, 1)), -np.eye(count)], [np.zeros(4), 1, weights / 0.1]]
    )
    return -optimize.linprog(
        np.r_[-weights @ data, np.zeros(count + 1)],
        rows,
        np.r_[np.zeros(count), -0.96],
        [np.r_[np.ones(4), np.zeros(count + 1)]],
        [1.0],
        [(0, 1)] * 4 + [(None, None)] + [(0, None)] * count,
    ).fun


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_limit_is_solved_exactly(is_weighted):
    data = returns(203)
    weights = np.random.default_rng(1).integers(0, 5, 203) * 1.0 if is_weighted else np.ones(203)
    m = portfolio(data, weights if is_weighted else None)
    m = pickle.loads(pickle.dumps(m.clone()))
    found, truth = SOLVER.solve(m).chance, best_gain(data, weights)
    assert (found.status, found.objective) == ("optimal", pytest.approx(truth, rel=1e-7))
    assert pyo.value(m.floor.body) == pytest.approx(-worst_mean(-data @ shares(m), weights, 0.1))
    for name in ("chance.bigm", "chance.cvar", "chance.gaussian"):
        plain = pyo.TransformationFactory(name).create_using(m)
        pyo.SolverFactory("highs").solve(plain)
        assert pyo.value(plain.gain) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_bands_never_change_a_value(is_weighted):
    rng = np.random.default_rng(2)
    table = np.c_[rng.standard_t(3, (40_000, 2)), rng.integers(0, 2, 40_000), np.ones(40_000)]
    weights = rng.uniform(0.5, 2, 40_000) if is_weighted else np.ones(40_000)
    points = TailPoints(table, weights / weights.sum(), 0.0731)
    node = Node("mean", (affine(*((j, j, 1.0) for j in range(4))),), points)
    x = np.ones(4)
    for step in range(60):
        x = x + rng.normal(size=4) * 0.6 ** (step % 20)
        values = table @ x
        order = np.argsort(-values)
        taken = np.diff(np.minimum(points.weights[order].cumsum(), 0.0731), prepend=0)
        assert evaluate(node, x) == pytest.approx(taken @ values[order] / 0.0731, rel=1e-9)
    assert points.passes < 40


def test_integers_a_nonlinear_loss_and_a_chance_constraint():
    demand = np.random.default_rng(3).gamma(4, 5, 80)
    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(domain=pyo.Integers, bounds=(0, 60)), RandomParam(samples=demand)
    m.level = pyo.Param(initialize=0.75, mutable=True)
    m.cost = pyo.Objective(expr=0.2 * m.order + CVaR(abs(m.demand - m.order), m.level))
    m.served = ChanceConstraint(expr=m.order >= m.demand, probability=0.5)
    for level in (0.75, 0.0):
        m.level = level
        orders = [k for k in range(61) if np.mean(k >= demand) >= 0.5]
        truth = min(0.2 * k + worst_mean(abs(demand - k), None, 1 - level) for k in orders)
        found = SOLVER.solve(m).chance
        assert (found.status, found.objective) == ("optimal", pytest.approx(truth))
    m.level = 0.75
    truth = SOLVER.solve(m).chance.objective
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(truth)


def test_a_distribution_gives_an_estimate_and_no_claim():
    m = pyo.ConcreteModel()
    m.x, m.loss = pyo.Var(bounds=(0, 10)), RandomParam(distribution=stats.norm())
    m.limit = pyo.Constraint(expr=CVaR(m.loss * m.x, 0.9) <= 1)
    m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    found, tail = SOLVER.solve(m).chance, stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert (found.status, found.objective) == ("feasible", pytest.approx(1 / tail, rel=0.03))
    assert pyo.value(m.limit.body) == pytest.approx(1)
    assert validate(m).means["limit"].value == pytest.approx(m.x.value * tail, rel=0.02)


def test_a_decision_rule():
    m, demand = pyo.ConcreteModel(), np.random.default_rng(4).uniform(1, 9, 300)
    m.demand = RandomParam(samples=demand)
    m.order = DecisionRule(sees=[m.demand])
    m.enough = pyo.Constraint(expr=m.order >= 2 * m.demand)
    m.cost = pyo.Objective(expr=CVaR(m.order, 0.8))
    assert SOLVER.solve(m).chance.objective == pytest.approx(2 * worst_mean(demand, None, 0.2))
    assert pyo.value(m.cost) == pytest.approx(2 * worst_mean(demand, None, 0.2))


def test_validate_and_confidence():
    m, fresh = portfolio(returns(600)), returns(300, seed=9)
    m.safe = ChanceConstraint(expr=m.wealth >= 0.9, probability=0.9, confidence=0.9)
    assert "no guarantee for Constraint 'floor'" in SOLVER.solve(m).chance.message
    checked = validate(m, {m.r: fresh})
    floor = checked.means["floor"]
    assert floor.value == pytest.approx(-worst_mean(-fresh @ shares(m), None, 0.1))
    assert floor.lower == 0.96
    assert "against at least 0.96" in str(checked)


def test_a_nonlinear_solver_gets_plain_rows():
    pytest.importorskip("pyscipopt")
    data = returns(40)
    found = SOLVER.solve(portfolio(data), solver="scip_direct").chance
    assert found.objective == pytest.approx(best_gain(data, np.ones(40)), rel=1e-6)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda m: pyo.Constraint(expr=CVaR(m.wealth, 0.9) >= 1),
        lambda m: pyo.Constraint(expr=CVaR(m.wealth, 0.9) == 1),
        lambda m: pyo.Constraint(expr=m.x[0] * CVaR(m.wealth, 0.9) <= 1),
        lambda m: pyo.Objective(expr=CVaR(m.wealth, 0.9), sense=pyo.maximize),
    ],
)
def test_a_position_that_is_not_convex_shows_the_spelling(wrong):
    m = portfolio(returns(20))
    m.gain.deactivate()
    m.wrong = wrong(m)
    with pytest.raises(ChanceError, match=r"'wrong'.*-CVaR\(-wealth, 0.95\)"):
        SOLVER.solve(m)


def test_bad_input():
    m = portfolio(returns(20))
    for probability in (1, 95, -0.1, "high", m.x[0], np.nan):
        with pytest.raises(ChanceError, match="at least 0 and below 1"):
            CVaR(m.wealth, probability)
    with pytest.raises(ChanceError, match="Write a limit outside"):
        CVaR(m.wealth <= 1, 0.9)
    m.inside = ChanceConstraint(expr=m.wealth >= CVaR(-m.wealth, 0.9), probability=0.9)
    with pytest.raises(ChanceError, match="takes no CVaR"):
        SOLVER.solve(m)
