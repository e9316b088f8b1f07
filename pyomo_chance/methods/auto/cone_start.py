"""Wide models start from each row's mean plus a safety factor times its standard deviation.

Band rows and the finish learn a quantile cut by cut, which is slow with hundreds of variables. A
cone knows at once how a row's spread depends on them, so only the factors are left to find.
"""

from __future__ import annotations

import numpy as np

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array
from ...algebra.formula import ONE
from ...masters.conic import is_conic
from ...search.safety_factors import SafetyFactors
from ...search.state import Search
from ..move import Context, Move
from .narrowing import narrowed

# A model is wide if at least so many variables have random coefficients.
_MANY_VARIABLES = 80
# With fewer rows than this, cuts learn their quantiles quickly enough.
_MANY_ROWS = 20
# The factors settle in two or three solves. The others are for a first guess that is far off.
_MOST_SOLVES = 8
# The offsets follow the prices in this many solves. After that only the levels move.
_SOLVES_BY_PRICE = 2
# The factors aim this many times its root below a budget, about the noise from solve to solve.
_MARGIN = 0.6
# However often they overspend it, they aim at this share at least.
_LEAST_SHARE = 0.5
# Another solve must promise this share of the objective.
_WORTHWHILE_GAIN = 1e-3
# Where safety costs little, this share of the gap to the bound is enough.
_SHARE_OF_THE_GAP = 0.02
# A finish loses little from a point that fails up to this many times its budget.
_SMALL_EXCESS = 1.3
# Factors that leave no point shrink to this share.
_RETREAT = 0.75
# The moves that follow get their usual work if the cones took this much, and otherwise less.
_WORK_FOR_FULL_EFFORT = 15_000.0
# The key of the last factors among what a run has learned.
FACTORS = "safety factors"


def is_wide(context: Context) -> bool:
    """Whether the cone start suits the model."""
    search = context.whole
    if search.start is not None and FACTORS not in search.run.learned:
        # The start came from other moves, so those suit the model.
        return False
    is_random = np.zeros(search.program.size + 1, dtype=bool)
    rows = 0
    for chance in search.chances:
        terms = chance.terms
        if terms.curves or (chance.keeps_all and not chance.is_guard):
            return False
        is_random[terms.variable[terms.feature != ONE]] = True
        rows += int((~terms.has_fixed_coefficients).sum())
    if rows < _MANY_ROWS or is_random[:ONE].sum() < _MANY_VARIABLES:
        return False
    return search.problem.nonconvex is None and is_conic(search.program)


class ConeStart(Move):
    name = "cone start"
    work = np.inf
    runs_once = True
    # On such a model, every other start takes longer to its first point.
    stage = -1

    def applies(self, context: Context) -> bool:
        return is_wide(context)

    def run(self, context: Context) -> None:
        search, clock = context.whole, context.whole.clock
        before = clock.work
        guide = context.guide if search.start is None else np.nan_to_num(search.start)
        x = _solve_cones(search, guide[: search.program.size])
        if x is None:
            return
        spent = clock.work - before
        context.search = narrowed(search, x, search)
        if search.best is None or search.is_better(search.point_at(x), search.best):
            with clock.allowance(np.inf if search.best is None else spent):
                context.finish(x, rounds=1)
        if search.best is not None and not context.has_time:
            # What is left to gain is mostly the sample's noise, and dear at this width.
            context.effort *= min(spent / _WORK_FOR_FULL_EFFORT, 1.0)


def _solve_cones(search: Search, guide: Array) -> Array | None:
    """Offer the points of ever better factors, and return the last."""
    factors = SafetyFactors(search, search.run.learned.get(FACTORS))
    factors.watch_rows_near(guide)
    budgets = np.array([chance.budget for chance in search.chances])
    x, margins = None, _MARGIN / np.sqrt(np.maximum(budgets, 1))
    for solves in range(_MOST_SOLVES):
        if (point := factors.solve()) is None:
            if x is not None:
                break
            factors.retreat(_RETREAT)
            continue
        x = search.estimate = point.x
        shares = np.maximum(1 - margins, _LEAST_SHARE)
        gain = factors.refit(x, shares, by_price=solves < _SOLVES_BY_PRICE)
        search.run.learned[FACTORS] = factors.learned
        if (factors.violations <= budgets).all():
            search.offer(search.point_at(x))
        overspends = factors.failures > budgets
        margins = np.where(overspends & (solves > 0), 2 * margins, margins)
        # Rows that the solver's tolerance lets slip need a finish, which mends a small excess too.
        slips = (factors.violations > 2 * factors.failures).any()
        needs_a_finish = slips and (factors.failures <= _SMALL_EXCESS * budgets).all()
        size = objective_size(search.program, point.objective)
        gap = point.objective - search.bound
        is_small = abs(gain) <= min(_WORTHWHILE_GAIN * size, _SHARE_OF_THE_GAP * max(gap, 0.0))
        if (is_small and needs_a_finish) or ((is_small or gain < 0) and not overspends.any()):
            break
    return x
