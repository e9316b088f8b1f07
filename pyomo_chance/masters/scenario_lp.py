"""One linear program, ``min cost.y`` with ``matrix y <= limits``, is solved for many scenarios.

Each scenario starts from its own last basis. Where only the limits are random, an optimal basis
stays optimal wherever its point is feasible, so it can be tried on other scenarios in one product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, starts_of
from ..algebra.matrices import Matrix, dense, entries_of, matrix_of
from .folding import OFF, Ends, Folding
from .highs import TOLERANCES, apply_options, highspy

# A point may miss a scaled row or bound by this much, as the solver's own may.
FEASIBLE = 1e-9
# Inverting a larger basis costs more than the solves that it saves.
_LARGEST_BASIS = 160
# After each basis that fits no other scenario, twice as many solves pass before the next is tried.
_LONGEST_PAUSE = 64
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "small_matrix_value": 1e-12,
    # Devex. The weights of steepest edge cost more to set up than a warm solve takes.
    "simplex_dual_edge_weight_strategy": 1,
    **TOLERANCES,
}


@dataclass(frozen=True, eq=False)
class Basis:
    """The point is ``start`` plus, in the basic `columns`, ``limits[rows] @ inverse``."""

    rows: Array
    columns: Array
    inverse: Array
    start: Array
    duals: Array


class WarmStart:
    """HiGHS's own basis. It travels as numbers, and stays so until a solver needs it."""

    def __init__(self, basis: Any) -> None:
        self._basis = basis
        self._numbers: list[bytes] = []

    @property
    def basis(self) -> Any:
        if self._basis is None:
            statuses = {int(own): own for own in highspy.HighsBasisStatus.__members__.values()}
            basis = highspy.HighsBasis()
            basis.col_status, basis.row_status = (
                [statuses[number] for number in own] for own in self._numbers
            )
            basis.valid, basis.alien = True, False
            self._basis = basis
        return self._basis

    def __getstate__(self) -> list[bytes]:
        if not self._numbers:
            sides = self._basis.col_status, self._basis.row_status
            self._numbers = [bytes(map(int, own)) for own in sides]
        return self._numbers

    def __setstate__(self, state: list[bytes]) -> None:
        self._basis, self._numbers = None, state


class RandomEntries(NamedTuple):
    """Cells whose values are ``features @ slopes + constant``."""

    row: Array
    column: Array
    slopes: Matrix
    constant: Array

    def at(self, features: Array) -> Array:
        return np.ascontiguousarray(features @ self.slopes + self.constant)


class Chunk(NamedTuple):
    """Some scenarios, one line each. One without a start goes on from the one before it."""

    limits: Array
    features: Array
    starts: Sequence[WarmStart | None]
    shares_bases: bool


@dataclass(eq=False)
class Solved:
    """One line a scenario. Where a point is NaN, the duals are a Farkas ray or else zero."""

    points: Array
    duals: Array
    is_unbounded: Array
    # Each basis that served other scenarios too, with how many.
    bases: list[tuple[Basis, int]] = field(default_factory=list)
    # By its place, the last basis of each scenario that took a solve.
    starts: dict[int, WarmStart] = field(default_factory=dict)
    # Further rays, which belong to no line.
    spare_rays: Array | None = None

    @classmethod
    def blank(cls, count: int, rows: int, size: int) -> Solved:
        return cls(np.full((count, size), np.nan), np.zeros((count, rows)), np.zeros(count, bool))


