"""Recourse that equalities determine, such as angles or stocks, is eliminated by one factorisation.

What is left is a program in the few other variables, or no program at all. Its rows are dense, so
each is written only once some scenario misses it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..algebra.arrays import NUMBERS_AT_ONCE, Array
from ..algebra.matrices import Matrix, dense, entries_of, matrix_of
from ..masters.folding import OFF
from ..masters.scenario_lp import FEASIBLE, RandomEntries, ScenarioLp, Solved, loaded
from ..running.run import Run
from .workers import LpFamily

# Dense rows pay only if the equalities determine this share of the variables.
_LEAST_DETERMINED = 0.75
# In each round, a scenario brings in so many of the rows that it misses most.
_NEW_ROWS = 3
# A row whose entries have cancelled to this share of their size is not scaled up any further.
_LEAST_NORM = 1e-6
# Entries and misses below this, on the scale of 1, are rounding.
_ROUNDING = 1e-13
# So many idle rows are not worth the loss of the scenarios' bases.
_FEW_ROWS = 32
# In a unit of work, this many values of rows are computed and compared.
_NUMBERS_IN_A_UNIT_OF_WORK = 30_000
# So many scenarios of a block are searched for further rays.
_SCENARIOS_FOR_SPARE_RAYS = 4
# Each gives at most so many, since the master slows down with rays that never bind.
_MOST_SPARE_RAYS = 30


class Elimination:
    """The `pivots`, one half each of some equalities, determine the variables in `basic`."""

    def __init__(self, lp: ScenarioLp, halves: Array, chosen: Array, basic: Array) -> None:
        (count, size) = lp.matrix.shape
        (row, column, value) = entries_of(lp.matrix)
        self.basic = basic
        self.others = np.setdiff1d(np.arange(size), basic)
        self._pivots, self._twins = halves[:, chosen]
        self._ratio = -lp.folding.factor[self._pivots] / lp.folding.factor[self._twins]
        # The bounds of the basic variables become rows, after the program's own.
        bounds = np.append(lp.upper[basic], -lp.lower[basic])
        finite = np.flatnonzero(np.isfinite(bounds))
        self._count, self._bounds = count, bounds[finite]
        row = np.append(row, count + np.arange(len(finite)))
        column = np.append(column, np.tile(basic, 2)[finite])
        value = np.append(value, np.where(finite < len(basic), 1.0, -1.0))
        self.matrix = matrix_of(row, column, value, (count + len(finite), size))
        self._on_basic, self._on_others = self.matrix[:, basic], self.matrix[:, self.others]
        self._coupling = self._on_others[self._pivots]
        self._solve = _factorised(self._on_basic[self._pivots])
        self.is_implied = np.isin(np.arange(count + len(finite)), halves[:, chosen])
        # The other equalities and the bounds of the other variables are in every program.
        is_bound = np.bincount(row, minlength=len(self.is_implied)) == 1
        is_bound[row[np.isin(column, basic)]] = False
        is_bound[halves] = True
        self.is_firm = is_bound & ~self.is_implied

    @classmethod
    def of(cls, lp: ScenarioLp, halves: Array) -> Elimination | None:
        """None unless it pays. `halves` has a column for each equality, with its two rows."""
        size, count = len(lp.cost), halves.shape[1]
        if lp.random_cells is not None or not count or count < _LEAST_DETERMINED * size:
            return None
        # Free variables are preferred, since the bounds of a basic variable become dense rows.
        slots = np.delete(lp.folding.slot, halves.ravel())
        is_free = np.isinf(lp.lower) & np.isinf(lp.upper) & ~np.isin(np.arange(size), slots)
        may_enter = is_free | (is_free.mean() < _LEAST_DETERMINED)
        # A simplex basis for arbitrary right sides is a largest regular part of the equalities.
        equalities = lp.matrix[halves[0]]
        sides = equalities @ (may_enter * np.random.default_rng(0).uniform(1, 2, size))
        low = np.append(np.where(is_free, -np.inf, 0.0), sides)
        high = np.append(np.where(may_enter, np.inf, 0.0), sides)
        highs = loaded(1.0 * ~is_free, entries_of(equalities), low, high)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-7)
        highs.run()
        if not (basis := highs.getBasis()).valid:
            return None
        basic = np.flatnonzero([status.name == "kBasic" for status in basis.col_status])
        chosen = np.flatnonzero([status.name != "kBasic" for status in basis.row_status])
        if len(basic) < _LEAST_DETERMINED * size:
            return None
        try:
            return cls(lp, halves, chosen, basic)
        except (RuntimeError, np.linalg.LinAlgError):
            # The basis is singular after all.
            return None

    def reduced(self, lines: Array) -> Array:
        """Linear functions of all variables as functions of the others, apart from a constant."""
        return lines[:, self.others] - self._solve(lines[:, self.basic], True) @ self._coupling

    def at_rest(self, limits: Array) -> tuple[Array, Array]:
        """The basic variables while the others are zero, and the room that is then left in rows."""
        sides = (limits[:, self._pivots] - self._ratio * limits[:, self._twins]) / 2
        basic = self._solve(sides, False)
        room = np.hstack([limits, np.tile(self._bounds, (len(limits), 1))])
        room -= basic @ self._on_basic.T
        return basic, room

    def moved(self, basic: Array, room: Array, others: Array) -> tuple[Array, Array]:
        """The whole points at these values of the others, and how far they miss each row."""
        points = np.empty((len(others), self.matrix.shape[1]))
        points[:, self.others] = others
        points[:, self.basic] = -self._solve(others @ self._coupling.T, False)
        misses = points @ self.matrix.T - room
        points[:, self.basic] += basic
        return points, misses

    def completed(self, duals: Array, costs: Array | None) -> Array:
        """Multipliers on the program's rows, with those on the pivots that cancel the basic."""
        pull = duals @ self._on_basic + (0.0 if costs is None else costs[:, self.basic])
        on_pivots = -self._solve(pull, True)
        duals = duals[:, : self._count].copy()
        duals[:, self._pivots] = np.maximum(on_pivots, 0.0)
        duals[:, self._twins] = np.maximum(-on_pivots, 0.0) * self._ratio
        return duals


