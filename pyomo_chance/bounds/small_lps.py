"""Thousands of linear programs of a few rows each are solved side by side.

A dual simplex method finds multipliers for the rows. The limits then follow from those by
arithmetic alone, so they are valid however well it has done.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array

# A reduced cost, or an error of the sum, below this share of its terms is rounding.
_CANCELLED = 1e-11
# With rows and widths scaled to 1, a miss or a pivot below this is nothing.
_TINY = 1e-9
# On that scale, a step of this length stands for one without end.
_FAR = 1e5
# The method seldom needs more pivots than this for each row.
_PIVOTS_FOR_A_ROW = 3
# So many numbers stay in the processor's cache.
_NUMBERS_AT_ONCE = 1 << 17
# This is the work of one number in one pivot.
_WORK_OF_A_NUMBER = 6e-6


def work_of(rows: int, columns: int) -> float:
    """Of one program, in units of work."""
    return _WORK_OF_A_NUMBER * (rows + columns + 4) * rows * (rows + 8)


def largest(
    slopes: Array, matrix: Array, limits: Array, lower: Array, upper: Array, typical: Array
) -> Array:
    """For each i, a limit on ``slopes[i] @ x`` within bounds and ``matrix[i] @ x <= limits[i]``."""
    reach = _FAR * typical
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - reach)
    width = np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + reach) - low
    unit = np.where(width > 0, np.minimum(width, typical), typical)
    values = np.empty(len(slopes))
    step = _NUMBERS_AT_ONCE // max(matrix[:1].size, 1) + 1
    for start in range(0, len(slopes), step):
        d, a, b = (part[start : start + step] for part in (slopes, matrix, limits))
        sizes = np.abs(a * unit).max(axis=2, initial=0.0)
        size = np.abs(d * unit).max(axis=1, keepdims=True, initial=0.0)
        sizes[sizes == 0], size[size == 0] = 1.0, 1.0
        scaled = d * unit / size, a * unit / sizes[..., None], (b - a @ low) / sizes, width / unit
        y = _multipliers(*scaled) * size / sizes
        values[start : start + step] = _limit(d, a, b, y, lower, upper)
    return values


def _limit(d: Array, a: Array, b: Array, y: Array, lower: Array, upper: Array) -> Array:
    reduced = d - np.einsum("im,imn->in", y, a)
    terms = np.abs(d) + np.einsum("im,imn->in", y, np.abs(a))
    x = np.where(reduced > 0, upper, lower)
    x[np.isinf(x) & (np.abs(reduced) <= _CANCELLED * terms)] = 0.0
    error = _CANCELLED / 100 * ((terms * np.abs(x)).sum(axis=1) + (y * np.abs(b)).sum(axis=1))
    with np.errstate(invalid="ignore"):
        values = (y * b).sum(axis=1) + (reduced * x).sum(axis=1) + error
    return np.where(np.isfinite(values), values, np.inf)


def _multipliers(slopes: Array, matrix: Array, limits: Array, widths: Array) -> Array:
    """Of the rows, for variables from 0 to their widths. Each pivot passes many bounds at once."""
    count, rows, size = matrix.shape
    table = np.concatenate([matrix, np.broadcast_to(np.eye(rows), (count, rows, rows))], axis=2)
    reduced = np.concatenate([slopes, np.zeros((count, rows))], axis=1)
    widths = np.append(widths, np.full(rows, 1e30))
    is_up = reduced > 0
    basis = np.tile(size + np.arange(rows), (count, 1))
    found, active = np.zeros((count, rows)), np.arange(count)
    for _ in range(_PIVOTS_FOR_A_ROW * rows + 1):
        basic = limits - np.einsum("imn,in->im", table, is_up * widths)
        misses = np.maximum(-basic, basic - widths[basis])
        if not (is_open := misses.max(axis=1, initial=0.0) > _TINY).all():
            state = table, reduced, limits, is_up, basis, active, basic, misses
            table, reduced, limits, is_up, basis, active, basic, misses = (
                part[is_open] for part in state
            )
        if not len(active):
            break
        each, row = np.arange(len(active)), misses.argmax(axis=1)
        line = table[each, row]
        sign = np.where(basic[each, row] < 0, 1.0, -1.0)
        helps = np.where(is_up, line, -line) * sign[:, None]
        helps[each, basis[each, row]] = 0.0
        helps[helps < _TINY] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(helps > 0, np.abs(reduced) / helps, np.inf)
        order = ratios.argsort(axis=1)
        gained = np.take_along_axis(helps * widths, order, 1).cumsum(axis=1)
        passed = (gained < misses[each, row, None]).sum(axis=1)
        has_point = passed < len(widths)
        entering = order[each, np.minimum(passed, len(widths) - 1)]
        step = np.where(has_point, ratios[each, entering], _FAR)
        reduced += (step * sign)[:, None] * -line
        found[active] = np.maximum(-reduced[:, size:], 0.0)

        flips = np.empty_like(is_up)
        np.put_along_axis(flips, order, np.arange(len(widths)) < passed[:, None], 1)
        is_up ^= flips
        is_up[each, entering] = False
        is_up[each, basis[each, row]] = sign < 0
        basis[each, row] = entering
        pivot = np.where(has_point, line[each, entering], 1.0)
        line = line / pivot[:, None]
        limit = limits[each, row] / pivot
        column = table[each, :, entering]
        table -= column[:, :, None] * line[:, None, :]
        limits = limits - column * limit[:, None]
        table[each, row], limits[each, row] = line, limit
        # A program without a point is done: it is made to look solved.
        limits[~has_point], is_up[~has_point] = 0.0, False
    return found
