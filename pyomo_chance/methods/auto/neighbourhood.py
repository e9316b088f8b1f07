"""These moves solve around the best point, with most integers and most scenarios decided."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array, starts_of
from ...algebra.formula import ONE
from ...scenarios.point import Point
from ...scenarios.problem import Problem
from ...search.finish import in_focus
from ...search.rounding import around_relaxation
from ...search.state import Search
from ..move import Context, Move
from .near_boundary import solve_near_boundary
from .row_risks import solve_with_row_risks

# Over all constraints, this many scenarios on each side of the boundary may change sides.
_SCENARIOS = 25
# Each constraint gets at least this many, or it could hardly move.
_FEWEST_SCENARIOS = 5
# A second look at the staircases takes this many times as many.
_DEEPER = 3
# Many short solves gain more than a long one, so each stops after this many nodes.
_NODES = 200
# A solve that ends within this work counts as easy.
_WORK_OF_A_SOLVE = 250.0
# With random right-hand sides, this share of the solves sums the rows' risks instead.
_BY_ROW_RISKS = 0.8
# So many integers are free at first, which most solves can search to the end.
_FIRST_FREE = 60
# With fewer free integers than this, nothing could change.
_FEWEST_FREE = 10
# Their number grows by this factor after an easy solve, and shrinks by it after a hard one.
_GROWTH = 1.4
# A solve around the relaxation of a large model stops at this gap, since the rest is slow.
_GAP_IF_LARGE = 3e-4
# The linear program of the staircases has some twenty rows for each row of a constraint. Beyond
# this many of those, it costs more than it gains over reallocation.
_MOST_ROWS = 200
# On more scenarios, continuous variables absorb what a change of discards could gain.
_MOST_SCENARIOS = 20_000


class Staircases(Move):
    """With fixed coefficients even a neighbourhood's relaxation is tight, and cheap."""

    name = "neighbourhood"
    work = 1_500.0
    patience = 2

    def __init__(self) -> None:
        self._size = _SCENARIOS

    def applies(self, context: Context) -> bool:
        search = context.search
        is_small = 0 < sum(chance.terms.count for chance in search.chances) <= _MOST_ROWS
        can_move = search.best is not None and not context.is_discrete
        return can_move and context.has_fixed_coefficients and (is_small or context.has_time)

    def run(self, context: Context) -> None:
        # The second turn looks deeper.
        size, self._size = self._size, _DEEPER * _SCENARIOS

        def walk(part: Search, x: Array) -> Point | None:
            part.offer(part.point_at(x))
            while (before := part.best) is not None:
                solve_near_boundary(part, before, size, None)
                if not part.is_better(part.best, before):
                    break
            return part.best

        assert context.search.best is not None
        in_focus(context.search, context.search.best.x, walk)


class Neighbourhood(Move):
    name = "neighbourhood"
    work = 1_600.0
    patience = 2

    def __init__(self) -> None:
        self._free, self._is_first = float(_FIRST_FREE), True

    def applies(self, context: Context) -> bool:
        search, masters = context.search, context.search.masters
        if search.best is None or search.problem.nonconvex or not search.chances:
            return False
        if context.is_beyond_the_solver:
            return False
        is_small = search.problem.most_scenarios <= _MOST_SCENARIOS
        is_useful = (context.is_discrete or context.has_time) and (
            is_small or search.program.integer.all()
        )
        return bool(is_useful) and masters.takes_integers and masters.limits_nodes

    def allowance(self, context: Context) -> float:
        return self.work * context.integer_effort

    def turns_without_gain(self, context: Context) -> int:
        """With all integers free, a second try would be the same."""
        count = context.search.program.integer.sum()
        return (1 if count <= self._free else self.patience) * (4 if context.has_time else 1)

    def run(self, context: Context) -> None:
        search = context.search
        until = context.search.clock.work + self.allowance(context) / 2
        while search.clock.work < until and not search.is_settled:
            was_whole = search.program.integer.sum() <= self._free
            before = search.best
            self._solve_one(context)
            if was_whole and not search.is_better(search.best, before):
                return

    def _solve_one(self, context: Context) -> None:
        search, best, program = context.search, context.search.best, context.search.program
        rng = search.rng
        assert best is not None
        is_fixed = program.integer & ~_chosen(context, best.x, int(self._free))
        is_wide = self._is_first and context.slow_relaxation is not None
        self._is_first = False
        if is_wide:
            # On a large model, a few integers chosen by chance seldom include those that matter.
            rounded = around_relaxation(program, context.guide)
            is_fixed &= (rounded.lower == best.x) & (rounded.upper == best.x)
        lower, upper = (np.where(is_fixed, best.x, side) for side in (program.lower, program.upper))
        restricted = replace(program, lower=lower, upper=upper)
        # A constraint whose variables are all fixed holds as it is.
        chances = [c for c in search.chances if (lower < upper)[list(c.terms.variables())].any()]
        part = search.on(search.problem.with_program(restricted).with_chances(chances))
        size = max(_SCENARIOS // max(len(chances), 1), _FEWEST_SCENARIOS)
        size *= int(rng.integers(1, 4)) if context.has_time else 1
        is_solved = False
        until = search.clock.work + _WORK_OF_A_SOLVE
        try:
            suits_row_risks = context.has_fixed_coefficients and context.is_discrete
            if suits_row_risks and is_wide:
                solve_with_row_risks(part, best, _NODES, _GAP_IF_LARGE)
            elif suits_row_risks and rng.random() < _BY_ROW_RISKS:
                is_solved = solve_with_row_risks(part, best, _NODES)
            else:
                is_solved = solve_near_boundary(part, best, size, _NODES)
            is_solved &= search.clock.work < until
        finally:
            search.offer(part.best)
            self._free = max(self._free * (_GROWTH if is_solved else 1 / _GROWTH), _FEWEST_FREE)


def _chosen(context: Context, x: Array, count: int) -> Array:
    """A mask of so many integers: those that differ from the guide, or some that share rows."""
    program, rng = context.search.program, context.search.rng
    if program.integer.sum() <= count:
        return program.integer
    if rng.random() < 0.5:
        priority = np.minimum(np.abs(x - context.guide), 0.5) + rng.random(len(x))
    else:
        priority = _linked(context.search.problem, count, rng) + rng.random(len(x)) / 2
    chosen = np.zeros(len(x), dtype=bool)
    chosen[np.argsort(np.where(program.integer, -priority, np.inf))[:count]] = True
    return chosen


def _linked(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """A mask that grows from one variable by whole rows, until it has so many integers."""
    program = problem.program
    row = [program.rows.row]
    column = [program.rows.column]
    first = len(program.rows)
    for terms in (chance.terms for chance in problem.chances):
        row.append(first + terms.row[terms.variable != ONE])
        column.append(terms.variable[terms.variable != ONE])
        first += terms.count
    rows, columns = np.concatenate(row), np.concatenate(column)
    starts = starts_of(rows, first)
    reached = np.zeros(program.size, dtype=bool)
    reached[rng.choice(np.flatnonzero(program.integer))] = True
    while (reached & program.integer).sum() < count:
        is_open = np.bincount(rows, ~reached[columns], first) > 0
        touching = rows[reached[columns] & is_open[rows]]
        if not len(touching):
            break
        chosen = rng.choice(touching)
        reached[columns[starts[chosen] : starts[chosen + 1]]] = True
    return reached
