"""ASM-1 and CVaR serve as starts while they could win, which is mostly on few scenarios."""

import numpy as np

from ...scenarios.point import Point
from ...search.cvar_cuts import cvar_point
from ...search.state import Search
from ..move import Context, Move
from ..paper.active_set import ActiveSet, active_set

# With less work than this neither reaches a feasible point.
_LEAST_WORK = 120.0
# Neither moves risk between the rows of a joint constraint, so on more rows they do not catch up.
_MOST_ROWS = 100


class _OtherMethod(Move):
    work = 400.0
    runs_once = True

    def applies(self, context: Context) -> bool:
        rows = max((chance.terms.count for chance in context.whole.chances), default=0)
        if rows > _MOST_ROWS and context.search.best is not None and not context.has_time:
            return False
        is_affordable = context.has_easy_masters and self._own_work(context) >= _LEAST_WORK
        return bool(context.search.chances) and is_affordable

    def allowance(self, context: Context) -> float:
        return 2 * self._own_work(context)

    def _own_work(self, context: Context) -> float:
        # Without any answer, each further way to one is worth more.
        if context.search.best is None:
            return 10.0 * self.work
        return self.work * context.noise_share * context.effort

    def run(self, context: Context) -> None:
        search, point = context.search, None
        # On the stated problem they do just what they do as methods of their own.
        part = search.on(context.stated if search is context.whole else search.problem)
        with search.clock.allowance(self._own_work(context)):
            point = self.solve(part, np.inf if search.best is None else search.best.objective)
        if point is not None and search.is_better(point, search.best):
            search.offer(point)
            context.finish(point.x)

    def solve(self, search: Search, cutoff: float) -> Point | None:
        raise NotImplementedError


class ActiveSetStart(_OtherMethod):
    name = "asm-1"

    def solve(self, search: Search, cutoff: float) -> Point | None:
        return active_set(ActiveSet(search), cutoff)


class CvarStart(_OtherMethod):
    name = "cvar"

    def applies(self, context: Context) -> bool:
        is_curved = any(chance.terms.curves for chance in context.stated.chances)
        return super().applies(context) and not (is_curved and context.stated.nonconvex)

    def solve(self, search: Search, cutoff: float) -> Point | None:
        return cvar_point(search, cutoff)
