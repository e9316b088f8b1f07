"""This move does what a planner would: it bisects on one safety factor for all rows.

Margins that are fitted to the best point often lead back to that point, and their solves stop soon
after the root. A common factor leads to other integers, and here the solver may branch for longer.
"""

import numpy as np

from ...algebra.arrays import Array
from ...masters.base import Limits
from ...scenarios.point import Point
from ...search.state import Search
from ..move import Context, Move
from .margin_model import MarginModel, can_have_margins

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


class OneFactor(Move):
    name = "one factor"
    work = np.inf
    runs_once = True
    stage = 1

    def applies(self, context: Context) -> bool:
        if context.search.best is None or context.leader is None or not can_have_margins(context):
            return False
        # With few integers or fixed coefficients, the other moves leave nothing to gain. Where a
        # walk leads, or the relaxation alone is slow, these solves would not catch up.
        is_open = context.has_many_integers and not context.has_fixed_coefficients
        return is_open and context.leader.uses_solver and context.slow_relaxation is None

    def run(self, context: Context) -> None:
        search = context.search
        assert search.best is not None
        model = MarginModel(search, search.best.x)
        usual = model.usual_factor
        low, high = usual - _SHARE_BELOW * abs(usual), usual + _SHARE_ABOVE * abs(usual)
        for _ in range(_SOLVES):
            factor = (low + high) / 2
            model.use_for_all_rows(factor)
            best, began = search.best, search.clock.work
            x = model.solve(context, Limits(nodes=_NODES, gap=_GAP, work=_WORK_OF_A_SOLVE))
            if search.clock.work - began > _HARD_WORK and _ties(search, x, best):
                # A common factor also leads back to the best point, and hard solves are dear.
                return
            is_cheaper = x is not None and search.is_better(search.point_at(x), search.best)
            # A cheaper point that did not become the best has failed too often.
            low, high = (factor, high) if is_cheaper else (low, factor)


def _ties(search: Search, x: Array | None, best: Point) -> bool:
    if x is None:
        return False
    point = search.point_at(x)
    return not (search.is_better(point, best) or search.is_better(best, point))
