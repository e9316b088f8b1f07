"""These bounds follow from duals by arithmetic alone, however the solver came by the duals.

For any multipliers y, every point z that meets the linear rows has

    f(z) >= f(x) - sum(y[i] (a[i].x - limit[i])) + sum(r[j] d[j] + q[j] d[j]**2),    d = z - x,

where ``r = gradient(x) - A'y`` and q is the least curvature. The last sum is minimised over the
bounds. This is the safe bound of Neumaier and Shcherbina (2004), with a second-order term.
"""

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import ROUNDING, is_within_gap
from ..algebra.arrays import Array, max_by, sum_by
from ..algebra.program import Program
from ..algebra.tightening import implied_bounds

# A reduced cost below this share of the terms that it is made of is their rounding error.
_CANCELLED = 1e-10
# Duals below these shares of the largest may be noise. Leaving them out is always valid.
_NOISE_LEVELS = (0.0, 1e-14, 1e-11)
# A bound this close to the objective needs no further effort.
TIGHT = 1e-8


def dual_bound(program: Program, x: Array, duals: Array, curvatures: Array | None) -> float:
    """A lower limit of a convex objective that is linear or quadratic, under linear rows."""
    rows, bound = program.rows, -np.inf
    duals = np.where(np.isfinite(np.where(duals > 0, rows.lower, rows.upper)), duals, 0.0)
    sizes = np.abs(
        duals * max_by(rows.row, np.abs(rows.value) * program.unit[rows.column], len(rows))
    )
    for level in _NOISE_LEVELS:
        used = np.where(sizes >= level * sizes.max(initial=0.0), duals, 0.0)
        bound = max(bound, _bound(program, x, used, curvatures))
        if bound > 0 if not program.has_objective else is_within_gap(program, x, bound, TIGHT):
            return bound
    lower, upper = implied_bounds(
        program, program.objective(x) if program.has_objective else np.inf
    )
    if (lower > upper).any():
        return bound
    # The cutoff rules out only points that are worse than x.
    within = _bound(replace(program, lower=lower, upper=upper), x, duals, curvatures)
    return max(bound, min(within, program.objective(x)) if program.has_objective else within)


def with_violations_priced(program: Program) -> Program:
    """The linear program of the least total miss. Its duals show that the rows cannot hold."""
    rows, count = program.rows, len(program.rows)
    sizes = max_by(rows.row, np.abs(rows.value) * program.unit[rows.column], count)
    sizes[sizes == 0] = 1.0
    slacks = program.size + np.arange(count)
    elastic = program.with_columns(2 * count, 0.0, np.inf)
    elastic = elastic.with_only(rows.plus(slacks, sizes).plus(slacks + count, -sizes))
    return elastic.with_cost((np.arange(elastic.size) >= program.size) * 1.0)


def shows_infeasible(program: Program, x: Array, duals: Array) -> bool:
    """Farkas's lemma: without an objective, a positive bound leaves no point."""
    terms = np.abs(duals[program.rows.row] * program.rows.value * x[program.rows.column]).sum()
    bare = program.with_cost(np.zeros(program.size))
    return bool(dual_bound(bare, x, duals, None) > ROUNDING * terms)


def _bound(program: Program, x: Array, duals: Array, curvatures: Array | None) -> float:
    rows, quadratic = program.rows, program.quadratic
    products = rows.value * duals[rows.row]
    reduced = program.cost - sum_by(rows.column, products, program.size)
    terms = np.abs(program.cost) + sum_by(rows.column, np.abs(products), program.size)
    if quadratic is not None:
        reduced += quadratic.gradient(x)
        terms += quadratic.magnitudes().gradient(np.abs(x))
    reduced[np.abs(reduced) <= _CANCELLED * terms] = 0.0

    moves = np.flatnonzero(reduced)
    slope = reduced[moves]
    below = (program.lower - x)[moves]
    above = (program.upper - x)[moves]
    step = np.where(slope > 0, below, above)
    bend = np.zeros(len(moves))
    if curvatures is not None:
        bend = curvatures[moves]
        bent = bend > 0
        step[bent] = np.clip(-slope[bent] / (2 * bend[bent]), below[bent], above[bent])
    if np.isinf(step).any():
        return -np.inf
    used = duals != 0
    slacks = (rows.activity(x) - np.where(duals > 0, rows.lower, rows.upper))[used]
    return program.objective(x) - float(duals[used] @ slacks - (slope + bend * step) @ step)
