"""A nonlinear way of writing a model does as well as the linear or quadratic way."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy import stats
from scipy.optimize import minimize

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, frontier

from ..models import packing, report, stock, values, weights

WIND = np.random.default_rng(0).normal(0, 10, 120)
KINKS = {
    "abs": lambda u: abs(u) <= 20,
    "max": lambda u: MaxExpression((u, -u)) <= 20,
    "min": lambda u: MinExpression((20 - u, 20 + u)) >= 0,
    "nested": lambda u: MaxExpression((abs(u), 5)) + abs(u) <= 40,
}


@pytest.mark.parametrize("kink", KINKS)
@pytest.mark.parametrize("route", ["auto", "big-m", "chance.bigm"])
def test_a_kink_is_a_range(kink, route):
    m = stock(WIND)
    m.cover.set_value(KINKS[kink](m.level + m.demand))
    if route == "chance.bigm":
        plain = pyo.TransformationFactory(route).create_using(m)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(plain))
        level = plain.level.value
    else:
        assert report(m, method=route).status == "optimal"
        level = m.level.value
    levels = -20 - WIND
    assert level == pytest.approx(min(v for v in levels if (abs(v + WIND) > 20 + 1e-9).sum() <= 12))


def test_kinks_in_the_objective_and_in_ordinary_rows():
    m = stock(np.arange(1.0, 21))
    m.other = pyo.Var()
    m.near = pyo.Constraint(expr=abs(m.other - m.level) + 1 <= 4)
    m.cost.set_value(abs(m.other) + MaxExpression((m.level, 19)))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(15 + 19))
    assert m.dual[m.near] == pytest.approx(-1)


def volatility(count):
    rng = np.random.default_rng(0)
    factors, mean = rng.normal(0.05, 0.1, (count, 3)), rng.uniform(1.0, 1.2, count)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.005, 0.04, count))
    m = pyo.ConcreteModel()
    m.x, m.owed = (
        pyo.Var(range(count), bounds=(-1, 1)),
        RandomParam(samples=np.linspace(1, 1.2, 21)),
    )
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.mean = pyo.Expression(expr=mean @ list(m.x.values()))
    m.funded = ChanceConstraint(expr=m.mean >= m.owed, max_violations=2)
    pairs = ((i, j) for i in m.x for j in m.x)
    m.risk = pyo.Expression(
        expr=pyo.sqrt(sum(covariance[i, j] * m.x[i] * m.x[j] for i, j in pairs))
    )
    return m, mean, covariance


def test_a_root_around_a_quadratic_objective():
    m, mean, covariance = volatility(40)
    m.cost = pyo.Objective(expr=7 - 3 * m.risk, sense=pyo.maximize)
    rows, sides = np.array([np.ones(40), mean]), np.array([1, 1.18])
    least = np.sqrt(sides @ np.linalg.solve(rows @ np.linalg.solve(covariance, rows.T), sides))
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(7 - 3 * least))
    assert found.history[-1].best == pytest.approx(found.objective) == found.bound


def test_a_root_beside_a_linear_term():
    m, mean, covariance = volatility(15)
    m.cost = pyo.Objective(expr=3 * m.risk - m.mean)
    rows = [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: mean @ x - 1.18},
    ]
    truth = minimize(
        lambda x: 3 * np.sqrt(x @ covariance @ x) - mean @ x,
        np.ones(15) / 15,
        constraints=rows,
        bounds=[(-1, 1)] * 15,
        tol=1e-12,
    )
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(truth.fun, abs=1e-6))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_squares_with_random_factors_are_linear_in_the_squares(scale):
    data = weights(30, 2)
    m = packing(data, max_violations=3)
    m.fit.set_value(sum(scale * (m.w[i] * m.x[i]) ** 2 for i in m.items_) <= scale * 0.5)
    angles = np.linspace(0, np.pi / 2, 200_001)
    rays = np.array([np.cos(angles), np.sin(angles)])
    points = rays * np.sqrt(0.5 / np.sort(data**2 @ rays**2, axis=0)[-4])
    assert report(m, method="big-m").objective == pytest.approx(([1, 1.1] @ points).max(), abs=1e-5)
    assert (data**2 @ values(m.x) ** 2 > 0.5 + 1e-6 / scale).sum() <= 3
    table = frontier(m, m.fit, [0.9, 1.0])
    assert table["objective"][0] == pytest.approx(pyo.value(m.worth), abs=1e-4)


def test_a_long_sum_of_parameters_keeps_its_exact_mean_and_its_cone():
    m = pyo.ConcreteModel()
    m.x, m.limit = pyo.Var(range(12), bounds=(1, 2)), pyo.Var()
    m.error = RandomParam(range(12), distribution=stats.norm(1, 2))
    total = (sum(m.error.values()) + 3) * sum(m.x.values())
    m.cap = ChanceConstraint(expr=total <= m.limit, probability=0.9)
    m.cost = pyo.Objective(expr=m.limit + Expectation(total))
    quantile = stats.norm(15, 2 * np.sqrt(12)).ppf(0.9)
    assert report(m, method="socp", scenarios=50).objective == pytest.approx(12 * (quantile + 15))
