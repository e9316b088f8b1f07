"""This module holds the rows of one chance constraint as sparse terms, apart from any scenario.

Row j is ``g_j(x, s) = sum(coefficient * feature(s) * x[variable]) + curve_j(x, s) <= 0``, where
a feature or a variable may be ``ONE``. Nothing of size scenarios x rows x variables is built.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.arrays import Array, spans, starts_of, sum_by
from ..algebra.domains import outside_domain
from ..algebra.formula import ONE, Node, Points, evaluate, variables_of, walk
from ..algebra.program import Rows
from .sparse_product import SparseProduct

# A number in a sparse product costs about as much as this many in a dense one.
_SPARSE_COST = 10
# On a table up to this wide, a dense product costs little more than reading the table.
_NARROW = 40
# The value of an undefined row is worse than any tolerance allows.
UNDEFINED = 1e25
# Values are clipped here, so that none overflows a float32 or a sum.
_HUGE = 1e30


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms sorted by row, then by variable."""

    count: int
    width: int
    row: Array
    variable: Array
    feature: Array
    coefficient: Array
    curves: dict[int, Node] = field(default_factory=dict)

    @classmethod
    def of_constant(cls, value: float, width: int) -> Terms:
        """One row that has only this constant."""
        ones = np.full(1, ONE)
        return cls(1, width, np.zeros(1, dtype=int), ones, ones, np.array([value]))

    @cached_property
    def starts(self) -> Array:
        return starts_of(self.row, self.count)

    @cached_property
    def has_fixed_coefficients(self) -> Array:
        """For each row, whether only its right-hand side is random."""
        fixed = np.ones(self.count, dtype=bool)
        fixed[self.row[(self.feature != ONE) & (self.variable != ONE)]] = False
        fixed[list(self.curves)] = False
        return fixed

    @cached_property
    def entries(self) -> Array:
        """For each row, how many variables it has."""
        is_first = self._slots[1]
        return np.bincount(self.row[is_first & (self.variable != ONE)], minlength=self.count)

    @cached_property
    def curve_size(self) -> int:
        return sum(1 for curve in self.curves.values() for _ in walk(curve))

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """Each term's (row, variable) pair by number, and whether it is that pair's first term."""
        is_first = np.ones(len(self.row), dtype=bool)
        is_first[1:] = (np.diff(self.row) != 0) | (np.diff(self.variable) != 0)
        return np.cumsum(is_first) - 1, is_first

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The row and the feature of each pair that occurs, and each term's pair.

        Pairs are sorted by row. Terms without a feature get the numbers after them, one a row.
        """
        is_random = self.feature != ONE
        keys = self.row[is_random] * self.width + self.feature[is_random]
        keys, places = np.unique(keys, return_inverse=True)
        pair = len(keys) + self.row
        pair[is_random] = places
        row, feature = np.divmod(keys, max(self.width, 1))
        return row, feature, pair

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether the rows use so few features each that a dense product would waste its work."""
        if self.count == 1 or self.width <= _NARROW:
            return False
        return _SPARSE_COST * len(self._pairs[0]) < self.count * self.width

    @cached_property
    def _cells(self) -> Array:
        """Each term's cell in a matrix with a line for each feature and one for the constants."""
        return self.feature % (self.width + 1) * self.count + self.row

    def variables(self) -> set[int]:
        linear = set(self.variable.tolist()) - {ONE}
        return linear.union(*map(variables_of, self.curves.values()))

    def at(self, x: Array, shift: Array | float = 0.0, scale: Array | float = 1.0) -> RowValues:
        """The function from features to ``(g(x, s) - shift) / scale``."""
        products = self.coefficient * np.append(x, 1.0)[self.variable]
        if not self._is_sparse:
            weights = sum_by(self._cells, products, (self.width + 1) * self.count)
            weights = weights.reshape(-1, self.count)
            weights[-1] -= shift
            return RowValues(weights / scale, None, self.curves, x, scale)
        row, feature, pair = self._pairs
        weights, constants = np.split(sum_by(pair, products, len(row) + self.count), [len(row)])
        weights /= scale[row] if isinstance(scale, np.ndarray) else scale
        product = SparseProduct(row, feature, weights, self.count)
        return RowValues(((constants - shift) / scale)[None], product, self.curves, x, scale)

    def instantiate(self, features: Array, rows: Array, lines: Array | None = None) -> Rows:
        """Row ``rows[i]`` in the scenario ``features[lines[i]]``, for each i.

        Without `lines`, `features` has one line for each row, or one line for all.
        """
        if lines is None:
            lines = np.zeros_like(rows) if len(features) == 1 else np.arange(len(rows))
        term, owner = spans(self.starts, rows)
        values, feature = self.coefficient[term], self.feature[term]
        random = np.flatnonzero(feature != ONE)
        values[random] *= features[lines[owner[random]], feature[random]]
        is_first = self._slots[1][term]
        if not is_first.all():
            values = np.add.reduceat(values, np.flatnonzero(is_first))
            term, owner = term[is_first], owner[is_first]
        column = self.variable[term]
        constant = column == ONE
        upper = np.zeros(len(rows))
        upper[owner[constant]] = -values[constant]
        keep = ~constant & (values != 0)
        result = Rows.at_most(owner[keep], column[keep], values[keep], upper)
        if self.curves:
            for i, row in enumerate(rows.tolist()):
                if row in self.curves:
                    points = Points(features[lines[i : i + 1]], np.ones(1))
                    result.curves[i] = Node("mean", (self.curves[row],), points)
        return result

    def combine(
        self, features: Array, rows: Array, weights: Array, size: int
    ) -> tuple[Array, Node | None]:
        """The weighted sum of rows: `size` coefficients and a constant, and any nonlinear part."""
        if self.count == 1:
            factors = np.append(weights @ features, weights.sum())[self.feature]
        elif self._is_sparse:
            pair_row, feature, pair = self._pairs
            own, line = spans(starts_of(pair_row, self.count), rows)
            totals = sum_by(own, features[line, feature[own]] * weights[line], len(feature))
            factors = np.append(totals, sum_by(rows, weights, self.count))[pair]
        else:
            totals = np.zeros((self.count, self.width + 1))
            order = np.argsort(rows, kind="stable")
            present, first = np.unique(rows[order], return_index=True)
            totals[present, :-1] = np.add.reduceat(features[order] * weights[order, None], first)
            totals[:, -1] = sum_by(rows, weights, self.count)
            factors = totals[self.row, self.feature]
        linear = sum_by(self.variable % (size + 1), self.coefficient * factors, size + 1)
        means = tuple(
            Node("mean", (curve,), Points(features[rows == row], weights[rows == row]))
            for row, curve in self.curves.items()
            if (rows == row).any()
        )
        return linear, Node("sum", means, (1.0,) * len(means)) if means else None

    @classmethod
    def stack(cls, parts: Sequence[Terms]) -> Terms:
        """The rows of several constraints on one table."""
        first = np.cumsum([0, *(part.count for part in parts)]).tolist()
        placed = list(zip(first, parts, strict=False))
        return cls(
            first[-1],
            parts[0].width,
            np.concatenate([offset + part.row for offset, part in placed]),
            np.concatenate([part.variable for part in parts]),
            np.concatenate([part.feature for part in parts]),
            np.concatenate([part.coefficient for part in parts]),
            {offset + j: curve for offset, part in placed for j, curve in part.curves.items()},
        )

    def select(self, keep: Array) -> Terms:
        """The rows where the mask `keep` is true."""
        place, own = np.cumsum(keep) - 1, keep[self.row]
        curves = {int(place[j]): curve for j, curve in self.curves.items() if keep[j]}
        parts = place[self.row[own]], self.variable[own], self.feature[own], self.coefficient[own]
        return Terms(int(keep.sum()), self.width, *parts, curves)

    def coefficients(self, features: Array) -> tuple[Array, Array, Array]:
        """The row and the variable of each linear entry, and its value in each scenario."""
        padded = np.concatenate([features, np.ones((len(features), 1))], axis=1)
        return self.summed_by_entry(padded[:, self.feature] * self.coefficient)

    def summed_by_entry(self, values: Array) -> tuple[Array, Array, Array]:
        """The same from values that are given term by term, along their last axis."""
        first = np.flatnonzero(self._slots[1])
        values = np.add.reduceat(values, first, axis=-1) if len(first) else values
        return self.row[first], self.variable[first], values

    def plus(self, variable: int | Array, coefficients: Array) -> Terms:
        """These rows with one more deterministic term each."""
        row = np.append(self.row, np.arange(self.count))
        variables = np.append(self.variable, np.full(self.count, variable))
        order = np.lexsort((variables, row))
        return replace(
            self,
            row=row[order],
            variable=variables[order],
            feature=np.append(self.feature, np.full(self.count, ONE))[order],
            coefficient=np.append(self.coefficient, coefficients)[order],
        )

    def shifted(self, margins: Array) -> Terms:
        """These rows, each stricter by its margin."""
        return self.plus(ONE, margins)

    def slopes(self) -> Terms:
        """The linear rows without their constants: how they change along a direction."""
        return replace(self, coefficient=np.where(self.variable == ONE, 0.0, self.coefficient))


