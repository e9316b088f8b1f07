"""This module splits the scenarios, and tests one constraint on those that are held out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from .binomial import clopper_pearson, first_true, passing_count
from .series import Series


def training_size(scenarios: int) -> int:
    """A fifth of up to 10,000 scenarios. Beyond that, more training gains less than it costs."""
    return math.ceil(min(scenarios / 5, 2_000 * (scenarios / 10_000) ** 0.8, 200_000))


def passing_rate(scenarios: int, risk: float, confidence: float) -> float:
    """The highest share of held-out scenarios that may fail; negative if they are too few."""
    held_out = scenarios - training_size(scenarios)
    return passing_count(held_out, risk, confidence) / max(held_out, 1)


def scenarios_needed(risk: float, confidence: float) -> int:
    return first_true(lambda n: passing_rate(n, risk, confidence) >= 0, 2)


def training_part(scenarios: int, seed: int) -> Array:
    """A random choice, since the scenarios may be sorted."""
    rng = np.random.default_rng([seed, scenarios])
    return np.sort(rng.choice(scenarios, training_size(scenarios), replace=False, shuffle=False))


def length_needed(series: Series, risk: float, confidence: float) -> int:
    """The shortest series whose held-out part could pass the test."""
    return series.length_needed(risk, confidence, 1 - _first_held_out(series) / series.count)


def _first_held_out(series: Series) -> int:
    return training_size(series.count) + series.gap


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The scenarios outside `training`. Of a series, those that follow it after a gap."""

    total: int
    training: Array
    risk: float
    confidence: float
    series: Series | None = None

    @property
    def count(self) -> int:
        unused = len(self.training) if self.series is None else _first_held_out(self.series)
        return self.total - unused

    @cached_property
    def _most(self) -> int:
        return passing_count(self.total - len(self.training), self.risk, self.confidence)

    @property
    def rate(self) -> float:
        """About the share of independent scenarios that may fail."""
        return (self._most + 0.5) / (self.total - len(self.training))

    def passes(self, violated: Array) -> bool:
        """`violated` are places among all scenarios, here and below."""
        if self.series is None:
            return len(self._among(violated)) <= self._most
        return self.upper_limit(violated, self.confidence) <= self.risk

    def upper_limit(self, violated: Array, confidence: float) -> float:
        count = self.effective_count(violated, confidence)
        return clopper_pearson(len(self._among(violated)) * count / self.count, count, confidence)[
            1
        ]

    def effective_count(self, violated: Array, confidence: float) -> float:
        if self.series is None:
            return self.count
        return self.series.effective_count(self._among(violated), self.count, confidence)

    def _among(self, violated: Array) -> Array:
        if self.series is None:
            return violated[~np.isin(violated, self.training, assume_unique=True)]
        first = _first_held_out(self.series)
        return violated[violated >= first] - first
