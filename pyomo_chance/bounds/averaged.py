"""Averaging a row over scenarios gives valid rows, which are cheap even for many constraints.

*Mean rows.* A row holds on average over the scenarios that hold. For x >= 0, each coefficient's
mean over those is at least the mean of its lowest values with that much mass.

*Failure cuts.* Let M be the most that a row can miss in a scenario, within the bounds. Its miss
over M is at most 1, and at most 0 if the scenario holds. So the sum of these shares over any
scenarios, weighted by their masses, is at most the budget.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array, starts_of, sum_by
from ..algebra.formula import ONE
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from .peers import usable_rows

# A limit is eased by this share of its terms, which covers the rounding of the sums.
_ROUNDING = 1e-11
# A cut is added only if the point exceeds it by this share of the scenarios' mass.
_LEAST_EXCESS = 1e-4


def numbers_in(chance: Chance) -> int:
    """How many numbers `Averages` reads and stores for this constraint."""
    return chance.count * max(len(chance.terms.row) + chance.terms.count, chance.terms.width)


class Averages:
    """It holds every coefficient, in every scenario, of a constraint's random linear rows."""

    def __init__(self, chance: Chance, program: Program) -> None:
        chance = chance.with_rows(usable_rows(chance))
        self._budget, self._count = float(chance.budget), chance.terms.count
        scenarios = np.flatnonzero(~chance.weightless())
        self._masses = chance.mass_of(scenarios)
        # The search allows a miss of the threshold. This also gives each row a constant.
        terms = chance.terms.shifted(-chance.threshold)
        self._row, self._column, values = terms.coefficients(chance.features.take(scenarios))
        self._starts = starts_of(self._row, self._count)[:-1]
        # A constant is the coefficient of a variable that is fixed at 1.
        self._lower = np.append(program.lower, 1.0)[self._column]
        self._upper = np.append(program.upper, 1.0)[self._column]
        self.mean_rows = self._mean_rows(values)
        is_whole = np.append(program.integer, False)[self._column]
        for side in (self._lower, self._upper):
            is_whole &= side == np.round(side)
        self._slopes, self._constants = self._shares_of_the_miss(values, is_whole)

    def _mean_rows(self, values: Array) -> Rows:
        low, high = self._lowest_mean(values), -self._lowest_mean(-values)
        # Each variable is measured from 0 if it keeps one sign, and otherwise from a bound.
        lower, upper = self._lower, self._upper
        rises = (lower >= 0) | ((upper > 0) & np.isfinite(lower))
        origin = np.where(rises, np.minimum(lower, 0.0), np.maximum(upper, 0.0))
        constants = -(high - low) * np.where(np.isfinite(origin), np.abs(origin), 0.0)
        is_unlimited = np.isinf(origin) & (np.ptp(values, axis=0) > 0)
        rows = self._rows(np.where(rises, low, high), sum_by(self._row, constants, self._count))
        return rows.select(sum_by(self._row, is_unlimited, self._count) == 0)

    def _lowest_mean(self, values: Array) -> Array:
        """For each column, the least mean that it can have over the scenarios that hold."""
        held = self._masses.sum() - self._budget
        if (self._masses == 1).all():
            count = int(np.ceil(held - _ROUNDING * len(values)))
            return np.partition(values, max(count, 1) - 1, axis=0)[: max(count, 1)].mean(axis=0)
        order = np.argsort(values, axis=0)
        masses = self._masses[order]
        weights = np.clip(held - (masses.cumsum(axis=0) - masses), 0.0, masses)
        return (weights * np.take_along_axis(values, order, axis=0)).sum(axis=0) / held

    def _shares_of_the_miss(self, values: Array, is_whole: Array) -> tuple[Array, Array]:
        """The slopes of the miss over M by scenario and entry, and its constants by row."""
        corner = np.where(values > 0, self._upper, self._lower)
        corner[values == 0] = 0.0
        most = np.add.reduceat(values * corner, self._starts, axis=1)
        is_usable = np.isfinite(most) & (most > 0)
        slopes = values / np.where(is_usable, most, np.inf)[:, self._row]
        # One whole step away from the worst corner need do no more than make the row hold.
        np.clip(slopes, np.where(is_whole, -1.0, -np.inf), np.where(is_whole, 1.0, np.inf), slopes)
        slopes[:, self._lower == self._upper] = 0.0
        corner[slopes == 0] = 0.0
        return slopes, is_usable - np.add.reduceat(slopes * corner, self._starts, axis=1)

    def failure_cuts(self, x: Array) -> Rows:
        """Those that cut x off: one for each row, and one through each scenario's worst row."""
        at = np.append(x, 1.0)[self._column]
        shares = np.add.reduceat(self._slopes * at, self._starts, axis=1) + self._constants
        weights = (shares > 0) * self._masses[:, None]
        blocks = [self._weighted(weights)]
        if self._count > 1:
            weights *= np.arange(self._count) == shares.argmax(axis=1)[:, None]
            one_group = np.zeros(self._count, dtype=int)
            blocks.append(self._weighted(weights).summed(one_group, np.ones(self._count)))
        total = self._masses.sum()
        cuts = Rows.stack(blocks).eased(self._budget / total)
        return cuts.select(cuts.misses(x) > _LEAST_EXCESS)

    def _weighted(self, weights: Array) -> Rows:
        """For each row, the mean of its shares times these weights is at most 0."""
        weights = weights / self._masses.sum()
        slopes = np.einsum("se,se->e", self._slopes, weights[:, self._row])
        return self._rows(slopes, (self._constants * weights).sum(axis=0))

    def _rows(self, values: Array, constants: Array) -> Rows:
        """The rows that have these entries and these further constants."""
        is_constant = self._column == ONE
        limits = -constants - sum_by(self._row[is_constant], values[is_constant], self._count)
        kept = ~is_constant & (values != 0)
        limits += _ROUNDING * np.abs(limits)
        return Rows.at_most(self._row[kept], self._column[kept], values[kept], limits)
