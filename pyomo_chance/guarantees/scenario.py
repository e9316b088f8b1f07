"""The scenario guarantee: choose k by the bound, and end optimal for the kept scenarios."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import is_within_gap
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..scenarios.problem import Problem
from ..search.finish import finish_exactly
from ..search.state import Point, Search
from .binomial import first_true, last_true
from .budgets import log_beta_shared, log_beta_up_to

_LARGEST_RANK_MATRIX = 4_000_000
_TILTS = (1e-7, 1e-10, 0.0)


def obstacle(problem: Problem, sampled_mean: str | None) -> str | None:
    """Why the bound does not hold for this problem, if it does not."""
    program = problem.program
    if problem.stage is not None:
        return "it takes no recourse"
    if program.is_discrete:
        return "it holds for convex models only, and this one has integer variables"
    if problem.unproved is not None:
        return f"it holds for convex models only, and {problem.unproved} is not known to be convex"
    if sampled_mean is not None:
        return f"the Expectation in {sampled_mean} depends on the sample, as only chance rows may"
    if not program.has_objective:
        return "it needs an objective that singles out one answer"
    return None


def dimension_of(program: Program) -> int:
    """Free variables less independent equalities."""
    free, rows = program.lower < program.upper, program.rows
    is_equality = rows.lower == rows.upper
    is_equality[list(rows.curves)] = False
    rows = rows.select(is_equality)
    used, column = np.unique(rows.column, return_inverse=True)
    # Counting fewer equalities than there are only makes the bound more cautious.
    counted = min(len(rows), _LARGEST_RANK_MATRIX // max(len(used), 1))
    matrix, entry = np.zeros((counted, len(used))), rows.row < counted
    matrix[rows.row[entry], column[entry]] = (rows.value * (program.typical * free)[rows.column])[
        entry
    ]
    matrix /= np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1e-300)[:, None]
    rank = np.linalg.matrix_rank(matrix, tol=1e-9) if matrix.size else 0
    return max(int(free.sum() - rank), 1)


def _holds(
    problem: Problem, c: int, confidence: float, dimension: int
) -> Callable[[int, int], bool]:
    risk, limit = problem.chances[c].risk, math.log1p(-confidence)
    others = sum(o.count for i, o in enumerate(problem.chances) if i != c and o.terms.width)
    if others:
        return lambda n, k: log_beta_shared(n, k, risk, dimension, n + others) <= limit
    return lambda n, k: log_beta_up_to(n, k, risk, dimension) <= limit


def allowed(problem: Problem, c: int, confidence: float, dimension: int) -> int:
    """The budget of constraint c; -1 if its scenarios are too few."""
    chance, holds = problem.chances[c], _holds(problem, c, confidence, dimension)
    return last_true(lambda k: holds(chance.count, k), 0, int(chance.budget))


def scenarios_needed(problem: Problem, c: int, confidence: float, dimension: int) -> int:
    holds = _holds(problem, c, confidence, dimension)
    return first_true(lambda n: holds(n, 0), 1)


def make_optimal_for_kept(search: Search) -> None:
    """Replace the best point by the optimum over the scenarios that it keeps, as the bound needs.

    A tiny fixed tilt of the costs breaks ties the same way whatever the sample. It shrinks until
    it does no more than that, since a tilted optimum need not be one of the model.
    """
    best, search.best = search.best, None
    if best is None:
        return
    program = search.program
    for size in _TILTS:
        tilted = replace(program, cost=program.cost + size * _tilt(program))
        point = finish_exactly(search.on(search.problem.with_program(tilted)), best.x, rounds=1)
        if point is not None and (not size or is_within_gap(program, point.x, best.objective)):
            search.offer(Point(point.x, program.objective(point.x), point.duals))
            return


def _tilt(program: Program) -> Array:
    """Costs of the size of the cheapest variable's, in no simple ratio, that point into bounds."""
    costs = np.abs(program.cost * program.typical)
    cheapest = costs[costs > 0].min() if costs.any() else 0.0
    inwards = np.where(np.isfinite(program.lower), 1.0, -1.0 * np.isfinite(program.upper))
    return cheapest / program.typical * inwards * (1 + np.arange(program.size) * 0.618034 % 1)
