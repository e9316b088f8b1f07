"""Most integers of a large model are whole in its relaxation, and can be fixed there at first."""

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.program import Program

# A value this close to a whole number counts as whole.
_WHOLE = 1e-6
# A row with at most this many integers ties them closely, as a start is tied to its hours.
_SHORT_ROW = 5
# Integers are freed up to this many short rows away from a fractional one.
_REACH = 2


def around_relaxation(program: Program, x: Array) -> Program:
    """The program with its integers fixed at x, except the fractional ones and their neighbours."""
    rows, whole = program.rows, np.round(x)
    is_open = program.integer & (program.lower < program.upper)
    is_free = is_open & (np.abs(x - whole) > _WHOLE)
    is_short = sum_by(rows.row, is_open[rows.column], len(rows)) <= _SHORT_ROW
    for _ in range(_REACH):
        is_touched = is_short & (sum_by(rows.row, is_free[rows.column], len(rows)) > 0)
        is_free[rows.column[is_touched[rows.row]]] = True
        is_free &= is_open
    return program.with_fixed(is_open & ~is_free, whole)
