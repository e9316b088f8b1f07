"""The scenario guarantee chooses k by the bound, and ends at the optimum of the kept scenarios."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import is_within_gap
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..requirements import Counted, requirements_of
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.finish import finish_exactly
from ..search.relaxation import bound_by_relaxation
from ..search.state import Search
from .binomial import first_true, last_true
from .budgets import log_beta_shared, log_beta_up_to

# The rank of a matrix with more numbers than this takes too long to find.
_LARGEST_RANK_MATRIX = 4_000_000
# The sizes of the tilt that breaks ties, try by try.
_TILTS = (1e-7, 1e-10, 0.0)
# This share of a time limit is kept back for the last step, without which nothing is certified.
_SHARE_KEPT_BACK = 0.1
# That step seldom takes longer than this many seconds.
_SECONDS_KEPT_BACK = 1.0
# It may overrun the limit by this much, rather than lose the answer.
_SECONDS_OVER = 0.5


def obstacle(problem: Problem, sampled_mean: str | None) -> str | None:
    """Why the bound does not hold for this problem, if it does not."""
    program = problem.program
    if not isinstance(first := requirements_of(problem)[0], Counted):
        return f"it cannot take {first.FEATURE}"
    if any(c.ambiguity is not None and c.ambiguity.rests_on_the_sample for c in problem.chances):
        return "the moments of an ambiguity set depend on the sample, as only chance rows may"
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
    matrix = np.zeros((counted, len(used)))
    entry = rows.row < counted
    matrix[rows.row[entry], column[entry]] = (rows.value * (program.typical * free)[rows.column])[
        entry
    ]
    matrix /= np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1e-300)[:, None]
    rank = np.linalg.matrix_rank(matrix, tol=1e-9) if matrix.size else 0
    return max(int(free.sum() - rank), 1)


def _holds(
    problem: Problem, c: int, confidence: float, dimension: int
) -> Callable[[int, int], bool]:
    risk = problem.chances[c].risk
    limit = math.log1p(-confidence)
    others = sum(o.count for i, o in enumerate(problem.chances) if i != c and o.terms.width)
    if others:
        return lambda n, k: log_beta_shared(n, k, risk, dimension, n + others) <= limit
    return lambda n, k: log_beta_up_to(n, k, risk, dimension) <= limit


def allowed(problem: Problem, c: int, confidence: float, dimension: int) -> int:
    """The budget of constraint c; -1 if its scenarios are too few."""
    chance = problem.chances[c]
    holds = _holds(problem, c, confidence, dimension)
    return last_true(lambda k: holds(chance.count, k), 0, int(chance.budget))


def scenarios_needed(problem: Problem, c: int, confidence: float, dimension: int) -> int:
    holds = _holds(problem, c, confidence, dimension)
    return first_true(lambda n: holds(n, 0), 1)


def solve_within_bound(search: Search, method: Callable[[Search], None]) -> None:
    """The problem's budgets must already be those that the bound allows."""
    clock = search.clock
    sample = search.in_place_of(search.problem)
    kept_back = min(_SHARE_KEPT_BACK * clock.seconds_left, _SECONDS_KEPT_BACK)
    try:
        with clock.until(clock.deadline - kept_back):
            method(sample)
    finally:
        search.take_notes_from(sample)
        if sample.best is not None:
            search.raise_bound(sample.bound)
            with clock.until(clock.deadline + _SECONDS_OVER):
                _offer_optimum_for_kept(search, sample.best)
    if sample.is_infeasible:
        # Infeasible under a cautious budget is not infeasible.
        bound_by_relaxation(search)
        search.why_no_answer = (
            "No point meets the budget that the guarantee allows. Bring more scenarios."
        )


def _offer_optimum_for_kept(search: Search, best: Point) -> None:
    """The bound speaks of the optimum over the scenarios that are kept, and of no other point.

    A tiny fixed tilt of the costs breaks ties the same way whatever the sample. It shrinks until
    it does no more than that, since a tilted optimum need not be one of the model.
    """
    program = search.program
    for size in _TILTS:
        tilted = replace(program, cost=program.cost + size * _tilt(program))
        point = finish_exactly(search.on(search.problem.with_program(tilted)), best.x, rounds=1)
        if point is not None and (not size or is_within_gap(program, point.x, best.objective)):
            search.offer(search.own_part_of(point))
            return


def _tilt(program: Program) -> Array:
    """Costs of the size of the cheapest variable's, in no simple ratio, that point into bounds."""
    costs = np.abs(program.cost * program.typical)
    cheapest = costs[costs > 0].min() if costs.any() else 0.0
    inwards = np.where(np.isfinite(program.lower), 1.0, -1.0 * np.isfinite(program.upper))
    return cheapest / program.typical * inwards * (1 + np.arange(program.size) * 0.618034 % 1)
