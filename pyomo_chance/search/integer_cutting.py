"""Integers in the first stage join the L-shaped method once their relaxation has given its cuts.

Each integer master is solved loosely, and only proposes integers. With those fixed, the continuous
method checks them on all scenarios, and its cuts go to the next master.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import broken_variables, objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..scenarios.point import Point
from .l_shaped import Cutting, Goal
from .state import Search

# While the cuts are few, a master's optimum is worth finding only to this gap.
_LOOSEST_GAP = 0.01
# Later it is found to this share of the gap that is left.
_SHARE_OF_THE_GAP = 0.25
# Without a time limit, the search ends after this much work without a gain, about two seconds.
_IDLE_WORK = 2_000.0
# A value this close to a whole number is not rounded up.
_NEARLY_WHOLE = 1e-6
# Even with time, so many masters are enough for one choice of what to give up.
_MOST_MASTERS = 300


def solve_with_integers(
    cutting: Cutting, search: Search, near: Array, goal: Goal, has_time: bool
) -> None:
    """The points go to the cutting's `on_point`. `search` has the first stage's problem."""
    program, clock, master = search.program, search.clock, cutting.master
    began = gained_at = clock.work
    tried: set[bytes] = set()

    def check(x: Array) -> Point | None:
        nonlocal goal, gained_at
        if (key := _key(program, x)) in tried:
            return None
        tried.add(key)
        point = cutting.solve(search, program.with_integers_at(x), near, goal, x)
        if point is not None:
            goal = replace(goal, cutoff=point.objective)
            gained_at = clock.work
        return point

    def check_rounded_up(x: Array) -> None:
        """More of what is built or hired usually leaves the recourse more room."""
        whole = np.minimum(np.ceil(x - _NEARLY_WHOLE), program.upper)
        check(np.where(program.integer, whole, x))

    if (relaxed := cutting.solve(search, program.relaxed(), near, goal)) is None:
        return
    if not len(broken_variables(program, near)):
        check(near)
    if not program.ordered_sets:
        check_rounded_up(relaxed.x)
    lowest, gained_at = relaxed.objective, clock.work
    for _ in range(_MOST_MASTERS):
        gap, work = _LOOSEST_GAP, np.inf
        if np.isfinite(goal.cutoff):
            left = (goal.cutoff - lowest) / (objective_size(program, goal.cutoff) or 1.0)
            gap = float(np.clip(_SHARE_OF_THE_GAP * left, goal.gap, _LOOSEST_GAP))
            work = (
                np.inf if has_time else gained_at + max(_IDLE_WORK, gained_at - began) - clock.work
            )
        if work <= 0:
            return
        master.load(search, program, near)
        proposal, rays = None, len(master.ray_rows)
        with clock.allowance(work), clock.loose(gap=gap):
            proposal = master.solve(meets_rays=False)
        if proposal is None:
            return
        lowest = proposal.objective
        if _key(program, proposal.x) in tried or lowest >= goal.cutoff - goal.gap * abs(lowest):
            # Only a closer look at this master can still bring other integers.
            if gap <= goal.gap or not np.isfinite(goal.cutoff):
                return
            lowest = goal.cutoff
        elif check(proposal.x) is None and len(master.ray_rows) > rays:
            master.add_whole_scenario()


def _key(program: Program, x: Array) -> bytes:
    """It names the discrete choices of x."""
    fixed = program.with_integers_at(x)
    return np.where(fixed.lower == fixed.upper, fixed.lower + 0.0, np.inf).tobytes()
