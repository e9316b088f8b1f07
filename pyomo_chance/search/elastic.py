"""To get feasible, an elastic problem minimises the amount by which the rows are eased.

It is a chance-constrained problem itself, and one without dead ends.
"""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..scenarios.point import Point
from ..scenarios.problem import Problem

# Small, so that the mean easing only decides among points whose largest easing is nearly the least.
_WEIGHT_OF_THE_MEAN = 0.1


def elastic(problem: Problem) -> Problem:
    t = problem.program.size
    program = problem.program.with_columns(1, 0.0, np.inf).with_cost(np.eye(1, t + 1, t)[0])
    chances = (replace(c, terms=c.terms.plus(t, -c.scale), normal=None) for c in problem.chances)
    return problem.with_program(program).with_chances(chances)


def evenly_elastic(problem: Problem) -> Problem:
    """A t for each constraint: the largest counts most, and none is larger than it needs to be."""
    count, largest = len(problem.chances), problem.program.size
    own = largest + 1 + np.arange(count)
    columns = np.column_stack([np.full(count, largest), own]).ravel()
    rows = Rows.at_most(
        np.arange(count).repeat(2), columns, np.tile([-1.0, 1.0], count), np.zeros(count)
    )
    cost = np.concatenate([np.zeros(largest), [1.0], np.full(count, _WEIGHT_OF_THE_MEAN / count)])
    program = problem.program.with_columns(count + 1, 0.0, np.inf).with_rows(rows).with_cost(cost)
    chances = (
        replace(c, terms=c.terms.plus(int(t), -c.scale), normal=None)
        for c, t in zip(problem.chances, own, strict=True)
    )
    return problem.with_program(program).with_chances(chances)


def penalised(problem: Problem, price: float) -> Problem:
    """The problem with a slack for each row, which costs this much for each spread of that row."""
    program, chances = problem.program, []
    for chance in problem.chances:
        slacks = program.size + np.arange(chance.terms.count)
        chances.append(replace(chance, terms=chance.terms.plus(slacks, -chance.scale), normal=None))
        program = program.with_columns(len(slacks), 0.0, np.inf)
    cost = np.append(problem.program.cost, np.full(program.size - problem.program.size, price))
    return problem.with_program(replace(program, cost=cost)).with_chances(chances)


def without_slack(point: Point | None) -> Array | None:
    """A point of the elastic problem as one of the original, if it needs no easing."""
    return point.x[:-1] if point is not None and point.x[-1] <= 1e-10 else None
