"""Safety factors are found here, so that rows with that many deviations to spare fit the budgets.

A row's factor is its constraint's level plus an offset of its own. The offsets follow the prices:
under a normal tail, a row that is e times as dear deserves ``1 / level`` deviations less. The level
then follows from the scenarios' outcomes, on the guess that the rows which bind will go on binding.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from ..formulations.cones import SafetyRows
from ..masters.base import Limits
from ..masters.conic import ClarabelMaster
from ..scenarios.chance import Chance
from ..scenarios.moments import SampleMoments
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from .state import Search

# The factors are fitted on enough scenarios that this many may fail.
_FAILURES = 1_000
# A table of those scenarios, or of their rows, has at most so many numbers.
_MOST_NUMBERS = 2e7
# Seldom are more rows than this watched.
_MOST_WATCHED = 2_000
# With up to this many terms all rows are solved at once. Otherwise they join as they come near.
_FEW_TERMS = 100_000
# A row of up to so many terms costs too little to wait for that.
_SHORT_ROW = 40
# A row is near within this many deviations of its margin.
_NEAR = 0.5
# Within this many, a heavy tail may still fail it.
_WATCHED = 5.0
# So many scenarios show how near a row is.
_GLANCE = 300
# A row binds within this many.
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
        # At the last answer, the failing mass of each constraint in the rows that are watched; and
        # the same without rows that have no spread, which the solver's tolerance may let slip.
        self.violations, self.failures = np.zeros((2, len(chances)))
        self._duals = np.zeros(len(self.factors))
        terms = np.concatenate([np.diff(chance.terms.starts) for chance in chances])
        self._is_near = (terms <= _SHORT_ROW) | (terms.sum() <= _FEW_TERMS)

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

    def watch_rows_near(self, x: Array) -> list[Array]:
        """Note the rows that come near at x. Returns masks of those that could fail there."""
        if self._is_near.all():
            return [np.ones(len(own), dtype=bool) for own in self._own]
        masks = []
        for chance, own in zip(self._search.chances, self._own, strict=True):
            values = chance.values_at(x)(chance.pilot.features[:: len(chance.pilot) // _GLANCE + 1])
            room = -values.mean(axis=0) / np.maximum(values.std(axis=0), _LEAST_DEVIATION)
            self._is_near[own] |= room < self.factors[own] + _NEAR
            masks.append(self._is_near[own] | (room < self.factors[own] + _WATCHED))
        return masks

    def refit(self, x: Array, shares: Array, by_price: bool) -> float:
        """Aim at these shares of the budgets, from the last answer.

        Unless `by_price`, no factor falls. Returns the gain that the prices promise.
        """
        self._search.count_pass()
        return sum(
            self._refit(c, watched, x, shares[c], by_price)
            for c, watched in enumerate(self.watch_rows_near(x))
            if watched.any()
        )

    def _refit(self, c: int, watched: Array, x: Array, share: float, by_price: bool) -> float:
        whole, own = self._search.chances[c], self._own[c][watched]
        sample = self._samples[c].with_rows(watched)
        before = self.factors[own]
        values = sample.all_values(x)
        violated = sample.mass_of(np.flatnonzero((values > 0).any(axis=1))).sum()
        scores, room, deviations = _standardised(values, sample.mass_of(np.arange(sample.count)))
        fails, budget = scores > room, share * sample.budget
        failing = sample.mass_of(np.flatnonzero(fails.any(axis=1))).sum()
        self.violations[c] = violated
        if sample.count < whole.count:
            self.violations[c] = whole.with_rows(watched).above(x).mass
            # The whole says how far off the sample is.
            ratio = (self.violations[c] + 1) / (violated + 1)
            budget = share * whole.budget / ratio
            failing = failing * ratio
        self.failures[c] = failing

        prices = self._duals[own] * deviations * sample.scale
        binds = room < before + _BINDING
        offsets = before - self._levels[c]
        if by_price and prices.any():
            usual = np.average(np.log(prices[prices > 0]), weights=prices[prices > 0])
            cheapness = usual - np.log(np.maximum(prices, 1e-300))
            aims = np.minimum(cheapness / max(self._levels[c], 1.0), offsets + _LARGEST_RISE)
            aims = np.minimum(np.where(binds, aims, room - self._levels[c]), _LARGEST_OFFSET)
            offsets += _DAMPING * (aims - offsets)
        levels = np.where(binds | fails, scores - offsets, -np.inf).max(axis=1, initial=0.0)
        level = levels[Tail(np.arange(sample.count), levels, sample.masses).first_beyond(budget)]
        level = level if by_price else max(level, self._levels[c])
        self.factors[self._own[c]] += level - self._levels[c]
        self.factors[own], self._levels[c] = level + offsets, level
        self.factors = np.maximum(self.factors, 0.0)
        return float(prices @ (before - self.factors[own]))


def _standardised(values: Array, masses: Array) -> tuple[Array, Array, Array]:
    """Each row's outcomes and its mean's room to the limit, in deviations; then those."""
    weights = masses / masses.sum()
    means = weights @ values
    scores = values - means
    deviations = np.sqrt(np.einsum("s,sj,sj->j", weights, scores, scores))
    is_certain = deviations < _LEAST_DEVIATION
    deviations[is_certain] = _LEAST_DEVIATION
    scores /= deviations
    scores[:, is_certain] = -np.inf
    return scores, -means / deviations, deviations


def _first_level(chance: Chance) -> float:
    binding = np.clip(chance.terms.count / _ROWS_FOR_ONE_BINDING, 1, _MOST_BINDING)
    risk = max(chance.budget, 0.5) / chance.total_mass / binding
    return -NormalDist().inv_cdf(min(risk, 0.5))


def _samples_of(search: Search) -> tuple[list[Chance], list[SampleMoments]]:
    """Each constraint on scenarios that fit in memory, and the moments of its table."""
    samples, moments = [], []
    known: dict[tuple[int, int], SampleMoments] = {}
    for chance in search.chances:
        wanted = _FAILURES * chance.total_mass / max(chance.budget, 1)
        room = _MOST_NUMBERS / max(chance.features.width, min(chance.terms.count, _MOST_WATCHED))
        sample = chance.subsample(int(min(wanted, room)), search.rng)
        if (key := (id(chance.features), id(chance.masses))) not in known:
            table = sample.features.array
            if table is None:
                table = sample.features.take(np.arange(sample.count))
            known[key] = SampleMoments(table, sample.mass_of(np.arange(sample.count)))
        samples.append(sample)
        moments.append(known[key])
    return samples, moments
