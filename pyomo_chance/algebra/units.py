"""This module estimates each variable's size, in a way that follows the modeller's units."""

import numpy as np

from .arrays import Array, max_by, sum_by
from .program import Program, Rows

# A bound from this size on is more likely a stand-in for infinity than a hint at the scale.
_LOOSE_BOUND = 1e6
# Sizes travel along rows without constants, one row a round.
_ROUNDS = 3
# Solvers' absolute tolerances suit values within this range.
_COMFORTABLE = (2.0**-4, 2.0**17)


def estimate_units(rows: Rows, lower: Array, upper: Array, integer: Array) -> tuple[Array, Array]:
    """A typical size of each variable, and a power of two by which to rescale it for a solver.

    Each row suggests the size at which the variable alone would fill it. The lower median counts,
    since idle limits and tiny coefficients suggest far too much. A variable is rescaled only if
    every suggestion is far from 1.
    """
    count = len(lower)
    side = np.maximum(_finite_size(rows.lower), _finite_size(rows.upper))
    bound = np.maximum(_finite_size(lower), _finite_size(upper))
    cap = np.where(np.isfinite(lower) & np.isfinite(upper) & (bound > 0), bound, np.inf)
    least = np.abs(np.clip(0.0, lower, upper))
    nonzero = rows.value != 0
    row = rows.row[nonzero]
    column = rows.column[nonzero]
    value = np.abs(rows.value[nonzero])
    typical, smallest, largest = np.zeros(count), np.ones(count), np.ones(count)

    def listen_to_rows() -> None:
        speaks = (side[row] > 0) & (typical[column] == 0)
        owner = column[speaks]
        votes = np.minimum(side[row[speaks]] / value[speaks], cap[owner])
        # By owner, and then by size. Two sorts take half the time of NumPy's `lexsort`.
        order = np.argsort(votes)
        order = order[np.argsort(owner[order].astype(np.min_scalar_type(count)), kind="stable")]
        votes, sizes = votes[order], np.bincount(owner, minlength=count)
        new = np.flatnonzero(sizes)
        first, size = (sizes.cumsum() - sizes)[new], sizes[new]
        typical[new] = votes[first + (size - 1) // 2]
        smallest[new] = votes[first]
        largest[new] = votes[first + size - 1]

    listen_to_rows()
    for hints in (np.where(cap < _LOOSE_BOUND, cap, least), _finite_size(cap)):
        hinted = (typical == 0) & (hints > 0)
        typical[hinted] = largest[hinted] = hints[hinted]
        smallest[hinted] = np.minimum(hints[hinted], 1.0)
        for _ in range(_ROUNDS if (typical == 0).any() else 0):
            # A row without a constant takes its size from the variables that are known by now.
            side = np.where(side > 0, side, max_by(row, value * typical[column], len(rows)))
            listen_to_rows()
    typical[typical == 0] = 1.0
    typical[integer] = np.maximum(typical[integer], 1.0)

    return typical, np.where(integer, 1.0, unit_for(np.clip(1.0, smallest, largest)))


def unit_for(size: Array) -> Array:
    is_awkward = (size < _COMFORTABLE[0]) | (size > _COMFORTABLE[1])
    return np.where(is_awkward, 2.0 ** np.round(np.log2(size)), 1.0)


def balanced_units(program: Program) -> Array:
    """Units that even out the entries of all rows and the objective: a second opinion."""
    rows = Rows.stack([program.rows, Rows.dense(program.cost, 0.0)])
    used = rows.value != 0
    row = rows.row[used]
    column = rows.column[used]
    logs = np.log2(np.abs(rows.value[used]))
    # The limits take part as one more column, whose unit anchors the others.
    side = np.maximum(_finite_size(rows.lower), _finite_size(rows.upper))
    limited = np.flatnonzero(side)
    row = np.append(row, limited)
    column = np.append(column, np.full(len(limited), program.size))
    logs = np.append(logs, np.log2(side[limited]))
    shift = np.zeros(program.size + 1)
    for _ in range(2 * _ROUNDS):
        centre = _means_by(row, logs + shift[column], len(rows))
        shift = -_means_by(column, logs - centre[row], program.size + 1)
    return np.where(program.integer, 1.0, 2.0 ** np.round(shift[:-1] - shift[-1]))


def _means_by(groups: Array, values: Array, count: int) -> Array:
    return sum_by(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def _finite_size(values: Array) -> Array:
    """Magnitudes, with zero for what is infinite or mere rounding error."""
    size = np.abs(values)
    return np.where(np.isfinite(size) & (size > 1e-13), size, 0.0)
