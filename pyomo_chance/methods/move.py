"""A move is one way to find a point, improve it or bound it. All moves share a context."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

from ..algebra.arrays import Array
from ..formulations.switches import NoFiniteM
from ..masters.base import LicenceLimit
from ..requirements import Counted, Requirement
from ..running.stops import GaveUp, Unbounded
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.finish import finish, finish_continuous, in_focus
from ..search.pool import Pool
from ..search.relaxation import relaxed
from ..search.state import Search

# Fitting the sample's noise gains most where at most this many scenarios fail, and quickly less
# where more do.
_FEW_FAILURES = 400
# A finish frees scenarios to discard, which seldom goes on for more rounds than this.
_FINISH_ROUNDS = 12
# An integer master that takes less work than this can be solved dozens of times.
_EASY_WORK = 400.0
# A solver can branch on this many integers to the end, however weak the relaxation.
FEW_INTEGERS = 60
# It still finds good points where the integers are shared out among this many constraints.
_FEW_CONSTRAINTS = 2
# Even the easiest integer models get this share of the effort.
_LEAST_EFFORT = 0.3
# Moves are tuned for up to so many constraints. Beyond that, those that serve all at once get more
# work in proportion, and those that serve one at a time get less.
_USUAL_CONSTRAINTS = 30
# With random right-hand sides, reallocation leaves this share of the gain to the other moves.
_LEFT_BY_REALLOCATION = 0.25
# Otherwise they close a small part of the gap to the bound, so below this gap they get less work.
_WIDE_GAP = 0.01


class SlowRelaxation(NamedTuple):
    """The solved continuous relaxation of a large integer model, and the work that it took."""

    pool: Pool
    work: float


@dataclass(eq=False)
class Context:
    """The problem that the moves work on, and what they have learned of it."""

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
    # How a move may search a problem of its own: as this search does, or with less effort.
    search_again: Callable[[Search], None]
    search_quickly: Callable[[Search], None]
    search_briefly: Callable[[Search], None]
    # Points that meet the ordinary rows but fail too many scenarios, and may be worth a repair.
    leads: list[Array] = field(default_factory=list)
    slow_relaxation: SlowRelaxation | None = None
    # The move that found the best point.
    leader: Move | None = None
    _pool: Pool | None = None

    @cached_property
    def relaxation(self) -> Search:
        """The whole, or a relaxation of it, in which all constraints are simply counted."""
        return self.whole if self.whole.is_plain else relaxed(self.whole)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """What fails within the block ends that block, and never the search."""
        phase = self.whole.log.phase
        try:
            with suppress(GaveUp, LicenceLimit, NoFiniteM), self.whole.clock.loose():
                yield
        except Unbounded:
            if all(chance.ball is None for chance in self.whole.chances):
                raise
            # Only the relaxation without the balls is known to be unbounded.
            self.whole.why_no_answer = "The model may be unbounded. Bound its variables."
            self.whole.why_unproved = self.whole.why_no_answer
        finally:
            self.whole.log.phase = phase

    @property
    def is_discrete(self) -> bool:
        return self.search.program.is_discrete

    @property
    def has_many_integers(self) -> bool:
        return bool(self.search.program.integer.sum() > FEW_INTEGERS)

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
        return share * min(self.whole.gap / _WIDE_GAP, 1.0)

    @property
    def breadth(self) -> float:
        """How many times the usual number of chance constraints there are, and at least 1."""
        return max(len(self.search.chances) / _USUAL_CONSTRAINTS, 1.0)

    @property
    def integer_effort(self) -> float:
        """The share of their work that integer moves get: less where the solver finds it easy."""
        hardness = self.search.clock.hardest_integer_solve / _EASY_WORK
        return self.effort * (1.0 if self.has_time else min(max(hardness, _LEAST_EFFORT), 1.0))

    @property
    def has_easy_masters(self) -> bool:
        """Whether moves that solve dozens of masters can be afforded, or else are the last hope."""
        is_easy = self.search.clock.hardest_integer_solve <= _EASY_WORK
        return self.search.best is None or (is_easy and not self.is_beyond_the_solver)

    @property
    def shares_out_integers(self) -> bool:
        """Whether many integers, and nothing else, are shared out among several constraints."""
        has_several = len(self.search.chances) > _FEW_CONSTRAINTS
        return bool(has_several and self.search.program.integer.all() and self.has_many_integers)

    @property
    def is_beyond_the_solver(self) -> bool:
        """Whether the model shares out integers, and a walk is ahead.

        Such masters have weak relaxations, so their solves seldom catch up unless given time.
        """
        if self.leader is None or self.leader.branches_widely or self.has_time:
            return False
        return self.shares_out_integers

    def forget_pool(self) -> None:
        self._pool = None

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
    """It hands its points to `search.offer`.

    It stops by counted work, never by the clock, so that a seed fixes the answer.
    """

    name: ClassVar[str]
    # The work of one turn. The turn ends at its first solve beyond that.
    work: ClassVar[float]
    # After this many turns in a row without a gain it rests, until another move gains.
    patience: ClassVar[int] = 1
    # Whether it would do the same again, whatever the other moves have found.
    runs_once: ClassVar[bool] = False
    # It serves searches whose first kind of constraint is this; None for all.
    kind: ClassVar[type[Requirement] | None] = Counted
    # Whether the user must be told if the solver gives up on it, since no other move does its job.
    is_essential: ClassVar[bool] = False
    # Whether its points come from a solver that may branch on most integers.
    branches_widely: ClassVar[bool] = True
    # It waits while any move of an earlier stage is ready.
    stage: int = 0

    def applies(self, context: Context) -> bool:
        return True

    def run(self, context: Context) -> None:
        raise NotImplementedError

    def allowance(self, context: Context) -> float:
        return self.work * context.effort

    def turns_without_gain(self, context: Context) -> int:
        return self.patience
