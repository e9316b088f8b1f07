"""What every method shares: the clock, the count of work, the best point and the bound."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ..algebra.accuracy import is_within_gap, meets, objective_noise, objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..errors import ChanceError, SolverError
from ..masters.base import Limits, Master, Solution, Status
from ..scenarios.problem import Problem

# A gain below this share of the objective is the solver's noise.
_LEAST_GAIN = 1e-9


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


class Masters(Protocol):
    """The solver underneath, as methods see it."""

    name: str
    takes_integers: bool
    takes_cones: bool
    gives_duals: bool
    limits_nodes: bool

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
    on_step: Callable[[Step], None] = lambda step: None
    on_progress: Callable[[Run], None] = lambda run: None

    phase: str = ""
    solves: int = 0
    # Effort in units of very roughly a millisecond, computed from sizes and iteration counts.
    work: float = 0.0
    history: list[Step] = field(default_factory=list)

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
        self.bound = -np.inf
        # Where there is no answer: the point that came closest, and why it is not enough.
        self.closest: Array | None = None
        self.message = ""
        # Where there is an answer: why it is not proved optimal, if that is a surprise.
        self.caveat = ""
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

    def is_better(self, point: Point | None, other: Point | None) -> bool:
        """Whether `point` beats `other` by more than rounding."""
        if point is None or other is None:
            return point is not None
        gain = other.objective - point.objective
        if not gain > _LEAST_GAIN * objective_size(self.program, other.objective):
            return False
        return gain > objective_noise(self.program, point.x) / 100

    def solve(
        self, master: Master, program: Program, limits: Limits | None = None
    ) -> tuple[Solution, Point | None]:
        """Solve a master of `program`, which is this problem's with more columns or rows."""
        run, limits = self.run, limits or Limits()
        run.check_clock()
        run.solves += 1
        try:
            seconds = min(run.seconds_left, limits.seconds)
            solution = master.solve(replace(limits, seconds=seconds))
        except ChanceError:
            raise
        except Exception as error:
            raise Stop(Reason.FAILURE, f"The solver failed: {error!r}.") from error
        run.work += (0.4 + program.size / 2000) * (1 + solution.iterations / 15)
        run.work += 15 * program.is_discrete
        run.on_progress(run)
        point = None if solution.x is None else self._point(master, program, solution.x)
        if solution.status is Status.INTERRUPTED or (
            solution.status is Status.LIMIT and run.seconds_left <= 0.05
        ):
            self.offer(point)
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
        duals = None if self.run.dual_rows is None else master.duals(self.run.dual_rows)
        return Point(x, self.program.objective(x), duals)

    def violations(self, x: Array) -> list[float]:
        """The mass of the violated scenarios of each chance constraint."""
        self.count_pass()
        return [chance.above(x).mass for chance in self.chances]

    def count_pass(self, share: float = 1.0) -> None:
        numbers = sum(c.count * (c.features.width + 3 * c.terms.count) for c in self.chances)
        self.run.work += 0.1 * len(self.chances) + share * numbers / 1.5e6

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
        self.note(point, violations)
        return feasible

    def meets_program(self, x: Array) -> bool:
        return meets(self.program, x)

    def note(self, point: Point, violations: list[float] | None = None) -> None:
        """Add a line to the history, if this search has the objective of the whole solve."""
        if self.parent is not None:
            if self.program is self.parent.program:
                self.parent.note(point)
            return
        run, best = self.run, None if self.best is None else self.best.objective
        total = None if violations is None else sum(violations)
        seconds = time.perf_counter() - run.started
        run.history.append(Step(run.solves, seconds, run.phase, point.objective, total, best))
        run.on_step(run.history[-1])
