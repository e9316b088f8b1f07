"""One mixed-integer program is solved here for many scenarios, which change its rows' numbers.

The warm-started relaxation comes first, since its answer is often whole and is then the optimum.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, starts_of, sum_by
from .highs import TOLERANCES, apply_options, highspy

# A relaxation's answer is whole if no integer is further than this from a whole number.
_WHOLE = 1e-9
# On a small program, these take longer than the branching that they save.
_SETTINGS = {
    "mip_rel_gap": 1e-8,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    },
}


class Lines(NamedTuple):
    """One line a scenario: the entries of the matrix, the rows' upper limits, and the costs."""

    values: Array
    limits: Array
    costs: Array
    # The time that all of them may take.
    seconds: float


class Answers(NamedTuple):
    """A point is NaN where none was found. That proves nothing, unless it `is_infeasible`."""

    points: Array
    is_infeasible: Array
    integer_solves: int
    iterations: int


@dataclass(frozen=True, eq=False)
class ScenarioMip:
    """Plain data, so that it can travel to a worker. The entries are sorted by row."""

    row: Array
    column: Array
    lower: Array
    upper: Array
    integer: Array
    # How far a row may miss, where it cannot hold exactly.
    easing: float

    def solve(self, lines: Lines) -> Answers:
        """The result depends on these lines and their order alone, unless time runs out."""
        count = len(lines.limits)
        deadline = time.perf_counter() + lines.seconds
        points = np.full((count, len(self.lower)), np.nan)
        is_infeasible = np.zeros(count, bool)
        relaxed, whole = _Loaded(self, lines, False), None
        for s in range(count):
            if time.perf_counter() >= deadline:
                break
            for easing in (0.0, self.easing):
                status, point = relaxed.solve(s, easing, deadline)
                is_fractional = point is not None and not self._is_whole(point, easing)
                if is_fractional or (point is not None and not self._holds(point, lines, s)):
                    whole = whole or _Loaded(self, lines, True)
                    status, point = whole.solve(s, easing, deadline)
                if status != "kInfeasible":
                    break
            is_infeasible[s] = status == "kInfeasible"
            if point is not None and self._holds(point, lines, s):
                points[s] = self._rounded(point)
        iterations = relaxed.iterations + (whole.iterations if whole else 0)
        return Answers(points, is_infeasible, whole.solves if whole else 0, iterations)

    def _is_whole(self, point: Array, easing: float) -> bool:
        return bool(np.abs(point - self._rounded(point)).max() <= _WHOLE + easing)

    def _rounded(self, point: Array) -> Array:
        return np.clip(np.where(self.integer, np.round(point), point), self.lower, self.upper) + 0.0

    def _holds(self, point: Array, lines: Lines, s: int) -> bool:
        products = lines.values[s] * self._rounded(point)[self.column]
        activity = sum_by(self.row, products, lines.limits.shape[1])
        return bool((activity <= lines.limits[s] + 1.1 * self.easing).all())


class _Loaded:
    """A HiGHS model that is changed from scenario to scenario."""

    def __init__(self, mip: ScenarioMip, lines: Lines, has_integers: bool) -> None:
        self._mip, self._lines, self._has_integers = mip, lines, has_integers
        self.solves = self.iterations = self._last = 0
        size, count = len(mip.lower), lines.limits.shape[1]
        self._columns, self._rows = (np.arange(n, dtype=np.int32) for n in (size, count))
        highs = self._highs = highspy.Highs()
        presolve = "choose" if has_integers else "off"
        apply_options(highs, {"output_flag": False, "presolve": presolve, **TOLERANCES})
        highs.addVars(size, mip.lower, mip.upper)
        highs.changeColsCost(size, self._columns, lines.costs[0])
        starts = starts_of(mip.row, count)[:-1]
        columns = mip.column.astype(np.int32)
        self._free = free = np.full(count, -np.inf)
        values = np.ascontiguousarray(lines.values[0])
        highs.addRows(count, free, -free, len(columns), starts.astype(np.int32), columns, values)
        if has_integers:
            highs.changeColsIntegrality(size, self._columns, mip.integer.astype(np.uint8))
            for name, setting in _SETTINGS.items():
                # Releases that lack one of these ignore it.
                highs.setOptionValue(name, setting)

    def solve(self, s: int, easing: float, deadline: float) -> tuple[str, Any]:
        highs, mip, (values, limits, costs, _) = self._highs, self._mip, self._lines
        for entry in np.flatnonzero(values[s] != values[self._last]).tolist():
            highs.changeCoeff(int(mip.row[entry]), int(mip.column[entry]), values[s, entry])
        if (costs[s] != costs[self._last]).any():
            highs.changeColsCost(len(self._columns), self._columns, costs[s])
        self._last = s
        if hasattr(highs, "changeRowsBounds"):
            highs.changeRowsBounds(len(self._rows), self._rows, self._free, limits[s] + easing)
        else:
            for place, limit in enumerate((limits[s] + easing).tolist()):
                highs.changeRowBounds(place, -np.inf, limit)
        if self._has_integers:
            highs.clearSolver()
            highs.setOptionValue("time_limit", max(deadline - time.perf_counter(), 1e-3))
        highs.run()
        self.solves += 1
        self.iterations += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        status = str(highs.getModelStatus().name)
        return status, np.array(highs.getSolution().col_value) if status == "kOptimal" else None