def _factorised(square: Matrix) -> Callable[[Array, bool], Array]:
    """A function that solves the system, or its transpose, for each line of right sides."""
    if isinstance(square, np.ndarray):
        inverse = np.linalg.inv(square)
        return lambda sides, transposed: sides @ (inverse if transposed else inverse.T)
    from scipy.sparse.linalg import splu

    factors = splu(square.tocsc())
    return lambda sides, transposed: factors.solve(sides.T, "T" if transposed else "N").T


class Condensed:
    """It stands in for an `LpFamily`, but may leave a scenario without a point or a ray.

    Unless it `is_priced`, any point will do.
    """

    def __init__(
        self, lp: ScenarioLp, elimination: Elimination, features: Array, run: Run, is_priced: bool
    ) -> None:
        self._lp, self._elimination, self._is_priced = lp, elimination, is_priced
        self._features, self._run, others = features, run, elimination.others
        costs = lp.random_costs
        if is_priced and costs is not None:
            lines = np.zeros((features.shape[1] + 1, len(lp.cost)))
            lines[-1] = lp.cost
            lines[:, costs.column] = np.vstack([dense(costs.slopes), costs.constant])
            lines = elimination.reduced(lines)
            columns = np.arange(len(others))
            costs = RandomEntries(0 * columns, columns, lines[:-1], lines[-1])
        cost = elimination.reduced(lp.cost[None])[0]
        bounds = (lp.lower[others], lp.upper[others])
        self._bare = ScenarioLp(np.empty((0, len(others))), cost, *bounds, random_costs=costs)
        # The rows in use, in terms of the other variables and divided by their norms.
        self._rows, self._norms, self._lines = np.empty(0, int), np.empty(0), self._bare.matrix
        self._has_bound = np.zeros(len(elimination.is_firm), dtype=bool)
        if len(others):
            self._add(np.flatnonzero(elimination.is_firm))

    def _add(self, rows: Array) -> None:
        lines = dense(self._elimination.matrix[rows])
        sizes = np.abs(lines).max(axis=1)
        lines = self._elimination.reduced(lines)
        norms = np.maximum(np.abs(lines).max(axis=1), _LEAST_NORM * sizes)
        norms = np.where(norms > 0, np.minimum(norms, 1.0), 1.0)
        lines /= norms[:, None]
        lines[np.abs(lines) < 10 * _ROUNDING] = 0.0
        self._rows, self._norms = np.append(self._rows, rows), np.append(self._norms, norms)
        self._lines = np.vstack([self._lines, lines])
        self._write()

    def _write(self) -> None:
        lp = replace(self._bare, matrix=matrix_of(*entries_of(self._lines), self._lines.shape))
        if not self._is_priced:
            soft = np.flatnonzero(~self._elimination.is_firm[self._rows])
            lp = lp.with_slacks(soft, 0 * soft, -1.0)
        self._family = LpFamily(lp, self._features, self._run)

    def _forget_idle_rows(self) -> None:
        """Rows that have not bound since the last time go, once they are the greater part."""
        is_firm = self._elimination.is_firm[self._rows]
        keep = is_firm | self._has_bound[self._rows]
        if np.count_nonzero(~keep) > max(int((keep & ~is_firm).sum()), _FEW_ROWS):
            self._rows, self._norms = self._rows[keep], self._norms[keep]
            self._lines, self._has_bound[:] = self._lines[keep], False
            self._write()

    def waves(
        self, limits: Array, scenarios: Array, is_open: Array, may_fail: bool = True
    ) -> Iterator[tuple[Array, Solved]]:
        """As `LpFamily.waves`, but in equal blocks."""
        elimination = self._elimination
        waiting = np.arange(len(limits))
        size = NUMBERS_AT_ONCE // limits.shape[1] + 1
        self._forget_idle_rows()
        while len(waiting := waiting[is_open[waiting]]):
            self._run.clock.check_time()
            block, waiting = waiting[:size], waiting[size:]
            basic, room = elimination.at_rest(limits[block])
            self._run.clock.work += room.size / _NUMBERS_IN_A_UNIT_OF_WORK
            solve = self._solve if len(elimination.others) else self._check
            points, duals = solve(basic, room, scenarios[block])
            is_lost = np.isnan(points[:, 0])
            costs = None
            spare = None
            if self._is_priced:
                costs = self._lp.costs(self._features[scenarios[block]]) * ~is_lost[:, None]
            elif is_lost.any():
                lost = np.flatnonzero(is_lost)
                spare = self._spare_rays(
                    basic[lost], room[lost], scenarios[block[lost]], duals[lost]
                )
                spare = elimination.completed(spare, None)
            duals = elimination.completed(duals, costs)
            is_unbounded = np.zeros_like(is_lost)
            points = np.clip(points, self._lp.lower, self._lp.upper)
            yield block, Solved(points, duals, is_unbounded, spare_rays=spare)

    def _check(self, basic: Array, room: Array, scenarios: Array) -> tuple[Array, Array]:
        """Where no variable is left, the ray is the row that is missed most."""
        misses = np.where(self._elimination.is_implied, 0.0, -room)
        lost = np.flatnonzero(misses.max(axis=1) > _ROUNDING)
        duals = np.zeros(room.shape)
        duals[lost, misses[lost].argmax(axis=1)] = 1.0
        points = basic.copy()
        points[lost] = np.nan
        return points, duals

    def _solve(self, basic: Array, room: Array, scenarios: Array) -> tuple[Array, Array]:
        """The points, and the multipliers of the rows in use. Missed rows join until none is."""
        elimination = self._elimination
        waiting = np.arange(len(room))
        points = np.full((len(room), len(self._lp.cost)), np.nan)
        duals = np.zeros(room.shape)
        while len(waiting):
            others = np.empty((len(room), len(elimination.others)))
            limits = room[np.ix_(waiting, self._rows)] / self._norms
            for places, solved in self._family.waves(limits, scenarios[waiting], may_fail=False):
                if not self._is_priced:
                    solved.points[solved.points[:, -1] > FEASIBLE] = np.nan
                others[waiting[places]] = solved.points[:, : others.shape[1]]
                duals[np.ix_(waiting[places], self._rows)] = solved.duals / self._norms
                self._has_bound[self._rows[solved.duals.any(axis=0)]] = True
            waiting = waiting[~np.isnan(others[waiting, 0])]
            found, misses = elimination.moved(basic[waiting], room[waiting], others[waiting])
            is_accurate = misses.max(axis=1) <= 2 * FEASIBLE
            misses[:, self._rows] = misses[:, elimination.is_implied] = 0.0
            is_done = misses.max(axis=1) <= _ROUNDING
            points[waiting[is_done & is_accurate]] = found[is_done & is_accurate]
            waiting, misses = waiting[~is_done], misses[~is_done]
            if len(waiting):
                most = min(_NEW_ROWS, misses.shape[1])
                worst = np.argpartition(-misses, most - 1, axis=1)[:, :most]
                self._add(np.unique(worst[np.take_along_axis(misses, worst, axis=1) > _ROUNDING]))
        return points, duals

    def _spare_rays(self, basic: Array, room: Array, scenarios: Array, rays: Array) -> Array:
        """Further rays of failing scenarios, on rows that their rays so far do not use."""
        elimination = self._elimination
        if not len(elimination.others):
            missed = np.flatnonzero((room.min(axis=0) < -_ROUNDING) & ~elimination.is_implied)
            missed = missed[:: len(missed) * room.shape[1] // NUMBERS_AT_ONCE + 1]
            return 1.0 * (missed[:, None] == np.arange(room.shape[1]))
        found, waiting = [rays[:0]], np.arange(len(rays))
        for _ in range(_MOST_SPARE_RAYS):
            is_used = (rays > 0) & ~elimination.is_firm
            going_on = np.flatnonzero(is_used.any(axis=1))[:_SCENARIOS_FOR_SPARE_RAYS]
            if not len(waiting := waiting[going_on]):
                break
            room[waiting] = np.where(is_used[going_on], OFF, room[waiting])
            points, rays = self._solve(basic[waiting], room[waiting], scenarios[waiting])
            waiting, rays = waiting[np.isnan(points[:, 0])], rays[np.isnan(points[:, 0])]
            found.append(rays)
        return np.vstack(found)
