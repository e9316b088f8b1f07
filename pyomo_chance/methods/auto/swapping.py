"""Local search over the discarded scenarios, with any integers held fixed."""

from ...search.pool import Pool
from ...search.state import Point
from ...search.swaps import Swapper
from .move import Move, Site

# A walk ends after this many tries without a record.
_PATIENCE = 300
# With less work than this, not even the dearest scenario is tried.
_LEAST_WORK = 10.0
# Given time, this many walks in a row may fail.
_TURNS_WITH_TIME = 4


class Swaps(Move):
    name, work = "swaps", 800.0

    def __init__(self) -> None:
        self._last_integers: bytes | None = None

    def applies(self, site: Site) -> bool:
        search = site.search
        if search.best is None or not search.chances or search.program.integer.all():
            return False
        # A second walk seldom beats the first, unless new integers have changed the ground.
        is_due = site.has_time or _integers(site) != self._last_integers
        return is_due and self.allowance(site) >= _LEAST_WORK

    def allowance(self, site: Site) -> float:
        return self.work * (1.0 if site.has_time else site.effort * site.noise_share)

    def turns_without_gain(self, site: Site) -> int:
        return _TURNS_WITH_TIME if site.has_time else 1

    def run(self, site: Site) -> None:
        assert site.search.best is not None
        self._last_integers = _integers(site)
        site.finish(site.search.best.x, _walk, rounds=1)


def _integers(site: Site) -> bytes:
    assert site.search.best is not None
    return site.search.best.x[site.search.program.integer].tobytes()


def _walk(pool: Pool, point: Point) -> None:
    until = pool.search.run.work_limit
    swapper = Swapper(pool, point)
    swapper.descend(until)
    swapper.wander(until, _PATIENCE)
