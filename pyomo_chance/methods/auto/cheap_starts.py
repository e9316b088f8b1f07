"""Starts that cost a few solves at most."""

import numpy as np

from ...algebra.accuracy import rounded
from ...search.finish import FOCUS_FROM
from ...search.pool import Pool
from .move import Move, Site


class GivenStart(Move):
    """The answer to a similar problem. With integers, also the values that the model came with."""

    name, work, runs_once = "given start", 5_000.0, True

    def applies(self, site: Site) -> bool:
        has_values = site.is_discrete and np.isfinite(site.search.program.start).any()
        return site.search.run.warm_start is not None or bool(has_values)

    def run(self, site: Site) -> None:
        search, x = site.search, site.search.run.warm_start
        program = search.program
        x = program.start if x is None else x[: program.size]
        x = search.problem.completed(rounded(program, np.nan_to_num(x)))
        if search.offer(search.point_at(x)) or search.run.warm_start is not None:
            site.finish(x)
        elif search.meets_program(x):
            site.leads.append(x)


class Corner(Move):
    """Doing nothing, or everything: many integer models allow one of the two."""

    name, work, runs_once = "corner", 100.0, True

    def applies(self, site: Site) -> bool:
        return site.is_discrete and site.search.best is None

    def run(self, site: Site) -> None:
        search, program = site.search, site.search.program
        nothing = np.clip(0.0, program.lower, program.upper)
        for x in (nothing, np.where(np.isfinite(program.upper), program.upper, nothing)):
            if search.meets_program(x):
                search.offer(search.point_at(x))


class KeepAll(Move):
    """Where no scenario may fail, adding those that do until none does gives a proof."""

    name, work, runs_once = "all scenarios", 60_000.0, True

    def applies(self, site: Site) -> bool:
        chances = site.whole.chances
        return bool(chances) and all(chance.keeps_all for chance in chances)

    def run(self, site: Site) -> None:
        pool = Pool(site.whole)
        site.whole.offer(pool.settle(pool.nothing_discarded()))
        site.search.best = site.whole.best


class DiscardAtOnce(Move):
    """Discard what is worst at the relaxation. On many scenarios, band rows are as quick."""

    name, work, runs_once = "first finish", np.inf, True

    def applies(self, site: Site) -> bool:
        is_cheap = site.search.problem.most_scenarios <= FOCUS_FROM or site.has_fixed_coefficients
        return is_cheap and not site.is_discrete and site.search.best is None

    def run(self, site: Site) -> None:
        site.finish(site.guide, rounds=2)
