"""`auto`, and the quick search that other methods start from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...algebra.program import Rows
from ...formulations.quantiles import quantile_rows, worst_constants
from ...masters.base import LicenceLimit
from ...scenarios.problem import Problem
from ...search.conflict import find_conflict
from ...search.finish import finish_exactly
from ...search.recovery import recover
from ...search.relaxation import continuous_relaxation
from ...search.state import GaveUp, Search
from .band_start import BandStart
from .cheap_starts import Corner, DiscardAtOnce, GivenStart, KeepAll
from .integer_walk import IntegerWalk
from .margins import Margins
from .move import Move, Site
from .narrowing import narrowed
from .neighbourhood import Neighbourhood, Staircases
from .other_methods import ActiveSetStart, CvarStart
from .proof import Bounds, IntegerBound, LongProof, Proof
from .reallocation import Reallocation
from .recovering import EasedStart, Recovery
from .restart import Restart
from .schedule import run_schedule
from .swapping import Swaps

# The share of its work that each move gets in the quick search, and on the way to a guide.
_QUICK_EFFORT, _GUIDING_EFFORT = 0.15, 0.5
# A search that is repeated from its own answer makes so few kicks between two solves.
_FEW_KICKS = 8
# Saying how close an infeasible model comes gets this share of a recovery's work.
_EXPLAINING_EFFORT, _EXPLAINING_WORK = 0.2, 5_000.0


def _starts() -> list[Move]:
    """Here and below, moves are listed in the order in which they get their first turn."""
    return [
        *(GivenStart(), Corner(), KeepAll(), DiscardAtOnce(), EasedStart(_search_eased)),
        *(IntegerWalk(), Margins(_search_relaxed), BandStart()),
    ]


def _quick_moves() -> list[Move]:
    return [*_starts(), Reallocation(), Staircases(), Swaps(), Recovery()]


def _all_moves() -> list[Move]:
    return [
        *_starts(),
        *(Proof(), IntegerBound(), Reallocation(), Staircases()),
        *(ActiveSetStart(), CvarStart(), Swaps(), Neighbourhood(), Recovery()),
        *(Restart(stage=0, failures=6), Bounds(), LongProof(), Restart(stage=2, failures=200)),
    ]


def auto(search: Search) -> None:
    _search(search, _all_moves, effort=1.0, uses_time=True)
    if search.best is None:
        search.message = "No start, and no recovery from one, met every chance constraint."
        if not search.chances:
            search.message = "The solver found no feasible point, and no proof that there is none."
        if search.run.explains:
            _explain(search)


def quick_search(search: Search) -> None:
    """The starts, and a short descent."""
    _search(search, _quick_moves, _QUICK_EFFORT, uses_time=False)


def quickest_search(search: Search) -> None:
    """The same without any large master, for a problem that is solved again and again."""

    def moves() -> list[Move]:
        return [*_starts(), Reallocation(_FEW_KICKS), Swaps(), Recovery()]

    _search(search, moves, _QUICK_EFFORT, uses_time=False)


def _search_eased(search: Search) -> None:
    _search(search, lambda: [DiscardAtOnce(), Reallocation()], effort=1.0, uses_time=False)


def _search_relaxed(search: Search) -> None:
    def moves() -> list[Move]:
        return [DiscardAtOnce(), EasedStart(_search_eased), BandStart(), Reallocation()]

    _search(search, moves, effort=_GUIDING_EFFORT, uses_time=False)


def _search(
    search: Search, moves: Callable[[], list[Move]], effort: float, uses_time: bool
) -> None:
    with _with_quantile_rows(search) as reduced:
        reduced.run.phase = "relaxation"
        guide = np.clip(0.0, reduced.program.lower, reduced.program.upper)
        with suppress(GaveUp):
            if (point := continuous_relaxation(reduced)) is not None:
                guide = point.x
        if not reduced.is_settled:
            has_time = uses_time and bool(np.isfinite(reduced.run.deadline))
            part = narrowed(reduced, guide, reduced)
            site = Site(reduced, search.problem, part, guide, effort, has_time)
            run_schedule(site, moves())


@contextmanager
def _with_quantile_rows(search: Search) -> Iterator[Search]:
    """The search with valid quantile rows, and without the constraints that those settle."""
    problem = _reduced(search.problem)
    if problem is search.problem:
        yield search
        return
    reduced = Search(search.run, problem, search.parent)
    reduced.on_best = search.on_best
    try:
        yield reduced
    finally:
        search.raise_bound(reduced.bound)
        search.closest = reduced.closest
        accepted = search.offer(reduced.best)
    if reduced.best is not None and not accepted:
        # The solver's tolerance let a quantile row slip.
        with search.run.loose():
            finish_exactly(search, reduced.best.x)


def _reduced(problem: Problem) -> Problem:
    rows: list[Rows] = []
    remaining = []
    for chance in problem.chances:
        if not chance.is_void:
            tails = worst_constants(chance, problem.program.size)
            rows.append(quantile_rows(chance, tails))
            remaining += [chance] * (chance.is_joint or not tails)
    if len(remaining) == len(problem.chances) and not any(map(len, rows)):
        return problem
    return problem.with_program(problem.program.with_rows(*rows)).with_chances(remaining)


def _explain(search: Search) -> None:
    """Without an answer, the user still wants to know how close it came, and what is in the way."""
    run = search.run
    run.phase = "recovery"
    with suppress(GaveUp, LicenceLimit), run.loose(), run.allowance(_EXPLAINING_WORK):
        x = (
            recover(search, _EXPLAINING_EFFORT)
            if search.chances and search.closest is None
            else None
        )
        if x is None or not search.offer(search.point_at(x)):
            search.conflict = find_conflict(search)
