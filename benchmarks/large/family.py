"""A family is a model, a planner's way to solve it, and an independent judge of any answer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

# A row that misses by no more than this holds.
SLACK = 1e-5
# The planner gives each solve of a bisection this many seconds.
_SECONDS = 3.0


class Verdict(NamedTuple):
    """Every model minimises."""

    objective: float
    risk: float


class Family(NamedTuple):
    model: Callable[[], Any]
    by_hand: Callable[[], Verdict | None]
    # It recounts a solved model with NumPy or SciPy alone.
    judge: Callable[..., Verdict]
    allowed_risk: float
    # For a rolling horizon: each moves the model on, and is followed by a further solve.
    rolls: Sequence[Callable[[Any], None]] = ()
    # Whether the judge takes the report after the model.
    reads_report: bool = False


def solve_plain(m: Any, seconds: float, **options: Any) -> bool:
    """Solve an ordinary model with HiGHS, and say whether it has an answer."""
    solver = pyo.SolverFactory("highs")
    results = solver.solve(m, load_solutions=False, timelimit=seconds, options=options)
    if len(results.solution):
        m.solutions.load_from(results)
    return bool(len(results.solution))


def values_of(variable: Any) -> np.ndarray:
    return np.array([member.value or 0.0 for member in variable.values()])


def attempt_with(
    certain: Callable[[], Any], rows: Callable[..., Any], judge: Callable[[Any], Verdict]
) -> Callable[[float], Verdict | None]:
    """`rows` gives the planner's rows, from the model and a safety factor."""

    def attempt(factor: float) -> Verdict | None:
        m = certain()
        m.cautious = pyo.ConstraintList(rule=rows(m, factor))
        return judge(m) if solve_plain(m, _SECONDS) else None

    return attempt


def best_by_bisection(
    attempt: Callable[[float], Verdict | None], risk: float, low: float, high: float, steps: int
) -> Verdict | None:
    """`attempt` tries a safety factor, and gives None if that leaves no answer."""
    safe = []
    for _ in range(steps):
        factor = (low + high) / 2
        verdict = attempt(factor)
        if verdict is not None and verdict.risk > risk + 1e-12:
            low = factor
        else:
            high = factor
            safe += [] if verdict is None else [verdict]
    return min(safe, default=None)
