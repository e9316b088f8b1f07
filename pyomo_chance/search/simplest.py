"""Among decision rules that do equally well on the scenarios, this finds the simplest.

It minimises the sum of the slopes' sizes, each times the standard deviation of what it multiplies.
The objective may not rise, the integers stay, and every scenario that holds must go on holding.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, variables_of
from ..algebra.program import Program, Rows
from ..formulations.extensive import Copies
from ..requirements import Counted, WithRecourse
from ..running.stops import GaveUp, OutOfTime
from ..scenarios.point import Point
from .pool import Pool
from .state import Search

# More slopes than this come from cones, which already avoid needless spread. Fitting so many to
# the scenarios would be slow, and would overfit.
_MOST_SLOPES = 150
# It is only a matter of taste, so it gets about a second of work.
_MOST_WORK = 1_000.0


def prefer_simple_rules(search: Search) -> None:
    if search.best is not None:
        search.offer(simplest(search, search.best), wins_ties=True)


def simplest(search: Search, point: Point) -> Point:
    """The point itself, if there are no slopes or no simpler ones are found in time."""
    slopes, program = search.problem.slopes, search.program
    if slopes is None or not point.x[slopes.columns].any():
        return point
    count = (program.lower < program.upper)[slopes.columns].sum()
    if count > _MOST_SLOPES or not all(map(_is_supported, search.requirements)):
        return point
    found = None
    with suppress(GaveUp, OutOfTime), search.clock.allowance(_MOST_WORK):
        found = _solved(search, search.completed(point))
    return point if found is None else replace(found, duals=point.duals)


def _is_supported(requirement: object) -> bool:
    if isinstance(requirement, WithRecourse):
        return requirement.is_small
    return isinstance(requirement, Counted)


def _solved(search: Search, point: Point) -> Point | None:
    problem = search.problem
    x = point.x
    copies = None
    assert problem.slopes is not None
    program = _no_worse_than(search.program, x)
    if (stage := problem.stage) is not None:
        assert point.recourse is not None
        copies = Copies(program, stage)
        x = np.append(x, point.recourse[np.ix_(copies.scenarios, copies.copied)])
        program = copies.program
        for c in stage.chances:
            terms = problem.chances[c].terms
            rows = copies.rows(terms)
            holds = (rows.misses(x) <= program.tolerance).reshape(-1, terms.count).all(axis=1)
            program = program.with_rows(rows.select(np.repeat(holds, terms.count)))
    program = _with_sizes_as_cost(program.with_integers_at(x), *problem.slopes)
    pool = Pool(search.on(problem.first_stage().with_program(program)), program)
    discarded = pool.nothing_discarded()
    for chance, mask in zip(pool.chances, discarded, strict=True):
        mask[chance.above(point.x).scenarios] = True
    if (found := pool.settle(discarded)) is None:
        return None
    simple = search.point_at(found.x[: search.program.size])
    if copies is None:
        return simple
    return search.requirement(WithRecourse).with_recourse(simple, copies.recourse_in(found.x))


def _no_worse_than(program: Program, x: Array) -> Program:
    """The variables of the objective's nonlinear part are fixed, and the rest becomes a row."""
    curved = set() if program.curve is None else variables_of(program.curve)
    if program.quadratic is not None:
        curved |= {*program.quadratic.first.tolist(), *program.quadratic.second.tolist()} - {ONE}
    is_fixed = np.isin(np.arange(program.size), list(curved))
    limit = Rows.dense(program.cost, program.cost @ x)
    return program.with_fixed(is_fixed, x).with_rows(limit)


def _with_sizes_as_cost(program: Program, columns: Array, deviations: Array) -> Program:
    sizes = program.size + np.arange(len(columns))
    program = program.with_columns(len(sizes), 0.0, np.inf)
    for sign in (1.0, -1.0):
        above = Rows.empty(len(sizes)).plus(columns, sign * deviations).plus(sizes, -1.0)
        program = program.with_rows(above)
    return program.with_cost(np.isin(np.arange(program.size), sizes) * 1.0)
