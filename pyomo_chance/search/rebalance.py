"""Risk moves between the rows of a joint constraint, to those that cost most to protect.

At an optimum, each row's share of the scenarios on the boundary equals its share of the duals.
Offsets on the rows are adjusted until the shares agree, and the scenarios that are then worst are
discarded.
"""

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from .finish import discards_at, solve_without
from .pool import Pool

# The levels settle within so many steps.
_STEPS = 25


def rebalance(pool: Pool, point: Point, rounds: int = 8) -> Point:
    """A point at least as good as this feasible one."""
    search = pool.search
    joint = [c for c, chance in enumerate(pool.chances) if chance.is_joint and chance.budget >= 2]
    if not joint or pool.program.is_discrete:
        return point
    if solve_without(pool, discards_at(search, point.x), point.x) is None:
        return point
    found = pool.row_prices()
    prices = {c: found[c] for c in joint if found is not None and found[c].any()}
    reach = 1.0
    for _ in range(rounds if prices else 0):
        discarded = discards_at(search, point.x)
        for c, price in prices.items():
            chance = pool.chances[c]
            search.clock.work += _STEPS * (
                0.2 + min(chance.count, 3 * chance.budget) * chance.terms.count / 1e6
            )
            discarded[c][:] = False
            discarded[c][_discards(chance, point.x, price, reach)] = True
        moved = solve_without(pool, discarded, point.x)
        if moved is not None and (found := pool.row_prices()) is not None:
            prices = {c: (price + found[c]) / 2 for c, price in prices.items()}
        if moved is not None and search.is_better(moved, point):
            search.offer(moved, pool.violations)
            point = moved
        elif (reach := reach / 3) < 0.02:
            break
    return point


def _discards(chance: Chance, x: Array, prices: Array, reach: float) -> Array:
    """The scenarios to discard after moving each row by at most `reach` of its scale."""
    budget = chance.budget
    tail = chance.worst(x, 4 * budget + 50).within(4 * budget + 50)
    values = chance.values(x, tail.scenarios).astype(np.float32)
    wanted = prices / prices.sum()
    offsets = np.zeros(len(prices), np.float32)
    best = tail.within(budget)
    best_gain = -np.inf
    for step in range(_STEPS):
        shifted = values - offsets
        rows = shifted.argmax(axis=1)
        ranks = Tail(np.arange(len(tail)), shifted[np.arange(len(tail)), rows], tail.masses)
        level = ranks.outcomes[ranks.first_beyond(budget)]
        gain = -float(wanted @ offsets) - level
        if gain > best_gain:
            best, best_gain = tail[ranks.within(budget).scenarios], gain
        half = min(budget * (0.6 - 0.4 * step / _STEPS), ranks.mass - budget)
        if half <= 0:
            break
        band = ranks.between(budget - half, budget + half)
        shares = np.bincount(rows[band.scenarios], band.weights, len(prices)) / band.mass
        # A row that fails more than its price warrants is cheap to protect: raise its level.
        floor = 1 / band.mass + 0.05 / len(prices)
        pull = np.log((shares + floor) / (wanted + floor))
        offsets += (0.15 * min(reach, 1.0) * (1 - 0.8 * step / _STEPS) * pull).astype(np.float32)
        offsets = np.clip(offsets - wanted @ offsets, -reach, reach).astype(np.float32)
    return best.scenarios
