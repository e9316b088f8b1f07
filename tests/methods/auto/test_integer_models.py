"""Integer models, against enumeration. All data is synthetic."""

import itertools
import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import instances, planning
from benchmarks.large.loads import warehouses
from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.methods.auto.default import auto
from pyomo_chance.methods.auto.margins import Margins
from pyomo_chance.search.integer_steps import OutcomeTable, faults_of
from pyomo_chance.search.rounding import around_relaxation
from pyomo_chance.search.state import Search

from ...models import report, values


def subsets(count):
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


@pytest.mark.study
@pytest.mark.parametrize("is_weighted", [False, True])
def test_two_rooms_get_the_best_lists(is_weighted):
    plan = planning.Theatres(np.random.default_rng(4), rooms=2, operations=11, count=2_000)
    mass = np.random.default_rng(0).integers(0, 4, 2_000) if is_weighted else np.ones(2_000)
    lists = subsets(11)
    lists = lists[mass @ (plan.samples @ lists.T > 8) <= 0.1 * mass.sum()]
    pairs = np.add.outer(lists @ plan.value, lists @ plan.value)
    m = plan.model()
    m.random.set_samples(plan.samples, mass)
    assert report(m).objective == pytest.approx(-pairs[lists @ lists.T == 0].max())


def test_customers_go_to_the_best_depots():
    plan = planning.Depots(np.random.default_rng(2), sites=4, customers=7, count=500)
    groups, choices = subsets(7), np.array(list(itertools.product(range(4), repeat=7)))
    is_safe = (plan.samples @ groups.T > plan.room).mean(axis=0) <= 0.05
    served = [(choices == site) @ 2 ** np.arange(7) for site in range(4)]
    costs = plan.haul[choices, np.arange(7)].sum(axis=1) + plan.rent @ (np.array(served) > 0)
    m = plan.model()
    assert report(m).objective == pytest.approx(costs[is_safe[served].all(axis=0)].min())
    assert plan.risk(m) <= 0.05


def test_whole_shifts_share_the_risk_out():
    need = np.random.default_rng(0).normal([8, 12, 10], [1, 3, 2], (4_000, 3))
    covers, wage = np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]]), np.array([3.0, 4.1, 5.3])
    staffs = np.array(list(itertools.product(range(14), repeat=3)))
    is_safe = [(need > covers @ staff).any(axis=1).mean() <= 0.1 for staff in staffs]
    m = pyo.ConcreteModel()
    m.staff = pyo.Var(range(3), domain=pyo.NonNegativeIntegers)
    m.need = RandomParam(range(3), samples=need)
    m.cost = pyo.Objective(expr=wage @ list(m.staff.values()))
    rows = [covers[t] @ list(m.staff.values()) >= m.need[t] for t in range(3)]
    m.served = ChanceConstraint(expr=rows, probability=0.9)
    assert report(m).objective == pytest.approx((staffs[is_safe] @ wage).min())


@pytest.mark.study
def test_a_limit_on_the_assets_held():
    mean, returns = instances.many_assets(7, 2_000, seed=1)

    def portfolio(assets):
        cost = instances.linear_cost(-mean[assets])
        return instances.floor_portfolio(returns[:, assets], 0.9, 100, cost)

    trios = ([*pair, 6] for pair in itertools.combinations(range(6), 2))
    best = min(report(portfolio(trio), method="band").objective for trio in trios)
    m = portfolio(list(range(7)))
    m.held = pyo.Var(m.assets, domain=pyo.Binary)
    m.if_held = pyo.Constraint(m.assets, rule=lambda m, a: m.x[a] <= m.held[a])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= 3)
    assert report(m).objective <= best + 1e-3 and np.count_nonzero(values(m.x) > 1e-9) <= 3


def test_the_first_point_needs_no_hard_solve_and_the_seed_fixes_the_answer():
    plan = planning.Commitment(np.random.default_rng(0), units=5, count=400)
    first, second = report(m := plan.model()), report(plan.model())
    assert (first.objective, first.solves) == (second.objective, second.solves)
    assert next(step.phase for step in first.history if step.best is not None) == "margins"
    assert plan.risk(m) <= 0.05


