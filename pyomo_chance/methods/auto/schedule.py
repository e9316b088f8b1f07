"""The schedule gets a feasible point first, then gives work to what gains until nothing does."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...algebra.accuracy import objective_size
from ...errors import ChanceError
from ...formulations.switches import NoFiniteM
from ...masters.base import LicenceLimit
from ...running.stops import GaveUp, OutOfWork, SolverCrashed, Stop
from ...scenarios.point import Point
from ..move import Context, Move
from .narrowing import Narrowed, narrowed

# A gain counts if it is this share of the objective for a unit of work: 0.02% a second.
_WORTHWHILE_RATE = 2e-7
# Integers gain more slowly by any method.
_WORTHWHILE_IF_DISCRETE = 4e-8
# With a time limit, the user has asked for nearly any gain.
_WORTHWHILE_WITH_TIME = 1e-10
# With integers, or with time, a gain of this share has the resting moves try again.
_WAKING_GAIN = 2e-4
# About ten minutes, after which a search without a time limit ends even if it still gains.
_MOST_WORK = 6e5


@dataclass(eq=False)
class _Record:
    """How a move has done."""

    move: Move
    # Its gain for its work, the latest turns counting most. An untried move comes first.
    rate: float = np.inf
    failures: int = 0

    def is_ready(self, context: Context) -> bool:
        if self.rate < np.inf and self.move.runs_once:
            return False
        return self.move.applies(context) and self.failures < self.move.turns_without_gain(context)


def run_schedule(context: Context, moves: Sequence[Move]) -> None:
    whole, clock = context.whole, context.whole.clock
    records = [_Record(move) for move in moves if move.kind in (None, whole.kind)]
    worthwhile = _WORTHWHILE_IF_DISCRETE if context.is_discrete else _WORTHWHILE_RATE
    worthwhile = _WORTHWHILE_WITH_TIME if context.has_time else worthwhile
    wakes = context.is_discrete or context.has_time
    until = np.inf if context.has_time else clock.work + _MOST_WORK
    failure: Exception | None = None
    while not whole.is_settled and clock.work < until and clock.work_left > 0:
        ready = [record for record in records if record.is_ready(context)]
        if not ready:
            break
        record = max(ready, key=lambda record: (-record.move.stage, record.rate))
        before, work_before = whole.best, clock.work
        try:
            failure = _take_turn(context, record.move) or failure
        except SolverCrashed as error:
            records.remove(record)
            _note_crash(context, record.move, str(error))
            # A solver that crashes twice is likely to be broken for good.
            if isinstance(failure, SolverCrashed):
                raise
            failure = error
        except (ChanceError, Stop, OutOfWork, Warning):
            raise
        except Exception as error:
            records.remove(record)
            note = _note_crash(context, record.move, f"It raised {error!r}.")
            # It may be a bug, which the filters of a test suite should be able to expose.
            warnings.warn(note, RuntimeWarning, stacklevel=1)
        gain = _gain(context, before)
        if gain > 0:
            context.leader = record.move
        rate = gain / (clock.work - work_before + 1)
        record.rate = rate if record.rate == np.inf else (record.rate + rate) / 2
        record.failures = 0 if rate > worthwhile else record.failures + 1
        if before is None:
            # Finding the first point says nothing of how well a move improves one.
            record.rate = 0.0
        if wakes and gain > _WAKING_GAIN:
            for other in records:
                last_try = max(other.move.turns_without_gain(context) - 1, 0)
                other.failures = min(other.failures, last_try)
    if isinstance(failure, SolverCrashed) and whole.best is not None:
        return
    if failure is not None and not whole.is_settled:
        raise failure


def _note_crash(context: Context, move: Move, cause: str) -> str:
    """Say in the report that the move has failed, and drop what it may have left half changed."""
    context.forget_pool()
    root = context.whole.root
    note = f'The search went on after its move "{move.name}" failed.'
    if note not in root.how_solved:
        root.how_solved = f"{root.how_solved} {note} {cause}".strip()
    return f"{note} {cause}"


def _take_turn(context: Context, move: Move) -> Exception | None:
    """A master that the solver gives up on ends the turn. Returns that, if the user must know."""
    whole, failure = context.whole, None
    whole.log.phase = move.name
    whole.clock.check_time()
    with context.attempt(), whole.clock.allowance(move.allowance(context)):
        try:
            move.run(context)
        except (GaveUp, LicenceLimit, NoFiniteM) as error:
            failure = error if move.is_essential else None
    while isinstance(context.search, Narrowed) and (x := context.search.outgrown_at) is not None:
        context.search = narrowed(whole, x, context.search)
        with context.attempt(), whole.clock.allowance(np.inf):
            context.finish(x, rounds=1)
    return failure


def _gain(context: Context, before: Point | None) -> float:
    """As a share of the objective."""
    best = context.whole.best
    if best is None or not context.whole.is_better(best, before):
        return 0.0
    if before is None:
        return 1.0
    gain = before.objective - best.objective
    return gain / max(objective_size(context.whole.program, best.objective), gain)
