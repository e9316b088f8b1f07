"""Any other recourse: one master for each scenario."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import rounded
from ..algebra.arrays import Array, sum_by
from ..algebra.program import Rows
from ..algebra.tightening import without_fixed
from ..masters.base import Limits, Status
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms
from ..search.state import GaveUp, Run
from .linear import unbounded_recourse

# A row may miss by these shares of the tolerance, try by try.
_EASINGS = (0.0, 0.8)


class GeneralRecourse:
    def __init__(self, problem: Problem, run: Run) -> None:
        assert problem.stage is not None
        self.stage, self._run = problem.stage, run
        self._chances = [problem.chances[c].terms for c in self.stage.chances]

    def cheapest(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """The recourse, one line a scenario; NaN where there is none."""
        points = np.full((len(scenarios), self.stage.size), np.nan)
        for place, (scenario, pattern) in enumerate(zip(scenarios.tolist(), dropped, strict=True)):
            self._run.check_clock()
            kept = [
                terms for terms, is_out in zip(self._chances, pattern, strict=True) if not is_out
            ]
            points[place] = self._solve(x, scenario, [self.stage.always.terms, *kept])
        return points

    def feasible(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        return ~np.isnan(self.cheapest(x, scenarios, dropped)[:, 0])

    def _solve(self, x: Array, scenario: int, parts: list[Terms]) -> Array | float:
        stage, both = self.stage, self.stage.both
        features = stage.features[[scenario]]

        def rows_of(terms: Terms) -> Rows:
            return terms.instantiate(features.repeat(terms.count, axis=0), np.arange(terms.count))

        first, cost = stage.first_size, rows_of(stage.cost) if stage.cost else Rows.empty(1)
        program = replace(
            both.with_cost(sum_by(cost.column, cost.value, both.size)),
            lower=np.append(x, both.lower[first:]),
            upper=np.append(x, both.upper[first:]),
            integer=both.integer & (np.arange(both.size) >= first),
            curve=cost.curves.get(0),
            ordered_sets=(),
        )
        rows = Rows.stack([rows_of(terms) for terms in parts])
        for share in _EASINGS:
            eased = without_fixed(program.with_only(rows.eased(share * both.tolerance)))
            solution = self._run.masters.master(eased).solve(Limits(self._run.seconds_left))
            self._run.scenario_solves += 1
            if solution.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if solution.status is Status.UNBOUNDED:
                raise unbounded_recourse(stage.label(scenario))
            if solution.x is not None:
                return rounded(eased, solution.x)[first:]
        if solution.status is not Status.INFEASIBLE:
            self._run.check_clock()
            raise GaveUp(
                f"The recourse of {stage.label(scenario)} was not solved ({solution.message})."
            )
        return np.nan