@pytest.mark.study
def test_the_models_own_values_are_a_start():
    plan = planning.Depots(np.random.default_rng(2), sites=4, customers=7, count=500)
    found = report(m := plan.model())
    again = report(m)
    first = next(step for step in again.history if step.best is not None)
    assert (first.phase, first.best) == ("given start", pytest.approx(found.objective))


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("few_rows", [1, 5])
def test_the_walks_table_counts_the_failures_of_a_joint_constraint(
    is_weighted, few_rows, monkeypatch
):
    monkeypatch.setattr(sys.modules[OutcomeTable.__module__], "_FEW_ROWS", few_rows)
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(80, 5, 8)) * (rng.random((5, 8)) < 0.6)
    masses = rng.uniform(0.5, 2, 80) if is_weighted else np.ones(80)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), domain=pyo.Integers, bounds=(-5, 5))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.a = RandomParam(range(5), range(8), samples=slopes, weights=masses)
    rows = [sum(m.a[i, j] * m.x[j] for j in m.x if slopes[0, i, j]) <= 4 for i in range(5)]
    m.safe = ChanceConstraint(expr=rows, probability=0.8)
    survey = Survey(m)
    chance = compile_model(survey, survey.sources(Sampling()), 1e-6).problem.chances[0]
    x, steps = np.ones(8), np.kron(np.eye(8), [[1], [-1]])
    table = OutcomeTable(chance, np.arange(8), x, np.zeros(16))
    table.apply(np.array([3]))
    faults, codes = np.zeros((1, table.size), np.float32), np.zeros(17, np.int32)
    table.fill(faults[0], codes, np.ones(16, dtype=bool), rng)
    found = faults_of((codes[:16, None] + codes[:16]).reshape(-1, 1), faults).ravel()
    points = (x + steps[3] + steps[:, None] + steps).reshape(-1, 8)
    is_over = masses @ (slopes @ points.T > 4).any(axis=1) > 0.2 * masses.sum() + 1e-9
    is_known = np.isfinite(found)
    assert 0 < is_over[is_known].mean() < 1
    assert np.array_equal(found[is_known] > 0, is_over[is_known])


def test_the_walk_tries_the_items_that_gain_most_for_their_weight():
    rng = np.random.default_rng(0)
    sizes, values = rng.uniform(1, 10, (2, 400))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(400), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=-sum(values[j] * m.x[j] for j in m.x))
    m.size = RandomParam(range(400), samples=sizes * rng.uniform(0.9, 1.1, (100, 400)))
    m.fits = ChanceConstraint(expr=sum(m.size[j] * m.x[j] for j in m.x) <= 100, probability=0.9)
    survey = Survey(m)
    chance = compile_model(survey, survey.sources(Sampling()), 1e-6).problem.chances[0]
    table = OutcomeTable(chance, np.arange(400), np.zeros(400), np.kron(values, [-1, 1]))
    faults, codes = np.zeros((1, table.size), np.float32), np.zeros(801, np.int32)
    table.fill(faults[0], codes, np.tile([True, False], 400), rng)
    is_tried = np.isfinite(faults_of(codes[:800:2, None], faults)).ravel()
    best_first = np.argsort(-values / sizes)
    assert is_tried[best_first[:10]].sum() >= 8 and not is_tried[best_first[300:]].any()


def test_a_solve_with_margins_that_uses_up_its_work_is_still_repaired(monkeypatch):
    """Its integers are good, and a finish mends the continuous variables that fail too often."""
    repaired, solve = [], Search.solve
    family = warehouses(0, sites=6, customers=12, count=200)

    def overrun(search, program, limits=None, *others, **keywords):
        found = solve(search, program, limits, *others, **keywords)
        if search.log.phase == "margins" and program.is_discrete and limits.gap < 1:
            search.clock.work += limits.work + 1
            repaired.append(False)
        elif search.log.phase == "margins" and repaired and not program.is_discrete:
            repaired[-1] = True
        return found

    monkeypatch.setattr(Search, "solve", overrun)
    report(family.model())
    assert repaired[0]


@pytest.mark.parametrize("is_rounding_a_dead_end", [False, True])
def test_a_large_model_starts_around_its_relaxation(is_rounding_a_dead_end, monkeypatch):
    plan = planning.Commitment(np.random.default_rng(0), units=5, count=200)
    expected, calls = report(plan.model(), method="big-m").objective, []

    def around(program, x):
        calls.append(1)
        is_off = program.integer & is_rounding_a_dead_end
        rounded = around_relaxation(program, x)
        return replace(
            rounded, lower=rounded.lower * ~is_off, upper=np.where(is_off, 0, rounded.upper)
        )

    monkeypatch.setattr(sys.modules[Margins.__module__], "around_relaxation", around)
    monkeypatch.setattr(sys.modules[auto.__module__], "_SLOW_RELAXATION", 0.0)
    found = report(m := plan.model())
    assert calls and plan.risk(m) <= 0.05
    assert found.objective == pytest.approx(expected, rel=0.005)
