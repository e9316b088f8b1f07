"""A line through an answer is found here, along which the risk of one constraint changes.

At an optimum, the objective's gradient is a multiple of the risk's, plus the gradients of whatever
else binds. So every line on which those others go on binding trades objective for risk at the same
rate. The steepest is taken. The risk's gradient is that of the mean row near the boundary.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import linearize
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from .mean_rows import mean_row

# A bound or a row binds if it is within this share of its typical size.
_BINDING = 1e-7
# An answer rests on a scenario, so it may stop short of a bound that binds. Such a bound is
# within this share of a step along the line.
_NEARLY_BINDING = 0.2
# Each try finds more of those.
_MOST_TRIES = 4
# Another chance constraint binds if it spends this share of its budget.
_SPENT = 0.9
# Its gradient is a mean over the scenarios within this share of its budget from the boundary.
_OTHER_BAND = 0.25
# Steps of these lengths, in typical sizes, are tried until one passes the wanted risk.
_LENGTHS = 4.0 ** np.arange(-8, 3)
# Bisection then finds the length to a thousandth.
_HALVINGS = 12
# If a projection keeps less than this share of the gradient, the others leave no way to move.
_LEAST_LEFT = 1e-6


@dataclass(frozen=True)
class RiskLine:
    """The risk of `chance` rises from x in this direction."""

    chance: Chance
    x: Array
    direction: Array

    def at(self, risk: float) -> Array | None:
        """The point with this risk, if the line reaches it."""
        mass = risk * self.chance.total_mass
        sign = 1.0 if self.chance.above(self.x).mass < mass else -1.0

        def is_past(length: float) -> bool:
            failing = self.chance.above(self.x + sign * length * self.direction).mass
            return failing > mass if sign > 0 else failing <= mass

        short, long = 0.0, next(filter(is_past, _LENGTHS), None)
        if long is None:
            return None
        for _ in range(_HALVINGS):
            middle = (short + long) / 2
            short, long = (short, middle) if is_past(middle) else (middle, long)
        return self.x + sign * long * self.direction


def line_towards(chance: Chance, x: Array, moved: Array, typical: Array) -> RiskLine | None:
    length = np.abs((moved - x) / typical).max()
    return RiskLine(chance, x, (moved - x) / length) if length > 0 else None


def steepest_line(
    program: Program, chance: Chance, others: Sequence[Chance], x: Array, risks: Sequence[float]
) -> RiskLine | None:
    """`risks` are the ends of the band around the boundary. `others` are chance constraints."""
    low, high = (risk * chance.total_mass for risk in risks)
    gradient = _gradient(chance, x, low, high)
    rows = Rows.stack([_linearised(program.rows, x), *_binding_chances(others, x)])
    values = np.append(x, rows.activity(x))
    lower, upper = np.append(program.lower, rows.lower), np.append(program.upper, rows.upper)
    slack = np.minimum(values - lower, upper - values)
    sizes = sum_by(rows.row, np.abs(rows.value) * program.typical[rows.column], len(rows))
    binds = slack <= _BINDING * np.append(program.typical, sizes)
    line = None
    for _ in range(_MOST_TRIES):
        scales = np.where(binds[: len(x)], 0.0, program.typical)
        direction = _projected(gradient, rows.select(binds[len(x) :]), scales)
        line = line_towards(chance, x, x + direction, program.typical)
        if line is None or (moved := line.at(risks[1])) is None:
            return None
        change = np.abs(np.append(moved, rows.activity(moved)) - values)
        is_blocked = ~binds & (slack < _NEARLY_BINDING * change)
        if not is_blocked.any():
            break
        binds |= is_blocked
    return line


def _gradient(chance: Chance, x: Array, low: float, high: float) -> Array:
    """Of the mean row of the scenarios that rank between these masses."""
    row = mean_row(chance, x, chance.worst(x, high).between(low, high))
    return sum_by(row.column, row.value, len(x))


def _binding_chances(chances: Sequence[Chance], x: Array) -> list[Rows]:
    rows = []
    for chance in chances:
        if chance.budget >= 1 and chance.above(x).mass >= _SPENT * chance.budget:
            band = (1 - _OTHER_BAND) * chance.budget, (1 + _OTHER_BAND) * chance.budget
            gradient = _gradient(chance, x, *band)
            rows.append(Rows.dense(gradient, gradient @ x))
    return rows


def _linearised(rows: Rows, x: Array) -> Rows:
    linear = replace(rows, curves={})
    constants = np.zeros(len(rows))
    for i, curve in rows.curves.items():
        value, gradient = linearize(curve, x)
        columns = np.flatnonzero(gradient)
        linear = linear.plus(columns, gradient[columns], i)
        constants[i] = value - gradient @ x
    return replace(linear, lower=rows.lower - constants, upper=rows.upper - constants)


def _projected(gradient: Array, rows: Rows, scales: Array) -> Array:
    """The steepest direction that changes none of the rows, with the columns in these units."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    scaled = gradient * scales
    values = rows.value * scales[rows.column]
    if not (np.isfinite(scaled).all() and np.isfinite(values).all()):
        return np.zeros(len(scales))
    norms = np.sqrt(sum_by(rows.row, values**2, len(rows)))
    values = values / np.where(norms > 0, norms, 1.0)[rows.row]
    normals = sparse.csr_matrix((values, (rows.column, rows.row)), (len(scales), len(rows)))
    left = scaled - normals @ lsqr(normals, scaled, atol=1e-12, btol=1e-12)[0]
    is_free = np.linalg.norm(left) > _LEAST_LEFT * np.linalg.norm(scaled)
    return left * scales if is_free else np.zeros(len(scales))
