"""Integers with random effects, such as arcs that may fail, are chosen by walks on the stand-in.

A master that keeps fixed scenarios has a weak relaxation there, and little freedom. A walk has
neither fault. Each of its answers is checked on the scenarios, which gives the rays that it lacked.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...algebra.arrays import Array
from ...recourse.linear import LinearRecourse
from ...scenarios.point import Point
from ...search.state import Search
from ...search.walk import TEMPERS, Walk, can_walk
from .choices import Choices

# Each walk gets this much work. Longer ones would only exploit the rays that are missing.
_WORK_OF_A_WALK = 300.0
# The walks end once so many in a row have found neither a better point nor a ray.
_IDLE_WALKS = 4
# They also end after this much work without a gain, about twenty seconds.
_MOST_WORK_IN_VAIN = 20_000.0


def walk_on_rays(
    search: Search, choices: Choices, recourse: LinearRecourse, check: Callable[[Array], None]
) -> None:
    """The search has a point. `check` offers it the best one with the integers of a given point."""
    assert search.best is not None
    clock, rays = search.clock, choices.rays
    scenarios = np.flatnonzero(recourse.stage.weights)
    kept = np.zeros_like(recourse.may_drop)
    rays.widen()
    rays.look_at(search.best.x, kept)
    start = search.best.x
    idle = 0
    gained_at = clock.work
    while idle < _IDLE_WALKS and clock.work < gained_at + _MOST_WORK_IN_VAIN:
        before, known = search.best, len(recourse.rays)
        stand_in = choices.stand_in(None)
        if not (stand_in.is_plain and can_walk(stand_in)):
            return
        records: list[Point] = []
        stand_in.offer(search.point_at(before.x))
        stand_in.on_best = records.append
        with clock.allowance(_WORK_OF_A_WALK):
            Walk(stand_in, start, TEMPERS[idle % len(TEMPERS)]).go()
        start = records[-1].x if records else before.x
        # Where the last record fails, one from halfway there may hold.
        while records and search.best is before:
            x = records[-1].x
            recourse.feasible(x, scenarios, kept[scenarios])
            rays.look_at(x, kept)
            check(x)
            records = records[: len(records) // 2]
        if search.best is not before:
            idle, gained_at = 0, clock.work
        elif len(recourse.rays) == known:
            idle += 1
            rays.widen()
