"""Tangents are linear rows that cut a point off from convex ones. Many are made at once."""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.domains import outside_domain
from ..algebra.formula import STEEP, linearize, linearize_all
from ..algebra.program import Rows

# A row with terms below 1 holds within this, just above the linear solver's tolerance of 1e-9.
_SMALL_MISS = 3e-9
# A row with large terms holds within this share of the largest, which covers rounding.
_LARGE_MISS = 1e-12
# Gentle tangents are tried first: a steep one moves the point too little for a solver to notice.
_STEEPNESS = (1e3, STEEP, np.inf)
# A steeper tangent is scaled down to this, so that the solver's tolerances still suit it.
_LARGEST_COEFFICIENT = 1e6


def cuts_at(rows: Rows, x: Array, amounts: Array) -> tuple[Rows, Array]:
    """A valid cut for each of these curved rows that x violates, and the row that each is of.

    `amounts` are the sizes of the variables at which a miss is judged.
    """
    misses = rows.misses(x)
    blocks = []
    owners = []
    is_open = misses > 0
    for steepest in _STEEPNESS:
        places, violated = np.flatnonzero(is_open), rows.select(is_open)
        if not len(places):
            break
        curves = [violated.curves[i] for i in range(len(places))]
        excess, gradients = linearize_all(curves, x, steepest)
        np.add.at(gradients, (violated.row, violated.column), violated.value)
        np.add.at(excess, violated.row, violated.value * x[violated.column])
        excess -= violated.upper
        with np.errstate(invalid="ignore"):
            sizes = np.abs(gradients * amounts).max(axis=1)
            slack = np.maximum(_SMALL_MISS * np.minimum(sizes, 1.0), _LARGE_MISS * sizes)
            cuts = np.isfinite(excess + sizes) & (excess > slack)
            is_open[places[cuts | (misses[places] <= slack) & np.isfinite(sizes)]] = False
        shrink = np.maximum(np.abs(gradients[cuts]).max(axis=1) / _LARGEST_COEFFICIENT, 1.0)
        limits = (gradients[cuts] @ x - excess[cuts]) / shrink
        blocks.append(Rows.dense(gradients[cuts] / shrink[:, None], limits))
        owners += places[cuts].tolist()
    for place in np.flatnonzero(is_open & np.isinf(misses)).tolist():
        outside = outside_domain(rows.curves[place])
        if outside is None:
            raise ArithmeticError("a nonlinear row has no finite tangent; bound its variables")
        distance, gradient = linearize(outside, x)
        # A little past the edge, and far enough that the solver does not take it for rounding.
        size = np.abs(gradient * amounts).max()
        step = max(distance + _LARGE_MISS * size, _SMALL_MISS * size)
        blocks.append(Rows.dense(gradient, gradient @ x - step))
        owners.append(place)
    return Rows.stack(blocks), np.array(owners, dtype=int)
