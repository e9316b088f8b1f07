"""A failure cut limits how far a row may miss on average, since few scenarios may fail.

Let M be the most that a row can miss in a scenario, within the bounds. Its miss over M is at most
1, and at most 0 if the scenario holds. So the sum of these shares over any scenarios, weighted by
their masses, is at most the budget.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array, starts_of
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from .mean_inequalities import rows_of_entries
from .peers import usable_rows

# A cut is added only if the point exceeds it by this share of the scenarios' mass.
_LEAST_EXCESS = 1e-4


def numbers_in(chance: Chance) -> int:
    """How many numbers `FailureCuts` reads and stores for this constraint."""
    return chance.count * max(len(chance.terms.row) + chance.terms.count, chance.terms.width)


class FailureCuts:
    """It holds every coefficient, in every scenario, of a constraint's random linear rows."""

    def __init__(self, chance: Chance, program: Program) -> None:
        chance = chance.with_rows(usable_rows(chance))
        self._budget = float(chance.budget)
        self._count = chance.terms.count
        scenarios = np.flatnonzero(~chance.weightless())
        self._masses = chance.mass_of(scenarios)
        # The search allows a miss of the threshold. This also gives each row a constant.
        terms = chance.terms.shifted(-chance.threshold)
        self._row, self._column, values = terms.coefficients(chance.features.take(scenarios))
        self._starts = starts_of(self._row, self._count)[:-1]
        # A constant is the coefficient of a variable that is fixed at 1.
        self._lower = np.append(program.lower, 1.0)[self._column]
        self._upper = np.append(program.upper, 1.0)[self._column]
        is_whole = np.append(program.integer, False)[self._column]
        for side in (self._lower, self._upper):
            is_whole &= side == np.round(side)
        self._slopes, self._constants = self._shares_of_the_miss(values, is_whole)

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

    def at(self, x: Array) -> Rows:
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
        constants = (self._constants * weights).sum(axis=0)
        return rows_of_entries(self._row, self._column, slopes, constants)
