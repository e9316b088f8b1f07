"""Integer models start from a deterministic model with margins, fitted and solved in turn."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array
from ...algebra.whole_objective import objective_step
from ...masters.base import Limits
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.finish import finish
from ...search.rounding import around_relaxation
from ...search.state import Search
from ..move import Context, Move
from .margin_model import MarginModel, can_have_margins
from .reallocation import reallocate

# Until there is an answer, this many solves are made in a turn.
_QUICK_SOLVES = 6
# With this gap, a solve stops at its first point.
_ANY_GAP = 1e9
# Each failure without an answer adds this share to all factors, since constraints that are alike
# would otherwise only pass the overload around.
_CAUTION = 0.08
# The first answer waits for the guide, so that gets little work.
_WORK_FOR_A_GUIDE = 400.0
# On a large model it gets this share of the relaxation's work, which pays for a few warm solves.
_SHARE_FOR_A_GUIDE = 0.7
# The margins are guesses, so a solve ends soon after its root.
_NODES = 50
# For the same reason, a finer gap than this would be wasted.
_GAP = 1e-4
# Around a rounded relaxation, the last tenth of a percent takes most of the time.
_GAP_WHEN_ROUNDING = 1e-3
# Rounding that loses more than this share of the objective is followed by a solve of the whole.
_GOOD_ROUNDING = 0.015
# A point that fails, but is cheaper than the best by this share, is worth a solve with new margins.
_PROMISING = 0.02
# The margins have caught up with such points after this many solves.
_MOST_SOLVES_FOR_A_LEAD = 3
# A step of the objective is coarse from this share on, as where a few dozen bins are counted.
_COARSE = 0.02
# A solve then stops within this many steps of its bound.
_STEPS_LEFT_TO_A_WALK = 1.0


class Margins(Move):
    """`search_relaxed` finds a good point of a continuous problem."""

    name = "margins"
    work = 3_000.0
    patience = 2

    def __init__(self, search_relaxed: Callable[[Search], None]) -> None:
        self._search_relaxed = search_relaxed
        self._model: MarginModel | None = None
        self._last_best: Point | None = None
        self._caution, self._has_guide = 1.0, False
        self._may_round, self._owes_a_whole_solve = True, False

    def applies(self, context: Context) -> bool:
        return can_have_margins(context)

    def turns_without_gain(self, context: Context) -> int:
        if self._owes_a_whole_solve:
            return self.patience
        if self._has_guide and not context.has_easy_masters and not context.has_time:
            # A further hard solve gains less than the same work on neighbourhoods.
            return 0
        return self.patience if context.effort >= 1 and context.has_easy_masters else 1

    def allowance(self, context: Context) -> float:
        work = self.work * (1 + context.effort if context.search.best else 4.0)
        # However large the model, its guide must leave work for the solve.
        return work if context.slow_relaxation is None else work + 2 * context.slow_relaxation.work

    def run(self, context: Context) -> None:
        search = context.search
        if not self._has_guide:
            self._has_guide = True
            self._improve_guide(context)
        model = self._model
        if model is None or model.search is not search:
            model = self._model = MarginModel(search, context.guide)
        elif search.best is not None and search.best is not self._last_best:
            model.fit(search.best.x)
        start = None if self._last_best is None else self._last_best.x
        self._owes_a_whole_solve = False
        if context.slow_relaxation is not None and self._may_round:
            self._round(context, model)
            return
        if search.best is None:
            self._find_a_point(context, model)
        if search.best is not None:
            self._improve(context, model, start)
        self._last_best = search.best

    def _improve(self, context: Context, model: MarginModel, start: Array | None) -> None:
        """Solve once, and again with new margins while a far cheaper point only just fails."""
        search = context.search
        gap = max(_GAP, _STEPS_LEFT_TO_A_WALK * coarse_step(context))
        limits = Limits(nodes=_NODES, gap=gap, work=self.work * context.effort, start=start)
        for _ in range(_MOST_SOLVES_FOR_A_LEAD):
            x = model.solve(context, limits, self._caution)
            self._fit_to(model, x)
            # Without continuous variables, a walk repairs such a point far sooner.
            if x is None or search.best is None or search.program.integer.all():
                return
            promised = search.best.objective - search.program.objective(x)
            if promised <= _PROMISING * objective_size(search.program, search.best.objective):
                return

    def _round(self, context: Context, model: MarginModel) -> None:
        """A large model is first solved over only the integers that its guide leaves in doubt."""
        search = context.search
        self._may_round, self._owes_a_whole_solve = False, True
        program = around_relaxation(search.program, context.guide)
        with search.clock.allowance(np.inf):
            model.solve(context, Limits(nodes=_NODES, gap=_GAP_WHEN_ROUNDING), program=program)
        self._last_best = best = search.best
        if best is not None:
            loss = best.objective - program.objective(context.guide)
            self._owes_a_whole_solve = loss > _GOOD_ROUNDING * objective_size(
                program, best.objective
            )

    def _find_a_point(self, context: Context, model: MarginModel) -> None:
        for _ in range(_QUICK_SOLVES):
            x = model.solve(context, Limits(nodes=_NODES, gap=_ANY_GAP), self._caution)
            if context.search.best is not None:
                break
            self._fit_to(model, x)
            self._caution += _CAUTION * (x is not None)
        self._caution = 1.0

    def _improve_guide(self, context: Context) -> None:
        whole = context.whole
        relaxed = whole.on(whole.problem.with_program(whole.program.relaxed()))
        slow = context.slow_relaxation
        work = (
            _WORK_FOR_A_GUIDE * context.breadth if slow is None else _SHARE_FOR_A_GUIDE * slow.work
        )
        with suppress(GaveUp), whole.clock.allowance(work):
            if slow is None:
                self._search_relaxed(relaxed)
            else:
                slow.pool.hand_to(relaxed)
                if (point := finish(slow.pool, context.guide, rounds=1)) is not None:
                    reallocate(slow.pool, point)
        whole.log.phase = self.name
        if relaxed.best is not None:
            context.guide = relaxed.best.x
        elif relaxed.estimate is not None:
            context.guide = relaxed.estimate

    def _fit_to(self, model: MarginModel, x: Array | None) -> None:
        """Margins that leave no point are too wide."""
        if x is None:
            self._caution *= 1 - 2 * _CAUTION
        else:
            model.fit(x)


def coarse_step(context: Context) -> float:
    """The least gain possible, as a share of the guide's objective; 0 unless it is large.

    A solver spends most of its time on the last such step, which a walk takes sooner.
    """
    program = context.search.program
    if context.has_time or not (program.integer.all() and context.has_many_integers):
        return 0.0
    step = objective_step(program)
    share = step and step / max(objective_size(program, program.objective(context.guide)), step)
    return share if share >= _COARSE else 0.0
