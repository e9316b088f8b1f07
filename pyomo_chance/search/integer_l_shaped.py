"""The integer L-shaped method closes the gap of integer recourse whose first stage is binary.

Let ``cut(x)`` be the relaxation's cut at a point p, let d be what the integers add to the cost
there, and let ``distance(x)`` count the binaries in which x differs from p. Then

    mean cost >= cut(x) + d * (1 - distance(x))

holds at every binary x (after Laporte and Louveaux, 1993). Integers are solved only at points that
the relaxation's cuts cannot rule out, and only until the point is shown to be no gain.
"""

from __future__ import annotations

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..masters.base import Limits
from ..recourse.linear import LinearRecourse
from ..requirements import WithRecourse
from ..scenarios.point import Point
from .state import Search

# The master has a column for the cost of each of so many groups of scenarios.
_GROUPS = 10
# The integers of a point are solved in so many parts, after each of which it may be refuted.
_PARTS = 5
# Without a time limit it stops after about this many passes with integers over all scenarios.
_MOST_PASSES = 10.0
# It also stops after this much work on masters and relaxations, about a minute.
_MOST_WORK = 60_000.0
# With many scenarios, each gets this much instead: some hundreds of its relaxations.
_WORK_OF_A_SCENARIO = 300.0
# Up to this much work, about five seconds, the passes are not counted.
_FREE_WORK = 5_000.0
# When the work runs out, so many of the points that looked best still get their integers.
_LAST_CHECKS = 3
# Before the integer masters, at most so many continuous ones bring cheaper cuts.
_CONTINUOUS_ROUNDS = 8
# A corner has many optimal multipliers. Those that are still optimal this share of the way to the
# middle give the strongest cuts (Magnanti and Wong, 1981).
_INWARDS = 1e-3
# A point must promise this share of the objective, which is less than a proof allows.
_LEAST_GAIN = 1e-7


def takes_integer_cuts(search: Search) -> bool:
    """The recourse must see only binaries, and no scenario may be given up."""
    problem, program, stage = search.problem, search.program, search.problem.stage
    assert stage is not None
    is_binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    if stage.cost is None or problem.first_stage().chances or problem.probability_columns:
        return False
    return all(chance.keeps_all for chance in search.chances) and bool(
        is_binary[_columns_seen(search)].all()
    )


def _columns_seen(search: Search) -> Array:
    stage = search.requirement(WithRecourse).stage
    return np.setdiff1d(np.flatnonzero(search.problem.seen_by_recourse()), stage.cost_column)


