"""Any other recourse: one master for each scenario."""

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

# A row may miss by these shares of the tolerance, try by try.
_EASINGS = (0.0, 0.8)
# After this many recourses in a row that served no other scenario, no more are tried.
_MOST_IDLE_TRIES = 20


class GeneralRecourse:
    def __init__(self, problem: Problem, run: Run) -> None:
        assert problem.stage is not None
        self.stage, self._run = problem.stage, run
        self._may_drop = may_drop(problem)
        self._chances = [problem.chances[c].terms for c in self.stage.chances]

    def cheapest(self, x: Array, scenarios: Array, dropped: Array, is_priced: bool = True) -> Array:
        """The recourse, one line a scenario; NaN where there is none."""
        points = np.full((len(scenarios), self.stage.size), np.nan)
        for place, (scenario, pattern) in enumerate(zip(scenarios.tolist(), dropped, strict=True)):
            self._run.clock.check_time()
            points[place] = self._solve(x[: self.stage.first_size], scenario, pattern, is_priced)
        return points

    def feasible(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """One scenario's recourse often serves many others, which then need no solve."""
        has_one, is_open = np.zeros(len(scenarios), dtype=bool), np.ones(len(scenarios), dtype=bool)
        idle_tries = 0
        for place in range(len(scenarios)):
            if not is_open[place]:
                continue
            is_open[place] = False
            (found,) = self.cheapest(x, scenarios[[place]], dropped[[place]], is_priced=False)
            has_one[place] = not np.isnan(found[0])
            if has_one[place] and idle_tries < _MOST_IDLE_TRIES and is_open.any():
                others = np.flatnonzero(is_open)
                served = others[self._serves(x, found, scenarios[others], dropped[others])]
                has_one[served], is_open[served] = True, False
                idle_tries = 0 if len(served) else idle_tries + 1
        return has_one

    def _serves(self, x: Array, recourse: Array, scenarios: Array, dropped: Array) -> Array:
        stage, both = self.stage, np.append(x[: self.stage.first_size], recourse)
        features, slack = stage.features[scenarios], _EASINGS[-1] * stage.both.tolerance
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
