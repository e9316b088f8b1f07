"""The second stage holds, as plain data, what is decided after the scenario is seen.

Rows speak of the first stage's columns followed by the recourse's, and all stand on one table. With
a recourse cost, the first stage's last column stands for its mean. Those before it stand for the
means that ordinary rows limit. A search may add columns of its own to the first stage, which the
second does not see.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import NUMBERS_AT_ONCE, Array
from ..algebra.formula import ONE, evaluate, variables_of
from ..algebra.program import Program
from .chance import Chance
from .lookups import Lookups
from .terms import Terms

# An equality between large terms holds no better than to this share of them.
_ROUNDING = 1e-12


class RecourseTail(NamedTuple):
    """A CVaR of recourse, which stands in the model as ``threshold + mean(excess) / share``."""

    # A column of the first stage, and a place in the recourse.
    threshold: int
    excess: int
    share: float


@dataclass(frozen=True, eq=False)
class SecondStage:
    # The bounds, integrality and sizes of the columns of both stages, and the first stage's rows.
    both: Program
    first_size: int
    # The ordinary constraints, which hold in every scenario that has weight.
    always: Chance
    # The numbers of the problem's chance constraints that mention recourse.
    chances: tuple[int, ...]
    # One row: what a scenario's recourse costs.
    cost: Terms | None
    # Each scenario's probability, and its label if it has one.
    weights: Array
    labels: Any = None
    # Whether a scenario that could keep a constraint may give it up, to save cost.
    may_save: bool = True
    # With decision rules, a scenario that the search has not seen may be left without any recourse.
    has_rules: bool = False
    lookups: Lookups | None = None
    # If that is so of some of its own scenarios: the others, which the search does see.
    searched: Array | None = None
    # One row for each mean that an ordinary row limits. With any, there is also a `cost`.
    means: tuple[Terms, ...] = ()
    # The column of the first stage that stands for each of them.
    mean_columns: tuple[int, ...] = ()
    tails: tuple[RecourseTail, ...] = ()
    # By the column of a mean from which scenarios are held out: the others, over which it is taken.
    averaged: Mapping[int, Array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.both.size - self.first_size

    @property
    def cost_column(self) -> int:
        return self.first_size - 1

    @property
    def count(self) -> int:
        return self.always.count

    @property
    def must_serve(self) -> Array:
        """The scenarios that must have a recourse."""
        return np.flatnonzero(self.weights) if self.searched is None else self.searched

    @cached_property
    def features(self) -> Array:
        table = self.always.features
        return table.take(np.arange(table.count)) if table.array is None else table.array

    def first_stage_of(self, x: Array) -> Array:
        """Values for the columns of both stages: those of x, and no recourse."""
        return np.append(x[: self.first_size], np.zeros(self.size))

    def label(self, scenario: int) -> str:
        label = scenario if self.labels is None else self.labels[scenario]
        return f"scenario {label.item() if isinstance(label, np.generic) else label!r}"

    def on(self, scenarios: Array) -> SecondStage:
        weights = self.weights[scenarios] / self.weights[scenarios].sum()
        labels = scenarios if self.labels is None else self.labels[scenarios]
        always = self.always.on(scenarios, 0)
        lookups = self.lookups and self.lookups.on(scenarios)
        whole = replace(self, searched=None, averaged={})
        return replace(whole, always=always, weights=weights, labels=labels, lookups=lookups)

    def only(self, columns: Array) -> SecondStage:
        """The stage on a mask of both stages' columns, which no row ties to the others.

        No column is renumbered: the other recourse is held at 0.
        """
        is_held = ~columns & (np.arange(self.both.size) >= self.first_size)
        held = self.both.with_fixed(is_held, np.zeros(self.both.size))
        both = replace(held, integer=held.integer & ~is_held)
        means = [place for place, column in enumerate(self.mean_columns) if columns[column]]
        has_cost = self.cost is not None and columns[self.cost_column]
        return replace(
            self,
            both=both,
            always=_rows_on(self.always, columns),
            cost=_cost_on(self.cost, columns) if self.cost and has_cost else None,
            means=tuple(self.means[place] for place in means),
            mean_columns=tuple(self.mean_columns[place] for place in means),
            tails=tuple(tail for tail in self.tails if columns[tail.threshold]),
        )

    def values(
        self, terms: Terms, x: Array, recourse: Array, scenarios: Any = slice(None)
    ) -> Array:
        """The rows, one line a scenario, at x and at that scenario's line of `recourse`."""
        x = x[: self.first_size]
        features = self.features[scenarios]
        is_later = terms.variable >= self.first_size
        earlier = replace(terms, coefficient=terms.coefficient * ~is_later, curves={})
        values = earlier.at(self.first_stage_of(x))(features)
        row, feature = terms.row[is_later], terms.feature[is_later]
        column = terms.variable[is_later] - self.first_size
        coefficient = terms.coefficient[is_later]
        rows, first = np.unique(row, return_index=True)
        step = max(NUMBERS_AT_ONCE // max(len(row), 1), 1)
        for start in range(0, len(features) if len(row) else 0, step):
            part = slice(start, start + step)
            products = recourse[part][:, column] * coefficient
            products[:, feature != ONE] *= features[part][:, feature[feature != ONE]]
            values[part, rows] += np.add.reduceat(products, first, axis=1)
        for place, curve in terms.curves.items():
            for s, line in enumerate(recourse):
                values[s, place] += np.sum(evaluate(curve, np.append(x, line), features[s : s + 1]))
        return values

    def costs(self, x: Array, recourse: Array, scenarios: Any = slice(None)) -> Array:
        if self.cost is None:
            return np.where(np.isnan(recourse).any(axis=1), np.nan, 0.0)
        return self.values(self.cost, x, recourse, scenarios)[:, 0]

    def priced(self, x: Array, recourse: Array) -> Array:
        """The first stage's values, with the mean cost and the means of this recourse in theirs."""
        if self.cost is None:
            return x
        counts = self.weights > 0
        costs = self.costs(x, recourse)
        x = x.copy()
        if self.searched is not None:
            # A held-out scenario that the rules leave without recourse has no cost to count.
            counts &= ~np.isnan(costs)
        x[self.cost_column] = (
            self.weights[counts] @ costs[counts] / self.weights[counts].sum()
            if counts.any()
            else np.nan
        )
        for column, terms in zip(self.mean_columns, self.means, strict=True):
            own = self.averaged.get(column, np.flatnonzero(self.weights))
            values = self.values(terms, x, recourse[own], own)[:, 0]
            x[column] = self.weights[own] @ values / self.weights[own].sum()
        return x

    def misses(self, terms: Terms, x: Array, recourse: Array) -> Array:
        """The values, less what rounding explains; infinite where there is no recourse."""
        sizes = replace(terms, coefficient=np.abs(terms.coefficient), curves={})
        later = np.nan_to_num(np.abs(recourse)).max(axis=0, initial=0.0)
        largest = np.append(np.abs(x[: self.first_size]), later)
        rounding = _ROUNDING * sizes.at(largest)(np.abs(self.features).max(axis=0)[None])
        values = self.values(terms, x, recourse) - rounding
        return np.where(
            np.isnan(values) | np.isnan(recourse.sum(axis=1, keepdims=True)), np.inf, values
        )


def _rows_on(always: Chance, columns: Array) -> Chance:
    """The rows that have no other columns, or else one row that always holds."""
    terms = always.terms
    is_kept = np.ones(always.terms.count, dtype=bool)
    is_kept[terms.row[~np.append(columns, True)[terms.variable]]] = False
    for row, curve in terms.curves.items():
        is_kept[row] &= columns[list(variables_of(curve))].all()
    if is_kept.any():
        return always.with_rows(is_kept)
    first = always.with_rows(np.arange(terms.count) == 0)
    return replace(first, terms=Terms.of_constant(-1.0, terms.width))


def _cost_on(cost: Terms, columns: Array) -> Terms:
    is_own = np.append(columns, True)[cost.variable]
    curves = {row: own for row, own in cost.curves.items() if columns[[*variables_of(own)]].all()}
    row, variable, feature = cost.row[is_own], cost.variable[is_own], cost.feature[is_own]
    return Terms(1, cost.width, row, variable, feature, cost.coefficient[is_own], curves)
