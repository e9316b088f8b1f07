"""Rows ``matrix y <= limits`` are folded into the fewer rows and bounds that a solver prefers.

A row on one variable becomes a bound, and rows that are multiples of each other, such as the halves
of an equality, become one range. A *slot* is a variable or one of those ranges, variables first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, starts_of
from ..algebra.matrices import Matrix, entries_of

# A limit of this size switches its row off. It is finite so that 0 times it is 0.
OFF = 1e30


class Ends(NamedTuple):
    """For each scenario and slot: its range, and the row that sets each end, or -1 for none."""

    low: Array
    high: Array
    low_row: Array
    high_row: Array


class Folding:
    """Row i is ``factor[i]`` times its slot. The rows in `apart` are left as they are."""

    def __init__(self, matrix: Matrix, apart: Array) -> None:
        (count, self.size) = matrix.shape
        (row, column, value) = entries_of(matrix)
        starts = starts_of(row, count)
        is_apart = np.isin(np.arange(count), apart)
        first = np.where(np.diff(starts) > 0, np.append(value, 1.0)[starts[:-1]], 1.0)
        is_bound = (np.diff(starts) == 1) & ~is_apart
        shapes, twin = value / first[row], np.arange(count)
        seen: dict[bytes, int] = {}
        for i in np.flatnonzero(~is_bound & ~is_apart).tolist():
            own = slice(starts[i], starts[i + 1])
            twin[i] = seen.setdefault(column[own].tobytes() + shapes[own].tobytes(), i)
        # The rows that stand for the ranges.
        self.kept = np.flatnonzero(~is_bound & (twin == np.arange(count)))
        self.matrix = matrix[self.kept]
        self.slot = self.size + np.searchsorted(self.kept, twin)
        self.slot[is_bound] = column[starts[:-1][is_bound]]
        self.factor = np.where(is_bound, first, first / first[twin])
        self._above = self._layers(np.flatnonzero(self.factor > 0))
        self._below = self._layers(np.flatnonzero(self.factor < 0))

    def _layers(self, rows: Array) -> list[Array]:
        """These rows in groups, none of which has a slot twice."""
        layers = []
        while len(rows):
            first = np.unique(self.slot[rows], return_index=True)[1]
            layers.append(rows[first])
            rows = np.delete(rows, first)
        return layers

    def ends(self, limits: Array, lower: Array, upper: Array) -> Ends:
        limits = np.where(limits < OFF / 2, limits, np.inf) / np.abs(self.factor)
        low, low_row = self._least(limits, -lower, self._below)
        high, high_row = self._least(limits, upper, self._above)
        return Ends(-low, high, low_row, high_row)

    def _least(self, limits: Array, bounds: Array, layers: list[Array]) -> tuple[Array, Array]:
        least = np.tile(np.append(bounds, np.full(len(self.kept), np.inf)), (len(limits), 1))
        source = np.full(least.shape, -1, dtype=np.int32)
        for rows in layers:
            slots = self.slot[rows]
            own, before = limits[:, rows], least[:, slots]
            source[:, slots] = np.where(own < before, rows, source[:, slots])
            least[:, slots] = np.minimum(own, before)
        return least, source

    def duals(self, ends: Ends, on_low: Array, on_high: Array) -> Array:
        """The rows' multipliers, from those on the ends of the slots where they are positive."""
        duals = np.zeros((len(on_low), len(self.slot)))
        for pull, source in ((on_low, ends.low_row), (on_high, ends.high_row)):
            scenario, slot = np.nonzero((pull > 0) & (source >= 0))
            rows = source[scenario, slot]
            duals[scenario, rows] = pull[scenario, slot] / np.abs(self.factor[rows])
        return duals
