"""The scenarios of linear recourse with integers are turned into batches for `ScenarioMip`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra.arrays import Array
from ..masters.scenario_mip import Lines, ScenarioMip
from ..running.run import Run
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .workers import mapped

# HiGHS sees the rows unscaled, so their coefficients must lie within this factor of 1.
_WELL_SCALED = 1e5
# So many scenarios share one loaded model.
_BATCH = 100
# Priced scenarios take longer, so smaller batches share the cores.
_PRICED_BATCH = 10
# So many batches are held in memory at a time.
_BATCHES_AT_ONCE = 16
# The fixed work of solving one scenario without its integers.
_WORK_OF_A_RELAXATION = 0.2
# The fixed work of solving it with them, most of which is the solver's start.
_WORK_OF_AN_INTEGER_SOLVE = 5.0
# The work that each simplex iteration adds.
_WORK_OF_AN_ITERATION = 0.03


class MipBatches:
    def __init__(self, stage: SecondStage, chances: Sequence[Terms], easing: float, run: Run):
        self._stage, self._run = stage, run
        parts = [stage.always.terms, *chances]
        self._terms = Terms.stack(parts)
        # For each row, the place of its chance constraint; -1 for none.
        self._owner = np.repeat(np.arange(len(parts)) - 1, [part.count for part in parts])
        self._matrix = _Entries(self._terms, stage)
        self._cost = None if stage.cost is None else _Entries(stage.cost, stage)
        both, later = stage.both, slice(stage.first_size, None)
        integer, lower, upper = both.integer[later], both.lower[later], both.upper[later]
        lower = np.where(integer, np.ceil(lower), lower)
        upper = np.where(integer, np.floor(upper), upper)
        self._mip = ScenarioMip(
            self._matrix.row, self._matrix.column, lower, upper, integer, easing
        )

    @classmethod
    def of(
        cls, stage: SecondStage, chances: Sequence[Terms], easing: float, run: Run
    ) -> MipBatches | None:
        """None if the recourse is nonlinear, or needs the scaling of a master."""
        if any(own.curves for own in (stage.always.terms, *chances, stage.cost) if own is not None):
            return None
        batches = cls(stage, chances, easing, run)
        sizes = np.abs(batches._matrix.at(np.abs(stage.features).mean(axis=0)[None]))
        is_scaled = (np.abs(np.log(sizes[sizes > 0])) <= np.log(_WELL_SCALED)).all()
        return batches if is_scaled and (stage.both.unit[stage.first_size :] == 1).all() else None

    def solve(
        self, x: Array, scenarios: Array, dropped: Array, is_priced: bool
    ) -> tuple[Array, Array]:
        """The recourse, NaN where none was found, and a mask of the scenarios left undecided."""
        run = self._run
        size = _PRICED_BATCH if is_priced else _BATCH
        points = np.full((len(scenarios), self._stage.size), np.nan)
        is_open = np.ones(len(scenarios), dtype=bool)
        parts = [slice(start, start + size) for start in range(0, len(scenarios), size)]
        for start in range(0, len(parts), _BATCHES_AT_ONCE):
            own = parts[start : start + _BATCHES_AT_ONCE]
            batches = [self._lines(x, scenarios[part], dropped[part], is_priced) for part in own]
            answers = mapped(self._mip.solve, batches, run, size * _WORK_OF_AN_INTEGER_SOLVE)
            for part, found in zip(own, answers, strict=True):
                points[part] = found.points
                is_open[part] = np.isnan(found.points[:, 0]) & ~found.is_infeasible
                run.log.scenario_solves += len(found.points)
                run.clock.work += _WORK_OF_A_RELAXATION * len(found.points)
                run.clock.work += _WORK_OF_AN_INTEGER_SOLVE * found.integer_solves
                run.clock.work += _WORK_OF_AN_ITERATION * found.iterations
        return points, is_open

    def _lines(self, x: Array, scenarios: Array, dropped: Array, is_priced: bool) -> Lines:
        stage = self._stage
        features = self._stage.features[scenarios]
        limits = -np.ascontiguousarray(self._terms.at(stage.first_stage_of(x))(features))
        limits[np.pad(dropped, ((0, 0), (0, 1)))[:, self._owner]] = np.inf
        costs = np.zeros((len(scenarios), stage.size))
        if is_priced and self._cost is not None:
            costs[:, self._cost.column] = self._cost.at(features)
            if costs.any():
                # The solver's tolerances suit costs of about 1. A power of 2 keeps them exact.
                costs /= 2.0 ** min(np.floor(np.log2(np.median(np.abs(costs[costs != 0])))), 0)
        return Lines(self._matrix.at(features), limits, costs, self._run.clock.seconds_left)


class _Entries:
    """The coefficients of the recourse in some rows, sorted by row."""

    def __init__(self, terms: Terms, stage: SecondStage) -> None:
        is_later = terms.variable >= stage.first_size
        self._feature, self._coefficient = terms.feature[is_later], terms.coefficient[is_later]
        cells = terms.row[is_later] * stage.size + terms.variable[is_later] - stage.first_size
        cells, self._first = np.unique(cells, return_index=True)
        self.row, self.column = np.divmod(cells, stage.size)

    def at(self, features: Array) -> Array:
        """One line a scenario."""
        padded = np.pad(features, ((0, 0), (0, 1)), constant_values=1.0)
        products = padded[:, self._feature] * self._coefficient
        return np.add.reduceat(products, self._first, axis=1) if len(self._first) else products
