"""Where the gap is still wide, this move bounds the objective by rows averaged over scenarios."""

import numpy as np

from ...algebra.program import LARGEST_COEFFICIENT, Program, Rows
from ...bounds.averaged import Averages, numbers_in
from ...bounds.peers import has_peers
from ...masters.base import Limits
from ...search.state import Search
from ..move import Context, Move

# Averages are too coarse to narrow a gap below this.
WIDE_GAP = 0.1
# The move may add this share to the work with many integers, where other bounds are weakest.
_SHARE_WITH_INTEGERS = 0.25
# On other models it seldom gains, and may add only this share.
_SHARE_OTHERWISE = 0.03
# The rows and cuts get this share of that work, and the rest is for a solve with the integers.
_SHARE_FOR_CUTS = 0.7
# So much work is never noticed.
_LEAST_WORK = 15.0
# The coefficients of all scenarios are stored, and this many take 80 MB.
_MOST_NUMBERS = 1e7
# In a unit of work, this many coefficients are ranked and scaled.
_PREPARED_IN_A_UNIT = 1.5e4
# In a unit of work, this many are read for a round of cuts.
_READ_IN_A_UNIT = 1.5e5
# The rounds end when one closes less than this share of the gap.
_LEAST_PROGRESS = 0.002
# The solver's own cuts at the root give most of what the integers add.
_NODES = 20
# Solvers misjudge an integer program with rows whose terms are further apart than this.
_WIDEST_RATIO = 1e6


class AveragedBound(Move):
    name = "bounds"
    work = np.inf
    runs_once = True

    def __init__(self, has_time: bool) -> None:
        # Given time, the other moves may never rest, so it does not wait for them.
        self.stage = 0 if has_time else 1

    def applies(self, context: Context) -> bool:
        whole = context.whole
        if whole.parent is not None or whole.problem.unproved is not None or whole.best is None:
            return False
        return whole.gap > WIDE_GAP and any(map(has_peers, whole.chances))

    def allowance(self, context: Context) -> float:
        share = _SHARE_WITH_INTEGERS if context.has_many_integers else _SHARE_OTHERWISE
        return max(share * context.whole.clock.work, _LEAST_WORK)

    def run(self, context: Context) -> None:
        bound_by_averages(context.whole)


def bound_by_averages(search: Search) -> None:
    """Raise the bound within the clock's allowance, by as many constraints as that pays for."""
    clock, until = search.clock, search.clock.work + _SHARE_FOR_CUTS * search.clock.work_left
    means, averages, numbers = [], [], 0
    for chance in filter(has_peers, search.chances):
        work = numbers_in(chance) / _PREPARED_IN_A_UNIT
        if numbers_in(chance) > _MOST_NUMBERS or clock.work + work > until:
            continue
        clock.check_time()
        clock.work += work
        own = Averages(chance, search.program)
        means.append(own.mean_rows)
        if numbers + numbers_in(chance) <= _MOST_NUMBERS:
            averages.append(own)
            numbers += numbers_in(chance)
    if not means:
        return
    relaxed, added = search.program.relaxed(), []
    master, cuts = search.masters.master(relaxed), Rows.stack(means)
    best = np.inf if search.best is None else search.best.objective
    bound = -np.inf
    while _is_usable(cuts):
        added.append(cuts)
        master.add(cuts)
        solution, point = search.solve(relaxed, Limits(prove=True), master, offers=False)
        search.raise_bound(min(solution.bound, best))
        is_slow = best < np.inf and solution.bound - bound < _LEAST_PROGRESS * (best - bound)
        if point is None or is_slow or clock.work > until or search.is_settled:
            break
        bound = solution.bound
        clock.work += numbers / _READ_IN_A_UNIT
        cuts = Rows.stack([own.failure_cuts(point.x) for own in averages])
        if not len(cuts):
            break
    if search.program.is_discrete and added and not search.is_settled:
        _bound_with_integers(search, search.program, Rows.stack(added), best)


def _is_usable(rows: Rows) -> bool:
    return bool((np.abs(np.append(rows.value, rows.upper)) < LARGEST_COEFFICIENT).all())


def _bound_with_integers(search: Search, program: Program, cuts: Rows, best: float) -> None:
    clock, sizes = search.clock, np.abs(cuts.value[cuts.value != 0])
    is_safe = sizes.max(initial=0.0) <= _WIDEST_RATIO * sizes.min(initial=np.inf)
    if is_safe and clock.hardest_integer_solve < clock.work_left:
        limits = Limits(nodes=_NODES, prove=True)
        solution, _ = search.solve(program.with_rows(cuts), limits, offers=False)
        search.raise_bound(min(solution.bound, best))
