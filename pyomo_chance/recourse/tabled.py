"""Beside the tables of decision rules, the other recourse is solved with their entries as data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..scenarios.chance import Chance
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms


class TabledRecourse:
    """`solver_of` makes the solver for a problem without tables."""

    def __init__(self, problem: Problem, solver_of: Callable[[Problem], Any]) -> None:
        assert problem.stage is not None and problem.stage.lookups is not None
        self.stage, self._lookups = problem.stage, problem.stage.lookups
        self._problem, self._solver_of = problem, solver_of
        self._last: tuple[bytes, Any] | None = None

    def cheapest(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """The recourse, one line a scenario; NaN where there is none, or no entry."""
        values = self._lookups.values(x)[scenarios]
        points = np.full((len(scenarios), self.stage.size), np.nan)
        known = ~np.isnan(values).any(1)
        points[known] = self._solver_at(x).cheapest(x, scenarios[known], dropped[known])
        is_solved = ~np.isnan(points).any(axis=1)
        points[np.ix_(is_solved, self._lookups.places)] = values[is_solved]
        return points

    def feasible(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        holds = np.asarray(~np.isnan(self._lookups.values(x)[scenarios]).any(axis=1))
        holds[holds] = self._solver_at(x).feasible(x, scenarios[holds], dropped[holds])
        return holds

    def _solver_at(self, x: Array) -> Any:
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._solver_of(self._filled(x))
        return self._last[1]

    def _filled(self, x: Array) -> Problem:
        """The problem in which each entry, alone and times a feature, is a feature."""
        stage, problem = self.stage, self._problem
        values = np.nan_to_num(self._lookups.values(x))
        columns = stage.first_size + self._lookups.places
        table = np.pad(stage.features, ((0, 0), (0, 1)), constant_values=1.0)
        place = dict(zip(columns.tolist(), range(len(columns)), strict=True))
        # The new features, by the variable and the feature that each is the product of.
        products = {(column, ONE): stage.features.shape[1] + i for column, i in place.items()}

        def with_data(terms: Terms) -> Terms:
            variable, feature = terms.variable.copy(), terms.feature.copy()
            for i in np.flatnonzero(np.isin(variable, columns)):
                key = int(variable[i]), int(feature[i])
                variable[i] = ONE
                feature[i] = products.setdefault(key, stage.features.shape[1] + len(products))
            order = np.lexsort((variable, terms.row))
            parts = terms.row[order], variable[order], feature[order], terms.coefficient[order]
            return Terms(terms.count, terms.width, *parts, terms.curves)

        rows = {c: with_data(problem.chances[c].terms) for c in stage.chances}
        always = with_data(stage.always.terms)
        cost = stage.cost and with_data(stage.cost)
        added = [values[:, place[column]] * table[:, feature] for column, feature in products]
        features = Features.of(np.column_stack([stage.features, *added]))

        def widened(chance: Chance, terms: Terms) -> Chance:
            return replace(chance, terms=replace(terms, width=features.width), features=features)

        own = widened(stage.always, always)
        if problem.has_curves:
            own = _with_pins(own, columns, stage.features.shape[1], stage.both.typical[columns])
        both = replace(stage.both, integer=stage.both.integer.copy())
        both.integer[columns] = False
        cost = cost and replace(cost, width=features.width)
        chances = (
            widened(one, rows[c]) if c in rows else one for c, one in enumerate(problem.chances)
        )
        filled = replace(stage, both=both, always=own, cost=cost, lookups=None)
        return replace(problem, chances=tuple(chances), stage=filled)


def _with_pins(always: Chance, columns: Array, first_feature: int, sizes: Array) -> Chance:
    """A nonlinear term keeps its variables, so two rows hold each of those at its entry."""
    row = np.arange(2 * len(columns))
    signs = np.tile([1.0, -1.0], len(columns))
    none = np.full(len(row), ONE)
    entries = first_feature + row // 2
    pairs = (none, np.repeat(columns, 2)), (entries, none), (-signs, signs)
    variable, feature, coefficient = (np.column_stack(pair).ravel() for pair in pairs)
    pins = Terms(len(row), always.terms.width, np.repeat(row, 2), variable, feature, coefficient)
    return replace(
        always,
        terms=Terms.stack([always.terms, pins]),
        scale=np.append(always.scale, np.repeat(sizes, 2)),
        magnitude=np.append(always.magnitude, np.repeat(sizes, 2)),
        threshold=np.append(always.threshold, np.zeros(len(row))),
    )
