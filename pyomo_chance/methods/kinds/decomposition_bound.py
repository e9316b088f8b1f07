"""A decomposition is bounded by the cuts of its relaxation, and by the rays of its constraints.

In the relaxation every scenario gives up all that it may on its own, so its cuts hold at any
answer. Each ray is a row that an answer meets in all scenarios but those that it gives up.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...algebra.accuracy import broken_rows, meets
from ...algebra.arrays import Array
from ...algebra.program import Rows
from ...bounds.strengthened import Strengthened, can_strengthen
from ...formulations.quantiles import quantile_rows, worst_constants
from ...masters.base import Limits, Status
from ...recourse.linear import LinearRecourse
from ...recourse.ray_chances import RayChances
from ...requirements import WithRecourse
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.l_shaped import GAP, Cutting
from ...search.single_scenarios import bound_by_scenarios
from ...search.state import Search
from .choices import Choices

# The relaxation gives only a rough bound, so it is solved only to this share.
RELAXATION_GAP = 3e-3
# The bound may take this share of the decomposition's work so far.
_SHARE_OF_WORK = 0.25
# It may always take this much work, about half a second.
_LEAST_WORK = 500.0
# With a time limit, it is tightened whenever the work has grown by this factor.
_GROWTH_BETWEEN_BOUNDS = 3.0
# Above this gap, rays are sought for the bound alone.
_WIDE_GAP = 0.1
# Above this gap, it is worth a solve of the first stage for each of the worst scenarios.
_USELESS_GAP = 0.7
# Those have this many times the mass of the budget.
_SUSPECTS = 1.5
# A master that gives a bound is solved as closely as the solver can.
_EXACT_GAP = 1e-7


class DecompositionBound:
    """It raises the search's bound. `bare` is the first stage without its chance constraints."""

    def __init__(
        self, search: Search, bare: Search, relaxed: Cutting, choices: Choices, has_time: bool
    ) -> None:
        self._search, self._bare, self._relaxed = search, bare, relaxed
        self._choices, self._rays, self._has_time = choices, choices.rays, has_time
        self._began, self._tightened_at = search.clock.work, 0.0
        # The optimum of the relaxation, once that is known.
        self.lowest: Point | None = None
        # Quantile rows of rays that were found near the relaxation's optimum.
        self._low_quantiles: list[Rows] = []

    @property
    def _work(self) -> float:
        return max(_SHARE_OF_WORK * (self._search.clock.work - self._began), _LEAST_WORK)

    def by_cuts(self, with_integers: bool = False, is_last: bool = True) -> Point | None:
        """Solve the relaxation's master on all that is known, which takes no scenario's solve.

        Only if it `is_last` may a solve with integers use up a time limit.
        """
        search = self._search
        quantiles = [*self._quantiles(self._rays), *self._low_quantiles]
        program = self._relaxed.master.with_cuts(search.program.with_rows(*quantiles))
        work = self._work if with_integers and not (self._has_time and is_last) else np.inf
        program = program if with_integers else program.relaxed()
        with search.clock.loose(gap=_EXACT_GAP):
            solution, point = search.solve(program, Limits(prove=True, work=work), offers=False)
        if solution.status is not Status.INFEASIBLE or search.best is None:
            search.raise_bound(solution.bound)
        return point

    def keep_up(self, given_up: Array) -> None:
        """A time limit may end the search at any moment, and the report should have a bound."""
        is_due = self._search.clock.work > _GROWTH_BETWEEN_BOUNDS * self._tightened_at
        if self._has_time and is_due and self._search.best is not None:
            self.tighten(given_up)
            self.by_cuts(with_integers=self._search.program.is_discrete, is_last=False)

    def tighten(self, given_up: Array) -> None:
        """Learn the cuts and rays that matter near the best point, which gives these up."""
        search, best = self._search, self._search.best
        if best is None or self.lowest is None or search.is_settled:
            return
        self._rays.look_at(best.x, given_up)
        quantiles = self._quantiles(self._rays)
        until = search.clock.work + self._work
        with suppress(GaveUp):
            self._learn_cuts(self.lowest, best, quantiles)
        if search.parent is None:
            with suppress(GaveUp), search.clock.allowance(until - search.clock.work):
                self._strengthen(best, quantiles)
                self._cut_off_lowest()
                if search.gap > _USELESS_GAP:
                    self._by_single_scenarios(best)
        self._tightened_at = search.clock.work

    def _learn_cuts(self, lowest: Point, best: Point, quantiles: list[Rows]) -> None:
        bare, stage = self._bare, self._search.problem.stage
        assert stage is not None
        if stage.cost is None:
            self._relaxed.estimate(bare, bare.program.relaxed(), lowest.x, GAP)
            return
        program = bare.program.relaxed().with_rows(*quantiles)
        is_nearer = lowest.objective < best.objective and meets(program, lowest.x)
        centre = lowest if is_nearer else best
        self._relaxed.prove(bare, program, centre, RELAXATION_GAP, self._work)

    def _strengthen(self, best: Point, quantiles: list[Rows]) -> None:
        """The rays are counted constraints on the first stage, so the usual bounds apply."""
        search = self._search
        program = search.program.with_rows(*self._choices.valid_rows(), *quantiles)
        counted = search.on(search.problem.first_stage(self._rays.valid()).with_program(program))
        if can_strengthen(counted) and counted.offer(counted.point_at(best.x)):
            try:
                Strengthened(counted).strengthen()
            finally:
                search.raise_bound(min(counted.bound, best.objective))

    def _cut_off_lowest(self) -> None:
        """The rays that bind at the best point can be idle in the relaxation, as with a big M."""
        search = self._search
        own = self._search.requirement(WithRecourse)
        recourse, scenarios = own.solver, np.arange(own.stage.count)
        assert isinstance(recourse, LinearRecourse)
        if not (own.chances and recourse.has_fixed_slopes):
            return
        rays = RayChances(recourse, list(own.chances), search.program)
        kept = np.zeros_like(recourse.may_drop)
        while (point := self.by_cuts()) is not None and search.gap > _WIDE_GAP:
            recourse.feasible(point.x, scenarios, kept, hasty=True)
            rays.look_at(point.x, kept)
            rows = Rows.stack(self._quantiles(rays))
            if not len(missed := broken_rows(search.program.with_only(rows), point.x)):
                return
            self._low_quantiles.append(rows.select(np.isin(np.arange(len(rows)), missed)))

    def _by_single_scenarios(self, best: Point) -> None:
        """Where the rays say little, the scenarios that are tightest at the best point say more."""
        search = self._search
        program = search.program.with_rows(*self._choices.valid_rows())
        pairs = zip(search.requirement(WithRecourse).chances, self._rays.in_use(), strict=True)
        for chance, on_rays in pairs:
            mass = _SUSPECTS * (chance.budget + 1)
            tail = on_rays.worst(best.x, mass).within(mass)
            if tail.mass > chance.budget:
                bound_by_scenarios(search, program, chance, tail.scenarios[tail.weights > 0])

    def _quantiles(self, rays: RayChances) -> list[Rows]:
        search = self._search
        chances = search.problem.first_stage(rays.valid()).chances
        size = search.program.size
        return [quantile_rows(c, worst_constants(c, size)) for c in chances if not c.is_void]
