"""This move exchanges discarded scenarios, with any integers held fixed."""

from ...scenarios.point import Point
from ...search.pool import Pool
from ...search.swaps import Swapper
from ..move import Context, Move

# A walk ends after this many tries without a record.
_PATIENCE = 300
# With less work than this, not even the dearest scenario is tried.
_LEAST_WORK = 10.0
# Given time, this many walks in a row may fail.
_TURNS_WITH_TIME = 4


class Swaps(Move):
    name = "swaps"
    work = 800.0

    def __init__(self) -> None:
        self._last_integers: bytes | None = None

    def applies(self, context: Context) -> bool:
        search = context.search
        if search.best is None or not search.chances or search.program.integer.all():
            return False
        # A second walk seldom beats the first, unless new integers have changed the ground.
        is_due = context.has_time or _integers(context) != self._last_integers
        return is_due and self.allowance(context) >= _LEAST_WORK

    def allowance(self, context: Context) -> float:
        return self.work * (1.0 if context.has_time else context.effort * context.noise_share)

    def turns_without_gain(self, context: Context) -> int:
        return _TURNS_WITH_TIME if context.has_time else 1

    def run(self, context: Context) -> None:
        assert context.search.best is not None
        self._last_integers = _integers(context)
        context.finish(context.search.best.x, _walk, rounds=1)


def _integers(context: Context) -> bytes:
    assert context.search.best is not None
    return context.search.best.x[context.search.program.integer].tobytes()


def _walk(pool: Pool, point: Point) -> None:
    until = pool.search.clock.work_limit
    swapper = Swapper(pool, point)
    swapper.descend(until)
    swapper.wander(until, _PATIENCE)
