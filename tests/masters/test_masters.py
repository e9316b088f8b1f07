"""One suite for every master."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_chance.algebra.formula import Node, Quadratic, variable
from pyomo_chance.algebra.program import Program, Rows
from pyomo_chance.masters.backend import Backend
from pyomo_chance.masters.base import Limits, Status
from pyomo_chance.scenarios.problem import Problem

SOLVERS = ["highs", "highs_persistent", "gurobi", "appsi_highs", "gurobi_direct", "scip_direct"]
pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def program(**changes):
    """max 3x + 2y + 1 with x + y <= 4 and x <= 3."""
    ones = np.ones(2)
    rows = Rows.dense(np.array([1.0, 1.0]), 4.0)
    cost, upper = np.array([-3.0, -2.0]), np.array([3.0, np.inf])
    return replace(
        Program(0 * ones, upper, ones < 0, cost, rows, ones, ones, ones * np.nan, -1.0), **changes
    )


def master_of(solver, base):
    return Backend(solver, {}, Problem(base, ())).master(base)


def test_add_and_drop(solver):
    master = master_of(solver, program())
    assert master.solve(Limits()).x == pytest.approx([3, 1])
    ids = master.add(Rows.dense(np.array([[2e-4, 0], [0, 1.0]]), np.array([2e-4, 2.5])))
    solution = master.solve(Limits())
    assert (solution.status, solution.bound) == (Status.OPTIMAL, pytest.approx(-9))
    master.drop(ids[1:])
    assert master.solve(Limits()).x == pytest.approx([1, 3])
    duals = master.duals(np.array([0, ids[0]]))
    assert duals is None if solver == "scip_direct" else duals == pytest.approx([-2, -5000])
    master.drop(ids[:1])
    assert master.solve(Limits()).x == pytest.approx([3, 1])


def test_infeasible_and_back(solver):
    master = master_of(solver, program())
    for row in (Rows.dense(np.array([-1.0, -1.0]), -5.0), Rows.dense(np.zeros(2), -1.0)):
        ids = master.add(row)
        assert master.solve(Limits()).status is Status.INFEASIBLE
        master.drop(ids)
        assert master.solve(Limits()).status is Status.OPTIMAL


@pytest.mark.parametrize("integer", [False, True])
def test_unbounded_until_boxed(solver, integer):
    master = master_of(solver, program(rows=Rows.empty(), integer=np.array([integer, False])))
    ids = master.add(Rows.dense(np.array([0, 1.0]), 1.0))
    assert master.solve(Limits()).x == pytest.approx([3, 1])
    master.drop(ids)
    assert master.solve(Limits()).status is Status.UNBOUNDED
    master.set_bounds(np.zeros(2), np.array([2.0, 7.0]))
    assert master.solve(Limits()).x == pytest.approx([2, 7])


def test_integers(solver):
    master = master_of(solver, program(integer=np.array([True, False])))
    master.add(Rows.dense(np.array([2.0, 0]), 5.0))
    solution = master.solve(Limits(start=np.array([1.0, 1.0])))
    assert (solution.x, solution.bound) == (pytest.approx([2, 2]), pytest.approx(-11))
    assert master.duals(np.array([0])) is None


@pytest.mark.parametrize(("integer", "best"), [(False, [0.75, 1]), (True, [1, 1])])
def test_quadratic_objective(solver, integer, best):
    squares = Quadratic(np.arange(2), np.arange(2), np.array([2.0, 1.0]))
    master = master_of(solver, program(quadratic=squares, integer=np.array([integer, False])))
    assert master.solve(Limits()).x == pytest.approx(best, abs=1e-3)


def test_convex_row(solver):
    circle = Rows.dense(np.zeros(2), 1.0)
    circle.curves[0] = Node(
        "sum", tuple(Node("power", (variable(i),), 2.0) for i in (0, 1)), (1.0, 1.0)
    )
    solution = master_of(solver, program(rows=circle)).solve(Limits())
    assert solution.bound == pytest.approx(-1 - np.sqrt(13), abs=1e-6)


def test_tiny_entry_beside_a_large_one(solver):
    if solver != "highs":
        pytest.skip("only the direct master can tell HiGHS to keep it")
    base = program(rows=Rows.dense(np.array([1.0, 5e-10]), 4.0), lower=np.array([3.0, 0]))
    assert master_of(solver, base).solve(Limits()).x == pytest.approx([3, 2e9])
