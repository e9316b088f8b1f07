"""A Wasserstein ball of order 1 has this exact form, in units of outcome and without the margin M:

    g_j(x, s) + t - u[s] <= limit[s, j] z[s],        t - u[s] <= reach (1 - z[s]),
    sum(mass[s] u[s]) <= ball.mass (t - M),          sum(mass[s] z[s]) <= budget.

So ``t - u[s]`` is at most a scenario's distance to failure, and the third row is the dual of the
mean of the smallest distances (Chen, Kuhn and Wiesemann, 2024). With random right-hand sides, a
row's quantile scenario holds with the slack t, which makes all but its worst scenarios redundant
(Ho-Nguyen and others, 2022).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import ONE, features_of
from ..algebra.intervals import Box, interval
from ..algebra.program import Rows
from ..scenarios.chance import Chance
from .balls import with_more_margin
from .bigm import ExactModel
from .quantiles import worst_constants
from .switches import SMALLEST_M, NoFiniteM, budget_row, implied_box


def add_ball(model: ExactModel, chance: Chance, big_m: float | None) -> None:
    ball, bare = chance.ball, with_more_margin(chance, -1.0)
    assert ball is not None
    scenarios, rows, limits, quantiles = _limits_of_ball(model, chance, big_m)
    used, place = np.unique(scenarios, return_inverse=True)
    free = np.unique(scenarios[limits > 0])
    switched = np.flatnonzero(limits > 0)
    t = model.program.size
    size = model.program.size + 1 + len(used)
    u, z = np.arange(t + 1, size), size + np.arange(len(free))
    program = model.program.with_columns(1 + len(used), 0.0, np.inf)
    program = program.with_columns(len(free), 0.0, 1.0, integer=True)

    distances = bare.rows(scenarios, rows).plus(t, chance.scale[rows])
    distances = distances.plus(u[place], -chance.scale[rows])
    distances = distances.plus(
        z[np.searchsorted(free, scenarios[switched])], -limits[switched], switched
    )
    mean = Rows.empty(1).plus(u, chance.mass_of(used) / ball.mass, 0)
    mean = mean.plus(t, -1.0)
    blocks = [distances, bare.rows(*quantiles).plus(t, chance.scale[quantiles[1]])]
    if ball.column == ONE:
        blocks.append(replace(mean, upper=mean.upper - ball.factor))
    else:
        blocks.append(mean.plus(ball.column, ball.factor))
    if len(free):
        reach = _reach(model, chance, big_m)
        failed = Rows.empty(len(free)).plus(t, 1.0).plus(u[np.searchsorted(used, free)], -1.0)
        blocks.append(replace(failed.plus(z, reach), upper=np.full(len(free), reach)))
        blocks.append(budget_row(chance, z, chance.mass_of(free)))
    model.program = program.with_rows(*blocks)
    model.starts.append(lambda point: _start(chance, used, free, point.x))


def _limits_of_ball(
    model: ExactModel, chance: Chance, big_m: float | None
) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """Scenario, row and limit of each row that can matter; and the quantiles' own rows."""
    assert chance.ball is not None
    nothing = np.empty(0, dtype=int)
    if not chance.terms.has_fixed_coefficients.all():
        # The rows with their margins meet the plain budget, which limits how far they miss.
        possible = np.flatnonzero(~chance.weightless())
        every_row = np.arange(chance.terms.count)
        known = model.switched_rows(chance, every_row, big_m, derive=True)
        limits = np.zeros((chance.count, chance.terms.count))
        limits[known[:2]] = known[2]
        return *chance.all_rows(possible), limits[possible].ravel(), (nothing, nothing)
    tails = worst_constants(chance, model.first_size)
    scenarios = np.concatenate([tail.scenarios[:-1] for tail in tails.values()])
    rows = np.repeat(list(tails), [len(tail) - 1 for tail in tails.values()])
    steps = np.concatenate([tail.outcomes[:-1] - tail.outcomes[-1] for tail in tails.values()])
    limits = steps - chance.ball.factor * chance.scale[rows]
    limits = np.maximum(limits, SMALLEST_M * chance.magnitude[rows]) * (limits > 0)
    quantiles = np.array([tail.scenarios[-1] for tail in tails.values()]), np.array(list(tails))
    return scenarios, rows, limits, quantiles


def _reach(model: ExactModel, chance: Chance, big_m: float | None) -> float:
    """A limit on t. Either all distances exceed the margin, or none is far above it."""
    ball, terms = chance.ball, chance.terms
    assert ball is not None
    box = implied_box(model.base)
    lower, upper = box.lower, box.upper
    margin = ball.factor * np.append(upper, 1.0)[ball.column]
    low, high = chance.features.extremes(chance.masses)
    widths = np.abs(terms.coefficient) * np.append(high - low, 0.0)[terms.feature]
    sizes = np.append(np.maximum(-lower, upper), 1.0)[terms.variable]
    spreads = sum_by(terms.row[widths > 0], widths[widths > 0] * sizes[widths > 0], terms.count)
    for row, curve in terms.curves.items():
        if features_of(curve):
            spreads[row] += np.ptp(interval(curve, Box(lower, upper, low, high)))
    reach = margin + float((spreads / chance.scale).max())
    if chance.masses is None:
        # Each unit of t counts for at least the mass that the last whole failure leaves.
        reach = min(reach, margin * ball.mass / (ball.mass - np.ceil(ball.mass - 1e-9) + 1))
    if np.isfinite(reach):
        return float(reach)
    if big_m is None:
        is_open = np.isinf(upper - lower)
        column = next((i for i in sorted(terms.variables()) if is_open[i]), 0)
        raise NoFiniteM(
            f"{chance.name} has no finite big M, since '{model.name_of(column)}' is unbounded. "
            'Bound the variable, pass big_m=, or use method="auto", which needs no M.'
        )
    model.is_exact = False
    return big_m / float(chance.scale.min())


def _start(chance: Chance, used: Array, free: Array, x: Array) -> list[Array]:
    """The values of t, of the u of the `used` scenarios, and of the z of the `free` ones."""
    ball = chance.ball
    assert ball is not None
    strict = replace(chance, threshold=0 * chance.threshold)
    slacks = ball.margin(x) - strict.all_values(x).max(axis=1)
    order = np.argsort(slacks)
    distances = np.maximum(slacks, 0.0)
    last = np.searchsorted(chance.mass_of(order).cumsum(), ball.mass - 1e-9)
    t = distances[order[min(int(last), len(order) - 1)]]
    return [np.array([t]), np.maximum(t - distances[used], 0.0), slacks[free] < 0]
