"""The first answer from a cautious scenario, alone, against closed forms and independent judges."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.large.workforce import FAMILIES
from pyomo_chance import ChanceConstraint, RandomParam, RecourseVar
from pyomo_chance.methods.auto import default
from pyomo_chance.methods.auto.proof import OnlyWay
from pyomo_chance.methods.kinds.recourse import Cautious, Trim
from pyomo_chance.requirements import WithRecourse
from tests.models import report, without_exact_model
from tests.recourse.cases import TwoStage


@pytest.fixture(autouse=True)
def _only_the_cautious_move(monkeypatch):
    without_exact_model(monkeypatch)
    applies = OnlyWay.applies
    monkeypatch.setattr(WithRecourse, "is_small", False)
    monkeypatch.setattr(default, "recourse_moves", lambda: [Cautious()])
    monkeypatch.setattr(
        OnlyWay, "applies", lambda move, context: context.whole.is_plain and applies(move, context)
    )


@pytest.mark.parametrize("general", [False, True])
def test_most_small_cases_get_a_feasible_answer(general):
    feasible = answered = 0
    for seed in range(15):
        case = TwoStage(seed, general)
        model, optimum = case.model(), case.optimum()
        result = report(model)
        feasible += optimum is not None
        if result.objective is not None:
            case.check(model, result)
            assert case.sense * result.objective >= optimum - 1e-4, seed
            answered += 1
    assert answered >= 0.8 * feasible


def plant(demand, weights=None, probability=0.9, made=lambda output: output):
    m = pyo.ConcreteModel()
    m.capacity, m.output = pyo.Var(bounds=(0, 100)), RecourseVar(bounds=(0.01, 100))
    m.demand = RandomParam(samples=demand, weights=weights)
    m.limit = pyo.Constraint(expr=m.output <= m.capacity)
    if probability is None:
        m.share = probability = pyo.Var(bounds=(0.8, 1))
    m.served = ChanceConstraint(expr=made(m.output) >= m.demand, probability=probability)
    m.cost = pyo.Objective(expr=m.capacity)
    return m


DEMAND = np.random.default_rng(0).uniform(1, 5, 100)


def test_a_free_variable_ends_at_the_weighted_quantile():
    weights = np.random.default_rng(1).integers(0, 5, len(DEMAND))
    least = min(d for d in DEMAND if weights[d < DEMAND].sum() <= 0.1 * weights.sum())
    assert report(plant(DEMAND, weights)).objective == pytest.approx(least, abs=1e-3)


def test_nonlinear_recourse_ends_at_the_quantile():
    result = report(plant(DEMAND[:30], made=pyo.sqrt))
    assert result.objective == pytest.approx(np.sort(DEMAND[:30])[-4] ** 2, rel=1e-3)


def test_a_variable_probability_is_met():
    m = plant(DEMAND, probability=None)
    m.enough = pyo.Constraint(expr=m.share >= 0.9)
    assert report(m).objective == pytest.approx(np.sort(DEMAND)[-11], abs=1e-3)
    assert 0.9 - 1e-6 <= m.share.value <= np.mean(m.capacity.value + 1e-6 >= DEMAND)


def test_a_chance_constraint_on_the_first_stage_is_met_too():
    m = plant(DEMAND)
    m.peak = RandomParam(samples=DEMAND + 2)
    m.spare = pyo.Var(bounds=(0, 100))
    m.reserve = ChanceConstraint(expr=m.capacity + m.spare >= m.peak, probability=0.95)
    m.cost.expr += 0.5 * m.spare
    capacity, total = np.sort(DEMAND)[-11], np.sort(DEMAND + 2)[-6]
    assert report(m).objective == pytest.approx(capacity + (total - capacity) / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("job-shop", {"jobs": 3, "machines": 3}),
        ("staffing-integer", {"teams": 6}),
        ("staffing-pace", {"teams": 6}),
    ],
)
def test_it_comes_close_to_the_planner(name, sizes):
    family = FAMILIES[name](0, count=100, **sizes)
    result = report(model := family.model())
    verdict = family.judge(model)
    assert verdict.risk <= family.allowed_risk
    assert verdict.objective == pytest.approx(result.objective)
    assert verdict.objective <= 1.05 * family.by_hand().objective


def test_trimming_leaves_no_integer_that_could_step_down(monkeypatch):
    monkeypatch.setattr(default, "recourse_moves", lambda: [Cautious(), Trim()])
    monkeypatch.setattr("pyomo_chance.methods.kinds.recourse._WELL_USED", np.inf)
    demand = np.random.default_rng(2).gamma([2, 8, 30], [6, 2, 0.5], (200, 3))
    m = pyo.ConcreteModel()
    m.units = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 70))
    m.output = RecourseVar(range(3), bounds=(0, None))
    m.demand = RandomParam(range(3), samples=demand)
    m.limit = pyo.Constraint(range(3), rule=lambda m, i: m.output[i] <= m.units[i])
    served = [m.output[i] >= m.demand[i] for i in range(3)]
    m.served = ChanceConstraint(expr=served, probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.units.values()))
    report(m)

    units = np.array([member.value for member in m.units.values()])
    assert (demand > units).any(axis=1).sum() <= 20
    assert all((demand > units - step).any(axis=1).sum() > 20 for step in np.eye(3))
