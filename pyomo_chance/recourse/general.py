"""Recourse with integers or nonlinear terms is solved here, scenario by scenario."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import rounded
from ..algebra.arrays import Array, sum_by
from ..algebra.program import Rows
from ..algebra.tightening import without_fixed
from ..masters.base import Limits, Status
from ..running.run import Run
from ..running.stops import GaveUp
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms
from .linear import may_drop, require_irrelevant
from .mip_batches import MipBatches

# A row may miss by these shares of the tolerance, try by try.
_EASINGS = (0.0, 0.8)
# So many recourses of each wave of solves are tried on the scenarios that wait.
_TRIES_OF_A_WAVE = 2
# Trying them is worthwhile if they serve more than this share of those.
_WORTHWHILE_SHARE = 0.02
# Otherwise the next wave is so many times as large.
_GROWTH = 4


class GeneralRecourse:
    def __init__(self, problem: Problem, run: Run) -> None:
        assert problem.stage is not None
        self.stage, self._run = problem.stage, run
        self._may_drop = may_drop(problem)
        self._chances = [problem.chances[c].terms for c in self.stage.chances]
        easing = _EASINGS[-1] * self.stage.both.tolerance
        self._batches = MipBatches.of(self.stage, self._chances, easing, run)
        # Each scenario's last recourse, which often still suits it at the next point.
        self._witnesses = np.full((self.stage.count, self.stage.size), np.nan)

    def cheapest(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """The recourse, one line a scenario; NaN where there is none."""
        if self.stage.cost is not None:
            return self._solved(x, scenarios, dropped, is_priced=True)
        has_one = self.feasible(x, scenarios, dropped)
        return np.where(has_one[:, None], self._witnesses[scenarios], np.nan)

    def feasible(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """One scenario's recourse often serves many others, which then need no solve."""
        has_one = ~np.isnan(self._witnesses[scenarios, 0])
        known = scenarios[has_one]
        if len(known):
            has_one[has_one] = self._are_served(x, self._witnesses[known], known, dropped[has_one])
        waiting, size = np.flatnonzero(~has_one), 1
        while len(waiting):
            wave, waiting = waiting[:size], waiting[size:]
            found = self._solved(x, scenarios[wave], dropped[wave], is_priced=False)
            has_one[wave] = ~np.isnan(found[:, 0])
            left = len(waiting)
            for recourse in found[has_one[wave]][:_TRIES_OF_A_WAVE]:
                if not len(waiting):
                    break
                is_served = self._serves(x, recourse, scenarios[waiting], dropped[waiting])
                self._witnesses[scenarios[waiting[is_served]]] = recourse
                has_one[waiting[is_served]], waiting = True, waiting[~is_served]
            if left - len(waiting) <= _WORTHWHILE_SHARE * left:
                size *= _GROWTH
        return has_one

    def _solved(self, x: Array, scenarios: Array, dropped: Array, is_priced: bool) -> Array:
        """Equal scenarios are solved once. What the batches leave open gets a master of its own."""
        stage, x = self.stage, x[: self.stage.first_size]
        keys = np.column_stack([stage.features[scenarios], dropped, stage.weights[scenarios] > 0])
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        points = np.full((len(first), stage.size), np.nan)
        is_open = np.ones(len(first), dtype=bool)
        if self._batches is not None:
            points, is_open = self._batches.solve(x, scenarios[first], dropped[first], is_priced)
        for own in np.flatnonzero(is_open):
            self._run.clock.check_time()
            points[own] = self._solve(x, scenarios[first[own]], dropped[first[own]], is_priced)
        points = points[place.ravel()]
        is_found = ~np.isnan(points[:, 0])
        self._witnesses[scenarios[is_found]] = points[is_found]
        return points

    def _are_served(self, x: Array, lines: Array, scenarios: Array, dropped: Array) -> Array:
        """The same as `_serves`, for a recourse of each scenario's own."""
        stage = self.stage
        slack = _EASINGS[-1] * self.stage.both.tolerance
        holds: Array = stage.values(stage.always.terms, x, lines, scenarios).max(axis=1) <= slack
        for terms, is_dropped in zip(self._chances, dropped.T, strict=True):
            holds &= is_dropped | (stage.values(terms, x, lines, scenarios) <= slack).all(axis=1)
        return holds

    def _serves(self, x: Array, recourse: Array, scenarios: Array, dropped: Array) -> Array:
        stage = self.stage
        both = np.append(x[: self.stage.first_size], recourse)
        features = stage.features[scenarios]
        slack = _EASINGS[-1] * stage.both.tolerance
        holds = stage.always.terms.at(both).worst(features) <= slack
        for terms, is_dropped in zip(self._chances, dropped.T, strict=True):
            holds &= is_dropped | (terms.at(both).worst(features) <= slack)
        return holds

    def _solve(self, x: Array, scenario: int, dropped: Array, is_priced: bool) -> Array | float:
        stage, both = self.stage, self.stage.both
        features = stage.features[[scenario]]

        def rows_of(terms: Terms) -> Rows:
            return terms.instantiate(features.repeat(terms.count, axis=0), np.arange(terms.count))

        kept = [terms for terms, is_out in zip(self._chances, dropped, strict=True) if not is_out]
        first = stage.first_size
        cost = rows_of(stage.cost) if stage.cost and is_priced else Rows.empty(1)
        program = replace(
            both.with_cost(sum_by(cost.column, cost.value, both.size)),
            lower=np.append(x, both.lower[first:]),
            upper=np.append(x, both.upper[first:]),
            integer=both.integer & (np.arange(both.size) >= first),
            curve=cost.curves.get(0),
            ordered_sets=(),
        )
        rows = Rows.stack([rows_of(terms) for terms in (stage.always.terms, *kept)])
        for share in _EASINGS:
            eased = without_fixed(program.with_only(rows.eased(share * both.tolerance)))
            solution = self._run.masters.master(eased).solve(Limits(self._run.clock.seconds_left))
            self._run.log.scenario_solves += 1
            if solution.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if solution.status is Status.UNBOUNDED:
                require_irrelevant(stage, self._may_drop, np.array([scenario]), dropped[None])
                return self._solve(x, scenario, dropped, is_priced=False)
            if solution.x is not None:
                return rounded(eased, solution.x)[first:]
        if solution.status is not Status.INFEASIBLE:
            self._run.clock.check_time()
            raise GaveUp(
                f"The recourse of {stage.label(scenario)} was not solved ({solution.message})."
            )
        return np.nan
