"""A *cap* is a chance constraint on the recourse's own cost, such as ``total cost <= budget``.

The cheapest recourse meets a cap if any recourse does. So no scenario's program needs the cap's
row, and the cuts that model each scenario's cost model the cap too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..scenarios.chance import Chance
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .mean_cost import MeanCost
from .multipliers import Multipliers

# Coefficients are in proportion if their ratios agree to this share, which is rounding.
_ROUNDING = 1e-12


def multiple_of_cost(stage: SecondStage, terms: Terms) -> float | None:
    """If the terms are a cap's row, the positive multiple of the cost that it has."""
    if stage.cost is None or terms.count != 1 or (stage.cost.variable < stage.first_size).any():
        return None
    row = _later_terms(stage, terms)
    cost = _later_terms(stage, stage.cost)
    if not cost or row.keys() != cost.keys():
        return None
    ratios = np.array([row[key] / cost[key] for key in cost])
    is_multiple = ratios[0] > 0 and np.ptp(ratios) <= _ROUNDING * ratios[0]
    return float(ratios[0]) if is_multiple else None


def _later_terms(stage: SecondStage, terms: Terms) -> dict[tuple[int, int], float]:
    """The coefficient of each recourse variable with each feature."""
    is_later = (terms.variable >= stage.first_size) & (terms.coefficient != 0)
    keys = zip(terms.variable[is_later].tolist(), terms.feature[is_later].tolist(), strict=True)
    return dict(zip(keys, terms.coefficient[is_later].tolist(), strict=True))


class PenalisedCost:
    """A model of the cost in which a scenario also pays for passing a cap less its margin."""

    def __init__(self, stage: SecondStage, cost: MeanCost, caps: Sequence[Chance]) -> None:
        self._cost, self.columns = cost, cost.columns
        self._rests = [_rest_of(stage, cap.terms, cost.columns) for cap in caps]
        # What each scenario pays for each unit of cost too much, with a column for each cap.
        self.penalties = np.zeros((stage.count, len(caps)))
        self.margins = np.zeros(len(caps))

    def learn(self, scenarios: Array, multipliers: Multipliers) -> None:
        self._cost.learn(scenarios, multipliers)

    def at(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Array]:
        """Each scenario's modelled cost with its penalties, and the cut that is exact there."""
        costs, cuts = self._cost.at(x, scenarios, dropped)
        beyond = np.maximum(self.excess(x, scenarios, costs) + self.margins, 0.0)
        penalties = np.where(beyond > 0, self.penalties[scenarios], 0.0)
        penalised_cuts = cuts * (1 + penalties.sum(axis=1, keepdims=True))
        for rest, penalty in zip(self._rests, penalties.T, strict=True):
            penalised_cuts += penalty[:, None] * rest[scenarios]
        penalised_cuts[:, -1] += penalties @ self.margins
        return costs + (penalties * beyond).sum(axis=1), penalised_cuts

    def excess(self, x: Array, scenarios: Array, costs: Array) -> Array:
        """How far these costs are above the caps, with a column for each cap."""
        seen = np.append(x[self.columns], 1.0)
        return np.column_stack([costs + rest[scenarios] @ seen for rest in self._rests])


def _rest_of(stage: SecondStage, terms: Terms, columns: Array) -> Array:
    """What a cap's row adds to the cost: for each scenario, slopes on `columns` and a constant."""
    lines = np.zeros((stage.count, len(columns) + 1))
    for term in np.flatnonzero(terms.variable < stage.first_size):
        variable, feature = terms.variable[term], terms.feature[term]
        place = -1 if variable == ONE else np.searchsorted(columns, variable)
        values = 1.0 if feature == ONE else stage.features[:, feature]
        lines[:, place] += terms.coefficient[term] * values
    multiple = multiple_of_cost(stage, terms)
    assert multiple is not None
    return lines / multiple
