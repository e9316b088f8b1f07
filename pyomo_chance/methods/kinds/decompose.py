"""This move decomposes a problem with linear recourse, in a box that replaces missing bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...requirements import WithRecourse
from ...running.stops import GaveUp
from ...search.state import Search
from ..move import Context, Move
from .decomposition import Choosers, Decomposition

# A missing bound is put so many typical sizes away, and further if that box is in the way.
RADII = (1e6, 1e9, 1e12)
# A search without an answer is repeated in a larger box, even if it came closest well inside this
# one, as long as it has taken less work than this.
_CHEAP_TO_REPEAT = 10_000.0


class Decompose(Move):
    """`chooser` searches the stand-in, in place of the `choosers_of_auto`."""

    name = "recourse"
    work = np.inf
    runs_once = True
    kind = WithRecourse
    is_essential = True

    def __init__(self, chooser: Callable[[Search], None] | None = None) -> None:
        self._chooser = chooser

    def applies(self, context: Context) -> bool:
        return context.whole.requirement(WithRecourse).is_decomposable

    def run(self, context: Context) -> None:
        search = trial = context.whole
        if self._chooser is None:
            choosers = choosers_of_auto(context)
        else:
            choosers = Choosers(self._chooser, self._chooser, is_auto=False)
        for radius in RADII:
            self._use(Decomposition(trial, choosers, radius, context.has_time), trial)
            search.raise_bound(trial.bound)
            if trial.is_settled or not _box_may_bind(trial, radius):
                if trial is not search:
                    search.offer(trial.best)
                return
            # A point on the edge of a still larger box would be no better an answer.
            trial = search.in_place_of(search.problem)
        if search.best is not None:
            raise GaveUp("The model may be unbounded, so bound its variables.")

    def _use(self, decomposition: Decomposition, search: Search) -> None:
        """A subclass may do less with it, depending on what its search has."""
        decomposition.run()


def choosers_of_auto(context: Context) -> Choosers:
    return Choosers(usual=context.search_briefly, in_need=context.search_again, is_auto=True)


def _box_may_bind(search: Search, radius: float) -> bool:
    """Whether the box that stands in for missing bounds may have kept a better point out."""
    x = search.closest if search.best is None else search.best.x
    if x is None or (search.best is None and search.clock.work < _CHEAP_TO_REPEAT):
        return bool(np.isinf(search.program.upper - search.program.lower).any())
    lower, upper = search.program.box(radius / 2)
    return bool(((x < lower) | (x > upper)).any())
