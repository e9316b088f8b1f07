"""The risk of one design is estimated here, with its standard error and any reason to doubt it.

Scouts find the failure regions, a mixture is fitted to them, and new draws from it give the
estimate. The standard error only knows the regions that those draws reached. So the scouts are
asked too: if one stands where a single draw would outweigh much of the risk, the mixture has missed
a region, and the estimate is not trusted.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array
from .mixture import Family, Mixture, blended, covering, enclosing
from .scouts import Excess, scout

# This share of the draws is plain, so that no weight exceeds its inverse.
_PLAIN_SHARE = 0.1
# This share is dealt out equally, so that a region which seems unlikely is still measured.
_EVEN_SHARE = 0.2
# This share encloses all of a row's regions, and fills the gaps where it fails on every side.
_WIDE_SHARE = 0.15
# The mixture is fitted again to its own failing draws so many times.
_REFITS = 2
# A standard error above this share of the risk is itself too uncertain to rely on.
_LARGEST_ERROR = 0.1
# No single draw may be able to carry more than this share of the risk.
_LARGEST_WEIGHT = 0.1
# A batch has at most so many numbers, which take 16 MB.
_NUMBERS_IN_A_BATCH = 2_000_000


class Effort(NamedTuple):
    scouts: int
    batch: int
    most_draws: int
    # The standard error, as a share of the risk, at which the draws stop.
    precision: float


class Estimate(NamedTuple):
    risk: float
    standard_error: float
    draws: int
    # Why it cannot be trusted, if so.
    flaw: str | None
    # The failure regions, each with its probability as its share. None if nothing fails.
    regions: Mixture | None

    def in_words(self) -> str:
        if self.regions is None:
            return "importance sampling finds no failure, even far out in the tails"
        return (
            f"importance sampling puts its risk at {self.risk:.3g}, with a standard error of "
            f"{self.standard_error:.2g}, from {self.draws:,} fresh draws"
        )

    def limits(self, confidence: float) -> tuple[float, float]:
        """Approximate one-sided limits. The error is skewed, so its logarithm counts as normal."""
        if not self.risk:
            return 0.0, 0.0
        factor = math.exp(NormalDist().inv_cdf(confidence) * self.standard_error / self.risk)
        return self.risk / factor, min(self.risk * factor, 1.0)


def with_plain_draws(mixture: Mixture) -> Mixture:
    return blended([(1 - _PLAIN_SHARE, mixture), (_PLAIN_SHARE, mixture.family.plain())])


def estimate_risk(
    family: Family, excess: Excess, asked: float, effort: Effort, rng: np.random.Generator
) -> Estimate:
    """A risk that is far below the `asked` one is only measured well enough to show that."""
    space = family.space
    found = [space.at_scores(own) for own in scout(excess, space, effort.scouts, rng)]
    if not found:
        return Estimate(0.0, 0.0, 0, None, None)
    regions = blended([(1.0, covering(family, own)) for own in found])
    batch = min(effort.batch, _NUMBERS_IN_A_BATCH // space.size)
    for _ in range(_REFITS):
        mixture = with_plain_draws(regions.evened(_EVEN_SHARE))
        points = _failing_draws(mixture, excess, batch // 2, rng)
        if len(points):
            masses = mixture.weights(points)[:, None] * regions.evened(1.0).assigned(points)[1]
            regions = regions.refitted(points, masses)
    wide = blended([(1.0, enclosing(family, own)) for own in found])
    mixture = with_plain_draws(
        blended([(1 - _WIDE_SHARE, regions.evened(_EVEN_SHARE)), (_WIDE_SHARE, wide)])
    )
    heaviest = mixture.weights(np.vstack(found)).max()
    by_region = np.zeros(len(regions))
    squares = 0.0
    draws = 0
    while True:
        points = _failing_draws(mixture, excess, batch, rng)
        weights = mixture.weights(points)
        by_region += weights @ regions.evened(1.0).assigned(points)[1]
        squares, draws = squares + weights @ weights, draws + batch
        heaviest = weights.max(initial=heaviest)
        risk = float(by_region.sum() / draws)
        error = math.sqrt(max(squares / draws - risk**2, 0.0) / draws)
        size = max(risk, asked)
        is_covered = heaviest / draws <= _LARGEST_WEIGHT * size
        if (is_covered and error <= effort.precision * size) or draws >= effort.most_draws:
            break
    flaw = None
    if not is_covered:
        flaw = "it fails in a region that the draws hardly reach, so the weights are too uneven"
    elif error > _LARGEST_ERROR * size:
        flaw = f"the weights are too uneven, and leave an error of {error / size:.0%}"
    shares = np.maximum(by_region / draws, 1e-300)
    return Estimate(
        risk, error, draws, flaw, Mixture(family, regions.centres, regions.spreads, shares)
    )


def _failing_draws(mixture: Mixture, excess: Excess, count: int, rng: np.random.Generator) -> Array:
    points = mixture.draw(count, rng)
    return np.asarray(points[(excess(points) > 0).any(axis=1)])
