"""This module multiplies a table of scenarios by weights of which most are zero."""

import numpy as np

from ..algebra.arrays import Array, starts_of


class SparseProduct:
    """Entry i gives `feature[i]` the weight `weight[i]` in `row[i]`. Entries are sorted by row."""

    def __init__(self, row: Array, feature: Array, weight: Array, count: int) -> None:
        self._matrix = None
        if not (np.diff(row) == 0).any():
            # With at most one feature a row, SciPy is not worth its import.
            self._columns = np.zeros(count, dtype=int)
            self._weights = np.zeros(count)
            self._columns[row], self._weights[row] = feature, weight
            return
        from scipy.sparse import csr_array

        used = weight != 0
        self._columns, places = np.unique(feature[used], return_inverse=True)
        parts = weight[used], places, starts_of(row[used], count)
        self._matrix = csr_array(parts, shape=(count, len(self._columns)))

    def __call__(self, features: Array) -> Array:
        """The result has one line a scenario and one column a row."""
        columns = self._columns
        if len(columns) != features.shape[1] or (np.diff(columns) != 1).any():
            # take() is the faster, but first copies an array that is not contiguous.
            is_contiguous = features.flags.c_contiguous
            features = features.take(columns, axis=1) if is_contiguous else features[:, columns]
        if self._matrix is None:
            return features * self._weights
        return (self._matrix @ features.T).T
