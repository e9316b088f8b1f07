"""ASM-1 and CVaR as starts, for as long as they could win. They matter most on few scenarios."""

import numpy as np

from ...search.state import Point, Search
from ..cvar import cvar_point
from ..paper.active_set import ActiveSet, active_set
from .move import Move, Site

# With less work than this neither reaches a feasible point.
_LEAST_WORK = 120.0


class _OtherMethod(Move):
    work, runs_once = 400.0, True

    def applies(self, site: Site) -> bool:
        is_affordable = site.has_easy_masters and self._own_work(site) >= _LEAST_WORK
        return bool(site.search.chances) and is_affordable

    def allowance(self, site: Site) -> float:
        return 2 * self._own_work(site)

    def _own_work(self, site: Site) -> float:
        # Without any answer, each further way to one is worth more.
        return self.work * (10.0 if site.search.best is None else site.noise_share)

    def run(self, site: Site) -> None:
        search, point = site.search, None
        # On the stated problem they do just what they do as methods of their own.
        part = search.on(site.stated if search is site.whole else search.problem)
        with search.run.allowance(self._own_work(site)):
            point = self.solve(part, np.inf if search.best is None else search.best.objective)
        if point is not None and search.is_better(point, search.best):
            search.offer(point)
            site.finish(point.x)

    def solve(self, search: Search, cutoff: float) -> Point | None:
        raise NotImplementedError


class ActiveSetStart(_OtherMethod):
    name = "asm-1"

    def solve(self, search: Search, cutoff: float) -> Point | None:
        return active_set(ActiveSet(search), cutoff)


class CvarStart(_OtherMethod):
    name = "cvar"

    def applies(self, site: Site) -> bool:
        is_curved = any(chance.terms.curves for chance in site.stated.chances)
        return super().applies(site) and not (is_curved and site.stated.nonconvex)

    def solve(self, search: Search, cutoff: float) -> Point | None:
        return cvar_point(search, cutoff)
