"""What every method shares: the clock, the count of work, the best point and the bound."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ..algebra.accuracy import is_within_gap, meets, objective_noise, objective_size, rounded
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..errors import ChanceError, SolverError
from ..masters.base import Limits, Master, Solution, Status
from ..scenarios.problem import Problem
from ..scenarios.ranking import Tail

# A gain below this share of the objective is the solver's noise.
_LEAST_GAIN = 1e-9
# A solve that stops with so few seconds left has stopped for the clock.
_LAST_MOMENT = 0.05
# A master is only a guess at the problem, so proving its optimum is wasted. These limits let
# small ones finish, and stop large ones soon after the root's heuristics.
_LOOSE_NODES, _LOOSE_GAP = 200, 1e-5


class _Cost(NamedTuple):
    """The work to start a solve and to iterate, and how each grows. Fitted to HiGHS."""

    start: float
    start_by_column: float
    iteration: float
    iteration_by_entry: float


_CONTINUOUS, _INTEGER = _Cost(0.35, 5e-4, 0.015, 1.5e-6), _Cost(12.0, 0.02, 0.05, 2.5e-5)


def _work_of(solution: Solution, program: Program) -> float:
    cost = _INTEGER if program.is_discrete else _CONTINUOUS
    entries = solution.entries or len(program.rows.value)
    iteration = cost.iteration + cost.iteration_by_entry * entries
    # Even a solve without an iteration reads the matrix a few times.
    return cost.start + cost.start_by_column * program.size + iteration * (solution.iterations + 8)


class Reason(Enum):
    """Why a search ended early. The values are Pyomo's termination conditions."""

    TIME = "maxTimeLimit"
    INTERRUPT = "userInterrupt"
    FAILURE = "solverFailure"
    UNBOUNDED = "unbounded"


