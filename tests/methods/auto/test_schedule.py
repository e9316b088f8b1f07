"""The search goes on past trouble, works on the rows that matter, and explains a dead end."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import planning
from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.errors import DataError
from pyomo_chance.examples import portfolio
from pyomo_chance.masters.base import Solution, Status
from pyomo_chance.masters.highs import HighsMaster
from pyomo_chance.methods.auto.swapping import Swaps

from ...models import packing, report, service, stock, stocks, values, weights


@pytest.mark.study
@pytest.mark.parametrize("failing", [[0], [0, 1], range(5, 9), range(3, 10_000, 40)])
def test_a_master_that_the_solver_gives_up_on(failing, monkeypatch):
    expected, calls, honest = report(stocks(1_000)).objective, [], HighsMaster.solve

    def solve(self, limits):
        calls.append(1)
        return Solution(Status.FAILED) if len(calls) - 1 in failing else honest(self, limits)

    monkeypatch.setattr(HighsMaster, "solve", solve)
    found = report(stocks(1_000))
    assert (found.status, found.objective) == ("feasible", pytest.approx(expected, abs=0.01))


def test_opposing_constraints_have_a_narrow_way_through():
    """Light most of one area and little of another. `known` does both, with 2% to spare."""
    rng = np.random.default_rng(5)
    lamps, known = rng.uniform(-1, 1, (16, 2)), rng.integers(0, 2, 16) * rng.uniform(1, 3, 16)
    places = rng.uniform(-0.8, 0.8, (1_000, 2)), rng.normal([0.7, 0], 0.4, (1_000, 2))
    wanted, spared = (np.exp(-8 * ((at[:, None] - lamps) ** 2).sum(axis=2)) for at in places)
    least, most = np.quantile(wanted @ known, 0.05) / 1.02, np.median(spared @ known) * 1.02
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(16), bounds=(0, 10))
    m.a, m.b = (RandomParam(range(16), samples=table) for table in (wanted, spared))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.lit = ChanceConstraint(expr=sum(m.a[i] * m.x[i] for i in m.x) >= least, probability=0.95)
    m.dark = ChanceConstraint(expr=sum(m.b[i] * m.x[i] for i in m.x) <= most, probability=0.5)
    assert report(m).objective <= known.sum()
    assert (wanted @ values(m.x) < least - 1e-6).sum() <= 50
    assert (spared @ values(m.x) > most + 1e-6).sum() <= 500


def test_a_conflict_is_named_without_its_bystanders():
    m = stock(np.arange(100.0))
    m.other = pyo.Var()
    m.low = ChanceConstraint(expr=m.level <= m.demand + 20, probability=0.9)
    m.bystander = ChanceConstraint(expr=m.other >= m.demand, probability=0.9)
    found = report(m)
    assert found.status == "infeasible" and "bystander" not in found.message
    assert "between ChanceConstraint 'cover' and ChanceConstraint 'low'" in found.message
    assert found[m.cover].probability_reached + found[m.low].probability_reached >= 1.2


def test_a_conflict_among_ordinary_rows():
    m = packing(weights())
    m.much, m.idle = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1), pyo.Constraint(expr=m.x[2] <= 9)
    m.little = pyo.Constraint(expr=2 * m.x[0] + 2 * m.x[1] <= 1)
    assert "between Constraint 'much' and Constraint 'little'." in report(m).message


@pytest.mark.parametrize("is_joint", [True, False])
def test_rows_that_come_to_matter_only_later(is_joint):
    """Each cheaper supplier is limited by one row, which is idle until the one before is full."""
    draws = np.random.default_rng(0).uniform(1, 2, 300)
    m = pyo.ConcreteModel()
    m.x, m.use = pyo.Var(range(60), bounds=(0, 10)), RandomParam(samples=draws)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 3)
    m.cost = pyo.Objective(expr=sum(i * m.x[i] for i in m.x))
    rows = [m.use * m.x[i] <= 1 for i in m.x]
    groups = {0: rows} if is_joint else dict(enumerate(rows))
    m.fits = ChanceConstraint(list(groups), rule=groups, probability=0.9)
    each = 1 / np.sort(draws)[-31]
    assert report(m).objective == pytest.approx(
        np.clip(3 - each * np.arange(60), 0, each) @ range(60)
    )


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.study
def test_reallocation_comes_close_to_each_items_optimum(is_weighted):
    plan = planning.LotSizing(np.random.default_rng(0), items=20, count=300)
    mass = np.random.default_rng(1).uniform(0.5, 2, 300) if is_weighted else None
    m = plan.model()
    m.line.deactivate()
    m.random.set_samples(plan.samples, mass)
    best = 0.0
    for item, holding in enumerate(plan.holding):
        alone = service(
            plan.samples[:, 12 * item : 12 * item + 12], [holding] * 12, probability=0.95
        )
        alone.demand.set_samples(plan.samples[:, 12 * item : 12 * item + 12], mass)
        best += report(alone, method="big-m").objective
    assert best - 1e-3 <= report(m).objective <= 1.001 * best


@given(st.integers(0, 10**9))
def test_a_shared_pass_finds_what_separate_ones_do(seed):
    rng = np.random.default_rng(seed)
    m = packing(rng.normal(size=(50, 3)))
    load = sum(m.w[i] * m.x[i] for i in m.items_)
    rows = {c: [rng.normal() * load <= rng.normal() for _ in range(c + 1)] for c in range(3)}
    m.more = ChanceConstraint(list(rows), rule=rows, probability=0.8)
    survey = Survey(m)
    problem, x = compile_model(survey, survey.sources(Sampling()), 1e-6).problem, rng.random(3)
    assert len({id(chance.features) for chance in problem.chances}) == 1
    for chance, tail in zip(problem.chances, problem.violated(x), strict=True):
        assert tail.scenarios.tolist() == chance.above(x).scenarios.tolist()
        assert tail.outcomes == pytest.approx(chance.above(x).outcomes)


def failing_swaps(error, monkeypatch):
    def run(self, context):
        raise error

    monkeypatch.setattr(Swaps, "run", run)


@pytest.mark.parametrize("error", [MemoryError(), IndexError("a bug")])
def test_a_move_that_fails_leaves_the_best_point(error, monkeypatch):
    failing_swaps(error, monkeypatch)
    m = stocks(1_000)
    with pytest.warns(RuntimeWarning, match=type(error).__name__):
        found = report(m)
    assert found.status == "feasible" and f'"swaps" failed. It raised {error!r}' in found.message
    assert (portfolio.sample(1_000) @ values(m.x) < 0.95 - 1e-6).sum() <= 50
    # Without that filter, this suite does not let a bug pass.
    with pytest.raises(RuntimeWarning):
        report(stocks(1_000))


def test_errors_of_the_user_and_interrupts_end_the_search(monkeypatch):
    failing_swaps(DataError("bad data"), monkeypatch)
    with pytest.raises(DataError, match="bad data"):
        report(stocks(1_000))
    failing_swaps(KeyboardInterrupt(), monkeypatch)
    assert report(stocks(1_000)).status == "userInterrupt"


def test_a_solver_that_runs_out_of_memory_once(monkeypatch):
    calls, honest = [], HighsMaster.solve

    def solve(self, limits):
        calls.append(1)
        if len(calls) == 100:
            raise MemoryError
        return honest(self, limits)

    monkeypatch.setattr(HighsMaster, "solve", solve)
    found = report(stocks(1_000))
    assert found.status == "feasible" and "MemoryError" in found.message and len(calls) > 100


def test_two_rows_with_a_large_budget_need_no_exact_model():
    demand = np.random.default_rng(0).gamma(3, size=(10_000, 2))
    found = report(service(demand, [1, 2], probability=0.9))
    # The first row gives up its worst i scenarios, and the second the worst of the others.
    ranked = demand[np.argsort(-demand[:, 0])]
    best = min(ranked[i, 0] + 2 * np.sort(ranked[i:, 1])[i - 1_001] for i in range(1_001))
    assert found.bound - 1e-6 <= best <= found.objective + 1e-6 <= 1.001 * best
    assert "exact" not in {step.phase for step in found.history}
