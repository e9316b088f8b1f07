"""The cone start on wide models, and solving the same model again. All data is synthetic."""

import gc
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from benchmarks.large.wide import Heating
from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.solving import plugin

GROUPS, MEMBERS, COUNT = 20, 5, 1_000


def yields(seed, count=COUNT):
    return 1 + 0.1 * np.random.default_rng(seed).standard_normal((count, GROUPS, MEMBERS))


def suppliers(samples, weights=None, **target):
    """Each group's random yields must cover its need, in all groups at once."""
    m, groups, members = pyo.ConcreteModel(), range(GROUPS), range(MEMBERS)
    m.x, m.need = pyo.Var(groups, members, bounds=(0, 5)), pyo.Param(initialize=1, mutable=True)
    m.share = RandomParam(groups, members, samples=samples, weights=weights)
    rows = [sum(m.share[g, i] * m.x[g, i] for i in members) >= m.need for g in groups]
    m.covered = ChanceConstraint(expr=rows, probability=0.9, **target)
    m.cost = pyo.Objective(expr=sum((1 + g) * m.x[g, i] for g, i in m.x))
    return m


def fails(m, samples):
    x = np.reshape([member.value for member in m.x.values()], (GROUPS, MEMBERS))
    return ((samples * x).sum(axis=2) < m.need.value - 1e-6).any(axis=1)


@pytest.fixture
def tasks(monkeypatch):
    seen, execute = [], plugin.execute

    def recording(task, *arguments, **keywords):
        seen.append(task)
        return execute(task, *arguments, **keywords)

    monkeypatch.setattr(plugin, "execute", recording)
    return seen


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_cone_start_beats_the_best_equal_orders(is_weighted):
    samples = yields(0)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, COUNT) ** is_weighted
    weights /= weights.sum()
    m = suppliers(samples, weights if is_weighted else None)
    report = pyo.SolverFactory("asm").solve(m).chance
    assert weights @ fails(m, samples) <= 0.1 + 1e-12
    assert next(step.phase for step in report.history if step.best is not None) == "cone start"
    least = samples.mean(axis=2).min(axis=1)
    order = optimize.bisect(lambda total: weights @ (total * least < 1) - 0.1001, 1, 2)
    assert report.objective < order * GROUPS * (GROUPS + 1) / 2


def test_new_data_starts_from_the_last_solve_and_is_checked_anew(tasks):
    samples, solver = yields(0), pyo.SolverFactory("asm")
    m = suppliers(samples)
    first = solver.solve(m).chance
    assert solver.solve(m).chance.objective == first.objective
    m.need = 2
    again = solver.solve(m).chance
    assert [task.warm_start is not None for task in tasks] == [False, False, True]
    assert tasks[-1].hints
    assert fails(m, samples).mean() <= 0.1
    assert again.objective == pytest.approx(2 * first.objective, rel=5e-3)


def small(**target):
    m = pyo.ConcreteModel()
    m.x, m.need = pyo.Var(range(2), bounds=(0, 9)), pyo.Param(initialize=1, mutable=True)
    m.share = RandomParam(range(2), samples=yields(0, 400)[:, 0, :2])
    covered = m.x[0] + m.x[1] >= m.need * m.share[0]
    m.covered = ChanceConstraint(expr=covered, probability=0.9, **target)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


def test_a_last_answer_does_not_hide_that_the_model_is_now_infeasible(tasks):
    solver, m = pyo.SolverFactory("asm"), small()
    solver.solve(m)
    m.need = 100
    assert solver.solve(m).chance.status == "infeasible"
    assert tasks[1].warm_start is not None


def test_a_guarantee_a_new_structure_and_another_model_start_cold(tasks):
    solver, m = pyo.SolverFactory("asm"), small()
    solver.solve(m)
    m.need, m.more = 2, pyo.Constraint(expr=m.x[0] <= 1)
    solver.solve(m)
    m.need, m.covered.confidence = 3, 0.9
    solver.solve(m, guarantee="holdout")
    solver.solve(small())
    assert [(task.warm_start, task.hints) for task in tasks] == [(None, {})] * 4


def test_the_solver_keeps_no_model_alive_and_can_be_pickled():
    solver, m = pyo.SolverFactory("asm", seed=3), small()
    objective = solver.solve(m).chance.objective
    assert pickle.loads(pickle.dumps(solver)).solve(m).chance.objective == objective
    model = weakref.ref(m)
    del m
    gc.collect()
    assert model() is None


def test_a_rolling_controller_beats_its_tube():
    family = Heating.family(1, memory=5, solves=2, steps=24)
    m, solver, verdicts = family.model(), pyo.SolverFactory("asm"), []
    for roll in (lambda m: None, *family.rolls):
        roll(m)
        objective = solver.solve(m).chance.objective
        verdicts.append(family.judge(m))
        assert verdicts[-1].objective == pytest.approx(objective)
        assert verdicts[-1].risk <= family.allowed_risk
    assert np.mean([verdict.objective for verdict in verdicts]) < family.by_hand().objective
