"""Integer recourse is searched on its continuous relaxation, and checked with its integers.

The relaxation gives the bound, and it is often exact.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algebra.accuracy import objective_size
from ...recourse.linear import why_not_linear
from ...requirements import WithRecourse
from ...running.stops import GaveUp, OutOfTime
from ...scenarios.point import Point
from ...scenarios.problem import Problem
from ...search.integer_l_shaped import IntegerCuts, takes_integer_cuts
from ...search.probabilities import offer_with_shares
from ...search.state import Search
from ..move import Context, Move
from .decompose import Decompose

# With a time limit the relaxation gets this share of what is left, and the integers the rest.
_SHARE_OF_TIME = 0.5
# Where integers fail more scenarios than the relaxation, it gets smaller budgets so many times.
_MOST_TIGHTENINGS = 3
# An answer within this share of the relaxation's leaves the extensive form little to gain.
_CLOSE = 0.01


class Relaxed(Move):
    """The `chooser` is that of `Decompose`."""

    name = "recourse"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def __init__(self, chooser: Callable[[Search], None] | None = None) -> None:
        self._decompose = Decompose(chooser)

    def applies(self, context: Context) -> bool:
        own = context.whole.requirement(WithRecourse)
        if own.is_small or own.why_only_exact is None:
            return False
        if not own.can_be_checked(context.whole.run.settings.size_limit):
            return False
        return why_not_linear(own.with_continuous_recourse()) is None

    def run(self, context: Context) -> None:
        search = context.whole
        own = context.whole.requirement(WithRecourse)
        takes_cuts, start = takes_integer_cuts(search), search.best
        search.how_solved = (
            "The recourse was searched without its integers, and each answer was checked with them."
        )
        if start is None or not takes_cuts:
            relaxed = self._searched(context, own.with_continuous_recourse())
            search.raise_bound(relaxed.bound)
            search.take_notes_from(relaxed)
            if (start := relaxed.best) is None:
                return
            if not takes_cuts:
                self._tighten(context, relaxed)
        is_proved = takes_cuts and IntegerCuts(search, context.has_time).run(start.x)
        if (best := search.best) is not None:
            loss = best.objective - (search.bound if takes_cuts else start.objective)
            is_close = loss <= _CLOSE * objective_size(search.program, best.objective)
            own.is_well_relaxed = is_close or is_proved

    def _searched(self, context: Context, problem: Problem) -> Search:
        search, clock = context.whole, context.whole.clock
        relaxed = search.on(problem)
        relaxed.offer(search.best)
        own = replace(context, whole=relaxed, search=relaxed, stated=problem, has_time=False)
        with suppress(GaveUp, OutOfTime), clock.until(clock.after_share(_SHARE_OF_TIME)):
            self._decompose.run(own)
        return relaxed

    def _tighten(self, context: Context, relaxed: Search) -> None:
        """Offer its answer, and take what fails too much off the budgets of the next search."""
        search = context.whole
        for tries_left in reversed(range(_MOST_TIGHTENINGS + 1)):
            if relaxed.best is None or not search.is_better(relaxed.best, search.best):
                return
            point = search.completed(Point(relaxed.best.x, relaxed.best.objective))
            if offer_with_shares(search, point) or not tries_left:
                return
            failing = search.violations_at(point)
            chances = list(relaxed.chances)
            for c in search.problem.with_recourse:
                if failing[c] > search.chances[c].budget and chances[c].budget > 0:
                    share = search.chances[c].budget / failing[c]
                    chances[c] = chances[c].at_risk(share * chances[c].risk)
            if all(new is old for new, old in zip(chances, relaxed.chances, strict=True)):
                return
            relaxed = self._searched(context, relaxed.problem.with_chances(chances))
