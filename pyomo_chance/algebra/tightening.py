"""This module derives the bounds and coefficients that a program's linear rows imply."""

from dataclasses import replace

import numpy as np

from .accuracy import ROUNDING
from .arrays import Array, sum_by
from .program import Program, Rows

# Chains of rows pass a bound on one row a round, and longer ones seldom gain much.
_ROUNDS = 10
# A round that finds no new bound, and narrows no range by this share, ends the propagation.
_WORTHWHILE = 1e-3
# An integer's bound is rounded only once it is this far past a whole number.
_INTEGER_SLACK = 1e-6


def implied_bounds(program: Program, cutoff: float = np.inf) -> tuple[Array, Array]:
    """Bounds on all feasible points whose objective is at most `cutoff`.

    They cross if there are no such points. Each is moved outwards by its rounding error.
    """
    rows = upper_limits(program.rows)
    if np.isfinite(cutoff) and program.quadratic is None and program.curve is None:
        rows = Rows.stack([rows, Rows.dense(program.cost, cutoff - program.offset)])
    row, column, value = rows.row, rows.column, rows.value
    lower = program.lower.copy()
    upper = program.upper.copy()
    rises = value > 0
    for _ in range(_ROUNDS):
        least = value * np.where(rises, lower[column], upper[column])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        error = ROUNDING * (sum_by(row, np.abs(least), len(rows)) + np.abs(rows.upper))
        room = (rows.upper - sum_by(row, least, len(rows)) + error)[row] + least
        is_known = sum_by(row, is_open * 1.0, len(rows))[row] == is_open
        with np.errstate(over="ignore"):
            limits = room / value
        width = upper - lower
        missing = np.isinf([lower, upper]).sum()
        np.minimum.at(upper, column[is_known & rises], limits[is_known & rises])
        np.maximum.at(lower, column[is_known & ~rises], limits[is_known & ~rises])
        lower = np.where(program.integer, np.ceil(lower - _INTEGER_SLACK), lower)
        upper = np.where(program.integer, np.floor(upper + _INTEGER_SLACK), upper)
        has_narrowed = (upper - lower < (1 - _WORTHWHILE) * width).any()
        if (lower > upper).any() or not (has_narrowed or np.isinf([lower, upper]).sum() < missing):
            break
    return lower, upper


def without_loose_bounds(program: Program) -> Program:
    """With bounds near the implied ones, on which spatial branching depends, but never binding."""
    lower, upper = implied_bounds(program)
    if (lower > upper).any():
        return program
    room = np.ceil(np.where(np.isfinite(upper - lower), upper - lower, np.inf) + 1)
    lower = np.maximum(program.lower, lower - room)
    upper = np.minimum(program.upper, upper + room)
    return replace(program, lower=lower, upper=upper)


def with_small_coefficients(program: Program) -> Program:
    """The same feasible points, with no integer's coefficient larger than its row can miss by.

    Fixed variables move into the limits, where no tolerance of a solver applies to them.
    """
    rows = without_fixed(program).rows
    sign = np.where(np.isinf(rows.lower), 1.0, -1.0)
    is_one_sided = np.isinf(rows.lower) != np.isinf(rows.upper)
    is_one_sided[list(rows.curves)] = False
    value = sign[rows.row] * rows.value
    limit = np.where(sign > 0, rows.upper, -rows.lower)
    worst = np.where(value > 0, program.upper[rows.column], program.lower[rows.column])
    with np.errstate(invalid="ignore"):
        miss = sum_by(rows.row, value * worst, len(rows)) - limit
        miss += ROUNDING * (sum_by(rows.row, np.abs(value * worst), len(rows)) + np.abs(limit))
    is_idle = is_one_sided & (miss <= 0)
    shrinks = (is_one_sided & (miss > 0))[rows.row] & program.integer[rows.column]
    shrinks &= np.abs(value) > miss[rows.row]
    smaller = np.where(shrinks, np.sign(value) * miss[rows.row], value)
    moved = sign * sum_by(rows.row[shrinks], (smaller - value)[shrinks] * worst[shrinks], len(rows))
    rows = Rows(
        rows.row, rows.column, sign[rows.row] * smaller, rows.lower + moved, rows.upper + moved,
        rows.curves,
    )  # fmt: skip
    return program.with_only(rows.select(~is_idle))


def without_fixed(program: Program) -> Program:
    """The program with the linear terms of fixed variables moved into the rows' limits."""
    rows = program.rows
    fixed = (program.lower == program.upper)[rows.column]
    terms = rows.value[fixed] * program.lower[rows.column[fixed]]
    moved = sum_by(rows.row[fixed], terms, len(rows))
    keep = ~fixed & (rows.value != 0)
    lower, upper = rows.lower - moved, rows.upper - moved
    # A row that is left empty must not fail by the rounding of that sum.
    error = ROUNDING * sum_by(rows.row[fixed], np.abs(terms), len(rows))
    error[rows.row[keep]] = 0.0
    rows = Rows(rows.row[keep], rows.column[keep], rows.value[keep], lower, upper, rows.curves)
    return program.with_only(rows.eased(error))


def upper_limits(rows: Rows) -> Rows:
    """The linear rows, each side as ``a.x <= b``, without zero entries."""
    used = rows.value != 0
    rows = replace(rows, row=rows.row[used], column=rows.column[used], value=rows.value[used])
    is_linear = np.ones(len(rows), dtype=bool)
    is_linear[list(rows.curves)] = False
    above = rows.select(is_linear & np.isfinite(rows.upper))
    below = rows.select(is_linear & np.isfinite(rows.lower))
    return Rows.stack([above, Rows.at_most(below.row, below.column, -below.value, -below.lower)])
