"""The risk of joint constraints moves to the rows where it saves most, at the master's prices.

With the prices fixed, a constraint costs ``sum(price[j] * level[j])``, where a row's level is its
worst kept scenario. That is improved by kicks: discard some more scenarios along a random mix of
rows, then take back the cheapest ones. All constraints are kicked at once, and share one solve.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...algebra.arrays import Array
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...scenarios.problem import NUMBERS_IN_A_UNIT_OF_WORK
from ...search.finish import discards_at, solve_without
from ...search.pool import Pool
from ...search.rebalance import rebalance
from ..move import Context, Move

# Where kicks are cheap, they go on for this much work.
_WORK_OF_KICKS = 200.0
# A kick makes a few dozen calls, whatever its size.
_WORK_OF_A_KICK = 0.5
# There are at least so many kicks between two solves, since most kicks fail.
_KICKS = 40
# The rounds end with one that gains less than this share of the objective.
_LEAST_GAIN = 1e-4
# A kick discards up to this many more scenarios, and takes back among twice as many.
_LARGEST_KICK = 24
# Of the scenarios on each side of the boundary, this many may change sides in one round.
_DEPTH = 250
# When the prices mislead, only a share of those do. Below this share the prices are given up.
_LEAST_REACH = 0.03
# In spreads: a row that has no kept scenario left falls no further.
_LARGEST_FALL = 10.0
# Kicks move a few scenarios, so a budget beyond this first needs the smooth rebalancing.
_LARGE_BUDGET = 1_500
# Taking a new discard straight back is made this much dearer, by chance, so that kicks stick.
_RELUCTANCES = (1.0, 3.0, 1e3)


class Reallocation(Move):
    name = "reallocation"
    work = 1_000.0

    def __init__(self, kicks: int = _KICKS) -> None:
        self._kicks = kicks

    def applies(self, context: Context) -> bool:
        search = context.search
        can_move = search.best is not None and not search.program.integer.all()
        return can_move and any(map(_has_a_choice, search.chances))

    def allowance(self, context: Context) -> float:
        # Each round makes some dozens of passes, however large they are.
        work = context.effort * (
            self.work * context.breadth + 100 * context.search.problem.pass_work
        )
        # With random coefficients, band rows have done the coarse part.
        return work * (1.0 if context.has_fixed_coefficients else context.noise_share)

    def run(self, context: Context) -> None:
        assert context.search.best is not None
        # Prices say little of random slopes, so only fixed ones repay a long search at them.
        is_thorough = context.effort >= 1 and not context.is_discrete
        work = _WORK_OF_KICKS * (is_thorough and context.has_fixed_coefficients)
        context.finish(
            context.search.best.x, partial(reallocate, kicks=self._kicks, work=work), rounds=1
        )


def _has_a_choice(chance: Chance) -> bool:
    return chance.is_joint and not chance.keeps_all


def reallocate(pool: Pool, point: Point, kicks: int = _KICKS, work: float = 0.0) -> None:
    """Offer better points than this one. Between two solves, kick for at least so much work."""
    search = pool.search
    if any(chance.is_joint and chance.budget > _LARGE_BUDGET for chance in pool.chances):
        point = rebalance(pool, point)
        solve_without(pool, discards_at(search, point.x), point.x)
    prices, reach = pool.row_prices(), 1.0
    while prices is not None and reach >= _LEAST_REACH:
        discarded = discards_at(search, point.x)
        boundaries = {
            c: _Boundary(chance, point.x, discarded[c], prices[c], reach)
            for c, chance in enumerate(pool.chances)
            if _has_a_choice(chance) and prices[c].any()
        }
        search.count_pass(3.0)
        promised = 0.0
        for size in {boundary.size for boundary in boundaries.values()}:
            batch = _Batch([b for b in boundaries.values() if b.size == size], search.rng)
            promised += batch.kick_repeatedly(kicks, work)
            search.clock.work += batch.work
        if not search.is_better(Point(point.x, point.objective - promised), point):
            return
        moved = solve_without(pool, discarded, point.x)
        if moved is not None and (newest := pool.row_prices()) is not None:
            prices = [(old + new) / 2 for old, new in zip(prices, newest, strict=True)]
        if moved is None or not search.is_better(moved, point):
            reach /= 3
            continue
        search.offer(moved, pool.violations)
        if point.objective - moved.objective < _LEAST_GAIN * abs(point.objective):
            return
        point = moved


class _Boundary:
    """The priced rows of the scenarios near a constraint's boundary. It writes to `discarded`."""

    def __init__(
        self, chance: Chance, x: Array, discarded: Array, prices: Array, reach: float
    ) -> None:
        values, self.discarded = chance.all_values(x), discarded
        out, is_priced = np.flatnonzero(discarded), prices > 0
        # A row without a price is free up to its limit. Beyond that it is taken for cheap, and for
        # dearer each time that this misleads.
        prices = np.where(is_priced, prices, _LEAST_REACH / reach * np.median(prices[is_priced]))
        out_values = values[out]
        cheapest = np.argsort(np.maximum(out_values, 0.0) @ prices)[:_DEPTH]
        values[out] = -np.inf
        near = _nearest(values.T[is_priced], max(int(reach * _DEPTH), 2))
        near = near[~discarded[near]]
        self.scenarios = np.append(out[cheapest], near)
        lines = np.vstack([out_values[cheapest], values[near]]).T
        # No level can fall below the scenarios that stay kept.
        values[near] = -np.inf
        floors = np.where(is_priced, np.maximum(values.max(axis=0), -_LARGEST_FALL), 0.0)
        self.masses, self.is_out = chance.mass_of(self.scenarios), discarded[self.scenarios]
        unspent = chance.budget - chance.mass_of(np.flatnonzero(discarded)).sum()
        self.budget = unspent + self.masses[self.is_out].sum()
        matters = lines.max(axis=1, initial=-np.inf) > floors
        self.floors = (floors * prices)[matters]
        self.lines = (lines * prices[:, None])[matters]
        # Constraints with about as many rows are batched together.
        self.size = 1 << int(matters.sum()).bit_length()


