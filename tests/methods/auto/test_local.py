"""Nonconvex models on the default solver, against closed forms, grids and enumeration."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    RecourseVar,
    Wasserstein,
    validate,
)

from ...models import report, values

NEEDS = np.random.default_rng(0).permutation(np.linspace(1, 4, 61))


def plot(need=None, unit=1.0, **target):
    """The least x + y with x * y above a quantile q is 2 * sqrt(q)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10 * unit)), pyo.Var(bounds=(0, 10))
    m.need = RandomParam(**(need or {"samples": NEEDS}))
    m.cost = pyo.Objective(expr=m.x / unit + m.y)
    target = target or {"max_violations": 20}
    m.area = ChanceConstraint(expr=m.x * m.y >= m.need * unit, **target)
    return m


def assert_local(found, objective, rel=1e-5):
    assert (found.status, found.bound, found.gap) == ("feasible", None, None)
    assert found.objective == pytest.approx(objective, rel=rel)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_the_answer_is_local_in_any_units(unit):
    found = report(plot(unit=unit))
    assert_local(found, 2 * np.sqrt(3), rel=1e-4)
    assert "local search" in found.message


@pytest.mark.parametrize("method", ["band", "asm-1", "pnd"])
def test_other_methods_solve_their_masters_locally(method):
    assert_local(report(plot(), method=method), 2 * np.sqrt(3), rel=1e-4)


def test_very_uneven_weights_and_a_tiny_risk():
    draws = np.random.default_rng(1).normal(5.5, 1.5, 5_000)
    weights = stats.norm.pdf(draws) / stats.norm.pdf(draws, 5.5, 1.5)
    draws, weights = np.append(draws, 0.0), np.append(weights * (draws > 3), 5_000)
    m = plot({"samples": 10 + draws, "weights": weights / weights.sum()}, probability=1 - 1e-8)
    order = np.argsort(-draws)
    quantile = draws[order][np.searchsorted(weights[order].cumsum() / weights.sum(), 1e-8)]
    assert_local(report(m), 2 * np.sqrt(10 + quantile))


def test_other_starts_leave_a_poor_valley():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=1.5)
    m.noise = RandomParam(samples=np.linspace(-0.1, 0.1, 21))
    m.cost = pyo.Objective(expr=m.x)
    m.valley = ChanceConstraint(expr=(m.x**2 - 4) ** 2 + m.noise <= 1.08, max_violations=2)
    assert_local(report(m), -np.sqrt(5))


