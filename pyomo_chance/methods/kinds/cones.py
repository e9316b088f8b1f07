"""Normal cones are written into the program, and what is left of the problem is searched."""

import numpy as np

from ...algebra.arrays import Array
from ...formulations.gaussian import normal_miss
from ...masters.base import Limits, Status
from ...requirements import NormalCone
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.state import Search
from ..move import Context, Move

# Two tries may go to the cones' scales, and the others to margins.
_TRIES = 4
# A cone is solved again on its row's deviation if its scale was off by more than this factor.
_TOLERABLE_MISJUDGEMENT = 30.0


class Cones(Move):
    name = "socp"
    work = np.inf
    runs_once = True
    kind = NormalCone
    is_essential = True

    def run(self, context: Context) -> None:
        search = context.whole
        cones = search.requirement(NormalCone)
        tolerance = search.program.tolerance / 2
        scales = np.array([chance.scale[0] for chance in cones.chances])
        margins = np.zeros(len(scales))
        for attempt in range(_TRIES):
            point, bound = _solve(context, scales, margins)
            if point is None:
                search.raise_bound(-np.inf if margins.any() else bound)
                return
            search.offer(point)
            misses, deviations = np.transpose([normal_miss(c, point.x) for c in cones.chances])
            ratios = np.where(deviations > tolerance, deviations / scales, 1.0)
            is_misjudged = (np.abs(np.log(ratios)) > np.log(_TOLERABLE_MISJUDGEMENT)).any()
            if is_misjudged and attempt < _TRIES - 2:
                scales = scales * ratios
                continue
            search.raise_bound(-np.inf if margins.any() else bound)
            if (holds := cones.holding(point.x)).all():
                return
            margins = np.where(holds, margins, 3 * (margins + misses))


def _solve(context: Context, scales: Array, margins: Array) -> tuple[Point | None, float]:
    search, masters = context.whole, context.whole.masters
    cones = search.requirement(NormalCone)
    if len(search.requirements) > 1:
        rest = search.on(cones.stand_in(scales, margins, split=True))
        return _search_the_rest(context, rest)
    as_cones = masters.takes_cones and masters.takes_integers and not search.problem.has_curves
    program = cones.stand_in(scales, margins, split=not as_cones).program
    with search.clock.to_the_end():
        solution, point = search.solve(
            program, Limits(prove=True), masters.master(program, as_cones)
        )
    if solution.status is Status.UNBOUNDED:
        raise GaveUp("The cone program seems unbounded. Bound its variables.")
    if point is None and solution.status is not Status.INFEASIBLE:
        raise GaveUp(f"The cone program was not solved ({solution.message}).")
    return point, solution.bound


def _search_the_rest(context: Context, rest: Search) -> tuple[Point | None, float]:
    search = context.whole
    try:
        context.search_again(rest)
    except BaseException:
        search.offer(rest.best and search.own_part_of(rest.best))
        raise
    search.why_no_answer, search.how_solved = rest.why_no_answer, rest.how_solved
    return rest.best and search.own_part_of(rest.best), rest.bound
