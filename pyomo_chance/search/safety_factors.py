"""Safety factors are found here, so that rows with that many deviations to spare fit the budgets.

A row's factor is its constraint's level plus an offset of its own. The offsets follow the prices:
under a normal tail, a row that is e times as dear deserves ``1 / level`` deviations less. The level
then follows from the scenarios' outcomes, on the guess that the rows which bind will go on binding.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from ..formulations.cones import Moments, SafetyRows
from ..masters.base import Limits
from ..masters.conic import ClarabelMaster
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from .state import Search

# The factors are fitted on enough scenarios that this many may fail.
_FAILURES = 1_000
# A table of those scenarios, or of their rows, has at most so many numbers.
_MOST_NUMBERS = 2e7
# With up to this many terms all rows are solved at once. Otherwise they join as they come near.
_FEW_TERMS = 100_000
# A row is near within this many deviations of its margin.
_NEAR = 0.5
# It binds within this many.
_BINDING = 0.02
# At first, one row in so many is expected to bind.
_ROWS_FOR_ONE_BINDING = 3
# Beyond this many binding rows, their failures mostly coincide.
_MOST_BINDING = 50
# An offset goes this share of the way to where its price points.
_DAMPING = 0.7
# Prices near zero would point ever higher, so an offset aims at most this far up at a time.
_LARGEST_RISE = 0.6
# A row with this offset takes next to none of the risk.
_LARGEST_OFFSET = 1.5
# On its scale, a row that varies less than this is as good as certain.
_LEAST_DEVIATION = 1e-4
# A sample that fails up to this many times more or less often than the whole is corrected for it.
_LARGEST_BIAS = 2.0


class SafetyFactors:
    def __init__(self, search: Search, known: Array | None) -> None:
        """`known` is what was `learned` on a similar problem."""
        self._search, chances = search, search.chances
        self._samples, moments = _samples_of(search)
        self._rows = SafetyRows(search.program, chances, moments)
        counts = [chance.terms.count for chance in chances]
        self._own = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self._levels = np.array([_first_level(chance) for chance in chances])
        self.factors = np.repeat(self._levels, counts)
        if known is not None and len(known) == len(self.factors) + len(chances):
            self.factors = known[: -len(chances)].copy()
            self._levels = known[-len(chances) :].copy()
        # Whether each constraint failed too often at the last answer, by more than the solver's
        # tolerance, by which a row without any spread may miss in every scenario.
        self.overspends = np.zeros(len(chances), dtype=bool)
        self._duals = np.zeros(len(self.factors))
        self._is_near = np.full(
            len(self.factors), sum(len(chance.terms.row) for chance in chances) <= _FEW_TERMS
        )

    @property
    def learned(self) -> Array:
        return np.append(self.factors, self._levels)

    def retreat(self, share: float) -> None:
        """Shrink all factors to this share."""
        self.factors, self._levels = share * self.factors, share * self._levels

    def solve(self) -> Point | None:
        self._rows.include(self._is_near)
        program, cones = self._rows.with_factors(self.factors)
        master = ClarabelMaster(program, cones)
        point = self._search.solve(program, Limits(rough=True), master)[1]
        if point is not None:
            places = self._rows.places
            duals = master.duals(np.arange(len(program.rows) - len(places), len(program.rows)))
            self._duals[places] = np.abs(duals)
        return point

    def watch_rows_near(self, x: Array) -> None:
        for c in () if self._is_near.all() else range(len(self._samples)):
            self._standardised(c, x)

    def refit(self, x: Array, violations: list[float], shares: Array, by_price: bool) -> float:
        """Aim at these shares of the budgets, from the last answer and its violations.

        Unless `by_price`, no factor falls. Returns the gain that the prices promise.
        """
        gain = 0.0
        for c, (sample, own) in enumerate(zip(self._samples, self._own, strict=True)):
            scores, room, deviations = self._standardised(c, x)
            before, prices = self.factors[own], self._duals[own] * deviations * sample.scale
            binds, offsets = room < before + _BINDING, before - self._levels[c]
            if by_price and prices.any():
                usual = np.average(np.log(prices[prices > 0]), weights=prices[prices > 0])
                cheapness = usual - np.log(np.maximum(prices, 1e-300))
                aims = np.minimum(cheapness / max(self._levels[c], 1.0), offsets + _LARGEST_RISE)
                aims = np.minimum(np.where(binds, aims, room - self._levels[c]), _LARGEST_OFFSET)
                offsets += _DAMPING * (aims - offsets)
            fails, budget = scores > room, shares[c] * sample.budget
            whole, mass = (
                self._search.chances[c],
                sample.mass_of(np.flatnonzero(fails.any(1))).sum(),
            )
            self.overspends[c] = mass > sample.budget
            if sample.count < whole.count and violations[c]:
                bias = mass / sample.total_mass * whole.total_mass / violations[c]
                if 1 / _LARGEST_BIAS < bias < _LARGEST_BIAS:
                    budget, self.overspends[c] = budget * bias, violations[c] > whole.budget
            levels = np.where(binds | fails, scores - offsets, -np.inf).max(axis=1, initial=0.0)
            tail = Tail(np.arange(sample.count), levels, sample.masses)
            level = levels[tail.first_beyond(budget)]
            self._levels[c] = level if by_price else max(level, self._levels[c])
            self.factors[own] = np.maximum(self._levels[c] + offsets, 0.0)
            gain += float(prices @ (before - self.factors[own]))
        return gain

    def _standardised(self, c: int, x: Array) -> tuple[Array, Array, Array]:
        """Each row's outcomes and its mean's room to the limit, in deviations; then those."""
        sample, own = self._samples[c], self._own[c]
        self._search.count_pass(4 * sample.count / self._search.chances[c].count / len(self._own))
        scores = sample.all_values(x)
        weights = sample.mass_of(np.arange(sample.count)) / sample.total_mass
        means = weights @ scores
        scores -= means
        deviations = np.sqrt(np.einsum("s,sj,sj->j", weights, scores, scores))
        is_certain = deviations < _LEAST_DEVIATION
        deviations[is_certain] = _LEAST_DEVIATION
        scores /= deviations
        scores[:, is_certain] = -np.inf
        room = -means / deviations
        self._is_near[own] |= room < self.factors[own] + _NEAR
        return scores, room, deviations


def _first_level(chance: Chance) -> float:
    binding = np.clip(chance.terms.count / _ROWS_FOR_ONE_BINDING, 1, _MOST_BINDING)
    risk = max(chance.budget, 0.5) / chance.total_mass / binding
    return -NormalDist().inv_cdf(min(risk, 0.5))


def _samples_of(search: Search) -> tuple[list[Chance], list[Moments]]:
    """Each constraint on scenarios that fit in memory, and the moments of its table."""
    samples, moments = [], []
    known: dict[tuple[int, int], Moments] = {}
    for chance in search.chances:
        wanted = _FAILURES * chance.total_mass / max(chance.budget, 1)
        room = _MOST_NUMBERS / max(chance.features.width, chance.terms.count)
        sample = chance.subsample(int(min(wanted, room)), search.rng)
        if (key := (id(chance.features), id(chance.masses))) not in known:
            table = sample.features.array
            if table is None:
                table = sample.features.take(np.arange(sample.count))
            known[key] = Moments(table, sample.mass_of(np.arange(sample.count)))
        samples.append(sample)
        moments.append(known[key])
    return samples, moments
