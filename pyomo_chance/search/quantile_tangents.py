"""A chance constraint says that a quantile of its outcomes is at most 0. These are its tangents.

The quantile of a sample is jagged, and its gradient is that of one scenario. The mean outcome of
the band is a smoothed quantile, whose gradient is the band's mean gradient. A local search follows
the smoothed one, and then steps onto the exact one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import gradients_by_scenario, variables_of, with_variables_moved
from ..algebra.program import Rows
from ..masters.trust_region import Tangents, tamed
from ..running.clock import Clock
from ..scenarios.chance import Chance
from ..scenarios.problem import NUMBERS_IN_A_UNIT_OF_WORK
from ..scenarios.ranking import Tail
from ..scenarios.terms import UNDEFINED

# The band reaches this share of the budget to either side of it.
_BAND_WIDTH = 0.4
# A band of fewer scenarios smooths nothing.
_SMALLEST_BAND = 4
# A step sees so many of the scenarios' rows, and two more for each variable.
_ROWS_IN_A_STEP = 30
# It also sees each row in at least so many scenarios, since any may become the worst.
_SCENARIOS_OF_A_ROW = 6
# The parts of a band show a step about so many rows in all.
_ROWS_IN_A_BAND = 1_500
# The focus holds the scenarios that the band needs, so many times over.
_FOCUS_FACTOR = 3
# It holds at least so many, which take no longer to evaluate than one.
_SMALLEST_FOCUS = 1_000
# The band guides poorly once the rows' spreads have changed by this factor against each other.
_SKEW = 2.0
# An outcome from this size on stands for a row that is undefined.
_NO_VALUE = UNDEFINED / 10


class Quantile:
    """The exact quantile, on the scenarios that have been among the worst at some point."""

    def __init__(self, chance: Chance, size: int, clock: Clock) -> None:
        self._whole = self._chance = chance
        self._clock = clock
        self.columns = sorted(chance.terms.variables())
        self._focus = np.empty(0, dtype=int)
        self._linear = replace(chance.terms, curves={})
        self._seen = _ROWS_IN_A_STEP + 2 * len(self.columns)
        self._width = _BAND_WIDTH * min(chance.budget, chance.total_mass - chance.budget)
        # Each curve over its own variables alone, with their columns.
        self._curves = {}
        for row, curve in chance.terms.curves.items():
            columns = np.array(sorted(variables_of(curve)), int)
            place = np.zeros(size, dtype=int)
            place[columns] = np.arange(len(columns))
            self._curves[row] = with_variables_moved(curve, place), columns
        self._ranked_at: tuple[Array, Array, Tail] | None = None
        self.is_smoothed = False
        self.margin = 0.0

    def refocus(self, x: Array) -> bool:
        """Add the worst scenarios at x. Says whether the quantile was misjudged without them."""
        before, whole = self._whole.scale, self._rescaled(x)
        self._whole = whole
        was_skewed = self.is_smoothed and np.ptp(np.log(whole.scale / before)) > np.log(_SKEW)
        reach = whole.budget + self._width
        least = _SMALLEST_FOCUS * whole.total_mass / whole.count
        tail = whole.worst(x, max(_FOCUS_FACTOR * reach, least))
        tail = tail[tail.weights > 0]
        if tail.masses is None:
            tail = tail.within(max(_FOCUS_FACTOR * (reach + 1), _SMALLEST_FOCUS))
        tail = tail.ranked()
        needed = int(np.searchsorted(tail.weights.cumsum(), reach, side="right")) + 1
        was_short = not np.isin(tail.scenarios[:needed], self._focus).all()
        more = tail.scenarios[: max(_FOCUS_FACTOR * needed, _SMALLEST_FOCUS)]
        self._focus = np.union1d(self._focus, more)
        self._chance = whole.on(self._focus, whole.budget)
        self._ranked_at = None
        self.margin = float((whole.threshold / whole.scale).min())
        return bool(was_short or was_skewed)

    def _rescaled(self, x: Array) -> Chance:
        """Rows are ranked by their spread, which changes from one point to another."""
        whole = self._whole
        if not whole.is_joint:
            return whole
        values = whole.terms.at(x)(whole.pilot.features[:_SMALLEST_FOCUS])
        low, high = np.percentile(values, [10, 90], axis=0)
        is_usable = (high - low > 1e-9 * np.abs(high)) & (high < _NO_VALUE)
        return replace(whole, scale=np.where(is_usable, high - low, whole.scale))

    def _ranked(self, x: Array) -> tuple[Array, Tail]:
        """The rows' values in the focus, and its scenarios from the worst on."""
        if self._ranked_at is None or self._ranked_at[0] is not x:
            chance = self._chance
            values = chance.all_values(x)
            outcomes = values.max(axis=1)
            numbers = chance.count * (chance.terms.count + 4 * chance.terms.curve_size)
            self._clock.work += numbers / NUMBERS_IN_A_UNIT_OF_WORK
            tail = Tail(np.arange(chance.count), outcomes, chance.masses)[np.argsort(-outcomes)]
            self._ranked_at = x, values, tail
        return self._ranked_at[1:]

    def _kept(self, tail: Tail) -> Tail:
        first = np.searchsorted(tail.weights.cumsum(), self._chance.budget, side="right")
        return tail[min(int(first), len(tail) - 1) :]

    def _band(self, tail: Tail) -> Tail | None:
        """None if the exact quantile is to be used."""
        if not self.is_smoothed:
            return None
        after, budget = tail.weights.cumsum(), self._chance.budget
        inside = np.minimum(after, budget + self._width)
        inside -= np.maximum(after - tail.weights, budget - self._width)
        band = Tail(tail.scenarios, tail.outcomes, inside)[inside > 0]
        return band if len(band) >= _SMALLEST_BAND and band.outcomes[0] < _NO_VALUE else None

    def value(self, x: Array) -> float:
        tail = self._ranked(x)[1]
        band = self._band(tail)
        value = float(self._kept(tail).outcomes[0]) if band is None else band.mean
        return value if value < _NO_VALUE else np.inf

    def tangents(self, x: Array) -> Tangents:
        values, tail = self._ranked(x)
        band = self._band(tail)
        if band is None:
            return self._of_kept(x, values, self._kept(tail).scenarios)
        return self._of_band(x, values, band)

    def _of_kept(self, x: Array, values: Array, kept: Array) -> Tangents:
        """The highest rows among the scenarios that are kept, and the highest few of each row."""
        own, count = values[kept], min(self._seen, len(kept))
        each = min(_SCENARIOS_OF_A_ROW, len(kept))
        is_chosen = np.zeros(own.shape, dtype=bool)
        is_chosen[:count].flat[np.argsort(-own[:count], axis=None)[: self._seen]] = True
        highest = np.argpartition(-own, each - 1, axis=0)[:each]
        is_chosen[highest, np.arange(own.shape[1])] = True
        lines, rows = np.nonzero(is_chosen)
        distinct, part = np.unique(lines, return_inverse=True)
        members, ones = np.arange(len(distinct)), np.ones(len(distinct))
        gradients = self._gradients(x, kept[distinct], members, ones, part, rows)
        return Tangents(replace(gradients, upper=own[lines, rows]), 0 * rows, np.ones(1))

    def _of_band(self, x: Array, values: Array, band: Tail) -> Tangents:
        """The band is split by the row that is worst. In each part, another may take its place."""
        own = values[band.scenarios]
        members = np.unique(own.argmax(axis=1), return_inverse=True)[1]
        masses = np.bincount(members, band.weights)
        shares = band.weights / masses[members]
        means = np.zeros((len(masses), own.shape[1]))
        np.add.at(means, members, shares[:, None] * own)
        is_chosen = np.zeros(means.shape, dtype=bool)
        highest = np.argsort(-means, axis=1)[:, : max(_ROWS_IN_A_BAND // len(masses), 2)]
        np.put_along_axis(is_chosen, highest, True, axis=1)
        is_chosen[means.argmax(axis=0), np.arange(own.shape[1])] = True
        part, rows = np.nonzero(is_chosen)
        gradients = self._gradients(x, band.scenarios, members, shares, part, rows)
        return Tangents(replace(gradients, upper=means[part, rows]), part, masses / masses.sum())

    def _gradients(
        self, x: Array, scenarios: Array, members: Array, shares: Array, part: Array, rows: Array
    ) -> Rows:
        """For each i, the mean gradient of row ``rows[i]`` over the part ``part[i]``.

        `members` gives the part of each scenario, and `shares` its weight in that part.
        """
        features = self._chance.features.take(scenarios)
        averaging = np.zeros((members.max() + 1, len(scenarios)))
        averaging[members, np.arange(len(scenarios))] = shares
        linear = self._linear.instantiate(averaging @ features, rows, part)
        entries = [(linear.row, linear.column, linear.value)]
        for row, (curve, columns) in self._curves.items():
            places = np.flatnonzero(rows == row)
            means = averaging[part[places]] @ tamed(
                gradients_by_scenario(curve, x[columns], features)
            )
            entries.append(
                (places.repeat(len(columns)), np.tile(columns, len(places)), means.ravel())
            )
        line, column, value = map(np.concatenate, zip(*entries, strict=True))
        each = np.arange(len(rows))
        # Summing merges the entries of a variable that is both linear and in the curve.
        return Rows.at_most(line, column, value, 0.0 * each).summed(
            each, 1 / self._whole.scale[rows]
        )
