"""A row holds on average over the scenarios that hold, which gives one valid inequality for it.

We do not know which scenarios those are. But a feature's mean over them is at least the mean of
its lowest values with that much mass, and at most the mean of its highest. Each term takes
whichever of the two favours it. The table is thus read once, however many rows share its features.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import ONE
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from .peers import usable_rows

# A limit is eased by this share of its size, which covers the rounding of the sums.
_ROUNDING = 1e-11


def mean_inequalities(chance: Chance, program: Program) -> Rows:
    """One for each linear row with random coefficients, unless such a variable has no bound."""
    chance = chance.with_rows(usable_rows(chance))
    # The search allows a miss of the threshold.
    terms = chance.terms.shifted(-chance.threshold)
    ends = [terms.coefficient * np.append(end, 1.0)[terms.feature] for end in _mean_range(chance)]
    low, high = np.minimum(*ends), np.maximum(*ends)

    # A constant is the coefficient of a variable that is fixed at 1.
    lower = np.append(program.lower, 1.0)[terms.variable]
    upper = np.append(program.upper, 1.0)[terms.variable]
    # Each variable is measured from 0 if it keeps one sign, and otherwise from a bound.
    rises = (lower >= 0) | ((upper > 0) & np.isfinite(lower))
    origin = np.where(rises, np.minimum(lower, 0.0), np.maximum(upper, 0.0))
    shifts = -(high - low) * np.where(np.isfinite(origin), np.abs(origin), 0.0)

    row, column, values = terms.summed_by_entry(np.where(rises, low, high))
    rows = rows_of_entries(row, column, values, sum_by(terms.row, shifts, terms.count))
    is_unlimited = np.isinf(origin) & (high > low)
    return rows.select(sum_by(terms.row, is_unlimited, terms.count) == 0)


def rows_of_entries(row: Array, column: Array, values: Array, constants: Array) -> Rows:
    """The sum of each row's entries and its constant is at most 0. A column may be ``ONE``."""
    is_constant = column == ONE
    limits = -constants - sum_by(row[is_constant], values[is_constant], len(constants))
    limits += _ROUNDING * np.abs(limits)
    kept = ~is_constant & (values != 0)
    return Rows.at_most(row[kept], column[kept], values[kept], limits)


def _mean_range(chance: Chance) -> tuple[Array, Array]:
    """The least and the greatest mean that each feature can have over the scenarios that hold."""
    scenarios = np.flatnonzero(~chance.weightless())
    table = chance.features.take(scenarios)
    masses = chance.mass_of(scenarios)
    held = masses.sum() - chance.budget
    return _lowest_mean(table, masses, held), -_lowest_mean(-table, masses, held)


def _lowest_mean(table: Array, masses: Array, held: float) -> Array:
    """For each column, the mean of its lowest values with the mass `held`."""
    if (masses == 1).all():
        count = max(int(np.ceil(held - _ROUNDING * len(table))), 1)
        return np.partition(table, count - 1, axis=0)[:count].mean(axis=0)
    order = np.argsort(table, axis=0)
    ranked = masses[order]
    weights = np.clip(held - (ranked.cumsum(axis=0) - ranked), 0.0, ranked)
    return (weights * np.take_along_axis(table, order, axis=0)).sum(axis=0) / held
