"""The master of the L-shaped method holds the first stage and what is known of the recourse.

That is a row for each ray in its worst scenario, a column and cuts for the mean cost of each group
of scenarios, and with integers a few whole scenarios. Rows are added as they are missed, which
takes no scenario's solve.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.program import Program, Rows
from ..formulations.balls import convex_part_at
from ..formulations.cvar import tail_mass
from ..formulations.extensive import Copies
from ..formulations.splitting import split
from ..recourse.linear import LinearRecourse
from ..recourse.mean_cost import CostModel
from ..running.stops import GaveUp
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.problem import NUMBERS_IN_A_UNIT_OF_WORK
from .finish import discards_at
from .mean_rows import mean_row
from .pool import Pool
from .state import Search

# More groups take fewer rounds to learn the model of the cost, and make each master slower.
_MOST_GROUPS = 24
# The master is trimmed to this many cuts for each column that they use. The model restores them.
_CUTS_FOR_A_COLUMN = 2
# A ray below this value uses rows that every scenario has dropped.
_IDLE = 1e15
# Whole scenarios may bring this many coefficients into a master.
_MOST_WHOLE_ENTRIES = 10_000
# More whole scenarios than these slow a master down more than they help it.
_MOST_WHOLE = 6
# Reading a scenario's cuts is about as slow as reading this many numbers for each column.
_NUMBERS_FOR_A_COLUMN = 20
# A cut that raises the cost of its group by less than this share is only rounding.
_NOISE = 1e-11
# The rows of rays settle long before this, unless the solver takes a missed row for met.
_MOST_ROUNDS = 2_000
NO_CONVERGENCE = "The cuts of the recourse did not converge. Rescale its rows."


class CutMaster:
    """`dropped` has a line for each scenario, and a column for each of the `chances`."""

    def __init__(
        self,
        recourse: LinearRecourse,
        cost: CostModel | None,
        chances: Sequence[Chance],
        dropped: Array,
    ) -> None:
        self._recourse, self._stage, self._cost = recourse, recourse.stage, cost
        self._chances, self._dropped = chances, dropped
        self._scenarios = np.flatnonzero(self._stage.weights)
        # The rows of rays, with their scenarios.
        self.ray_rows: list[tuple[Rows, Array]] = []
        self._rays_in_rows = 0
        # Cuts of the mean cost of all scenarios, which need no further columns.
        self.cost_rows: list[Rows] = []
        self._whole: list[int] = []
        self.use_sample(self._scenarios)

    def use_sample(self, sample: Array) -> None:
        """From the next `load` on, the mean cost is that of these scenarios."""
        self._sample, weights = sample, self._stage.weights[sample]
        count = 0 if self._cost is None else min(len(sample), _MOST_GROUPS)
        self._group = np.arange(len(sample)) % max(count, 1)
        totals = np.bincount(self._group, weights)
        self._shares, self._weights = (totals / totals.sum())[:count], weights / totals[self._group]
        self._cuts = np.empty((0, 1 if self._cost is None else len(self._cost.columns) + 1))
        self._cut_groups = self._cut_ids = np.empty(0, dtype=int)

    def load(self, search: Search, program: Program, near: Array, margin: float = 0.0) -> None:
        """`search` has the first stage's own chance constraints, which give up what they do at
        the point `near`. The rows of rays are tightened by the `margin`."""
        self._program, self._margin = program, margin
        self._size = program.size
        self._discarded = discards_at(search, near)
        self._convex = []
        for chance, mask in zip(search.chances, self._discarded, strict=True):
            if chance.ball is not None:
                self._convex.append(convex_part_at(chance, near))
                mask[:] = True
        self._wide = self._with_whole_scenarios(self._with_groups(program))
        self._pool = Pool(search.on(search.problem.with_program(self._wide)), self._wide)
        self._pool.cut(Rows.stack([rows for rows, _ in self.ray_rows]).eased(-margin))
        self._cut_ids = self._pool.cut(self._rows_of(self._cuts, self._cut_groups, self._size))

    def with_cuts(self, program: Program) -> Program:
        """The program with all rays and cuts, and the columns that those need."""
        rows = self._rows_of(self._cuts, self._cut_groups, program.size)
        return self._with_groups(program).with_rows(rows, *(rows for rows, _ in self.ray_rows))

    def _with_groups(self, program: Program) -> Program:
        if self._cost is None:
            return program
        count, column = len(self._shares), self._stage.cost_column
        wide = program.with_columns(count, -np.inf, np.inf)
        wide.typical[program.size :] = program.typical[column]
        wide.unit[program.size :] = program.unit[column]
        mean = Rows.empty(1).plus(program.size + np.arange(count), self._shares, 0)
        return wide.with_rows(mean.plus(column, -1.0))

    def _with_whole_scenarios(self, program: Program) -> Program:
        if not (self._whole and program.is_discrete):
            return program
        whole = np.array(self._whole)
        copies = Copies(program, replace(self._stage.on(whole), cost=None))
        kept = []
        for chance, gives_up in zip(self._chances, self._dropped[whole].T, strict=True):
            terms = split(chance).terms
            kept.append(copies.rows(terms).select(np.repeat(~gives_up, terms.count)))
        return copies.program.with_rows(*kept)

    def add_whole_scenario(self) -> None:
        """From the next `load` on, hold the scenario that gave the most rows, if there is room."""
        entries = (len(self._whole) + 1) * len(self._recourse.terms.row)
        if len(self._whole) < _MOST_WHOLE and entries <= _MOST_WHOLE_ENTRIES:
            counts = Counter(s for _, own in self.ray_rows for s in own.tolist())
            self._whole += [s for s, _ in counts.most_common() if s not in self._whole][:1]

    def _rows_of(self, cuts: Array, groups: Array, first: int) -> Rows:
        if self._cost is None:
            return Rows.empty()
        rows = Rows.dense(cuts[:, :-1], -cuts[:, -1])
        return replace(rows, column=self._cost.columns[rows.column]).plus(first + groups, -1.0)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        added, wide = slice(self._size, None), self._wide
        bounds = np.append(lower, wide.lower[added]), np.append(upper, wide.upper[added])
        self._pool.master.set_bounds(*bounds)

    def solve(self, meets_rays: bool = True) -> Point | None:
        """The optimum on the cuts so far; None if there is no point."""
        for _ in range(_MOST_ROUNDS):
            if (point := self._pool.settle(self._discarded)) is None:
                return None
            x = point.x[: self._size]
            rows = Rows.stack(_cvar_cuts(self._convex, x))
            self._pool.cut(rows)
            if not (self.cut_rays(x) and meets_rays) and not len(rows):
                return Point(x, point.objective, point.duals)
        raise GaveUp(NO_CONVERGENCE)

    def cut_rays(self, x: Array) -> bool:
        """Add each ray's row in its worst scenario, where that is new, and say whether any is.

        With fixed slopes the worst scenario is the same at every point.
        """
        recourse, scenarios = self._recourse, self._scenarios
        rays = recourse.rays[self._rays_in_rows :]
        if not len(rays):
            return False
        worst, values = recourse.worst_for_rays(rays, x, scenarios, self._dropped[scenarios])
        if recourse.has_fixed_slopes:
            self._rays_in_rows = len(recourse.rays)
            is_due = values > -_IDLE
        else:
            is_due = values > rays.lines @ recourse.tolerances / 2
        if is_due.any():
            due = np.flatnonzero(is_due)
            self.ray_rows.append((recourse.rows_of(rays[due], worst[due]), worst[due]))
            self._pool.cut(self.ray_rows[-1][0].eased(-self._margin))
        return bool(is_due.any())

    def modelled(self, x: Array) -> float:
        """The objective with the model's cost."""
        costs = self._model_at(x)[0]
        mean = self._shares[self._group] * self._weights @ costs
        return self._program.objective(x) - x[self._stage.cost_column] + float(mean)

    def _model_at(self, x: Array) -> tuple[Array, Array]:
        assert self._cost is not None
        costs, cuts = self._cost.at(x, self._sample, self._dropped[self._sample])
        self._pool.search.clock.work += (
            _NUMBERS_FOR_A_COLUMN * cuts.size / NUMBERS_IN_A_UNIT_OF_WORK
        )
        return costs, cuts

    def cut_cost(self, x: Array) -> Point:
        """Add the model's cuts at x. Returns x with the model's cost, if that is known."""
        program = self._program
        if self._cost is None:
            return Point(x, program.objective(x))
        costs, own = self._model_at(x)
        count = len(self._shares)
        width = own.shape[1]
        column = self._stage.cost_column
        cells = self._group[:, None] * width + np.arange(width)
        cuts = sum_by(cells.ravel(), (own * self._weights[:, None]).ravel(), count * width)
        cuts = cuts.reshape(count, width)
        means = sum_by(self._group, costs * self._weights, count)
        groups = np.flatnonzero(
            means > self._heights(x)[1] + _NOISE * np.abs(means).clip(max=_IDLE)
        )
        ids = self._pool.cut(self._rows_of(cuts[groups], groups, self._size))
        self._cuts = np.vstack([self._cuts, cuts[groups]])
        self._cut_groups = np.append(self._cut_groups, groups)
        self._cut_ids = np.append(self._cut_ids, ids)
        if not np.isfinite(means).all():
            return Point(x, -np.inf)
        if len(groups) and len(self._sample) == len(self._scenarios):
            self.cost_rows.append(
                self._rows_of((self._shares @ cuts)[None], np.zeros(1, int), column)
            )
        x = x.copy()
        x[column] = self._shares @ means
        return Point(x, program.objective(x))

    def _heights(self, x: Array) -> tuple[Array, Array]:
        """The value of each cut at x, and the highest of each group."""
        assert self._cost is not None
        values = self._cuts @ np.append(x[self._cost.columns], 1.0)
        highest = np.full(len(self._shares), -np.inf)
        np.maximum.at(highest, self._cut_groups, values)
        return values, highest

    def trim(self, *points: Array) -> None:
        """Where the cuts have become many, keep those that are tightest at any of the points."""
        keep = _CUTS_FOR_A_COLUMN * (self._cuts.shape[1] + len(self._shares))
        if len(self._cuts) <= 2 * keep:
            return
        heights = (self._heights(x) for x in points)
        slacks = np.min([highest[self._cut_groups] - own for own, highest in heights], axis=0)
        stays = slacks <= np.partition(slacks, keep)[keep]
        self._pool.master.drop(self._cut_ids[~stays])
        self._cuts, self._cut_groups = self._cuts[stays], self._cut_groups[stays]
        self._cut_ids = self._cut_ids[stays]


def _cvar_cuts(chances: list[Chance], x: Array) -> list[Rows]:
    tails = ((c, c.worst(x, tail_mass(c)).between(0, tail_mass(c))) for c in chances)
    return [mean_row(chance, x, tail) for chance, tail in tails if tail.mean > 0]
