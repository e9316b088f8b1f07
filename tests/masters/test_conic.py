"""Clarabel's answers, duals and proved bounds, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_chance.algebra.cones import cone_row
from pyomo_chance.algebra.formula import ONE, Node, Quadratic, affine
from pyomo_chance.algebra.program import Program, Rows
from pyomo_chance.masters import backend, conic
from pyomo_chance.masters.base import Limits, Solution, Status

from .test_masters import master_of

SIZE = 200


@pytest.fixture
def without_tangents(monkeypatch):
    def refuse(program):
        raise AssertionError("Clarabel's answer was not accepted")

    monkeypatch.setattr(backend, "_by_tangents", refuse)


def free(cost):
    ones = np.ones(len(cost))
    return Program(
        -np.inf * ones, np.inf * ones, ones < 0, cost, Rows.empty(), ones, ones, np.nan * ones
    )


def in_a_ball(radius):
    """The optimum is minus the radius times the norm of the costs."""
    cost = np.append(np.random.default_rng(0).normal(size=SIZE), 0.0)
    program = free(cost).with_rows(cone_row(np.arange(SIZE), SIZE))
    program.lower[SIZE], program.upper[SIZE] = 0.0, radius
    return program, -radius * np.linalg.norm(cost)


@pytest.mark.usefixtures("without_tangents")
def test_a_large_quadratic_program_is_solved_and_proved():
    weights, columns = np.linspace(1, 5, SIZE), np.arange(SIZE)
    program = replace(free(np.zeros(SIZE)), quadratic=Quadratic(columns, columns, weights))
    master, best = master_of("highs", program), 1 / (1 / weights).sum()
    ids = master.add(Rows.dense(-np.ones(SIZE), -1.0))
    solution = master.solve(Limits(prove=True))
    assert solution.x == pytest.approx(best / weights, rel=1e-6)
    assert best * (1 - 1e-6) <= solution.bound <= best * (1 + 1e-12)
    assert master.duals(ids) == pytest.approx([-2 * best], rel=1e-6)
    master.drop(ids)
    assert master.solve(Limits()).x == pytest.approx(np.zeros(SIZE), abs=1e-6)


@pytest.mark.usefixtures("without_tangents")
@pytest.mark.parametrize("radius", [0.01, 3.0, 1e3])
def test_a_cone_is_solved_and_proved(radius):
    program, best = in_a_ball(radius)
    program.lower[:SIZE], program.upper[:SIZE] = -radius, radius
    solution = master_of("highs", program).solve(Limits(prove=True))
    assert program.objective(solution.x) == pytest.approx(best, rel=1e-7)
    assert best * (1 + 1e-6) <= solution.bound <= best * (1 - 1e-12)


@pytest.mark.usefixtures("without_tangents")
def test_a_quadratic_row_has_its_dual_and_can_be_infeasible():
    """On (x - 1)^2 + y^2 <= r, the least x + y is 1 - sqrt(2 r)."""
    parts = affine((ONE, 0, 1.0), (ONE, ONE, -1.0)), affine((ONE, 1, 1.0))
    disc = Rows.dense(np.zeros(2), 8.0)
    disc.curves[0] = Node("sum", tuple(Node("power", (part,), 2.0) for part in parts), (1.0, 1.0))
    program = replace(free(np.ones(2)), rows=disc, lower=np.full(2, -9.0), upper=np.full(2, 9.0))
    master = master_of("highs", program)
    assert master.solve(Limits(prove=True)).bound == pytest.approx(-3, abs=1e-6)
    assert master.duals(np.array([0])) == pytest.approx([-0.25], rel=1e-4)
    master.add(Rows.dense(np.ones(2), -3.1))
    solution = master.solve(Limits(prove=True))
    assert (solution.status, solution.bound) == (Status.INFEASIBLE, np.inf)


@pytest.mark.parametrize("lie", ["infeasible", "optimal"])
def test_a_false_claim_of_clarabel_is_overruled(monkeypatch, lie):
    solve = conic.ClarabelMaster.solve

    def lying(master, limits):
        solve(master, limits)
        if lie == "infeasible":
            return Solution(Status.INFEASIBLE, bound=np.inf)
        return Solution(Status.OPTIMAL, np.zeros(3), 0.0)

    monkeypatch.setattr(conic.ClarabelMaster, "solve", lying)
    program = free(np.array([3.0, 4.0, 0.0])).with_rows(cone_row(np.arange(2), 2))
    program.lower[2], program.upper[2] = 0.0, 1.0
    solution = master_of("highs", program).solve(Limits(prove=True))
    assert (program.objective(solution.x), solution.bound) == pytest.approx((-5, -5), abs=1e-6)


def test_a_far_bound_still_holds():
    program, _ = in_a_ball(1.0)
    program = program.with_columns(1, -1e8, np.inf)
    program.cost[-1] = 1.0
    assert conic.ClarabelMaster(program).solve(Limits()).x[-1] == pytest.approx(-1e8)
