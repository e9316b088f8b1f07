"""These moves search Wasserstein balls of order 1.

Without its ball, a constraint whose rows carry the margin is a relaxation, whose answer guides
them. Each finds a start, from which a descent gives up the scenarios that fail and solves the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...formulations.balls import as_cvar, failures_at, level_of
from ...requirements import WassersteinBall
from ...search.cvar_cuts import cvar_point
from ...search.descent import (
    INTEGER_WORK,
    descend,
    has_few_failures,
    has_large_tails,
)
from ...search.finish import finish_exactly
from ..move import Context, Move

# Further stand-ins take these shares of the ball's mass more to fail than does at the best point.
_OTHER_SHARES = (0.15, -0.15)
# Rows are shifted at most this many times, since the aim moves inwards each time.
_SHIFTS = 8
# The balls just hold if they do so within this share of their rows' spread.
_CLOSE = 2e-5
# A descent would creep where this share of a ball's mass fails.
_THIN = 0.85


class _BallMove(Move):
    work = np.inf
    runs_once = True
    kind = WassersteinBall


class RelaxedGuide(_BallMove):
    name = "relaxation"

    def run(self, context: Context) -> None:
        try:
            context.search_quickly(context.relaxation)
        finally:
            context.whole.raise_bound(context.relaxation.bound)


class Calibration(_BallMove):
    """Answer the stand-in, and shift its rows until the balls just hold."""

    name = "margins"

    def applies(self, context: Context) -> bool:
        search, guide = context.whole, context.relaxation.best
        if guide is None or not has_large_tails(search):
            return False
        balls = (chance for chance in search.chances if chance.ball is not None)
        return all(failures_at(c, guide.x).mass > _THIN * c.ball.mass for c in balls if c.ball)

    def run(self, context: Context) -> None:
        search, guide = context.whole, context.relaxation.best
        assert guide is not None
        plain = search.on(search.requirement(WassersteinBall).stand_in(guide.x))
        context.search_quickly(plain)
        point, shifts = plain.best, np.zeros(len(plain.chances))
        for step in range(_SHIFTS):
            if point is None:
                return
            levels = np.array([level_of(c, point.x) if c.ball else 0.0 for c in search.chances])
            if search.offer(point) and levels.min() > -_CLOSE * 2**step:
                return
            shifts += levels + _CLOSE * 2**step / 4 * (levels != 0)
            moved = (
                replace(chance, terms=chance.terms.shifted(shift * chance.scale))
                for chance, shift in zip(plain.chances, shifts, strict=True)
            )
            point = finish_exactly(search.on(search.problem.with_chances(moved)), point.x, 2)


class StandInStarts(_BallMove):
    """Descend from the guide, and from the answers to stand-ins."""

    name = "margins"

    def applies(self, context: Context) -> bool:
        # On one row's large tail the CVaR form is as good a start as any.
        is_worthwhile = context.has_time or not has_large_tails(context.whole)
        return context.relaxation.best is not None and is_worthwhile

    def run(self, context: Context) -> None:
        search, guide = context.whole, context.relaxation.best
        assert guide is not None
        with context.attempt():
            descend(search, guide.x)
        is_thorough = context.effort >= 1 and has_few_failures(search)
        for shift in (0.0, *(_OTHER_SHARES if is_thorough else ())):
            if search.is_settled:
                return
            x = (search.best or guide).x
            part = search.on(search.requirement(WassersteinBall).stand_in(x, shift))
            is_full = is_thorough and not shift and not search.program.is_discrete
            with context.attempt():
                (context.search_again if is_full else context.search_quickly)(part)
            if part.best is not None:
                with context.attempt():
                    descend(search, part.best.x)


class LastStandIn(StandInStarts):
    """The same where it was left out, and the CVaR form has then found no point."""

    def applies(self, context: Context) -> bool:
        has_guide = context.relaxation.best is not None
        return has_guide and context.whole.best is None and not super().applies(context)


class CvarDescent(_BallMove):
    name = "cvar"

    def allowance(self, context: Context) -> float:
        """Unless it is the last hope, a CVaR with integers may be too hard to finish."""
        return 5 * INTEGER_WORK if context.is_discrete and context.whole.best else np.inf

    def run(self, context: Context) -> None:
        search, before = context.whole, context.whole.best
        convex = search.on(search.problem.with_chances(map(as_cvar, search.chances)))
        point = cvar_point(convex, np.inf if before is None else before.objective)
        if point is not None and search.is_better(point, before):
            descend(search, point.x)
