"""Multipliers on the rows ``W y + g(x, s) <= 0`` turn those into rows on the first stage alone."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..algebra.arrays import NUMBERS_AT_ONCE, Array, sum_by
from ..algebra.formula import ONE
from ..algebra.matrices import matrix_of
from ..scenarios.terms import Terms


@dataclass
class Multipliers:
    """Lines of multipliers on the scaled rows, with their floors."""

    lines: Array
    floors: Array
    # Only for the rays of `OwnRays`: for each line, the number of each scenario's own ray.
    picks: Array | None = None
    _hashes: set[int] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.floors)

    def __getitem__(self, places: Array | slice) -> Multipliers:
        picks = None if self.picks is None else self.picks[places]
        return Multipliers(self.lines[places], self.floors[places], picks)

    def extend(self, other: Multipliers) -> None:
        """Add those that are new."""
        if self._hashes is None:
            self._hashes = set(_hashes_of(self.lines))
        new = []
        for place, own in enumerate(_hashes_of(other.lines)):
            if own not in self._hashes:
                self._hashes.add(own)
                new.append(place)
        if new:
            self.lines = np.vstack([self.lines, other.lines[new]])
            self.floors = np.append(self.floors, other.floors[new])


def _hashes_of(lines: Array) -> list[int]:
    # Adding zero makes a negative zero positive.
    return [hash(line.tobytes()) for line in lines.astype(np.float32) + np.float32(0)]


class Mixer:
    """It adds up the scaled rows of ``g(x, s)``. A *key* is a variable times a feature."""

    def __init__(self, terms: Terms, scale: Array, first_size: int) -> None:
        is_first = terms.variable < first_size
        self._width = terms.width
        variable, feature = (
            np.append(own[is_first], ONE) for own in (terms.variable, terms.feature)
        )
        keys, key = np.unique((variable + 1) * (terms.width + 1) + feature + 1, return_inverse=True)
        # The first key is the constant.
        self._variable, self._feature = (own - 1 for own in np.divmod(keys, terms.width + 1))
        row = terms.row[is_first]
        values = terms.coefficient[is_first] / scale[row]
        shape = (terms.count, len(keys))
        self._mixing = matrix_of(row, key[:-1], values, shape)
        # The variables that the rows have, after ONE.
        self.variables, self._first_keys = np.unique(self._variable, return_index=True)

    def _table(self, multipliers: Multipliers) -> Array:
        table = multipliers.lines @ self._mixing
        table[:, 0] += multipliers.floors
        return table

    def by_feature(self, multipliers: Multipliers, x: Array) -> Array:
        """For each line, its coefficient at x of each feature, and last its constant."""
        count, width = len(multipliers), self._width + 1
        products = self._table(multipliers) * np.append(x, 1.0)[self._variable]
        cells = np.arange(count)[:, None] * width + self._feature % width
        return sum_by(cells.ravel(), products.ravel(), count * width).reshape(count, width)

    def by_variable(self, multipliers: Multipliers, features: Array, scenarios: Array) -> Array:
        """For each line in its own scenario, its coefficient of each of `variables`."""
        result = np.empty((len(multipliers), len(self.variables)))
        step = max(NUMBERS_AT_ONCE // len(self._feature), 1)
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            padded = np.pad(features[scenarios[part]], ((0, 0), (0, 1)), constant_values=1.0)
            products = self._table(multipliers[part]) * padded[:, self._feature]
            result[part] = np.add.reduceat(products, self._first_keys, axis=1)
        return result

    def terms(self, multipliers: Multipliers) -> Terms:
        table = self._table(multipliers)
        row, key = np.nonzero(table)
        parts = row, self._variable[key], self._feature[key], table[row, key]
        return Terms(len(table), self._width, *parts)
