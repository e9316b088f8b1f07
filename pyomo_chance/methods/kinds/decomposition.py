"""Recourse is solved as a joint chance constraint whose rows, the Farkas rays, are found as needed.

A method chooses the discards on the rays that are known. The L-shaped method then finds the best
point for that choice, and new rays with it. That repeats while it gains (after Luedtke, 2014).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra.arrays import Array
from ...recourse.linear import LinearRecourse
from ...requirements import WithRecourse
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.cap_descent import CapDescent
from ...search.integer_cutting import solve_with_integers
from ...search.l_shaped import GAP, Cutting, Goal, Subproblems
from ...search.no_recourse import name_stranded_scenarios, note_closest
from ...search.probabilities import offer_with_shares
from ...search.state import Search
from .choices import Choices
from .decomposition_bound import RELAXATION_GAP, DecompositionBound
from .ray_walk import walk_on_rays
from .savings import spend_on_savings

# A round tries up to this many choices on the known rays, which take few scenarios' solves.
_MOST_CHOICES = 12
# It ends sooner if this many choices in a row bring nothing.
_IDLE_CHOICES = 3
# A choice that promises this share of the objective in vain has seen too few rays.
_FALSE_PROMISE = 0.01
# With a time limit, a choice that gains this share of the objective is finished at once.
_URGENT_GAIN = 0.02
# A smaller share of the objective is no gain.
_LEAST_GAIN = 1e-5
# Rounds have stopped gaining long before this, unless they only find new rays.
_MOST_ROUNDS = 40
# Rounds go on while they gain this share for a unit of work: 0.005% a second.
_WORTHWHILE_RATE = 5e-8
# With a time limit any gain counts, and this many rounds in a row may bring none.
_PATIENCE_WITH_TIME = 4
# Without any point, so many rounds may find neither that nor a ray.
_LAST_TRIES = 4
# The first point is wanted soon, so until there is one the mean cost is found only to this share.
_FIRST_GAP = 2e-2
# Where nothing may be given up, the gap is brought under half a percent whatever the work.
_PROVED_GAP = 4.7e-3
# A round with integers may always take this much work, about five seconds.
_LEAST_WORK_FOR_A_ROUND = 5_000.0
# With integers, a round is cheap if it takes less work than this.
_CHEAP_ROUND = 1_000.0
# A cheap round whose choice new rays refute counts as this much of a failure.
_REFUTED_CHEAPLY = 0.25
# A dearer one that still deserves a second try counts as this much.
_REFUTED_DEARLY = 0.5
# After this much work, a last round from a fresh start adds little to the time.
_WORK_BEFORE_A_FRESH_START = 1_500.0
# It pays only where at most so many scenarios fail, since more leave little to luck.
_FEW_FAILURES = 200
# Rounds on rays follow a descent under caps that took less work than this, about a second.
_CHEAP_DESCENT = 1_000.0
# A choice is only a guess, so its cost on the known cuts is found to this share.
_CHOICE_GAP = 2e-6


class Choosers(NamedTuple):
    """The methods that search the stand-in: as a rule, and when that finds nothing."""

    usual: Callable[[Search], None]
    in_need: Callable[[Search], None]
    # A method that the user has named gets no help from the moves of `auto`.
    is_auto: bool


class Decomposition:
    """A missing bound is put `radius` typical sizes away. `shared` has an earlier one's cuts."""

    def __init__(
        self,
        search: Search,
        choosers: Choosers,
        radius: float,
        has_time: bool,
        shared: Subproblems | None = None,
    ) -> None:
        self._search = search
        self._requirement = search.requirement(WithRecourse)
        self._stage = self._requirement.stage
        recourse = self._requirement.solver if shared is None else shared.recourse
        assert isinstance(recourse, LinearRecourse)
        self._recourse, self._chances = recourse, self._requirement.chances
        self._choosers, self._choose = choosers, choosers.usual
        self._may_save = self._stage.may_save and self._stage.cost is not None
        lower, upper = search.program.box(radius)
        self._boxed = search.problem.with_program(replace(search.program, lower=lower, upper=upper))
        self._has_time = has_time
        self._patience = _PATIENCE_WITH_TIME if has_time else 1
        self._worthwhile = 0.0 if has_time else _WORTHWHILE_RATE
        # Even with time to spare, the first answer must not wait for small gains.
        worthwhile = _WORTHWHILE_RATE if search.best is None else self._worthwhile
        self.subproblems = shared or Subproblems.of(
            recourse, self._chances, worthwhile, search.clock.work
        )
        # Every scenario gives up all that it may on its own, so these cuts hold at any answer.
        self._may_drop = recourse.may_drop
        self._relaxed = Cutting(self.subproblems, self._may_drop, self._offer_if_few_fail)
        self._bare = search.on(self._boxed.first_stage().with_chances(()))
        self._has_choices = bool(self._may_drop.any() or self._boxed.first_stage().chances)
        self._choices = Choices(search, self._boxed, recourse, self._relaxed.master)
        self._rays = self._choices.rays
        self._bound = DecompositionBound(search, self._bare, self._relaxed, self._choices, has_time)
        # What the best point gives up, and whether it was found only to the first gap.
        self._given_up = np.zeros_like(self._may_drop)
        self._is_rough = False

    def run(self) -> None:
        search, is_discrete = self._search, self._search.program.is_discrete
        search.log.phase = "relaxation"
        if (relaxed := self._relax()) is None:
            self._bound.by_cuts(with_integers=True)
            name_stranded_scenarios(search, self._relaxed.master.ray_rows)
            return
        self._bound.lowest = relaxed
        self._bound.by_cuts()
        search.log.phase = "recourse"
        if search.is_settled:
            return
        if self._has_choices:
            with suppress(GaveUp), search.clock.loose():
                self._find_first_rays(relaxed)
            if self._choosers.is_auto and self._requirement.has_only_caps and not is_discrete:
                relaxed = self._descend_under_caps(relaxed)
            else:
                self._choose_and_finish(relaxed.x)
            self._bound.tighten(self._given_up)
        elif is_discrete:
            with suppress(GaveUp), search.clock.loose():
                first = self._first_stage_at(relaxed.x)
                solve_with_integers(self._relaxed, first, relaxed.x, self._goal(), self._has_time)
        if not search.is_settled and (self._has_choices or is_discrete):
            self._bound.by_cuts(with_integers=True)
        if search.best is None and self._chances and search.explains:
            program = self._boxed.program.with_rows(*self._choices.ray_rows())
            note_closest(search, self._rays, program, relaxed.x)

    def polish(self) -> None:
        """Instead of `run`: keep the best point's integers, improve the rest, and bound it."""
        search = self._search
        assert search.best is not None
        if (relaxed := self._relax()) is None:
            return
        self._bound.lowest = relaxed
        self._find_first_rays(relaxed)
        self._rays.look_at(search.best.x, self._given_up)
        self._bound.by_cuts()
        self._check(search.best.x)
        self._bound.tighten(self._given_up)
        self._bound.by_cuts()

    def improve(self, x: Array, given_up: Array) -> None:
        """Instead of `run`: only the rounds, from x and a first choice, and no bound."""
        scenarios = np.flatnonzero(self._stage.weights)
        self._given_up = given_up
        self._recourse.feasible(x, scenarios, np.zeros_like(given_up[scenarios]))
        self._finish(x, given_up)
        self._make_rounds(x)

    def _relax(self) -> Point | None:
        bare, best = self._bare, self._search.best
        program = bare.program.relaxed()
        if self._has_choices and best is not None and self._stage.cost is None:
            # A pass would only confirm that the ordinary rows can hold, which is known.
            return self._relaxed.estimate(bare, program, best.x, GAP)
        if self._has_choices:
            goal = Goal(_FIRST_GAP)
        elif bare.program.is_discrete:
            goal = Goal(RELAXATION_GAP, proved_gap=RELAXATION_GAP)
        else:
            goal = Goal(GAP / 2, proved_gap=_PROVED_GAP)
        return self._relaxed.start(bare, program, None if best is None else best.x, goal)

    def _descend_under_caps(self, point: Point) -> Point:
        """Returns the point that came closest to meeting them."""
        search, clock = self._search, self._search.clock
        # The first rays often prove that no point meets the caps.
        self._rays.look_at(point.x, self._given_up)
        self._bound.by_cuts()
        began = clock.work
        if not search.is_settled:
            with suppress(GaveUp):
                descent = CapDescent(search, self._bare, self.subproblems)
                point = descent.run(point, self._has_time)
        if search.best is not None:
            self._given_up = self._requirement.failing_at(search.best)
        if self._has_time or clock.work - began < _CHEAP_DESCENT:
            self._choose_and_finish(point.x)
        return point

    def _choose_and_finish(self, x: Array) -> None:
        search, clock = self._search, self._search.clock
        is_discrete, is_auto = search.program.is_discrete, self._choosers.is_auto
        has_random_effects = not (self._recourse.has_fixed_slopes or self._recourse.has_own_rays)
        if search.best is not None and is_discrete and has_random_effects and is_auto:
            with suppress(GaveUp), clock.loose():
                walk_on_rays(search, self._choices, self._recourse, self._check)
        if search.best is not None and is_discrete:
            # What the best point gives up is known to leave an answer, as no other choice is yet.
            with suppress(GaveUp), clock.loose(), clock.allowance(self._work_for_a_round):
                self._finish(search.best.x, self._given_up)
        self._make_rounds(x)
        if search.best is not None and is_auto and not (search.is_settled or is_discrete):
            with suppress(GaveUp), clock.loose():
                self._leave_local_optimum(search.best)
        if search.best is not None and self._is_rough:
            with suppress(GaveUp), clock.loose():
                self._finish(search.best.x, self._given_up)
        if search.best is not None and self._may_save and not search.is_settled:
            with suppress(GaveUp), clock.loose():
                spend_on_savings(search, self._choices, self._recourse, self._finish)

    def _make_rounds(self, x: Array) -> None:
        """Choose and finish, until too many rounds in a row have brought nothing."""
        search = self._search
        clock = self._search.clock
        failures = 0.0
        for _ in range(_MOST_ROUNDS):
            if search.is_settled or failures >= self._patience:
                return
            before = search.best
            known = len(self._recourse.rays)
            began = clock.work
            search.log.phase = "recourse"
            with suppress(GaveUp), clock.loose(), clock.allowance(self._work_for_a_round):
                x = self._round(x if before is None else before.x)
            has_learnt = len(self._recourse.rays) > known
            work = clock.work - began
            if search.best is None:
                if not has_learnt:
                    failures += self._patience / (_LAST_TRIES if self._choosers.is_auto else 1)
                    self._choose = self._choosers.in_need
                    self._rays.recharge(search.rng)
            elif _gains(search.best, before, max(_LEAST_GAIN, self._worthwhile * work)):
                failures, self._choose = 0.0, self._choosers.usual
            else:
                # A choice that new rays refuted took few solves, and the next one knows them.
                is_refuted = has_learnt and search.best is before
                failures += self._weight_of_a_refuted_round(work) if is_refuted else 1.0
                self._rays.widen()

    def _leave_local_optimum(self, best: Point) -> None:
        """One last round, whose choice does not just go on from the last ones."""
        has_few_failures = any(chance.budget <= _FEW_FAILURES for chance in self._chances)
        if not self._recourse.has_fixed_slopes:
            # Random slopes give many local optima, and only a longer search gets out of them.
            self._choose = self._choosers.in_need
            self._round(best.x, choices=1)
        elif has_few_failures and self._search.clock.work > _WORK_BEFORE_A_FRESH_START:
            self._round(best.x, starts_afresh=True)

    def _weight_of_a_refuted_round(self, work: float) -> float:
        """How much of a failure it counts as."""
        if not self._search.program.is_discrete:
            # Without a cost, the round has probed several choices.
            return _REFUTED_DEARLY if self._stage.cost is None else _REFUTED_CHEAPLY
        if work < _CHEAP_ROUND:
            return _REFUTED_CHEAPLY
        # A scenario's own rays say little far from their point, so a first choice often misleads.
        return _REFUTED_DEARLY if self._recourse.has_own_rays else 1.0

    @property
    def _work_for_a_round(self) -> float:
        """Integer masters can take any amount, so beside an answer they get what has been spent."""
        search = self._search
        if search.best is None or not search.program.is_discrete:
            return np.inf
        return max(search.clock.work, _LEAST_WORK_FOR_A_ROUND)

    def _find_first_rays(self, relaxed: Point) -> None:
        """Find the first rays of the chance constraints, at the optimum without those."""
        x = relaxed.x
        scenarios = np.flatnonzero(self._stage.weights)
        if relaxed.recourse is not None:
            scenarios = scenarios[self._requirement.failing_at(relaxed)[scenarios].any(axis=1)]
        kept = np.zeros_like(self._may_drop[scenarios])
        has_one = self._recourse.feasible(x, scenarios, kept, hasty=relaxed.recourse is None)
        if relaxed.recourse is not None:
            self.subproblems.is_suspect[scenarios[~has_one]] = True
        if self._search.best is not None:
            self._given_up = self._requirement.failing_at(self._search.best)

    def _offer_if_few_fail(self, point: Point) -> None:
        """A point of the relaxation may happen to be an answer."""
        if not self._is_promising(point):
            return
        dropped = self._may_drop
        if point.recourse is not None and dropped.any():
            dropped = self._requirement.failing_at(point)
        pairs = zip(self._chances, dropped.T, strict=True)
        if all(c.mass_of(np.flatnonzero(own)).sum() <= c.budget for c, own in pairs):
            self._offer(point, dropped)

    def _is_promising(self, point: Point) -> bool:
        best = self._search.best
        is_no_worse = best is None or not self._search.is_better(best, point)
        return is_no_worse and self._search.meets_program(point.x)

    def _offer(self, point: Point, dropped: Array) -> None:
        search, before = self._search, self._search.best
        if not self._is_promising(point):
            return
        is_a_choice = self._may_save or len(self._chances) > 1
        known = None if point.recourse is None else point.recourse.copy()
        chosen = dropped if is_a_choice or (known is not None and not self._chances) else None
        offer_with_shares(search, self._requirement.decided(point, chosen, known))
        if search.best is not before:
            self._given_up = dropped
            self.subproblems.worthwhile = self._worthwhile

    def _goal(self, gap: float = GAP) -> Goal:
        return Goal(gap, np.inf if self._search.best is None else self._search.best.objective)

    def _first_stage_at(self, x: Array) -> Search:
        return self._search.on(self._choices.problem_at(x).first_stage())

    def _round(self, x: Array, choices: int = _MOST_CHOICES, starts_afresh: bool = False) -> Array:
        """Choose what to give up, as well as the known rays allow, and finish with that."""
        search = self._search
        best = self._search.best
        idle = 0
        chosen, at = self._given_up, x
        self._rays.look_at(x, chosen)
        for _ in range(choices):
            self._bound.keep_up(self._given_up)
            start = None if best is None or (starts_afresh and best is search.best) else best.x
            near = self._choices.point(self._choose, start)
            if near is None:
                break
            dropped = self._choices.at(near)
            if search.program.is_discrete:
                # Estimating a choice would take as many integer masters as finishing it does.
                self._finish(near, dropped)
                self._rays.look_at(near, dropped)
                return near
            cutting = Cutting(self.subproblems, dropped)
            first = self._first_stage_at(near)
            goal = Goal(_CHOICE_GAP, np.inf if best is None else best.objective)
            point = cutting.probe(first, first.program, near, goal)
            self._choices.learn_cost_from(cutting.master)
            idle = 0 if point is not None and _gains(point, best) else idle + 1
            if point is not None and not idle:
                best, at, chosen = point, near, dropped
            elif _gains(search.point_at(near), best, _FALSE_PROMISE):
                self._rays.widen()
            has_news = self._rays.look_at(near if point is None else point.x, dropped)
            if idle >= (_IDLE_CHOICES if has_news else 1) or self._is_urgent(best):
                break
        if best is search.best:
            if best is None:
                self._bound.by_cuts(with_integers=True)
            return x
        self._finish(at, chosen)
        return at if search.best is None else search.best.x

    def _is_urgent(self, estimate: Point | None) -> bool:
        """Whether it would be the first point, or a gain too large to risk to the time limit."""
        best = self._search.best
        if estimate is None or best is None:
            return estimate is not None
        return self._has_time and _gains(estimate, best, _URGENT_GAIN)

    def _check(self, x: Array) -> None:
        """Offer the best point that has the integers of x, if there is one."""
        self._finish(x, self._choices.at(x), keeps_integers=True)

    def _finish(self, x: Array, dropped: Array, keeps_integers: bool = False) -> None:
        search, before = self._search, self._search.best
        cutting = Cutting(self.subproblems, dropped, lambda point: self._offer(point, dropped))
        is_rough = before is None and self._stage.cost is not None
        first = self._first_stage_at(x)
        program = first.program.with_integers_at(x) if keeps_integers else first.program
        goal = self._goal(_FIRST_GAP if is_rough else GAP)
        try:
            if program.is_discrete:
                solve_with_integers(cutting, first, x, goal, self._has_time)
            else:
                cutting.solve(first, program, x, goal)
        finally:
            self._choices.learn_cost_from(cutting.master)
            self._is_rough = self._is_rough if search.best is before else is_rough
        self._bound.keep_up(self._given_up)


def _gains(point: Point, before: Point | None, share: float = _LEAST_GAIN) -> bool:
    return before is None or before.objective - point.objective > share * abs(before.objective)
