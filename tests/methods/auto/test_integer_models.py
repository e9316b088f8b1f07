"""Integer models, against enumeration. All data is synthetic."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import instances, planning
from pyomo_chance import ChanceConstraint, RandomParam

from ...models import report, values


def subsets(count):
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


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


def test_the_models_own_values_are_a_start():
    plan = planning.Depots(np.random.default_rng(2), sites=4, customers=7, count=500)
    found = report(m := plan.model())
    again = report(m)
    first = next(step for step in again.history if step.best is not None)
    assert (first.phase, first.best) == ("given start", pytest.approx(found.objective))