@dataclass(frozen=True, eq=False)
class ScenarioLp:
    """Plain data, so that it can travel to a worker. The matrix is zero in the random cells."""

    matrix: Matrix
    cost: Array
    lower: Array
    upper: Array
    random_cells: RandomEntries | None = None
    random_costs: RandomEntries | None = None

    @cached_property
    def folding(self) -> Folding:
        cells = self.random_cells
        return Folding(self.matrix, np.empty(0, int) if cells is None else cells.row)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """Those of the folded rows."""
        return entries_of(self.folding.matrix)

    @property
    def is_fixed(self) -> bool:
        return self.random_cells is None and self.random_costs is None

    @cached_property
    def may_share_bases(self) -> bool:
        most_binding = min(len(np.unique(self.folding.slot)), len(self.cost))
        return self.is_fixed and most_binding <= _LARGEST_BASIS

    def with_slacks(self, rows: Array, slack: Array, least: float) -> ScenarioLp:
        """Each of `rows` may be missed by its numbered `slack`, and the cost is the slacks' sum."""
        (count, size) = self.matrix.shape
        added = int(slack.max(initial=0)) + 1
        extra = rows, size + slack, np.full(len(rows), -1.0)
        row, column, value = map(np.append, entries_of(self.matrix), extra)
        return replace(
            self,
            matrix=matrix_of(row, column, value, (count, size + added)),
            cost=np.append(np.zeros(size), np.ones(added)),
            lower=np.append(self.lower, np.full(added, least)),
            upper=np.append(self.upper, np.full(added, np.inf)),
            random_costs=None,
        )

    def activity(self, points: Array, features: Array) -> Array:
        """``matrix y`` for each scenario's point."""
        activity = points @ self.matrix.T
        if (cells := self.random_cells) is not None:
            np.add.at(activity.T, cells.row, (cells.at(features) * points[:, cells.column]).T)
        return activity

    def costs(self, features: Array) -> Array:
        costs = np.tile(self.cost, (len(features), 1))
        if self.random_costs is not None:
            costs[:, self.random_costs.column] = self.random_costs.at(features)
        return costs

    def weighed(self, duals: Array, features: Array, absolute: bool = False) -> Array:
        """``duals @ matrix`` for each scenario, or the same with the entries' absolute values."""
        sums = duals @ (abs(self.matrix) if absolute else self.matrix)
        if (cells := self.random_cells) is not None:
            values = np.abs(cells.at(features)) if absolute else cells.at(features)
            np.add.at(sums.T, cells.column, (values * duals[:, cells.row]).T)
        return sums

    def points_of(self, basis: Basis, limits: Array) -> tuple[Array, Array]:
        """A mask of the lines of limits at which the basis is optimal, and its points there."""
        basic = limits[:, basis.rows] @ basis.inverse + basis.start[basis.columns]
        lower, upper = self.lower[basis.columns], self.upper[basis.columns]
        fits = ((basic >= lower - FEASIBLE) & (basic <= upper + FEASIBLE)).all(axis=1)
        fits &= (limits[:, basis.rows] < OFF / 2).all(axis=1)
        points = np.tile(basis.start, (int(fits.sum()), 1))
        points[:, basis.columns] = np.clip(basic[fits], lower, upper)
        holds = (points @ self.matrix.T <= limits[fits] + FEASIBLE).all(axis=1)
        fits[fits] = holds
        return fits, points[holds]

    def solve(self, chunk: Chunk) -> Solved:
        """The result depends on this chunk alone."""
        limits, solver = chunk.limits, _Solver(self, chunk)
        solved = Solved.blank(len(limits), limits.shape[1], len(self.cost))
        is_open, is_shared = np.ones(len(limits), dtype=bool), np.zeros(len(limits), dtype=bool)
        is_open[solver.is_crossed.any(axis=1)] = False
        pause, waiting = 1, 0
        for s in range(len(limits)):
            if not is_open[s]:
                continue
            is_open[s] = False
            if not solver.solve(s, solved):
                continue
            waiting -= 1
            if chunk.shares_bases and waiting < 0:
                others, points = np.flatnonzero(is_open), np.empty(0)
                if (basis := solver.basis(s, solved.points[s])) is not None:
                    fits, points = self.points_of(basis, limits[others])
                    solved.points[others[fits]], solved.duals[others[fits]] = points, basis.duals
                    is_open[others[fits]], is_shared[others[fits]] = False, True
                    solved.bases += [(basis, len(points))] * bool(len(points) or len(limits) == 1)
                pause = 1 if len(points) else min(2 * pause, _LONGEST_PAUSE)
                waiting = pause // 4
        own = np.flatnonzero(~is_shared)
        solved.duals[own] = solver.duals(own)
        np.clip(solved.points, self.lower, self.upper, out=solved.points)
        return solved


