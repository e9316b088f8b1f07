"""The model without its scenarios gives a bound, and is sometimes the answer."""

from contextlib import suppress

from ..masters.base import Limits
from ..running.stops import GaveUp
from ..scenarios.point import Point
from .pool import Pool
from .state import Search

# A point is not recounted if the pilot scenarios fail this many times too often there.
_HOPELESS_FACTOR = 2.0
# They must fail this share more often besides, since few of them say little of a small risk.
_HOPELESS_SHARE = 0.05
# A bound is wanted as tight as the solver can make it.
_EXACT_GAP = 1e-7
# Enough to solve a small integer program, and to pass the root's cuts of a larger one.
_INTEGER_WORK = 200.0


def relaxation(search: Search) -> Point | None:
    return _solve(Pool(search))


def continuous_relaxation(search: Search) -> tuple[Pool, Point | None]:
    """The same without the integers, and the pool from which it can be solved again quickly."""
    pool = Pool(search, search.program.relaxed())
    pool.is_relaxation = True
    return pool, _solve(pool)


def relaxed(search: Search) -> Search:
    """A search on a relaxation in which all constraints are simply counted."""
    problem = search.problem
    for requirement in search.requirements:
        problem = requirement.relaxed(problem)
    return search.on(problem)


def bound_by_relaxation(search: Search) -> None:
    """Raise the bound by the relaxation's program alone, which sees no scenario."""
    program = relaxed(search).program
    with suppress(GaveUp):
        solution, point = search.solve(program.relaxed(), Limits(prove=True), offers=False)
        search.raise_bound(solution.bound)
        if point is not None and program.is_discrete:
            with search.clock.loose(gap=_EXACT_GAP), search.clock.allowance(_INTEGER_WORK):
                search.raise_bound(search.solve(program, Limits(prove=True), offers=False)[0].bound)


def bound_with_integers(search: Search) -> None:
    with (
        suppress(GaveUp),
        search.clock.loose(gap=_EXACT_GAP),
        search.clock.allowance(_INTEGER_WORK),
    ):
        relaxation(search)


def _solve(pool: Pool) -> Point | None:
    search, point = pool.search, pool.solve()
    if point is not None and search.meets_program(point.x):
        pilots = (c.values_at(point.x).worst(c.pilot.features) for c in search.chances)
        hopeless = (
            c.masses is None and (outcomes > 0).mean() > _HOPELESS_FACTOR * c.risk + _HOPELESS_SHARE
            for c, outcomes in zip(search.chances, pilots, strict=True)
        )
        if not any(hopeless):
            search.offer(point)
    return point
