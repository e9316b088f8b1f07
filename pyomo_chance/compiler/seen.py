"""What decision rules see in the scenarios decides which slopes and entries they get."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.lookups import distinct_lines
from .means import Visible
from .sources import Table

# A thing that is seen adds nothing if earlier ones explain all but this share of its variance.
_EXPLAINED = 1e-10


class Seen:
    """Only the `visible` scenarios may shape a rule, since the others are held out to test it."""

    def __init__(self, table: Table, visible: Visible) -> None:
        count, self._column = table.features.count, table.column
        possible = np.arange(count) if table.weights is None else np.flatnonzero(table.weights)
        self._given = table.features.take(possible)
        shown = visible(count) if table.weights is None else None
        self._visible = self._given if shown is None else self._given[shown]
        self._combinations: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def combinations(self, features: list[int]) -> tuple[Array, Array]:
        """Their distinct values in all scenarios that have weight, and in the visible ones."""
        if (key := tuple(features)) not in self._combinations:
            columns = self._columns(features)
            given = visible = distinct_lines(self._given[:, columns])
            if self._visible is not self._given:
                visible = distinct_lines(self._visible[:, columns])
            self._combinations[key] = given, visible
        return self._combinations[key]

    def deviations(self, features: list[int]) -> Array:
        return np.sqrt(np.diag(self._covariance)[self._columns(features)])

    def adds_something(self, features: list[int]) -> Array:
        """A mask of the features that are neither constant nor a mix of earlier ones."""
        columns = self._columns(features)
        rest = self._covariance[np.ix_(columns, columns)]
        noise = _EXPLAINED * np.diag(rest) + (_EXPLAINED * self._means[columns]) ** 2
        is_new = np.zeros(len(columns), dtype=bool)
        for j in range(len(columns)):
            is_new[j] = rest[j, j] > noise[j]
            if is_new[j]:
                rest = rest - np.outer(rest[j], rest[j]) / rest[j, j]
        return is_new

    def _columns(self, features: list[int]) -> Array:
        return np.array([self._column[feature] for feature in features], dtype=int)

    @cached_property
    def _means(self) -> Array:
        return self._visible.mean(axis=0)

    @cached_property
    def _covariance(self) -> Array:
        centred = self._visible - self._means
        return centred.T @ centred / len(centred)
