"""A point is a value for each variable, with what else is known there."""

from dataclasses import dataclass

from ..algebra.arrays import Array


@dataclass(frozen=True, eq=False)
class Point:
    x: Array
    objective: float
    # Of the model's own rows, where they were asked for and exist.
    duals: Array | None = None
    # The recourse, one line a scenario, once it has been worked out.
    recourse: Array | None = None
