"""The holdout guarantee tests a fixed sequence of candidates on scenarios that they have not seen.

From the training part alone, candidates are laid out from safest to boldest. Each constraint tests
them on the other part, and its first failure ends its sequence. A candidate whose risk is too high
can only pass if the first such candidate passed, which has probability at most 1 - confidence,
however many candidates there are.

Any point that is as safe as a candidate in every scenario has that candidate's guarantee, however
it was found: see `mixing`. So several constraints can stop at different candidates, and those that
ask for no guarantee are solved last, on all their scenarios and by their own routes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..recourse.policy import given_up
from ..requirements import WithRecourse
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.probabilities import offer_with_shares
from ..search.state import Search
from .candidates import Training, is_slack
from .free_probability import MARGINS, solve_and_test
from .held_out import HeldOut
from .mixing import groups_of, mixed_point

# The way from one candidate to the next is tested in this many steps.
_STEPS_BETWEEN = 48
# If the constraints' own stops leave no point, those beyond these quantiles of them are held back.
_HELD_BACK_TO = (1.0, 0.75, 0.5, 0.25)
# If a constraint without a guarantee is in the way, all go back to these shares of the first stop.
_RETREATS = (0.9, 0.75, 0.5, 0.0)

# The failing scenarios of each constraint.
Failing = list[Array]


@dataclass(frozen=True, eq=False)
class Certification:
    """All that the holdout guarantee needs to answer one search."""

    search: Search
    # The search that the candidates are tested on. It is the same one, unless another constraint's
    # ambiguity set had to be built anew, from the training scenarios alone.
    tested: Search
    # From a point of that search to one of this.
    carried_over: Callable[[Array], Array]
    tests: dict[int, HeldOut]
    # How the constraints without a guarantee are solved, and which of them fresh draws judge.
    solve_others: Callable[[Search], None]
    checked: list[int]

    def by_sequence(self, method: Callable[[Search], None] | None) -> None:
        """Offer the points that pass. Without a `method`, quick searches find the candidates."""
        tested, tests = self.tested, self.tests
        trained = self._training(method)
        may_mix = len(tests) > 1 and tested.problem.stage is None and not self._guards
        trained = trained.with_shared_loadings_fixed() if may_mix else trained
        groups = groups_of(trained.problem, list(tests)) if may_mix else [list(tests)]
        sequence = _Sequence(tested, tests, groups)
        try:
            sequence.test_all(trained.candidates())
        finally:
            self.search.why_no_answer = sequence.why_no_answer
            tested.log.phase = "certified"
            # Like the final recount, this is not cut short by the clock.
            with tested.clock.until(np.inf):
                for point in sequence.passed_by_all() if self._takes_candidates else ():
                    if self.search.offer(point, waived=self._guards):
                        break
        if len(groups) > 1 or self._has_others:
            self.search.log.phase = "mixing"
            for anchors in sequence.anchors(may_retreat=self._has_others):
                if self._offer_as_safe_as(anchors, {}):
                    return

    def with_variable_probabilities(self, method: Callable[[Search], None]) -> None:
        tested = self.tested

        def upper_limits(x: Array) -> dict[int, float]:
            failing, limits = _failing_among(tested, None)(x)[0], {}
            for c, test in self.tests.items():
                limit = test.upper_limit(failing[c], 1 - (1 - test.confidence) / len(MARGINS))
                limits[c] = max(limit, len(failing[c]) / test.total)
            return limits

        def offer(point: Point, limits: dict[int, float]) -> None:
            if self._takes_candidates:
                with tested.clock.until(np.inf):
                    offer_with_shares(
                        self.search, replace(point, recourse=None), limits, self._guards
                    )
            if self._has_others:
                self._offer_as_safe_as({c: [point.x] for c in self.tests}, limits)

        solve_and_test(self.search, self._training(method).problem, method, upper_limits, offer)

    @property
    def _takes_candidates(self) -> bool:
        """Whether a candidate that has passed its tests needs no more than a count."""
        return self.tested is self.search and not self.checked

    @property
    def _guards(self) -> list[int]:
        """The guard of the decision rules, if it is tested as a part of what it guards."""
        guard, chances = self.search.problem.guard, self.search.chances
        return (
            [guard] if guard is not None and any(chances[c].is_guarded for c in self.tests) else []
        )

    @property
    def _has_others(self) -> bool:
        problem = self.search.problem
        has_own_stage = problem.stage is not None and not self.tests.keys() & problem.with_recourse
        return has_own_stage or len(self.tests) + len(self._guards) < len(problem.chances)

    def _training(self, method: Callable[[Search], None] | None) -> Training:
        """Tables of one length are split alike, since they may be columns of the same data."""
        problem, rates = self.tested.problem, {}
        seen = list(problem.chances)
        parts = {test.total: test.training for test in self.tests.values()}
        for c, chance in enumerate(seen):
            if chance.masses is None and chance.count in parts and not chance.is_cone:
                seen[c] = chance.on(parts[chance.count], 0).at_risk(chance.risk)
                if chance.probability_column is None and not chance.is_guard:
                    rates[c] = self.tests[c].rate if c in self.tests else chance.risk
        problem = problem.with_chances(seen)
        if (stage := problem.stage) is not None:
            is_even = stage.always.masses is None and np.ptp(stage.weights) == 0
            stage = stage.on(parts[stage.count]) if stage.count in parts and is_even else stage
            # The test speaks of scenarios that can be served, so none is given up to save cost.
            problem = problem.on_stage(replace(stage, may_save=False))
        has_series = any(test.series is not None for test in self.tests.values())
        is_smooth = len(self.tests) == len(seen) and stage is None
        return Training(self.tested, problem, rates, method, is_smooth, has_series)

    def _offer_as_safe_as(self, anchors: dict[int, list[Array]], risks: dict[int, float]) -> bool:
        """Whether it finds a point. `risks` limit the variable probabilities."""
        search = self.search
        anchors = {c: [self.carried_over(x) for x in points] for c, points in anchors.items()}
        for guard in self._guards:
            anchors[guard] = next(anchors[c] for c in anchors if search.chances[c].is_guarded)
        point = mixed_point(search, anchors, self.solve_others if self._has_others else None, risks)
        if point is None:
            return False
        if not search.is_better(point, search.best):
            return self._has_others
        # The solver's tolerance must not let a failure in.
        tails = search.violated(point.x)
        holds = bool(risks) or all(
            test.passes(tails[c].scenarios) for c, test in self.tests.items()
        )
        return holds and search.offer(point, waived=self.checked + self._guards)


class _Sequence:
    """The candidates so far, and how far each group of constraints has let them pass."""

    def __init__(self, search: Search, tests: dict[int, HeldOut], groups: list[list[int]]) -> None:
        self._search, self._tests, self._groups = search, tests, groups
        self._going = list(range(len(groups)))
        self._points: list[Point] = []
        # For each group: the candidates that it passed, and that fit its budgets.
        self._passed: list[list[int]] = [[] for _ in groups]
        # The candidates that every group passed, and that fit all budgets.
        self._passed_by_all: list[Point] = []
        # For each constraint: the candidates at which it was slack on the training scenarios, and
        # the scenarios that fail at any of them. Each later test counts those as failures.
        self._slack: list[list[int]] = [[] for _ in search.chances]
        self._counted = [np.empty(0, dtype=int) for _ in search.chances]
        self.why_no_answer = "No candidate was found on the training scenarios."

    def test_all(self, candidates: Iterator[tuple[Point, Problem]]) -> None:
        search, previous = self._search, None
        failing_at = _failing_among(search, None)
        has_hulls = len(self._groups) > 1 and search.problem.unproved is None
        for point, problem in candidates:
            search.log.phase = "holdout"
            failing, stranded = failing_at(point.x)
            steps: Iterator[tuple[Point, Failing]] = iter(())
            if previous is not None and not stranded and _can_join(search, previous[0], point):
                steps = _between(search, previous, (point, failing))
            if not all(self._test(*step) for step in steps) or not self._test(
                point, failing, stranded
            ):
                return
            for c in self._tests if has_hulls else ():
                if is_slack(problem.chances[c], point):
                    # The constraint may use this candidate beside any later one.
                    self._slack[c].append(len(self._points) - 1)
                    self._counted[c] = np.union1d(self._counted[c], failing[c])
            previous = None if stranded else (point, failing)

    def _test(self, candidate: Point, failing: Failing, stranded: str = "") -> bool:
        """Whether the sequence goes on. A `stranded` scenario has no recourse at all."""
        chances, groups = self._search.chances, self._groups
        self._going = [g for g in self._going if all(self._passes(c, failing) for c in groups[g])]
        masses = [float(c.mass_of(own).sum()) for c, own in zip(chances, failing, strict=True)]
        fits = [
            c.is_cone or c.is_guard or mass <= c.budget
            for c, mass in zip(chances, masses, strict=True)
        ]
        for g in self._going:
            if all(fits[c] for c in groups[g]):
                self._passed[g].append(len(self._points))
        self._points.append(candidate)
        self._search.note(candidate, masses)
        if len(self._going) == len(groups) and all(fits) and not stranded:
            self._passed_by_all.append(candidate)
        if stranded:
            self.why_no_answer = (
                f"The candidates leave {stranded} no recourse that meets the ordinary "
                "constraints. Let those be met at a cost, or state them as a chance constraint."
            )
        elif len(self._points) == 1:
            self.why_no_answer = self._why_none_passed()
        return bool(self._going)

    def _passes(self, c: int, failing: Failing) -> bool:
        counted = np.union1d(failing[c], self._counted[c]) if self._slack[c] else failing[c]
        return self._tests[c].passes(counted)

    def _why_none_passed(self) -> str:
        if len(self._going) == len(self._groups):
            return "No candidate that passed the held-out test met the other constraints too."
        remedy = "Bring more scenarios"
        for series in (test.series for test in self._tests.values() if test.series is not None):
            remedy = (
                "The series is not stationary, so take out its trend or season"
                if series.drifts
                else f"Bring a longer series, such as one of {2 * series.count:,} scenarios"
            )
        return (
            f"Even the safest candidate failed the held-out test. {remedy}, or ask for a lower "
            "probability or confidence."
        )

    def passed_by_all(self) -> list[Point]:
        """The best come first."""
        return sorted(self._passed_by_all, key=lambda point: point.objective)

    def anchors(self, may_retreat: bool) -> Iterator[dict[int, list[Array]]]:
        """For each constraint, candidates that it has passed: the boldest, and then safer ones."""
        if not all(self._passed):
            return
        stops = [own[-1] for own in self._passed]
        limits = [float(np.quantile(stops, share)) for share in _HELD_BACK_TO]
        limits += [share * min(stops) for share in _RETREATS if may_retreat]
        for furthest in dict.fromkeys(limits):
            anchors = {}
            for group, own in zip(self._groups, self._passed, strict=True):
                last = max((i for i in own if i <= furthest), default=own[0])
                for c in group:
                    places = [last, *(i for i in self._slack[c] if i < last)]
                    anchors[c] = [self._points[i].x for i in places]
            yield anchors


def _failing_among(
    search: Search, doubtful: Failing | None
) -> Callable[[Array], tuple[Failing, str]]:
    """The function from a point to the `doubtful` scenarios that fail there; by default, any.

    It also names a scenario that has no recourse at all, if it meets one.
    """
    stage, with_recourse = search.problem.stage, search.problem.with_recourse
    parts = {
        c: search.chances[c].on(own, 0)
        for c, own in enumerate(doubtful or ())
        if c not in with_recourse
    }

    def failing_at(x: Array) -> tuple[Failing, str]:
        if doubtful is None:
            found = [tail.scenarios for tail in search.violated(x)]
        else:
            found = [
                own[parts[c].above(x).scenarios] if c in parts else own
                for c, own in enumerate(doubtful)
            ]
        if stage is None or (doubtful is not None and not with_recourse):
            return search.problem.with_guard_failures(found), ""
        scenarios = np.arange(stage.count)
        if doubtful is not None:
            scenarios = np.unique(np.concatenate([doubtful[c] for c in with_recourse]))
        dropped, is_lost = given_up(search.requirement(WithRecourse).solver, x, scenarios)
        for c, own in zip(with_recourse, dropped.T, strict=True):
            found[c] = scenarios[own]
        lost = scenarios[is_lost & (stage.weights[scenarios] > 0)]
        return found, stage.label(lost[0]) if len(lost) and not stage.has_rules else ""

    return failing_at


def _can_join(search: Search, start: Point, end: Point) -> bool:
    """Whether the points between two candidates are candidates too."""
    problem, integer, stage = search.problem, search.program.integer, search.problem.stage
    if problem.unproved is not None or search.program.ordered_sets:
        return False
    if stage is not None and stage.both.integer[stage.first_size :].any():
        return False
    is_usable = search.meets_program(start.x) and search.meets_program(end.x)
    return is_usable and np.array_equal(start.x[integer], end.x[integer])


def _between(
    search: Search, start: tuple[Point, Failing], end: tuple[Point, Failing]
) -> Iterator[tuple[Point, Failing]]:
    """Points along the segment. A convex row that holds at both ends holds all the way."""
    doubtful = [np.union1d(one, two) for one, two in zip(start[1], end[1], strict=True)]
    failing_at = _failing_among(search, doubtful)
    first = start[0]
    last = end[0]
    for share in np.arange(1, _STEPS_BETWEEN) / _STEPS_BETWEEN:
        search.clock.check_time()
        point = search.point_at(first.x + share * (last.x - first.x))
        yield replace(point, duals=last.duals), failing_at(point.x)[0]
