"""Propagation finds a recourse exactly where SciPy's solver does."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pyomo_chance.masters.scenario_lp import ScenarioLp
from pyomo_chance.recourse.earliest import Earliest, has_earliest
from pyomo_chance.running.clock import Clock

SIZE, ROWS = 7, 14


def program(matrix):
    return ScenarioLp(matrix, np.zeros(SIZE), np.zeros(SIZE), np.full(SIZE, 12.0))


def pushing_rows(rng):
    """Each row pushes one variable from some before it, in an order that the columns hide."""
    matrix = np.zeros((ROWS, SIZE))
    for row, pushed in enumerate(rng.integers(SIZE + 1, size=ROWS)):
        matrix[row, :pushed] = rng.uniform(0.2, 1, pushed) * (rng.random(pushed) < 0.4)
        matrix[row, pushed : pushed + 1] = -rng.uniform(0.5, 2)
    return matrix[:, rng.permutation(SIZE)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_earliest_point_is_the_least_and_holds_if_any_does(seed):
    rng = np.random.default_rng(seed)
    matrix = pushing_rows(rng)
    is_pushing = (matrix < 0).any(axis=1)
    limits = np.where(is_pushing, rng.uniform(-3, 1, (6, ROWS)), rng.uniform(2, 12, (6, ROWS)))
    lp = program(matrix)
    assert has_earliest(lp)
    for point, own in zip(Earliest(lp).points(limits, Clock()), limits, strict=True):
        least = linprog(np.ones(SIZE), A_ub=matrix, b_ub=own, bounds=(0, 12))
        assert (matrix @ point <= own + 1e-9).all() == least.success
        assert not least.success or np.allclose(point, least.x, atol=1e-7)


def test_a_row_that_pushes_two_variables_leaves_no_earliest_point():
    matrix = pushing_rows(np.random.default_rng(0))
    matrix[0, :2] = -1.0
    assert not has_earliest(program(matrix))