class IntegerCuts:
    def __init__(self, search: Search, has_time: bool) -> None:
        self._search, self._has_time = search, has_time
        self._requirement = search.requirement(WithRecourse)
        self._relaxation = LinearRecourse(self._requirement.with_continuous_recourse(), search.run)
        self._stage = self._requirement.stage
        self._binaries, self._scenarios = _columns_seen(search), np.flatnonzero(self._stage.weights)
        self._weights = self._stage.weights[self._scenarios]
        self._none_dropped = np.zeros((len(self._scenarios), len(self._stage.chances)), dtype=bool)
        count = min(_GROUPS, len(self._scenarios))
        program = search.program
        self._group = np.arange(len(self._scenarios)) % count
        self._costs = program.size + np.arange(count)
        total = Rows.empty(1).plus(self._costs, 1.0, 0).plus(self._stage.cost_column, -1.0)
        self._master = program.with_columns(count, -np.inf, np.inf).with_rows(total)
        for sizes in (self._master.typical, self._master.unit):
            sizes[self._costs] = sizes[self._stage.cost_column]
        # By the binaries of a point: its cuts and each scenario's relaxed cost, if it has them all.
        self._priced: dict[bytes, tuple[Rows, Array] | None] = {}
        # The points of the first stage that were priced, each at its relaxed cost.
        self._candidates: list[Point] = []
        self._checked: set[bytes] = set()
        self._passes = self._integer_work = 0.0

    def run(self, start: Array) -> bool:
        """Whether it has left no point that might gain. The relaxation must serve the start."""
        search, clock, began = self._search, self._search.clock, self._search.clock.work
        if self._relax_at(start) is None:
            return False
        self._check(start)
        self._cut_continuous()
        while not search.is_settled:
            spent = clock.work - began
            is_spent = spent - self._integer_work > max(
                _MOST_WORK, _WORK_OF_A_SCENARIO * len(self._weights)
            )
            is_spent |= self._passes >= _MOST_PASSES and spent > _FREE_WORK
            if is_spent and not self._has_time:
                self._check_best_candidates()
                return False
            with clock.to_the_end():
                limits = Limits(prove=True, work=np.inf if self._has_time else _MOST_WORK)
                solution, point = search.solve(self._master, limits, offers=False)
            if solution.bound < np.inf or search.best is None:
                search.raise_bound(min(solution.bound, self._cutoff(0.0)))
            if point is None or point.objective >= self._cutoff():
                return point is not None
            if self._key(point.x) in self._checked:
                return False
            if self._key(point.x) in self._priced:
                self._check(point.x)
                continue
            self._relax_at(point.x)
            for other in solution.others:
                x = np.where(self._master.integer, np.round(other), other)[: search.program.size]
                if search.program.objective(x) < self._cutoff():
                    self._relax_at(x)
        return True

    def _check_best_candidates(self) -> None:
        """The master comes back to a priced point only once it has ruled out the cheaper ones."""
        unchecked = [own for own in self._candidates if self._key(own.x) not in self._checked]
        for point in sorted(unchecked, key=lambda own: own.objective)[:_LAST_CHECKS]:
            if point.objective < self._cutoff():
                self._check(point.x)

    def _cutoff(self, gain: float = _LEAST_GAIN) -> float:
        if (best := self._search.best) is None:
            return np.inf
        return best.objective - gain * objective_size(self._search.program, best.objective)

    def _key(self, x: Array) -> bytes:
        return (x[self._binaries] + 0.0).tobytes()

    def _cut_continuous(self) -> None:
        for _ in range(_CONTINUOUS_ROUNDS):
            point = self._search.solve(self._master.relaxed(), offers=False)[1]
            if point is None or self._key(point.x) in self._priced:
                return
            self._relax_at(point.x)

    def _relax_at(self, x: Array) -> tuple[Rows, Array] | None:
        """Add the relaxation's cuts at x."""
        if self._key(x) in self._priced:
            return self._priced[self._key(x)]
        relaxation, scenarios, dropped = self._relaxation, self._scenarios, self._none_dropped
        inner, priced = x.copy(), None
        inner[self._binaries] += _INWARDS * (0.5 - x[self._binaries])
        points, multipliers = relaxation.priced(inner, scenarios, dropped)
        if np.isnan(points).any():
            points, multipliers = relaxation.priced(x, scenarios, dropped)
        if np.isnan(points).any():
            worst, values = relaxation.worst_for_rays(relaxation.rays, x, scenarios, dropped)
            missed = np.flatnonzero(values > 0)
            rows = relaxation.rows_of(relaxation.rays[missed], worst[missed])
        elif np.isfinite(multipliers.floors).all():
            each = relaxation.rows_of(multipliers, scenarios)
            unit = relaxation.cost_unit
            cuts = each.summed(self._group, unit * self._weights)
            priced = (cuts, unit * each.misses(x))
            rows = cuts.plus(self._costs, -1.0)
            self._note_candidate(x, priced[1])
        else:
            rows = Rows.empty()
        self._master = self._master.with_rows(rows)
        self._priced[self._key(x)] = priced
        return priced

    def _note_candidate(self, x: Array, costs: Array) -> None:
        x = x[: self._search.program.size].copy()
        x[self._stage.cost_column] = self._weights @ costs
        if self._search.meets_program(x):
            self._candidates.append(self._search.point_at(x))

    def _check(self, x: Array) -> None:
        """Solve the scenarios with their integers, and cut x off at the cost that they show."""
        search, stage, began = self._search, self._stage, self._search.clock.work
        self._checked.add(self._key(x))
        elsewhere = self._elsewhere(x)
        if (priced := self._relax_at(x)) is None:
            if not self._relaxation.feasible(x, self._scenarios, self._none_dropped).all():
                self._master = self._master.with_rows(elsewhere)
            return
        cuts = priced[0]
        costs = priced[1].copy()
        x = x.copy()
        recourse = np.full((stage.count, stage.size), np.nan)
        best = search.best
        known = best.recourse if best is not None and self._key(best.x) == self._key(x) else None
        for part in np.array_split(np.arange(len(costs)), min(_PARTS, len(costs))):
            own, dropped = self._scenarios[part], self._none_dropped[part]
            solver = self._requirement.solver
            recourse[own] = solver.cheapest(x, own, dropped) if known is None else known[own]
            costs[part] = stage.costs(x, recourse[own], own)
            self._passes += len(part) / len(costs)
            x[stage.cost_column] = self._weights @ costs
            if not search.program.objective(x) < self._cutoff(0.0):
                break
        else:
            search.offer(self._requirement.with_recourse(search.point_at(x), recourse))
        self._integer_work += search.clock.work - began
        if np.isnan(costs).any():
            self._master = self._master.with_rows(elsewhere)
            return
        added = max(self._weights @ (costs - priced[1]), 0.0)
        factors = np.append(np.ones(len(cuts)), added)
        cut = Rows.stack([cuts, elsewhere]).summed(np.zeros(len(factors), dtype=int), factors)
        self._master = self._master.with_rows(cut.plus(stage.cost_column, -1.0))

    def _elsewhere(self, x: Array) -> Rows:
        """The row ``1 - distance <= 0``."""
        is_on = x[self._binaries] > 0.5
        return Rows.at_most(
            0 * self._binaries, self._binaries, 2.0 * is_on - 1, np.array([is_on.sum() - 1.0])
        )
