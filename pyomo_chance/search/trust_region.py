"""A trust region is the box around the best point within which a model of the cost is believed."""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program

# The first trust region reaches this share of the largest variable, in typical sizes.
_FIRST_RADIUS = 0.05
# A region that has no point, or hides the bound, grows by this factor.
_WIDENING = 4.0
# After so many widenings it is dropped. Steps without any region teach the cuts very little.
_MOST_WIDENINGS = 7
# A poor step shrinks the region by at most this factor.
_MOST_SHRINKING = 4.0
# A step is good if it gains this share of what was hoped.
_GOOD_STEP = 0.5


class TrustRegion:
    """Its radius is in typical sizes. It limits only the `columns` that the cost depends on."""

    def __init__(self, program: Program, columns: Array, middle: Array, last_radius: float) -> None:
        self._program, self.middle, self._columns = program, middle, columns
        self._sizes = program.typical[self._columns]
        first = _FIRST_RADIUS * (self._distance(0 * middle) or 1.0)
        # The last region shrank to suit the end of its search.
        self.radius = min(first, _WIDENING * last_radius)
        self._has_failed = False

    def _distance(self, x: Array) -> float:
        return float((np.abs(x - self.middle)[self._columns] / self._sizes).max(initial=0.0))

    def widening(self) -> list[float]:
        """Its own radius, then larger ones, and at last none."""
        count = _MOST_WIDENINGS if len(self._columns) else 0
        return [*(self.radius * _WIDENING**step for step in range(count)), np.inf]

    def bounds(self, radius: float) -> tuple[Array, Array]:
        lower = self._program.lower.copy()
        upper = self._program.upper.copy()
        own = self._columns
        middle = np.clip(self.middle, lower, upper)[own]
        reach = radius * self._sizes
        lower[own] = np.maximum(lower[own], middle - reach)
        upper[own] = np.minimum(upper[own], middle + reach)
        return lower, upper

    def adapt(self, x: Array, hoped: float, gained: float) -> None:
        """Grow after a good step to the edge, and shrink after a bad step or two poor ones."""
        distance, has_failed = self._distance(x), self._has_failed
        self._has_failed = gained <= 0
        if gained >= _GOOD_STEP * hoped:
            self.radius = max(self.radius, 2 * distance)
        is_bad = -gained > (1 if has_failed else _MOST_SHRINKING - 1) * hoped > 0
        # A step far outside the region was taken only for the bound.
        if is_bad and 0 < distance < 2 * self.radius:
            self.radius = distance / min(-gained / hoped, _MOST_SHRINKING)
            self._has_failed = False
