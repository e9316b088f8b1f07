"""Limits on the mean and the CVaR of recourse agree with extensive forms written by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    CVaR,
    DecisionRule,
    Expectation,
    RandomParam,
    RecourseVar,
    validate,
)
from pyomo_chance.requirements import WithRecourse

SOLVER = pyo.SolverFactory("asm")
SHARE = 0.2


def demands(count, seed=0):
    return np.random.default_rng(seed).gamma(9.0, 10.0, count)


def operate(block, m, variable, demand):
    """Shedding is cheaper than the dear plant, so a limit on it trades against the cost."""
    block.made, block.shed = variable([0, 1], bounds=(0, None)), variable(bounds=(0, 400))
    block.within = pyo.Constraint([0, 1], rule=lambda _, k: block.made[k] <= m.size[k])
    block.met = pyo.Constraint(expr=sum(block.made.values()) + block.shed >= demand)
    return block.made[0] + 6 * block.made[1] + 4 * block.shed


def first_stage(is_whole):
    m = pyo.ConcreteModel()
    m.size = pyo.Var([0, 1], bounds=(0, 300), domain=pyo.Integers if is_whole else pyo.Reals)
    m.rent = pyo.Expression(expr=2 * m.size[0] + 0.3 * m.size[1])
    return m


def finished(m, kind, mean, tail):
    """`mean` and `tail` take "shed" or "cost"."""
    running = {"free": 0, "tail of cost": tail("cost")}.get(kind, mean("cost"))
    m.cost = pyo.Objective(expr=m.rent + running)
    m.limits = pyo.ConstraintList()
    if kind in ("mean", "free", "both", "tail of cost"):
        m.limits.add(mean("shed") <= 1.5)
    if kind in ("tail", "both"):
        m.limits.add(-tail("shed") >= -6)
    if kind == "slack":
        m.limits.add(mean("shed") <= 200)
    if kind == "equal":
        m.limits.add(2 * mean("shed") == 0.1 * m.size[1])
    return m


def stated(kind, data, weights=None, is_whole=False, **target):
    m = first_stage(is_whole)
    m.demand = RandomParam(samples=data, weights=weights)
    own = {"cost": operate(m, m, RecourseVar, m.demand), "shed": m.shed}
    if target:
        m.served = ChanceConstraint(expr=m.shed <= 0, **target)
    return finished(m, kind, lambda k: Expectation(own[k]), lambda k: CVaR(own[k], 1 - SHARE))


def by_hand(kind, data, weights=None, is_whole=False, failures=None):
    m, cases = first_stage(is_whole), range(len(data))
    weights = np.full(len(data), 1 / len(data)) if weights is None else weights / weights.sum()
    m.case = pyo.Block(cases)
    own = {"cost": [operate(m.case[s], m, pyo.Var, data[s]) for s in cases]}
    own["shed"] = [m.case[s].shed for s in cases]
    m.edge, m.over = pyo.Var(list(own)), pyo.Var(list(own), cases, bounds=(0, None))
    m.above = pyo.Constraint(
        list(own), cases, rule=lambda m, k, s: own[k][s] <= m.edge[k] + m.over[k, s]
    )
    if failures is not None:
        m.fails = pyo.Var(cases, domain=pyo.Binary)
        m.off = pyo.Constraint(cases, rule=lambda m, s: own["shed"][s] <= 400 * m.fails[s])
        m.few = pyo.Constraint(expr=sum(m.fails.values()) <= failures)
    finished(
        m,
        kind,
        lambda k: sum(weights[s] * own[k][s] for s in cases),
        lambda k: m.edge[k] + sum(weights[s] * m.over[k, s] for s in cases) / SHARE,
    )
    return optimum(m)


def optimum(m):
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return pyo.value(m.cost)


def require_limits_met(m):
    for row in m.limits.values():
        assert min(row.lslack(), row.uslack()) >= -1e-6


@pytest.mark.parametrize("kind", ["mean", "free", "tail", "both", "slack", "equal", "tail of cost"])
def test_prices_alone_reach_and_prove_the_optimum(kind):
    data, weights = demands(60), np.random.default_rng(1).integers(0, 4, 60).astype(float)
    m = stated(kind, data, weights)
    found = SOLVER.solve(m, size_limit=1).chance
    assert found.status == "optimal"
    assert found.objective == pytest.approx(by_hand(kind, data, weights), rel=2e-6)
    assert pyo.value(m.cost) == pytest.approx(found.objective, rel=2e-6)
    assert "exact" not in {step.phase for step in found.history}
    require_limits_met(m)


@pytest.mark.parametrize(
    ("kind", "is_whole"), [("mean", False), pytest.param("both", True, marks=pytest.mark.study)]
)
def test_beside_a_chance_constraint(kind, is_whole):
    data = demands(30)
    truth = by_hand(kind, data, is_whole=is_whole, failures=3)
    for method in ("auto", "big-m"):
        m = stated(kind, data, is_whole=is_whole, max_violations=3)
        found = SOLVER.solve(m, method=method).chance
        assert found.objective == pytest.approx(truth, rel=2e-6)
        assert found.bound <= truth * (1 + 1e-6)
        require_limits_met(m)
    m = stated(kind, data, is_whole=is_whole, max_violations=3)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    assert optimum(m) == pytest.approx(truth, rel=1e-6)


def test_prices_find_a_good_choice_without_the_extensive_form(monkeypatch):
    monkeypatch.setattr(WithRecourse, "cheap_size", 1)
    data = demands(30)
    m = stated("mean", data, max_violations=2)
    found, truth = SOLVER.solve(m).chance, by_hand("mean", data, failures=2)
    assert found.bound <= truth * (1 + 1e-6)
    assert truth * (1 - 1e-6) <= found.objective <= truth * 1.01
    require_limits_met(m)


def test_a_limit_out_of_reach_is_infeasible():
    m = stated("mean", demands(400))
    m.size.setub(40)
    assert SOLVER.solve(m).chance.status == "infeasible"


def test_integer_recourse_takes_the_extensive_form():
    m = stated("mean", np.round(demands(12)))
    m.made[1].domain = pyo.Integers
    found = SOLVER.solve(m).chance
    require_limits_met(m)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    assert found.objective == pytest.approx(optimum(m), rel=1e-6)


def test_validate_gives_the_least_values_that_the_first_stage_allows():
    m, fresh = stated("both", demands(50)), demands(200, seed=5)
    found = SOLVER.solve(m).chance
    means = validate(m, {m.demand: fresh}).means
    shed = np.maximum(fresh - m.size[0].value - m.size[1].value, 0)
    assert means["limits[1]"].value == pytest.approx(shed.mean(), abs=1e-5)
    assert means["limits[2]"].value == pytest.approx(-np.sort(shed)[-40:].mean(), abs=1e-5)
    again = found.recourse(m.shed, samples={m.demand: demands(50)})
    assert np.mean(again.to_numpy()) <= 1.5 + 1e-5


@pytest.mark.study
def test_a_confidence_does_not_cover_the_limit():
    m = stated("mean", demands(400), probability=0.8, confidence=0.9)
    found = SOLVER.solve(m).chance
    assert found.objective is not None
    assert "no guarantee for Constraint 'limits[1]'" in found.message


def test_a_rule_beside_recourse():
    data = demands(40)
    m = stated("tail", data)
    m.plan = DecisionRule(sees=[m.demand])
    m.follows = pyo.Constraint(expr=m.made[1] <= m.plan)
    m.small = pyo.Constraint(expr=CVaR(m.plan, 0.5) <= 1_000)
    assert SOLVER.solve(m).chance.objective == pytest.approx(by_hand("tail", data), rel=2e-6)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (lambda m: CVaR(m.shed, 0.9) >= 1, "-CVaR"),
        (lambda m: Expectation(m.shed) ** 2 <= 1, "nonlinear"),
        (lambda m: abs(Expectation(m.shed) - 1) <= 1, "nonlinear"),
        (lambda m: pyo.sqrt(CVaR(m.shed, 0.9)) <= 1, "nonlinear"),
        (lambda m: m.shed <= Expectation(m.shed) + 1, "scenario by scenario"),
        (lambda m: CVaR(m.shed - Expectation(m.shed), 0.9) <= 1, "Move it outside"),
    ],
)
def test_refusals(row, words):
    m = stated("mean", demands(10))
    m.bad = pyo.Constraint(expr=row(m))
    with pytest.raises(ChanceError, match=words):
        SOLVER.solve(m)
