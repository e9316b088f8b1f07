"""Candidates are points from safest to boldest, which depend on the training scenarios alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..methods.auto.default import quick_search
from ..methods.move import FEW_INTEGERS
from ..running.stops import GaveUp, Unbounded
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.band_rows import smooth_band_point
from ..search.elastic import elastic, evenly_elastic
from ..search.simplest import simplest
from ..search.state import Search
from .mixing import groups_of, loading_columns

# Training risks, as multiples of the rate that the test lets pass. Integer and nonconvex models
# get more, since no point between two of their candidates is one.
_LEVELS = (0.0, 0.3, 0.65, 0.9, 1.15, 1.5, 2.0, 3.0, 4.5)
_DISCRETE_LEVELS = (
    *(0.0, 0.25, 0.45, 0.6, 0.7, 0.8, 0.88, 0.96, 1.04),
    *(1.12, 1.25, 1.4, 1.7, 2.1, 2.6, 3.2, 4.5),
)
# A first candidate up to this level is likely to pass its test.
_SAFE_ENOUGH = 0.5
# From this level on, a dead end is worth a recovery.
_INSISTENT_FROM = 0.9
# With integers, a safe candidate is hard to find if it is nearly infeasible. It gets this work.
_WORK_FOR_A_SAFE_ONE = 1_500.0
# On a large model it also gets this many times the work that came before the first candidate.
_RELAXATIONS_FOR_A_SAFE_ONE = 20.0
# Margins for the first candidates, in units of each row's spread.
_MARGINS = (2.0, 0.7, 0.2)
# Band rows on a hard integer model go on for long, and a quick search does better there.
_MOST_BAND_WORK = 5_000
# A constraint is slack if less than half of its budget is within this many spreads of failing.
_TOUCHING = 1e-3
# Shared loadings are fixed as they are at this level, near which most constraints stop.
_MIDDLE_LEVEL = 0.9
# What fixing them costs is measured at this safer level.
_SAFE_LEVEL = 0.3
# They stay free if the step between the two levels would cost this share more.
_MOST_LOST = 0.25


@dataclass(frozen=True, eq=False)
class Training:
    """The problem on the training scenarios, and how to solve it at a level of risk."""

    search: Search
    problem: Problem
    # By constraint that was split: the share of its scenarios that may fail at level 1.
    rates: dict[int, float]
    # Without one, the points come from wide band rows, if `is_smooth`, or from a quick search.
    method: Callable[[Search], None] | None
    is_smooth: bool
    # Whether the training part may be much calmer than the rest, as that of a series may.
    may_mislead: bool

    def candidates(self) -> Iterator[tuple[Point, Problem]]:
        """Ever bolder points, each with the problem that it solves."""
        best: Point | None = None
        out_of_reach: Search | None = None
        for level, part, first in self._attempts():
            points = [first]
            is_bold = level > _SAFE_ENOUGH or self.may_mislead
            if first is None:
                out_of_reach = part
            elif best is None and out_of_reach and part.is_plain:
                if len(self.rates) > 1:
                    points.insert(0, self._safest_for_all(max(level, _SAFE_ENOUGH)))
                elif is_bold:
                    points.insert(0, _safest(out_of_reach, self.is_smooth))
            for point in points:
                if point is not None and self.search.is_better(point, best):
                    best = point = simplest(part, point)
                    yield Point(point.x, point.objective, point.duals), part.problem

    def _attempts(self) -> Iterator[tuple[float, Search, Point | None]]:
        """Each level in turn, with its search and the point that this found."""
        search, clock = self.search, self.search.clock
        has_gaps = search.program.is_discrete or search.masters.solves_locally(self.problem)
        steps = [(0.0, margin) for margin in self._margins()]
        steps += [(level, 0.0) for level in (_DISCRETE_LEVELS if has_gaps else _LEVELS)]
        safe_work = np.inf
        if search.program.is_discrete and self.method is None:
            safe_work = _WORK_FOR_A_SAFE_ONE + _RELAXATIONS_FOR_A_SAFE_ONE * clock.work
        for level, margin in steps:
            found = None
            work = safe_work if level <= _SAFE_ENOUGH else np.inf
            # Unbounded on the training scenarios proves nothing about the true problem.
            with suppress(Unbounded), clock.allowance(work):
                found = self._solve_at(level, margin)
            if found is not None:
                yield level, *found

    def _solve_at(self, level: float, margin: float) -> tuple[Search, Point | None]:
        """A rule that touches its bounds breaks them elsewhere, so they get the margin too."""
        part = self._at(level, margin)
        insist = level >= _INSISTENT_FROM
        if margin and (guard := self.problem.guard) is not None:
            chances = list(part.chances)
            chances[guard] = _with_margin(chances[guard], margin)
            stricter = self.search.on(part.problem.with_chances(chances))
            if (point := _solve(stricter, self.method, self.is_smooth, insist)) is not None:
                return stricter, point
        return part, _solve(part, self.method, self.is_smooth, insist)

    def with_shared_loadings_fixed(self) -> Training:
        """Constraints that share a loading can go their own ways only if it stays the same."""
        program = self.problem.program
        groups = [group for group in groups_of(self.problem, self.rates) if len(group) > 1]
        if not groups or program.is_discrete:
            return self
        with suppress(GaveUp):
            middle, safe = self._point_at(_MIDDLE_LEVEL), self._point_at(_SAFE_LEVEL)
            if middle is None or safe is None:
                return self
            is_shared = np.zeros(program.size, dtype=bool)
            for c in np.concatenate(groups):
                is_shared[loading_columns(self.problem.chances[c].terms)] = True
            lower, upper = (
                np.where(is_shared, middle.x, b) for b in (program.lower, program.upper)
            )
            program = replace(program, lower=lower, upper=upper)
            fixed = replace(self, problem=self.problem.with_program(program))
            most = safe.objective + _MOST_LOST * (safe.objective - middle.objective)
            if (point := fixed._point_at(_SAFE_LEVEL)) is not None and point.objective <= most:
                return fixed
        return self

    def _safest_for_all(self, level: float) -> Point | None:
        """If one of several constraints fails at the first candidate, none has an answer."""
        reached = self._at(level, 0.0)
        program = reached.program
        problem = evenly_elastic(self._at(0.0, 0.0).problem)
        eased = _solve(reached.on(problem), None, smooth=False, insist=True)
        if eased is not None and not reached.fits(reached.violations(eased.x[: program.size])):
            # To come close to an outlier, it has given up scenarios that can be kept.
            problem = problem.with_chances([*problem.chances, *reached.chances])
            eased = _solve(reached.on(problem), None, smooth=False, insist=True)
        return eased and Point(x := eased.x[: program.size], program.objective(x))

    def _point_at(self, level: float) -> Point | None:
        try:
            return _solve(self._at(level, 0.0), self.method, self.is_smooth, insist=False)
        except Unbounded:
            return None

    def _margins(self) -> tuple[float, ...]:
        """Margins are needed only where keeping every training scenario may still be too bold."""
        support = min(self.search.program.size, 50) + 5
        chances = self.problem.chances
        few = any(rate * chances[c].count < 3 * support for c, rate in self.rates.items())
        return _MARGINS if few or self.may_mislead else ()

    def _at(self, level: float, margin: float) -> Search:
        self.search.log.phase = "candidates"
        chances = list(self.problem.chances)
        for c, rate in self.rates.items():
            chance = _with_margin(chances[c], margin) if margin else chances[c]
            # The cone form has no risk of 0.
            chances[c] = chance.at_risk(min(max(level, 0.02) * rate, max(0.5, chance.risk)))
        return self.search.on(self.problem.with_chances(chances))


def _with_margin(chance: Chance, margin: float) -> Chance:
    return replace(chance, terms=chance.terms.shifted(margin * chance.scale))


def is_slack(chance: Chance, point: Point) -> bool:
    return chance.above(point.x, -_TOUCHING).mass <= chance.budget / 2


def _safest(part: Search, smooth: bool) -> Point | None:
    """The point that comes closest to a level that is out of reach, whatever it costs."""
    eased = _solve(part.on(elastic(part.problem)), None, smooth, insist=True)
    return eased and Point(eased.x[:-1], part.program.objective(eased.x[:-1]))


def _solve(
    part: Search, method: Callable[[Search], None] | None, smooth: bool, insist: bool
) -> Point | None:
    if method is not None:
        method(part)
        return part.best
    # Band rows without the finish do not chase the training sample's noise.
    smooth = smooth and not part.masters.solves_locally(part.problem)
    smooth = smooth and part.program.integer.sum() <= FEW_INTEGERS
    if smooth and all(not chance.is_joint and chance.budget >= 5 for chance in part.chances):
        x = None
        with suppress(GaveUp), part.clock.loose(), part.clock.allowance(_MOST_BAND_WORK):
            x = smooth_band_point(part)
        if x is not None and part.meets_program(x):
            return Point(x, part.program.objective(x))
        if x is None and not insist:
            return None
    quick_search(part)
    return part.best
