"""The local search answers smooth nonconvex problems on a linear solver, from several starts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ...algebra.accuracy import rounded
from ...algebra.arrays import Array
from ...algebra.formula import Node, Points
from ...algebra.program import Program
from ...masters.base import Master, Solution, Status
from ...masters.local import starts_in, with_whole_integers
from ...masters.trust_region import FARTHEST, Effort, Iterate, TrustRegion, sizes_at
from ...running.stops import GaveUp
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...search.quantile_tangents import Quantile
from ...search.state import Search
from ..move import Context, Move

# A full search tries so many starts, and a quick one a share of them.
_STARTS = 6
# With fewer starts than these, one poor local optimum would often be the answer.
_FEWEST_STARTS = 3
# It goes on to so many while it has no answer, or if the user has granted time.
_MOST_STARTS = 24
# With an answer in hand, no further start begins after this much work, about ten seconds.
_WORK_FOR_STARTS = 10_000.0
# The smoothed quantile is only a guide, so it is followed roughly.
_SMOOTHED = Effort(region=0.2, steps=80, accuracy=3e-5, must_hold=False)
_EXACT = Effort(region=0.02, steps=60, accuracy=1e-8)
# A descent is repeated up to so many times, with the scenarios that it had not seen.
_MOST_FOCUSES = 12
# Two starts have met if no variable differs by more than this share of its size.
_SAME_POINT = 5e-3
# A start at which a row is undefined is moved to where it has a value in so many scenarios.
_SCENARIOS_FOR_A_DOMAIN = 1_000
# From this much work in a pass on, the hundreds of passes of other starts take seconds.
_LONG_PASS = 5.0


class LocalSearch(Move):
    name = "local search"
    work = np.inf
    runs_once = True

    def run(self, context: Context) -> None:
        search, clock = context.whole, context.whole.clock
        descents = _Descents(search)
        until = clock.work + _WORK_FOR_STARTS
        starts = starts_in(search.program, search.rng)
        wanted = max(round(_STARTS * context.effort), _FEWEST_STARTS)
        if context.has_time:
            wanted, until = _MOST_STARTS, np.inf
        if search.start is not None:
            starts = chain([search.start[: search.program.size]], starts)
            # The answer to a similar problem of this solve has had its several starts.
            wanted = wanted if search.parent is None else 1
        search.why_no_answer = (
            f"{search.problem.nonconvex} is not known to be convex, and a local search found no "
            "point, which does not prove that there is none. Give the variables bounds and better "
            'initial values, or use a global solver such as solver="scip_direct".'
        )
        for count, start in enumerate(islice(starts, _MOST_STARTS)):
            is_enough = count >= wanted or clock.work > until
            if search.best is not None and (is_enough or not search.program.has_objective):
                break
            descents.run_from(start)
        if search.best is not None:
            search.why_no_answer, search.why_unproved = "", _why_unproved(search, search.best.x)


class SmoothStart(Move):
    """One descent also answers joint convex curves on many scenarios, in a few passes."""

    name = "local start"
    work = np.inf
    runs_once = True

    def applies(self, context: Context) -> bool:
        search = context.search
        is_curved = search.problem.has_curves and search.masters.needs_tangents
        is_joint = any(chance.is_joint and not chance.keeps_all for chance in search.chances)
        is_long = search.problem.pass_work > _LONG_PASS
        return is_curved and is_joint and is_long and not context.is_discrete

    def run(self, context: Context) -> None:
        search = context.search
        start = search.start
        if start is None:
            start = search.problem.completed(next(starts_in(search.program, search.rng)))
        _Descents(search).run_from(start[: search.program.size])


def _why_unproved(search: Search, x: Array) -> str:
    if (np.abs(x) >= FARTHEST * search.program.typical).any():
        return "The model may be unbounded. Bound its variables."
    return (
        f"{search.problem.nonconvex} is not known to be convex, so this answer comes from a local "
        "search, and other initial values may give a better one."
    )


def _mean_curves(chance: Chance) -> list[Node]:
    """Each nonlinear row's mean over some scenarios, which has a value only if they all do."""
    features = chance.pilot.features[:_SCENARIOS_FOR_A_DOMAIN]
    points = Points(features, np.full(len(features), 1 / len(features)))
    return [Node("mean", (curve,), points) for curve in chance.terms.curves.values()]


class _Descents:
    """The descents of a search share the scenarios that matter, and know where others ended."""

    def __init__(self, search: Search) -> None:
        self._search, program = search, search.program
        chances = [chance for chance in search.chances if not chance.is_void]
        self._quantiles = [Quantile(chance, program.size, search.clock) for chance in chances]
        curves = [curve for chance in chances for curve in _mean_curves(chance)]
        self._region = TrustRegion(program, self._solve, self._quantiles, curves)
        self._relaxed = self._region.on(program.relaxed())
        self._ends: list[Array] = []

    def run_from(self, start: Array) -> None:
        """Follow the smoothed quantiles, then the exact ones, and then choose the integers."""
        search, program = self._search, self._search.program
        search.clock.check_time()
        if search.meets_program(whole := rounded(program, start)):
            search.offer(search.point_at(whole))
        self._refocus(start)
        guide = self._descend(start, _SMOOTHED, is_smoothed=True)
        if guide is None:
            return
        near = _SAME_POINT * np.minimum(sizes_at(program, guide.x), abs(guide.x) + program.unit)
        if any((np.abs(guide.x - end) <= near).all() for end in self._ends):
            return
        self._ends.append(guide.x)
        found = self._descend(guide.x, _EXACT, is_smoothed=False)
        if found is not None and program.is_discrete:
            relaxed = found.x
            self._in_focus(lambda _: self._with_integers(relaxed), relaxed)
        elif found is not None:
            self._offer(found)

    def _descend(self, x: Array, effort: Effort, is_smoothed: bool) -> Iterate | None:
        for quantile in self._quantiles:
            quantile.is_smoothed = is_smoothed
        return self._in_focus(lambda start: self._relaxed.descend(start, effort), x)

    def _with_integers(self, relaxed: Array) -> Iterate | None:
        found = None
        for found in with_whole_integers(self._region, relaxed):
            self._offer(replace(found, duals=None))
        return found

    def _in_focus(self, descend: Callable[[Array], Iterate | None], x: Array) -> Iterate | None:
        """A descent sees only some scenarios, so it is repeated while it misses important ones."""
        for _ in range(_MOST_FOCUSES):
            found = descend(x)
            if found is None or not self._refocus(found.x):
                break
            x = found.x
        return found

    def _refocus(self, x: Array) -> bool:
        self._search.count_pass()
        were_short = [quantile.refocus(x) for quantile in self._quantiles]
        return any(were_short)

    def _offer(self, found: Iterate) -> None:
        search, rows = self._search, self._search.run.settings.dual_rows
        duals = None if rows is None or found.duals is None else found.duals[rows]
        if found.holds:
            search.offer(Point(found.x, found.objective, duals), wins_ties=True)

    def _solve(self, program: Program) -> tuple[Solution, Master]:
        master = self._search.masters.linear_master(program)
        try:
            solution = self._search.solve(program, master=master, offers=False)[0]
        except GaveUp:
            # It ends one descent, and the next start may fare better.
            return Solution(Status.FAILED), master
        return solution, master
