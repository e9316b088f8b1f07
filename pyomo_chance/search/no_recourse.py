"""Where a decomposition ends without an answer, these functions say what is in the way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..recourse.policy import given_up
from ..requirements import WithRecourse
from .conflict import conflict_among_rows
from .exact import stranding
from .state import Search

# A message names at most so many scenarios.
_MOST_NAMES = 4


def name_stranded_scenarios(search: Search, ray_rows: Sequence[tuple[Rows, Array]]) -> None:
    """The rows of rays, each with its scenario, leave the first stage no point."""
    stage, count = search.requirement(WithRecourse).stage, len(search.program.rows)
    scenarios = np.concatenate([np.empty(0, int), *(own for _, own in ray_rows)])
    program = search.program.with_rows(*(rows for rows, _ in ray_rows))
    conflict = conflict_among_rows(search.on(search.problem.first_stage().with_program(program)))
    if conflict is None:
        return
    search.conflict = conflict._replace(rows=[row for row in conflict.rows if row < count])
    stranded = sorted({int(scenarios[row - count]) for row in conflict.rows if row >= count})
    if stranded:
        search.why_no_answer = stranding(" and ".join(map(stage.label, stranded[:_MOST_NAMES])))


def note_closest(search: Search, points: Sequence[Array]) -> None:
    """Note the point at which the constraints with recourse exceed their budgets least."""
    requirement, least = search.requirement(WithRecourse), np.inf
    scenarios = np.flatnonzero(requirement.stage.weights)
    for x in filter(search.meets_program, points) if requirement.chances else ():
        dropped, is_lost = given_up(requirement.solver, x, scenarios)
        excess, shares = 0.0, []
        for chance, fails in zip(requirement.chances, dropped.T, strict=True):
            mass = chance.mass_of(scenarios[fails]).sum()
            excess += max(mass - chance.budget, 0.0) / chance.total_mass
            shares.append(f"{chance.name} holds with probability {chance.share_holding(mass):.4g}")
        if not is_lost.any() and 0 < excess < least:
            search.closest, least = x, excess
            cause = "" if search.is_infeasible else f"{requirement.NO_ANSWER} "
            search.why_no_answer = f"{cause}At the closest point found, {' and '.join(shares)}."
