"""What a move is, and what all moves share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array
from ...scenarios.problem import Problem
from ...search.finish import finish, finish_continuous, in_focus
from ...search.pool import Pool
from ...search.state import Point, Search

# Fitting the sample's noise gains most where at most this many scenarios fail, and quickly less
# where more do.
_FEW_FAILURES = 400
# A finish frees scenarios to discard, which seldom goes on for more rounds than this.
_FINISH_ROUNDS = 12
# An integer master is easy within this work. The easiest models still get this share of effort.
_EASY_WORK, _LEAST_EFFORT = 400.0, 0.3
# Moves are tuned for up to so many constraints. Beyond that, those that serve all at once get more
# work in proportion, and those that serve one at a time get less.
_USUAL_CONSTRAINTS = 30
# With random right-hand sides, reallocation leaves this share of the gain to the other moves.
_LEFT_BY_REALLOCATION = 0.25
# Otherwise they close a small part of the gap to the bound, so below this gap they get less work.
_WIDE_GAP = 0.01


@dataclass(eq=False)
class Site:
    """The problem under the moves' hands."""

    whole: Search
    # As the user stated it, before rows with a random right-hand side were replaced by quantiles.
    stated: Problem
    # What the moves work on: the whole, or the rows of it that matter.
    search: Search
    # A good point of the problem without its integers. At first it ignores the scenarios.
    guide: Array
    # The share of its usual work that each move gets.
    effort: float
    # Whether the user has granted time, which is then used for as long as it helps.
    has_time: bool
    # Points that meet the ordinary rows but fail too many scenarios, and may be worth a repair.
    leads: list[Array] = field(default_factory=list)
    _pool: Pool | None = None

    @property
    def is_discrete(self) -> bool:
        return self.search.program.is_discrete

    @property
    def has_fixed_coefficients(self) -> bool:
        return all(chance.terms.has_fixed_coefficients.all() for chance in self.search.chances)

    @property
    def noise_share(self) -> float:
        """How much of their usual work those moves deserve that handle single scenarios."""
        fewest = min((chance.budget for chance in self.search.chances), default=0)
        share = min(_FEW_FAILURES / max(fewest, 1), 1.0) ** 2
        share /= self.breadth
        if self.has_fixed_coefficients:
            return share * _LEFT_BY_REALLOCATION
        if (best := self.whole.best) is None:
            return share
        wide = _WIDE_GAP * objective_size(self.whole.program, best.objective)
        gap = best.objective - self.whole.bound
        return share * gap / wide if 0 <= gap < wide else share

    @property
    def breadth(self) -> float:
        """How many times the usual number of chance constraints there are, and at least 1."""
        return max(len(self.search.chances) / _USUAL_CONSTRAINTS, 1.0)

    @property
    def integer_effort(self) -> float:
        """The share of their work that integer moves get: less where the solver finds it easy."""
        hardness = self.search.run.hardest_integer_solve / _EASY_WORK
        return self.effort * (1.0 if self.has_time else min(max(hardness, _LEAST_EFFORT), 1.0))

    @property
    def has_easy_masters(self) -> bool:
        """Whether moves that solve dozens of masters can be afforded, or else are the last hope."""
        return self.search.run.hardest_integer_solve <= _EASY_WORK or self.search.best is None

    def finish(
        self,
        x: Array,
        then: Callable[[Pool, Point], object] | None = None,
        rounds: int = _FINISH_ROUNDS,
    ) -> None:
        """Finish from x. With a continuous pool at hand, go on with `then`."""

        def improve(part: Search, start: Array) -> Point | None:
            if part is self.search and not self.is_discrete:
                if self._pool is None or self._pool.search is not part:
                    self._pool = Pool(part)
                pool, point = self._pool, finish(self._pool, start, rounds)
            else:
                pool, point = finish_continuous(part, start, rounds)
            if point is None or then is None or pool.program.is_discrete:
                return point
            then(pool, point)
            return part.best

        in_focus(self.search, x, improve)

    def finish_with_integers_of(self, x: Array) -> None:
        """The same without any integer solve, so it fails if those of x leave no point."""

        def improve(part: Search, start: Array) -> Point | None:
            return finish(Pool(part, part.program.with_integers_at(x)), start, _FINISH_ROUNDS)

        in_focus(self.search, x, improve)


class Move:
    """One way to find a point, improve it or bound it. It hands its points to `search.offer`.

    It stops by counted work, never by the clock, so that a seed fixes the answer.
    """

    name: ClassVar[str]
    # The work of one turn. The turn ends at its first solve beyond that.
    work: ClassVar[float]
    # After this many turns in a row without a gain it rests, until another move gains.
    patience: ClassVar[int] = 1
    # Whether it would do the same again, whatever the other moves have found.
    runs_once: ClassVar[bool] = False
    # It waits while any move of an earlier stage is ready.
    stage: int = 0

    def applies(self, site: Site) -> bool:
        raise NotImplementedError

    def run(self, site: Site) -> None:
        raise NotImplementedError

    def allowance(self, site: Site) -> float:
        return self.work * site.effort

    def turns_without_gain(self, site: Site) -> int:
        return self.patience
