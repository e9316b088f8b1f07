"""Without an answer, these moves ease all rows and search for the least easing."""

from collections.abc import Callable

import numpy as np

from ...algebra.arrays import Array
from ...running.stops import Reason, Stop
from ...scenarios.point import Point
from ...search.elastic import penalised
from ...search.recovery import recover
from ...search.state import Search
from ..move import Context, Move
from .narrowing import narrowed

# Each further try gets this many times the effort, and its integer masters as many more nodes.
_GROWTH = 3.0
# The integer masters of the first try stop after this many nodes, as loose ones do.
_FIRST_NODES = 200
# A hard integer model takes this much work for a try, where a small one needs very little.
_WORK = 20_000.0


class EasedStart(Move):
    """Where the first finish is a dead end: let each row miss at a high price.

    Risk then moves to the rows that miss, and away from those where it saves least.
    `search_quickly` searches a continuous problem.
    """

    name = "eased start"
    work = np.inf
    runs_once = True

    def __init__(self, search_quickly: Callable[[Search], None]) -> None:
        self._search_quickly = search_quickly

    def applies(self, context: Context) -> bool:
        is_joint = any(chance.is_joint for chance in context.search.chances)
        return context.search.best is None and is_joint and not context.is_discrete

    def run(self, context: Context) -> None:
        whole, program = context.whole, context.whole.program
        # The whole objective for one spread of one row is far above any true price.
        price = float(np.abs(program.cost) @ np.maximum(np.abs(context.guide), program.unit)) or 1.0
        eased = whole.on(penalised(whole.problem, price))

        def stop_without_slack(point: Point) -> None:
            if not point.x[program.size :].any():
                raise _NoSlackLeft(point.x[: program.size])

        eased.on_best = stop_without_slack
        try:
            self._search_quickly(eased)
            x = None if eased.best is None else eased.best.x[: program.size]
        except _NoSlackLeft as found:
            x = found.x
        whole.log.phase = self.name
        if x is not None:
            whole.offer(whole.point_at(x))
            context.search = narrowed(whole, x, context.search)
            context.finish(x, rounds=2)


class _NoSlackLeft(Stop):
    """This ends the eased search at its first point that needs no easing."""

    def __init__(self, x: Array) -> None:
        super().__init__(Reason.SATISFIED, "A point meets the rows without easing.")
        self.x = x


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
        search = context.search
        effort = self._effort * min(2 * context.effort, 1.0)
        x = None
        self._effort *= _GROWTH
        with search.clock.loose(int(effort * _FIRST_NODES)), search.clock.allowance(effort * _WORK):
            x = recover(search, effort)
        context.whole.closest = search.closest
        if x is not None:
            search.offer(search.point_at(x))
            context.finish(x)
