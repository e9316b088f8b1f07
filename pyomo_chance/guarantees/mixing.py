"""One point from many: each constraint is held to be as safe as at some points of its own.

A *loading* is a variable that multiplies a random term, or stands in a curve. If the loadings of x
are ``sum(share[i] * anchor[i])`` with shares of at least 0, and the rest of each row is no larger
than that sum of the anchors', then a scenario that fails at x fails at one of the anchors. This
holds in every scenario, seen or not.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, variables_of
from ..algebra.program import Program, Rows
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms
from ..search.state import GaveUp, Point, Search

# An integer program with its chance constraints replaced by anchors gets this much work.
_MOST_WORK = 5_000.0


def loading_columns(terms: Terms) -> Array:
    linear = terms.variable[(terms.feature != ONE) & (terms.variable != ONE)].tolist()
    return np.array(sorted(set(linear).union(*map(variables_of, terms.curves.values()))), int)


def groups_of(problem: Problem) -> list[list[int]]:
    """The chance constraints, with those together that are linked by a loading that can move."""
    is_free = problem.program.lower < problem.program.upper
    groups: list[tuple[set[int], list[int]]] = []
    for c, chance in enumerate(problem.chances):
        columns = loading_columns(chance.terms)
        own, members = set(columns[is_free[columns]].tolist()), [c]
        for linked in [group for group in groups if group[0] & own] if own else ():
            groups.remove(linked)
            own, members = own | linked[0], linked[1] + members
        groups.append((own, members))
    return [members for _, members in groups]


def mixed_point(search: Search, anchors: dict[int, list[Array]]) -> Point | None:
    """The best point that is, for each constraint, as safe as its anchors."""
    program, blocks = search.program, []
    for c, points in anchors.items():
        program, rows = _as_safe_as(program, search.chances[c].terms, np.array(points))
        blocks += rows
    program, run, point = program.with_rows(*blocks), search.run, None
    with suppress(GaveUp), run.loose(), run.allowance(_MOST_WORK):
        point = search.solve(run.masters.master(program), program, offers=False)[1]
    return point


def _as_safe_as(program: Program, terms: Terms, anchors: Array) -> tuple[Program, list[Rows]]:
    """The program with a column for each share, and the rows that it needs."""
    linear, count = replace(terms, curves={}), terms.count
    certain = linear.instantiate(np.zeros((count, terms.width)), np.arange(count))
    activities = np.array([certain.activity(anchor) for anchor in anchors])
    is_plain = terms.has_fixed_coefficients
    blocks = [replace(certain, upper=activities.max(axis=0)).select(is_plain)]
    if is_plain.all():
        return program, blocks
    shares, columns = program.size + np.arange(len(anchors)), loading_columns(terms)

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