@dataclass(frozen=True, eq=False)
class RowValues:
    """All rows at one point, as a function of the scenario."""

    # A line for each feature and a last one of constants. With `sparse`, only that last line.
    weights: Array
    sparse: SparseProduct | None
    curves: dict[int, Node]
    x: Array
    scale: Array | float

    def __call__(self, features: Array) -> Array:
        """One line a scenario and one column a row."""
        weights = self.weights
        if self.sparse is not None:
            values = self.sparse(features)
        elif weights.shape[1] == 1:
            values = (features @ weights[:-1, 0])[:, None]
        else:
            # Column-major, since a maximum along short contiguous lines is slow.
            values = (weights[:-1].T @ features.T).T
        values += weights[-1]
        for row, curve in self.curves.items():
            scale = self.scale[row] if isinstance(self.scale, np.ndarray) else self.scale
            value = np.broadcast_to(evaluate(curve, self.x, features) / scale, len(features))
            if not (np.abs(value) < _HUGE).all():
                value = np.where(np.isnan(value), self._undefined(curve, features), value)
                value = np.clip(value, -_HUGE, _HUGE)
            values[:, row] += value
        return values

    def _undefined(self, curve: Node, features: Array) -> Any:
        """Values for a row outside its domain, which rank it by how far outside it is."""
        outside = outside_domain(curve)
        distance = 0.0 if outside is None else evaluate(outside, self.x, features)
        return UNDEFINED * (1 + np.log1p(np.nan_to_num(distance)))

    def worst(self, features: Array) -> Array:
        values = self(features)
        return values[:, 0] if values.shape[1] == 1 else values.max(axis=1)
