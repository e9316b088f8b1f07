"""A CVaR is cut here at a running mean of the solver's answers, and not at the last of them.

Those answers jump from corner to corner. Their mean lies closer to the optimum and moves in short
steps, so fewer tangents are needed, and each of them reads fewer scenarios.
"""

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import linearize
from ..algebra.program import Rows
from ..algebra.tails import has_tail

# The mean moves these shares of the way to an answer, until its tangent cuts that answer off.
_STEPS = (0.15, 0.3, 0.6)
# A tangent that misses by less than this share of its largest term is left to the exact cuts.
_LEAST_MISS = 1e-8
# The same goes for one that is steeper than this.
_STEEPEST = 1e6


class SteadyCuts:
    """For the rows with a CVaR among these nonlinear ones."""

    def __init__(self, rows: Rows, size: int) -> None:
        self._rows, self._centre = rows, np.empty(0)
        # The linear part of each such row, by its place.
        self._slopes = {
            i: sum_by(rows.column[rows.row == i], rows.value[rows.row == i], size)
            for i, curve in rows.curves.items()
            if has_tail(curve)
        }

    def at(self, x: Array) -> tuple[Rows, Array]:
        """Tangents that cut x off, if it finds any, and the row that each is of."""
        if not len(self._centre):
            self._centre = x
        lines, limits, places = [], [], []
        for step in _STEPS if self._slopes else ():
            centre = self._centre = self._centre + step * (x - self._centre)
            for i, slopes in self._slopes.items():
                value, gradient = linearize(self._rows.curves[i], centre)
                line = gradient + slopes
                limit = self._rows.upper[i] - value + gradient @ centre
                least = _LEAST_MISS * max(np.abs(line * x).max(), 1.0)
                if np.abs(line).max() < _STEEPEST and least < line @ x - limit < np.inf:
                    lines.append(line)
                    limits.append(limit)
                    places.append(i)
            if places:
                return Rows.dense(np.array(lines), np.array(limits)), np.array(places)
        return Rows.empty(), np.empty(0, dtype=int)
