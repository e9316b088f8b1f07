"""The exact finish discards the worst scenarios at a point, and solves over all the rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from .pool import Discarded, Pool, worst_rows
from .state import Search

# With more scenarios than this, work on those near the boundary and check the rest afterwards.
FOCUS_FROM = 12_000
# At least so many count as near, which is more than a finish moves across the boundary.
_NEAR = 2_500
# Ranking the scenarios of one constraint takes this much work besides the pass.
_WORK_OF_A_RANKING = 0.3


def discards_at(search: Search, x: Array) -> list[Array]:
    masks = [chance.weightless() for chance in search.chances]
    search.count_pass(2.0)
    search.clock.work += _WORK_OF_A_RANKING * len(masks)
    for chance, mask in zip(search.chances, masks, strict=True):
        mask[chance.discards(x)] = True
    return masks


def solve_without(pool: Pool, discarded: Discarded, near: Array) -> Point | None:
    """The optimum over the kept scenarios, starting from the rows that are tightest `near`."""
    pool.release_all(discarded)
    rows = sum(chance.terms.count for chance in pool.chances)
    pool.trim(near, keep=2 * rows + 3 * min(int(np.count_nonzero(near)), 10 * rows + 100) + 10)
    present = pool.constraints()
    for c, chance in enumerate(pool.chances):
        if (chance.is_joint or c not in present) and not discarded[c].all():
            values = chance.all_values(near)
            values[discarded[c]] = -np.inf
            lines, rows_ = worst_rows(values, 10)
            # Rows far from binding can wait until they are missed.
            close = values[lines, rows_] > -0.5
            pool.include(c, lines[close], rows_[close])
    pool.search.count_pass(2.0)
    return pool.settle(discarded)


def finish(pool: Pool, x: Array, rounds: int = 30) -> Point | None:
    """Finish from x, and again from the result while that frees scenarios to discard."""
    search, best = pool.search, None
    for _ in range(rounds):
        point = solve_without(pool, discards_at(search, x), x)
        if point is None or not search.is_better(point, best):
            break
        best, x = point, point.x
        search.offer(point, pool.violations)
    return best


def finish_continuous(search: Search, x: Array, rounds: int) -> tuple[Pool, Point | None]:
    """Finish with the integers of x fixed, or else with the best integers for its discards.

    The pool that is returned is continuous, unless all variables are integers.
    """
    program, pool = search.program, Pool(search)
    if not program.is_discrete or program.integer.all():
        return pool, finish(pool, x, 3 if program.is_discrete else rounds)
    for _ in range(2):
        if search.meets_program(x):
            fixed = Pool(search, program.with_integers_at(x))
            if (point := finish(fixed, x, rounds)) is not None:
                return fixed, point
        if (point := finish(pool, x, rounds=1)) is None:
            break
        x = point.x
    return pool, point


def finish_exactly(search: Search, x: Array, rounds: int = 30) -> Point | None:
    """`finish`, for any number of scenarios."""
    return in_focus(search, x, lambda part, start: finish(Pool(part), start, rounds))


def in_focus(
    search: Search, x: Array, improve: Callable[[Search, Array], Point | None]
) -> Point | None:
    """Run `improve` on the scenarios ranked near the budget at x, until its answer suits them all.

    Worse scenarios count as discarded. Better ones join in when an answer misses them.
    """
    if search.problem.most_scenarios <= FOCUS_FROM and all(
        chance.features.array is not None for chance in search.chances
    ):
        return improve(search, x)
    search.count_pass()
    windows = [_Window(chance, x) for chance in search.chances]
    while True:
        part = search.on(search.problem.with_chances(window.chance() for window in windows))
        try:
            point = improve(part, x)
        except BaseException:
            search.offer(part.best)
            raise
        if point is None:
            return None
        tails = search.violated(point.x)
        search.offer(point, [tail.mass for tail in tails])
        missed = [w.admit(tail.scenarios) for w, tail in zip(windows, tails, strict=True)]
        if not any(missed):
            return point
        if search.fits([tail.mass for tail in tails]):
            x = point.x


class _Window:
    def __init__(self, chance: Chance, x: Array) -> None:
        self._whole = chance
        near = _NEAR + 25 * min(int(np.count_nonzero(x)), 100)
        if chance.is_joint:
            # Moving risk between rows reorders the whole tail.
            near = max(near, int(chance.budget))
        tail = chance.worst(x, chance.budget + 2 * near)
        given_up = tail.within(max(chance.budget - near, 0))
        self._budget = chance.budget - given_up.mass
        self._is_seen = np.zeros(chance.count, dtype=bool)
        self._is_seen[given_up.scenarios] = True
        close = tail.within(chance.budget + 2 * near).scenarios
        self._scenarios = np.sort(close[~self._is_seen[close]])
        if not len(self._scenarios):
            self._scenarios = tail.scenarios[~self._is_seen[tail.scenarios]]
        self._is_seen[self._scenarios] = True

    def chance(self) -> Chance:
        return self._whole.on(self._scenarios, self._budget)

    def admit(self, violated: Array) -> bool:
        """Take in violated scenarios that were assumed to hold. Returns whether there were any."""
        missed = violated[~self._is_seen[violated]]
        missed = missed[:: len(missed) // (4 * len(self._scenarios) + 1000) + 1]
        self._is_seen[missed] = True
        self._scenarios = np.append(self._scenarios, missed)
        return bool(len(missed))
