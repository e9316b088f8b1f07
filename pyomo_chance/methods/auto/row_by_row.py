"""A start that avoids dead ends: ASM-1's step, taken for every row at once.

It never asks for an extreme scenario, as a finish from a distant point does. Each round cuts the
rows that fail most down to a common number of failures, and leaves the others alone.
"""

import numpy as np

from ...algebra.arrays import Array
from ...scenarios.chance import Chance
from ...scenarios.ranking import Tail
from ...search.finish import FOCUS_FROM
from ...search.pool import Pool
from .move import Move, Site

# A round removes this share of the failures beyond the budget. ASM-1 removes half.
_BOLDNESS = 0.7
# Of a row's failures, so many are enough to find a rank.
_MOST_EXAMINED = 4_000


class RowByRow(Move):
    name, work, runs_once = "row by row", 5_000.0, True

    def applies(self, site: Site) -> bool:
        search = site.search
        is_cheap = search.problem.most_scenarios <= FOCUS_FROM or site.has_fixed_coefficients
        is_joint = len(search.chances) > 1 or any(chance.is_joint for chance in search.chances)
        return search.best is None and not site.is_discrete and is_cheap and is_joint

    def allowance(self, site: Site) -> float:
        return self.work + 200 * site.search.problem.pass_work

    def run(self, site: Site) -> None:
        search, pool = site.search, Pool(site.search)
        while (point := pool.solve()) is not None:
            tails = search.violated(point.x)
            if search.fits([tail.mass for tail in tails]):
                search.offer(point)
                site.finish(point.x, rounds=2)
                return
            for c, (chance, tail) in enumerate(zip(search.chances, tails, strict=True)):
                if tail.mass > chance.budget:
                    pool.enforce(c, *_next_rows(chance, point.x, tail))


def _next_rows(chance: Chance, x: Array, tail: Tail) -> tuple[Array, Array, Array]:
    share = 1 - _BOLDNESS * (1 - chance.budget / tail.mass)
    tail = tail[tail.weights > 0]
    tail = tail[:: len(tail) // _MOST_EXAMINED + 1]
    values = chance.values(x, tail.scenarios)
    order = np.argsort(-values, axis=0)
    before = (tail.weights[order] * (np.take_along_axis(values, order, 0) > 0)).cumsum(axis=0)
    failures = np.sort(before[-1])
    # What is left if every row is cut down to each of those numbers.
    left = failures.cumsum() + failures * np.arange(len(failures))[::-1]
    level = np.interp(share * left[-1], np.append(0, left), np.append(0, failures))
    rows = np.flatnonzero(before[-1] > level)
    lines = order[(before[:, rows] > level).argmax(axis=0), rows]
    return tail.scenarios[lines], rows, values[lines, rows]
