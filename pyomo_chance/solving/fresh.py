"""Given first-stage values on scenarios that no search has seen."""

from __future__ import annotations

import time

import numpy as np

from ..algebra.arrays import Array
from ..errors import SolverError
from ..masters.backend import Backend
from ..masters.highs import own_thread_pool
from ..recourse.policy import decided, recourse_of
from ..scenarios.problem import Problem
from ..search.state import Run, Stop
from .options import Options
from .task import Task


def backend_for(problem: Problem, options: Options) -> Backend:
    return Backend(options.solver, dict(options.solver_options or {}), problem)


def recourse_at(problem: Problem, options: Options, x: Array) -> Array:
    """Each scenario's recourse at these first-stage values."""
    run = Run(
        backend_for(problem, options), np.random.default_rng(options.seed), time.perf_counter()
    )
    try:
        with own_thread_pool():
            return decided(recourse_of(problem, run), x)
    except Stop as stop:
        raise SolverError(str(stop)) from None


def fresh_risks(task: Task, x: Array) -> Array:
    """The share of the fresh draws in which each checked constraint fails."""
    fresh, tolerance, risks = task.routes.fresh, task.options.tolerance, []
    assert fresh is not None
    stage = fresh.stage
    recourse = None if stage is None else recourse_at(fresh, task.options, x)
    for c in task.routes.of_kind("checked"):
        chance = fresh.chances[c]
        if stage is not None and recourse is not None and c in stage.chances:
            misses = stage.misses(chance.terms, x, recourse)
            failing = np.flatnonzero((misses > tolerance).any(axis=1))
        else:
            failing = chance.recount(x, tolerance)[0]
        risks.append(chance.mass_of(failing).sum() / chance.total_mass)
    return np.array(risks)