class Stop(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class GaveUp(Stop):
    """The solver could not solve one master. Another way of searching may still succeed."""

    def __init__(self, message: str) -> None:
        super().__init__(Reason.FAILURE, message)


class OutOfWork(Exception):
    """The allowance of work is spent."""


class Unbounded(Stop):
    """With its evidence: a feasible point, and a direction in which it improves for ever."""

    def __init__(self, x: Array, direction: Array) -> None:
        super().__init__(Reason.UNBOUNDED, "A feasible point can be improved without limit.")
        self.x, self.direction = x, direction


class Step(NamedTuple):
    """One line of the history. `violations` is the failing mass, in scenarios, where counted."""

    solves: int
    seconds: float
    phase: str
    objective: float
    violations: float | None
    best: float | None


@dataclass(frozen=True, eq=False)
class Point:
    x: Array
    objective: float
    # Of the model's own rows, where they were asked for and exist.
    duals: Array | None = None
    # The recourse, one line a scenario, once it has been worked out.
    recourse: Array | None = None


class Conflict(NamedTuple):
    """What seems to rule each other out: chance constraints and ordinary rows, by number."""

    chances: list[int]
    rows: list[int]


class Masters(Protocol):
    """The solver underneath, as methods see it."""

    name: str
    takes_integers: bool
    takes_cones: bool
    gives_duals: bool
    limits_nodes: bool
    needs_tangents: bool

    def fitted_to(self, problem: Problem) -> Masters: ...

    def master(self, program: Program, cones: bool = False) -> Master: ...


@dataclass
class Run:
    """One call of the solver: its settings, and what all of its searches have spent."""

    masters: Masters
    rng: np.random.Generator
    started: float
    deadline: float = np.inf
    weight: float = 0.5
    polish_iterations: int = 20
    size_limit: float = np.inf
    big_m: list[float | None] | None = None
    name_of: Callable[[int], str] = str
    dual_rows: Array | None = None
    # A good point of a similar problem.
    warm_start: Array | None = None
    # From the objective that is searched to the model's, which may be its square root.
    shown_objective: Callable[[float], float] = float
    # Whether a search without an answer should find out how close it can get, and why no closer.
    explains: bool = True
    on_step: Callable[[Step], None] = lambda step: None
    on_progress: Callable[[Run], None] = lambda run: None

    phase: str = ""
    solves: int = 0
    scenario_solves: int = 0
    # Effort in units of very roughly a millisecond, computed from sizes and iteration counts.
    work: float = 0.0
    work_limit: float = np.inf
    # The most work that one integer master has taken.
    hardest_integer_solve: float = 0.0
    # While it is set, an integer solve without a node limit of its own takes these nodes and gap.
    loosely: Limits | None = None
    history: list[Step] = field(default_factory=list)

    @contextmanager
    def allowance(self, work: float) -> Iterator[None]:
        """Leave the block at its first solve after this much work."""
        before, self.work_limit = self.work_limit, min(self.work_limit, self.work + work)
        try:
            with suppress(OutOfWork):
                yield
        finally:
            self.work_limit = before

    @contextmanager
    def loose(self, nodes: int = _LOOSE_NODES, gap: float = _LOOSE_GAP) -> Iterator[None]:
        """Within the block, integer masters are not solved to the end."""
        before, self.loosely = self.loosely, Limits(nodes=nodes, gap=gap)
        try:
            yield
        finally:
            self.loosely = before

    @contextmanager
    def share_of_time(self, share: float) -> Iterator[None]:
        """Within the block, the time limit comes after this share of what is left."""
        before = self.deadline
        if np.isfinite(before):
            self.deadline -= (1 - share) * self.seconds_left
        try:
            yield
        finally:
            self.deadline = before

    @property
    def work_left(self) -> float:
        return self.work_limit - self.work

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def check_clock(self) -> None:
        if self.seconds_left <= 0:
            raise Stop(Reason.TIME, "The time limit was reached.")


class Search:
    """The state of the search on one problem."""

    def __init__(self, run: Run, problem: Problem, parent: Search | None = None) -> None:
        self.run, self.problem, self.parent = run, problem, parent
        self.program, self.chances = problem.program, problem.chances
        self.best: Point | None = None
        self.on_best: Callable[[Point], None] = lambda point: None
        self.bound = -np.inf
        # Where there is no answer: the point that came closest, and why it is not enough.
        self.closest: Array | None = None
        self.message = ""
        self.conflict: Conflict | None = None
        # Where there is an answer: why it is not proved optimal, if that is a surprise.
        self.caveat = ""
        # How it was solved, where the user should know whatever the outcome.
        self.remark = ""
        if not self.program.has_objective:
            self.raise_bound(self.program.offset)

    def on(self, problem: Problem) -> Search:
        """A search on a related problem, which shares this one's clock and counts."""
        return Search(self.run, problem, self)

    @property
    def root(self) -> Search:
        return self if self.parent is None else self.parent.root

    @property
    def is_infeasible(self) -> bool:
        return self.best is None and self.bound == np.inf

    @property
    def is_settled(self) -> bool:
        """Whether the best point is proved optimal, or the problem infeasible."""
        if self.best is None:
            return self.is_infeasible
        return is_within_gap(self.program, self.best.x, self.bound)

    def raise_bound(self, bound: float) -> None:
        """Record the proved bound of a relaxation: infinite, if that is infeasible."""
        if self.problem.unproved is None:
            self.bound = max(self.bound, bound)

    def note_unproved_big_m(self) -> None:
        self.message = self.caveat = (
            "The given big_m is not proved large enough, so nothing is proved."
        )

    def is_better(self, point: Point | None, other: Point | None) -> bool:
        """Whether `point` beats `other` by more than rounding."""
        if point is None or other is None:
            return point is not None
        gain = other.objective - point.objective
        if not gain > _LEAST_GAIN * objective_size(self.program, other.objective):
            return False
        return gain > objective_noise(self.program, point.x) / 100

    def solve(
        self, master: Master, program: Program, limits: Limits | None = None, offers: bool = True
    ) -> tuple[Solution, Point | None]:
        """Solve a master of `program`, which is this problem's with more columns or rows.

        At the time limit or an interrupt it `offers` what it has and stops, or else just returns.
        """
        run, limits = self.run, limits or Limits()
        run.check_clock()
        if run.work_left <= 0:
            raise OutOfWork
        run.solves += 1
        if run.loosely is not None and program.is_discrete and limits.nodes is None:
            limits = replace(limits, nodes=run.loosely.nodes, gap=run.loosely.gap)
        seconds, work = min(run.seconds_left, limits.seconds), min(run.work_left, limits.work)
        try:
            solution = master.solve(replace(limits, seconds=seconds, work=work))
        except ChanceError:
            raise
        except ArithmeticError as error:
            raise GaveUp(f"The solver failed: {error}.") from error
        except Exception as error:
            raise Stop(Reason.FAILURE, f"The solver failed: {error!r}.") from error
        run.work += (work := _work_of(solution, program))
        run.hardest_integer_solve = max(run.hardest_integer_solve, work * program.is_discrete)
        run.on_progress(run)
        point = None if solution.x is None else self._point(master, program, solution.x)
        is_late = solution.status is Status.LIMIT and run.seconds_left <= _LAST_MOMENT
        if offers and (solution.status is Status.INTERRUPTED or is_late):
            self.offer_all(solution, point)
            if solution.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            raise Stop(Reason.TIME, "The time limit was reached.")
        return solution, point

    def _point(self, master: Master, program: Program, solved: Array) -> Point:
        size = self.program.size
        x, integer = solved[:size], program.integer[:size]
        if integer.any():
            if np.abs(x - np.round(x))[integer].max() > 1e-3:
                raise SolverError(
                    f'The solver "{self.run.masters.name}" gave fractional values to integer '
                    'variables. Use one that takes integers, such as "highs".'
                )
            x = np.where(integer, np.round(x), x)
        x = np.minimum(np.maximum(x, self.program.lower), self.program.upper) + 0.0
        x = self.problem.completed(x)
        duals = None if self.run.dual_rows is None else master.duals(self.run.dual_rows)
        return Point(x, self.program.objective(x), duals)

    def violated(self, x: Array) -> list[Tail]:
        self.count_pass()
        return self.problem.violated(x)

    def failing_among(self, doubtful: list[Array]) -> Callable[[Array], list[Array]]:
        """The function from a point to the `doubtful` scenarios of each constraint that fail."""
        parts = [(chance.on(s, 0), s) for chance, s in zip(self.chances, doubtful, strict=True)]
        return lambda x: [s[part.above(x).scenarios] for part, s in parts]

    def violations(self, x: Array) -> list[float]:
        """The mass of the violated scenarios of each chance constraint."""
        return [tail.mass for tail in self.violated(x)]

    def count_pass(self, share: float = 1.0) -> None:
        self.run.work += share * self.problem.pass_work

    def fits(self, violations: list[float]) -> bool:
        return all(mass <= c.budget for mass, c in zip(violations, self.chances, strict=True))

    def offer(self, point: Point | None, violations: list[float] | None = None) -> bool:
        """Keep the point if it is the best so far, and say whether it is feasible."""
        if point is None:
            return False
        violations = self.violations(point.x) if violations is None else violations
        feasible = self.fits(violations) and self.meets_program(point.x)
        if feasible and (self.best is None or point.objective < self.best.objective):
            self.best = point
            self.on_best(point)
        self.note(point, violations)
        return feasible

    def offer_all(self, solution: Solution, point: Point | None) -> bool:
        """Offer a solve's point or else, best first, those that it met on the way."""
        if self.offer(point):
            return True
        for solved in reversed(solution.others):
            other = self.point_at(rounded(self.program, solved[: self.program.size]))
            if self.is_better(other, self.best) and self.offer(other):
                break
        return False

    def point_at(self, x: Array) -> Point:
        return Point(x, self.program.objective(x))

    def meets_program(self, x: Array) -> bool:
        return meets(self.program, x)

    def note(self, point: Point, violations: list[float] | None = None) -> None:
        """Add a line to the history, if this search has the objective of the whole solve."""
        if self.parent is not None:
            if self.program is self.parent.program:
                self.parent.note(point)
            return
        run, shown = self.run, self.run.shown_objective
        best = None if self.best is None else shown(self.best.objective)
        total = None if violations is None else sum(violations)
        seconds = time.perf_counter() - run.started
        run.history.append(
            Step(run.solves, seconds, run.phase, shown(point.objective), total, best)
        )
        run.on_step(run.history[-1])
