"""This module searches locally over the set of discarded scenarios, guided by duals."""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.point import Point
from .finish import discards_at, solve_without
from .pool import Pool, Support


class Swapper:
    """Holds a feasible point, with its discarded scenarios and its support."""

    def __init__(self, pool: Pool, point: Point) -> None:
        self._pool, self._search, self._rng = pool, pool.search, pool.search.rng
        self.point = point
        self._discarded = discards_at(pool.search, point.x)
        self._support: list[Support] = []
        # The objective that the last try reached.
        self._last = -np.inf
        solved = solve_without(pool, self._discarded, point.x)
        if solved is not None:
            self._adopt(solved, self._discarded)

    def _adopt(self, point: Point, discarded: list[Array]) -> None:
        self.point, self._discarded = point, discarded
        self._support = self._pool.support(point.x, 0.1 if self._pool.program.is_discrete else None)
        self._search.offer(point, self._pool.violations)

    def descend(self, until: float) -> None:
        """Swap single scenarios while that helps, and the run's work is below `until`."""
        waiting = list(self._support)
        while waiting and self._search.clock.work < until:
            if self._try([waiting.pop(0)], allowance=0.0):
                waiting = list(self._support)

    def wander(self, until: float, patience: int) -> None:
        """Swap several at once, accepting small losses, until `patience` tries bring no record."""
        search = self._search
        record = self.point
        failures = 0
        losses: list[float] = []
        while self._support and failures < patience and search.clock.work < until:
            prices = np.array([support.price for support in self._support])
            count = min(int(self._rng.geometric(0.45)), len(prices))
            chosen = self._rng.choice(len(prices), count, replace=False, p=prices / prices.sum())
            # Losses of the usual size are accepted, but only close to the record.
            usual = float(np.median(losses[-30:])) if losses else 0.0
            before = self.point.objective
            allowance = record.objective + 1.5 * usual * self._rng.random() - before
            self._try(
                [self._support[i] for i in chosen],
                max(allowance, 0.0),
                int(self._rng.geometric(0.6)),
            )
            if self._last > before:
                losses.append(self._last - before)
            failures += 1
            if search.is_better(self.point, record):
                record, failures = self.point, 0

    def _try(self, leaving: list[Support], allowance: float, depth: int = 1) -> bool:
        """Discard these, and `depth - 1` more by dual; then take back the least violated others."""
        pool, search = self._pool, self._search
        discarded = [mask.copy() for mask in self._discarded]
        self._last, point, leaving = -np.inf, self.point, list(leaving)
        for level in range(depth):
            if level:
                leaving += pool.support(point.x)[:1]
            for support in leaving:
                discarded[support.chance][support.scenario] = True
            moved = solve_without(pool, discarded, point.x)
            if moved is None:
                return False
            point = moved
        while taken := self._take_back(discarded, leaving):
            for c, scenarios in taken:
                pool.enforce_worst(c, point.x, scenarios, batch=10)
            moved = pool.settle(discarded)
            if moved is None:
                return False
            point = moved
        self._last = point.objective
        within = allowance > 0 and point.objective < self.point.objective + allowance
        accepted = (within or search.is_better(point, self.point)) and search.fits(pool.violations)
        if accepted:
            self._adopt(point, discarded)
        return accepted

    def _take_back(self, discarded: list[Array], leaving: list[Support]) -> list[tuple[int, Array]]:
        """Keep what holds anyway and, for each constraint over budget, its least violated."""
        taken = []
        for c, chance in enumerate(self._pool.chances):
            tail = self._pool.violated[c]
            discarded[c][:] = False
            discarded[c][tail.scenarios] = True
            if tail.mass > chance.budget:
                is_new = np.isin(tail.scenarios, [s.scenario for s in leaving if s.chance == c])
                effort = tail.outcomes / np.maximum(tail.weights, 1e-12)
                scenario = tail.scenarios[np.lexsort((effort, is_new))[:1]]
                discarded[c][scenario] = False
                taken.append((c, scenario))
        return taken
