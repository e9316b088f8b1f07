"""A matrix is a NumPy array while it is small, and a SciPy sparse array when it is large.

Importing SciPy costs more than a small solve does. Both kinds take `@`, `.T` and `abs`.
"""

from typing import Any

import numpy as np

from .arrays import Array, sum_by

Matrix = Any

# Up to this many cells, a dense product is about as quick as a sparse one.
_MOST_DENSE_CELLS = 40_000
# So it is for any size, if there are no more cells than this for each entry.
_MOST_CELLS_FOR_AN_ENTRY = 4


def matrix_of(row: Array, column: Array, value: Array, shape: tuple[int, int]) -> Matrix:
    """Values in the same cell add up."""
    cells = shape[0] * shape[1]
    if cells <= max(_MOST_DENSE_CELLS, _MOST_CELLS_FOR_AN_ENTRY * len(value)):
        return sum_by(row * shape[1] + column, value, cells).reshape(shape)
    from scipy import sparse

    matrix = sparse.csr_array((value, (row, column)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def entries_of(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The row, the column and the value of each nonzero, sorted by row and then by column."""
    if isinstance(matrix, np.ndarray):
        row, column = np.nonzero(matrix)
        return row, column, matrix[row, column]
    entries = matrix.tocsr().sorted_indices().tocoo()
    return entries.row.astype(int), entries.col.astype(int), entries.data


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