def _nearest(lines: Array, count: int) -> Array:
    """So many scenarios that rank highest in some line. Ranks do not depend on a row's spread."""
    count = min(count, lines.shape[1])
    top = np.argpartition(lines, -count, axis=1)[:, -count:]
    order = np.argsort(-np.take_along_axis(lines, top, axis=1), axis=1)
    by_rank = np.take_along_axis(top, order, axis=1).T.ravel()
    first = np.sort(np.unique(by_rank, return_index=True)[1])
    return by_rank[first[: max(count, 2 * len(lines))]]


class _Batch:
    """Boundaries side by side, with the axes constraint, row and scenario."""

    def __init__(self, boundaries: list[_Boundary], rng: np.random.Generator) -> None:
        self._boundaries = boundaries
        self._rng = rng
        self.work = 0.0
        count = len(boundaries)
        rows = max(max(len(b.lines) for b in boundaries), 1)
        width = max(len(b.scenarios) for b in boundaries)
        self._lines = np.full((count, rows, width), -np.inf, np.float32)
        self._floors = np.zeros((count, rows), np.float32)
        self._masses = np.zeros((count, width))
        self._out = np.zeros((count, width), dtype=bool)
        self._unit = max(np.abs(b.lines).max(initial=1e-300) for b in boundaries)
        self._budgets = np.array([b.budget for b in boundaries])
        for c, b in enumerate(boundaries):
            own, used = b.lines.shape
            self._lines[c, :own, :used] = b.lines / self._unit
            self._floors[c, :own] = b.floors / self._unit
            self._masses[c, :used], self._out[c, :used] = b.masses, b.is_out
        self._levels = self._levels_without(self._out)
        # How far each level can fall, which is the measure of a kick.
        self._ranges = np.maximum(self._levels - self._floors, 1e-9)

    def _levels_without(self, out: Array) -> Array:
        kept = self._lines + np.where(out, -np.inf, 0.0).astype(np.float32)[:, None]
        return np.maximum(kept.max(axis=2), self._floors)

    def kick_repeatedly(self, kicks: int, work: float) -> float:
        """Improves each boundary's discards, and returns what that saves at these prices."""
        before = self._levels.sum()
        each = _WORK_OF_A_KICK + 12 * self._lines.size / NUMBERS_IN_A_UNIT_OF_WORK
        for _ in range(max(kicks, int(work / each))):
            self.work += each
            out, levels = self._taken_back(self._kicked())
            is_better = levels.sum(axis=1) < self._levels.sum(axis=1)
            self._out[is_better], self._levels[is_better] = out[is_better], levels[is_better]
        for b, out in zip(self._boundaries, self._out, strict=True):
            b.discarded[b.scenarios] = out[: len(b.scenarios)]
        return float(before - self._levels.sum()) * self._unit

    def _kicked(self) -> Array:
        """More discards: those that go first as one row, some rows or all rows are lowered."""
        rng, (count, rows, _) = self._rng, self._lines.shape
        draws = rng.random((count, rows)) + (self._levels <= self._floors)
        is_lowered = draws <= np.maximum(draws.min(axis=1), rng.choice([0, 0.4, 1], count))[:, None]
        speeds = self._ranges * rng.uniform(0.3, 1.7, (count, rows))
        # Each row sets off after a delay, or else all the scenarios at the levels would tie.
        starts = self._levels + speeds * np.where(
            is_lowered, rng.uniform(0, 0.3, speeds.shape), np.inf
        )
        distances = self._lines - starts.astype(np.float32)[..., None]
        order = (distances / speeds.astype(np.float32)[..., None]).max(axis=1)
        order[self._out] = -np.inf
        sizes = np.minimum(rng.integers(1, _LARGEST_KICK + 1, count), order.shape[1])
        last = np.sort(order, axis=1)[np.arange(count), -sizes]
        return self._out | ((order >= last[:, None]) & (order > -np.inf))

    def _taken_back(self, out: Array) -> tuple[Array, Array]:
        """The cheapest discards are kept after all, one by one, until the others fit."""
        levels = self._levels_without(out)
        each = np.arange(len(out))
        reluctance = np.where(self._out, 1.0, self._rng.choice(_RELUCTANCES, (len(out), 1)))
        factors = np.where(out, reluctance / np.maximum(self._masses, 1e-12), np.inf)
        costs = np.where(out, np.maximum(self._lines - levels[..., None], 0).sum(axis=1), np.inf)
        places = np.argsort(costs, axis=1)[:, : 2 * _LARGEST_KICK]
        lines = np.take_along_axis(self._lines, places[:, None], axis=2)
        factors = np.take_along_axis(factors, places, axis=1)
        excess = (self._masses * out).sum(axis=1) - self._budgets
        for _ in range(places.shape[1]):
            over = each[excess > 1e-9]
            if not len(over):
                break
            rises = np.maximum(lines[over] - levels[over, :, None], 0.0).sum(axis=1)
            best = ((rises + 1e-30) * factors[over]).argmin(axis=1)
            levels[over] = np.maximum(levels[over], lines[over, :, best])
            scenarios = places[over, best]
            excess[over] -= self._masses[over, scenarios] * out[over, scenarios]
            factors[over, best], out[over, scenarios] = np.inf, False
        levels[excess > 1e-9] = np.inf
        return out, levels
