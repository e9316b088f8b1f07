"""Band rows lead to a point near the optimum.

One scenario's row is a noisy estimate of the quantile's tangent plane. The mean row of the
scenarios ranked around k is a far better one. Such rows are added until they hold. They are
estimates, not valid cuts, so they only choose the scenarios that the finish discards.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from ..scenarios.ranking import Tail
from ..scenarios.recent_tail import RecentTail
from ..scenarios.terms import UNDEFINED
from .cuts import STEP, Cuts
from .mean_rows import mean_row, shrunk_mean_row
from .near_integers import binaries_of, projection, within_flips
from .state import Search

# The first stage draws enough scenarios that about this many may fail, to get close quickly.
_FIRST_FAILURES = 600
# The second draws enough that this many may, beyond which the rows' noise no longer matters.
_LAST_FAILURES = 10_000
# A subsample is copied into memory, so it has at most this many numbers, which is 480 MB.
_MOST_NUMBERS = 6e7
# On the first subsample the rows need hold only to this multiple of their noise.
_COARSE_SLACK = 8.0
# A search without a limit on its work makes at least so many integer solves.
_INTEGER_SOLVES = 10
# No search makes more than this, however quick they are.
_MOST_INTEGER_SOLVES = 150
# The integer solves take at most this much work, about twenty seconds.
_MOST_WORK = 20_000
# Choosing the integers may take this many times the work of a continuous stage.
_INTEGER_SHARE = 6.0
# At first so many binaries may flip, which is one exchange.
_FIRST_FLIPS = 2
# When such flips are exhausted, this many times more are allowed.
_MORE_FLIPS = 3
# So many choices of the integers in a row may bring nothing.
_PATIENCE = 12
# Each choice is refined only to this many times the rows' noise, since most are dropped.
_ROUGHLY = 2.0
# Each constraint keeps so many rows, since the integer solves slow down with them.
_MOST_KEPT = 150
# Ranking the scenarios of one constraint and forming its row, beyond the pass.
_WORK_OF_A_ROW = 0.3
# The shares of its budget that a point which is over budget gives up, try by try.
_MARGINS = (0.002, 0.006, 0.02)


def band_point(
    search: Search, width: float = 0.35, steps: int = 250, work: float = np.inf
) -> Array | None:
    """The last of `band_points`."""
    return [None, *band_points(search, width, steps, work)][-1]


def band_points(
    search: Search, width: float = 0.35, steps: int = 250, work: float = np.inf
) -> Iterator[Array]:
    """A point near the optimum, from band rows on growing subsamples; then one within budget.

    The band reaches `width` times the budget to each side of it. Each stage stops after `work`.
    """
    program, relaxed = search.program, search.program.relaxed()
    band = _Band(_subsampled(search, _FIRST_FAILURES), width, steps, work)
    is_coarse = band.search.problem.most_scenarios < search.problem.most_scenarios
    x = band.converge(relaxed, slack=_COARSE_SLACK if is_coarse else 1)
    if x is not None and is_coarse:
        coarse = band
        band = _Band(_subsampled(search, _LAST_FAILURES), width, steps, work)
        band.start_from(coarse)
        finer = band.converge(relaxed, x)
        x = x if finer is None else finer
    if x is None:
        return
    chosen = band.choose_integers(program, x) if program.is_discrete else x
    yield x if chosen is None else chosen
    if chosen is not None and (safer := _within_budget(search, band, chosen)) is not chosen:
        yield safer


def _within_budget(search: Search, band: _Band, x: Array) -> Array:
    """A point near x that fails no more scenarios than allowed; x itself if none is found.

    The finish must keep scenarios that a point over budget fails. Many crowd the boundary, so
    unless the model can scale the point down, that costs much or is a dead end.
    """
    point, violations = x, search.violations(x)
    for margin in _MARGINS:
        if search.fits(violations):
            break
        band = band.with_budgets_times(
            (1 - margin) * chance.budget / mass if mass > chance.budget else 1
            for chance, mass in zip(search.chances, violations, strict=True)
        )
        if (moved := band.move(point)) is None:
            break
        point, violations = moved, search.violations(moved)
    return point if search.fits(violations) else x


class _Band:
    """Band rows on one set of scenarios."""

    def __init__(
        self, search: Search, width: float, steps: int, work: float = np.inf, shrink: bool = False
    ) -> None:
        self.search, self._width, self._steps, self._work = search, width, steps, work
        is_convex = search.problem.nonconvex is None
        self._bands = [_Ranks(c, width, is_convex, shrink) for c in search.chances if not c.is_void]
        self._rows: list[Rows] = []
        self._answers: list[Array] = []
        self.has_converged = False

    def with_budgets_times(self, factors: Iterable[float]) -> _Band:
        """A band for a short further run, which keeps the rows because the budgets only fall."""
        pairs = zip(self.search.chances, factors, strict=True)
        chances = (replace(chance, budget=chance.budget * factor) for chance, factor in pairs)
        lowered = self.search.on(self.search.problem.with_chances(chances))
        band = _Band(lowered, self._width, min(self._steps, 60), self._work / 4)
        band._rows = self._rows
        return band

    def start_from(self, coarse: _Band) -> None:
        """Take rows around the point at which another band ended."""
        late = coarse._answers[len(coarse._answers) // 2 :]
        for answer in late[:: len(late) // 8 + 1]:
            self._rows += [band.row_at((answer + late[-1]) / 2)[0] for band in self._bands]

    def converge(
        self, program: Program, centre: Array | None = None, slack: float = 1
    ) -> Array | None:
        """Add rows to a continuous program until they hold. Returns the mean of late answers."""
        cuts, point = Cuts(self.search, program, self._rows), None
        shares = (STEP, 2 * STEP, 1.0) if self.search.problem.nonconvex is None else (1.0,)
        until = self.search.clock.work + self._work
        for _ in range(self._steps):
            before = point
            point = cuts.solve(rough=bool(self.search.problem.epigraphs))
            if point is None or (before is not None and np.array_equal(point.x, before.x)):
                break
            self._answers.append(point.x)
            self.search.note(point)
            for share in shares:
                centre = point.x if centre is None else centre + share * (point.x - centre)
                missed = self._missed(centre, point.x, slack)
                if missed:
                    break
            if not missed or self.search.clock.work > until:
                break
            cuts.add(missed)
        self._rows = cuts.rows()
        self.has_converged = point is not None
        return centre

    def move(self, x: Array) -> Array | None:
        """A point at which the rows hold: with the integers of x, if that is possible."""
        program = self.search.program
        if not program.integer.all():
            moved = self.converge(program.with_integers_at(x), x)
            if self.has_converged:
                return moved
        return self.choose_integers(program, x) if program.is_discrete else None

    def choose_integers(self, program: Program, relaxed: Array) -> Array | None:
        """Integers at which the rows hold, given a point without them at which they do."""
        until = self.search.clock.work + min(_MOST_WORK, _INTEGER_SHARE * self._work)
        if program.integer.all():
            return self._choose_all(program, until)
        return self._choose_beside_continuous(program, relaxed, until)

    def _choose_all(self, program: Program, until: float) -> Array | None:
        x = None
        for solves in range(_MOST_INTEGER_SOLVES):
            if self.search.clock.work > until and (
                solves >= _INTEGER_SOLVES or self._work < np.inf
            ):
                break
            point = Cuts(self.search, program, self._rows).solve()
            if point is None or np.array_equal(point.x, x):  # type: ignore[arg-type]
                break
            x, missed = point.x, self._missed(point.x, point.x)
            if not missed:
                break
            self._rows = self._rows + missed
        return x

    def _choose_beside_continuous(
        self, program: Program, relaxed: Array, until: float
    ) -> Array | None:
        """Integer solves are dear, so between them the rows come from the continuous variables.

        The rows know only the points that they have seen, and flatter all others. So the integers
        start nearest the relaxed point, and change in a few places at a time.
        """
        x = last = projection(self.search, relaxed)
        best = None
        flips = _FIRST_FLIPS
        failures = 0
        seen: set[bytes] = set()
        while last is not None and len(seen) < _MOST_INTEGER_SOLVES:
            if x is not None:
                seen.add(x[program.integer].tobytes())
                refined = self._refined(program, x)
                last = x
                failures = failures + 1
                if refined is not None and (
                    best is None or program.objective(refined) < program.objective(best)
                ):
                    best, failures = refined, 0
            elif flips >= binaries_of(program).sum():
                break
            else:
                flips *= _MORE_FLIPS
            if self.search.clock.work > until or (best is not None and failures >= _PATIENCE):
                break
            near = within_flips(program, last if best is None else best, flips)
            point = Cuts(self.search, near, self._rows).solve()
            is_new = point is not None and point.x[program.integer].tobytes() not in seen
            x = point.x if point is not None and is_new else None
            if (
                x is not None
                and best is not None
                and program.objective(x) >= program.objective(best)
            ):
                x = None
        return last if best is None else best

    def _refined(self, program: Program, x: Array) -> Array | None:
        """The point with the integers of x at which the rows hold. Recent rows are kept."""
        before = self._rows = self._rows + self._missed(x, x)
        centre = self.converge(program.with_integers_at(x), slack=_ROUGHLY)
        self._rows = list(dict.fromkeys(before[-_MOST_KEPT * len(self._bands) :] + self._rows))
        return centre if self.has_converged else None

    def _missed(self, centre: Array, x: Array, slack: float = 1) -> list[Rows]:
        """The band rows at `centre` that x misses by more than `slack` times their noise."""
        self.search.count_pass()
        self.search.clock.work += _WORK_OF_A_ROW * len(self._bands)
        rows = [band.row_at(centre) for band in self._bands]
        return [row for row, noise in rows if row.activity(x) - row.upper > slack * noise]


class _Ranks:
    """The band of one constraint."""

    def __init__(self, chance: Chance, width: float, is_convex: bool, shrink: bool) -> None:
        self._chance, self._is_convex = chance, is_convex
        self._shrink = shrink and not chance.terms.curves
        self._centre = min(chance.budget + 0.5, chance.total_mass)
        self._half = max(min(width * chance.budget, chance.total_mass - self._centre), 1e-6)
        self._tail = RecentTail(chance, self._centre + self._half)

    def row_at(self, x: Array) -> tuple[Rows, float]:
        """The band row, and by how much it may miss, being an estimate."""
        chance, tail = self._tail.at(x)
        band = tail.between(self._centre - self._half, self._centre + self._half)
        noise = max(
            0.002 * min(np.ptp(band.outcomes), 1.0) * chance.scale.min(), chance.threshold.min()
        )
        if self._shrink:
            inside = chance.features.take(band.scenarios)
            return shrunk_mean_row(self._chance, x, inside, band.weights), noise
        # The tail curves, so the whole band gives the slope, and its middle gives the level.
        middle = Tail(band.scenarios, band.outcomes, None if chance.masses is None else band.masses)
        middle = middle.between(0.375 * middle.mass, 0.625 * middle.mass)
        less = band.mean - middle.mean if band.outcomes.max() < UNDEFINED else 0.0
        return mean_row(chance, x, band, self._is_convex, less), noise


def smooth_band_point(search: Search) -> Array | None:
    """A point that suits the distribution more than this sample: from wide, shrunk band rows."""
    band = _Band(search, width=0.8, steps=250, shrink=True)
    x = band.converge(search.program.relaxed())
    if x is None or not band.has_converged:
        return None
    return band.choose_integers(search.program, x) if search.program.is_discrete else x


def _subsampled(search: Search, failures: int) -> Search:
    def count(chance: Chance) -> int:
        wanted = failures * chance.total_mass / max(chance.budget, 1)
        room = _MOST_NUMBERS / max(chance.features.width, 1)
        return (
            chance.count
            if wanted > 0.7 * chance.count and chance.count <= room
            else int(min(wanted, room))
        )

    chances = (chance.subsample(count(chance), search.rng) for chance in search.chances)
    return search.on(search.problem.with_chances(chances))
