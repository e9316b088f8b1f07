"""This module picks the quantities whose dependence over time can make a constraint fail in spells.

Single columns are not enough. A slow factor may be faint in each of many columns and rule their
sum, or hide behind noise that cancels in a difference.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..scenarios.features import Features
from ..scenarios.terms import Terms

# A term whose deviation is below this share of its row's counts only as a part of the row's sum.
_NEGLIGIBLE = 0.05
# The sums of more rows than this would cost more to examine than the model does to solve.
_MOST_ROWS = 200
# Common factors are among the first few principal components, and hedges among the last few.
_COMPONENTS_AT_EACH_END = 4
# A component that is this much smaller than the first is rounding error.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Drivers:
    """Some columns of a table, and weighted sums of its columns."""

    features: Features
    columns: list[int]
    # One line for each column of the table, and one column for each sum.
    sums: Array

    @classmethod
    def of_known_rows(cls, features: Features, terms: Terms) -> Drivers:
        """Where no variable multiplies a random term: each row's sum, and its larger terms."""
        pilot = features.pilot(None)
        is_random = terms.feature != ONE
        row, column = terms.row[is_random], terms.feature[is_random]
        coefficient = terms.coefficient[is_random]
        sizes = (coefficient * pilot.spread[column]) ** 2
        is_large = sizes >= _NEGLIGIBLE**2 * np.bincount(row, sizes)[row]
        summed = np.flatnonzero(np.bincount(row) > 1)
        summed = summed[:: len(summed) // _MOST_ROWS + 1]
        sums = np.zeros((features.width, len(summed)))
        for place, own in enumerate(summed):
            np.add.at(sums[:, place], column[row == own], coefficient[row == own])
        return cls(features, np.unique(column[is_large]).tolist(), sums)

    @classmethod
    def of_any_rows(cls, features: Features, columns: list[int]) -> Drivers:
        """Where the answer decides what counts: every column, and principal components.

        Those do not depend on the order of the scenarios, so they cannot fake a memory.
        """
        pilot = features.pilot(None)
        varying = [column for column in columns if pilot.spread[column] > 0]
        if len(varying) < 2:
            return cls(features, columns, np.zeros((features.width, 0)))
        block = pilot.features[:, varying]
        spread = pilot.spread[varying]
        _, sizes, axes = np.linalg.svd((block - block.mean(axis=0)) / spread, full_matrices=False)
        axes = axes[sizes > _ROUNDING * sizes[0]]
        axes = np.delete(axes, slice(_COMPONENTS_AT_EACH_END, -_COMPONENTS_AT_EACH_END), axis=0)
        sums = np.zeros((features.width, len(axes)))
        sums[varying] = (axes / spread).T
        return cls(features, columns, sums)

    @property
    def width(self) -> int:
        return len(self.columns) + self.sums.shape[1]

    def in_scenarios(self, chunk: Array) -> Array:
        """The drivers' values in these lines of the table."""
        return np.hstack([chunk[:, self.columns], chunk @ self.sums])
