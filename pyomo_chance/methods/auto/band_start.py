"""The main start where coefficients are random: band rows, and the finish from their point."""

import numpy as np

from ...search.band_rows import band_point
from .move import Move, Site

# Once there is an answer, the band's rows get this much work. On many constraints or on a hard
# integer model they converge slowly, and the finish does the rest.
_WORK_BESIDE_AN_ANSWER = 500.0
# Integer masters with band rows can be very hard. Without an answer they get five times this.
_WORK_WITH_INTEGERS = 3_000.0


class BandStart(Move):
    name, work, runs_once = "band", np.inf, True

    def applies(self, site: Site) -> bool:
        # Random right-hand sides have no slope to learn.
        return not site.has_fixed_coefficients and site.has_easy_masters

    def allowance(self, site: Site) -> float:
        return _WORK_WITH_INTEGERS * (1 if site.search.best else 5) if site.is_discrete else np.inf

    def run(self, site: Site) -> None:
        search = site.search
        work = np.inf if search.best is None and not site.is_discrete else _WORK_BESIDE_AN_ANSWER
        x = band_point(search, work=work)
        if x is None:
            return
        if site.is_discrete and search.meets_program(x) and not search.offer(search.point_at(x)):
            site.leads.append(x)
        if search.best is None or not search.program.integer.all():
            with search.run.allowance(np.inf if search.best is None else 4 * work):
                site.finish(x)
