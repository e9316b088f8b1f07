import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, ChanceWarning, Expectation, RandomParam

from ..models import packing, report, snapshot, solve, stock, values, weights

DEMAND = np.arange(1.0, 101)


@pytest.mark.parametrize(
    ("probability", "count", "allowed"),
    [
        (0.9, 500, 50),
        (1, 10, 0),
        (0.95, 39, 1),
        (2 / 3, 9, 3),
        (np.float32(0.9), 10, 1),
        (1 - 0.07, 100, 7),
    ],
)
def test_budget_is_exact(probability, count, allowed):
    m = stock(np.arange(count), probability=probability)
    assert report(m)[m.cover].allowed == allowed
    assert m.level.value == pytest.approx(count - 1 - allowed)


@pytest.mark.parametrize("probability", [0, -0.1, 1.01, 95, float("nan"), "0.9", True])
def test_probability_out_of_range(probability):
    with pytest.raises(ChanceError, match=r"'cover'.*probability"):
        stock(DEMAND, probability=probability)


@pytest.mark.parametrize(
    "target",
    [
        {"confidence": 0.9},
        {"probability": 0.9, "max_violations": 1},
        {"max_violations": -1},
        {"max_violations": 1.5},
        {"max_violations": 1, "confidence": 0.9},
        {"probability": 0.9, "confidence": 1},
    ],
)
def test_inconsistent_targets(target):
    with pytest.raises(ChanceError, match="'cover'"):
        stock(DEMAND, **target)


def test_low_probability_warns():
    with pytest.warns(ChanceWarning, match="inverted"):
        stock(DEMAND, probability=0.05)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (lambda m: m.level == m.demand, "equality"),
        (lambda m: [m.level >= 0, m.level == m.demand], "equality"),
        (lambda m: m.level > m.demand, "strict"),
        (lambda m: m.level, "needs an inequality"),
        (lambda m: None, "needs an inequality"),
    ],
)
def test_bad_rows(row, cause):
    m = stock(DEMAND)
    with pytest.raises(ChanceError, match=f"'bad'.*{cause}"):
        m.bad = ChanceConstraint(rule=row, probability=0.9)


def indexed(probability):
    m = pyo.ConcreteModel()
    m.sites = pyo.Set(initialize=["a", "b", "c"])
    m.level = pyo.Var(m.sites, bounds=(0, None))
    m.demand = RandomParam(m.sites, samples=dict.fromkeys(m.sites, DEMAND))
    m.wanted = pyo.Param(m.sites, initialize={"a": 0.9, "b": 0.8, "c": 0.7}, mutable=True)
    m.cost = pyo.Objective(expr=sum(m.level.values()))

    @m.ChanceConstraint(m.sites, probability=m.wanted if probability is None else probability)
    def cover(m, site):
        return pyo.Constraint.Skip if site == "c" else m.level[site] >= m.demand[site]

    return m


@pytest.mark.parametrize(
    "probability",
    [None, {"a": 0.9, "b": 0.8}, pd.Series({"a": 0.9, "b": 0.8}), lambda m, site: m.wanted[site]],
)
def test_indexed_with_a_probability_each(probability):
    m = indexed(probability)
    found = report(m.clone())
    assert found.objective == pytest.approx(170)
    assert list(found.to_frame().index) == ["cover[a]", "cover[b]"]


def test_deactivation_of_members_and_blocks():
    m = indexed(None)
    m.cover["b"].deactivate()
    m.extra = pyo.Block()
    m.extra.cover = ChanceConstraint(expr=m.level["c"] >= m.demand["c"], probability=1)
    assert report(m).objective == pytest.approx(190)
    m.extra.deactivate()
    assert report(m).objective == pytest.approx(90)


def test_abstract_model():
    m = pyo.AbstractModel()
    m.sites = pyo.Set()
    m.wanted = pyo.Param()
    m.level = pyo.Var(m.sites)
    m.demand = RandomParam(m.sites, samples=pd.DataFrame({"b": 2 * DEMAND, "a": DEMAND}))
    m.cost = pyo.Objective(rule=lambda m: sum(m.level.values()))
    m.cover = ChanceConstraint(
        rule=lambda m: (m.level[s] >= m.demand[s] for s in m.sites), probability=m.wanted
    )
    with pytest.raises(ChanceError, match="create_instance"):
        solve(m)
    instance = m.create_instance({None: {"sites": {None: ["a", "b"]}, "wanted": {None: 0.9}}})
    solve(instance)
    assert values(instance.level) == pytest.approx([90, 180])


def test_clone_shares_samples_and_pickle_keeps_them():
    data = weights()
    m = packing(data)
    m.mean_load = pyo.Constraint(expr=Expectation(m.w[0] * m.x[0]) <= 0.2)
    expected = report(m).objective
    clone = m.clone()
    assert np.shares_memory(clone.w._source.values, data)
    assert report(clone).objective == report(pickle.loads(pickle.dumps(m))).objective == expected
    clone.w.set_samples(2 * data)
    assert report(clone).objective < report(m).objective == expected


def test_printing():
    m = indexed(None)
    m.mean = pyo.Expression(expr=Expectation(m.demand["a"] * m.level["a"]))
    assert "demand[a]  <=  level[a] : probability 0.9" in snapshot(m)
    assert "Expectation(demand[a]*level[a])" in snapshot(m)
    text = io.StringIO()
    m.display(ostream=text)
    assert "probability 0.8" in text.getvalue()


