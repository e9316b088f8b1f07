"""A deterministic model stands in for the chance constraints, with a margin on each row.

Each random coefficient and constant moves ``factor * deviation`` to the unsafe side of its mean.
A row's factor makes it exact at the last point, given the scenarios that are discarded there.
"""

from __future__ import annotations

import numpy as np

from ...algebra.arrays import Array, sum_by
from ...algebra.formula import ONE
from ...algebra.program import Program, Rows
from ...masters.base import Limits, Status
from ...running.stops import GaveUp
from ...scenarios.chance import Chance
from ...search.state import Search
from ..move import Context

# A row that has been in use nowhere yet starts with this factor.
_DEFAULT_FACTOR = 1.0
# The deviations are estimated from at most this many numbers, which is 32 MB.
_MOST_NUMBERS = 4_000_000


def can_have_margins(context: Context) -> bool:
    chances = context.search.chances
    return context.is_discrete and bool(chances) and not any(c.terms.curves for c in chances)


class MarginModel:
    """Its margins are first fitted to the point x."""

    def __init__(self, search: Search, x: Array) -> None:
        self.search = search
        self._rows = [_MarginRows(chance) for chance in search.chances]
        # Whether the last solve ended at a limit, and so may have missed far better points.
        self.was_cut_short = False
        self.fit(x)

    def fit(self, x: Array) -> None:
        self.search.count_pass(3.0)
        needed = [rows.needed_factors(x) for rows in self._rows]
        known = np.concatenate(needed)
        known = known[np.isfinite(known)]
        # A row that is idle now may be used next, and is then most like those in use.
        self.usual_factor = float(np.median(known)) if len(known) else _DEFAULT_FACTOR
        for rows, factors in zip(self._rows, needed, strict=True):
            rows.factors = np.where(np.isfinite(factors), factors, self.usual_factor)

    def use_for_all_rows(self, factor: float) -> None:
        for rows in self._rows:
            rows.factors = np.full_like(rows.factors, factor)

    def rows(self, program: Program, guide: Array, caution: float = 1.0) -> list[Rows]:
        """A variable of either sign is expected to have the sign that it has in the guide."""
        signs = np.where(
            program.lower >= 0, 1.0, np.where(program.upper <= 0, -1.0, np.sign(guide))
        )
        return [rows.rows(signs, caution) for rows in self._rows]

    def solve(
        self, context: Context, limits: Limits, caution: float = 1.0, program: Program | None = None
    ) -> Array | None:
        """Offer and return its solution, with all factors times `caution`; None if it has none."""
        search = context.search
        program = program or context.search.program
        program = program.with_rows(*self.rows(program, context.guide, caution))
        solution, point = search.solve(program, limits)
        self.was_cut_short = solution.status is Status.LIMIT
        if point is None:
            if solution.status is not Status.INFEASIBLE:
                raise GaveUp(f"The model with margins was not solved ({solution.message}).")
            return None
        if not search.offer_all(solution, point):
            context.leads.append(point.x)
        if not program.integer.all():
            context.finish_with_integers_of(point.x)
        return point.x


class _MarginRows:
    def __init__(self, chance: Chance) -> None:
        self._chance, features = chance, chance.pilot.features
        # Enough scenarios for a deviation, and few enough that all their terms fit in memory.
        features = features[:: len(features) * len(chance.terms.row) // _MOST_NUMBERS + 1]
        self._row, self._column, values = chance.terms.coefficients(features)
        self._mean, self._deviation = values.mean(axis=0), values.std(axis=0)
        self._deviation[self._deviation <= 1e-12 * np.abs(self._mean)] = 0.0
        self.factors = np.zeros(chance.terms.count)

    def needed_factors(self, x: Array) -> Array:
        """NaN for a row that is not random at x."""
        chance, at = self._chance, np.append(x, 1.0)[self._column]
        values = chance.all_values(x)
        values[chance.discards(x)] = values[chance.weightless()] = -np.inf
        levels = values.max(axis=0) * chance.scale + chance.threshold
        means = sum_by(self._row, self._mean * at, len(levels))
        spreads = sum_by(self._row, self._deviation * np.abs(at), len(levels))
        return (levels - means) / np.where(spreads > 1e-6 * chance.scale, spreads, np.nan)

    def rows(self, signs: Array, caution: float) -> Rows:
        factors = self.factors + (caution - 1) * np.abs(self.factors)
        values = (
            self._mean + factors[self._row] * self._deviation * np.append(signs, 1.0)[self._column]
        )
        constant = self._column == ONE
        limits = -sum_by(self._row[constant], values[constant], len(factors))
        return Rows.at_most(
            self._row[~constant], self._column[~constant], values[~constant], limits
        )
