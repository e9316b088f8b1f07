"""A mixture is the distribution that importance sampling draws from, in standard normal space.

Each component has a centre. It moves the continuous coordinates there, and may widen them. It tilts
a discrete one, multiplying each value's probability by ``exp(centre * score)``. A draw's weight is
its true probability over its probability under the whole mixture, so any mixture gives an unbiased
estimate. A good one gives the failing draws even weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..data.normal_space import NormalSpace

# Discrete coordinates are tilted by one of these, so that their normalising sums can be looked up.
_TILT_STEP = 0.05
_TILTS = np.arange(-200, 201) * _TILT_STEP
# A discrete coordinate is tilted only this share of the way, so that every value can still occur.
_SHARE_OF_THE_TILT = 0.97
# A coordinate of a centre is taken for noise if its square is below so many squared errors.
_NOISE = 2.0
# When a component is fitted again, it counts as this many points itself.
_WORTH_OF_A_CENTRE = 5.0
# One row gets at most this many components.
_MOST_REGIONS = 48
# A further component must raise the log-likelihood by this much, and by 1 for each parameter.
_LEAST_GAIN = 6.0
# It starts at the worst covered point, or at the mean of so many points around that.
_NEIGHBOURS = 10
# So many steps of expectation-maximisation show whether it gains.
_STEPS_OF_A_TRIAL = 3


class Family:
    """All the components that a space can have. `columns` are its discrete coordinates."""

    def __init__(self, space: NormalSpace) -> None:
        self.space = space
        self.columns = np.array(list(space.discrete), int)
        self.variances = np.ones(space.size)
        log_sums, means = [], []
        for i, own in space.discrete.items():
            tilted = own.chances * np.exp(_TILTS[:, None] * own.scores)
            log_sums.append(np.log(tilted.sum(axis=1)))
            means.append(tilted @ own.scores / tilted.sum(axis=1))
            self.variances[i] = own.chances @ own.scores**2
        self._log_sums = np.reshape(log_sums, (-1, len(_TILTS)))
        self._means = np.reshape(means, (-1, len(_TILTS)))

    def plain(self) -> Mixture:
        return Mixture(self, np.zeros((1, self.space.size)), np.ones(1), np.ones(1))

    def places(self, centres: Array) -> Array:
        """For each discrete coordinate of each centre, the number of the nearest tilt."""
        steps = np.round((centres[:, self.columns] - _TILTS[0]) / _TILT_STEP)
        return np.asarray(np.clip(steps, 0, len(_TILTS) - 1).astype(int))

    def log_sums(self, places: Array) -> Array:
        """For each component, the logarithm of the sum that normalises its tilted probabilities."""
        return np.asarray(self._log_sums[np.arange(len(self.columns)), places].sum(axis=1))

    def means_of(self, centres: Array) -> Array:
        """The means of the components that have these centres."""
        means = centres.copy()
        means[:, self.columns] = self._means[np.arange(len(self.columns)), self.places(centres)]
        return means

    def centres_with(self, means: Array) -> Array:
        """The centres of the components that have these means."""
        centres = means.copy()
        wanted = _SHARE_OF_THE_TILT * means[:, self.columns]
        places = (self._means[:, :-1] < wanted[:, :, None]).sum(axis=2)
        centres[:, self.columns] = np.where(wanted == 0, 0.0, _TILTS[places])
        return centres


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component has a line of `centres`, a standard deviation and a share of the draws."""

    family: Family
    centres: Array
    spreads: Array
    shares: Array

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def _places(self) -> Array:
        return self.family.places(self.centres)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self), count, p=self.shares / self.shares.sum())
        points = rng.standard_normal((count, self.centres.shape[1]))
        points *= self.spreads[chosen, None]
        points += self.centres[chosen]
        discrete = self.family.space.discrete.items()
        for (i, own), places in zip(discrete, self._places.T, strict=True):
            sums = (own.chances * np.exp(_TILTS[places, None] * own.scores)).cumsum(axis=1)
            # Component k's distribution function runs from k to k + 1, so one search serves all.
            steps = (sums / sums[:, -1:] + np.arange(len(self))[:, None]).ravel()
            found = np.searchsorted(steps, chosen + rng.random(count), side="right")
            points[:, i] = own.scores[found % len(own.scores)]
        return points

    def assigned(self, points: Array) -> tuple[Array, Array]:
        """The logarithm of each point's weight, and each component's part in drawing it."""
        is_continuous = self.family.space.is_continuous
        precisions = self.spreads**-2.0
        slopes = self.centres * precisions[:, None]
        slopes[:, self.family.columns] = _TILTS[self._places]
        constants = np.log(self.shares / self.shares.sum()) - self.family.log_sums(self._places)
        constants -= (self.centres * slopes) @ is_continuous / 2
        constants -= is_continuous.sum() * np.log(self.spreads)
        logs = points @ slopes.T + constants
        if (self.spreads != 1).any():
            logs += np.outer(points**2 @ is_continuous, (1 - precisions) / 2)
        largest = logs.max(axis=1)
        parts = np.exp(logs - largest[:, None])
        totals = parts.sum(axis=1)
        return -largest - np.log(totals), parts / totals[:, None]

    def weights(self, points: Array) -> Array:
        return np.asarray(np.exp(self.assigned(points)[0]))

    def refitted(self, points: Array, masses: Array) -> Mixture:
        """One step of expectation-maximisation. `masses` has a column for each component."""
        fitted, worth = _fitted(self.family, points, masses)
        trust = worth / (worth + _WORTH_OF_A_CENTRE)
        centres = self.centres + trust[:, None] * (fitted.centres - self.centres)
        spreads = self.spreads + trust * (fitted.spreads - self.spreads)
        return replace(fitted, centres=centres, spreads=spreads)

    def stretched(self, factors: Array) -> Mixture:
        """Each component at this multiple of its distance from the true distribution."""
        spreads = 1 + (self.spreads - 1) * factors
        return replace(self, centres=self.centres * factors[:, None], spreads=spreads)

    def pooled(self) -> Mixture:
        """A single component with the mean of the whole mixture."""
        mean = np.average(self.family.means_of(self.centres), axis=0, weights=self.shares)
        return Mixture(self.family, self.family.centres_with(mean[None]), np.ones(1), np.ones(1))

    def evened(self, share: float) -> Mixture:
        """The mixture with this share of its draws dealt out equally among the components."""
        shares = (1 - share) * self.shares / self.shares.sum() + share / len(self)
        return replace(self, shares=shares)


