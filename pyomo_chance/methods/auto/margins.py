"""Integer models start from one deterministic row for each row, with a margin of its own.

Each random coefficient and constant moves ``factor * deviation`` to the unsafe side of its mean.
A row's factor makes it exact at the last point, given the scenarios that are discarded there.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array, sum_by
from ...algebra.formula import ONE
from ...algebra.program import Program, Rows
from ...masters.base import Limits, Status
from ...running.stops import GaveUp
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...search.finish import finish
from ...search.rounding import around_relaxation
from ...search.state import Search
from ..move import Context, Move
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
# A row that has been in use nowhere yet starts with this factor.
_DEFAULT_FACTOR = 1.0
# The deviations are estimated from at most this many numbers, which is 32 MB.
_MOST_NUMBERS = 4_000_000


class Margins(Move):
    """`search_relaxed` finds a good point of a continuous problem."""

    name = "margins"
    work = 3_000.0
    patience = 2

    def __init__(self, search_relaxed: Callable[[Search], None]) -> None:
        self._search_relaxed = search_relaxed
        self._search: Search | None = None
        self._rows: list[_MarginRows] = []
        self._last_best: Point | None = None
        self._caution, self._has_guide = 1.0, False
        self._may_round, self._owes_a_whole_solve = True, False

    def applies(self, context: Context) -> bool:
        chances = context.search.chances
        return context.is_discrete and bool(chances) and not any(c.terms.curves for c in chances)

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
        if self._search is not search:
            self._search, self._rows = search, [_MarginRows(c) for c in search.chances]
            self._fit(context.guide)
        elif search.best is not None and search.best is not self._last_best:
            self._fit(search.best.x)
        start = None if self._last_best is None else self._last_best.x
        self._owes_a_whole_solve = False
        if context.slow_relaxation is not None and self._may_round:
            self._round(context)
            return
        if search.best is None:
            self._find_a_point(context)
        if search.best is not None:
            with search.clock.allowance(self.work * context.effort):
                self._fit_to(self._solve(context, Limits(nodes=_NODES, gap=_GAP, start=start)))
        self._last_best = search.best

    def _round(self, context: Context) -> None:
        """A large model is first solved over only the integers that its guide leaves in doubt."""
        search = context.search
        self._may_round, self._owes_a_whole_solve = False, True
        program = around_relaxation(search.program, context.guide)
        with search.clock.allowance(np.inf):
            self._solve(context, Limits(nodes=_NODES, gap=_GAP_WHEN_ROUNDING), program)
        self._last_best = best = search.best
        if best is not None:
            loss = best.objective - program.objective(context.guide)
            self._owes_a_whole_solve = loss > _GOOD_ROUNDING * objective_size(
                program, best.objective
            )

    def _find_a_point(self, context: Context) -> None:
        for _ in range(_QUICK_SOLVES):
            x = self._solve(context, Limits(nodes=_NODES, gap=_ANY_GAP))
            if context.search.best is not None:
                break
            self._fit_to(x)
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
        context.guide = context.guide if relaxed.best is None else relaxed.best.x

    def _fit_to(self, x: Array | None) -> None:
        """Margins that leave no point are too wide."""
        if x is None:
            self._caution *= 1 - 2 * _CAUTION
        else:
            self._fit(x)

    def _fit(self, x: Array) -> None:
        assert self._search is not None
        self._search.count_pass(3.0)
        needed = [rows.needed_factors(x) for rows in self._rows]
        known = np.concatenate(needed)
        known = known[np.isfinite(known)]
        # A row that is idle now may be used next, and is then most like those in use.
        usual = float(np.median(known)) if len(known) else _DEFAULT_FACTOR
        for rows, factors in zip(self._rows, needed, strict=True):
            rows.factors = np.where(np.isfinite(factors), factors, usual)

    def _solve(
        self, context: Context, limits: Limits, program: Program | None = None
    ) -> Array | None:
        search, program = context.search, program or context.search.program
        signs = np.where(
            program.lower >= 0, 1.0, np.where(program.upper <= 0, -1.0, np.sign(context.guide))
        )
        program = program.with_rows(*(rows.rows(signs, self._caution) for rows in self._rows))
        solution, point = search.solve(program, limits)
        if point is None:
            if solution.status is not Status.INFEASIBLE:
                raise GaveUp(f"The model with margins was not solved ({solution.message}).")
            return None
        if not search.offer_all(solution, point):
            context.leads.append(point.x)
        if not program.integer.all():
            context.finish_with_integers_of(point.x)
        return point.x


class LastMargins(Margins):
    """A walk seldom leaves its region, so one more solve has margins that fit its best point."""

    work = 1_500.0
    runs_once = True
    stage = 1

    def applies(self, context: Context) -> bool:
        return context.is_beyond_the_solver and super().applies(context)

    def turns_without_gain(self, context: Context) -> int:
        return 1

    def allowance(self, context: Context) -> float:
        return self.work * context.effort

    def run(self, context: Context) -> None:
        search = context.search
        assert search.best is not None
        self._search, self._rows = search, [_MarginRows(c) for c in search.chances]
        self._fit(search.best.x)
        self._solve(context, Limits(nodes=_NODES, gap=_GAP, start=search.best.x))


class _MarginRows:
    def __init__(self, chance: Chance) -> None:
        self._chance, features = chance, chance.pilot.features
        # Enough scenarios for a deviation, and few enough that all their terms fit in memory.
        features = features[:: len(features) * len(chance.terms.row) // _MOST_NUMBERS + 1]
        self._row, self._column, values = chance.terms.coefficients(features)
        self._mean, self._deviation = values.mean(axis=0), values.std(axis=0)
        self._deviation[self._deviation <= 1e-12 * np.abs(self._mean)] = 0.0
        self.factors = np.zeros(chance.terms.count)

    def needed_factors(self, x: Array) -> Array:
        """NaN for a row that is not random at x."""
        chance, at = self._chance, np.append(x, 1.0)[self._column]
        values = chance.all_values(x)
        values[chance.discards(x)] = values[chance.weightless()] = -np.inf
        levels = values.max(axis=0) * chance.scale + chance.threshold
        means = sum_by(self._row, self._mean * at, len(levels))
        spreads = sum_by(self._row, self._deviation * np.abs(at), len(levels))
        return (levels - means) / np.where(spreads > 1e-6 * chance.scale, spreads, np.nan)

    def rows(self, signs: Array, caution: float) -> Rows:
        factors = self.factors + (caution - 1) * np.abs(self.factors)
        values = (
            self._mean + factors[self._row] * self._deviation * np.append(signs, 1.0)[self._column]
        )
        constant = self._column == ONE
        limits = -sum_by(self._row[constant], values[constant], len(factors))
        return Rows.at_most(
            self._row[~constant], self._column[~constant], values[~constant], limits
        )
