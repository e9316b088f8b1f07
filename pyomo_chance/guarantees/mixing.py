"""This module finds one point at which each constraint is as safe as at some points of its own.

A *loading* is a variable that multiplies a random term, or stands in a curve. If the loadings of x
are ``sum(share[i] * anchor[i])`` with shares of at least 0, and the rest of each row is no larger
than that sum of the anchors', then a scenario that fails at x fails at one of the anchors. This
holds in every scenario, seen or not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, variables_of
from ..algebra.program import Program, Rows
from ..running.stops import GaveUp
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms
from ..search.state import Search
from .correction import solve_in_time

# An integer program with its chance constraints replaced by anchors gets this much work.
_MOST_WORK = 5_000.0
# With a time limit, the other constraints get this share of what is left.
_SHARE_OF_TIME = 0.8


def loading_columns(terms: Terms) -> Array:
    linear = terms.variable[(terms.feature != ONE) & (terms.variable != ONE)].tolist()
    return np.array(sorted(set(linear).union(*map(variables_of, terms.curves.values()))), int)


def groups_of(problem: Problem, numbers: Iterable[int]) -> list[list[int]]:
    """These chance constraints, with those together that are linked by a loading that can move."""
    is_free = problem.program.lower < problem.program.upper
    groups: list[tuple[set[int], list[int]]] = []
    for c in numbers:
        columns = loading_columns(problem.chances[c].terms)
        own, members = set(columns[is_free[columns]].tolist()), [c]
        for linked in [group for group in groups if group[0] & own] if own else ():
            groups.remove(linked)
            own, members = own | linked[0], linked[1] + members
        groups.append((own, members))
    return [members for _, members in groups]


def mixed_point(
    search: Search,
    anchors: dict[int, list[Array]],
    solve_others: Callable[[Search], None] | None = None,
    risks: dict[int, float] | None = None,
) -> Point | None:
    """The best point that is, for each of some constraints, as safe as its anchors.

    `solve_others` searches what is left of the problem. `risks` limit variable probabilities.
    """
    problem = search.problem
    blocks = []
    point = None
    lower, upper = search.program.lower.copy(), search.program.upper.copy()
    for c, column in problem.probability_columns.items():
        if c in anchors:
            most = 1 - risks[c] if risks else anchors[c][0][column]
            upper[column] = min(upper[column], most)
    if with_recourse := anchors.keys() & set(problem.with_recourse):
        # A scenario's recourse is sure to carry over only if all that it sees stays as it is.
        is_seen = problem.seen_by_recourse()
        lower[is_seen] = upper[is_seen] = anchors[min(with_recourse)][0][is_seen]
        problem = replace(problem.with_void(problem.with_recourse), stage=None)
    program = replace(search.program, lower=lower, upper=upper)
    for c in anchors.keys() - with_recourse:
        program, rows = _as_safe_as(program, search.chances[c].terms, np.array(anchors[c]))
        blocks += rows
    rest = search.on(problem.with_void(anchors).with_program(program.with_rows(*blocks)))
    if (lower > upper).any():
        return None
    with suppress(GaveUp):
        if solve_others is None:
            with search.clock.loose(), search.clock.allowance(_MOST_WORK):
                point = rest.solve(rest.program, offers=False)[1]
        else:
            # It uses all the time that it is given, and its answer has yet to be checked.
            solve_in_time(rest, solve_others, _SHARE_OF_TIME)
            point = rest.best
    return None if point is None else search.own_part_of(point)


def duals_at(search: Search, point: Point) -> Array | None:
    """The point's own, or else those that hold while every constraint stays as safe as it is."""
    if point.duals is not None or search.program.is_discrete:
        return point.duals
    with search.clock.until(np.inf):
        solved = mixed_point(search, {c: [point.x] for c in range(len(search.chances))})
    return None if solved is None else solved.duals


def _as_safe_as(program: Program, terms: Terms, anchors: Array) -> tuple[Program, list[Rows]]:
    """The program with a column for each share, and the rows that it needs."""
    linear, count = replace(terms, curves={}), terms.count
    certain = linear.instantiate(np.zeros((count, terms.width)), np.arange(count))
    activities = np.array([certain.activity(anchor) for anchor in anchors])
    is_plain = terms.has_fixed_coefficients
    blocks = [replace(certain, upper=activities.max(axis=0)).select(is_plain)]
    if is_plain.all():
        return program, blocks
    shares = program.size + np.arange(len(anchors))
    columns = loading_columns(terms)

    def less_the_sum(rows: Rows, values: Array) -> Rows:
        anchor, row = np.nonzero(values)
        return rows.plus(shares[anchor], -values[anchor, row], row)

    blocks.append(less_the_sum(certain, activities - certain.upper).select(~is_plain))
    loadings = Rows.empty(len(columns)).plus(columns, 1.0)
    blocks.append(less_the_sum(loadings, anchors[:, columns]).equalities())
    is_alone = (terms.feature != ONE) & (terms.variable == ONE) & ~is_plain[terms.row]
    if terms.curves or is_alone.any():
        # Neither a curve nor a random term on its own scales with the variables.
        blocks.append(
            Rows.at_most(0 * shares, shares, np.ones(len(shares)), np.ones(1)).equalities()
        )
    return program.with_columns(len(shares), 0.0, np.inf), blocks
