"""The scenarios' programs, their rays and their cuts are checked against SciPy's solver."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar
from pyomo_chance.algebra import matrices
from pyomo_chance.masters.scenario_lp import Chunk, ScenarioLp
from pyomo_chance.recourse.linear import LinearRecourse
from pyomo_chance.running.clock import Clock
from pyomo_chance.running.run import Run
from pyomo_chance.running.stops import OutOfTime
from pyomo_chance.solving import engine

from ..models import solve

COUNT, FIRST, SIZE, LIMITS = 25, 3, 8, 7


class Drawn:
    """``A y + B x - b`` is zero in the first rows. The others are at most zero, or are dropped."""

    def __init__(self, seed, equalities, random_matrix, random_cost):
        rng, count = np.random.default_rng(seed), equalities + LIMITS
        self.equalities = equalities
        matrix = rng.integers(-2, 3, (count, SIZE)) * (rng.random((count, SIZE)) < 0.4) * 1.0
        matrix[range(equalities), range(equalities)] = 6.0
        # Two bounds on one variable, a range, and a row that repeats an equality.
        matrix[-1], matrix[-2] = np.eye(SIZE)[-1], -2 * np.eye(SIZE)[-1]
        matrix[-3], matrix[-5] = -2 * matrix[-4], matrix[0]
        self.factors = 1 + random_matrix * rng.uniform(-0.5, 0.5, (COUNT, 2))
        self.is_random = np.zeros(matrix.shape, dtype=bool)
        self.is_random[[0, -1, -6], [0, -1, 2]] = random_matrix
        self.matrix, self.first = matrix, rng.integers(-1, 2, (count, FIRST)) * 1.0
        self.sides = rng.normal(0, 1, (COUNT, count)) + 2.0 * (np.arange(count) >= equalities)
        self.cost, self.random_cost = rng.uniform(-1, 2, SIZE), random_cost
        self.prices = 1 + random_cost * rng.uniform(-2, 2, COUNT)
        self.bounds = [(None, None) if j < equalities // 2 else (-1, 2) for j in range(SIZE)]

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(FIRST), bounds=(-1, 1))
        m.y = RecourseVar(range(SIZE), bounds=lambda m, j: self.bounds[j])
        m.side = RandomParam(range(len(self.matrix)), samples=self.sides)
        m.factor = RandomParam(range(2), samples=self.factors)
        m.price = RandomParam(samples=self.prices)
        m.order = pyo.Constraint(expr=sum(m.x.values()) <= 5)
        m.rows, rows = pyo.ConstraintList(), []
        for i, line in enumerate(self.matrix):
            factors = [m.factor[i % 2] if own else 1 for own in self.is_random[i]]
            later = sum(line[j] * factors[j] * m.y[j] for j in m.y if line[j])
            rows.append(later + sum(self.first[i, k] * m.x[k] for k in m.x) - m.side[i])
        for row in rows[: self.equalities]:
            m.rows.add(row == 0)
        m.rows.add(rows[-1] <= 0)
        m.holds = ChanceConstraint(
            expr=[r <= 0 for r in rows[self.equalities : -1]], probability=0.8
        )
        price = [m.price if self.random_cost and j % 2 else 1 for j in m.y]
        m.cost = pyo.Objective(expr=Expectation(sum(self.cost[j] * price[j] * m.y[j] for j in m.y)))
        return m

    def costs(self, x, dropped):
        """Each scenario's least cost; NaN where it has no recourse."""
        costs, split = [], self.equalities
        for s in range(COUNT):
            factors = self.factors[s, np.arange(len(self.matrix)) % 2, None]
            matrix = self.matrix * np.where(self.is_random, factors, 1.0)
            sides, kept = self.sides[s] - self.first @ x, slice(-1 if dropped[s] else split, None)
            cost = self.cost * np.where(np.arange(SIZE) % 2, self.prices[s], 1.0)
            equal = (matrix[:split], sides[:split]) if split else (None, None)
            found = linprog(cost, matrix[kept], sides[kept], *equal, bounds=self.bounds)
            costs.append(found.fun if found.success else np.nan)
        return np.array(costs)


