"""`band` finds a point by band rows, and ends with the exact finish from it."""

from ..algebra.arrays import Array
from ..scenarios.point import Point
from ..search.band_rows import band_point
from ..search.finish import finish, finish_continuous, in_focus
from ..search.pool import Pool
from ..search.rebalance import rebalance
from ..search.relaxation import relaxation
from ..search.state import Search


def band(search: Search) -> None:
    if relaxation(search) is None or search.is_settled:
        return
    x = band_point(search)
    search.log.phase = "finish"
    if x is None or in_focus(search, x, _finish) is None:
        search.why_no_answer = "The scenarios that it kept cannot all hold: a dead end."


def _finish(search: Search, x: Array) -> Point | None:
    pool, point = finish_continuous(search, x, rounds=8)
    if point is not None and search.program.is_discrete and not pool.program.is_discrete:
        return finish(Pool(search), rebalance(pool, point).x, rounds=1)
    return point and rebalance(pool, point)
