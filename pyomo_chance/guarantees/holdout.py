"""The holdout guarantee: fixed-sequence testing on scenarios that the candidates have not seen.

From the training part alone, candidates are laid out from safest to boldest. Each constraint tests
them on the other part, and its first failure ends its sequence. A candidate whose risk is too high
can only pass if the first such candidate passed, which has probability at most 1 - confidence,
however many candidates there are. `mixing` lets several constraints stop at different ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..search.state import Point, Search
from .candidates import Training, is_slack
from .held_out import HeldOut
from .mixing import groups_of, mixed_point

_STEPS_BETWEEN = 48
# If the constraints' own stops leave no point, those beyond these quantiles of them are held back.
_HELD_BACK_TO = (1.0, 0.75, 0.5, 0.25)

Failing = list[Array]


def certify(
    search: Search,
    training: dict[int, Array],
    tests: dict[int, HeldOut],
    method: Callable[[Search], None] | None,
) -> None:
    """Offer the points that pass. `training` has the scenarios to solve on, by table length."""
    trained = _trained(search, training, tests, method)
    may_mix = len(tests) > 1 and search.problem.stage is None
    if may_mix:
        trained = trained.with_shared_loadings_fixed()
    everything = [list(range(len(search.chances)))]
    sequence = _Sequence(search, tests, groups_of(trained.problem) if may_mix else everything)
    has_hulls = len(sequence.groups) > 1 and search.problem.unproved is None
    previous: tuple[Point, Failing] | None = None
    search.message = "No candidate was found on the training scenarios."
    for point, problem in trained.candidates():
        search.run.phase = "holdout"
        tested = point, [tail.scenarios for tail in search.violated(point.x)]
        is_joined = previous is not None and _can_join(search, previous[0], point)
        for step in _between(search, previous, tested) if previous and is_joined else [tested]:
            if not sequence.test(*step):
                break
        if not sequence.going:
            break
        for c, chance in enumerate(problem.chances if has_hulls else ()):
            if is_slack(chance, point):
                sequence.widen(c, tested[1][c])
        previous = tested
    if len(sequence.groups) > 1:
        sequence.offer_mixed()


def _trained(
    search: Search,
    training: dict[int, Array],
    tests: dict[int, HeldOut],
    method: Callable[[Search], None] | None,
) -> Training:
    seen, rates = list(search.chances), {}
    for c, chance in enumerate(search.chances):
        if chance.masses is None and chance.count in training:
            seen[c] = chance.on(training[chance.count], 0)
            rates[c] = tests[c].rate if c in tests else chance.risk
    stage, problem = search.problem.stage, search.problem.with_chances(seen)
    is_even = stage is not None and stage.always.masses is None and np.ptp(stage.weights) == 0
    if stage is not None and stage.count in training and is_even:
        problem = replace(problem, stage=stage.on(training[stage.count]))
    has_series = any(test.series is not None for test in tests.values())
    return Training(search, problem, rates, method, len(tests) == len(seen), has_series)


class _Sequence:
    """The candidates so far, and how far each group of constraints has let them pass."""

    def __init__(self, search: Search, tests: dict[int, HeldOut], groups: list[list[int]]) -> None:
        self._search, self._tests, self.groups = search, tests, groups
        self.going = list(range(len(groups)))
        self._points: list[Array] = []
        # For each group: the candidates that it passed, and that fit its budgets.
        self._passed: list[list[int]] = [[] for _ in groups]
        # For each constraint: the candidates at which it was slack on the training scenarios, and
        # the scenarios that fail at any of them. Each later test counts those as failures.
        self._slack: list[list[int]] = [[] for _ in search.chances]
        self._counted = [np.empty(0, dtype=int) for _ in search.chances]

    def test(self, candidate: Point, failing: Failing) -> bool:
        """Whether the sequence goes on."""
        search, chances = self._search, self._search.chances
        self.going = [g for g in self.going if self._passes(self.groups[g], failing)]
        if not any(c in self._tests for g in self.going for c in self.groups[g]):
            self.going = []
        masses = [float(c.mass_of(own).sum()) for c, own in zip(chances, failing, strict=True)]
        for g in self.going:
            if all(masses[c] <= chances[c].budget for c in self.groups[g]):
                self._passed[g].append(len(self._points))
        self._points.append(candidate.x)
        if len(self.going) == len(self.groups):
            search.offer(candidate, masses)
        elif search.best is None:
            search.message = self._why_none_passed()
        return bool(self.going)

    def _passes(self, group: list[int], failing: Failing) -> bool:
        return all(
            self._tests[c].passes(
                np.union1d(failing[c], self._counted[c]) if self._slack[c] else failing[c]
            )
            for c in group
            if c in self._tests
        )

    def _why_none_passed(self) -> str:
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

    def widen(self, c: int, failing: Array) -> None:
        """Let constraint c use the last candidate beside any later one."""
        self._slack[c].append(len(self._points) - 1)
        self._counted[c] = np.union1d(self._counted[c], failing)

    def offer_mixed(self) -> None:
        search, passed = self._search, self._passed
        search.run.phase = "mixing"
        for share in _HELD_BACK_TO if all(passed) else ():
            furthest = np.quantile([own[-1] for own in passed], share)
            anchors: dict[int, list[Array]] = {}
            for group, own in zip(self.groups, passed, strict=True):
                last = max((i for i in own if i <= furthest), default=own[0])
                for c in group:
                    places = [last, *(i for i in self._slack[c] if i < last)]
                    anchors[c] = [self._points[i] for i in places]
            point = mixed_point(search, anchors)
            if point is None or not search.is_better(point, search.best):
                continue
            tails = search.violated(point.x)
            # The solver's tolerance must not let a failure in.
            holds = all(test.passes(tails[c].scenarios) for c, test in self._tests.items())
            if holds and search.offer(point, [tail.mass for tail in tails]):
                return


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
    failing_at = search.failing_among(doubtful)
    for share in np.arange(1, _STEPS_BETWEEN) / _STEPS_BETWEEN:
        search.run.check_clock()
        x = start[0].x + share * (end[0].x - start[0].x)
        yield search.point_at(x), failing_at(x)
    yield end
