"""Rare risks are handed to the search as weighted scenarios, drawn where the answer fails.

Where it fails is known only once there is an answer. So a few quick searches come first, each on
draws around the failures of the one before. The method then runs on a larger set of draws, and its
budgets are corrected by fresh estimates, as those of any checked constraint are.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import NormalDist

from ..algebra.arrays import Array
from ..formulations.lifting import Lifted, lifted
from ..formulations.margins import with_margins
from ..guarantees.correction import FreshRisk, solve_and_correct
from ..methods.auto.default import brief_search
from ..rare.estimate import Estimate
from ..running.stops import GaveUp, OutOfTime
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.finish import finish_continuous, finish_exactly, in_focus
from ..search.rebalance import rebalance
from ..search.state import Search
from .assessors import FreshDraws, Importance
from .fresh import FreshCheck
from .rare import effort_for, estimate_at
from .rare_draws import RareDraws
from .task import Task

# Quick searches go on until every risk is within this factor of its aim, or twice far below it.
_NEAR = 8.0
# They stop after so many in any case, since the risk may swing back and forth.
_MOST_QUICK_SEARCHES = 6
# They have this share of the last search's draws.
_QUICK_SHARE = 0.3
# An answer with this multiple of the risk has left the regions that were drawn, so all is redone.
_ASTRAY = 1.3
# With integers or recourse, the draws are few and the risk moves in steps, so more is usual.
_ASTRAY_ON_FEW_DRAWS = 3.0
# A search that strays from its draws starts again, but only so many times.
_MOST_ATTEMPTS = 4
# An estimate that cannot be trusted counts as this multiple of the risk that is allowed.
_RISK_IF_FLAWED = 6.0
# A brief search leaves integers short of their best, so the method gets this much work after it.
_WORK_WITH_INTEGERS = 2_000.0
# Later rounds of the finish gain less than the draws can tell apart.
_FINISHING_ROUNDS = 3
# The estimate of an answer's risk must lie in a window of so many standard errors to each side.
_WINDOW = 1.5
# Without a confidence, the window ends so many standard errors above the risk that is allowed.
_OVERSHOOT = 0.5
# With one, it ends so many below the limit, so that the gate's independent test passes too.
_ERRORS_IN_HAND = 4.0
# A fine estimate takes about this many times as long as a rough one.
_TIME_OF_A_FINE_ESTIMATE = 2.5


class _Astray(Exception):
    """The answer fails where the draws that it was found on are few."""


def _briefly(search: Search) -> None:
    """A brief search, after which the risk is shared out between the rows of joint constraints.

    A weighted budget holds far more draws than its size suggests. The search's own moves trade a
    few draws at a time, which is too little here.
    """
    brief_search(search)
    has_joint_rows = any(chance.is_joint for chance in search.chances)
    if search.best is not None and has_joint_rows and _is_plain_and_convex(search):
        with suppress(GaveUp):
            in_focus(search, search.best.x, _rebalanced)


def _rebalanced(search: Search, x: Array) -> Point | None:
    pool, point = finish_continuous(search, x, rounds=1)
    return None if point is None else rebalance(pool, point)


def _is_plain_and_convex(search: Search) -> bool:
    return search.is_plain and search.problem.nonconvex is None


def _without_proof(method: Callable[[Search], None], search: Search) -> None:
    """A proof would speak of the draws alone, so the full method runs only where it may gain."""
    _briefly(search)
    if search.best is None:
        method(search)
    elif search.program.is_discrete and not search.is_settled:
        with search.clock.allowance(_WORK_WITH_INTEGERS):
            method(search)


class RareSearch:
    """It solves one part of a task that has rare risks, and offers the answer to its search."""

    def __init__(self, search: Search, task: Task, check: FreshCheck) -> None:
        self._search, self._task, self._check = search, task, check
        self._problem = task.problem
        self._rare = task.assessed_by(Importance)
        self._draws = RareDraws(task, {c: self._first_budget(c) for c in self._rare})
        # The estimates at the latest point, and at the one before it.
        self._latest: dict[int, Estimate] = {}
        self._before: dict[int, Estimate] = {}
        self._x: Array | None = None
        # The latest point of a quick search that seemed safe.
        self._reserve: Point | None = None

    def run(self, method: Callable[[Search], None]) -> None:
        try:
            self._solve(method)
        finally:
            self._offer_reserve()

    def _offer_reserve(self) -> None:
        """A cautious design is better than none, as when time runs out. The gate checks it."""
        if self._search.best is not None or self._reserve is None:
            return
        checked = self._check(self._reserve.x)
        if all(own.is_within_error for own in checked.values()):
            self._search.offer(self._carried_over(self._reserve), waived=[*self._rare, *checked])

    def _solve(self, method: Callable[[Search], None]) -> None:
        if not (
            self._quickly(self._draws.widened(), brief_search)
            or self._quickly(self._draws.eased(), partial(_without_proof, method))
        ):
            self._search.why_no_answer = "No point meets the constraints on the draws."
            return
        clock = self._search.clock
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            self._approach()
            if self._reserve is not None and clock.seconds_left < clock.kept_back:
                # A better answer would need a fine estimate of its own, which would not fit.
                raise OutOfTime
            with suppress(_Astray):
                self._finish(method, may_leave=attempt < _MOST_ATTEMPTS)
                return

    def _approach(self) -> None:
        """Search quickly and aim the draws again, until the risks are near those allowed."""
        for _ in range(_MOST_QUICK_SEARCHES):
            if all(map(self._has_settled, self._rare)):
                return
            if not self._quickly(self._draws.weighted(_QUICK_SHARE, self._x), _briefly):
                return

    def _has_settled(self, c: int) -> bool:
        risk = self._latest[c].risk
        asked = self._problem.chances[c].risk
        has_stayed = c in self._before and self._before[c].risk <= asked / _NEAR
        return risk <= _NEAR * asked and (risk >= asked / _NEAR or has_stayed)

    def _quickly(self, problem: Problem, method: Callable[[Search], None]) -> bool:
        """Returns whether it has found a point, whose failures the next draws then aim at."""
        part = self._on(problem)
        method(part)
        if part.best is None:
            return False
        with part.clock.rehearsing_the_last_check(_TIME_OF_A_FINE_ESTIMATE):
            self._look_at(part.best.x, is_rough=True)
        if all(map(self._seems_safe, self._rare)):
            self._reserve = part.best
        return True

    def _seems_safe(self, c: int) -> bool:
        found = self._latest[c]
        highest = found.risk + _ERRORS_IN_HAND * found.standard_error
        return found.flaw is None and highest <= self._problem.chances[c].risk

    def _finish(self, method: Callable[[Search], None], may_leave: bool) -> None:
        """Solve on the full number of draws, and correct the budgets by fresh estimates.

        If it `may_leave`, it raises `_Astray` at an answer that needs other draws.
        """
        search = self._search
        part = self._on(self._draws.weighted(1.0, self._x))
        part.explains = search.explains
        has_few_draws = part.program.is_discrete or self._rare.keys() & self._problem.with_recourse
        too_far = _ASTRAY_ON_FEW_DRAWS if has_few_draws else _ASTRAY

        def check(x: Array) -> dict[int, FreshRisk]:
            self._look_at(x, is_rough=False)
            risks = {c: self._as_share(c, part.chances[c].risk) for c in self._rare}
            is_astray = any(own.found > too_far * own.asked for own in risks.values())
            if is_astray and may_leave and part.best is None:
                raise _Astray
            return self._check(x) | risks

        def solve(own: Search) -> None:
            # After a correction of the budgets, the last point only has to be moved a little.
            is_smooth = _is_plain_and_convex(own) and not own.program.is_discrete
            if own.start is not part.start and own.start is not None and is_smooth:
                with suppress(GaveUp):
                    finish_exactly(own, own.start, _FINISHING_ROUNDS)
            if own.best is None:
                _without_proof(method, own)

        checked = [*self._rare, *self._task.assessed_by(FreshDraws)]
        try:
            solve_and_correct(part, solve, checked, check)
        finally:
            search.take_notes_from(part)
            if part.best is not None:
                search.offer(self._carried_over(part.best), waived=checked)
        if part.best is None:
            self._explain(part.closest)

    def _explain(self, closest: Array | None) -> None:
        """Add what the estimates show to the reason why there is no answer."""
        search, notes = self._search, []
        # A count of plain draws would say that this point holds always.
        search.closest = None
        if closest is not None:
            self._look_at(closest, is_rough=False)
        for c, found in self._latest.items():
            name = self._problem.chances[c].name
            if found.flaw is not None:
                notes.append(f"The risk of {name} cannot be estimated: {found.flaw}.")
            elif closest is not None and found.risk > self._problem.chances[c].risk:
                notes.append(f"At the closest point, {name} has a risk of about {found.risk:.2g}.")
        search.why_no_answer = " ".join([search.why_no_answer, *notes])

    def _look_at(self, x: Array, is_rough: bool) -> None:
        """Estimate the risks at x, and aim the next draws at its failures."""
        problem, options = self._problem, self._task.options
        # The first estimate is not cut short, since without one there can be no answer.
        clock = self._search.clock if self._latest else None
        latest = {}
        for c, own in self._rare.items():
            effort = effort_for(problem, c, is_rough)
            rng = self._draws.rngs[c]
            latest[c] = estimate_at(problem, c, own.terms, x, options, rng, effort, clock)
        self._x, self._before, self._latest = x[: problem.program.size], self._latest, latest
        for c, found in self._latest.items():
            self._draws.aims[c].follow(found)

    def _errors_in_hand(self, c: int) -> float:
        """By how many standard errors the search's estimate must stay below the allowed risk."""
        confidence = self._rare[c].confidence
        if confidence is None:
            return -_OVERSHOOT
        return NormalDist().inv_cdf(confidence) + _ERRORS_IN_HAND

    def _first_budget(self, c: int) -> float:
        """The risk in the middle of the correction's window."""
        precision = effort_for(self._problem, c).precision
        return self._problem.chances[c].risk * (1 - (_WINDOW + self._errors_in_hand(c)) * precision)

    def _as_share(self, c: int, share: float) -> FreshRisk:
        """The latest estimate, in the units in which the risk that was asked for is this share.

        It is raised so that the top of the correction's window is the most that may be accepted.
        """
        found = self._latest[c]
        asked = self._problem.chances[c].risk
        error = _WINDOW * max(found.standard_error, effort_for(self._problem, c).precision * asked)
        risk = found.risk + self._errors_in_hand(c) * found.standard_error + error
        if found.flaw is not None:
            risk = max(risk, _RISK_IF_FLAWED * asked + error)
        return FreshRisk(risk * share / asked, share, error * share / asked, found.draws)

    def _lift(self, problem: Problem) -> Lifted:
        return lifted(with_margins(problem), self._search.masters.needs_tangents)

    def _on(self, problem: Problem) -> Search:
        lift = self._lift(problem)
        return self._search.on(lift.problem, None if self._x is None else lift.point(self._x))

    def _carried_over(self, point: Point) -> Point:
        """A point of a weighted problem, whose first scenarios of recourse are the task's own."""
        stage, recourse = self._problem.stage, point.recourse
        x = point.x[: self._problem.program.size]
        if stage is not None and recourse is not None:
            recourse = recourse[: stage.count]
            x = stage.priced(x, recourse)
        x = self._lift(self._problem).point(x)
        return Point(x, self._search.program.objective(x), point.duals, recourse)