def test_an_equality_and_an_objective_that_are_not_convex():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.limit = RandomParam(samples=np.linspace(0.5, 1.5, 11))
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.narrow = ChanceConstraint(expr=[m.x <= m.limit, -m.x <= m.limit], max_violations=1)
    m.area = pyo.Objective(expr=m.x * m.y, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert_local(report(m), 0.6 * 0.8)
    assert m.dual[m.circle] == pytest.approx(0.6 / (2 * 0.8), rel=1e-3)


def test_joint_rows_are_as_good_as_a_grid():
    errors = np.random.default_rng(2).normal(0, 0.3, (1_000, 2))

    def reserves(a, b):
        return [a**2 * b / 20 - 1, (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1]

    def failures(x, y):
        return (np.min(reserves(x + errors[:, 0], y + errors[:, 1]), axis=0) < -1e-6).sum()

    m = pyo.ConcreteModel()
    m.d, m.e = pyo.Var([0, 1], bounds=(0, 6)), RandomParam([0, 1], samples=errors)
    rows = [reserve >= 0 for reserve in reserves(m.d[0] + m.e[0], m.d[1] + m.e[1])]
    m.holds, m.cost = ChanceConstraint(expr=rows, probability=0.9), pyo.Objective(expr=sum(m.d[:]))
    grid = itertools.product(np.arange(3, 3.8, 0.02), np.arange(2.4, 3.2, 0.02))
    assert report(m).objective <= 1.002 * min(x + y for x, y in grid if failures(x, y) <= 100)
    assert failures(*values(m.d)) <= 100


@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("scale", [2.3, 7.7, 19])
def test_integers_match_enumeration(both, scale):
    m = plot({"samples": scale * NEEDS})
    m.cost.set_value(1.3 * m.x + m.y)
    m.x.domain, m.y.domain = pyo.Integers, pyo.Integers if both else pyo.Reals
    sides = np.arange(1, 11)
    others = np.ceil(3 * scale / sides - 1e-9) if both else 3 * scale / sides
    assert_local(report(m), (1.3 * sides + others)[others <= 10].min())


@pytest.mark.study
def test_a_distribution_is_certified_validated_and_pickled():
    need = stats.lognorm(0.3, scale=3)
    m = plot({"distribution": need}, probability=0.9, confidence=0.99)
    found = report(m, scenarios=5_000)
    risk = need.sf(m.x.value * m.y.value)
    assert (found.status, found.bound) == ("feasible", None)
    assert 0.07 < risk <= found[m.area].risk_bound <= 0.1
    assert validate(m)[m.area].violation_rate == pytest.approx(risk, abs=0.01)
    assert pickle.loads(pickle.dumps(found)).objective == found.objective


def test_a_variable_probability():
    m = plot()
    m.share = pyo.Var(bounds=(0.3, 1))
    m.del_component(m.area)
    m.area = ChanceConstraint(expr=m.x * m.y >= m.need, probability=m.share)
    m.cost.set_value(m.x + m.y - 3 * m.share)
    assert_local(report(m), 1.0, rel=1e-3)


def test_a_wasserstein_ball():
    ball = {"probability": 0.8, "ambiguity": Wasserstein(0.02)}
    m, linear = plot(**ball), plot()
    linear.del_component(linear.area)
    linear.area = ChanceConstraint(expr=linear.x >= linear.need, **ball)
    assert_local(report(m), 2 * np.sqrt(report(linear).objective), rel=1e-3)


def test_no_point_is_not_called_infeasible():
    found = report(plot({"samples": 100 * NEEDS}))
    assert (found.status, found.bound) == ("noSolution", None)
    assert "does not prove" in found.message


def test_a_start_outside_the_domain():
    m = plot()
    m.x.value = m.y.value = 0
    m.area.set_value(pyo.log(m.x * m.y - 1) >= pyo.log(m.need))
    assert_local(report(m), 4.0)


@pytest.mark.parametrize("upper, least", [(10, 96), (None, 400)])
@pytest.mark.parametrize("is_random", [False, True])
def test_a_domain_that_no_start_is_in(upper, least, is_random):
    m = plot()
    m.x.setub(upper)
    m.y.setub(upper)
    if is_random:
        m.area.set_value(pyo.sqrt(m.x * m.y - least) >= m.need / 3)
    else:
        m.large = pyo.Constraint(expr=pyo.log(m.x * m.y - least) >= 0)
    assert_local(report(m), 2 * np.sqrt(least + 1), rel=1e-4)


@pytest.mark.parametrize("upper, scale", [(1e3, 1), (1e5, 1), (1e9, 1), (None, 1e8)])
def test_bounds_that_say_nothing_of_the_answer(upper, scale):
    m = plot({"samples": scale * NEEDS})
    m.x.setub(upper)
    m.y.setub(upper)
    assert_local(report(m), 2 * np.sqrt(3 * scale), rel=1e-3)


def test_a_runaway_answer_says_so():
    m = plot()
    m.x.setub(None)
    m.cost.set_value(m.y - m.x)
    found = report(m)
    assert found.status == "feasible" and "unbounded" in found.message


def test_what_needs_convex_rows_is_refused_by_name():
    with pytest.raises(ChanceError, match=r"big-m.*x\*y.*'area'.*scip_direct"):
        report(plot(), method="big-m")
    m = plot()
    m.extra = RecourseVar(bounds=(0, 1))
    m.area.set_value(m.x * m.y + m.extra >= m.need)
    with pytest.raises(ChanceError, match=r"recourse.*'area'.*scip_direct"):
        report(m)


def test_a_tank_is_as_good_as_a_grid():
    """The wall's stress and the volume hold together, with errors in the radius and the wall."""
    rng = np.random.default_rng(3)
    data = rng.normal([0, 0, 2], [0.03, 0.02, 0.3], (400, 3))

    def reserves(radius, wall, data):
        made = radius + data[0]
        return [made**2 * (6 - 2 * wall) - 9, 9 * (wall + data[1]) / made - data[2]]

    m = pyo.ConcreteModel()
    m.radius, m.wall = pyo.Var(bounds=(0.5, 4)), pyo.Var(bounds=(0.1, 2))
    m.data = RandomParam(range(3), samples=data)
    rows = [reserve >= 0 for reserve in reserves(m.radius, m.wall, m.data)]
    m.sound = ChanceConstraint(expr=rows, max_violations=20)
    m.steel = pyo.Objective(expr=m.radius * m.wall * (6 + m.radius))
    found = report(m)

    def is_sound(radius, wall):
        return (np.minimum(*reserves(radius, wall, data.T)) < -1e-6).sum(axis=-1) <= 20

    radius, wall = np.meshgrid(np.linspace(1.2, 1.6, 101), np.linspace(0.3, 0.5, 101))
    steel = (radius * wall * (6 + radius))[is_sound(radius[..., None], wall[..., None])]
    assert is_sound(m.radius.value, m.wall.value) and found.objective <= 1.005 * steel.min()


@pytest.mark.parametrize("seed", range(3))
def test_pumps_match_enumeration(seed):
    """A whole number of pumps runs at one speed, and its power grows as the cube of that."""
    rng = np.random.default_rng(seed)
    head, demand = rng.uniform(0.2, 0.6, 200), rng.gamma(20, 0.25, 200)
    weights = rng.dirichlet(np.ones(200))
    m = pyo.ConcreteModel()
    m.pumps, m.speed = pyo.Var(domain=pyo.Integers, bounds=(1, 12)), pyo.Var(bounds=(0, 2))
    m.data = RandomParam([0, 1], samples=np.column_stack([head, demand]), weights=weights)
    flow = m.pumps * pyo.sqrt(m.speed**2 - m.data[0])
    m.served = ChanceConstraint(expr=flow >= m.data[1], probability=0.9)
    m.cost = pyo.Objective(expr=m.pumps * (1.5 + m.speed**3))
    costs = []
    for pumps in range(1, 13):
        needed = np.sqrt((demand / pumps) ** 2 + head)
        speed = min(speed for speed in needed if weights[needed <= speed].sum() >= 0.9)
        costs += [pumps * (1.5 + speed**3)] if speed <= 2 else []
    assert_local(report(m), min(costs), rel=1e-4)


def wave_height(wind, fetch):
    return 0.1 * wind * fetch**0.5 if wind > 5 else 0.0


def dike(wind, **target):
    m = pyo.ConcreteModel()
    m.height, m.wind = pyo.Var(bounds=(0, 20)), RandomParam(**wind)
    m.wave = pyo.ExternalFunction(wave_height)
    m.dry = ChanceConstraint(expr=m.wave(2 * m.wind, 4) <= m.height, **target)
    m.cost = pyo.Objective(expr=m.height)
    return m


def test_an_external_function_of_data_is_a_column():
    m = dike({"samples": np.arange(1.0, 11)}, max_violations=2)
    m.cost.set_value(m.height + Expectation(m.wave(m.wind, 1)))
    found = report(m)
    assert (found.status, found.objective) == ("optimal", pytest.approx(3.2 + 0.4))
    assert validate(m, samples={m.wind: [1.0, 7.0, 9.0, 12.0]})[m.dry].violations == 2
    assert report(pickle.loads(pickle.dumps(m))).objective == found.objective


@pytest.mark.parametrize("confidence", [None, 0.99])
def test_an_external_function_of_a_distribution(confidence):
    wind = stats.gumbel_r(10, 2)
    m = dike({"distribution": wind}, probability=0.9, confidence=confidence)
    report(m)
    assert 0.08 < wind.sf(m.height.value / 0.4) < (0.1 if confidence else 0.11)


def test_external_functions_that_cannot_be_used():
    m = dike({"samples": np.arange(1.0, 11)}, max_violations=2)
    m.dry.set_value(m.wave(m.wind, m.height) <= 1)
    with pytest.raises(ChanceError, match=r"'dry'.*'height'.*variable.*'wave'"):
        report(m)
    m.dry.set_value(m.wave(m.wind) <= m.height)
    with pytest.raises(ChanceError, match=r"'wave' failed.*TypeError"):
        report(m)
    m.dry.set_value(m.wave(7) + m.wind <= m.height)
    with pytest.raises(ChanceError, match=r"'wave' failed on the arguments \[7\]"):
        report(m)
