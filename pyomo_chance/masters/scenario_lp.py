"""One linear program, ``min cost.y`` with ``matrix y <= limits``, for many vectors of limits.

An optimal basis stays optimal for all limits at which its point is feasible, since its duals do not
change. So each basis that a solve finds is tried on the other scenarios, in one product.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.arrays import Array, starts_of
from .highs import TOLERANCES, apply_options, highspy

# A limit of this size switches its row off. It is finite so that 0 times it is 0.
OFF = 1e30
# A basis's point may miss a scaled row or bound by this much, as the solver's own may.
_FEASIBLE = 1e-9
# Inverting a larger basis costs more than the solves that it saves.
_LARGEST_BASIS = 300
# After each basis that fits no other scenario, twice as many solves pass before the next is tried.
_LONGEST_PAUSE = 64


@dataclass(frozen=True, eq=False)
class Basis:
    """The point is ``start`` plus, in the basic `columns`, ``limits[rows] @ inverse``."""

    rows: Array
    columns: Array
    inverse: Array
    start: Array
    duals: Array


@dataclass(eq=False)
class Solved:
    """One line a scenario. A point is NaN where there is none, and duals are never negative."""

    points: Array
    duals: Array
    is_unbounded: Array
    # Each basis that served other scenarios too, with how many.
    bases: list[tuple[Basis, int]] = field(default_factory=list)
    solves: int = 0


@dataclass(frozen=True, eq=False)
class ScenarioLp:
    """Plain data, so that it can travel to a worker."""

    matrix: Array
    cost: Array
    lower: Array
    upper: Array

    def points_of(self, basis: Basis, limits: Array) -> tuple[Array, Array]:
        """A mask of the lines of limits at which the basis is optimal, and its points there."""
        basic = limits[:, basis.rows] @ basis.inverse + basis.start[basis.columns]
        lower, upper = self.lower[basis.columns], self.upper[basis.columns]
        fits = ((basic >= lower - _FEASIBLE) & (basic <= upper + _FEASIBLE)).all(axis=1)
        fits &= (limits[:, basis.rows] < OFF / 2).all(axis=1)
        points = np.tile(basis.start, (int(fits.sum()), 1))
        points[:, basis.columns] = np.clip(basic[fits], lower, upper)
        holds = (points @ self.matrix.T <= limits[fits] + _FEASIBLE).all(axis=1)
        fits[fits] = holds
        return fits, points[holds]

    def solve(self, limits: Array) -> Solved:
        """The result depends on these limits and their order alone."""
        highs, (count, rows) = self._loaded(), limits.shape
        solved = Solved(
            np.full((count, len(self.cost)), np.nan), np.zeros((count, rows)), np.zeros(count, bool)
        )
        is_open, pause, waiting = np.ones(count, dtype=bool), 1, 0
        places, free = np.arange(rows, dtype=np.int32), np.full(rows, -np.inf)
        for s in range(count):
            if not is_open[s]:
                continue
            is_open[s], solved.solves = False, solved.solves + 1
            _set_limits(highs, places, free, limits[s])
            status = _run(highs)
            solved.is_unbounded[s] = status == "kUnbounded"
            if status != "kOptimal":
                continue
            solution = highs.getSolution()
            solved.points[s], solved.duals[s] = solution.col_value, solution.row_dual
            solved.duals[s] = np.maximum(-solved.duals[s], 0.0)
            waiting -= 1
            if waiting < 0 and (basis := self._basis(highs, solved.points[s], solved.duals[s])):
                others = np.flatnonzero(is_open)
                fits, points = self.points_of(basis, limits[others])
                solved.points[others[fits]], solved.duals[others[fits]] = points, basis.duals
                is_open[others[fits]] = False
                solved.bases += [(basis, len(points))] * bool(len(points) or count == 1)
                pause = 1 if len(points) else min(2 * pause, _LONGEST_PAUSE)
                waiting = pause // 4
        np.clip(solved.points, self.lower, self.upper, out=solved.points)
        return solved

    def _loaded(self) -> Any:
        highs, (row, column) = highspy.Highs(), np.nonzero(self.matrix)
        apply_options(highs, {"output_flag": False, "presolve": "off", **TOLERANCES})
        size, count = len(self.cost), len(self.matrix)
        highs.addVars(size, self.lower, self.upper)
        highs.changeColsCost(size, np.arange(size, dtype=np.int32), self.cost)
        starts, free = starts_of(row, count)[:-1].astype(np.int32), np.full(count, np.inf)
        highs.addRows(
            count, -free, free, len(row), starts, column.astype(np.int32), self.matrix[row, column]
        )
        return highs

    def _basis(self, highs: Any, point: Array, duals: Array) -> Basis | None:
        if not self.matrix.any():
            # HiGHS has no factors then, and crashes when asked for them.
            return None
        # HiGHS numbers the basic rows -1, -2, ...
        basic = np.array(highs.getBasicVariables()[1])
        columns, is_binding = np.sort(basic[basic >= 0]), np.ones(len(self.matrix), dtype=bool)
        is_binding[-1 - basic[basic < 0]] = False
        rows, start = np.flatnonzero(is_binding), point.copy()
        if len(rows) != len(columns) or len(rows) > _LARGEST_BASIS:
            return None
        try:
            inverse = np.linalg.inv(self.matrix[np.ix_(rows, columns)]).T
        except np.linalg.LinAlgError:
            return None
        start[columns] = 0.0
        start[columns] = -(self.matrix[rows] @ start) @ inverse
        return Basis(rows, columns, inverse, start, duals.copy())


def _set_limits(highs: Any, places: Array, lower: Array, upper: Array) -> None:
    if hasattr(highs, "changeRowsBounds"):
        highs.changeRowsBounds(len(places), places, lower, upper)
        return
    # Older releases take one row at a time.
    for place, limit in enumerate(upper.tolist()):
        highs.changeRowBounds(place, -np.inf, limit)


def _run(highs: Any) -> str:
    highs.run()
    if highs.getModelStatus().name not in ("kOptimal", "kInfeasible", "kUnbounded"):
        highs.clearSolver()
        highs.run()
    return str(highs.getModelStatus().name)
