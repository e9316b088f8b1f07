"""This move does what a planner would: it bisects on one safety factor for all rows.

Margins that are fitted to the best point often lead back to that point, and their solves stop soon
after the root. A common factor leads to other integers, and here the solver may branch for longer.
"""

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...masters.base import Limits
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.core import on_core
from ...search.state import Search
from ..move import Context, Move
from .margin_model import MarginModel, can_have_margins
from .margins import coarse_step

# The factor is sought from this share below the usual one at the best point. Integers leave most
# rows some slack, so the common factor that suits is mostly lower.
_SHARE_BELOW = 0.6
# It is sought up to this share above.
_SHARE_ABOVE = 0.3
# So many solves find it to about 2%, and nearer factors mostly give the same integers.
_SOLVES = 6
# Each may take this much work, about three seconds.
_WORK_OF_A_SOLVE = 3_000.0
# It stops by that work, so its limit on nodes is far off.
_NODES = 20_000
# The margins are guesses, so a finer gap than this would be wasted.
_GAP = 1e-4
# A solve is hard if it takes more work than this, about a second.
_HARD_WORK = 1_000.0
# Where only the core is solved, it pays if that is quick. Such a solve gets this much work.
_WORK_OF_A_QUICK_SOLVE = 200.0

_LIMITS = Limits(nodes=_NODES, gap=_GAP, work=_WORK_OF_A_SOLVE)


class OneFactor(Move):
    name = "one factor"
    work = np.inf
    runs_once = True
    stage = 1

    def applies(self, context: Context) -> bool:
        return _may_gain(context) and _suits_whole_solves(context)

    def run(self, context: Context) -> None:
        search = context.search
        model = MarginModel(search, _best(search).x)
        usual = model.usual_factor
        low, high = usual - _SHARE_BELOW * abs(usual), usual + _SHARE_ABOVE * abs(usual)
        for _ in range(_SOLVES):
            factor = (low + high) / 2
            model.use_for_all_rows(factor)
            x = self._solve(context, model)
            # A cheaper point that did not become the best has failed too often.
            low, high = (factor, high) if _is_cheaper(search, x, _best(search)) else (low, factor)

    def _solve(self, context: Context, model: MarginModel) -> Array | None:
        search = context.search
        best, began = _best(search), search.clock.work
        x = model.solve(context, _LIMITS)
        if x is None or _is_cheaper(search, x, best):
            return x
        is_as_good = not search.is_better(best, search.point_at(x))
        if is_as_good and search.clock.work - began > _HARD_WORK:
            raise GaveUp("A hard solve with a common factor only led back to the best point.")
        # A solver that is lost among all the integers may still find its way among few.
        return _solve_on_core(context, model, _LIMITS) if model.was_cut_short else x


class OneFactorOnCore(OneFactor):
    """Where solves over all integers would not pay, quick ones over the core often do."""

    branches_widely = False

    def applies(self, context: Context) -> bool:
        # Where a few bins are counted, the relaxation is too flat to say what is in doubt.
        return _may_gain(context) and not (_suits_whole_solves(context) or coarse_step(context))

    def _solve(self, context: Context, model: MarginModel) -> Array | None:
        x = _solve_on_core(context, model, replace(_LIMITS, work=_WORK_OF_A_QUICK_SOLVE))
        # Points that fail lie so near the best that another walk from them would find nothing new.
        context.leads.clear()
        if model.was_cut_short:
            raise GaveUp("Even the core is hard to solve.")
        return x


def _may_gain(context: Context) -> bool:
    """With few integers or fixed coefficients, the other moves leave nothing to gain."""
    if context.search.best is None or not can_have_margins(context):
        return False
    is_open = context.has_many_integers and not context.has_fixed_coefficients
    return is_open and context.slow_relaxation is None


def _suits_whole_solves(context: Context) -> bool:
    """They do not catch up with a walk, and are slow where integers are shared out."""
    if context.leader is None or not context.leader.branches_widely:
        return False
    return context.has_easy_masters or not context.shares_out_integers


def _solve_on_core(context: Context, model: MarginModel, limits: Limits) -> Array | None:
    search, x = context.search, _best(context.search).x
    program = on_core(search, model.rows(search.program, context.guide), x)
    if program is None:
        return None
    return model.solve(context, replace(limits, start=x), program=program)


def _best(search: Search) -> Point:
    assert search.best is not None
    return search.best


def _is_cheaper(search: Search, x: Array | None, best: Point) -> bool:
    return x is not None and search.is_better(search.point_at(x), best)
