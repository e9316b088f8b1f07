"""Quantiles settle rows in which only the right-hand side is random: ``a.x + h(s) <= 0``.

If h(s) is the worst value that does not fit into the budget, some scenario at least as bad must
hold, so ``a.x + h(s) <= 0`` is valid. For a constraint of one row it is also exact.
"""

import numpy as np

from ..algebra.arrays import Array, starts_of
from ..algebra.program import Rows
from ..scenarios.chance import Chance
from ..scenarios.ranking import Tail


def worst_constants(chance: Chance, size: int) -> dict[int, Tail]:
    """For each such row, its largest h(s) in order, through the first that must hold."""
    rows = np.flatnonzero(chance.terms.has_fixed_coefficients)
    if not len(rows):
        return {}
    constants = chance.terms.at(np.zeros(size))
    pilot = np.sort(constants(chance.pilot.features)[:, rows], axis=0)
    expected = chance.budget / chance.total_mass * len(pilot)
    place = len(pilot) - int(expected + 5 * np.sqrt(expected) + 8)
    levels = pilot[place] if place >= 0 else np.full(len(rows), -np.inf)
    found: dict[int, Tail] = {}
    while len(rows):

        def scan(chunk: Array, start: int, rows: Array = rows, levels: Array = levels) -> Array:
            values = constants(chunk)
            values = values if len(rows) == values.shape[1] else values[:, rows]
            scenario, row = np.divmod(np.flatnonzero(values >= levels), len(rows))
            return np.stack([row, scenario + start, values[scenario, row]])

        row, scenario, value = np.hstack(chance.features.map(scan, chance.terms.count))
        order = np.argsort(row.astype(np.min_scalar_type(len(rows))), kind="stable")
        starts = starts_of(row[order], len(rows))
        for i, j in enumerate(rows.tolist()):
            own = order[starts[i] : starts[i + 1]]
            own = own[np.argsort(-value[own])]
            scenarios = scenario[own].astype(int)
            tail = Tail(scenarios, value[own], chance.mass_of(scenarios))
            fitting = np.searchsorted(tail.weights.cumsum(), chance.budget, side="right")
            if fitting < len(tail) or levels[i] == -np.inf:
                found[j] = tail[: fitting + 1]
        rows = np.array([j for j in rows.tolist() if j not in found], dtype=int)
        levels = np.full(len(rows), -np.inf)
    return dict(sorted(found.items()))


def quantile_rows(chance: Chance, tails: dict[int, Tail]) -> Rows:
    scenarios = np.array([tail.scenarios[-1] for tail in tails.values()], dtype=int)
    return chance.rows(scenarios, np.array(list(tails), dtype=int))
