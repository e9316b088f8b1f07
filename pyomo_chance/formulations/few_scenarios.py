"""A model with recourse is written here on a few scenarios, real or made up, for a guess.

Nothing here is a relaxation or a restriction, so each guess must be checked on all scenarios.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import NUMBERS_AT_ONCE, Array
from ..algebra.program import Program, Rows
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .extensive import Copies, relaxed_stage
from .splitting import split

# So many scenarios stand for all in the mean recourse cost.
_PRICED = 5
# Large scenarios are fewer, to have about so many coefficients in all: work grows with the square.
_PRICED_ENTRIES = 20_000
# A feature has one harmful side if its net effect on the rows is this share of its whole effect.
_ONE_SIDED = 0.5


class FewScenarios:
    """In a *cautious* scenario, each feature is some deviations from its mean, on its harmful side.

    Features that harm on both sides, as those of an equality do, need two such scenarios.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.stage is not None
        self._stage = stage = problem.stage
        self._chances = [split(problem.chances[c]).terms for c in stage.chances]
        scenarios = np.flatnonzero(stage.weights)
        table, weights = stage.features[scenarios], stage.weights[scenarios]
        self.mean = weights @ table
        self._deviation = np.sqrt(weights @ (table - self.mean) ** 2)
        self._range = table.min(axis=0), table.max(axis=0)
        self._is_whole = (table == np.round(table)).all(axis=0)
        net, whole = self._effects(Terms.stack([stage.always.terms, *self._chances]))
        is_one_sided = np.abs(net) >= _ONE_SIDED * whole
        sides = [np.where(is_one_sided, np.sign(net), side) for side in (1.0, -1.0)]
        self._sides = np.unique(sides, axis=0)
        # For each scenario, how far it lies towards the harmful sides.
        direction = self._sides[-1] * whole / np.where(self._deviation > 0, self._deviation, 1.0)
        self.harm = (stage.features - self.mean) @ direction
        self._base = problem.program
        if stage.cost is not None:
            order = np.argsort(self.harm[scenarios], kind="stable")
            count = np.clip(_PRICED_ENTRIES // max(len(stage.always.terms.row), 1), 1, _PRICED)
            middles = (np.arange(count) + 0.5) / count
            priced = scenarios[order[np.searchsorted(weights[order].cumsum(), middles)]]
            # An estimate of the cost is not worth the integers.
            relaxed = relaxed_stage(replace(self._on(stage.features[priced]), cost=stage.cost))
            self._base = Copies(problem.program, relaxed).program

    def _effects(self, terms: Terms) -> tuple[Array, Array]:
        """What one deviation of each feature adds to the rows: with signs, and without."""
        both = self._stage.both
        lower, upper = both.box(2.0)
        middle = (lower + upper) / 2
        is_boxed = np.isfinite(both.upper - both.lower)
        values = terms.at(np.where(is_boxed, middle, np.clip(both.typical, both.lower, both.upper)))
        width, at_mean = len(self.mean), values(self.mean[None])
        net, whole = np.zeros(width), np.zeros(width)
        step = max(NUMBERS_AT_ONCE // max(terms.count, width), 1)
        for start in range(0, width, step):
            own = np.arange(start, min(start + step, width))
            moved = np.tile(self.mean, (len(own), 1))
            moved[np.arange(len(own)), own] += self._deviation[own]
            change = np.nan_to_num(values(moved) - at_mean)
            net[own] = change.sum(axis=1)
            whole[own] = np.abs(change).sum(axis=1)
        return net, whole

    def cautious(self, factor: float) -> Array:
        """The features of the cautious scenarios, one line each."""
        return self.towards(factor * self._sides * self._deviation)

    def towards(self, shifts: Array) -> Array:
        """For each line of shifts from the mean, features within the scenarios' range."""
        table = np.clip(self.mean + np.atleast_2d(shifts), *self._range)
        return np.where(self._is_whole, np.round(table), table)

    def program(self, kept: Array, served: Sequence[int] = ()) -> Program:
        """The lines of features `kept` meet all rows, and the scenarios `served` the ordinary."""
        table = np.vstack([kept, self._stage.features[list(served)]])
        if not len(table):
            return self._base
        copies = Copies(self._base, self._on(table))
        rows = [
            copies.rows(terms).select(np.arange(len(table) * terms.count) < len(kept) * terms.count)
            for terms in self._chances
        ]
        return copies.program.with_rows(Rows.stack(rows))

    def _on(self, table: Array) -> SecondStage:
        always = replace(self._stage.always, features=Features.of(table), masses=None)
        weights = np.full(len(table), 1 / len(table))
        return replace(self._stage, always=always, weights=weights, labels=None, cost=None)
