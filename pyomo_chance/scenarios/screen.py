"""The scenarios violated at nearby points are found in a working set that provably has them.

For one linear row with weights w on the features, and any positive definite matrix C = L L',

    outcome(s, w) - outcome(s, w0) <= change at the mean + |inv(L) (phi(s) - mean)| |L'(w - w0)|.

With C near the covariance the first norm, the scenario's radius, is small. While w stays close to
w0, a scenario that is far enough from the boundary cannot be violated, so answers do not change.
Until the points come that close, a float32 filter speeds up the full passes.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from ..algebra.arrays import Array
from .chance import Chance
from .float32_filter import Float32Filter
from .ranking import Tail

# A pass over fewer scenarios takes less time than keeping a working set does.
_FEWEST_SCENARIOS = 50_000
# With fewer features, reading the radii costs as much as reading the scenarios.
_FEWEST_FEATURES = 3
# Radii grow with the number of features, until the bound screens nothing out.
_MOST_FEATURES = 100
# A working set with more than this share of the scenarios is not worth its copy.
_LARGEST_SHARE = 0.15
# The outcome at the mean may rise by this many times the reach.
_DRIFT = 0.5


@dataclass(frozen=True)
class _WorkingSet:
    """The scenarios that can be violated within `reach` of the weights `anchor`."""

    anchor: Array
    reach: float
    scenarios: Array
    radii: Array
    chance: Chance


class Screen:
    def __init__(self, chance: Chance) -> None:
        self._chance, features = chance, chance.features
        is_plain = not (chance.is_joint or chance.terms.curves or features.is_remote)
        is_large = chance.count >= _FEWEST_SCENARIOS and features.width >= _FEWEST_FEATURES
        self._has_radii = is_plain and is_large and features.width <= _MOST_FEATURES
        self._filter = None
        if is_plain and is_large and features.array is not None and chance.masses is None:
            self._filter = Float32Filter(features.array)
        self._recent: deque[Array] = deque(maxlen=3)
        # Each is drawn from the one before, and is valid while all of those are.
        self._nested: list[_WorkingSet] = []

    def violated(self, x: Array) -> Tail:
        if self._has_radii:
            self._follow(x)
        if self._nested:
            tail = self._nested[-1].chance.above(x)
            tail.scenarios = self._nested[-1].scenarios[tail.scenarios]
            return tail
        if self._filter is not None:
            filtered = self._filter.violated(self._chance.values_at(x))
            if filtered is not None:
                return filtered
        return self._chance.above(x)

    def _follow(self, x: Array) -> None:
        """Drop the working sets that x has left, and add a smaller one as the steps shrink."""
        weights = self._chance.values_at(x).weights[:, 0]
        nested = self._nested
        self._recent.append(weights)
        reach = max(3 * max(self._distance(weights, other) for other in self._recent), 1e-6)
        self._nested = nested = list(
            takewhile(lambda s: self._distance(weights, s.anchor) < s.reach, nested)
        )
        if not nested:
            pilot = self._chance.pilot.features
            limits = self._chance.values_at(x).worst(pilot) + reach * self._radii_of(pilot)
            if len(self._recent) == self._recent.maxlen and (limits > 0).mean() < _LARGEST_SHARE:
                # Both copies at once would take more memory than the samples.
                self._filter = None
                nested.append(_narrowed(self._chance, None, self._radii, x, reach))
        elif reach < nested[-1].reach / 4 and len(nested[-1].scenarios) > 1.5 * self._chance.budget:
            outer = nested[-1]
            nested.append(_narrowed(outer.chance, outer.scenarios, outer.radii, x, reach))

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        """The mean and L, from the pilot scenarios. Poor estimates cost speed, not safety."""
        pilot = self._chance.pilot.features
        squares = np.mean(pilot**2, axis=0)
        ridge = np.diag(1e-10 * np.where(squares > 0, squares, 1.0))
        return pilot.mean(axis=0), np.linalg.cholesky(np.cov(pilot.T) + ridge)

    def _distance(self, weights: Array, anchor: Array) -> float:
        (mean, factor), change = self._shape, weights - anchor
        drift = float(change[:-1] @ mean + change[-1])
        return max(float(np.linalg.norm(change[:-1] @ factor)), drift / _DRIFT)

    def _radii_of(self, features: Array) -> Array:
        """How far each outcome can rise for a unit of distance. One percent covers rounding."""
        whitened = self._whitening @ features.T
        whitened -= (self._whitening @ self._shape[0])[:, None]
        radii = np.sqrt(np.einsum("ij,ij->j", whitened, whitened))
        return (1.01 * (radii + _DRIFT)).astype(np.float32)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self._shape[1])

    @cached_property
    def _radii(self) -> Array:
        return np.concatenate(
            self._chance.features.map(lambda chunk, _: self._radii_of(chunk), outputs=2)
        )


def _narrowed(
    chance: Chance, names: Array | None, radii: Array, x: Array, reach: float
) -> _WorkingSet:
    values = chance.values_at(x)

    def scan(chunk: Array, start: int) -> Array:
        limits = values.worst(chunk) + np.float32(reach) * radii[start : start + len(chunk)]
        return start + np.flatnonzero(~(limits <= 0))

    kept = np.concatenate(chance.features.map(scan))
    scenarios = kept if names is None else names[kept]
    return _WorkingSet(
        values.weights[:, 0], reach, scenarios, radii[kept], chance.on(kept, chance.budget)
    )
