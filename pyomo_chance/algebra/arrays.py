"""These helpers stand in for scipy.sparse, whose import costs more than most solves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Large tables are worked through in blocks of so many numbers, which is 16 MB.
NUMBERS_AT_ONCE = 1 << 21


def sum_by(groups: Array, values: Array, count: int) -> Array:
    """The sum of the values in each of `count` groups."""
    if not len(groups):
        return np.zeros(count)
    return np.bincount(groups, values, count)


def max_by(groups: Array, values: Array, count: int, empty: float = 0.0) -> Array:
    """The largest value in each group, and at least `empty`."""
    result = np.full(count, empty)
    np.maximum.at(result, groups, values)
    return result


def starts_of(sorted_groups: Array, count: int) -> Array:
    """Where each group begins, followed by the total length."""
    return np.searchsorted(sorted_groups, np.arange(count + 1))


def spans(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The entries of the chosen groups, and for each entry its group's place in `chosen`."""
    first = starts[chosen]
    lengths = starts[chosen + 1] - first
    owner = np.repeat(np.arange(len(chosen)), lengths)
    return np.arange(len(owner)) + (first - lengths.cumsum() + lengths)[owner], owner
