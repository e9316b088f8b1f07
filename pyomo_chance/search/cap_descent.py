"""Caps on the recourse's cost are met by a rising penalty on the scenarios that pass them.

Such a cap has as many Farkas rays as the cost has cuts, so rays close in on it very slowly. Here
the L-shaped method takes a few steps on the penalised cost, and then the scenarios are ranked anew.
Those that the budget excuses pay the less the further they are above the cap, so that the ones that
are easy to bring under it get there first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..recourse.cost_caps import PenalisedCost
from ..recourse.mean_cost import MeanCost
from ..requirements import WithRecourse
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from .l_shaped import Cutting, Goal, Subproblems
from .single_scenarios import find_hopeless
from .state import Search

# At first a unit of cost above a cap counts at least so many times more. Less hardly moves a point.
_FIRST_PENALTY = 8.0
# Where the recourse is a small part of the cost, it is raised to add this share to the objective.
_FIRST_SHARE = 1e-3
# After a stalled round the penalty grows by this factor. Faster growth overshoots.
_GROWTH = 3.0
# A round takes this many steps, since ranking the scenarios anew gains more than further steps.
_STEPS_OF_A_ROUND = 3
# A step must promise this share of the objective.
_GAP = 1e-4
# Steps approach a cap from above, so they aim below it by this share of the worst excess.
_MARGIN = 0.15
# They aim below it by at least this share of the spread between the scenarios.
_LEAST_MARGIN = 2e-3
# Scenarios within this share of the spread from a cap are solved first, as they refute most steps.
_NEAR = 0.1
# A round has stalled if it leaves this share of the worst excess.
_STALLED = 0.7
# Without an answer, it ends after so many stalled rounds in a row.
_MOST_STALLS = 7
# At the start, the tests for hopeless scenarios end after so many in a row have found none.
_PATIENCE = 6
# With an answer, it ends after so many rounds in a row without a gain.
_IDLE_ROUNDS = 2
# Unless there is a time limit, it then also ends at this multiple of the work before it.
_MOST_WORK = 2.0
# It may always go on until this much work, about two seconds, has been spent.
_LEAST_WORK = 2_000.0
# It has come to one of those ends long before this.
_MOST_ROUNDS = 40


class CapDescent:
    """Every chance constraint must be a cap. `first` is the first stage, in its box."""

    def __init__(self, search: Search, first: Search, subproblems: Subproblems) -> None:
        self._search, self._first = search, first
        self._requirement = own = search.requirement(WithRecourse)
        self._stage, self._caps = own.stage, own.chances
        self._scenarios = np.flatnonzero(own.stage.weights)
        assert isinstance(subproblems.cost, MeanCost)
        self._model = PenalisedCost(own.stage, subproblems.cost, own.chances)
        self._subproblems = replace(subproblems, cost=self._model)
        self._penalties = np.full(len(self._caps), _FIRST_PENALTY)
        self._worst = np.full(len(self._caps), np.inf)
        self._stalls = np.zeros(len(self._caps), dtype=int)
        self._is_hopeless = np.zeros((own.stage.count, len(self._caps)), dtype=bool)

    def run(self, point: Point, has_time: bool) -> Point:
        """Offer answers on the way from a priced point. Returns the point that came closest."""
        search, clock = self._search, self._search.clock
        until = np.inf if has_time else max(_MOST_WORK * clock.work, _LEAST_WORK)
        at_start, idle = search.best, 0
        excess = self._excess(point)
        closest, least = point, self._mass_too_much(excess > 0)
        self._find_hopeless(excess, _PATIENCE)
        if self._mass_too_much(self._is_hopeless[self._scenarios].T) > 0:
            return point
        self._raise_first_penalties(point, excess)
        for _ in range(_MOST_ROUNDS):
            before = search.best
            self._set_penalties(excess)
            # A cautious answer from before the descent is too poor to stop for.
            has_answer = before is not None and (before is not at_start or least == 0)
            is_spent = idle >= _IDLE_ROUNDS or (has_answer and clock.work > until)
            if search.is_settled or is_spent or self._stalls.max() >= _MOST_STALLS:
                break
            cutting = Cutting(self._subproblems, self._subproblems.recourse.may_drop, self._offer)
            point = cutting.descend(self._first, point, Goal(_GAP), _STEPS_OF_A_ROUND)
            excess = self._excess(point)
            if (too_much := self._mass_too_much(excess > 0)) <= least:
                closest, least = point, too_much
            idle = idle + 1 if has_answer and not self._has_gained(before) else 0
        if search.best is None and not search.is_settled:
            self._find_hopeless(self._excess(closest), patience=np.inf)
        return closest

    def _offer(self, point: Point) -> None:
        assert point.recourse is not None
        self._search.offer(self._requirement.with_recourse(point, point.recourse))

    def _has_gained(self, before: Point | None) -> bool:
        best = self._search.best
        assert best is not None and before is not None
        size = objective_size(self._search.program, best.objective)
        return before.objective - best.objective > _GAP * size

    def _excess(self, point: Point) -> Array:
        """A line for each cap and a column for each scenario with weight."""
        assert point.recourse is not None
        costs = self._stage.costs(point.x, point.recourse[self._scenarios], self._scenarios)
        return self._model.excess(point.x, self._scenarios, costs).T

    def _mass_too_much(self, failing: Array) -> float:
        """How far the scenarios of these masks, one for each cap, exceed the budgets."""
        return sum(
            max(cap.mass_of(self._scenarios[own]).sum() - cap.budget, 0.0)
            for cap, own in zip(self._caps, failing, strict=True)
        )

    def _find_hopeless(self, excesses: Array, patience: float) -> None:
        for c, excess in enumerate(excesses):
            worst_first = self._scenarios[np.argsort(-excess, kind="stable")[: (excess > 0).sum()]]
            hopeless = find_hopeless(self._search, self._caps[c], worst_first, patience)
            self._is_hopeless[hopeless, c] = True

    def _raise_first_penalties(self, point: Point, excesses: Array) -> None:
        size = objective_size(self._search.program, point.objective)
        mean_excess = np.maximum(excesses, 0.0) @ self._stage.weights[self._scenarios]
        for c in np.flatnonzero(mean_excess):
            self._penalties[c] = max(_FIRST_PENALTY, _FIRST_SHARE * size / mean_excess[c])

    def _set_penalties(self, excesses: Array) -> None:
        model, scenarios = self._model, self._scenarios
        is_near = np.zeros(self._stage.count, dtype=bool)
        for c, excess in enumerate(excesses.copy()):
            spread = excess.std()
            excess[self._is_hopeless[scenarios, c]] = np.inf
            is_kept = self._kept(self._caps[c], excess)
            worst = excess[is_kept].max(initial=0.0)
            has_stalled = worst > _STALLED * self._worst[c]
            self._worst[c] = worst
            self._stalls[c] = self._stalls[c] + 1 if has_stalled else 0
            self._penalties[c] *= _GROWTH if has_stalled else 1.0
            shares = (worst / np.maximum(excess, worst)) ** 2 if worst > 0 else is_kept
            model.penalties[scenarios, c] = self._penalties[c] * shares
            model.margins[c] = max(_MARGIN * worst, _LEAST_MARGIN * spread)
            is_near[scenarios] |= is_kept & (excess > -_NEAR * spread)
        self._subproblems.is_suspect = is_near

    def _kept(self, cap: Chance, excess: Array) -> Array:
        """A mask of the scenarios that are left once the budget has excused the worst."""
        masses = None if cap.masses is None else cap.masses[self._scenarios]
        excused = Tail(self._scenarios, excess, masses).within(cap.budget).scenarios
        return ~np.isin(self._scenarios, excused)
