"""This module says when a point meets a program, and when two objective values are the same.

Both are judged in the modeller's units, from the terms at the point itself. A penalty that is not
paid, a bound that is far away or a big M that is switched off must not widen a tolerance.
"""

import numpy as np

from .arrays import Array, max_by
from .formula import evaluate, evaluate_all
from .program import DEFAULT_TOLERANCE, Program

# Within this relative distance of a bound, an answer is optimal.
OPTIMALITY_GAP = 1e-6
# What a sum of exact terms loses in floating point, as a share of the terms.
ROUNDING = 1e-14
# The least exact solvers give continuous values to about this share.
_SOLVER_PRECISION = 1e-8
# Near an objective of 0 no relative gap closes, so this much of the cheapest variable is nothing.
_NEGLIGIBLE_AMOUNT = 1e-7
# However dear that variable is, more than this much of the objective always counts.
_LARGEST_NEGLIGIBLE_COST = 1e-6
# In an ordered set, a value up to this counts as zero.
_UNUSED = 1e-6


def broken_rows(program: Program, x: Array, strict: bool = True) -> Array:
    """The rows that x misses by more than the tolerance and more than rounding.

    The search is `strict`: it asks more of small rows, so that their units do not matter.
    """
    rows = program.rows
    misses = rows.misses(x)
    if not (misses > 0).any():
        return np.empty(0, dtype=int)
    sizes, at = np.abs(rows.value), np.abs(x[rows.column])
    precision = np.where(program.integer[rows.column], ROUNDING, _SOLVER_PRECISION)
    rounding = max_by(rows.row, precision * sizes * at, len(rows))
    largest = max_by(rows.row, sizes * np.maximum(at, program.unit[rows.column]), len(rows))
    curved = list(rows.curves)
    values = np.nan_to_num(np.abs(evaluate_all(list(rows.curves.values()), x)), posinf=0.0)
    rounding[curved] = np.maximum(rounding[curved], _SOLVER_PRECISION * values)
    # A curve may be a small difference of large terms, so its value says little of its scale.
    largest[curved] = 1.0
    stricter = min(program.tolerance, DEFAULT_TOLERANCE) * np.minimum(largest, 1.0)
    slack = stricter if strict else program.tolerance
    return np.flatnonzero(misses > np.maximum(slack, rounding))


def broken_variables(program: Program, x: Array) -> Array:
    """The variables that are out of bounds, fractional, or too many for an ordered set."""
    broken = ~((x >= program.lower) & (x <= program.upper) & np.isfinite(x))
    broken |= program.integer & (x != np.round(x))
    for ordered in program.ordered_sets:
        columns = np.array(ordered.columns)[np.argsort(ordered.weights)]
        used = np.flatnonzero(np.abs(x[columns]) > _UNUSED)
        if len(used) and used[-1] - used[0] >= ordered.level:
            broken[columns[used]] = True
    return np.flatnonzero(broken)


def meets(program: Program, x: Array) -> bool:
    if len(broken_variables(program, x)) or not np.isfinite(program.objective(x)):
        return False
    return not len(broken_rows(program, x))


def rounded(program: Program, x: Array) -> Array:
    """A solver's values, made whole where they must be and put within their bounds."""
    x = np.where(program.integer, np.round(x), x)
    return np.minimum(np.maximum(x, program.lower), program.upper) + 0.0


def objective_noise(program: Program, x: Array) -> float:
    """A difference in the objective that is too small to mean anything at x."""
    terms = abs(program.offset) + float(np.abs(program.cost) @ np.abs(x))
    amounts = np.minimum(program.unit, program.typical)
    costs = np.abs(program.cost) * amounts
    if (quadratic := program.quadratic) is not None:
        terms += quadratic.magnitudes()(np.abs(x))
        curvatures = np.abs(quadratic.value) * amounts[quadratic.first] * amounts[quadratic.second]
        costs = np.append(costs, curvatures[quadratic.first == quadratic.second])
    if program.curve is not None:
        terms += abs(float(evaluate(program.curve, x)))
    cheapest = costs[costs > 0].min() if costs.any() else 1.0
    return max(ROUNDING * terms, min(_NEGLIGIBLE_AMOUNT * cheapest, _LARGEST_NEGLIGIBLE_COST))


def objective_size(program: Program, objective: float) -> float:
    """What a gap is relative to. A constant in the objective can only make it stricter."""
    return min(abs(objective), abs(objective - program.offset))


def is_within_gap(program: Program, x: Array, bound: float, gap: float = OPTIMALITY_GAP) -> bool:
    objective = program.objective(x)
    distance = objective - bound
    if not np.isfinite(objective):
        return False
    return distance <= gap * objective_size(program, objective) or distance <= objective_noise(
        program, x
    )
