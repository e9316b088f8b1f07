"""Without an answer, this move eases all rows and searches for the least easing."""

import numpy as np

from ...search.recovery import recover
from ..move import Context, Move

# Each further try gets this many times the effort, and its integer masters as many more nodes.
_GROWTH = 3.0
# The integer masters of the first try stop after this many nodes, as loose ones do.
_FIRST_NODES = 200
# A hard integer model takes this much work for a try, where a small one needs very little.
_WORK = 20_000.0


class Recovery(Move):
    name = "recovery"
    work = np.inf

    def __init__(self) -> None:
        self._effort = 1.0

    def applies(self, context: Context) -> bool:
        return context.search.best is None and bool(context.search.chances)

    def turns_without_gain(self, context: Context) -> int:
        return 1 if context.effort < 1 else 3 if context.has_time else 2

    def run(self, context: Context) -> None:
        search, effort, x = context.search, self._effort * min(2 * context.effort, 1.0), None
        self._effort *= _GROWTH
        with search.clock.loose(int(effort * _FIRST_NODES)), search.clock.allowance(effort * _WORK):
            x = recover(search, effort)
        context.whole.closest = search.closest
        if x is not None:
            search.offer(search.point_at(x))
            context.finish(x)