CHANGES = {
    "param": lambda m: m.size.set_value(0.7),
    "probability": lambda m: m.wanted.set_value(0.75),
    "bound": lambda m: m.x[2].setub(0.1),
    "fixed": lambda m: m.x[0].fix(0.5),
    "samples": lambda m: m.w.set_samples(weights(80, seed=5), weights=np.arange(80)),
    "expression": lambda m: m.load_.set_value(m.load_.expr + 0.3 * m.x[1]),
}


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("change", CHANGES)
def test_solving_again_matches_a_fresh_model(change, solver):
    def build():
        m = packing(weights())
        m.del_component("fit")
        m.size, m.wanted = (
            pyo.Param(initialize=1, mutable=True),
            pyo.Param(initialize=0.9, mutable=True),
        )
        m.load_ = pyo.Expression(expr=sum(m.w[i] * m.x[i] for i in m.items_))
        m.fit = ChanceConstraint(expr=m.load_ <= m.size, probability=m.wanted)
        return m

    used, fresh, shared = build(), build(), pyo.SolverFactory("asm", solver=solver, method="asm-1")
    before = shared.solve(used).chance.objective
    for m in (used, fresh):
        CHANGES[change](m)
    after = shared.solve(used).chance.objective
    assert after == report(fresh, solver=solver, method="asm-1").objective != before


PLAIN = ["highs", "appsi_highs", "gurobi", "gurobi_direct", "gurobi_persistent_v2", "scip_direct"]


@pytest.mark.parametrize("name", [*PLAIN, "lp", "mps", "nl", "gms", "bar"])
@pytest.mark.parametrize("mean_objective", [False, True])
def test_plain_solvers_and_writers_refuse(name, mean_objective, tmp_path):
    m = packing(weights())
    if mean_objective:
        m.worth.set_value(Expectation(m.w[0] * m.x[0]))
    with pytest.raises(ChanceError, match=r'SolverFactory\("asm"\).*chance.bigm'):
        pyo.SolverFactory(name).solve(m) if name in PLAIN else m.write(str(tmp_path / f"m.{name}"))


def test_random_param_outside_a_chance_constraint():
    m = stock(DEMAND)
    with pytest.raises(ChanceError, match=r"'demand'.*asm"):
        pyo.value(m.demand)
    m.plain = pyo.Constraint(expr=m.level >= m.demand)
    with pytest.raises(ChanceError, match=r"Constraint 'plain'.*'demand'.*Expectation"):
        solve(m)


def test_expectation_is_the_weighted_mean():
    data, mass = weights(), np.arange(60.0)
    m = packing(data)
    m.w.set_samples(data, weights=mass)
    m.worth.set_value(1 + Expectation(sum(pyo.exp(m.w[i]) * m.x[i] for i in m.items_)))
    found = report(m)
    expected = 1 + np.average(np.exp(data), axis=0, weights=mass) @ values(m.x)
    assert found.objective == pytest.approx(expected) == pyo.value(m.worth)


def test_expectation_is_exact_for_a_stated_mean():
    m = stock(distribution=stats.gamma(3))
    m.cost.set_value(Expectation(m.demand * m.level))
    assert report(m, scenarios=50).objective == pytest.approx(3 * m.level.value, rel=1e-12)


def test_expectation_of_a_callable_uses_the_draws_of_the_solve():
    m = stock(distribution=lambda rng, count: rng.uniform(1, 2, count))
    m.cost.set_value(Expectation(m.demand * m.level))
    assert report(m, scenarios=50, seed=3).objective == pytest.approx(pyo.value(m.cost), rel=1e-12)


def test_variance_objective_matches_the_closed_form():
    data = np.random.default_rng(0).normal(1, [1, 2, 3], (200, 3))
    m = packing(data, max_violations=200)
    load = sum(m.w[i] * m.x[i] for i in m.items_)
    m.worth.set_value(-Expectation((load - Expectation(load)) ** 2))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
    assert report(m).status == "optimal"
    best = np.linalg.solve(np.cov(data.T), np.ones(3))
    assert values(m.x) == pytest.approx(best / best.sum(), abs=1e-5)


def test_distributions_are_seeded_and_independent_for_each_index():
    def level(seed):
        m = pyo.ConcreteModel()
        m.level = pyo.Var()
        m.r, m.q = (
            RandomParam([0, 1], distribution=stats.norm()),
            RandomParam(distribution=stats.norm()),
        )
        m.cost = pyo.Objective(expr=m.level)
        m.cover = ChanceConstraint(expr=m.r[0] + m.r[1] + m.q <= m.level, probability=0.9)
        return report(m, scenarios=50_000, seed=seed).objective

    assert level(1) == level(1) != level(2)
    assert level(1) == pytest.approx(np.sqrt(3) * stats.norm.ppf(0.9), abs=0.05)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm,
        3.0,
        lambda rng, count: np.ones(count + 1),
        lambda count: 1,
        stats.multivariate_normal([0, 0]),
    ],
)
def test_bad_distributions(distribution):
    with pytest.raises(ChanceError, match="'demand'"):
        solve(stock(distribution=distribution), scenarios=20)


def test_import_loads_no_heavy_library():
    code = """
import sys, pyomo.environ
before = set(sys.modules)
import pyomo_chance
heavy = ("matplotlib", "highspy", "gurobipy", "scipy", "pandas", "dask", "tqdm")
print([name for name in set(sys.modules) - before if name.split(".")[0] in heavy])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
