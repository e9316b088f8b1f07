"""HiGHS's presolve does not have the last word on an integer program."""

import os
import threading
from dataclasses import replace

import highspy
import numpy as np
import pytest

from pyomo_chance.algebra.program import Program, Rows
from pyomo_chance.masters.base import Limits, Status
from pyomo_chance.masters.highs import HighsMaster

from .test_masters import program

INTEGERS = np.ones(2, dtype=bool)


def test_a_point_overrules_a_presolve_that_found_none(monkeypatch):
    run = HighsMaster._run

    def with_faulty_presolve(master, deadline):
        is_off = master._highs.getOptionValue("presolve")[1] == "off"
        return run(master, deadline) if is_off else "kInfeasible"

    monkeypatch.setattr(HighsMaster, "_run", with_faulty_presolve)
    solution = HighsMaster(program(integer=INTEGERS), {}).solve(Limits(prove=True))
    assert (solution.status, solution.bound) == (Status.OPTIMAL, pytest.approx(-12))
    assert solution.x == pytest.approx([3, 1])


def test_a_proof_by_parity_stands():
    odd = Rows.dense(np.array([[2.0, -2.0], [-2.0, 2.0]]), np.array([1.0, -1.0]))
    endless = program(integer=INTEGERS, rows=odd, upper=np.full(2, np.inf))
    master = HighsMaster(replace(endless, cost=np.ones(2)), {})
    solution = master.solve(Limits(prove=True))
    assert (solution.status, solution.bound, solution.x) == (Status.INFEASIBLE, np.inf, None)
    master.drop(np.array([1]))
    assert master.solve(Limits(prove=True)).x == pytest.approx([0, 0])


@pytest.mark.parametrize("presolve", ["on", "off"])
def test_the_users_presolve_is_kept_and_runs_once(monkeypatch, presolve):
    seen = []

    def infeasible(master, deadline):
        seen.append(master._highs.getOptionValue("presolve")[1])
        return "kInfeasible"

    monkeypatch.setattr(HighsMaster, "_run", infeasible)
    master = HighsMaster(program(integer=INTEGERS), {"presolve": presolve})
    assert master.solve(Limits(prove=True)).status is Status.INFEASIBLE
    assert seen == [presolve]


def test_numerical_trouble_changes_only_what_the_user_left_open(monkeypatch):
    seen = []

    def failing(master, deadline):
        names = ("presolve", "primal_feasibility_tolerance")
        seen.append([master._highs.getOptionValue(name)[1] for name in names])
        return "kSolveError"

    monkeypatch.setattr(HighsMaster, "_run", failing)
    assert HighsMaster(program(), {"presolve": "off"}).solve(Limits()).status is Status.FAILED
    assert seen == [["off", 1e-9], ["off", 1e-9], ["off", 1e-7]]


def test_a_solve_that_ignores_the_clock_is_left_behind_with_its_point(monkeypatch):
    run, release = highspy.Highs.run, threading.Event()

    def stuck(highs):
        highs.setOptionValue("time_limit", np.inf)
        run(highs)
        release.wait(60)

    master = HighsMaster(program(integer=INTEGERS), {})
    with monkeypatch.context() as patch:
        patch.setattr(highspy.Highs, "run", stuck)
        solution = master.solve(Limits(seconds=0.5))
    release.set()
    assert (solution.status, solution.bound) == (Status.LIMIT, -np.inf)
    assert solution.x == pytest.approx([3, 1])
    master.add(Rows.dense(np.array([2.0, 0]), 5.0))
    assert master.solve(Limits()).x == pytest.approx([2, 2])


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
def test_a_limit_on_work_gives_the_same_answer_on_one_core():
    rng, cores = np.random.default_rng(0), os.sched_getaffinity(0)
    weights = rng.integers(10, 100, (5, 40)).astype(float)
    rows = Rows.dense(weights, weights.sum(axis=1) / 2)
    cost = -weights.mean(axis=0) - rng.random(40)
    ones = np.ones(40)
    knapsack = Program(0 * ones, ones, ones > 0, cost, rows, ones, ones, ones * np.nan, 0.0)

    def solved():
        solution = HighsMaster(knapsack, {}).solve(Limits(work=100.0))
        return solution.status, solution.iterations, solution.x.tolist()

    usual = solved()
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert solved() == usual
    finally:
        os.sched_setaffinity(0, cores)
    assert usual[0] is Status.LIMIT
