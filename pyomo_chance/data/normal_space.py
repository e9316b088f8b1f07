"""This module writes stated distributions as functions of independent standard normal variables.

In that space a tail is simply far from the origin, whatever the distribution, so draws can be moved
towards it and weighted back.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array
from .distributions import Distribution
from .exact_laws import MOST_OUTCOMES, atoms

# Beyond so many standard deviations lies a probability of 1e-17, which no risk depends on.
_REACH = 8.5
# Some of SciPy's quantiles work from 1 - p, and become infinite beyond this many.
_REACH_OF_ANY_QUANTILE = 8.0
# Quantiles are interpolated between so many points for each standard deviation. That is exact for a
# normal distribution, and changes other smooth tails by less than a thousandth.
_POINTS_IN_A_DEVIATION = 256
# A discrete distribution is cut off where its tail is smaller than this.
_EMPTY_TAIL = 1e-16


class Outcomes(NamedTuple):
    """A discrete distribution, each of whose values takes an interval of the normal axis."""

    values: Array
    chances: Array
    # Where one value's interval ends and the next begins, and the mean of each interval.
    edges: Array
    scores: Array


class _Correlated(NamedTuple):
    coordinates: slice
    mean: Array
    root: Array


@dataclass(frozen=True, eq=False)
class NormalSpace:
    """It has one coordinate for each random value."""

    # For each coordinate, its quantiles on an even grid. Those of a discrete one are not used.
    quantiles: Array
    discrete: dict[int, Outcomes]
    correlated: Sequence[_Correlated]

    @property
    def size(self) -> int:
        return len(self.quantiles)

    @cached_property
    def is_continuous(self) -> Array:
        return ~np.isin(np.arange(self.size), list(self.discrete))

    def values(self, points: Array) -> Array:
        """The random values at these points, one line a point."""
        length = self.quantiles.shape[1]
        table = self.quantiles.ravel()
        places = np.clip((points + _REACH) * _POINTS_IN_A_DEVIATION, 0, length - 1.001)
        cells = places.astype(np.intp)
        places -= cells
        cells += length * np.arange(self.size)
        values = table[cells]
        values += places * (table[1:][cells] - values)
        for i, own in self.discrete.items():
            values[:, i] = own.values[np.searchsorted(own.edges, points[:, i])]
        for coordinates, mean, root in self.correlated:
            values[:, coordinates] = mean + points[:, coordinates] @ root
        return values

    def at_scores(self, points: Array) -> Array:
        """The same scenarios, with each discrete coordinate at the mean of its interval."""
        points = points.copy()
        for i, own in self.discrete.items():
            points[:, i] = own.scores[np.searchsorted(own.edges, points[:, i])]
        return points


def has_normal_space(source: Any) -> bool:
    """Whether its members are stated and independent, or else jointly normal."""
    if not isinstance(source, Distribution):
        return False
    return source.marginal(0) is not None or source.normal_covariance() is not None


def normal_space(members: Sequence[tuple[Distribution, Sequence[int]]]) -> NormalSpace | None:
    """The space of these members of each distribution; None if some tail cannot be computed."""
    from scipy.special import ndtr

    half = round(_REACH * _POINTS_IN_A_DEVIATION)
    grid = np.arange(-half, half + 1) / _POINTS_IN_A_DEVIATION
    lines: list[Array] = []
    discrete, correlated = {}, []
    # Members may share one distribution object. It is kept here, so that its id is not reused.
    known: dict[int, tuple[Any, Outcomes | Array | None]] = {}
    for distribution, positions in members:
        if distribution.marginal(0) is None:
            correlated.append(_correlated(distribution, list(positions), len(lines)))
            lines += [grid] * len(positions)
            continue
        for marginal in map(distribution.marginal, positions):
            if id(marginal) not in known:
                is_discrete = hasattr(getattr(marginal, "dist", marginal), "pmf")
                found = _outcomes(marginal) if is_discrete else _quantiles(marginal, grid, ndtr)
                known[id(marginal)] = marginal, found
            if (found := known[id(marginal)][1]) is None:
                return None
            if isinstance(found, Outcomes):
                discrete[len(lines)], found = found, grid
            lines.append(found)
    return NormalSpace(np.array(lines), discrete, correlated) if lines else None


def _correlated(distribution: Distribution, positions: list[int], first: int) -> _Correlated:
    """The symmetric root keeps each coordinate as close to its own member as possible."""
    covariance = np.asarray(distribution.normal_covariance())[np.ix_(positions, positions)]
    deviations = np.sqrt(np.diag(covariance))
    units = np.where(deviations > 0, deviations, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * units
    mean = np.asarray(distribution.mean())[positions]
    return _Correlated(slice(first, first + len(positions)), mean, root)


def _quantiles(marginal: Any, grid: Array, normal_cdf: Any) -> Array | None:
    is_frozen = hasattr(marginal, "ppf")
    lower, upper = (marginal.ppf, marginal.isf) if is_frozen else (marginal.icdf, marginal.iccdf)
    tails = normal_cdf(-np.abs(grid))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            line = np.append(lower(tails[grid < 0]), upper(tails[grid >= 0]))
        except (ValueError, RuntimeError, OverflowError):
            return None
    is_known = np.isfinite(line)
    if not is_known[np.abs(grid) <= _REACH_OF_ANY_QUANTILE].all():
        return None
    return np.asarray(np.interp(grid, grid[is_known], line[is_known]))


def _outcomes(marginal: Any) -> Outcomes | None:
    from scipy.special import ndtri

    if (found := atoms(marginal) or _likely_atoms(marginal)) is None:
        return None
    values, chances = found
    # Each tail is summed from its own end, where it is small and exact.
    below = chances.cumsum()[:-1]
    above = chances[::-1].cumsum()[::-1][1:]
    edges = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    ends = np.concatenate([[-np.inf], edges, [np.inf]])
    scores = -np.diff(np.exp(-(ends**2) / 2)) / np.sqrt(2 * np.pi) / chances
    return Outcomes(values, chances, edges, np.clip(scores, np.nextafter(ends[:-1], 9), ends[1:]))


def _likely_atoms(marginal: Any) -> tuple[Array, Array] | None:
    """The values and probabilities of a distribution on whole steps, without its empty tails."""
    if not hasattr(marginal, "sf"):
        return None
    middle, reach = marginal.median(), 8
    while max(marginal.cdf(middle - reach), marginal.sf(middle + reach)) > _EMPTY_TAIL:
        reach *= 2
        if reach > MOST_OUTCOMES:
            return None
    values = middle + np.arange(-reach, reach + 1)
    from_below = marginal.cdf(values + 0.5) - marginal.cdf(values - 0.5)
    from_above = marginal.sf(values - 0.5) - marginal.sf(values + 0.5)
    chances = np.where(values < middle, from_below, from_above)
    is_likely = chances > _EMPTY_TAIL / MOST_OUTCOMES
    return values[is_likely], chances[is_likely] / chances[is_likely].sum()
