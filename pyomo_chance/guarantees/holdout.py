"""The holdout guarantee: fixed-sequence testing on scenarios that the candidates have not seen.

From the training part alone, candidates are laid out from safest to boldest. Each is tested on the
other part with the exact binomial test, and the first failure ends the sequence. A candidate whose
risk is too high can only pass if the first such candidate passed, which has probability at most
1 - confidence, however many candidates there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..methods.auto.default import quick_search
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from ..search.band_rows import smooth_band_point
from ..search.elastic import elastic
from ..search.state import GaveUp, Point, Reason, Search, Stop
from .binomial import first_true, passing_count

_STEPS_BETWEEN = 48
# Training risks, as multiples of the rate that the test lets pass. Integer models get more, since
# no point between two of their candidates is one.
_LEVELS = (0.0, 0.3, 0.65, 0.9, 1.15, 1.5, 2.0, 3.0, 4.5)
_DISCRETE_LEVELS = (
    0.0,
    0.25,
    0.45,
    0.6,
    0.7,
    0.8,
    0.88,
    0.96,
    1.04,
    1.12,
    1.25,
    1.4,
    1.7,
    2.1,
    2.6,
    3.2,
    4.5,
)
# A first candidate up to this level is safe enough. From the next, a dead end is worth a recovery.
_SAFE_ENOUGH, _INSISTENT_FROM = 0.5, 0.9
# Margins for the first candidates, in units of each row's spread.
_MARGINS = (2.0, 0.7, 0.2)
# Band rows on a hard integer model go on for long, and a quick search does better there.
_MOST_BAND_WORK = 5_000


def training_size(scenarios: int) -> int:
    """A fifth of up to 10,000 scenarios. Beyond that, more training gains less than it costs."""
    return math.ceil(min(scenarios / 5, 2_000 * (scenarios / 10_000) ** 0.8, 200_000))


def passing_rate(scenarios: int, risk: float, confidence: float) -> float:
    """The highest share of held-out scenarios that may fail; negative if they are too few."""
    held_out = scenarios - training_size(scenarios)
    return passing_count(held_out, risk, confidence) / max(held_out, 1)


def scenarios_needed(risk: float, confidence: float) -> int:
    return first_true(lambda n: passing_rate(n, risk, confidence) >= 0, 2)


def training_part(scenarios: int, seed: int) -> Array:
    """A random choice, since the scenarios may be sorted."""
    rng = np.random.default_rng([seed, scenarios])
    return np.sort(rng.choice(scenarios, training_size(scenarios), replace=False, shuffle=False))


class _Test:
    """The held-out test of one constraint, and its plain budget on all scenarios."""

    def __init__(self, chance: Chance, training: Array | None, confidence: float | None) -> None:
        self.chance, self.training = chance, training
        self._most = np.inf
        self.rate = chance.risk
        if confidence is not None and training is not None:
            self._most = passing_count(chance.count - len(training), chance.risk, confidence)
            self.rate = (self._most + 0.5) / (chance.count - len(training))

    def verdict(self, violated: Array) -> tuple[bool, float]:
        """Whether the test is passed, and the violated mass on all scenarios."""
        held_out = len(violated)
        if self.training is not None:
            held_out -= int(np.isin(violated, self.training, assume_unique=True).sum())
        return held_out <= self._most, float(self.chance.mass_of(violated).sum())


def certify(
    search: Search,
    training: dict[int, Array],
    confidences: dict[int, float],
    method: Callable[[Search], None] | None,
) -> None:
    """Offer the candidates that pass. Without a `method`, they come from wide band rows."""
    tests = [
        _Test(
            chance,
            None if chance.masses is not None else training.get(chance.count),
            confidences.get(c),
        )
        for c, chance in enumerate(search.chances)
    ]
    seen = [
        test.chance if test.training is None else test.chance.on(test.training, 0) for test in tests
    ]
    stage, trained = search.problem.stage, search.problem.with_chances(seen)
    can_mix = search.problem.unproved is None and not search.program.ordered_sets
    if stage is not None:
        can_mix &= not stage.both.integer[stage.first_size :].any()
        if stage.count in training and stage.always.masses is None and np.ptp(stage.weights) == 0:
            trained = replace(trained, stage=stage.on(training[stage.count]))
    previous: tuple[Point, list[Array]] | None = None
    search.message = "No candidate was found on the training scenarios."
    for point in _candidates(search, tests, trained, method, len(confidences) == len(tests)):
        search.run.phase = "holdout"
        violated = [tail.scenarios for tail in search.violated(point.x)]
        integer = search.program.integer
        path: Iterator[tuple[Point, list[Array]]] = iter([(point, violated)])
        is_usable = (
            previous and search.meets_program(previous[0].x) and search.meets_program(point.x)
        )
        if (
            previous
            and is_usable
            and can_mix
            and np.array_equal(previous[0].x[integer], point.x[integer])
        ):
            path = _between(search, previous, (point, violated))
        for candidate, failing in path:
            verdicts = [
                test.verdict(scenarios) for test, scenarios in zip(tests, failing, strict=True)
            ]
            if not all(passed for passed, _ in verdicts):
                search.message = (
                    "Even the safest candidate failed the held-out test. Bring more scenarios, or "
                    "ask for a lower probability or confidence."
                )
                return
            search.offer(candidate, [mass for _, mass in verdicts])
        previous = point, violated


def _between(
    search: Search, start: tuple[Point, list[Array]], end: tuple[Point, list[Array]]
) -> Iterator[tuple[Point, list[Array]]]:
    """Points along the segment. A convex row that holds at both ends holds all the way."""
    doubtful = [np.union1d(one, two) for one, two in zip(start[1], end[1], strict=True)]
    failing_at = search.failing_among(doubtful)
    for share in np.arange(1, _STEPS_BETWEEN) / _STEPS_BETWEEN:
        search.run.check_clock()
        x = start[0].x + share * (end[0].x - start[0].x)
        yield search.point_at(x), failing_at(x)
    yield end


def _candidates(
    search: Search,
    tests: list[_Test],
    trained: Problem,
    method: Callable[[Search], None] | None,
    all_tested: bool,
) -> Iterator[Point]:
    """Ever bolder points, which depend on the training scenarios alone."""
    levels = _DISCRETE_LEVELS if search.program.is_discrete else _LEVELS
    steps = [(0.0, margin) for margin in _margins(search, tests)] + [(v, 0.0) for v in levels]
    best: Point | None = None
    out_of_reach: Search | None = None
    for level, margin in steps:
        search.run.phase = "candidates"
        chances = [
            _at_level(c, test, level, margin)
            for c, test in zip(trained.chances, tests, strict=True)
        ]
        part = search.on(trained.with_chances(chances))
        try:
            points = [_solve(part, method, smooth=all_tested, insist=level >= _INSISTENT_FROM)]
        except Stop as stop:
            if stop.reason is not Reason.UNBOUNDED:
                raise
            # Unbounded on the training scenarios proves nothing about the true problem.
            continue
        if points[0] is None:
            out_of_reach = part
        elif (
            best is None and out_of_reach is not None and level > _SAFE_ENOUGH and not trained.stage
        ):
            points.insert(0, _safest(out_of_reach, smooth=all_tested))
        for point in points:
            if point is not None and search.is_better(point, best):
                best = point
                yield Point(point.x, point.objective, point.duals)


def _safest(part: Search, smooth: bool) -> Point | None:
    """The point that comes closest to a level that is out of reach, whatever it costs."""
    eased = _solve(part.on(elastic(part.problem)), None, smooth, insist=True)
    return eased and Point(eased.x[:-1], part.program.objective(eased.x[:-1]))


def _margins(search: Search, tests: list[_Test]) -> tuple[float, ...]:
    """Margins are needed only where keeping every training scenario may still be too bold."""
    support = min(search.program.size, 50) + 5
    few = any(t.training is not None and t.rate * len(t.training) < 3 * support for t in tests)
    return _MARGINS if few else ()


def _at_level(chance: Chance, test: _Test, level: float, margin: float) -> Chance:
    if test.training is None:
        return chance
    if margin:
        chance = replace(chance, terms=chance.terms.shifted(margin * chance.scale))
    # The cone form has no risk of 0.
    return chance.at_risk(min(max(level, 0.02) * test.rate, max(0.5, test.chance.risk)))


def _solve(
    part: Search, method: Callable[[Search], None] | None, smooth: bool, insist: bool
) -> Point | None:
    if method is not None:
        method(part)
        return part.best
    # Band rows without the finish do not chase the training sample's noise.
    if smooth and all(not chance.is_joint and chance.budget >= 5 for chance in part.chances):
        x = None
        with suppress(GaveUp), part.run.loose(), part.run.allowance(_MOST_BAND_WORK):
            x = smooth_band_point(part)
        if x is not None and part.meets_program(x):
            return Point(x, part.program.objective(x))
        if x is None and not insist:
            return None
    quick_search(part)
    return part.best
