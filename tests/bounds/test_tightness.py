"""What the default reports where the exact model is out of its reach."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import instances

from ..models import report, service, stocks


def knapsack(binary=False):
    rng = np.random.default_rng(0)
    usual = rng.uniform(10, 50, 25)
    weights = usual * rng.gamma(100, 1 / 100, (300, 1, 25))
    return instances.knapsack(usual * rng.uniform(1, 3, 25), weights, [450], 9, binary)


@pytest.mark.study
def test_random_right_hand_sides_with_weights():
    rng = np.random.default_rng(0)
    m = service(rng.gamma(4, 25, (6_000, 30)))
    m.demand.set_samples(rng.gamma(4, 25, (6_000, 30)), weights=rng.uniform(0.5, 2, 6_000))
    found = report(m)
    assert found.status == "feasible" and found.gap < 0.005 and "weak" not in str(found)


@pytest.mark.study
@pytest.mark.parametrize("binary", [False, True])
def test_knapsack_bound_is_close_and_big_m_agrees_with_another_solver(binary):
    found, exact = report(knapsack(binary=binary)), report(knapsack(binary=binary), method="big-m")
    plain = pyo.TransformationFactory("chance.bigm").create_using(knapsack(binary=binary))
    pyo.SolverFactory("gurobi_direct").solve(plain, options={"MIPGap": 0, "Threads": 1})
    assert exact.status == "optimal" and exact.objective == pytest.approx(pyo.value(plain.worth))
    assert exact.objective <= found.bound + 1e-6 and found.gap < 0.02


def test_a_weak_bound_is_called_weak():
    found = report(stocks(2_000), method="band")
    assert found.gap == pytest.approx(found.bound / found.objective - 1) and found.gap > 0.1
    for text in (str(found), found._repr_html_(), str(pickle.loads(pickle.dumps(found)))):
        assert f"at most {found.gap:.1%}; the bound is weak" in text


def test_no_bound_is_not_printed_as_infinite():
    m = service(np.random.default_rng(0).gamma(4, 25, (50, 2)))
    m.level.domain = pyo.Reals
    found = report(m, method="cvar")
    assert found.gap == np.inf and "inf" not in str(found) and "no bound" in str(found)


def test_the_bound_knows_of_fixed_charges():
    rng = np.random.default_rng(0)
    m = service(rng.gamma(9, 5, (5_000, 12)), probability=0.9)
    m.trucks = pyo.Var(m.sites, domain=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.carried = pyo.Constraint(m.sites, rule=lambda m, j: m.level[j] <= 70 * m.trucks[j])
    m.cost.expr += 400 * sum(m.trucks.values())
    assert report(m).gap < 0.02
