"""A compiled chance constraint holds its rows, its scenarios and how many of those may fail."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.arrays import Array, max_by, sum_by
from ..algebra.formula import ONE, evaluate
from ..algebra.program import Rows, require_usable
from .ambiguity import Ambiguity, Ball
from .features import Features
from .pilot import Pilot
from .ranking import Tail
from .terms import RowValues, Terms

# Up to this many values are ranked in one piece, which is quicker than by chunks.
_RANKED_WHOLE = 60_000
# A probability may pass the share that holds by this much, which is rounding.
SHARE_ROUNDING = 1e-12


def count_within(risk: float, scenarios: int) -> int:
    """``floor(risk * scenarios)``, forgiving the rounding in a probability such as 0.9."""
    return min(math.floor((Fraction(risk) + Fraction(1, 10**15)) * scenarios), scenarios)


@dataclass(frozen=True, eq=False)
class Chance:
    """Rows that must hold together in all scenarios but some of total mass `budget`.

    A scenario's *outcome* is the largest ``(g_j - threshold_j) / scale_j`` over the rows, so it is
    violated when its outcome is positive. Masses average 1, so that a budget reads as a count.
    """

    name: str
    terms: Terms
    features: Features
    masses: Array | None
    risk: float
    budget: float
    # For each row: its spread over the scenarios, the size of its largest term, and how far it may
    # miss in the search, which is stricter than the final recount.
    scale: Array
    magnitude: Array
    threshold: Array
    # Mean and covariance of the features, where they are stated to be normal.
    normal: tuple[Array, Array] | None = None
    # Whether it is held to that normal distribution, and not to its scenarios.
    is_cone: bool = False
    # The variable that the share which holds must reach. `budget` is then the most it allows.
    probability_column: int | None = None
    # The set that the user asked for. Before a search it is written into the rows, and what is then
    # left of a Wasserstein ball of order 1 is `ball`.
    ambiguity: Ambiguity | None = None
    ball: Ball | None = None
    # The guard holds the bounds and the ordinary rows of decision rules. A scenario that the search
    # has not seen may fail it, and then fails every constraint that it guards.
    is_guard: bool = False
    is_guarded: bool = False
    # The user's limit on each M of the exact model.
    big_m: float | None = None

    @property
    def count(self) -> int:
        return self.features.count

    @property
    def is_joint(self) -> bool:
        return self.terms.count > 1

    @cached_property
    def total_mass(self) -> float:
        return self.count if self.masses is None else float(self.masses.sum())

    @property
    def is_void(self) -> bool:
        """Whether every scenario may fail."""
        return self.budget >= self.total_mass

    @property
    def keeps_all(self) -> bool:
        """Whether only scenarios without mass may fail."""
        return self.budget < (1 if self.masses is None else self.masses[self.masses > 0].min())

    def weightless(self) -> Array:
        """A new mask of the scenarios that have no mass, and so never count."""
        return np.zeros(self.count, dtype=bool) if self.masses is None else self.masses == 0

    def mass_of(self, scenarios: Array) -> Array:
        return np.ones(len(scenarios)) if self.masses is None else self.masses[scenarios]

    def at_risk(self, risk: float) -> Chance:
        if self.masses is None:
            return replace(self, risk=risk, budget=count_within(risk, self.count))
        return replace(self, risk=risk, budget=(risk + 1e-12 * (risk > 0)) * self.total_mass)

    def within(self, ambiguity: Ambiguity) -> Chance:
        return replace(self.at_risk(ambiguity.sample_risk), ambiguity=ambiguity)

    def share_holding(self, failing_mass: float) -> float:
        """Rounded down, so that no other way to compute it gives less."""
        total = self.total_mass
        share = min(1 - failing_mass / total, (total - failing_mass) / total)
        return max(share - (0.0 if self.masses is None or not failing_mass else 1e-14), 0.0)

    def allows(self, failing_mass: float, x: Array) -> bool:
        """Whether so much may fail at x."""
        if self.probability_column is None:
            return failing_mass <= self.budget
        is_reached = x[self.probability_column] <= self.share_holding(failing_mass) + SHARE_ROUNDING
        return failing_mass <= self.budget and bool(is_reached)

    def with_rows(self, keep: Array) -> Chance:
        """The constraint on the rows where the mask is true."""
        sizes = {name: getattr(self, name)[keep] for name in ("scale", "magnitude", "threshold")}
        return self if keep.all() else replace(self, terms=self.terms.select(keep), **sizes)

    def eased(self, slack: float) -> Chance:
        terms = self.terms.shifted(np.full(self.terms.count, -slack))
        return replace(self, terms=terms, threshold=self.threshold / 2)

    def on(self, scenarios: Array, budget: float) -> Chance:
        """The constraint on some of its scenarios, held in memory."""
        masses = None if self.masses is None else self.masses[scenarios]
        features = Features.of(self.features.take(scenarios), self.name)
        return replace(self, features=features, masses=masses, budget=budget)

    def subsample(self, count: int, rng: np.random.Generator) -> Chance:
        """The constraint on at most `count` scenarios drawn from its own."""
        if count >= self.count:
            return self
        if self.masses is None:
            # One from each of `count` equal stretches, which is quicker than a free choice.
            edges = np.arange(count + 1) * self.count // count
            chosen = edges[:-1] + (rng.random(count) * np.diff(edges)).astype(int)
        else:
            chosen = np.sort(rng.choice(self.count, count, p=self.masses / self.total_mass))
        budget = math.floor(self.budget / self.total_mass * count)
        return replace(self.on(chosen, budget), masses=None)

    def values_at(self, x: Array) -> RowValues:
        return self.terms.at(x, self.threshold, self.scale)

    def values(self, x: Array, scenarios: Array) -> Array:
        """The scaled rows in these scenarios, one line a scenario."""
        return self.values_at(x)(self.features.take(scenarios))

    def all_values(self, x: Array) -> Array:
        values = self.values_at(x)
        if self.features.array is not None:
            return values(self.features.array)
        return np.concatenate(self.features.map(lambda chunk, _: values(chunk), self.terms.count))

    def above(self, x: Array, level: float = 0.0) -> Tail:
        """The scenarios whose outcome exceeds the level: by default, the violated ones."""
        values = self.values_at(x)

        def scan(chunk: Array, start: int) -> tuple[Array, Array]:
            outcomes = values.worst(chunk)
            if level == -np.inf:
                return np.arange(start, start + len(chunk)), outcomes
            # Written so that NaN passes, to be reported below.
            places = np.flatnonzero(~(outcomes <= level))
            return places + start, outcomes[places]

        table = self.features.array
        if table is not None and self.count * self.terms.count <= _RANKED_WHOLE:
            scenarios, outcomes = scan(table, 0)
        else:
            parts = self.features.map(scan, self.terms.count)
            scenarios, outcomes = map(np.concatenate, zip(*parts, strict=True))
        if np.isnan(outcomes).any():
            self.features.require_finite()
        return Tail(scenarios, outcomes, None if self.masses is None else self.masses[scenarios])

    def worst(self, x: Array, mass: float) -> Tail:
        """The worst scenarios, with more than this mass unless they are all there is."""
        share = 1.15 * mass / self.total_mass
        while self.count > _RANKED_WHOLE and share < 0.6:
            pilot = self.values_at(x).worst(self.pilot.features)
            expected = share * len(pilot)
            place = max(len(pilot) - int(expected + 3 * math.sqrt(expected) + 3), 0)
            tail = self.above(x, np.nextafter(np.partition(pilot, place)[place], -np.inf))
            if tail.mass > mass:
                return tail
            share = 3 * share + 0.01
        return self.above(x, -np.inf)

    def discards(self, x: Array) -> Array:
        """The scenarios best left out at x: the worst that fit the budget."""
        return self.worst(x, self.budget).within(self.budget).scenarios

    def rows(self, scenarios: Array, rows: Array) -> Rows:
        """Row ``rows[i]`` of scenario ``scenarios[i]``, for each i."""
        table, lines = self.features.array, scenarios
        if table is None:
            distinct, lines = np.unique(scenarios, return_inverse=True)
            table = self.features.take(distinct)
        block = self.terms.instantiate(table, rows, lines)
        if not np.isfinite(block.value.sum() + block.upper.sum()):
            self.features.require_finite()
        require_usable(self.name, block.value)
        return block

    def all_rows(self, scenarios: Array) -> tuple[Array, Array]:
        """The pairs of scenario and row that make up these scenarios."""
        count = self.terms.count
        return np.repeat(scenarios, count), np.tile(np.arange(count), len(scenarios))

    def recount(self, x: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Violated scenarios, those that hold without slack, and the rows' `tally_rows`."""
        values, masses = self.terms.at(x), self.masses
        size = _largest_terms(self.terms, self.pilot, np.abs(x))
        size[list(self.terms.curves)] = self.magnitude[list(self.terms.curves)]
        slack = np.maximum(np.minimum(tolerance, 1e-6 * size), 1e-12 * size)

        def scan(chunk: Array, start: int) -> tuple[Array, Array, Array]:
            rows = values(chunk)
            near = np.flatnonzero(~(rows < -slack).all(axis=1))
            fails = ~(rows[near] <= tolerance)
            violated = fails.any(axis=1)
            tally = tally_rows(None if masses is None else masses[start + near], rows[near], fails)
            return start + near[violated], start + near[~violated], tally

        violated, tight, tallies = zip(*self.features.map(scan, self.terms.count), strict=True)
        tally = np.vstack([np.sum(tallies, axis=0)[:2], np.max(tallies, axis=0)[2]])
        return np.concatenate(violated), np.concatenate(tight), tally

    @cached_property
    def pilot(self) -> Pilot:
        return self.features.pilot(self.masses)


