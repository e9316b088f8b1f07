"""All big-M forms share an M from the variables' bounds, and the budget of the binaries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.domains import may_be_undefined
from ..algebra.intervals import Box, interval
from ..algebra.program import Program, Rows
from ..algebra.tightening import implied_bounds
from ..errors import ModelError
from ..scenarios.chance import Chance

# A solver would drop a tiny M, and so make the scenario hold. As a share of the row's largest term.
SMALLEST_M = 1e-6


class NoFiniteM(ModelError):
    """Nothing limits how far a row can miss."""


def implied_box(program: Program) -> Box:
    """The bounds that the rows imply; the stated ones, if the rows leave no point."""
    lower, upper = implied_bounds(program)
    return Box(program.lower, program.upper) if (lower > upper).any() else Box(lower, upper)


def budget_row(chance: Chance, z: Array, masses: Array) -> Rows:
    if chance.probability_column is None:
        return Rows.at_most(0 * z, z, masses, np.array([float(chance.budget)]))
    total = float(chance.total_mass)
    return Rows.at_most(0 * z, z, masses, np.array([total])).plus(chance.probability_column, total)


def limits_in_box(
    chance: Chance, rows: Rows, box: Box, given: float | None, name_of: Callable[[int], str]
) -> tuple[Array, bool]:
    """An M for each of these rows, which cover whole scenarios, and whether all are proved."""
    limits = _largest_misses(rows, box)
    least = SMALLEST_M * np.tile(chance.magnitude, len(rows) // chance.terms.count)
    limits = np.maximum(limits, (limits > 0) * least)
    if given is not None:
        return np.minimum(limits, given), bool((limits <= given).all())
    for row in np.flatnonzero(np.isinf(limits))[:1]:
        _refuse(chance.name, rows.select(np.arange(len(rows)) == row), box, name_of)
    return limits, True


def _largest_misses(rows: Rows, box: Box) -> Array:
    worst = np.where(rows.value > 0, box.upper[rows.column], box.lower[rows.column])
    misses = sum_by(rows.row, rows.value * worst, len(rows)) - rows.upper
    for i, curve in rows.curves.items():
        misses[i] += np.inf if may_be_undefined(curve, box) else interval(curve, box)[1]
    return np.maximum(misses, 0.0)


def _refuse(name: str, row: Rows, box: Box, name_of: Callable[[int], str]) -> None:
    rises = row.value > 0
    is_open = np.isinf(np.where(rises, box.upper[row.column], box.lower[row.column]))
    missing = zip(row.column[is_open].tolist(), rises[is_open], strict=True)
    causes = [f"'{name_of(i)}' has no {'upper' if up else 'lower'} bound" for i, up in missing]
    cause = ", ".join(causes[:4]) or "its nonlinear terms have no finite limit within the bounds"
    raise NoFiniteM(
        f"{name} has no finite big M, since {cause}. Bound the variable, or pass big_m=."
    )
