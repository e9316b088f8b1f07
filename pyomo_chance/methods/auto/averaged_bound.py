"""Where the gap is still wide, this move bounds the objective by rows averaged over scenarios."""

import numpy as np

from ...algebra.program import LARGEST_COEFFICIENT, Program, Rows
from ...bounds.failure_cuts import FailureCuts, numbers_in
from ...bounds.mean_inequalities import mean_inequalities
from ...bounds.peers import has_peers
from ...masters.base import Limits
from ...scenarios.chance import Chance
from ...search.state import Search
from ..move import Context, Move

# Averages are too coarse to narrow a gap below this.
WIDE_GAP = 0.1
# A gap above this says next to nothing.
_EMPTY_GAP = 0.5
# The move may add this share to the work on such a gap, or with many integers.
_LARGE_SHARE = 0.25
# On other models it seldom gains, and may add only this share.
_SMALL_SHARE = 0.03
# The rows and cuts get this share of that work, and the rest is for a solve with the integers.
_SHARE_FOR_CUTS = 0.7
# So much work is never noticed.
_LEAST_WORK = 15.0
# A table or the coefficients of all scenarios are held in memory, where this many take 80 MB.
_MOST_NUMBERS = 1e7
# In a unit of work, this many coefficients are prepared for the cuts.
_PREPARED_IN_A_UNIT = 2e4
# In a unit of work, this many numbers of a table are ranked.
_RANKED_IN_A_UNIT = 6e4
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
        is_promising = context.has_many_integers or context.whole.gap > _EMPTY_GAP
        share = _LARGE_SHARE if is_promising else _SMALL_SHARE
        return max(share * context.whole.clock.work, _LEAST_WORK)

    def run(self, context: Context) -> None:
        bound_by_averages(context.whole)


def bound_by_averages(search: Search) -> None:
    """Raise the bound within the clock's allowance, by as many constraints as that pays for."""
    clock = search.clock
    until = search.clock.work + _SHARE_FOR_CUTS * search.clock.work_left
    chances = list(filter(has_peers, search.chances))
    if not (means := _affordable_means(search, chances, until)):
        return
    separators, numbers = _affordable_failure_cuts(search, chances, until)
    relaxed, added = search.program.relaxed(), []
    master = search.masters.master(relaxed)
    cuts = Rows.stack(means)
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
        cuts = Rows.stack([own.at(point.x) for own in separators])
        if not len(cuts):
            break
    if search.program.is_discrete and added and not search.is_settled:
        _bound_with_integers(search, search.program, Rows.stack(added), best)


def _affordable_means(search: Search, chances: list[Chance], until: float) -> list[Rows]:
    means = []
    for chance in chances:
        numbers = chance.count * chance.features.width
        if numbers <= _MOST_NUMBERS and _pay(search, numbers / _RANKED_IN_A_UNIT, until):
            means.append(mean_inequalities(chance, search.program))
    return means


def _affordable_failure_cuts(
    search: Search, chances: list[Chance], until: float
) -> tuple[list[FailureCuts], int]:
    """Also returns how many numbers they hold."""
    separators, total = [], 0
    for chance in chances:
        numbers = numbers_in(chance)
        if total + numbers <= _MOST_NUMBERS and _pay(search, numbers / _PREPARED_IN_A_UNIT, until):
            separators.append(FailureCuts(chance, search.program))
            total += numbers
    return separators, total


def _pay(search: Search, work: float, until: float) -> bool:
    """Count this work as done, unless it would take the clock beyond `until`."""
    search.clock.check_time()
    if search.clock.work + work > until:
        return False
    search.clock.work += work
    return True


def _is_usable(rows: Rows) -> bool:
    return bool((np.abs(np.append(rows.value, rows.upper)) < LARGEST_COEFFICIENT).all())


def _bound_with_integers(search: Search, program: Program, cuts: Rows, best: float) -> None:
    clock = search.clock
    sizes = np.abs(cuts.value[cuts.value != 0])
    is_safe = sizes.max(initial=0.0) <= _WIDEST_RATIO * sizes.min(initial=np.inf)
    if is_safe and clock.hardest_integer_solve < clock.work_left:
        limits = Limits(nodes=_NODES, prove=True)
        solution, _ = search.solve(program.with_rows(cuts), limits, offers=False)
        search.raise_bound(min(solution.bound, best))
