"""ASM-1 serves as a start while it could win, which is mostly on few scenarios."""

import numpy as np

from ..move import Context, Move
from ..paper.active_set import ActiveSet, active_set

# With less work than this it reaches no feasible point.
_LEAST_WORK = 120.0
# It moves no risk between the rows of a joint constraint, so on more rows it does not catch up.
_MOST_ROWS = 100


class ActiveSetStart(Move):
    name = "asm-1"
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
        # On the stated problem it does just what it does as a method of its own.
        part = search.on(context.stated if search is context.whole else search.problem)
        with search.clock.allowance(self._own_work(context)):
            cutoff = np.inf if search.best is None else search.best.objective
            point = active_set(ActiveSet(part), cutoff)
        if point is not None and search.is_better(point, search.best):
            search.offer(point)
            context.finish(point.x)
