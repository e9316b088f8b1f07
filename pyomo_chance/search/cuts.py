"""This master holds cutting planes, and forgets those that have long been slack."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..scenarios.point import Point
from .pool import Pool
from .state import Search

# The master's answers jump about. Cuts taken at their running mean converge several times sooner.
STEP = 0.25
# Idle cuts are looked for once in so many solves, since reading the duals takes time.
_CHECKED_EVERY = 4
# A cut is dropped once it has been idle at so many looks, and later in a long run.
_IDLE_CHECKS = 6


class Cuts:
    def __init__(self, search: Search, program: Program, rows: Iterable[Rows] = ()) -> None:
        self._search, self.pool = search, Pool(search, program)
        # Each batch of cuts with its ids, and for how many checks none of it was binding.
        self._batches: list[tuple[Rows, Array, int]] = []
        self._solves = 0
        self._at_last_purge: Point | None = None
        self.add(rows)

    def add(self, batches: Iterable[Rows]) -> None:
        batches = [rows for rows in batches if len(rows)]
        if batches:
            ids = self.pool.cut(Rows.stack(batches))
            ends = accumulate(map(len, batches))
            pairs = zip(batches, ends, strict=True)
            self._batches += [(rows, ids[end - len(rows) : end], 0) for rows, end in pairs]

    def rows(self) -> list[Rows]:
        return [rows for rows, _, _ in self._batches]

    def solve(self, rough: bool = False) -> Point | None:
        point = self.pool.solve(rough)
        self._solves += 1
        # Forgetting only after progress rules out cycles.
        due = point is not None and self._solves % _CHECKED_EVERY == 0 and len(self._batches) > 20
        if due and (
            self._at_last_purge is None or self._search.is_better(self._at_last_purge, point)
        ):
            self._at_last_purge = point
            self._forget_idle()
        return point

    def _forget_idle(self) -> None:
        ids = [own for _, own, _ in self._batches]
        duals = self.pool.master.duals(np.concatenate(ids))
        if duals is None:
            return
        binding = np.add.reduceat(np.abs(duals), np.cumsum([0, *map(len, ids[:-1])])) > 0
        aged = [
            (rows, own, 0 if binds else idle + 1)
            for (rows, own, idle), binds in zip(self._batches, binding, strict=True)
        ]
        # A search that drags on has many dimensions, and needs a longer memory.
        patience = _IDLE_CHECKS + self._solves // 25
        self._batches = [batch for batch in aged if batch[2] < patience]
        gone = [own for _, own, idle in aged if idle >= patience]
        if gone:
            self.pool.master.drop(np.concatenate(gone))
