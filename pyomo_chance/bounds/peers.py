"""The scenarios of a constraint limit any linear function, through their quantile.

Take the most that ``d.x`` can be where one scenario holds, for each of some *peers*. Those with the
lowest values cannot all fail, so the first value that no longer fits into the budget is a limit at
every feasible point. Any peers, and any of their rows, will do.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.chance import Chance
from .region import Region

# The peers are the worst scenarios at a good point, with this many times the budget.
_BUDGETS = 2.5
# They have this much more mass, so that a small budget leaves a choice.
_BEYOND = 10.0
# Each takes part with so many of its worst rows, which keeps its program small.
_MOST_ROWS = 6
# Directions are taken in batches of about this many numbers, to save memory.
_NUMBERS_AT_ONCE = 1 << 20
# The peers' rows are dense, and their programs make several copies. This many numbers take 40 MB.
_MOST_NUMBERS = 5e6


def has_peers(chance: Chance) -> bool:
    return not chance.is_void and bool(usable_rows(chance).any())


def allows_quantile_cuts(chance: Chance, size: int) -> bool:
    """Whether it has peers, and their rows over `size` variables fit in memory."""
    return has_peers(chance) and _peer_count(chance) * _row_count(chance) * size <= _MOST_NUMBERS


def usable_rows(chance: Chance) -> Array:
    usable = ~chance.terms.has_fixed_coefficients
    usable[list(chance.terms.curves)] = False
    return usable


def dense_rows(chance: Chance, scenarios: Array, rows: Array, size: int) -> tuple[Array, Array]:
    """Linear rows as a matrix and limits, which allow the miss that the search allows."""
    block = chance.rows(scenarios, rows)
    matrix = np.zeros((len(rows), size))
    matrix[block.row, block.column] = block.value
    return matrix, block.upper + chance.threshold[rows]


def work_of_a_direction(chance: Chance, region: Region) -> float:
    return _peer_count(chance) * region.work_with(_row_count(chance))


def _peer_count(chance: Chance) -> float:
    return min(_BUDGETS * chance.budget + _BEYOND, chance.count)


def _row_count(chance: Chance) -> int:
    return min(int(usable_rows(chance).sum()), _MOST_ROWS)


class Peers:
    """The scenarios that are worst at x, worst first."""

    def __init__(self, chance: Chance, x: Array) -> None:
        self.chance, usable = chance, usable_rows(chance)
        linear = chance.with_rows(usable)
        mass = _BUDGETS * chance.budget + _BEYOND
        tail = linear.worst(x, mass).ranked()
        tail = tail[tail.weights > 0]
        tail = tail[: int(np.searchsorted(tail.weights.cumsum(), mass)) + 1]
        self.scenarios, self.masses = tail.scenarios, tail.weights
        # For each peer, its rows from the worst on.
        self.rows = np.argsort(-linear.values(x, tail.scenarios), axis=1)[:, :_MOST_ROWS]
        count = self.rows.shape[1]
        pairs = np.repeat(tail.scenarios, count), self.rows.ravel()
        matrix, limits = dense_rows(linear, *pairs, len(x))
        self.matrix = matrix.reshape(-1, count, len(x))
        self.limits = limits.reshape(-1, count)

    def values(self, directions: Array, region: Region) -> Array:
        """The most of each direction, a line each, where each peer holds."""
        count = len(self.scenarios)
        values = np.empty((len(directions), count))
        step = _NUMBERS_AT_ONCE // self.matrix.size + 1
        for start in range(0, len(directions), step):
            slopes = np.repeat(directions[start : start + step], count, axis=0)
            which = np.arange(len(slopes)) % count
            own = self.matrix[which], self.limits[which]
            values[start : start + step] = region.largest(slopes, own).reshape(-1, count)
        return values

    def quantiles(self, values: Array) -> Array:
        """The limit that each line of values proves."""
        order = np.argsort(values, axis=1)
        fitting = (self.masses[order].cumsum(axis=1) <= self.chance.budget).sum(axis=1)
        ranked = np.column_stack([np.sort(values, axis=1), np.full(len(values), np.inf)])
        return ranked[np.arange(len(values)), fitting]

    def directions(self, most: int) -> Array:
        """Slopes that the feasible points are likely to press against: means of the peers' rows."""
        after = self.masses.cumsum()
        edge = min(int(np.searchsorted(after, self.chance.budget, side="right")), len(after) - 1)
        worst, row = self.matrix[:, 0], self.rows[:, 0]
        near = slice(edge // 2, edge + edge // 2 + 2)
        found = [worst[near].mean(axis=0), worst[: edge + 1].mean(axis=0)]
        for j in np.argsort(-np.bincount(row[near]))[:most]:
            if self.chance.is_joint and (row[near] == j).any():
                found.append(worst[near][row[near] == j].mean(axis=0))
        found += list(worst[edge : edge + most])
        return np.array(found)
