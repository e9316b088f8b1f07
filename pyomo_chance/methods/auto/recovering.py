"""The last resort without an answer: ease all rows, and search for the least easing."""

import numpy as np

from ...search.recovery import recover
from .move import Move, Site

# Each further try gets this many times the effort, and its integer masters as many more nodes.
_GROWTH = 3.0
_FIRST_NODES = 200
# A hard integer model takes this much work for a try, where a small one needs very little.
_WORK = 20_000.0


class Recovery(Move):
    name, work = "recovery", np.inf

    def __init__(self) -> None:
        self._effort = 1.0

    def applies(self, site: Site) -> bool:
        return site.search.best is None and bool(site.search.chances)

    def turns_without_gain(self, site: Site) -> int:
        return 1 if site.effort < 1 else 4 if site.has_time else 2

    def run(self, site: Site) -> None:
        search, effort, x = site.search, self._effort, None
        self._effort *= _GROWTH
        with search.run.loose(int(effort * _FIRST_NODES)), search.run.allowance(effort * _WORK):
            x = recover(search, effort)
        site.whole.closest = search.closest
        if x is not None:
            search.offer(search.point_at(x))
            site.finish(x)
