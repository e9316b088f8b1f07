"""`band` and `cvar` cut with the mean row of some scenarios, each through its worst row."""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import linearize
from ..algebra.program import Rows
from ..scenarios.chance import Chance
from ..scenarios.ranking import Tail

# A nonconvex row has no valid tangent, so its mean goes to the solver, over this many scenarios.
_SCENARIOS_IN_A_CURVE = 20


def mean_row(
    chance: Chance, x: Array, tail: Tail, is_convex: bool = True, less: float = 0.0
) -> Rows:
    """The row whose value at x is the mean outcome of `tail` less `less`, in the rows' units."""
    if chance.terms.curves and not is_convex:
        tail = tail.ranked()[:: len(tail) // _SCENARIOS_IN_A_CURVE + 1]
    features = chance.features.take(tail.scenarios)
    rows = np.zeros(len(tail), dtype=int)
    if chance.is_joint:
        rows = chance.values_at(x)(features).argmax(axis=1)
    weights = tail.weights / chance.scale[rows]
    linear, curve = chance.terms.combine(features, rows, weights / weights.sum(), len(x))
    linear[-1] -= less * tail.mass / weights.sum()
    if curve is not None and is_convex:
        value, gradient = linearize(curve, x)
        linear = linear + np.append(gradient, value - gradient @ x)
        curve = None
        linear /= max(np.abs(linear[:-1]).max(initial=0.0) / 1e9, 1.0)
    row = Rows.dense(linear[:-1], -linear[-1])
    if curve is not None:
        row.curves[0] = curve
    return row


def shrunk_mean_row(chance: Chance, x: Array, inside: Array, weights: Array) -> Rows:
    """The mean row of the scenarios `inside` a band, with less noise. For one linear row.

    Regressing the features on the outcome over all scenarios predicts the band's mean, exactly so
    for elliptical distributions. The band's own mean counts only as far as it differs from that by
    more than its noise (the rule of James and Stein).
    """
    table, values = chance.features.array, chance.values_at(x)
    assert table is not None
    outcomes = values.worst(table)
    level = outcomes.mean()
    outcomes -= level
    slopes = outcomes @ table / max(outcomes @ outcomes, 1e-20 * len(table))
    overall = np.full(len(table), 1 / len(table)) @ table
    residuals = inside - overall - np.outer(values.worst(inside) - level, slopes)
    mass, weights = weights.sum(), weights / weights.sum()
    difference = weights @ residuals
    variance = residuals.var(axis=0)
    varies = variance > 1e-18 * (1 + overall**2)
    evidence = (
        mass * np.mean(difference[varies] ** 2 / variance[varies]) if varies.any() else np.inf
    )
    # Correlated features make the evidence noisy, so it must be twice what chance gives.
    features = weights @ inside - min(2 / max(evidence, 1e-12), 1.0) * difference
    return chance.terms.instantiate(features[None], np.zeros(1, dtype=int))
