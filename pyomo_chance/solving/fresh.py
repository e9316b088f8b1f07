"""Given first-stage values are tried here on scenarios that no search has seen."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..algebra.arrays import Array
from ..errors import SolverError
from ..guarantees.correction import FreshRisk, sampling_error
from ..masters.backend import Backend
from ..masters.highs import own_thread_pool
from ..recourse.limits import recourse_within_limits
from ..recourse.policy import Recourse, decided, given_up, recourse_of
from ..running.run import Run
from ..running.stops import Stop
from ..scenarios.problem import Problem
from .assessors import FreshDraws
from .options import Options
from .task import Task

# A solve makes several checks, so with a time limit one check of recourse gets this share of it.
_SHARE_OF_TIME = 0.1
# However short the time is, a check goes on until it could expect this many failures.
_FEWEST_FAILURES = 20


def backend_for(problem: Problem, options: Options) -> Backend:
    return Backend(options.solver, dict(options.solver_options or {}), problem)


@contextmanager
def running(problem: Problem, options: Options) -> Iterator[Run]:
    """A run outside any search, which has no time limit."""
    run = Run(backend_for(problem, options), np.random.default_rng(options.seed))
    try:
        with own_thread_pool():
            yield run
    except Stop as stop:
        raise SolverError(str(stop)) from None


@contextmanager
def _solving_recourse(problem: Problem, options: Options) -> Iterator[Recourse]:
    """The solver of a problem's recourse, outside any search."""
    with running(problem, options) as run:
        yield recourse_of(problem, run)


def recourse_at(problem: Problem, options: Options, x: Array) -> Array:
    """Each scenario's recourse at these first-stage values."""
    with _solving_recourse(problem, options) as recourse:
        return decided(recourse, x)


def recourse_as_solved(problem: Problem, options: Options, x: Array) -> Array:
    """The same, but within any limits on the recourse's means where that is possible."""
    if problem.stage is None or not problem.stage.means:
        return recourse_at(problem, options, x)
    with running(problem, options) as run:
        return recourse_within_limits(problem, run, x)


class FreshCheck:
    """It counts the failures of a task's checked constraints on their fresh draws."""

    def __init__(self, task: Task, draws_with_recourse: int | None = None) -> None:
        self._task = task
        self._checked = task.assessed_by(FreshDraws)
        # The constraints of one part share their false alarms.
        groups = [self._checked.keys() & set(part.numbers) for part in task.parts]
        self._checked_beside = {
            c: len(group) for group in groups or [set(self._checked)] for c in group
        }
        # Recourse is slow to check, so the first check sets how many draws the time allows.
        self.draws_with_recourse = draws_with_recourse

    def __call__(self, x: Array) -> dict[int, FreshRisk]:
        fresh = self._task.fresh
        problem = self._task.problem
        risks = {}
        if fresh is None:
            return {}
        x = x[: problem.program.size]
        asked = {c: problem.chances[c].risk for c in self._checked} | problem.risks_at(x)
        later = [asked[c] for c, own in self._checked.items() if own.number in fresh.with_recourse]
        counted, dropped = self._given_up(fresh, x, min(later)) if later else (None, None)
        tolerance, guard = self._task.options.tolerance, fresh.guard
        broken = None if guard is None else fresh.chances[guard].recount(x, tolerance)[0]
        for c, assessor in self._checked.items():
            chance = fresh.chances[assessor.number]
            if assessor.number in fresh.with_recourse:
                assert counted is not None and dropped is not None
                masses = chance.mass_of(counted)
                fails = dropped[:, fresh.with_recourse.index(assessor.number)]
                found, draws = masses @ fails / masses.sum(), len(counted)
            else:
                failing = chance.recount(x, tolerance)[0]
                if broken is not None and chance.is_guarded:
                    failing = np.union1d(failing, broken)
                found = chance.mass_of(failing).sum() / chance.total_mass
                draws = chance.count
            error = sampling_error(asked[c], draws, self._checked_beside[c])
            rule_failures = len(broken) if broken is not None and chance.is_guarded else None
            risks[c] = FreshRisk(float(found), asked[c], error, draws, rule_failures)
        return risks

    def _given_up(self, fresh: Problem, x: Array, risk: float) -> tuple[Array, Array]:
        """The draws that are counted, and the constraints that each cannot keep."""
        assert fresh.stage is not None
        options, count = self._task.options, fresh.stage.count
        order = np.random.default_rng(options.seed).permutation(count)
        with _solving_recourse(fresh, options) as recourse:
            if options.time_limit is not None and self.draws_with_recourse is None:
                started = time.perf_counter()
                fewest = _FEWEST_FAILURES / max(risk, 1 / count)
                given_up(recourse, x, first := order[: int(fewest)])
                pace = len(first) / (time.perf_counter() - started)
                affordable = min(pace * _SHARE_OF_TIME * options.time_limit, count)
                self.draws_with_recourse = max(int(affordable), len(first))
            counted = order[: self.draws_with_recourse]
            return counted, given_up(recourse, x, counted)[0]