def blended(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """One mixture, in which each of these has the given share."""
    return Mixture(
        parts[0][1].family,
        np.vstack([own.centres for _, own in parts]),
        np.concatenate([own.spreads for _, own in parts]),
        np.concatenate([share * own.shares / own.shares.sum() for share, own in parts]),
    )


def enclosing(family: Family, points: Array) -> Mixture:
    """A single component, as wide as all the points together."""
    return _fitted(family, points, np.ones((len(points), 1)))[0]


def covering(family: Family, points: Array) -> Mixture:
    """A mixture with a component for each separate group among the points."""
    mixture = enclosing(family, points)
    while len(mixture) < _MOST_REGIONS:
        logs = mixture.assigned(points)[0]
        worst = points[[np.argmax(logs)]]
        around = points[np.argsort(points @ worst[0])[-_NEIGHBOURS:]]
        trials = [_with_one_more(mixture, seed, points) for seed in (worst, around)]
        gains = [
            logs.sum() - own.assigned(points)[0].sum() - np.count_nonzero(own.centres[-1])
            for own in trials
        ]
        if max(gains) < _LEAST_GAIN:
            break
        mixture = trials[int(np.argmax(gains))]
    return mixture


def _with_one_more(mixture: Mixture, seed: Array, points: Array) -> Mixture:
    new = enclosing(mixture.family, seed)
    mixture = blended([(len(mixture), mixture), (1, replace(new, spreads=np.ones(1)))])
    for _ in range(_STEPS_OF_A_TRIAL):
        mixture = _fitted(mixture.family, points, mixture.assigned(points)[1])[0]
    return mixture


def _fitted(family: Family, points: Array, masses: Array) -> tuple[Mixture, Array]:
    """The likeliest components for these masses, and how many even points each one rests on."""
    totals = np.maximum(masses.sum(axis=0), 1e-300)
    masses = masses / totals
    worth = masses.sum(axis=0) / np.maximum((masses**2).sum(axis=0), 1e-300)
    means = masses.T @ points
    variances = masses.T @ points**2 - means**2
    noise = _NOISE * np.maximum(variances, family.variances) / np.maximum(worth, 1)[:, None]
    # In many dimensions, the errors of the coordinates that do not matter would spoil the weights.
    means *= np.maximum(1 - noise / np.maximum(means**2, 1e-300), 0)
    is_continuous = family.space.is_continuous
    count = max(is_continuous.sum(), 1)
    variance = variances @ is_continuous / count
    variance *= 1 - _NOISE * np.sqrt(2 / (count * np.maximum(worth, 1)))
    spreads = np.sqrt(np.maximum(variance, 1.0))
    return Mixture(family, family.centres_with(means), spreads, totals), worth
