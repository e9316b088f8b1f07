"""A convex lower model of the mean recourse cost, from the multipliers that solves have given.

Each scenario has its own last multipliers, so the model is exact at the last point that was priced.
The commonest ones bound the cost of every scenario that keeps the rows they use.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from .linear import LinearRecourse, Multipliers

_MOST_SHARED = 40


class MeanCost:
    def __init__(self, recourse: LinearRecourse, scenarios: Array, dropped: Array) -> None:
        self._recourse, self._scenarios, self._dropped = recourse, scenarios, dropped
        stage = recourse.stage
        self._weights = stage.weights[scenarios]
        features = np.pad(stage.features[scenarios], ((0, 0), (0, 1)), constant_values=1.0)
        self._weighted = features * self._weights[:, None]
        self._own: Multipliers | None = None
        self._shared = recourse.rays[:0]
        self._totals = np.empty(0)
        # With fixed slopes x only shifts the rows, so each multiplier's value at 0 is kept.
        self._at_zero: tuple[Array, Array] | None = None

    @property
    def is_known(self) -> bool:
        return self._own is not None

    def learn(self, own: Multipliers, is_solved: Array) -> None:
        is_lost = ~(is_solved & np.isfinite(own.floors))
        if is_lost.any():
            if self._own is None:
                return
            own.lines[is_lost] = self._own.lines[is_lost]
            own.floors[is_lost] = self._own.floors[is_lost]
        keys = own.lines @ np.sqrt(np.arange(2, own.lines.shape[1] + 2))
        _, first, counts = np.unique(keys.astype(np.float32), return_index=True, return_counts=True)
        common = own[first[np.argsort(-counts, kind="stable")[: _MOST_SHARED // 2]]]
        common.extend(self._shared)
        self._own, self._shared, self._at_zero = own, common[:_MOST_SHARED], None
        self._totals = own.lines.T @ self._weighted

    def cut_at(self, x: Array) -> Rows:
        """The row that touches the model at x, and keeps the mean cost's column above it."""
        assert self._own is not None
        own, shared = self._values(x)
        places = shared.argmax(axis=1)
        moved = np.flatnonzero(shared[np.arange(len(own)), places] > own)
        change = self._shared.lines[places[moved]] - self._own.lines[moved]
        floors = self._shared.floors[places[moved]] - self._own.floors[moved]
        floor = self._weights @ self._own.floors + self._weights[moved] @ floors
        return self._recourse.mean_row(self._totals + change.T @ self._weighted[moved], floor)

    def _values(self, x: Array) -> tuple[Array, Array]:
        assert self._own is not None
        recourse, has_fixed_slopes = self._recourse, self._recourse.has_fixed_slopes
        if self._at_zero is None or not has_fixed_slopes:
            excess = recourse.excess(
                0 * x if has_fixed_slopes else x, self._scenarios, self._dropped
            )
            own = np.einsum("ij,ij->i", self._own.lines, excess) + self._own.floors
            self._at_zero = own, excess @ self._shared.lines.T + self._shared.floors
        if not has_fixed_slopes:
            return self._at_zero
        shift = recourse.shift(x)
        return self._at_zero[0] + self._own.lines @ shift, self._at_zero[
            1
        ] + self._shared.lines @ shift
