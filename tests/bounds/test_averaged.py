"""Averaged rows keep every feasible point, and bounds are rounded only where that is valid."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.algebra.whole_objective import rounded_up
from pyomo_chance.bounds.failure_cuts import FailureCuts
from pyomo_chance.bounds.mean_inequalities import mean_inequalities
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.methods.auto.averaged_bound import bound_by_averages

from ..enumeration import Case
from .test_validity import bound_from, seeds, starts

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inverted")


def problem_of(m):
    survey = Survey(m)
    return compile_model(survey, survey.sources(Sampling()), 1e-6).problem


@given(seeds, starts, st.booleans())
def test_no_point_is_better_than_the_bound(seed, start, bounded):
    case = Case(seed, bounded)
    assert bound_from(start, case.model(), bound_by_averages)[0] <= case.optimum() + 1e-6


@pytest.mark.parametrize("seed", range(40))
def test_no_row_cuts_off_a_feasible_point(seed):
    rng = np.random.default_rng(seed)
    count, lower = 1 + seed % 2, rng.integers(-3, 2, 3) * (seed % 3 > 0)
    slopes = rng.choice([0, 0, -1, -3, 0.5], (12, count, 3))
    masses = rng.integers(0, 4, 12) + 0.0 if seed % 4 > 1 else np.ones(12)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=lambda m, j: (lower[j], lower[j] + 2))
    m.x[0].domain = pyo.Reals
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.a = RandomParam(range(count), range(3), samples=slopes, weights=masses)
    limit = np.quantile((slopes @ (lower + 1)).max(axis=1), 0.8)
    rows = [sum(m.a[i, j] * m.x[j] for j in m.x) <= limit for i in range(count)]
    m.safe = ChanceConstraint(expr=rows, probability=0.7)
    problem = problem_of(m)
    means = mean_inequalities(problem.chances[0], problem.program)
    separator = FailureCuts(problem.chances[0], problem.program)
    cuts = [separator.at(lower + 2 * rng.random(3) ** 3) for _ in range(20)]
    points = lower + np.array(list(itertools.product(np.linspace(0, 2, 9), range(3), range(3))))
    feasible = points[masses @ (slopes @ points.T > limit).any(axis=1) <= 0.3 * masses.sum()]
    assert len(feasible)
    for block, x in itertools.product([means, *cuts], feasible):
        assert (block.misses(x) <= 1e-9).all()


def test_the_mean_loads_prove_how_many_bins_are_needed():
    """Three loads nearly fill a bin, and four never fit, so 14 loads need 5 bins."""
    m = pyo.ConcreteModel()
    m.used = pyo.Var(range(7), domain=pyo.Binary)
    m.holds = pyo.Var(range(7), range(14), domain=pyo.Binary)
    m.once = pyo.Constraint(range(14), rule=lambda m, j: sum(m.holds[:, j]) == 1)
    m.size = RandomParam(range(14), samples=np.random.default_rng(0).uniform(29, 33, (200, 14)))
    rows = {i: sum(m.size[j] * m.holds[i, j] for j in m.size) <= 100 * m.used[i] for i in m.used}
    m.fits = ChanceConstraint(list(rows), rule=rows, probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.used.values()))
    assert bound_from(None, m, bound_by_averages)[0] == 5


def test_many_rows_that_share_their_random_yields_get_a_useful_bound():
    """The mean yields are within 1% of their most favourable means, and safety costs a few more."""
    rng = np.random.default_rng(0)
    doses = rng.random((100, 120)) * (rng.random((100, 120)) < 0.15)
    m = pyo.ConcreteModel()
    m.beam = pyo.Var(range(120), bounds=(0, None))
    m.gain = RandomParam(range(120), samples=1 + 0.05 * rng.normal(size=(1_000, 120)))
    rows = [sum(d[j] * m.gain[j] * m.beam[j] for j in m.beam if d[j]) >= 60 for d in doses]
    m.dosed = ChanceConstraint(expr=rows, probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.beam.values()))
    assert pyo.SolverFactory("asm").solve(m).chance.gap < 0.1


@pytest.mark.parametrize(
    ("costs", "domain", "bound", "expected"),
    [
        ((4, -6), pyo.Integers, 2.6, 4.5),
        ((4, -6), pyo.Integers, 2.5 + 1e-7, 2.5 + 1e-7),
        ((4, -6), pyo.Integers, -3.0, -1.5),
        ((4, 0), pyo.Reals, 2.6, 4.5),
        ((4, -6), pyo.Reals, 2.6, 2.6),
        ((4, 0.3), pyo.Integers, 2.6, 2.6),
    ],
)
def test_rounding_a_bound(costs, domain, bound, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Integers), pyo.Var(domain=domain)
    m.need = RandomParam(samples=np.arange(10.0))
    m.met = ChanceConstraint(expr=m.x + m.y >= m.need, probability=0.8)
    m.cost = pyo.Objective(expr=costs[0] * m.x + costs[1] * m.y + 0.5)
    assert rounded_up(problem_of(m).program, bound) == expected
