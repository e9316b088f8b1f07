"""A first stage is found here as a planner would: on a cautious scenario, by bisection."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.few_scenarios import FewScenarios
from ..masters.base import Limits, Status
from ..requirements import WithRecourse
from ..running.stops import Unbounded
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from .checker import Checker, Trial
from .state import Search

# The cautious scenario lies at least this many deviations from the mean; a high risk needs none.
_LEAST_FACTOR = -1.0
# It lies at most this far, since a sample seldom has a scenario beyond that.
_MOST_FACTOR = 5.0
# So many bisections find the factor to a tenth of a deviation.
_BISECTIONS = 6
# They end sooner once a safe point and an unsafe one differ by this share of the objective.
_CLOSE = 0.02
# Where no cuts will improve the integers afterwards, they must be this close.
_CLOSE_IF_LAST = 0.002
# With more integers than this in each cut of the cost, an integer master takes minutes.
_MOST_INTEGERS_IN_A_CUT = 200
# A scenario that resembles the failing ones lies at most so many times as far out as their mean.
_FURTHEST = 8.0
# Where that scenario only gives known integers, it is moved by these factors.
_STRETCHES = (1.0, 1.5, 2.2)
# Flipping binaries may add this share to the work.
_SHARE_FOR_FLIPS = 0.3
# An integer solve of one scenario is hard if it takes this much work, about a second.
_HARD_WORK = 1_000.0
# After a solve of this much work, flipping binaries gains more than a second solve would.
_DEAR_WORK = 3_000.0
# Its relaxation is weak if it falls short by this share.
_WEAK = 0.15
# Real scenarios join the model in at most so many rounds, since each makes it slower.
_MOST_ROUNDS = 16
# So many join at a time, as a few often stand for all that fail.
_ADDED_AT_ONCE = 2
# A guess is not worth an exact integer solve.
_LIMITS = Limits(nodes=20_000, gap=2e-3, work=10_000.0)
# Before the first answer, it gets this share of the time that is left.
_SHARE_OF_THE_TIME = 0.5


class CautiousScenario:
    """`search_others` searches a model that has chance constraints on its first stage alone."""

    def __init__(self, search: Search, search_others: Callable[[Search], None]) -> None:
        self._search, self._search_others = search, search_others
        self._requirement = search.requirement(WithRecourse)
        self._stage = self._requirement.stage
        self._few = FewScenarios(search.problem)
        self._checker = Checker(search)
        # The real scenarios in the model: those that keep all rows, and those with the ordinary.
        self._kept: list[int] = []
        self._served: list[int] = []
        self._began, self._until = search.clock.work, np.inf
        self._trials: dict[bytes, Trial] = {}
        self._guesses: dict[Hashable, Array | None] = {}
        # The factor of the best safe point, and the highest that left any point.
        self.factor, self._highest = 0.0, -np.inf

    def run(self, enough_work: float = np.inf) -> None:
        """After `enough_work` no scenario is added, and a bisection ends at its first answer."""
        self._until = self._began + enough_work
        search, stage = self._search, self._stage
        if not stage.chances:
            self._add_scenarios(None)
        elif search.program.is_discrete and continuous_seen(search.problem):
            # Integer solves are dear, so the continuous variables supply the caution if they can.
            self.bisect(self.guess(0.0))
            if search.best is not None and search.clock.work > self._until:
                return
            if self.factor and not self._leaves_integers_to_flips:
                self.bisect(self.guess(self.factor))
            if stage.cost is None:
                self.flip_binaries()
        else:
            self.bisect()
        if search.best is None and stage.chances:
            self._add_scenarios(min(self._highest, 1.0) if self._highest > -np.inf else None)

    @property
    def _leaves_integers_to_flips(self) -> bool:
        search = self._search
        if search.best is None or search.clock.has_time_limit or self._stage.cost is not None:
            return False
        return search.clock.hardest_integer_solve > _DEAR_WORK

    def build_everything(self) -> None:
        """Offer the point with every integer at its upper bound, which survives most outages."""
        program = self._search.program
        if np.isfinite(program.upper[program.integer]).all():
            x = self._solve(with_first_integers(self.program(0.0), program.upper))
            if x is not None:
                self._checker.offer(self._checker.check(x))

    @property
    def _has_dense_cuts(self) -> bool:
        integers = self._search.problem.seen_by_recourse() & self._search.program.integer
        # Without a chance constraint there is no bisection that could take the masters' place.
        has_both = self._stage.cost is not None and bool(self._stage.chances)
        return has_both and bool(integers.sum() > _MOST_INTEGERS_IN_A_CUT)

    def beats_integer_masters(self) -> bool:
        """Whether cuts would be too dense, or even a few scenarios need long branching."""
        search = self._search
        if search.best is not None and self._has_dense_cuts:
            return True
        if search.best is None or search.clock.hardest_integer_solve < _HARD_WORK:
            return False
        point = search.solve(self.program(self.factor).relaxed(), offers=False)[1]
        shortfall = 0.0 if point is None else search.best.objective - point.objective
        return shortfall > _WEAK * objective_size(search.program, search.best.objective)

    def program(self, factor: float | None) -> Program:
        """Without a factor, it has no cautious scenario."""
        kept = self._stage.features[self._kept]
        kept = kept if factor is None else np.vstack([self._few.cautious(factor), kept])
        return self._few.program(kept, self._served)

    def guess(self, factor: float | None, integers: Array | None = None) -> Array | None:
        """The best first stage for the few scenarios, with these integers if they leave one."""
        program = self.program(factor)
        if integers is not None:
            x = self._solve(with_first_integers(program, integers))
            if x is not None:
                return x
        key = factor, tuple(self._kept), tuple(self._served)
        if key not in self._guesses:
            self._guesses[key] = self._solve(program)
        return self._guesses[key]

    def guesses_beside(self, point: Point) -> Iterator[Array]:
        """The best first stages for cautious scenarios that lie where an answer fails.

        The first lies so far out that, with the answer's integers, it costs what the answer does.
        """
        stage, few = self._stage, self._few
        weights = stage.weights * self._requirement.failing_at(point).any(axis=1)
        if not weights.any():
            return
        direction = weights @ stage.features / weights.sum() - few.mean
        low, high = 0.0, _FURTHEST
        for _ in range(_BISECTIONS):
            factor = (low + high) / 2
            program = few.program(few.towards(factor * direction))
            found = self._search.solve(with_first_integers(program, point.x), offers=False)[1]
            is_cheaper = found is not None and found.objective <= point.objective
            low, high = (factor, high) if is_cheaper else (low, factor)
        for stretch in _STRETCHES:
            if (x := self._solve(few.program(few.towards(stretch * low * direction)))) is not None:
                yield x

    def _solve(self, program: Program) -> Array | None:
        search = self._search
        others = search.on(search.problem.first_stage().with_program(program))
        if not others.chances:
            point = self._solve_in_time(program)
            return None if point is None else point.x
        # A few scenarios may leave it unbounded where all do not.
        with suppress(Unbounded):
            self._search_others(others)
        return None if others.best is None else others.best.x[: search.program.size]

    def _solve_in_time(self, program: Program) -> Point | None:
        """Until there is an answer, an integer solve leaves time to make one of its point."""
        search, clock = self._search, self._search.clock
        if search.best is None and program.is_discrete and clock.has_time_limit:
            hurried = replace(_LIMITS, seconds=_SHARE_OF_THE_TIME * clock.seconds_left)
            solution, point = search.solve(program, hurried, offers=False)
            if point is not None or solution.status is not Status.LIMIT:
                return point
            # With so little work, it stops at its first point.
            return search.solve(program, replace(_LIMITS, work=1.0), offers=False)[1]
        return search.solve(program, _LIMITS, offers=False)[1]

    def bisect(self, integers: Array | None = None) -> None:
        """With a recourse cost, the best factor may lie above the least safe one."""
        program = self._search.program
        has_cost = self._stage.cost is not None
        low, high, least = _LEAST_FACTOR, _MOST_FACTOR, np.inf
        close = _CLOSE_IF_LAST if self._has_dense_cuts else _CLOSE
        safe: list[Trial] = []
        unsafe = None
        for _ in range(_BISECTIONS):
            factor = (low + high) / 2
            if safe:
                is_above = has_cost and high - self.factor > self.factor - low
                factor = (self.factor + (high if is_above else low)) / 2
            trial = self._trial(factor, integers)
            if trial is None:
                if safe and factor < self.factor:
                    break
                high = factor
            elif not trial.is_safe:
                if safe and factor > self.factor:
                    high = factor
                else:
                    low = factor
                    unsafe = trial
                    self._highest = max(self._highest, factor)
            elif (value := self._checker.estimate(trial)) < least or not has_cost:
                if safe:
                    low, high = (low, self.factor) if factor < self.factor else (self.factor, high)
                self.factor, least = factor, value
                safe.append(trial)
                if self._search.best is None:
                    self._checker.offer(trial)
            else:
                low, high = (factor, high) if factor < self.factor else (low, factor)
            if self._search.best is not None and self._search.clock.work > self._until:
                return
            if safe and unsafe is not None:
                left = program.objective(safe[-1].x) - program.objective(unsafe.x)
                if left <= close * objective_size(program, least):
                    break
        safe.sort(key=self._checker.estimate)
        if safe and unsafe is not None:
            middle = self._checker.between(unsafe, safe[0])
            if self._checker.estimate(middle) < self._checker.estimate(safe[0]):
                safe.insert(0, middle)
        for trial in safe:
            if self._checker.offer(trial):
                return

    def flip_binaries(self) -> None:
        """Take each flip that lets fewer scenarios fail at no cost, and then spend the room won."""
        search, program, solver = self._search, self._search.program, self._requirement.solver
        is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
        columns = np.flatnonzero(is_binary & search.problem.seen_by_recourse())
        weights = self._stage.weights[self._checker.order]
        until = search.clock.work + _SHARE_FOR_FLIPS * (search.clock.work - self._began)
        while (before := search.best) is not None and search.clock.work < until:
            start = trial = self._checker.check(before.x, is_hasty=False)
            for column in columns:
                x = trial.x.copy()
                failing = self._checker.order[trial.dropped.any(axis=1)]
                x[column] = 1 - x[column]
                if search.clock.work >= until or not len(failing):
                    break
                if program.objective(x) > before.objective or not search.meets_program(x):
                    continue
                keeps_all = np.zeros((len(failing), trial.dropped.shape[1]), dtype=bool)
                if not solver.feasible(x, failing, keeps_all).any():
                    continue
                other = self._checker.check(x)
                if other.is_safe and len(other.scenarios) < len(weights):
                    other = self._checker.check(x, is_hasty=False)
                if other.is_safe and (weights @ (1.0 * other.dropped - trial.dropped)).sum() < 0:
                    trial = other
            if trial is not start:
                self.bisect(trial.x)
            if not search.is_better(search.best, before):
                return

    def _trial(self, factor: float | None, integers: Array | None = None) -> Trial | None:
        """Scenarios without any recourse join the model, since no budget forgives them."""
        while (x := self.guess(factor, integers)) is not None:
            if x.tobytes() not in self._trials:
                self._trials[x.tobytes()] = self._checker.check(x)
            trial = self._trials[x.tobytes()]
            lost = np.setdiff1d(trial.scenarios[trial.is_lost], self._served)
            if not len(lost) or len(self._served) >= _MOST_ROUNDS * _ADDED_AT_ONCE:
                return trial
            by_harm = lost[np.argsort(self._few.harm[lost], kind="stable")]
            self._served += np.unique(by_harm[[0, -1]]).tolist()
        return None

    def _add_scenarios(self, factor: float | None) -> None:
        """Where no factor is safe, real scenarios that fail show what the cautious one misses."""
        failing, before = np.empty(0, dtype=int), 0
        for _ in range(_MOST_ROUNDS):
            trial = self._trial(factor)
            if trial is None:
                del self._kept[before:]
            elif trial.is_safe and self._checker.offer(trial):
                return
            else:
                trial = self._checker.check(trial.x, is_hasty=False) if trial.is_safe else trial
                failing = trial.scenarios[trial.dropped.any(axis=1)]
            if not len(failing) or self._search.clock.work > self._until:
                return
            before = len(self._kept)
            self._kept += failing[:_ADDED_AT_ONCE].tolist()
            failing = failing[_ADDED_AT_ONCE:]


def with_first_integers(program: Program, x: Array) -> Program:
    """The program with the integers of the first stage x, whose columns are its first."""
    is_fixed = program.integer & (np.arange(program.size) < len(x))
    values = np.pad(x, (0, program.size - len(x)))
    lower, upper = (np.where(is_fixed, values, end) for end in (program.lower, program.upper))
    return replace(program, lower=lower, upper=upper, integer=program.integer & ~is_fixed)


def continuous_seen(problem: Problem) -> int:
    """How many continuous variables of the first stage the recourse depends on."""
    stage = problem.stage
    assert stage is not None
    is_seen = problem.seen_by_recourse() & ~problem.program.integer
    is_seen[stage.cost_column] &= stage.cost is None
    return int(is_seen.sum())
