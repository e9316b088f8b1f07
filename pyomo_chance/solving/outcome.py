"""An outcome is what a solve claims, for the gate to check. Those of a model's parts add up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ..algebra.arrays import Array
from ..running.log import Step
from ..scenarios.point import Point
from ..search.state import Conflict
from .parts import Part

# Of the parts' statuses, the first in this order is the whole's.
_PRECEDENCE = (
    *("infeasible", "userInterrupt", "solverFailure", "maxTimeLimit", "noSolution"),
    *("unbounded", "feasible", "optimal"),
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Objective and bound are minimised."""

    # The name of a Pyomo termination condition.
    status: str
    message: str
    point: Point | None
    bound: float
    closest: Array | None
    # For an unbounded model: a feasible point, and a direction in which it improves for ever.
    evidence: tuple[Array, Array] | None = None
    # Without an answer: the chance constraints and ordinary rows that seem to rule each other out.
    conflict: Conflict | None = None
    # How many fresh draws of the recourse were checked, if the time allowed only some.
    draws_with_recourse: int | None = None
    solves: int = 0
    seconds: float = 0.0
    history: list[Step] = field(default_factory=list)


def joined(outcomes: Sequence[Outcome], parts: Sequence[Part]) -> Outcome:
    """An interrupt leaves the later parts without an outcome."""
    if len(parts) == 1:
        return outcomes[0]
    is_complete = len(outcomes) == len(parts)
    status = min((own.status for own in outcomes), key=_PRECEDENCE.index)
    messages = dict.fromkeys(own.message for own in outcomes if own.message)
    bounds = [own.bound for own in outcomes] + [-np.inf] * (not is_complete)
    points = [own.point for own in outcomes if own.point is not None]
    point = closest = evidence = conflict = None
    if len(points) == len(parts):
        duals = [own.duals for own in points if own.duals is not None]
        recourses = [own.recourse for own in points if own.recourse is not None]
        point = Point(
            np.sum([own.x for own in points], axis=0),
            sum(own.objective for own in points),
            np.sum(duals, axis=0) if len(duals) == len(points) else None,
            reduce(np.add, recourses) if recourses else None,
        )
    elif is_complete:
        reached = [x for own in outcomes if (x := _reached(own)) is not None]
        closest = np.sum(reached, axis=0) if len(reached) == len(parts) else None
    for own, part in zip(outcomes, parts, strict=False):
        if own.evidence is not None and closest is not None:
            evidence = closest, own.evidence[1]
        if own.conflict is not None and own.point is None:
            conflict = own.conflict._replace(
                chances=[part.numbers[c] for c in own.conflict.chances]
            )
    return Outcome(
        status,
        " ".join(messages),
        point,
        np.inf if np.inf in bounds else sum(bounds),
        None if evidence else closest,
        evidence,
        conflict,
        min(filter(None, (own.draws_with_recourse for own in outcomes)), default=None),
    )


def _reached(outcome: Outcome) -> Array | None:
    if outcome.point is not None:
        return outcome.point.x
    return outcome.closest if outcome.evidence is None else outcome.evidence[0]
