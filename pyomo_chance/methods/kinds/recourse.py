"""These are the moves that find a point of a problem with recourse, in their order."""

from collections.abc import Callable

import numpy as np

from ...recourse.linear import LinearRecourse
from ...requirements import WithRecourse
from ...search.safety_factor import SafetyFactor
from ...search.state import Search
from ..move import Context, Move
from .decomposition import Decompose
from .integer_recourse import Relaxed
from .mean_limits import PriceMeans

# Cuts on a weak relaxation seldom gain, so they get only this share of the first answer's work.
_SHARE_FOR_WEAK_CUTS = 0.2


def recourse_moves(chooser: Callable[[Search], None] | None = None) -> list[Move]:
    """A `chooser` takes the place of `auto` in choosing the scenarios to give up."""
    if chooser is not None:
        return [Decompose(chooser), PriceMeans(chooser), Relaxed(chooser)]
    cautious = Cautious()
    return [cautious, _DecomposeAfter(cautious), PriceMeans(), Relaxed()]


class Cautious(Move):
    """A first answer for any kind of recourse, from a few scenarios."""

    name = "cautious"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def __init__(self) -> None:
        # What it has found the cuts of a decomposition to be worth.
        self.work_for_cuts = np.inf

    def applies(self, context: Context) -> bool:
        search, own = context.whole, context.whole.requirement(WithRecourse)
        # Where equalities determine the recourse, cuts are far quicker than a whole scenario.
        is_condensed = isinstance(own.solver, LinearRecourse) and own.solver.is_condensed
        is_needed = search.best is None and not own.is_small and not is_condensed
        return is_needed and own.can_be_checked(search.run.settings.size_limit)

    def run(self, context: Context) -> None:
        clock = context.whole.clock
        planner, began = SafetyFactor(context.whole, context.search_quickly), clock.work
        planner.run()
        if not context.has_time and planner.has_weak_relaxation():
            self.work_for_cuts = _SHARE_FOR_WEAK_CUTS * (clock.work - began)


class _DecomposeAfter(Decompose):
    def __init__(self, cautious: Cautious) -> None:
        super().__init__()
        self._cautious = cautious

    def allowance(self, context: Context) -> float:
        return min(super().allowance(context), self._cautious.work_for_cuts)
