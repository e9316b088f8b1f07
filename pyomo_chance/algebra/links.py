"""This module follows a big M from its own row to an integer, through continuous variables.

With ``make <= 1e9 * share`` and ``share <= on``, a share of 1e-8 opens a closed plant, although
it misses its row by less than any tolerance. The second row is a link.
"""

import numpy as np

from .arrays import Array, max_by
from .program import LARGEST_COEFFICIENT, Program
from .tightening import implied_bounds, upper_limits

# Sizes pass along one row a round, and this many rounds tell a chain from a cycle.
_LONGEST_CHAIN = 10
# One size is nothing beside another if it is this share of it.
_NEGLIGIBLE = 1e-3


def sizes_that_matter(program: Program) -> Array:
    """Each variable's typical size, or less where less of it already frees another variable.

    In ``make <= 1e9 * share``, a share of 1e-9 times the typical make is all that the row asks for,
    whatever the share's bounds and other rows suggest. Such sizes pass along chains of rows.
    """
    rows = upper_limits(program.rows)
    row = rows.row
    column = rows.column
    weight = np.abs(rows.value)
    # As its variable moves away from zero, an entry either uses the row's room or gives it more.
    uses_room = np.ones(len(row), dtype=bool)
    for bounds in ((program.lower, program.upper), implied_bounds(program)):
        ends = rows.value * np.array(bounds)[:, column]
        uses_room &= ends.max(axis=0) >= -_NEGLIGIBLE * ends.min(axis=0)
    gives_room = ~uses_room & ~program.integer[column]
    width = program.upper - program.lower
    typical = sizes = halfway = np.minimum(program.typical, width)
    for done in range(2 * _LONGEST_CHAIN):
        used = max_by(row[uses_room], (weight * sizes[column])[uses_room], len(rows))
        is_link = gives_room & (used[row] > 0)
        enough = np.maximum(used, np.abs(rows.upper))[row[is_link]] / weight[is_link]
        smaller = sizes.copy()
        np.minimum.at(smaller, column[is_link], enough)
        if (smaller >= (1 - _NEGLIGIBLE) * sizes).all():
            return sizes
        sizes = smaller
        halfway = smaller if done < _LONGEST_CHAIN else halfway
    # What is still shrinking lies on a cycle, such as x <= 9 y and y <= 9 x, which opens nothing.
    return np.where(sizes < (1 - _NEGLIGIBLE) * halfway, typical, sizes)


def link_factors(program: Program) -> Array:
    """For each row, a power of two that brings a link's continuous terms to about 1; else 1."""
    rows, count = program.rows, len(program.rows)
    weight = np.abs(rows.value)
    is_continuous = ~program.integer[rows.column]
    terms = weight * sizes_that_matter(program)[rows.column] * is_continuous
    size, largest = max_by(rows.row, terms, count), max_by(rows.row, weight, count)
    size[list(rows.curves)] = 0.0
    apparent = max_by(rows.row, weight * program.unit[rows.column], count)
    is_link = (size > 0) & (size < _NEGLIGIBLE * np.minimum(apparent, 1.0))
    wanted = np.minimum(1 / size[is_link], _NEGLIGIBLE * LARGEST_COEFFICIENT / largest[is_link])
    factors = np.ones(count)
    factors[is_link] = np.exp2(np.floor(np.log2(np.maximum(wanted, 1.0))))
    return factors
