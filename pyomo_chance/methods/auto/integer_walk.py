"""This move walks through the integers, from the best point or from one that nearly holds."""

from ...search.walk import TEMPERS, Walk, can_walk
from ..move import Context, Move

# Given time, this many walks in a row may fail.
_TURNS_WITH_TIME = 10
# Iterations are dearer with many constraints, so a turn gets up to this many times the work.
_MOST_BREADTH = 2.0
# Where continuous variables must follow, the walk leaves their finish the rest of a turn's work.
_SHARE_BEFORE_A_FINISH = 0.8


class IntegerWalk(Move):
    name = "integer walk"
    work = 1_500.0
    patience = 2
    branches_widely = False

    def __init__(self) -> None:
        self._idle_walks = 0

    def applies(self, context: Context) -> bool:
        search = context.search
        if context.has_fixed_coefficients and search.best is not None and not context.has_time:
            # Sums of the rows' risks let the solver do this, and far faster.
            return False
        return bool(search.best or context.leads) and can_walk(search)

    def allowance(self, context: Context) -> float:
        # Before any integer solve, nothing says that the model is hard.
        return self.work * context.integer_effort * min(context.breadth, _MOST_BREADTH)

    def turns_without_gain(self, context: Context) -> int:
        if context.effort < 1:
            return 1
        turns = _TURNS_WITH_TIME if context.has_time else self.patience
        # Where nothing else can repair a new lead, it gets a turn of its own.
        return turns + (context.is_beyond_the_solver and bool(context.leads))

    def run(self, context: Context) -> None:
        search, before = context.search, context.search.best
        leads = [
            lead for lead in map(search.point_at, context.leads) if search.is_better(lead, before)
        ]
        context.leads = []
        start = leads[-1] if leads else before
        is_mixed = not search.program.integer.all()
        if start is not None:
            share = _SHARE_BEFORE_A_FINISH if is_mixed else 1.0
            with search.clock.allowance(share * search.clock.work_left):
                Walk(search, start.x, TEMPERS[self._idle_walks % len(TEMPERS)]).go()
        if search.best is None or search.best is before:
            self._idle_walks += 1
        elif is_mixed:
            context.finish_with_integers_of(search.best.x)
