"""`auto` and the shorter searches are lists of moves, which one schedule runs for every kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...algebra.program import Rows
from ...formulations.quantiles import quantile_rows, worst_constants
from ...masters.base import LicenceLimit
from ...requirements import Counted, VariableProbability
from ...running.stops import GaveUp
from ...scenarios.problem import Problem
from ...search.conflict import find_conflict
from ...search.finish import finish_exactly
from ...search.recovery import recover
from ...search.relaxation import bound_by_relaxation, continuous_relaxation
from ...search.state import Search
from ..kinds.balls import Calibration, CvarDescent, LastStandIn, RelaxedGuide, StandInStarts
from ..kinds.cones import Cones
from ..kinds.probabilities import Balance, SharedBudget
from ..kinds.recourse import recourse_moves
from ..move import Context, Move, SlowRelaxation
from .active_set_start import ActiveSetStart
from .averaged_bound import AveragedBound
from .band_start import BandStart
from .cheap_starts import Corner, DiscardAtOnce, GivenStart, KeepAll
from .cone_start import ConeStart
from .integer_walk import IntegerWalk
from .local import LocalSearch, SmoothStart
from .margins import Margins
from .narrowing import narrowed
from .neighbourhood import Neighbourhood, Staircases
from .one_factor import OneFactor, OneFactorOnCore
from .proof import Bounds, IntegerBound, LongProof, OnlyWay, ShortProof
from .reallocation import Reallocation
from .recovering import EasedStart, Recovery
from .restart import Restart
from .schedule import run_schedule
from .swapping import Swaps

# In a quick search, each move gets this share of its usual work.
_QUICK_EFFORT = 0.15
# On the way to a guide it gets this share, since the first answer waits for that.
_GUIDING_EFFORT = 0.5
# A search that is repeated from its own answer makes so few kicks between two solves.
_FEW_KICKS = 8
# A relaxation that takes more work than this is kept, since solving it afresh would be slow.
_SLOW_RELAXATION = 400.0
# Saying how close an infeasible model comes gets this share of a recovery's effort.
_EXPLAINING_EFFORT = 0.2
# It stops after this much work, about five seconds, however large the model is.
_EXPLAINING_WORK = 5_000.0


def _starts() -> list[Move]:
    """Here and below, moves are listed in the order in which they get their first turn."""
    for_balls = [RelaxedGuide(), Calibration(), StandInStarts(), CvarDescent(), LastStandIn()]
    for_other_kinds = [Cones(), *recourse_moves(), Balance(), *for_balls]
    cheap = [SmoothStart(), GivenStart(), Corner(), KeepAll(), DiscardAtOnce()]
    dearer = [IntegerWalk(), Margins(_search_relaxed), ConeStart(), BandStart(), OnlyWay()]
    return [*for_other_kinds, *cheap, EasedStart(_search_eased), *dearer]


def auto(search: Search) -> None:
    has_time = search.clock.has_time_limit
    moves = [
        *_starts(),
        ShortProof(),
        IntegerBound(),
        SharedBudget(),
        Reallocation(),
        Staircases(),
        ActiveSetStart(),
        Swaps(),
        Neighbourhood(),
        Recovery(),
        Restart(stage=0, failures=6),
        OneFactor(),
        OneFactorOnCore(),
        Bounds(),
        AveragedBound(has_time),
        LongProof(),
        Restart(stage=2, failures=200),
    ]
    _search(search, moves, auto, effort=1.0, has_time=has_time)
    can_explain = search.is_plain and not search.masters.solves_locally(search.problem)
    if search.best is None and search.explains and can_explain:
        _explain(search)


def quick_search(search: Search) -> None:
    """The starts, and a short descent."""
    moves = [*_starts(), Reallocation(), Staircases(), Swaps(), Recovery()]
    _search(search, moves, quick_search, _QUICK_EFFORT)


def brief_search(search: Search) -> None:
    """The same without any large master, for a problem that is solved again and again."""
    moves = [*_starts(), Reallocation(_FEW_KICKS), Swaps(), Recovery()]
    _search(search, moves, brief_search, _QUICK_EFFORT)


def search_with_chooser(search: Search, chooser: Callable[[Search], None]) -> None:
    """For a problem with recourse, in which another method chooses the scenarios to give up."""
    _search(
        search,
        [*recourse_moves(chooser), OnlyWay()],
        auto,
        1.0,
        search.parent is None and search.clock.has_time_limit,
    )


def _search_eased(search: Search) -> None:
    _search(search, [DiscardAtOnce(), Reallocation()], _search_eased, effort=1.0)


def _search_relaxed(search: Search) -> None:
    moves = [DiscardAtOnce(), EasedStart(_search_eased), ConeStart(), BandStart(), Reallocation()]
    _search(search, moves, _search_relaxed, _GUIDING_EFFORT)


def _search(
    search: Search,
    moves: list[Move],
    again: Callable[[Search], None],
    effort: float,
    has_time: bool = False,
) -> None:
    with _with_quantile_rows(search) as whole:
        whole.log.phase = "relaxation"
        guide = np.clip(0.0, whole.program.lower, whole.program.upper)
        pool, before = None, whole.clock.work
        is_local = whole.masters.solves_locally(whole.problem)
        if is_local:
            # The other counted moves and the proofs solve dozens of masters, each a whole descent.
            moves = [LocalSearch(), *(move for move in moves if move.kind not in (None, Counted))]
        elif whole.is_plain:
            with suppress(GaveUp):
                pool, point = continuous_relaxation(whole)
                guide = guide if point is None else point.x
        elif whole.kind is VariableProbability:
            bound_by_relaxation(whole)
        work = whole.clock.work - before
        if not whole.is_settled:
            part = whole if is_local else narrowed(whole, guide, whole)
            searches = again, quick_search, brief_search
            context = Context(whole, search.problem, part, guide, effort, has_time, *searches)
            if pool is not None and work > _SLOW_RELAXATION and context.is_discrete:
                context.slow_relaxation = SlowRelaxation(pool, work)
            run_schedule(context, moves)
    if search.best is None and not (search.why_no_answer or search.is_infeasible):
        search.why_no_answer = search.kind.NO_ANSWER
        if search.is_plain and not search.chances:
            search.why_no_answer = "The solver found no point, and no proof that there is none."


@contextmanager
def _with_quantile_rows(search: Search) -> Iterator[Search]:
    """The search with valid quantile rows, and without the constraints that those settle."""
    problem = _reduced(search)
    if problem is search.problem:
        yield search
        return
    reduced = search.in_place_of(problem)
    reduced.on_best = search.on_best
    try:
        yield reduced
    finally:
        search.raise_bound(reduced.bound)
        search.take_notes_from(reduced)
        search.estimate = reduced.estimate
        accepted = search.offer(reduced.best)
    if reduced.best is not None and not accepted and search.is_plain:
        # The solver's tolerance let a quantile row slip.
        with search.clock.loose():
            finish_exactly(search, reduced.best.x)


def _reduced(search: Search) -> Problem:
    problem, counted = search.problem, search.requirements[-1]
    rows: list[Rows] = []
    settled = set()
    for c in counted.numbers if isinstance(counted, Counted) else ():
        chance = problem.chances[c]
        tails = {} if chance.is_void else worst_constants(chance, problem.program.size)
        rows += [quantile_rows(chance, tails)] if tails else []
        if chance.is_void or (tails and not chance.is_joint):
            settled.add(c)
    if not settled and not rows:
        return problem
    remaining = [c for c in range(len(problem.chances)) if c not in settled]
    return problem.with_program(problem.program.with_rows(*rows)).with_only(remaining)


def _explain(search: Search) -> None:
    """Without an answer, the user still wants to know how close it came, and what is in the way."""
    run = search.run
    run.log.phase = "recovery"
    with suppress(GaveUp, LicenceLimit), run.clock.loose(), run.clock.allowance(_EXPLAINING_WORK):
        x = (
            recover(search, _EXPLAINING_EFFORT)
            if search.chances and search.closest is None
            else None
        )
        if x is None or not search.offer(search.point_at(x)):
            search.conflict = find_conflict(search)
