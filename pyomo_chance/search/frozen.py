"""The optimum near an answer with recourse is found here, without any search.

Each constraint gives up the scenarios that are worst at a given point, as many as its budget
allows. What is left is a convex problem.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..recourse.linear import LinearRecourse
from ..recourse.policy import savings
from ..requirements import WithRecourse
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from .l_shaped import Cutting, Goal, Subproblems
from .state import Search

# Two optima are subtracted, so each must be found to a far smaller share than their difference.
_GAP = 1e-6
# The box that stands in for missing bounds is so many typical sizes wide.
_RADIUS = 1e6


class FrozenRecourse:
    """The recourse must be linear. Its scenarios are ranked by Farkas rays."""

    def __init__(self, search: Search, point: Point) -> None:
        own = search.requirement(WithRecourse)
        assert isinstance(own.solver, LinearRecourse) and point.recourse is not None
        self._search = search
        self._x = point.x
        self._recourse = own.solver
        self._stage = own.stage
        self._subproblems = Subproblems.of(own.solver, own.chances, 0.0, search.clock.work)
        self._scenarios = np.flatnonzero(own.stage.weights)
        self._failing = own.failing_at(point)

    def on_rays(self, search: Search, c: int, x: Array) -> Chance:
        """The constraint `c` as rows of the first stage, which show what fails at x."""
        place = self._stage.chances.index(c)
        recourse = self._recourse
        dropped = self._failing[self._scenarios]
        dropped[:, place] = False
        recourse.feasible(x, self._scenarios, dropped)
        rays = recourse.rays[np.flatnonzero(recourse.users(recourse.rays)[:, place])]
        return recourse.chance_of(search.chances[c], rays, search.program.typical)

    def dropped(self, changed: Search, c: int, x: Array) -> Array:
        """What is given up if `c` spends its budget in `changed` on the worst scenarios at x."""
        dropped = self._failing.copy()
        if c in self._stage.chances:
            place = self._stage.chances.index(c)
            dropped[:, place] = False
            dropped[self.on_rays(changed, c, x).discards(x), place] = True
        return dropped

    def optimum(self, changed: Search, dropped: Array, x: Array) -> Point | None:
        """`changed` is the same search with other budgets. Its first stage is ranked at x."""
        lower, upper = changed.program.box(_RADIUS)
        program = replace(changed.program, lower=lower, upper=upper)
        first = changed.on(changed.problem.first_stage().with_program(program))
        return Cutting(self._subproblems, dropped).solve(first, program, x, Goal(_GAP), self._x)

    def best_saving(self, c: int) -> float:
        """The most recourse cost that giving up one more scenario would save in it."""
        stage = self._stage
        if c not in stage.chances or stage.cost is None or not stage.may_save:
            return 0.0
        place = stage.chances.index(c)
        kept = self._scenarios[~self._failing[self._scenarios, place]]
        saved = savings(self._recourse, self._x, kept, self._failing[kept], place)
        return float(saved.max(initial=0.0))

    def spends_on_savings(self, c: int) -> bool:
        """Whether it gives up scenarios that it could serve, because that is cheaper."""
        if c not in self._stage.chances or self._stage.cost is None:
            return False
        place = self._stage.chances.index(c)
        dropped = self._failing.copy()
        failing = np.flatnonzero(dropped[:, place])
        dropped[:, place] = False
        return bool(self._recourse.feasible(self._x, failing, dropped[failing]).any())
