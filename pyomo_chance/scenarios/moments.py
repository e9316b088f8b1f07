"""The means and the covariance of a table are estimated here, in as sparse a form as fits it.

A cone's solve slows down with every entry of the covariance's factor, and most sample correlations
are noise. So features count as independent where the data allows it. Failing that, they share a few
common factors, as returns share a market. Only otherwise does the whole covariance stand.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..algebra.cones import factor_of

# Up to this many features, one covariance of them all costs less than one for each row.
_NARROW = 300
# A correlation below this many standard errors is taken for the sample's noise.
_SIGNIFICANT = 5.0
# Common factors pay only if there are this many features for each.
_FEATURES_FOR_A_FACTOR = 10
# An eigenvalue counts as noise up to this many times the largest that noise alone would give.
_BEYOND_THE_NOISE = 1.3
# One below this share of the least such eigenvalue shows a hedge, which factors would hide.
_BELOW_THE_NOISE = 0.5
# The loadings and the features' own variances are fitted in turn, and settle in so many rounds.
_FITTING_ROUNDS = 3
# The common factors leave a feature at least this share of its variance.
_LEAST_OWN_VARIANCE = 1e-3


class SampleMoments:
    """The means of a table of weighted scenarios, and factors of parts of its covariance."""

    def __init__(self, table: Array, masses: Array) -> None:
        self._table, self._weights = table, masses / masses.sum()
        self._effective_count = 1 / float((self._weights**2).sum())
        self.mean = self._weights @ table
        self._factors: dict[bytes, Array] = {}
        self._whole_covariance = None
        if table.shape[1] <= _NARROW:
            self._whole_covariance = self._covariance_of(np.arange(table.shape[1]))

    def factor(self, features: Array) -> Array:
        """A matrix R with few entries, for which ``R' R`` is the covariance of these features."""
        if (key := features.tobytes()) not in self._factors:
            if self._whole_covariance is None:
                covariance = self._covariance_of(features)
            else:
                covariance = self._whole_covariance[np.ix_(features, features)]
            self._factors[key] = _sparse_factor(covariance, self._effective_count)
        return self._factors[key]

    def _covariance_of(self, features: Array) -> Array:
        centred = self._table[:, features] - self.mean[features]
        return np.asarray(centred.T @ (centred * self._weights[:, None]))


def _sparse_factor(covariance: Array, count: float) -> Array:
    variances = np.diag(covariance).copy()
    noise = _SIGNIFICANT * np.sqrt(np.outer(variances, variances) / count)
    is_linked = (np.abs(covariance - np.diag(variances)) > noise).any(axis=1)
    if is_linked.sum() >= _FEATURES_FOR_A_FACTOR:
        deviations = np.sqrt(variances)
        sizes = np.where(deviations > 0, deviations, 1.0)
        correlation = covariance / np.outer(sizes, sizes)
        np.fill_diagonal(correlation, 1.0)
        if (factor := _with_common_factors(correlation, count)) is not None:
            return factor * deviations
    covariance = covariance * np.outer(is_linked, is_linked)
    np.fill_diagonal(covariance, variances)
    try:
        return np.linalg.cholesky(covariance).T
    except np.linalg.LinAlgError:
        return factor_of(covariance).T


def _with_common_factors(correlation: Array, count: float) -> Array | None:
    """A diagonal above a few lines of loadings, or None if those leave more than noise unexplained.

    On independent features, the eigenvalues lie within about ``(1 +- sqrt(features / count))^2``.
    """
    size = len(correlation)
    noise = _BEYOND_THE_NOISE * (1 + np.sqrt(size / count)) ** 2
    own = np.ones(size)
    for _ in range(_FITTING_ROUNDS):
        values, vectors = np.linalg.eigh(correlation / np.sqrt(np.outer(own, own)))
        is_common = values > noise
        if is_common.sum() * _FEATURES_FOR_A_FACTOR > size:
            return None
        loadings = vectors[:, is_common].T * np.sqrt(np.outer(values[is_common] - 1, own))
        own = np.maximum(1 - (loadings**2).sum(axis=0), _LEAST_OWN_VARIANCE)
    if values[0] < _BELOW_THE_NOISE * max(1 - np.sqrt(size / count), 0.0) ** 2:
        return None
    return np.vstack([np.diag(np.sqrt(own)), loadings])
