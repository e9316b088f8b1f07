"""These moves search a problem in which some probabilities are variables.

They move the risks and the point together on the stand-in, which is trusted near the present risks
only. Each of its answers is recounted.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...algebra.arrays import Array
from ...requirements import VariableProbability
from ...requirements.variable_probability import Risks
from ...running.stops import OutOfTime
from ...scenarios.point import Point
from ...scenarios.problem import Problem
from ...search.probabilities import offer_with_shares
from ...search.state import Search
from ..auto.near_boundary import solve_near_boundary
from ..move import Context, Move

# The search starts at this usual risk, unless the model allows less.
_FIRST_RISK = 0.1
# At first a step may change a risk by this factor, within which quantiles are a fair guide.
_WIDEST = 4.0
# The factor shrinks, and at this one no step changes the objective much.
_NARROWEST = 1.03
# The factor has usually shrunk that far in half as many steps.
_MOST_STEPS = 16
# With more failures than this, a longer search hardly changes a share.
_MANY_FAILURES = 2_000
# So many solves may look for the first point.
_MOST_STARTS = 4
# A search that is given time uses all of it, so the last one leaves this share to the exact model.
_SHARE_OF_TIME = 0.5
# In a neighbourhood, this many scenarios of all constraints together may change sides.
_NEAR = 100
# One neighbourhood gets this many nodes.
_NODES = 200


class Balance(Move):
    """Step on the stand-in for as long as that gains, and then search longer at the last risks."""

    name = "probabilities"
    work = np.inf
    runs_once = True
    kind = VariableProbability

    def run(self, context: Context) -> None:
        search, problem = context.whole, context.whole.problem
        if (first := _first_point(context)) is None:
            return
        (x, risks), width = first, _WIDEST
        for _ in range(_MOST_STEPS):
            before = search.best
            stand_in = search.requirement(VariableProbability).stand_in(x, risks, width)
            point = _try(context, stand_in, context.search_briefly, x)
            moved = risks if point is None else problem.risks_at(point.x)
            if point is not None and not search.is_better(search.best, before):
                # The quantiles were a poor guide, or the shares fell short of what the rows need.
                fixed = problem.at_risks(moved)
                point = _try(context, fixed, context.search_briefly, point.x) or point
            has_gained = search.is_better(search.best, before)
            change = _change(problem, risks, moved)
            if search.best is not None and has_gained:
                x, risks = search.best.x, problem.risks_at(search.best.x)
            elif search.best is None and point is not None:
                x, risks = point.x[: problem.program.size], moved
            if not has_gained:
                width = np.sqrt(min(width, change))
            elif change < 0.9 * width:
                width = min(np.sqrt(width), change**2)
            if search.is_settled:
                return
            if width < _NARROWEST:
                break
        _polish(context, x, risks)


class SharedBudget(Move):
    """Constraints that share a budget of risk trade single scenarios, in an exact model of those.

    The stand-in's risks are continuous, so it leaves each constraint part of a scenario unused.
    """

    name = "neighbourhood"
    work = 3_000.0
    kind = VariableProbability

    def applies(self, context: Context) -> bool:
        search, masters = context.whole, context.whole.masters
        if search.best is None or search.problem.nonconvex or _most_sharing(search.problem) < 2:
            return False
        has_balls = any(chance.ball is not None for chance in search.chances)
        return masters.takes_integers and masters.limits_nodes and not has_balls

    def run(self, context: Context) -> None:
        search = context.whole
        assert search.best is not None
        solve_near_boundary(search, search.best, _NEAR // len(search.chances), _NODES)


def _polish(context: Context, x: Array, risks: Risks) -> None:
    search, problem, program = context.whole, context.whole.problem, context.whole.program
    last = problem.at_risks(risks)
    priced = set(np.flatnonzero(program.cost))
    if program.is_linear and priced <= set(problem.probability_columns.values()):
        has_many = min(last.chances[c].budget for c in risks) > _MANY_FAILURES
        if has_many and not program.is_discrete and not context.has_time:
            return
        # The objective is the probabilities, so at fixed budgets nothing would be left to gain.
        last = search.requirement(VariableProbability).stand_in(x, risks, _WIDEST**0.25)
    try:
        with search.clock.until(search.clock.after_share(_SHARE_OF_TIME)):
            _try(context, last, context.search_again, x)
    except OutOfTime:
        search.clock.check_time()


def _most_sharing(problem: Problem) -> int:
    """The most probabilities that stand in one ordinary row."""
    rows = problem.program.rows
    columns = list(problem.probability_columns.values())
    return int(np.bincount(rows.row[np.isin(rows.column, columns)], minlength=1).max())


def _first_point(context: Context) -> tuple[Array, Risks] | None:
    """A point that comes as close to the first risks as it can, and the risks to go on from."""
    search, problem, size = context.whole, context.whole.problem, context.whole.program.size
    loosest = {c: problem.chances[c].risk for c in problem.probability_columns}
    # Constraints that can only share a budget start with equal parts of it.
    parts, found = max(_most_sharing(problem), 1), None
    risks = {c: min(risk / parts, _FIRST_RISK) for c, risk in loosest.items()}
    for _ in range(_MOST_STARTS):
        elastic = search.requirement(VariableProbability).with_easings(risks, least=0.0)
        cost = np.append(np.zeros(size), np.ones(elastic.program.size - size))
        elastic = elastic.with_program(elastic.program.with_cost(cost))
        point = _try(context, elastic, context.search_briefly, found and found[0])
        if point is None:
            break
        x = point.x[:size]
        failing = search.violations(x)
        reached = {c: failing[c] / problem.chances[c].total_mass for c in risks}
        risks = {c: min(max(risks[c], reached[c]), loosest[c]) for c in risks}
        found = x, risks
        if search.best is not None or point.objective <= 0:
            break
    return found


def _try(
    context: Context, problem: Problem, method: Callable[[Search], None], start: Array | None
) -> Point | None:
    """Search a problem whose first columns are the whole's, and offer what that gives."""
    search, size = context.whole, context.whole.program.size
    extra = (0, problem.program.size - size)
    part = search.on(problem, None if start is None else np.pad(start[:size], extra))
    try:
        with context.attempt():
            method(part)
    finally:
        if part.best is not None:
            offer_with_shares(search, search.own_part_of(part.best))
    return part.best


def _change(problem: Problem, before: Risks, after: Risks) -> float:
    """The largest factor between them. One scenario is added, so that a risk can leave zero."""
    ones = {c: 1 / problem.chances[c].count for c in before}
    ratios = np.array([(after[c] + one) / (before[c] + one) for c, one in ones.items()])
    return float(np.exp(np.abs(np.log(ratios)).max()))
