"""This module projects a point on the integers, and limits how far a solve may move from it."""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from .pool import Pool
from .state import Search


def projection(search: Search, x: Array) -> Array | None:
    """The point of the ordinary rows, with its integers, whose chance variables are nearest x's."""
    program = search.program
    columns = np.array(sorted(set().union(*(c.terms.variables() for c in search.chances))), int)
    distances = program.size + np.arange(len(columns))
    each = Rows.empty(len(columns))
    sides = [
        Rows.at_most(each.row, each.column, each.value, sign * x[columns])
        .plus(columns, sign)
        .plus(distances, -program.typical[columns])
        for sign in (1.0, -1.0)
    ]
    nearest = program.with_columns(len(columns), 0.0, np.inf).with_rows(*sides)
    point = Pool(search, nearest.with_cost(1.0 * (np.arange(nearest.size) >= program.size))).solve()
    return None if point is None else point.x


def binaries_of(program: Program) -> Array:
    return program.integer & (program.upper - program.lower == 1)


def within_flips(program: Program, x: Array, flips: int) -> Program:
    """The program in which at most so many binaries differ from those of x."""
    signs = np.where(x > program.lower, -1.0, 1.0) * binaries_of(program)
    return program.with_rows(Rows.dense(signs, flips + signs @ x))
