"""These starts cost a few solves at most."""

import numpy as np

from ...algebra.accuracy import rounded
from ...search.finish import FOCUS_FROM
from ...search.pool import Pool
from ..move import Context, Move
from .cone_start import is_wide


class GivenStart(Move):
    """The answer to a similar problem. With integers, also the values that the model came with."""

    name = "given start"
    work = 5_000.0
    runs_once = True

    def applies(self, context: Context) -> bool:
        has_values = context.is_discrete and np.isfinite(context.search.program.start).any()
        return context.search.start is not None or bool(has_values)

    def run(self, context: Context) -> None:
        search, x = context.search, context.search.start
        program = search.program
        x = program.start if x is None else x[: program.size]
        x = search.problem.completed(rounded(program, np.nan_to_num(x)))
        is_feasible = search.offer(search.point_at(x))
        if search.best is not None and is_wide(context):
            # The cone start has used it, and a finish would take far longer.
            return
        if is_feasible or search.start is not None:
            context.finish(x)
        elif search.meets_program(x):
            context.leads.append(x)


class Corner(Move):
    """Doing nothing, or everything: many integer models allow one of the two."""

    name = "corner"
    work = 100.0
    runs_once = True

    def applies(self, context: Context) -> bool:
        return context.is_discrete and context.search.best is None

    def run(self, context: Context) -> None:
        search, program = context.search, context.search.program
        nothing = np.clip(0.0, program.lower, program.upper)
        for x in (nothing, np.where(np.isfinite(program.upper), program.upper, nothing)):
            if search.meets_program(x):
                search.offer(search.point_at(x))


class KeepAll(Move):
    """Where no scenario may fail, adding those that do until none does gives a proof."""

    name = "all scenarios"
    work = 60_000.0
    runs_once = True

    def applies(self, context: Context) -> bool:
        if context.effort < 1 and context.has_many_integers:
            # A quick search needs no proof, and margins give it a point far sooner.
            return False
        chances = context.whole.chances
        return bool(chances) and all(chance.keeps_all for chance in chances)

    def run(self, context: Context) -> None:
        pool = Pool(context.whole)
        context.whole.offer(pool.settle(pool.nothing_discarded()))


class DiscardAtOnce(Move):
    """Discard what is worst at the relaxation. On many scenarios, band rows are as quick."""

    name = "first finish"
    work = np.inf
    runs_once = True

    def applies(self, context: Context) -> bool:
        is_cheap = (
            context.search.problem.most_scenarios <= FOCUS_FROM or context.has_fixed_coefficients
        )
        return is_cheap and not context.is_discrete and context.search.best is None

    def run(self, context: Context) -> None:
        context.finish(context.guide, rounds=2)