def tally_rows(masses: Array | None, misses: Array, fails: Array) -> Array:
    """Three lines: each row's number of failures, their mass, and its worst miss among them."""
    counts = fails.sum(axis=0)
    worst = np.where(fails, np.where(np.isnan(misses), np.inf, misses), 0.0).max(axis=0, initial=0)
    return np.array([counts, counts if masses is None else masses @ fails, worst])


def typical_rows(terms: Terms, pilot: Pilot) -> Rows:
    """The rows with each feature at its typical size."""
    positive = replace(terms, coefficient=np.abs(terms.coefficient), curves={})
    return positive.instantiate(pilot.size[None], np.arange(terms.count))


def _largest_terms(terms: Terms, pilot: Pilot, sizes: Array) -> Array:
    """Each row's largest linear term, with the variables at these sizes."""
    factor = np.abs(terms.coefficient) * np.append(sizes, 1.0)[terms.variable]
    feature = np.append(pilot.size, 1.0)[terms.feature]
    return max_by(terms.row, factor * feature, terms.count)


def measure(terms: Terms, pilot: Pilot, typical: Array, tolerance: float) -> dict[str, Any]:
    """The scale, magnitude and threshold of each row. They follow any change of units."""
    factor = np.abs(terms.coefficient) * np.append(typical, 1.0)[terms.variable]
    spread = np.where(terms.feature == ONE, 0.0, np.append(pilot.spread, 0)[terms.feature])
    magnitude = _largest_terms(terms, pilot, typical)
    variance = sum_by(terms.row, (factor * spread) ** 2, terms.count)
    for row, curve in terms.curves.items():
        values = np.atleast_1d(evaluate(curve, typical, pilot.features))
        values = np.append(values[np.abs(values) < 1e100], 0.0)
        magnitude[row] = max(magnitude[row], np.median(np.abs(values)))
        variance[row] += np.subtract(*np.percentile(values, [75, 25])) ** 2
    magnitude[magnitude == 0] = 1.0
    scale = np.where(np.sqrt(variance) > 1e-9 * magnitude, np.sqrt(variance), magnitude)
    threshold = tolerance / 10 * np.minimum(1.0, 4 * magnitude)
    return {"scale": scale, "magnitude": magnitude, "threshold": threshold}
