"""The L-shaped method starts from the optima of a few batches of whole scenarios.

Cuts find a kink of the cost slowly, and an extensive form finds it at once. Since the cost is
convex, the mean of several optima is at least as good as they are on average.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.extensive import Copies
from ..masters.base import LicenceLimit
from ..recourse.linear import LinearRecourse
from ..running.stops import GaveUp
from .state import Search

# The first batch has so many scenarios, and each further one twice as many as the one before.
_FIRST_BATCH = 15
# The first may have this many coefficients, since nothing is known yet of how hard it is.
_FIRST_ENTRIES = 60_000
# The optimum on fewer scenarios than these is no better than a point that is already known.
_SMALLEST_BATCH = 5
# A larger batch than this gains little, and takes longer than steps on samples do.
_LARGEST_BATCH = 120
# Twice the scenarios take about this many times the work.
_WORK_OF_DOUBLING = 3.0
# The batches may count as so many passes over all scenarios. They take about one pass in time.
_PASSES = 4.0
# Together they have at most this share of the scenarios, beyond which cuts are quicker.
_LARGEST_SHARE = 0.25


def start_from_batches(
    search: Search, program: Program, recourse: LinearRecourse, order: Array, guess: Array | None
) -> Array | None:
    """The batches are taken from the front of `order`. Where they cannot help, it is `guess`."""
    size = min(_FIRST_BATCH, _FIRST_ENTRIES // len(recourse.terms.row))
    if size < _SMALLEST_BATCH:
        if guess is not None:
            return guess
        size = 1
    clock = search.clock
    until = clock.work + _PASSES * len(order) * recourse.work_of_a_solve
    optima = []
    weights = []
    used = 0
    with suppress(GaveUp, LicenceLimit):
        while True:
            before = clock.work
            extensive = Copies(program, recourse.stage.on(order[used : used + size])).program
            if (point := search.solve(extensive, offers=False)[1]) is None:
                break
            optima.append(point.x)
            # A small batch is both noisier and more biased.
            weights.append(size**2)
            used, size = used + size, 2 * size
            is_too_dear = clock.work + _WORK_OF_DOUBLING * (clock.work - before) > until
            is_too_large = size > _LARGEST_BATCH or used + size > _LARGEST_SHARE * len(order)
            if is_too_dear or is_too_large:
                break
    if not optima:
        return guess
    # Rounding must not move a variable off its bound.
    mean = np.average(optima, axis=0, weights=weights)
    return np.clip(mean, np.min(optima, axis=0), np.max(optima, axis=0))
