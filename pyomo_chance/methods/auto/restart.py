"""Given time, the search starts afresh, near the best point or from half of the scenarios."""

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...scenarios.point import Point
from ...search.band_rows import band_point
from ...search.elastic import elastic
from ...search.finish import FOCUS_FROM, finish
from ...search.pool import Pool
from ...search.scatter import towards_a_vertex
from ...search.swaps import Swapper
from ..move import Context, Move

# This share of the restarts comes from band rows, which reach further but cost more.
_FROM_BAND = 0.2
# Their band has a width in this range, so that they differ.
_WIDTHS = (0.1, 0.9)
# The others go a share in this range of the way to a random vertex.
_SHARES = (0.05, 0.35)
# To meet no dead end, they may ease the rows, at such a multiple of what that gains at the best.
_PENALTIES = (1.2, 5.0)
# A walk ends after this many tries without a record: many short ones beat a few long ones.
_PATIENCE = 20


class Restart(Move):
    name = "restart"
    work = 1_000.0

    def __init__(self, stage: int, failures: int) -> None:
        self.stage, self._failures = stage, failures

    def applies(self, context: Context) -> bool:
        search = context.search
        return context.has_time and bool(search.chances) and not context.has_fixed_coefficients

    def allowance(self, context: Context) -> float:
        return self.work + 500 * context.search.problem.pass_work

    def turns_without_gain(self, context: Context) -> int:
        return max(int(self._failures * context.noise_share), 3)

    def run(self, context: Context) -> None:
        search, rng = context.search, context.search.rng
        can_scatter = not context.is_discrete and search.problem.most_scenarios <= FOCUS_FROM
        if search.best is not None and can_scatter and rng.random() > _FROM_BAND:
            x = _scattered(context, search.best)
        else:
            halves = (chance.subsample(max(chance.count // 2, 1), rng) for chance in search.chances)
            stage = search.on(search.problem.with_chances(halves))
            x = band_point(stage, rng.uniform(*_WIDTHS), work=search.clock.work_left / 4)
        if x is not None:
            context.finish(x, _walk)


def _scattered(context: Context, best: Point) -> Array | None:
    search = context.search
    run = context.search.run
    prices = []
    context.finish(best.x, lambda pool, _: prices.append(pool.prices()), rounds=1)
    price = 0.0 if not prices or prices[0] is None else prices[0].sum()
    x = towards_a_vertex(search, best.x, run.rng.uniform(*_SHARES))
    if not price:
        return x
    eased = elastic(search.problem)
    program = search.program.with_columns(1, 0.0, np.inf)
    cost = np.append(search.program.cost, price * run.rng.uniform(*_PENALTIES))
    pool = Pool(search.on(eased.with_program(replace(program, cost=cost))))
    with run.clock.allowance(run.clock.work_left / 2):
        if (point := finish(pool, np.append(x, 0.0))) is not None:
            _walk(pool, point)
    return None if pool.search.best is None else pool.search.best.x[:-1]


def _walk(pool: Pool, point: Point) -> None:
    swapper = Swapper(pool, point)
    until = pool.search.clock.work_limit
    swapper.descend(until)
    swapper.wander(until, _PATIENCE)
