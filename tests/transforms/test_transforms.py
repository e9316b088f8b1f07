import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, ChanceError, ChanceWarning, Expectation, RandomParam

from ..models import disc, packing, report, service, snapshot, stock, weights

BIG_M = pyo.TransformationFactory("chance.bigm")


def plain_optimum(m, solver="highs"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def test_one_right_hand_side_becomes_its_quantile():
    m = BIG_M.create_using(stock(np.arange(10.0)))
    assert (len(m.chance_bigm.fails), len(m.chance_bigm.rows), m.cover.active) == (0, 1, False)
    assert plain_optimum(m) == 8


def test_joint_right_hand_sides_need_binaries_only_for_their_tails():
    demand = np.random.default_rng(0).random((500, 2))
    m = BIG_M.create_using(service(demand, max_violations=3))
    assert len(m.chance_bigm.fails) == len(np.unique(np.argsort(-demand, axis=0)[:3]))


def test_scenarios_that_cannot_bind_are_dropped():
    m = packing(weights(300, 2), max_violations=3)
    exact = BIG_M.create_using(m)
    assert len(exact.chance_bigm.rows) < 100
    assert plain_optimum(exact) == pytest.approx(report(m, method="big-m").objective, rel=1e-4)
    assert m.fit.active and m.component("chance_bigm") is None


def unbounded_packing():
    m = packing(np.random.default_rng(0).normal(0.5, 1, (12, 2)), max_violations=9)
    m.x.setub(None)
    return m


def test_missing_bound_is_named():
    m = unbounded_packing()
    before = snapshot(m)
    with pytest.raises(ChanceError, match=r"'fit'.*'x\[.\]' has no upper bound.*big_m"):
        BIG_M.apply_to(m)
    assert snapshot(m) == before


def test_bounds_follow_from_other_constraints():
    m = unbounded_packing()
    m.y = pyo.Var(bounds=(0, 2))
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[1] <= m.y)
    assert plain_optimum(BIG_M.create_using(m)) == pytest.approx(report(m).objective)
    assert m.x[0].ub is None


def test_quantile_objective_needs_no_bound():
    m = packing(weights(20))
    m.t = pyo.Var()
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.worth.set_value(-m.t)
    m.fit.set_value(sum(m.w[i] * m.x[i] for i in m.items_) <= m.t)
    assert plain_optimum(BIG_M.create_using(m)) == pytest.approx(
        report(m, method="big-m").objective
    )


def test_given_big_m():
    m = packing(weights(), probability=0.7)
    optimum = report(m, method="big-m", big_m=10)
    assert optimum.status == "optimal"
    with pytest.warns(ChanceWarning, match="too small.*'fit'"):
        assert plain_optimum(BIG_M.create_using(m, big_m={m.fit: 1e-3})) < optimum.objective
    with pytest.warns(ChanceWarning, match="too small.*'fit'"):
        assert report(m, method="big-m", big_m=1e-3).status == "feasible"


@pytest.mark.parametrize("name", ["chance.bigm", "chance.cvar"])
def test_targets(name):
    m = packing(weights())
    m.other = ChanceConstraint(expr=m.w[2] * m.x[2] <= 0.4, probability=0.8)
    part = pyo.TransformationFactory(name).create_using(m, targets=[m.other])
    assert (part.fit.active, part.other.active) == (True, False)
    pyo.TransformationFactory(name).apply_to(part, targets=part.fit)
    whole = pyo.TransformationFactory(name).create_using(m)
    assert plain_optimum(part) == pytest.approx(plain_optimum(whole), rel=1e-4)
    with pytest.raises(ChanceError, match="'x'"):
        pyo.TransformationFactory(name).apply_to(m, targets=m.x)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "gurobi", "scip_direct"])
def test_expectations_become_numbers(solver, tmp_path):
    m = packing(weights(30))
    m.price = RandomParam(samples=[1, 2, 6])
    m.mean = pyo.Expression(expr=Expectation(m.price * m.x[0]))
    m.worth.set_value(m.mean + m.x[1])
    m.cap = pyo.Constraint(expr=m.mean <= 1.5)
    expected = report(m, method="big-m").objective
    BIG_M.apply_to(m)
    assert plain_optimum(m, solver) == pytest.approx(expected, rel=1e-4)
    for suffix in ("lp", "mps", "nl"):
        m.write(str(tmp_path / f"m.{suffix}"))


def test_nonlinear_rows():
    m = disc(np.random.default_rng(0).normal(size=(12, 2)), max_violations=2)
    expected = report(m, method="big-m")
    assert expected.status == "optimal"
    assert plain_optimum(BIG_M.create_using(m), "gurobi_direct") == pytest.approx(
        expected.objective, rel=1e-3
    )


def test_confidence_and_unknown_options_are_refused():
    with pytest.raises(ChanceError, match=r"'cover'.*confidence"):
        BIG_M.apply_to(stock(np.arange(10), probability=0.9, confidence=0.9))
    with pytest.raises(ChanceError, match=r"'bigm'.*'big_m'"):
        BIG_M.apply_to(stock(np.arange(10)), bigm=3)


@pytest.mark.parametrize(("sense", "best"), [(pyo.maximize, 1), (pyo.minimize, 0)])
def test_a_probability_stays_between_zero_and_one(sense, best):
    m = pyo.ConcreteModel()
    m.a = RandomParam(samples=np.linspace(1, 2, 10))
    m.x, m.p = pyo.Var(bounds=(20, 100)), pyo.Var()
    m.c = ChanceConstraint(expr=m.a * m.x >= 10, probability=m.p)
    m.goal = pyo.Objective(expr=m.p, sense=sense)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert (m.p.value, m.p.bounds) == (pytest.approx(best), (None, None))
