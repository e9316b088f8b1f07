"""The clock counts the time and the work that a solve has spent, and limits both.

Work is effort in units of very roughly a millisecond. It is computed from sizes and iteration
counts, so a search that stops by work gives the same answer on a slow machine as on a fast one.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..algebra.program import Program
from ..masters.base import Limits, Solution
from .stops import OutOfTime, OutOfWork

# This many nodes let a small integer master finish, and stop a large one soon after its root.
_LOOSE_NODES = 200
# A master is only a guess at the problem, so closing its gap any further is wasted.
_LOOSE_GAP = 1e-5
# Even a solve without an iteration reads the matrix about this many times.
_READINGS = 8
# Presolve shrinks larger integer programs, so their iterations cost little more than at this size.
_MOST_ENTRIES_WITH_INTEGERS = 200_000


class _Cost(NamedTuple):
    """The work to start a solve and to iterate, and how each grows. Fitted to HiGHS."""

    start: float
    start_by_column: float
    iteration: float
    iteration_by_entry: float


_CONTINUOUS = _Cost(0.35, 5e-4, 0.015, 1.5e-6)
_INTEGER = _Cost(12.0, 0.02, 0.05, 2.5e-5)


@dataclass
class Clock:
    started: float = field(default_factory=time.perf_counter)
    deadline: float = np.inf
    work: float = 0.0
    work_limit: float = np.inf
    # The most work that one integer master has taken.
    hardest_integer_solve: float = 0.0
    # The search ends this many seconds before the deadline, which the last check will need.
    kept_back: float = 0.0
    _loose_limits: Limits | None = None

    @property
    def work_left(self) -> float:
        return self.work_limit - self.work

    @property
    def seconds_left(self) -> float:
        return self.deadline - self.kept_back - time.perf_counter()

    @property
    def has_time_limit(self) -> bool:
        return self.deadline < np.inf

    def check_time(self) -> None:
        if self.seconds_left <= 0:
            raise OutOfTime

    def limit_solve(self, program: Program, limits: Limits) -> Limits:
        """The limits of a solve that is about to start, cut down to what is left."""
        self.check_time()
        if self.work_left <= 0:
            raise OutOfWork
        if self._loose_limits is not None and program.is_discrete and limits.nodes is None:
            limits = replace(limits, nodes=self._loose_limits.nodes, gap=self._loose_limits.gap)
        seconds, work = min(self.seconds_left, limits.seconds), min(self.work_left, limits.work)
        return replace(limits, seconds=seconds, work=work)

    def charge_solve(self, program: Program, solution: Solution) -> None:
        cost = _INTEGER if program.is_discrete else _CONTINUOUS
        entries = solution.entries or len(program.rows.value)
        if program.is_discrete:
            entries = min(entries, _MOST_ENTRIES_WITH_INTEGERS)
        iteration = cost.iteration + cost.iteration_by_entry * entries
        work = cost.start + cost.start_by_column * program.size
        work += iteration * (solution.iterations + _READINGS)
        self.work += work
        if program.is_discrete:
            self.hardest_integer_solve = max(self.hardest_integer_solve, work)

    @contextmanager
    def allowance(self, work: float) -> Iterator[None]:
        """Leave the block at its first solve after this much work."""
        before = self.work_limit
        self.work_limit = min(self.work_limit, self.work + work)
        try:
            with suppress(OutOfWork):
                yield
        finally:
            self.work_limit = before

    @contextmanager
    def loose(self, nodes: int = _LOOSE_NODES, gap: float = _LOOSE_GAP) -> Iterator[None]:
        """Within the block, integer masters without a node limit of their own stop early."""
        before = self._loose_limits
        self._loose_limits = Limits(nodes=nodes, gap=gap)
        try:
            yield
        finally:
            self._loose_limits = before

    @contextmanager
    def to_the_end(self) -> Iterator[None]:
        """Within the block, they are solved to the end again."""
        before, self._loose_limits = self._loose_limits, None
        try:
            yield
        finally:
            self._loose_limits = before

    @contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Within the block, this is the time limit."""
        before, self.deadline = self.deadline, deadline
        try:
            yield
        finally:
            self.deadline = before

    @contextmanager
    def rehearsing_the_last_check(self, times: float = 1.0) -> Iterator[None]:
        """From now on, so many `times` the seconds that the block takes are kept back."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.kept_back = max(self.kept_back, times * (time.perf_counter() - started))

    def after_share(self, share: float) -> float:
        """The moment at which this share of the time that is left will have passed."""
        return self.deadline - (1 - share) * self.seconds_left if self.has_time_limit else np.inf
