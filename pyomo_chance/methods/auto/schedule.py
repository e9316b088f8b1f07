"""The loop of `auto`: a feasible point first, then work to what gains, until nothing does."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...algebra.accuracy import objective_size
from ...masters.base import LicenceLimit
from ...search.state import GaveUp, Point
from .move import Move, Site
from .narrowing import Narrowed, narrowed

# A gain counts if it is this share of the objective for a unit of work: 0.02% a second. Integers
# gain more slowly by any method, and with a time limit the user has asked for more.
_WORTHWHILE_RATE, _WORTHWHILE_IF_DISCRETE, _WORTHWHILE_WITH_TIME = 2e-7, 4e-8, 1e-10
# With integers, or with time, a gain of this share has the resting moves try again.
_WAKING_GAIN = 2e-4
# About ten minutes, after which a search without a time limit ends even if it still gains.
_MOST_WORK = 6e5


@dataclass
class _Record:
    """How a move has done."""

    move: Move
    # Its gain for its work, the latest turns counting most. An untried move comes first.
    rate: float = np.inf
    failures: int = 0

    def is_ready(self, site: Site) -> bool:
        if self.rate < np.inf and self.move.runs_once:
            return False
        return self.move.applies(site) and self.failures < self.move.turns_without_gain(site)


def run_schedule(site: Site, moves: Sequence[Move]) -> None:
    whole, run, records = site.whole, site.whole.run, [_Record(move) for move in moves]
    worthwhile = _WORTHWHILE_IF_DISCRETE if site.is_discrete else _WORTHWHILE_RATE
    worthwhile = _WORTHWHILE_WITH_TIME if site.has_time else worthwhile
    wakes = site.is_discrete or site.has_time
    until = np.inf if site.has_time else run.work + _MOST_WORK
    while not whole.is_settled and run.work < until and run.work_left > 0:
        ready = [record for record in records if record.is_ready(site)]
        if not ready:
            return
        record = max(ready, key=lambda record: (-record.move.stage, record.rate))
        before, work_before = whole.best, run.work
        _take_turn(site, record.move)
        gain = _gain(site, before)
        rate = gain / (run.work - work_before + 1)
        record.rate = rate if record.rate == np.inf else (record.rate + rate) / 2
        record.failures = 0 if rate > worthwhile else record.failures + 1
        if before is None:
            # Finding the first point says nothing of how well a move improves one.
            record.rate = 0.0
        for other in records if wakes and gain > _WAKING_GAIN else ():
            other.failures = min(other.failures, max(other.move.turns_without_gain(site) - 1, 0))


def _take_turn(site: Site, move: Move) -> None:
    """A master that the solver gives up on ends the turn, and never the search."""
    run = site.whole.run
    run.phase = move.name
    run.check_clock()
    with suppress(GaveUp, LicenceLimit), run.loose(), run.allowance(move.allowance(site)):
        move.run(site)
    while isinstance(site.search, Narrowed) and (x := site.search.outgrown_at) is not None:
        site.search = narrowed(site.whole, x, site.search)
        with suppress(GaveUp, LicenceLimit), run.loose(), run.allowance(np.inf):
            site.finish(x, rounds=1)


def _gain(site: Site, before: Point | None) -> float:
    """As a share of the objective."""
    best = site.whole.best
    if best is None or not site.whole.is_better(best, before):
        return 0.0
    if before is None:
        return 1.0
    gain = before.objective - best.objective
    return gain / max(objective_size(site.whole.program, best.objective), gain)
