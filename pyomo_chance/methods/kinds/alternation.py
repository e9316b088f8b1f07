"""With integers beside continuous variables in the first stage, the two are improved in turn.

An integer master on cuts is slow, since dense cuts hide the structure that a solver relies on. So
the rounds of the decomposition run with the integers fixed. New integers then come from the model
on a few whole scenarios, whose cautious one resembles the scenarios that the best point gives up.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...algebra.arrays import Array
from ...requirements import WithRecourse
from ...running.stops import GaveUp, OutOfTime
from ...scenarios.point import Point
from ...search.cautious_scenario import CautiousScenario, continuous_seen
from ...search.l_shaped import Subproblems
from ..move import Context, Move
from .decompose import RADII, choosers_of_auto
from .decomposition import Decomposition

# So many sets of integers are tried, since later ones seldom gain.
_MOST_TURNS = 4
# It ends sooner after this many in a row without a gain.
_IDLE_TURNS = 2
# The rounds for one set may take as much work as the first answer, and always this much.
_LEAST_WORK = 8_000.0
# The turns give no bound, so they get only this share of what is left of a time limit.
_SHARE_OF_TIME = 0.75


class Alternate(Move):
    name = "recourse"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def applies(self, context: Context) -> bool:
        search = context.whole
        own = context.whole.requirement(WithRecourse)
        return search.best is not None and not own.is_small and can_alternate(context)

    def run(self, context: Context) -> None:
        clock = context.whole.clock
        with suppress(OutOfTime), clock.until(clock.after_share(_SHARE_OF_TIME)):
            self._take_turns(context)

    def _take_turns(self, context: Context) -> None:
        search, integer = context.whole, context.whole.program.integer
        assert search.best is not None
        planner = CautiousScenario(search, context.search_quickly)
        rounds = _RoundsWithFixedIntegers(context)
        x = search.best.x
        tried = set()
        idle = 0
        for turn in range(1, _MOST_TURNS + 1):
            before = search.best
            tried.add(x[integer].tobytes())
            found = rounds.best_with_integers_of(x)
            idle = 0 if search.is_better(search.best, before) else idle + 1
            if turn == _MOST_TURNS or idle >= _IDLE_TURNS or search.is_settled:
                return
            guesses = planner.guesses_beside(found or search.best)
            guess = next((own for own in guesses if own[integer].tobytes() not in tried), None)
            if guess is None:
                return
            x = guess


class _RoundsWithFixedIntegers:
    """All sets of integers share the scenarios' cuts."""

    def __init__(self, context: Context) -> None:
        self._search = context.whole
        self._choosers = choosers_of_auto(context)
        self._work = max(context.whole.clock.work, _LEAST_WORK)
        self._shared: Subproblems | None = None

    def best_with_integers_of(self, x: Array) -> Point | None:
        """It is offered to the search too."""
        search, best = self._search, self._search.best
        assert best is not None
        fixed = search.on(search.problem.with_program(search.program.with_integers_at(x)))
        if (x == best.x)[search.program.integer].all():
            fixed.offer(best)
        decomposition = Decomposition(fixed, self._choosers, RADII[0], False, self._shared)
        self._shared = decomposition.subproblems
        try:
            with suppress(GaveUp), search.clock.allowance(self._work):
                decomposition.improve(x, search.requirement(WithRecourse).failing_at(best))
        finally:
            search.offer(fixed.best)
        return fixed.best


def can_alternate(context: Context) -> bool:
    """A single continuous variable needs no rounds, since a bisection finds its best value."""
    search = context.whole
    own = context.whole.requirement(WithRecourse)
    has_rounds = own.is_decomposable and bool(own.chances)
    return has_rounds and context.is_discrete and continuous_seen(search.problem) > 1
