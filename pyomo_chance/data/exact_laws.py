"""This module finds what a distribution gives without any draw: quantiles, outcomes, moments."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.arrays import Array
from .distributions import Distribution

# Up to so many outcomes are no harder to solve than a sample.
MOST_OUTCOMES = 20_000
# A probability such as 0.5 + 0.45 reaches 0.95, although its float falls short.
_ROUNDING = 1e-12
# A tail that is computed as 1 minus a sum is empty if it is no larger than this.
_EMPTY_TAIL = 1e-15
# The end of a density is sought up to this share of the way from the median past its far quantile.
_REACH = 1e-3
# So many halvings take that reach down to the precision of a float.
_BISECTIONS = 60


def quantile(marginal: Any, risk: float, is_upper: bool) -> float:
    """The tightest level that a univariate distribution passes, up or down, with at most `risk`."""
    if risk <= 0:
        return _end(marginal, is_upper)
    if hasattr(marginal, "ppf"):
        inverse = marginal.isf if is_upper else marginal.ppf
    else:
        inverse = marginal.iccdf if is_upper else marginal.icdf
    return float(inverse(risk * (1 + _ROUNDING) + 1e-16))


def _end(marginal: Any, is_upper: bool) -> float:
    """Where the probability ends. SciPy's support may go further, as with a histogram's empty bins.

    A tail that only becomes too small for a float has not ended. So the support stands unless the
    probability stops just past a quantile that floats still resolve.
    """
    nominal = float(marginal.support()[is_upper])
    sign = 1 if is_upper else -1
    above = marginal.sf if hasattr(marginal, "sf") else marginal.ccdf
    tail = above if is_upper else marginal.cdf
    inside = quantile(marginal, _ROUNDING, is_upper)
    if hasattr(marginal, "pmf") and marginal.pmf(inside) > 0:
        rest = tail(inside) - (0 if is_upper else marginal.pmf(inside))
        return inside if rest <= _EMPTY_TAIL and not marginal.pmf(inside + sign) else nominal
    if not hasattr(marginal, "pdf"):
        return nominal
    outside = inside + _REACH * (inside - quantile(marginal, 0.5, is_upper))
    if not (sign * outside < sign * nominal and tail(outside) <= _EMPTY_TAIL):
        return nominal
    if marginal.pdf(outside) > 0:
        return nominal
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if marginal.pdf(middle) > 0 else (inside, middle)
    return outside


def atoms(marginal: Any) -> tuple[Array, Array] | None:
    """The values and probabilities of a univariate distribution that has few."""
    from scipy import stats

    family = getattr(marginal, "dist", marginal)
    if marginal is None or not hasattr(family, "pmf"):
        return None
    lowest, highest = marginal.support()
    if hasattr(family, "xk"):
        values = family.xk + (lowest - family.xk.min())
        chances = family.pk
    elif highest - lowest < MOST_OUTCOMES:
        values = lowest + np.arange(round(highest - lowest) + 1)
        chances = marginal.pmf(values)
        if isinstance(family, stats.rv_discrete):
            # With a fractional shift, rounding makes `pmf` miss some of the values.
            chances = np.diff(marginal.cdf(values + 0.5), prepend=0.0)
    else:
        return None
    # The newer continuous variables have a pmf too, which is zero.
    is_whole = abs(chances.sum() - 1) < 1e-7
    return (values[chances > 0], chances[chances > 0] / chances.sum()) if is_whole else None


def exact_mean(distribution: Distribution) -> Array | None:
    """The mean of each member, if it is finite and known."""
    if (student := _as_multivariate_t(distribution)) is not None:
        return np.asarray(student.loc, float) if student.df > 1 else None
    return distribution.mean()


def exact_covariance(distribution: Distribution) -> Array | None:
    """The covariance if it is known, finite or not: only its diagonal for independent members."""
    if (student := _as_multivariate_t(distribution)) is None:
        return distribution.covariance()
    if student.df <= 2:
        return np.full(len(distribution.keys), np.inf)
    return np.asarray(student.shape / (1 - 2 / student.df))


def _as_multivariate_t(distribution: Distribution) -> Any:
    """SciPy's multivariate t states no moments, but its parameters give them."""
    is_student = type(distribution.law).__name__ == "multivariate_t_frozen"
    return (
        distribution.law if is_student and distribution.law.dim == len(distribution.keys) else None
    )
