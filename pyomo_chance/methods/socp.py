"""The exact cone program of single rows under normal distributions."""

from dataclasses import replace

import numpy as np

from ..formulations.gaussian import holds_if_normal, moments_of, normal_miss, with_cone
from ..masters.base import Limits, Status
from ..scenarios.chance import Chance
from ..search.state import Point, Reason, Search, Stop

# A cone is accurate only on the scale of its row's deviation, which the first answer reveals.
_TRIES = 4
_TOLERABLE_MISJUDGEMENT = 30.0


def socp(search: Search) -> None:
    """Answer and bound speak of the normal distribution, not of the scenarios."""
    chances = [
        replace(chance, normal=moments_of(chance))
        for chance in search.chances
        if not chance.is_void
    ]
    margins, tolerance = np.zeros(len(chances)), search.program.tolerance / 2
    for attempt in range(_TRIES):
        point, bound = _solve_cones(search, chances, margins)
        if point is None:
            search.raise_bound(-np.inf if margins.any() else bound)
            return
        misses, deviations = np.reshape([normal_miss(c, point.x) for c in chances], (-1, 2)).T
        ratios = np.where(deviations > tolerance, deviations / [c.scale[0] for c in chances], 1.0)
        is_misjudged = (np.abs(np.log(ratios)) > np.log(_TOLERABLE_MISJUDGEMENT)).any()
        holds = np.array([holds_if_normal(chance, point.x, tolerance) for chance in chances], bool)
        if holds.all():
            search.offer(point, [0.0] * len(search.chances))
        if is_misjudged and attempt < _TRIES - 2:
            chances = [replace(c, scale=c.scale * r) for c, r in zip(chances, ratios, strict=True)]
            continue
        search.raise_bound(-np.inf if margins.any() else bound)
        if holds.all():
            return
        margins = np.where(holds, margins, 3 * (margins + misses))
    search.message = "The solver's answers keep missing the cone. Rescale the model."


def _solve_cones(
    search: Search, chances: list[Chance], margins: np.ndarray
) -> tuple[Point | None, float]:
    masters, program = search.run.masters, search.program
    as_cones = masters.takes_cones and masters.takes_integers and not search.problem.has_curves
    for chance, margin in zip(chances, margins, strict=True):
        stricter = replace(chance, terms=chance.terms.shifted(np.array([margin])))
        program = with_cone(program, stricter, split=not as_cones)
    master = masters.master(program, cones=as_cones)
    solution, point = search.solve(master, program, Limits(prove=True))
    if solution.status is Status.UNBOUNDED:
        raise Stop(Reason.FAILURE, "The cone program seems unbounded. Bound its variables.")
    if point is None and solution.status is not Status.INFEASIBLE:
        raise Stop(Reason.FAILURE, f"The cone program was not solved ({solution.message}).")
    return point, solution.bound