class _Solver:
    """HiGHS with the folded program, which goes from scenario to scenario of a chunk."""

    def __init__(self, lp: ScenarioLp, chunk: Chunk) -> None:
        self._lp = lp
        self._chunk = chunk
        self._size = len(lp.cost)
        ends = lp.folding.ends(chunk.limits, lp.lower, lp.upper)
        self.is_crossed = ends.low > ends.high + FEASIBLE
        self._ends = ends = ends._replace(low=np.minimum(ends.low, ends.high))
        varies = ((ends.low != ends.low[0]) | (ends.high != ends.high[0])).any(axis=0)
        self._columns = np.flatnonzero(varies[: self._size]).astype(np.int32)
        self._rows = np.flatnonzero(varies[self._size :]).astype(np.int32)
        self._low, self._high = (np.ascontiguousarray(own[:, varies]) for own in ends[:2])
        # HiGHS's duals of the ranges, or its ray, and which of the two it is.
        self._row_duals = np.zeros((len(chunk.limits), len(lp.folding.kept)))
        self._is_optimal = np.zeros(len(chunk.limits), dtype=bool)
        self._highs = loaded(lp.cost, lp.entries, ends.low[0], ends.high[0])
        if (cells := lp.random_cells) is not None:
            self._cell_rows = lp.folding.slot[cells.row] - self._size
            self._cell_values = cells.at(chunk.features)
        if lp.random_costs is not None:
            self._costs = lp.random_costs.at(chunk.features)

    def solve(self, s: int, solved: Solved) -> bool:
        """Enter the scenario's result, and say whether it is an optimum."""
        highs, start = self._highs, self._chunk.starts[s]
        self._move_to(s)
        if start is not None:
            highs.setBasis(start.basis)
        highs.run()
        if (status := highs.getModelStatus().name) not in ("kOptimal", "kInfeasible", "kUnbounded"):
            highs.clearSolver()
            highs.run()
            status = highs.getModelStatus().name
        if (basis := highs.getBasis()).valid:
            solved.starts[s] = WarmStart(basis)
        if status == "kOptimal":
            solution, self._is_optimal[s] = highs.getSolution(), True
            solved.points[s], self._row_duals[s] = solution.col_value, solution.row_dual
        elif status == "kUnbounded":
            solved.is_unbounded[s] = True
        elif status == "kInfeasible" and len(self._lp.entries[0]):
            _, has_ray, ray = highs.getDualRay()
            self._row_duals[s] = ray if has_ray else 0.0
        return bool(status == "kOptimal")

    def _move_to(self, s: int) -> None:
        highs = self._highs
        lp = self._lp
        split = len(self._columns)
        low, high = self._low[s], self._high[s]
        if split:
            highs.changeColsBounds(split, self._columns, low[:split], high[:split])
        if not hasattr(highs, "changeRowsBounds"):
            # Older releases take one row at a time.
            for change in zip(self._rows.tolist(), low[split:], high[split:], strict=True):
                highs.changeRowBounds(*change)
        elif len(self._rows):
            highs.changeRowsBounds(len(self._rows), self._rows, low[split:], high[split:])
        if lp.random_cells is not None:
            cells = self._cell_rows, lp.random_cells.column, self._cell_values[s]
            for change in zip(*(own.tolist() for own in cells), strict=True):
                highs.changeCoeff(*change)
        if lp.random_costs is not None:
            columns = lp.random_costs.column.astype(np.int32)
            highs.changeColsCost(len(columns), columns, self._costs[s])

    def duals(self, places: Array) -> Array:
        """The multipliers of the rows before folding."""
        lp = self._lp
        features = self._chunk.features[places]
        on_ranges = self._row_duals[places]
        reduced = lp.costs(features) * self._is_optimal[places, None]
        reduced -= on_ranges @ lp.folding.matrix
        if (cells := lp.random_cells) is not None:
            products = self._cell_values[places] * on_ranges[:, self._cell_rows]
            np.subtract.at(reduced.T, cells.column, products.T)
        on_low = np.hstack([reduced, on_ranges])
        on_high = -on_low
        ends = Ends(*(own[places] for own in self._ends))
        # The two ends of a crossed range are a ray by themselves.
        crossed = np.flatnonzero(self.is_crossed[places].any(axis=1))
        slots = self.is_crossed[places[crossed]].argmax(axis=1)
        on_low[crossed, slots] = on_high[crossed, slots] = 1.0
        return lp.folding.duals(ends, on_low, on_high)

    def basis(self, s: int, point: Array) -> Basis | None:
        """The basis of the solve that has just ended, on the rows before folding."""
        lp, ends = self._lp, self._ends
        is_basic = np.arange(ends.low.shape[1]) >= self._size
        # Without entries HiGHS has no factors, and crashes when asked for them.
        if len(lp.entries[0]):
            # It numbers the basic rows -1, -2, ...
            basic = np.array(self._highs.getBasicVariables()[1])
            is_basic[:] = False
            is_basic[np.where(basic >= 0, basic, self._size - 1 - basic)] = True
        duals = self.duals(np.array([s]))[0]
        values = np.append(point, lp.folding.matrix @ point)
        on_ranges = self._row_duals[s]
        pull = np.append(lp.cost - on_ranges @ lp.folding.matrix, on_ranges)
        is_high = ends.high[s] - values < values - ends.low[s]
        is_high = np.where(np.abs(pull) > FEASIBLE, pull < 0, is_high)
        source = np.where(is_basic, -1, np.where(is_high, ends.high_row[s], ends.low_row[s]))
        rows, start = source[source >= 0], point.copy()
        columns = np.flatnonzero((is_basic | (source >= 0))[: self._size])
        if len(rows) != len(columns):
            return None
        binding = dense(lp.matrix[rows])
        try:
            inverse = np.linalg.inv(binding[:, columns]).T
        except np.linalg.LinAlgError:
            return None
        start[columns] = 0.0
        start[columns] = -(binding @ start) @ inverse
        return Basis(rows, columns, inverse, start, duals)


def loaded(cost: Array, entries: tuple[Array, Array, Array], low: Array, high: Array) -> Any:
    """HiGHS with a program, whose `low` and `high` are the variables' and then the rows'."""
    highs = highspy.Highs()
    (row, column, value) = entries
    size = len(cost)
    apply_options(highs, _OPTIONS)
    highs.addVars(size, low[:size], high[:size])
    highs.changeColsCost(size, np.arange(size, dtype=np.int32), cost)
    count = len(low) - size
    starts = starts_of(row, count)[:-1].astype(np.int32)
    highs.addRows(count, low[size:], high[size:], len(row), starts, column.astype(np.int32), value)
    return highs
