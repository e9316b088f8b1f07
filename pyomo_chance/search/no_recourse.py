"""Where a decomposition ends without an answer, these functions say what is in the way."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..masters.base import LicenceLimit
from ..recourse.policy import given_up
from ..recourse.ray_chances import RayChances
from ..requirements import WithRecourse
from ..running.stops import GaveUp
from .conflict import conflict_among_rows
from .exact import stranding
from .recovery import recover
from .state import Search

# A message names at most so many scenarios.
_MOST_NAMES = 4
# So many points are checked on all scenarios, in the search for the closest.
_TRIES = 3
# Finding each of them gets this share of a recovery's effort.
_EFFORT = 0.2
# It stops after this much work, about a second.
_WORK_OF_A_TRY = 1_000.0


def name_stranded_scenarios(search: Search, ray_rows: Sequence[tuple[Rows, Array]]) -> None:
    """The rows of rays, each with its scenario, leave the first stage no point."""
    stage = search.requirement(WithRecourse).stage
    count = len(search.program.rows)
    scenarios = np.concatenate([np.empty(0, int), *(own for _, own in ray_rows)])
    program = search.program.with_rows(*(rows for rows, _ in ray_rows))
    conflict = conflict_among_rows(search.on(search.problem.first_stage().with_program(program)))
    if conflict is None:
        return
    search.conflict = conflict._replace(rows=[row for row in conflict.rows if row < count])
    stranded = sorted({int(scenarios[row - count]) for row in conflict.rows if row >= count})
    if stranded:
        search.why_no_answer = stranding(" and ".join(map(stage.label, stranded[:_MOST_NAMES])))


def note_closest(search: Search, rays: RayChances, program: Program, x: Array) -> None:
    """Note the point at which the constraints with recourse exceed their budgets least.

    From x on, each try is the point of the `program` that comes closest on the known rays.
    """
    requirement = search.requirement(WithRecourse)
    least = np.inf
    everyone = np.arange(requirement.stage.count)
    has_weight = requirement.stage.weights > 0
    clock = search.clock
    for attempt in range(_TRIES):
        dropped, is_lost = given_up(requirement.solver, x, everyone)
        excess, shares = 0.0, []
        for chance, fails in zip(requirement.chances, dropped.T, strict=True):
            mass = chance.mass_of(everyone[fails]).sum()
            excess += max(mass - chance.budget, 0.0) / chance.total_mass
            shares.append(f"{chance.name} holds with probability {chance.share_holding(mass):.4g}")
        if 0 < excess < least and search.meets_program(x) and not is_lost[has_weight].any():
            search.closest, least = x, excess
            cause = "" if search.is_infeasible else f"{requirement.NO_ANSWER} "
            search.why_no_answer = f"{cause}At the closest point found, {' and '.join(shares)}."
        if attempt == _TRIES - 1:
            return
        rays.look_at(x, np.zeros_like(dropped))
        stand_in = search.on(search.problem.first_stage(rays.in_use()).with_program(program))
        found = None
        with suppress(GaveUp, LicenceLimit), clock.loose(), clock.allowance(_WORK_OF_A_TRY):
            found = recover(stand_in, _EFFORT)
        if (found := stand_in.closest if found is None else found) is None:
            return
        x = found
