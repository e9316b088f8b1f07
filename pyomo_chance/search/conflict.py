"""The constraints that keep a model from an answer are those with a price on getting feasible."""

import numpy as np

from ..algebra.arrays import Array, max_by
from ..masters.certificates import with_violations_priced
from ..scenarios.point import Point
from .elastic import elastic
from .finish import finish, in_focus
from .pool import Pool
from .state import Conflict, Search

# A price below this share of the largest is the solver's noise.
_NOISE = 1e-7


def find_conflict(search: Search) -> Conflict | None:
    """Near the closest point; without one, among the ordinary rows alone."""
    if search.closest is None:
        return conflict_among_rows(search)
    found: list[Conflict] = []

    def read_prices(part: Search, start: Array) -> Point | None:
        pool = Pool(part)
        if (point := finish(pool, start, rounds=1)) is not None:
            chances = sorted({support.chance for support in pool.support(point.x)})
            found.append(Conflict(chances, _priced_rows(pool, len(search.program.rows))))
        return point

    in_focus(search.on(elastic(search.problem)), np.append(search.closest, 0.0), read_prices)
    return found[-1] if found else None


def conflict_among_rows(search: Search) -> Conflict | None:
    program = with_violations_priced(search.program.relaxed())
    pool = Pool(search.on(search.problem.with_program(program).with_chances(())))
    if pool.solve() is None:
        return None
    return Conflict([], _priced_rows(pool, len(search.program.rows)))


def _priced_rows(pool: Pool, count: int) -> list[int]:
    duals = pool.master.duals(np.arange(count))
    rows = pool.program.rows
    if duals is None:
        return []
    sizes = max_by(rows.row, np.abs(rows.value) * pool.program.unit[rows.column], count)
    prices = np.abs(duals) * sizes
    return np.flatnonzero(prices > _NOISE * prices.max(initial=0.0)).tolist()
