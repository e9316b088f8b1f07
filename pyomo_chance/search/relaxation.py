"""The model without its scenarios, which gives a bound and is sometimes the answer."""

from contextlib import suppress

from .pool import Pool
from .state import GaveUp, Point, Search

# A point at which the pilot fails this many times too often, plus this share, is not recounted.
_HOPELESS_FACTOR, _HOPELESS_SHARE = 2.0, 0.05
# Enough to solve a small integer program, and to pass the root's cuts of a larger one.
_INTEGER_WORK = 200.0


def relaxation(search: Search) -> Point | None:
    return _solve(Pool(search))


def continuous_relaxation(search: Search) -> Point | None:
    """The same without the integers, which is quick whatever the model."""
    pool = Pool(search, search.program.relaxed())
    pool.is_relaxation = True
    return _solve(pool)


def bound_with_integers(search: Search) -> None:
    with suppress(GaveUp), search.run.loose(gap=1e-7), search.run.allowance(_INTEGER_WORK):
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
