"""Integers of the first stage are stepped down here, until the budget of risk is used up.

It serves recourse whose cuts say little about other points, as those of random coefficients do.
"""

from __future__ import annotations

import heapq

import numpy as np

from ..algebra.arrays import Array
from ..requirements import WithRecourse
from .checker import Checker, Trial
from .state import Search

# A large integer steps by this share of its value, since single steps would take too many checks.
_STEP = 0.02
# A step that lets no more scenarios fail still counts as this share of one, to rank such steps.
_LEAST_FAILURES = 0.5


class Trimming:
    def __init__(self, search: Search) -> None:
        self._search, self._checker = search, Checker(search)
        self._weights = search.requirement(WithRecourse).stage.weights

    def run(self, work: float) -> None:
        """Take the step that saves most for each further failure, while any step is safe."""
        search, program = self._search, self._search.program
        assert search.best is not None
        until = search.clock.work + work
        start = trial = self._checker.check(search.best.x, is_hasty=False)
        columns = np.flatnonzero(program.integer & search.problem.seen_by_recourse())
        # A step seldom gets better as others are taken, so only the leader's merit is renewed.
        queue = [(-np.inf, int(column)) for column in columns]
        while queue and search.clock.work < until:
            column = heapq.heappop(queue)[1]
            if (x := self._stepped(trial.x, column)) is None:
                continue
            other = self._checker.check(x, is_hasty=False)
            if not other.is_safe:
                continue
            merit = self._merit(trial, other)
            if not queue or merit >= -queue[0][0]:
                trial = other
            heapq.heappush(queue, (-merit, column))
        if trial is not start:
            self._checker.offer(trial)

    def _stepped(self, x: Array, column: int) -> Array | None:
        """The neighbour of x that has a better objective and meets the ordinary rows, if any."""
        program = self._search.program
        step = max(np.round(_STEP * abs(x[column])), 1.0)
        for change in (-step, step):
            moved = x.copy()
            moved[column] += change
            is_better = program.objective(moved) < program.objective(x)
            if is_better and self._search.meets_program(moved):
                return moved
        return None

    def _merit(self, before: Trial, after: Trial) -> float:
        objective = self._search.program.objective
        added = self._risk(after) - self._risk(before)
        least = _LEAST_FAILURES / len(before.scenarios)
        return (objective(before.x) - objective(after.x)) / max(added, least)

    def _risk(self, trial: Trial) -> float:
        return float((self._weights[trial.scenarios] @ trial.dropped).sum())
