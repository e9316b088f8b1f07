"""A big M that reaches an integer through continuous variables, in any units."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar

DEMANDS = np.arange(11.0, 21)
OPENING, RUNNING, CAPACITY = (50, 30, 8), (1, 3, 6), (100, 100, 12)


def plants(factors, is_equality=False, is_bounded=True, sign=1):
    """Each plant's output is at most factors[0] times a link, and so on down to its binary."""
    m, sites, links = pyo.ConcreteModel(), range(3), range(len(factors) - 1)
    m.on = pyo.Var(sites, domain=pyo.Binary)
    m.make = pyo.Var(sites, bounds=(0, None))
    m.link, m.rows = pyo.Var(sites, links), pyo.ConstraintList()
    for i in sites:
        chain = [m.make[i], *(sign * m.link[i, k] for k in links), m.on[i]]
        m.rows.add(m.make[i] <= CAPACITY[i])
        m.rows.add(chain[0] <= factors[0] * chain[1])
        for k in links:
            more = factors[k + 1] * chain[k + 2]
            m.rows.add(chain[k + 1] == more if is_equality else chain[k + 1] <= more)
            if is_bounded:
                m.link[i, k].bounds = sorted([0, sign * float(np.prod(factors[k + 1 :]))])
    m.d = RandomParam(samples=DEMANDS)
    m.c = ChanceConstraint(expr=sum(m.make.values()) >= m.d, probability=0.9)
    m.cost = pyo.Objective(expr=sum(OPENING[i] * m.on[i] + RUNNING[i] * m.make[i] for i in sites))
    return m


def cheapest():
    costs = []
    for on in itertools.product([0, 1], repeat=3):
        left, cost = 19, np.dot(on, OPENING)
        for i in np.flatnonzero(on):
            made = min(left, CAPACITY[i])
            left, cost = left - made, cost + RUNNING[i] * made
        costs += [cost] if left == 0 else []
    return min(costs)


@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.parametrize("is_equality", [False, True])
@pytest.mark.parametrize(
    "factors",
    [(1, 1e9), (1e9, 1), (1e12, 1), (1e12, 1e-3), (1e5, 1e4), (1e3, 1e3, 1e3, 1), (1, 1e10, 1)],
    ids=str,
)
def test_a_closed_plant_makes_nothing(factors, is_equality, is_bounded):
    m = plants(factors, is_equality, is_bounded)
    found = pyo.SolverFactory("asm").solve(m).chance
    assert (found.status, found.objective) == ("optimal", pytest.approx(cheapest()))
    assert [m.on[i].value for i in m.on] == [1, 0, 0]


@pytest.mark.parametrize("method", ["auto", "big-m", "asm-1"])
def test_negative_links_with_a_shared_limit(method):
    m = plants((1e9, 1), sign=-1)
    m.rows.add(sum(m.link.values()) >= -2)
    found = pyo.SolverFactory("asm").solve(m, method=method).chance
    assert found.objective == pytest.approx(cheapest())


@pytest.mark.parametrize("factors", [(1, 1e9), (1e9, 1), (1e3, 1e3, 1e3, 1)], ids=str)
def test_the_tolerance_opens_no_plant(factors):
    m = plants(factors)
    m.rows.add(sum(m.on.values()) <= 0)
    assert pyo.SolverFactory("asm").solve(m).chance.status == "infeasible"


@pytest.mark.parametrize("big_m", [100, 1e9, 1e12])
@pytest.mark.parametrize("is_decided_later", [False, True])
def test_a_link_in_the_recourse(big_m, is_decided_later):
    """Opening costs 5 and saves 2 a unit, so it pays in every scenario."""
    m = pyo.ConcreteModel()
    m.d = RandomParam(samples=DEMANDS)
    m.on = (RecourseVar if is_decided_later else pyo.Var)(domain=pyo.Binary)
    m.make, m.buy = RecourseVar(bounds=(0, None)), RecourseVar(bounds=(0, 30))
    m.share, m.rows = RecourseVar(bounds=(0, 1)), pyo.ConstraintList()
    for row in (m.make <= big_m * m.share, m.share <= m.on, m.make + m.buy == m.d):
        m.rows.add(row)
    m.cost = pyo.Objective(expr=Expectation(5 * m.on + m.make + 3 * m.buy))
    found = pyo.SolverFactory("asm").solve(m).chance
    assert found.objective == pytest.approx(5 + DEMANDS.mean())
