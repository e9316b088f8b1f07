"""A first stage is checked here against the scenarios' recourse, on as few of them as will do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..recourse.policy import given_up
from ..requirements import WithRecourse
from .probabilities import offer_with_shares
from .state import Search

# A check starts with so many scenarios, and doubles them until its verdict is plain.
_FIRST_BATCH = 16
# It is plain once the failures are this many standard errors from what the budget allows.
_PLAIN = 2.5
# Two safe points are compared by the cost of their recourse in so many scenarios.
_SCENARIOS_FOR_COST = 100
# Between two points with the same integers a step checks few scenarios, so it can take many.
_STEPS_ALONG_A_LINE = 18
# They end where a row holds only by the tolerance, so the point moves this share of the way back.
_STEP_BACK = 1e-5
# It moves at least so many tolerances, or two rows could each use theirs to beat the optimum.
_TOLERANCES_BACK = 10.0
# With integers many scenarios start to fail at one point. So many of them then speak for all.
_PROBED = 6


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


class Checker:
    """It takes the scenarios in one random `order`, so that any two trials can be compared."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._requirement = search.requirement(WithRecourse)
        self._stage = self._requirement.stage
        # A generator of its own leaves the draws of the other moves as they are.
        self.order = np.random.default_rng(0).permutation(np.flatnonzero(self._stage.weights))
        # Whether each point that was offered proved feasible.
        self._offered: dict[bytes, bool] = {}

    def check(self, x: Array, is_hasty: bool = True) -> Trial:
        """A hasty check stops once its verdict is very likely."""
        order, budgets = self.order, self._budgets(x)
        weights, chances = self._stage.weights[order], len(budgets)
        dropped = np.zeros((0, chances), dtype=bool)
        is_lost = np.zeros(0, dtype=bool)
        while True:
            done = len(is_lost)
            batch = order[done : max(2 * done, _FIRST_BATCH) if is_hasty else None]
            more = given_up(self._requirement.solver, x, batch)
            dropped = np.vstack([dropped, more[0]])
            is_lost = np.append(is_lost, more[1])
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
            own if len(own.scenarios) == len(self.order) else self.check(own.x, is_hasty=False)
            for own in (unsafe, safe)
        )
        if low.is_safe or not high.is_safe:
            return low if low.is_safe else high
        weights = self._stage.weights[self.order]
        solver = self._requirement.solver
        before = 0
        for _ in range(_STEPS_ALONG_A_LINE):
            x = (low.x + high.x) / 2
            dropped = high.dropped.copy()
            is_lost = high.is_lost.copy()
            differ = (low.dropped != high.dropped).any(axis=1) | low.is_lost
            is_a_jump = differ.sum() == before > _PROBED
            before = differ.sum()
            if is_a_jump and given_up(solver, x, self.order[differ][:_PROBED])[0].any(1).all():
                low = replace(low, x=x)
                continue
            found = given_up(solver, x, self.order[differ])
            dropped[differ], is_lost[differ] = found
            is_safe = not is_lost.any() and bool((weights @ dropped <= self._budgets(x)).all())
            middle = Trial(x, self.order, dropped, is_lost, is_safe)
            low, high = (low, middle) if is_safe else (middle, high)
        back = safe.x - high.x
        least = _TOLERANCES_BACK * program.tolerance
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

    def estimate(self, trial: Trial) -> float:
        """The objective, with the recourse's cost from the first scenarios."""
        if trial.value is not None:
            return trial.value
        stage, x = self._stage, trial.x.copy()
        if stage.cost is not None:
            solver = self._requirement.solver
            scenarios = self.order[:_SCENARIOS_FOR_COST]
            recourse = solver.cheapest(x, scenarios, given_up(solver, x, scenarios)[0])
            costs = stage.costs(x, recourse, scenarios)
            x[stage.cost_column] = np.average(costs, weights=stage.weights[scenarios])
        trial.value = float(np.nan_to_num(self._search.program.objective(x), nan=np.inf))
        return trial.value
