"""A probability that is a variable, held to scenarios that the search has not seen.

The probabilities come down to what the test supports. Where the model's rows do not let them, the
same budgets are solved again with margins, which are fixed before any test.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.problem import Problem
from ..search.probabilities import at_risks, free_columns, risks_at, with_best_probabilities
from ..search.state import GaveUp, Reason, Search, Stop
from .held_out import HeldOut

# The margins of the candidates, in standard errors. The tests share the confidence.
_MARGINS = (0.0, 4.0, 8.0)
# With a time limit, the first solve gets this share of it.
_SHARE_OF_THE_TIME = 0.6

Limits = Callable[[Array], dict[int, float]]


def certify_free_probabilities(
    search: Search, tests: dict[int, HeldOut], method: Callable[[Search], None]
) -> None:
    chances = list(search.chances)
    for c, test in tests.items():
        chances[c] = chances[c].on(test.training, 0).at_risk(chances[c].risk)

    def upper_limits(x: Array) -> dict[int, float]:
        limits = {}
        for c, test in tests.items():
            failing = search.chances[c].above(x).scenarios
            limit = test.upper_limit(failing, 1 - (1 - test.confidence) / len(_MARGINS))
            limits[c] = max(limit, len(failing) / test.total)
        return limits

    solve_and_test(search, search.problem.with_chances(chances), method, upper_limits)


def solve_and_test(
    search: Search, training: Problem, method: Callable[[Search], None], limits_at: Limits
) -> None:
    """`limits_at` gives the risk that a point must be taken to have, for each tested constraint."""
    problem, risks = training, None
    search.message = "No answer kept its probabilities on the scenarios that it had not seen."
    for margin in _MARGINS:
        if risks is not None:
            problem = _with_margins(training, risks, margin)
        part = search.on(problem)
        try:
            with search.run.share_of_time(_SHARE_OF_THE_TIME), suppress(GaveUp):
                method(part)
        except Stop as stop:
            if stop.reason is not Reason.TIME or part.best is None:
                raise
        if part.best is None:
            search.message = part.message or search.message
            return
        limits, free = limits_at(part.best.x), free_columns(training)
        risks = risks or {
            **{c: training.chances[c].risk for c in limits},
            **risks_at(training, part.best.x),
        }
        failing = None if limits.keys() >= free.keys() else part.violations(part.best.x)
        shares = {c: 1 - limits[c] for c in free if c in limits}
        shares |= {
            c: part.chances[c].share_holding(failing[c])
            for c in free
            if failing and c not in limits
        }
        if all(limit <= training.chances[c].risk for c, limit in limits.items() if c not in free):
            search.best = with_best_probabilities(search, part.best, shares)
        if search.best is not None:
            search.note(search.best)
            return


def _with_margins(training: Problem, risks: dict[int, float], margin: float) -> Problem:
    """Smaller budgets, with the probabilities no higher than before."""
    problem = at_risks(training, risks)
    chances = list(problem.chances)
    for c, risk in risks.items():
        error = np.sqrt(risk * (1 - risk) / chances[c].count)
        chances[c] = chances[c].at_risk(max(risk - margin * error, 0.0))
    return replace(problem, chances=tuple(chances))
