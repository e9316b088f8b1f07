"""Recourse such as the start times of a schedule is found by propagation, without any solver.

If no row has more than one negative coefficient, each row only pushes one variable up. Starting
from the lower bounds and pushing until nothing moves then gives the least point of those rows, and
that meets the other rows if any point does. All scenarios are pushed at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, spans, starts_of
from ..algebra.matrices import entries_of
from ..masters.scenario_lp import ScenarioLp
from ..running.clock import Clock

# Sweeps follow the order of the values, so few are needed. Cycles are left to the solver.
_MOST_SWEEPS = 12
# Pushing a variable takes this much work however few the scenarios are.
_WORK_OF_A_PUSH = 0.015
# In a unit of work, a push reads this many limits.
_LIMITS_IN_A_UNIT = 2e5


class _Push(NamedTuple):
    """A variable is at least ``(slopes @ inputs - limits) / sizes`` in each of its `rows`."""

    variable: int
    rows: Array
    inputs: Array
    slopes: Array
    sizes: Array


class Earliest:
    """`has_earliest` must hold for the program."""

    def __init__(self, lp: ScenarioLp) -> None:
        self._lp, self._pushes = lp, []
        row, column, value = entries_of(lp.matrix)
        starts = starts_of(row, lp.matrix.shape[0])
        pushing = np.flatnonzero(value < 0)
        pushing = pushing[np.argsort(column[pushing], kind="stable")]
        for own in np.split(pushing, np.flatnonzero(np.diff(column[pushing])) + 1):
            entry, line = spans(starts, row[own])
            is_input = value[entry] > 0
            inputs, place = np.unique(column[entry[is_input]], return_inverse=True)
            slopes = np.zeros((len(own), len(inputs)))
            slopes[line[is_input], place] = value[entry[is_input]]
            variable = int(column[own[0]])
            self._pushes.append(_Push(variable, row[own], inputs, slopes, -value[own, None]))

    def points(self, limits: Array, clock: Clock) -> Array:
        """For each line of limits, a point within the bounds. It need not meet the rows."""
        lower, upper = self._lp.lower, self._lp.upper
        limits, points = np.ascontiguousarray(limits.T), np.tile(lower[:, None], len(limits))
        # The last sweep in which each variable moved.
        moved = np.zeros(len(lower), dtype=int)
        for sweep in range(1, _MOST_SWEEPS + 1):
            for push in self._pushes:
                if sweep > 1 and moved[push.inputs].max(initial=0) < sweep - 1:
                    continue
                needs = (push.slopes @ points[push.inputs] - limits[push.rows]) / push.sizes
                pushed = np.clip(needs.max(axis=0), lower[push.variable], upper[push.variable])
                clock.work += _WORK_OF_A_PUSH + needs.size / _LIMITS_IN_A_UNIT
                if (pushed > points[push.variable]).any():
                    points[push.variable], moved[push.variable] = pushed, sweep
            if moved.max() < sweep:
                break
            means = points.mean(axis=1)
            order = np.argsort(means[[push.variable for push in self._pushes]], kind="stable")
            self._pushes = [self._pushes[place] for place in order]
        return points.T


def has_earliest(lp: ScenarioLp) -> bool:
    """Whether some rows push, none pushes two variables, and there are bounds to start from."""
    row, _, value = entries_of(lp.matrix)
    most_pushed = np.bincount(row[value < 0]).max(initial=0)
    return bool(most_pushed == 1 and lp.random_cells is None and np.isfinite(lp.lower).all())
