"""A model with hundreds of rows is searched on the few that matter."""

from __future__ import annotations

import numpy as np

from ...algebra.arrays import Array
from ...scenarios.point import Point
from ...search.state import Search

# With fewer rows, a pass over all of them costs no more than its overhead.
_FEWEST_ROWS = 40
# A row matters once some scenario is within this many spreads of its limit.
_NEAR = 0.25
# Leaving out fewer rows than this share does not pay for the checks on the whole.
_LEAST_SAVING = 0.3


class Narrowed(Search):
    """A relaxation of the whole, to which it hands each new best point.

    If the whole refuses one, the move in hand is cut short, and `outgrown_at` is that point.
    """

    def __init__(self, whole: Search, kept: list[Array]) -> None:
        pairs = zip(whole.chances, kept, strict=True)
        chances = (chance.with_rows(mask) for chance, mask in pairs if mask.any())
        self.whole, self.kept = whole, kept
        super().__init__(whole.run, whole.problem.with_chances(chances), whole, whole.start)
        self.bound = whole.bound
        self.outgrown_at: Array | None = None

    def raise_bound(self, bound: float) -> None:
        super().raise_bound(bound)
        self.whole.raise_bound(bound)

    @property
    def best(self) -> Point | None:
        return self.whole.best

    def _keep(self, point: Point) -> bool:
        if self.whole.offer(point, wins_ties=True):
            return True
        self.outgrown_at, self.clock.work_limit = point.x, -np.inf
        return False


def narrowed(whole: Search, x: Array, before: Search) -> Search:
    """The search on the rows that matter at x, and on those that did `before`."""
    total = sum(chance.terms.count for chance in whole.chances)
    if total < _FEWEST_ROWS or not whole.is_plain:
        return whole
    whole.count_pass()
    kept = [highest > -_NEAR for highest in whole.problem.highest(x)]
    if isinstance(before, Narrowed):
        kept = [new | old for new, old in zip(kept, before.kept, strict=True)]
        if before.outgrown_at is not None and all(map(np.array_equal, kept, before.kept)):
            return whole
    count = sum(int(mask.sum()) for mask in kept)
    return Narrowed(whole, kept) if 0 < count <= (1 - _LEAST_SAVING) * total else whole
