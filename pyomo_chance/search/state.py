"""A search holds the best point and the bound of one problem. Every method works through it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from time import perf_counter
from typing import NamedTuple, TypeVar

import numpy as np

from ..algebra.accuracy import is_within_gap, meets, objective_noise, objective_size, rounded
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..algebra.whole_objective import rounded_up
from ..errors import ChanceError, SolverError
from ..masters.base import Limits, Master, Solution, Status
from ..requirements import Counted, Requirement, requirements_of
from ..running.log import Step  # noqa: F401 (stored reports of format version 2 look for it here)
from ..running.run import Run
from ..running.stops import GaveUp, OutOfTime, SolverCrashed
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..scenarios.ranking import Tail

Kind = TypeVar("Kind", bound=Requirement)

# A gain below this share of the objective is the solver's noise.
_LEAST_GAIN = 1e-9
# A solve that stops with so few seconds left has stopped for the clock.
_LAST_MOMENT = 0.05
# No solver that takes integers returns one this far from a whole number.
_PLAINLY_FRACTIONAL = 1e-3


class Conflict(NamedTuple):
    """What seems to rule each other out: chance constraints and ordinary rows, by number."""

    chances: list[int]
    rows: list[int]


class Search:
    def __init__(
        self, run: Run, problem: Problem, parent: Search | None = None, start: Array | None = None
    ) -> None:
        """`start` is a good point of a similar problem."""
        self.run, self.problem, self.parent, self.start = run, problem, parent, start
        self.clock, self.log, self.rng = run.clock, run.log, run.rng
        self.program, self.chances = problem.program, problem.chances
        self.masters = run.masters
        self._best: Point | None = None
        self.on_best: Callable[[Point], None] = lambda point: None
        self.bound = -np.inf
        # A point near the optimum that may fail a little too often, but can guide another search.
        self.estimate: Array | None = None
        # Whether, without an answer, it should find out how close it can get, and why no closer.
        self.explains = False
        self.closest: Array | None = None
        self.conflict: Conflict | None = None
        self.why_no_answer = ""
        # Why an answer is not proved optimal, if that is a surprise.
        self.why_unproved = ""
        # How it was solved, where the user should know whatever the outcome.
        self.how_solved = ""
        if not self.program.has_objective:
            self.raise_bound(self.program.offset)

    def on(self, problem: Problem, start: Array | None = None) -> Search:
        """A search on a related problem, whose points and proofs stay its own."""
        return Search(self.run, problem, self, start)

    def in_place_of(self, problem: Problem) -> Search:
        """The same for a search that takes over this one's role, and reports as this one would."""
        other = Search(self.run, problem, self.parent, self.start)
        other.explains = self.explains
        return other

    def take_notes_from(self, other: Search) -> None:
        """Pass on what another search has to tell the user."""
        self.why_no_answer = other.why_no_answer or self.why_no_answer
        self.why_unproved = other.why_unproved or self.why_unproved
        self.how_solved = other.how_solved or self.how_solved
        self.conflict = other.conflict or self.conflict
        self.closest = self.closest if other.closest is None else other.closest[: self.program.size]

    @cached_property
    def requirements(self) -> list[Requirement]:
        return requirements_of(self.problem, self.run)

    def requirement(self, kind: type[Kind]) -> Kind:
        return next(own for own in self.requirements if isinstance(own, kind))

    @property
    def kind(self) -> type[Requirement]:
        """The first kind among its constraints, whose moves lead the search."""
        return type(self.requirements[0])

    @property
    def is_plain(self) -> bool:
        return self.kind is Counted

    @property
    def root(self) -> Search:
        return self if self.parent is None else self.parent.root

    @property
    def best(self) -> Point | None:
        """Only `offer` changes it."""
        return self._best

    @property
    def is_infeasible(self) -> bool:
        return self.best is None and self.bound == np.inf

    @property
    def is_settled(self) -> bool:
        """Whether the best point is proved optimal, or the problem infeasible."""
        if self.best is None:
            return self.is_infeasible
        return is_within_gap(self.program, self.best.x, self.bound)

    @property
    def gap(self) -> float:
        """The share of the objective by which the best point may miss the optimum."""
        if self.best is None:
            return np.inf
        size = objective_size(self.program, self.best.objective)
        distance = self.best.objective - self.bound
        if distance <= 0:
            return 0.0
        return distance / size if size else np.inf

    def raise_bound(self, bound: float) -> None:
        """Record the proved bound of a relaxation: infinite, if that is infeasible."""
        if self.problem.unproved is None:
            self.bound = max(self.bound, rounded_up(self.program, bound))

    def is_better(self, point: Point | None, other: Point | None) -> bool:
        """Whether `point` beats `other` by more than rounding."""
        if point is None or other is None:
            return point is not None
        gain = other.objective - point.objective
        if not gain > _LEAST_GAIN * objective_size(self.program, other.objective):
            return False
        return gain > objective_noise(self.program, point.x) / 100

    def solve(
        self,
        program: Program,
        limits: Limits | None = None,
        master: Master | None = None,
        offers: bool = True,
        returns_if_interrupted: bool = False,
    ) -> tuple[Solution, Point | None]:
        """Solve `program`, which is this problem's with more columns or rows, or a master of it.

        At the time limit it `offers` what it has and stops, or else just returns. An interrupt
        stops it in either case, unless the caller takes on the duty to raise it again.
        """
        limits = self.clock.limit_solve(program, limits or Limits())
        master = master or self.masters.master(program)
        self.log.solves += 1
        try:
            solution = master.solve(limits)
        except ChanceError:
            raise
        except ArithmeticError as error:
            raise GaveUp(f"The solver failed: {error}.") from error
        except Exception as error:
            raise SolverCrashed(error) from error
        self.clock.charge_solve(program, solution)
        self.log.on_solve(self.log)
        point = None if solution.x is None else self._point(master, program, solution.x)
        is_late = solution.status is Status.LIMIT and self.clock.seconds_left <= _LAST_MOMENT
        is_interrupted = solution.status is Status.INTERRUPTED
        if offers and (is_interrupted or is_late):
            self.offer_all(solution, point)
        if is_interrupted and not returns_if_interrupted:
            raise KeyboardInterrupt
        if offers and is_late:
            raise OutOfTime
        return solution, point

    def _point(self, master: Master, program: Program, solved: Array) -> Point:
        size = self.program.size
        x, integer = solved[:size], program.integer[:size]
        if integer.any():
            if np.abs(x - np.round(x))[integer].max() > _PLAINLY_FRACTIONAL:
                raise SolverError(
                    f'The solver "{self.masters.name}" gave fractional values to integer '
                    'variables. Use one that takes integers, such as "highs".'
                )
            x = np.where(integer, np.round(x), x)
        x = np.minimum(np.maximum(x, self.program.lower), self.program.upper) + 0.0
        x = self.problem.completed(x)
        rows = self.run.settings.dual_rows
        return Point(x, self.program.objective(x), None if rows is None else master.duals(rows))

    def violated(self, x: Array) -> list[Tail]:
        self.count_pass()
        return self.problem.violated(x)

    def violations(self, x: Array) -> list[float]:
        """The mass of the violated scenarios of each chance constraint without recourse."""
        return [tail.mass for tail in self.violated(x)]

    def violations_at(self, point: Point) -> list[float]:
        """The same for all constraints, at a point that has its recourse."""
        masses = self.violations(point.x)
        for requirement in self.requirements:
            for c, mass in requirement.own_violations(point).items():
                masses[c] = mass
        return masses

    def count_pass(self, share: float = 1.0) -> None:
        self.clock.work += share * self.problem.pass_work

    def fits(self, violations: Sequence[float]) -> bool:
        return all(mass <= c.budget for mass, c in zip(violations, self.chances, strict=True))

    def completed(self, point: Point) -> Point:
        for requirement in self.requirements:
            point = requirement.completed(point)
        return point

    def offer(
        self,
        point: Point | None,
        violations: Sequence[float] | None = None,
        waived: Collection[int] = (),
        wins_ties: bool = False,
    ) -> bool:
        """Keep the point if it is the best so far, and say whether it is feasible.

        `violations` are its own, if they are known. The count of the `waived` constraints is
        ignored, since the caller has held them to their distributions instead.
        """
        if point is None:
            return False
        point = self.completed(point)
        violations = self.violations_at(point) if violations is None else violations
        counted = [0.0 if c in waived else mass for c, mass in enumerate(violations)]
        is_feasible = all(own.is_met(point, counted) for own in self.requirements)
        is_feasible = is_feasible and self.meets_program(point.x)
        is_lower = self.best is None or point.objective < self.best.objective
        if is_feasible and (is_lower or (wins_ties and not self.is_better(self.best, point))):
            is_feasible = self._keep(point)
        self.note(point, violations)
        return is_feasible

    def _keep(self, point: Point) -> bool:
        self._best = point
        self.on_best(point)
        return True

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

    def own_part_of(self, point: Point) -> Point:
        """A point of a problem that has further columns, without those."""
        x = point.x[: self.program.size]
        return Point(x, self.program.objective(x), point.duals, point.recourse)

    def meets_program(self, x: Array) -> bool:
        return meets(self.program, x)

    def note(self, point: Point, violations: Sequence[float] | None = None) -> None:
        """Add a line to the history, if this search has the objective of the whole solve."""
        if self.parent is None:
            best = None if self.best is None else self.best.objective
            total = None if violations is None else sum(violations)
            self.log.add_step(perf_counter() - self.clock.started, point.objective, total, best)
        elif self.program is self.parent.program:
            self.parent.note(point)
