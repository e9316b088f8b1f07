"""A first stage is found here as a planner would: on a cautious scenario, by bisection."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.few_scenarios import FewScenarios
from ..masters.base import Limits
from ..recourse.policy import given_up
from ..requirements import WithRecourse
from ..running.stops import Unbounded
from .probabilities import offer_with_shares
from .state import Search

# The cautious scenario lies at least this many deviations from the mean; a high risk needs none.
_LEAST_FACTOR = -1.0
# It lies at most this far, since a sample seldom has a scenario beyond that.
_MOST_FACTOR = 5.0
_BISECTIONS = 6
# They end sooner once a safe point and an unsafe one differ by this share of the objective.
_CLOSE = 0.02
# Flipping binaries may add this share to the work.
_SHARE_FOR_FLIPS = 0.3
# An integer solve of one scenario is hard if it takes this much work, about a second.
_HARD_WORK = 1_000.0
# Its relaxation is weak if it falls short by this share.
_WEAK = 0.15
# Between two points with the same integers a step checks few scenarios, so it can take many.
_STEPS_ALONG_A_LINE = 18
# They end where a row holds only by the tolerance, so the point moves this share of the way back.
_STEP_BACK = 1e-5
# It moves at least so many tolerances, or two rows could each use theirs to beat the optimum.
_TOLERANCES_BACK = 10.0
# With integers many scenarios start to fail at one point. So many of them then speak for all.
_PROBED = 6
# Real scenarios join the model in at most so many rounds, since each makes it slower.
_MOST_ROUNDS = 16
# So many join at a time, as a few often stand for all that fail.
_ADDED_AT_ONCE = 2
# A guess is not worth an exact integer solve.
_LIMITS = Limits(nodes=20_000, gap=2e-3, work=10_000.0)
# A check starts with so many scenarios, and doubles them until its verdict is plain.
_FIRST_BATCH = 16
# It is plain once the failures are this many standard errors from what the budget allows.
_PLAIN = 2.5
# Two safe points are compared by the cost of their recourse in so many scenarios.
_SCENARIOS_FOR_COST = 100


@dataclass(eq=False)
class Trial:
    """A first stage, and what the scenarios that were checked say of it."""

    x: Array
    scenarios: Array
    # For each of them, the constraints that it gives up, and whether it has no recourse at all.
    dropped: Array
    is_lost: Array
    is_safe: bool
    # An estimate of its objective, once that is needed.
    value: float | None = None


class SafetyFactor:
    """`search_others` searches a model that has chance constraints on its first stage alone."""

    def __init__(self, search: Search, search_others: Callable[[Search], None]) -> None:
        self._search, self._search_others = search, search_others
        self._requirement = search.requirement(WithRecourse)
        self._stage, self._few = self._requirement.stage, FewScenarios(search.problem)
        # A generator of its own leaves the draws of the other moves as they are.
        self._order = np.random.default_rng(0).permutation(np.flatnonzero(self._stage.weights))
        # The real scenarios in the model: those that keep all rows, and those with the ordinary.
        self._kept: list[int] = []
        self._served: list[int] = []
        self._began, self._until = search.clock.work, np.inf
        self._trials: dict[bytes, Trial] = {}
        # Whether each point that was offered proved feasible.
        self._offered: dict[bytes, bool] = {}
        # The factor of the best safe point, and the highest that left any point.
        self.factor, self._highest = 0.0, -np.inf

    def run(self, enough_work: float = np.inf) -> None:
        """After `enough_work` no scenario is added, and a bisection ends at its first answer."""
        self._until = self._began + enough_work
        search, stage = self._search, self._stage
        is_free = search.problem.seen_by_recourse() & ~search.program.integer
        is_free[stage.cost_column] &= stage.cost is None
        if not stage.chances:
            self._add_scenarios(None)
        elif search.program.is_discrete and is_free.any():
            # Integer solves are dear, so the continuous variables supply the caution if they can.
            self.bisect(self.guess(0.0))
            if self.factor:
                self.bisect(self.guess(self.factor))
            if stage.cost is None:
                self.flip_binaries()
        else:
            self.bisect()
        if search.best is None and stage.chances:
            self._add_scenarios(min(self._highest, 1.0) if self._highest > -np.inf else None)

    def has_weak_relaxation(self) -> bool:
        """Whether even a few scenarios need long branching, as the rows of a big M do."""
        search = self._search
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
        return self._solve(program)

    def _solve(self, program: Program) -> Array | None:
        search = self._search
        others = search.on(search.problem.first_stage().with_program(program))
        if not others.chances:
            point = search.solve(program, _LIMITS, offers=False)[1]
            return None if point is None else point.x
        # A few scenarios may leave it unbounded where all do not.
        with suppress(Unbounded):
            self._search_others(others)
        return None if others.best is None else others.best.x[: search.program.size]

    def bisect(self, integers: Array | None = None) -> None:
        """With a recourse cost, the best factor may lie above the least safe one."""
        program, has_cost = self._search.program, self._stage.cost is not None
        low, high, least = _LEAST_FACTOR, _MOST_FACTOR, np.inf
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
                    low, unsafe, self._highest = factor, trial, max(self._highest, factor)
            elif (value := self._estimate(trial)) < least or not has_cost:
                if safe:
                    low, high = (low, self.factor) if factor < self.factor else (self.factor, high)
                self.factor, least = factor, value
                safe.append(trial)
                if self._search.best is None:
                    self.offer(trial)
            else:
                low, high = (factor, high) if factor < self.factor else (low, factor)
            if self._search.best is not None and self._search.clock.work > self._until:
                return
            if safe and unsafe is not None:
                left = program.objective(safe[-1].x) - program.objective(unsafe.x)
                if left <= _CLOSE * objective_size(program, least):
                    break
        safe.sort(key=self._estimate)
        if safe and unsafe is not None:
            middle = self.between(unsafe, safe[0])
            if self._estimate(middle) < self._estimate(safe[0]):
                safe.insert(0, middle)
        for trial in safe:
            if self.offer(trial):
                return

    def flip_binaries(self) -> None:
        """Take each flip that lets fewer scenarios fail at no cost, and then spend the room won."""
        search, program, solver = self._search, self._search.program, self._requirement.solver
        is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
        columns = np.flatnonzero(is_binary & search.problem.seen_by_recourse())
        weights = self._stage.weights[self._order]
        until = search.clock.work + _SHARE_FOR_FLIPS * (search.clock.work - self._began)
        while (before := search.best) is not None and search.clock.work < until:
            start = trial = self.check(before.x, is_hasty=False)
            for column in columns:
                x, failing = trial.x.copy(), self._order[trial.dropped.any(axis=1)]
                x[column] = 1 - x[column]
                if search.clock.work >= until or not len(failing):
                    break
                if program.objective(x) > before.objective or not search.meets_program(x):
                    continue
                keeps_all = np.zeros((len(failing), trial.dropped.shape[1]), dtype=bool)
                if not solver.feasible(x, failing, keeps_all).any():
                    continue
                other = self.check(x)
                if other.is_safe and len(other.scenarios) < len(weights):
                    other = self.check(x, is_hasty=False)
                if other.is_safe and (weights @ (1.0 * other.dropped - trial.dropped)).sum() < 0:
                    trial = other
            if trial is not start:
                self.bisect(trial.x)
            if not search.is_better(search.best, before):
                return

    def _estimate(self, trial: Trial) -> float:
        """The objective, with the recourse's cost from the first scenarios."""
        if trial.value is not None:
            return trial.value
        stage, x = self._stage, trial.x.copy()
        if stage.cost is not None:
            solver, scenarios = self._requirement.solver, self._order[:_SCENARIOS_FOR_COST]
            recourse = solver.cheapest(x, scenarios, given_up(solver, x, scenarios)[0])
            costs = stage.costs(x, recourse, scenarios)
            x[stage.cost_column] = np.average(costs, weights=stage.weights[scenarios])
        trial.value = float(np.nan_to_num(self._search.program.objective(x), nan=np.inf))
        return trial.value

    def _trial(self, factor: float | None, integers: Array | None = None) -> Trial | None:
        """Scenarios without any recourse join the model, since no budget forgives them."""
        while (x := self.guess(factor, integers)) is not None:
            if x.tobytes() not in self._trials:
                self._trials[x.tobytes()] = self.check(x)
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
            elif trial.is_safe and self.offer(trial):
                return
            else:
                trial = self.check(trial.x, is_hasty=False) if trial.is_safe else trial
                failing = trial.scenarios[trial.dropped.any(axis=1)]
            if not len(failing) or self._search.clock.work > self._until:
                return
            before = len(self._kept)
            self._kept += failing[:_ADDED_AT_ONCE].tolist()
            failing = failing[_ADDED_AT_ONCE:]

    def check(self, x: Array, is_hasty: bool = True) -> Trial:
        """A hasty check stops once its verdict is very likely."""
        order, budgets = self._order, self._budgets(x)
        weights, chances = self._stage.weights[order], len(budgets)
        dropped, is_lost = np.zeros((0, chances), dtype=bool), np.zeros(0, dtype=bool)
        while True:
            done = len(is_lost)
            batch = order[done : max(2 * done, _FIRST_BATCH) if is_hasty else None]
            more = given_up(self._requirement.solver, x, batch)
            dropped, is_lost = np.vstack([dropped, more[0]]), np.append(is_lost, more[1])
            seen = weights[: len(is_lost)]
            failing, expected = seen @ dropped, budgets * seen.sum()
            error = _PLAIN * np.sqrt(budgets * (seen @ seen))
            is_unsafe = is_lost.any() or (failing > np.minimum(budgets, expected + error)).any()
            is_plainly_safe = chances > 0 and (failing < expected - error).all()
            if is_unsafe or is_plainly_safe or len(seen) == len(order):
                return Trial(x, order[: len(seen)], dropped, is_lost, not is_unsafe)

    def _budgets(self, x: Array) -> Array:
        """The share that may fail of each constraint with recourse."""
        problem = self._search.problem
        chances = problem.at_risks(problem.risks_at(x)).chances
        shares = [chances[c].budget / chances[c].total_mass for c in self._stage.chances]
        return np.array(shares) * (1 + 1e-12)

    def between(self, unsafe: Trial, safe: Trial) -> Trial:
        """The last safe point on the line, found on the scenarios on which its ends disagree."""
        program = self._search.program
        if (unsafe.x != safe.x)[program.integer].any() or program.ordered_sets:
            return safe
        low, high = (
            own if len(own.scenarios) == len(self._order) else self.check(own.x, is_hasty=False)
            for own in (unsafe, safe)
        )
        if low.is_safe or not high.is_safe:
            return low if low.is_safe else high
        weights, solver, before = self._stage.weights[self._order], self._requirement.solver, 0
        for _ in range(_STEPS_ALONG_A_LINE):
            x, dropped, is_lost = (low.x + high.x) / 2, high.dropped.copy(), high.is_lost.copy()
            differ = (low.dropped != high.dropped).any(axis=1) | low.is_lost
            is_a_jump, before = differ.sum() == before > _PROBED, differ.sum()
            if is_a_jump and given_up(solver, x, self._order[differ][:_PROBED])[0].any(1).all():
                low = replace(low, x=x)
                continue
            found = given_up(solver, x, self._order[differ])
            dropped[differ], is_lost[differ] = found
            is_safe = not is_lost.any() and bool((weights @ dropped <= self._budgets(x)).all())
            middle = Trial(x, self._order, dropped, is_lost, is_safe)
            low, high = (low, middle) if is_safe else (middle, high)
        back, least = safe.x - high.x, _TOLERANCES_BACK * program.tolerance
        share = max(_STEP_BACK, least / np.abs(back).max(initial=least))
        return replace(high, x=high.x + share * back, value=None)

    def offer(self, trial: Trial) -> bool:
        """Whether it is feasible, or else is plainly no gain."""
        search = self._search
        point = search.point_at(trial.x)
        is_no_gain = self._stage.cost is None and not search.is_better(point, search.best)
        if is_no_gain:
            return True
        if (key := trial.x.tobytes()) not in self._offered:
            self._offered[key] = trial.is_safe and offer_with_shares(search, point)
        return self._offered[key]


def with_first_integers(program: Program, x: Array) -> Program:
    """The program with the integers of the first stage x, whose columns are its first."""
    is_fixed = program.integer & (np.arange(program.size) < len(x))
    values = np.pad(x, (0, program.size - len(x)))
    lower, upper = (np.where(is_fixed, values, end) for end in (program.lower, program.upper))
    return replace(program, lower=lower, upper=upper, integer=program.integer & ~is_fixed)
