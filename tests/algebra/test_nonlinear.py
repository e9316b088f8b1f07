import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from pyomo_chance import ChanceConstraint, ChanceError, Expectation, RandomParam

from ..models import HEURISTICS, disc, packing, report, stock, values, weights


@pytest.mark.parametrize("method", ["auto", "band", "asm-1"])
def test_smallest_disc(method):
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    m = disc(points)
    m.centre.setlb(None), m.centre.setub(None)
    found = report(m, method=method)
    assert found.objective == pytest.approx(4.6, abs=0.15)
    outside = ((points - values(m.centre)) ** 2).sum(axis=1) > m.square.value + 1e-6
    assert outside.sum() == found[m.inside].violations <= 2_000


@pytest.mark.study
@pytest.mark.parametrize("solver", ["highs", "gurobi", "pounce"])
def test_disc_around_a_square(solver):
    m = disc([[0, 0], [2, 0], [0, 2], [2, 2], [1, 1], [4, 4]], max_violations=1)
    assert report(m, solver=solver).objective == pytest.approx(2, abs=1e-5)


ROWS = {
    "norm": lambda lib, r, x: lib.sqrt((r[0] * x[0]) ** 2 + (r[1] * x[1] - 0.1) ** 2) - 0.5,
    "exp": lambda lib, r, x: lib.exp(r[0] * x[0] + r[1] * x[1]) - 2,
    "log": lambda lib, r, x: r[0] - 1 - lib.log(2 - x[0] - r[1] * x[1]),
    "log-sum-exp": lambda lib, r, x: lib.log(lib.exp(r[0] * x[0]) + lib.exp(r[1] * x[1])) - 1.2,
    "product": lambda lib, r, x: r[0] * x[0] * x[0] + r[1] * x[1] ** 4 - 0.4,
    "cross terms": lambda lib, r, x: x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - r[0],
    "reciprocal": lambda lib, r, x: r[0] / (1.1 - x[0]) + r[1] * x[1] - 2,
}


@pytest.mark.parametrize("name", ROWS)
def test_convex_rows_match_scipy(name):
    data, row = weights(15, 2), ROWS[name]
    m = packing(data, max_violations=0)
    m.fit.set_value(row(pyo, m.w, m.x) <= 0)
    holds = {"type": "ineq", "fun": lambda x: -row(np, data.T, x)}
    truth = minimize(
        lambda x: -x[0] - 1.1 * x[1], [0.1, 0.1], bounds=[(0, 1)] * 2, constraints=holds, tol=1e-12
    )
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(-truth.fun, abs=1e-5))


@pytest.mark.parametrize("method", [*HEURISTICS, "cvar"])
def test_every_method_on_convex_rows(method):
    m = disc(np.random.default_rng(1).normal(size=(14, 2)), max_violations=2)
    assert report(m, method="big-m").objective - 1e-5 <= report(m, method=method).objective < 10


def test_concave_expected_utility():
    """Kelly's bet: win with probability 0.6 at even odds."""
    m = pyo.ConcreteModel()
    m.bet = pyo.Var(bounds=(0, 1))
    m.r = RandomParam(samples=[1, -1], weights=[0.6, 0.4])
    m.growth = pyo.Objective(expr=Expectation(pyo.log(1 + m.r * m.bet)), sense=pyo.maximize)
    report(m)
    assert m.bet.value == pytest.approx(0.2, abs=1e-3)


def nonconvex(**target):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.1, 10), initialize=3), pyo.Var(bounds=(0.1, 10), initialize=3)
    m.need = RandomParam(samples=np.random.default_rng(0).permutation(np.linspace(1, 4, 61)))
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.area = ChanceConstraint(expr=m.x * m.y >= m.need, **(target or {"max_violations": 20}))
    return m


@pytest.mark.study
@pytest.mark.parametrize("solver", ["gurobi", "pounce", "scip_direct"])
@pytest.mark.parametrize("method", ["auto", "band", "fpnd"])
def test_nonconvex_rows_claim_nothing(solver, method):
    found = report(
        nonconvex(),
        solver=solver,
        method="pnd" if method == "fpnd" and solver != "pounce" else method,
    )
    assert found.objective == pytest.approx(2 * np.sqrt(3), abs=1e-4)
    assert (found.status, found.bound, found.gap) == ("feasible", None, None)


def test_the_scenario_guarantee_needs_convex_rows():
    with pytest.raises(ChanceError, match="convex models only"):
        report(nonconvex(probability=0.7, confidence=0.9), solver="pounce", guarantee="scenario")


def test_a_concave_objective_is_searched_locally():
    m = stock([1, 2, 3])
    m.level.setub(7)
    m.cost.set_value(-(m.level**2))
    found = report(m)
    assert (found.status, found.objective, found.bound) == ("feasible", pytest.approx(-49), None)
    assert "Objective 'cost' is not known to be convex" in found.message


def test_continuous_solver_refuses_integers():
    m = stock([1.5, 2.5])
    m.level.domain = pyo.Integers
    with pytest.raises(ChanceError, match="integer"):
        report(m, solver="pounce")


def test_a_solver_whose_plugin_is_broken_is_refused_with_a_remedy(tmp_path, monkeypatch):
    (tmp_path / "pyomo_pounce.py").write_text("raise ImportError('no such name')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pyomo_pounce", raising=False)
    with pytest.raises(ChanceError, match=r"no such name\. Install the same release"):
        report(stock([1.5, 2.5]), solver="pounce")


def test_decision_rule():
    """The rule can match the error exactly, so no margin is needed."""
    m = pyo.ConcreteModel()
    m.error = RandomParam([0, 1], samples=np.random.default_rng(0).normal(size=(200, 2)))
    m.y0, m.Y, m.margin = pyo.Var(), pyo.Var([0, 1]), pyo.Var(bounds=(0, None))
    miss = m.y0 + sum(m.Y[j] * m.error[j] for j in (0, 1)) - (5 + 2 * m.error[0] - m.error[1])
    m.cost = pyo.Objective(expr=m.margin)
    m.follow = ChanceConstraint(expr=pyo.inequality(-m.margin, miss, m.margin), probability=0.9)
    assert report(m).status == "optimal"
    assert [m.y0.value, *values(m.Y)] == pytest.approx([5, 2, -1])
