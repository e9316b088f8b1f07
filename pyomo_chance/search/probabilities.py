"""Problems in which a probability is a variable: fixing it, and accepting a point."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.problem import Problem
from .state import GaveUp, Point, Search

# A probability may pass a share by this much, which is rounding.
ROUNDING = 1e-12


def free_columns(problem: Problem) -> dict[int, int]:
    """By constraint."""
    columns = enumerate(chance.probability_column for chance in problem.chances)
    return {c: column for c, column in columns if column is not None}


def risks_at(problem: Problem, x: Array) -> dict[int, float]:
    """What the probabilities in x leave each constraint, forgiving a solver's tolerance."""
    return {c: min(1 - x[column] + 1e-9, 1.0) for c, column in free_columns(problem).items()}


def at_risks(problem: Problem, risks: dict[int, float]) -> Problem:
    """The ordinary problem with these budgets, and with no probability above what they ensure."""
    chances, upper = list(problem.chances), problem.program.upper.copy()
    for c, column in free_columns(problem).items():
        chance = chances[c].at_risk(float(np.clip(risks[c], 0.0, chances[c].risk)))
        share = (
            1 - chance.risk if chance.masses is not None else chance.share_holding(chance.budget)
        )
        chances[c] = replace(chance, probability_column=None)
        upper[column] = max(min(upper[column], share), problem.program.lower[column])
    return problem.with_program(replace(problem.program, upper=upper)).with_chances(chances)


def with_best_probabilities(search: Search, point: Point, shares: dict[int, float]) -> Point | None:
    """The point with its probabilities as good as these shares allow, if they allow any."""
    program, columns, x = search.program, free_columns(search.problem), point.x
    upper = program.upper.copy()
    for c, column in columns.items():
        if shares[c] < program.lower[column] - ROUNDING:
            return None
        upper[column] = max(min(upper[column], shares[c]), program.lower[column])
    # What the scenarios see stays as it is.
    is_fixed, stage = program.integer.copy(), search.problem.stage
    for terms in (chance.terms for chance in search.chances):
        is_fixed[[column for column in terms.variables() if column < program.size]] = True
    if stage is not None:
        seen = stage.always.terms.variables() | (stage.cost.variables() if stage.cost else set())
        is_fixed[[column for column in seen if column < program.size]] = True
        is_fixed[stage.first_size - 1] |= stage.cost is not None
    rest = replace(
        program, lower=np.where(is_fixed, x, program.lower), upper=np.where(is_fixed, x, upper)
    ).relaxed()
    found = [np.minimum(x, upper)]
    if search.run.seconds_left > 0:
        with suppress(GaveUp):
            _, best = search.solve(search.run.masters.master(rest), rest, offers=False)
            found += [] if best is None else [np.minimum(np.where(is_fixed, x, best.x), upper)]
    points = (Point(own, program.objective(own), None, point.recourse) for own in found)
    usable = [own for own in points if search.meets_program(own.x)]
    return min(usable, key=lambda own: own.objective, default=None)


def offer_with_shares(search: Search, point: Point, violations: list[float]) -> bool:
    """Offer a point whose probabilities may be out of step with its failures."""
    chances, columns = search.chances, free_columns(search.problem)
    shares = {c: chances[c].share_holding(violations[c]) for c in columns}
    settled = with_best_probabilities(search, point, shares)
    if settled is None:
        return False
    if any(column in chance.terms.variables() for column in columns.values() for chance in chances):
        # The rows themselves use a probability, which has moved.
        violations = search.violations(settled.x)
        shares = {c: chances[c].share_holding(violations[c]) for c in columns}
        if any(settled.x[column] > shares[c] + ROUNDING for c, column in columns.items()):
            return False
    return search.offer(settled, violations)