def recourse_of(model, monkeypatch, clock=None):
    class Caught(Exception):
        pass

    def catch(run, task, **_):
        raise Caught(task.problem, run)

    monkeypatch.setattr(engine, "_attempt", catch)
    with pytest.raises(Caught) as caught:
        solve(model)
    problem, run = caught.value.args
    return LinearRecourse(problem, Run(run.masters, run.rng, clock=clock or Clock())), problem


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("equalities", "random_matrix", "random_cost"),
    [(0, 0, 0), (3, 0, 0), (6, 0, 0), (8, 0, 0), (6, 0, 1), (8, 0, 1), (0, 1, 0), (3, 1, 1)],
)
def test_points_rays_and_cuts_are_right(
    monkeypatch, is_sparse, equalities, random_matrix, random_cost
):
    if is_sparse:
        monkeypatch.setattr(matrices, "_MOST_DENSE_CELLS", 0)
        monkeypatch.setattr(matrices, "_MOST_CELLS_FOR_AN_ENTRY", 0)
    case, rng = Drawn(equalities, equalities, random_matrix, random_cost), np.random.default_rng(0)
    recourse, problem = recourse_of(case.model(), monkeypatch)
    assert recourse.is_condensed == (equalities >= 6)
    everyone, dropped = np.arange(COUNT), rng.random((COUNT, 1)) < 0.2
    points = [np.append(x, 0.0) for x in rng.uniform(-1, 1, (3, FIRST))]
    truths = [case.costs(x[:-1], dropped[:, 0]) for x in points]
    assert 0 < np.isnan(truths).mean() < 1
    for turn, (x, truth) in enumerate(zip(points, truths, strict=True)):
        if turn % 2:
            assert (recourse.feasible(x, everyone, dropped) == ~np.isnan(truth)).all()
        found, own = recourse.priced(x, everyone, dropped)
        assert recourse.stage.costs(x, found) == pytest.approx(truth, abs=1e-5, nan_ok=True)
        cuts, has_one = recourse.rows_of(own, everyone), ~np.isnan(truth)
        assert recourse.cost_unit * cuts.misses(x)[has_one] == pytest.approx(
            truth[has_one], abs=1e-5
        )
        for other, costs in zip(points, truths, strict=True):
            assert not (recourse.cost_unit * cuts.misses(other) > costs + 1e-6)[has_one].any()
    # In the end the rays rule out exactly the scenarios that have no recourse.
    ranked = recourse.chance_of(problem.chances[0], recourse.rays, problem.program.typical)
    for x, truth in zip(points, truths, strict=True):
        values = [
            recourse.worst_for_rays(recourse.rays, x, np.array([s]), dropped[[s]])[1]
            for s in everyone
        ]
        assert ((np.max(values, axis=1) > 1e-7) == np.isnan(truth)).all()
        kept = np.flatnonzero(~dropped[:, 0])
        as_rows = ranked.terms.at(x)(ranked.features.take(kept))
        assert as_rows == pytest.approx(np.array(values)[kept], abs=1e-7)


def test_a_start_survives_the_way_to_a_worker():
    lp = ScenarioLp(
        np.array([[-1.0, -1.0], [-1.0, -3.0]]), np.array([1.0, 2.0]), np.zeros(2), np.ones(2) * 9
    )
    chunk = Chunk(np.array([[-2.0, -4.0]]), np.empty((1, 0)), [None], False)
    start = pickle.loads(pickle.dumps(lp.solve(chunk))).starts[0]
    assert [own.name for own in start.basis.col_status] == ["kBasic"] * 2
    assert lp.solve(chunk._replace(starts=[start])).points[0] == pytest.approx([1.0, 1.0])


@pytest.mark.parametrize("equalities", [0, 8])
def test_the_time_limit_is_noticed_before_a_chunk(monkeypatch, equalities):
    recourse, _ = recourse_of(Drawn(0, equalities, 0, 0).model(), monkeypatch, Clock(deadline=0.0))
    with pytest.raises(OutOfTime):
        recourse.priced(np.zeros(FIRST + 1), np.arange(COUNT), np.zeros((COUNT, 1), dtype=bool))


def test_an_idle_ordinary_row_does_not_blunt_a_scenarios_own_ray(monkeypatch):
    """A second plant that is not built has no room, and every scenario holds on the first."""
    m, yields = pyo.ConcreteModel(), np.linspace(0.9, 1.1, 11)
    m.size = pyo.Var(range(2), bounds=(0, 20))
    m.output = RecourseVar(range(2), domain=pyo.NonNegativeReals)
    m.gain = RandomParam(samples=yields)
    m.fits = pyo.Constraint(range(2), rule=lambda m, j: m.output[j] <= m.size[j])
    m.served = ChanceConstraint(expr=m.gain * sum(m.output.values()) >= 9.4, probability=0.8)
    m.cost = pyo.Objective(expr=m.size[0] + 2 * m.size[1])
    recourse, problem = recourse_of(m, monkeypatch)
    everyone, kept = np.arange(11), np.zeros((11, 1), dtype=bool)
    assert (~recourse.feasible(np.array([10.0, 0.0]), everyone, kept)).sum() == 2
    rays = recourse.chance_of(problem.chances[0], recourse.rays, problem.program.typical)
    smaller = np.array([9.2, 0.0])
    assert list(rays.above(smaller).scenarios) == list(np.flatnonzero(9.2 * yields < 9.4))
