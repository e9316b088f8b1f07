"""The recourse is written here as a linear program in typical sizes, and its duals are read."""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import ONE
from ..algebra.matrices import Matrix, dense, matrix_of
from ..masters.scenario_lp import RandomEntries, ScenarioLp
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .multipliers import Multipliers

# A reduced cost is the solver's noise below this share of its own terms.
_NOISE = 1e-9
# Anything is rounding below this share of the largest of its kind.
_ROUNDING = 1e-12


def cost_unit_of(stage: SecondStage) -> float:
    """The median size of a recourse variable's cost."""
    if stage.cost is None:
        return 1.0
    cost = stage.cost
    features = np.append(np.abs(stage.features).mean(axis=0), 1.0)
    is_later = cost.variable >= stage.first_size
    sizes = np.abs(cost.coefficient) * features[cost.feature] * stage.both.typical[cost.variable]
    sizes = sum_by(cost.variable[is_later], sizes[is_later], stage.both.size)
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def scaled_lp(stage: SecondStage, terms: Terms, scale: Array, cost_unit: float) -> ScenarioLp:
    both, later = stage.both, slice(stage.first_size, None)
    matrix, cells = _coefficients(stage, terms, scale)
    cost, costs = np.zeros(stage.size), None
    if stage.cost is not None:
        line, costs = _coefficients(stage, stage.cost, np.array([cost_unit]))
        cost = dense(line)[0]
    lower, upper = (bound[later] / both.typical[later] for bound in (both.lower, both.upper))
    return ScenarioLp(matrix, cost, lower, upper, cells, costs)


def _coefficients(
    stage: SecondStage, terms: Terms, scale: Array
) -> tuple[Matrix, RandomEntries | None]:
    """The recourse's scaled coefficients: those that are fixed, and any that are random."""
    is_later = terms.variable >= stage.first_size
    row, variable, feature = (own[is_later] for own in (terms.row, terms.variable, terms.feature))
    value = terms.coefficient[is_later] * stage.both.typical[variable] / scale[row]
    column = variable - stage.first_size
    is_random = feature != ONE
    cell = row * stage.size + column
    cells = np.unique(cell[is_random])
    is_fixed = ~np.isin(cell, cells)
    place = np.searchsorted(cells, cell)
    matrix = matrix_of(row[is_fixed], column[is_fixed], value[is_fixed], (terms.count, stage.size))
    if not len(cells):
        return matrix, None
    shape = (terms.width, len(cells))
    is_constant = ~is_fixed & ~is_random
    slopes = matrix_of(feature[is_random], place[is_random], value[is_random], shape)
    constant = sum_by(place[is_constant], value[is_constant], len(cells))
    return matrix, RandomEntries(cells // stage.size, cells % stage.size, slopes, constant)


def halves_of_equalities(
    lp: ScenarioLp, stage: SecondStage, terms: Terms, scale: Array, rows: Array
) -> Array:
    """A column for each equality among these rows, with its two rows."""
    folding, rng = lp.folding, np.random.default_rng(0)
    # Two rows on one slot are halves if they agree at an arbitrary point and scenario.
    x = stage.first_stage_of(rng.uniform(1, 2, stage.first_size))
    sides = terms.at(x, scale=scale)(rng.uniform(1, 2, (1, terms.width)))[0] / folding.factor
    rows = rows[np.lexsort((sides[rows], folding.slot[rows]))]
    first, second = rows[:-1], rows[1:]
    is_pair = folding.slot[first] == folding.slot[second]
    is_pair &= folding.factor[first] * folding.factor[second] < 0
    is_pair &= np.abs(sides[first] - sides[second]) <= _ROUNDING * np.abs(sides[first])
    once = np.unique(folding.slot[first[is_pair]], return_index=True)[1]
    return np.array([first[is_pair][once], second[is_pair][once]])


def multipliers_of(lp: ScenarioLp, duals: Array, features: Array, is_priced: bool) -> Multipliers:
    """The floor is worked out here, so a cut is valid whatever the solver's accuracy."""
    duals = np.where(duals > _ROUNDING * duals.max(axis=1, keepdims=True, initial=0.0), duals, 0.0)
    cost = lp.costs(features) if is_priced else 0.0
    reduced = cost + lp.weighed(duals, features)
    terms = np.abs(cost) + lp.weighed(duals, features, absolute=True)
    noise = _NOISE * terms + _ROUNDING * terms.max(axis=1, keepdims=True, initial=0.0)
    floors = np.zeros(len(duals))
    for pull, bounds in ((reduced, lp.lower), (-reduced, -lp.upper)):
        is_open = np.isinf(bounds)
        floors += np.maximum(pull, 0.0) @ np.where(is_open, 0.0, bounds)
        floors[((pull > noise) & is_open).any(axis=1)] = -np.inf
    return Multipliers(duals, floors)
