"""A probability that is a variable is held to scenarios that the search has not seen.

The probabilities come down to what the test supports. Where the model's rows do not let them, the
same budgets are solved again with margins, which are fixed before any test.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array
from ..running.stops import GaveUp
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.state import Search
from .correction import solve_in_time

# The margins of the candidates, in standard errors. The tests share the confidence.
MARGINS = (0.0, 4.0, 8.0)
# With a time limit, the first solve gets this share of it.
_SHARE_OF_THE_TIME = 0.6


def solve_and_test(
    search: Search,
    training: Problem,
    method: Callable[[Search], None],
    limits_at: Callable[[Array], dict[int, float]],
    offer: Callable[[Point, dict[int, float]], object],
) -> None:
    """`limits_at` gives the risk that a point must be taken to have, for each tested constraint."""
    problem = training
    risks = None
    free = training.probability_columns
    search.why_no_answer = "No answer kept its probabilities on the scenarios that it had not seen."
    for margin in MARGINS:
        if risks is not None:
            problem = _with_margins(training, risks, margin)
        part = search.on(problem)
        stop = solve_in_time(part, method, _SHARE_OF_THE_TIME)
        if part.best is not None:
            limits = limits_at(part.best.x)
            fixed = {c: training.chances[c].risk for c in limits if c not in free}
            risks = risks or fixed | training.risks_at(part.best.x)
            if all(limits[c] <= risk for c, risk in fixed.items()):
                offer(part.best, limits)
        if stop is not None and not isinstance(stop, GaveUp):
            raise stop
        if part.best is None:
            search.take_notes_from(part)
        if part.best is None or search.best is not None:
            return


def _with_margins(training: Problem, risks: dict[int, float], margin: float) -> Problem:
    """Smaller budgets, with the probabilities no higher than before."""
    problem = training.at_risks(risks)
    chances = list(problem.chances)
    for c, risk in risks.items():
        error = np.sqrt(risk * (1 - risk) / chances[c].count)
        chances[c] = chances[c].at_risk(max(risk - margin * error, 0.0))
    return problem.with_chances(chances)
