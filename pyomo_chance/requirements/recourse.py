"""This requirement is the second stage, with all the chance constraints that share its recourse.

A point is judged by the recourse that it carries, row by row. Its stand-in is a joint constraint
on the first stage, whose rows are the Farkas rays that are known: see `recourse.ray_chances`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..errors import ModelError
from ..formulations.bigm import ExactModel
from ..formulations.extensive import add_recourse, extensive_size, relaxed_stage
from ..formulations.size import ROW_SIZE
from ..masters.base import Limits
from ..recourse.cost_caps import multiple_of_cost
from ..recourse.limits import MeanLimits, recourse_within_limits
from ..recourse.linear import why_not_linear
from ..recourse.policy import Recourse, decided, recourse_of
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from .base import Requirement

# An extensive form of this size is solved in a few seconds.
_CHEAP = 20_000
# Against `size_limit`, each integer or nonlinear solve that prices a point counts as this much.
_SIZE_OF_A_SOLVE = 100


class WithRecourse(Requirement):
    FEATURE = "recourse"
    METHODS = (
        *("auto", "big-m", "cvar", "band", "asm-1", "asm-2", "asm-3"),
        *("gr-p", "ra-p", "fgr-p", "pnd", "fpnd"),
    )
    TRANSFORMATIONS = ("chance.bigm", "chance.cvar")
    NO_ANSWER = "No choice of scenarios to give up let the others find a recourse."
    PROOF_LIMITS = Limits(nodes=1_000, work=3_000.0)

    # Whether the continuous relaxation has led to an answer that the extensive form is unlikely
    # to beat in the time that a search takes.
    is_well_relaxed = False

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        return problem.stage is not None and c in problem.stage.chances

    @staticmethod
    def applies_to_model(problem: Problem) -> bool:
        return problem.stage is not None

    @property
    def stage(self) -> SecondStage:
        assert self.problem.stage is not None
        return self.problem.stage

    @cached_property
    def solver(self) -> Recourse:
        """It solves the scenarios' own programs."""
        assert self._run is not None
        return recourse_of(self.problem, self._run)

    def completed(self, point: Point) -> Point:
        return point if point.recourse is not None else self.decided(point)

    def decided(
        self, point: Point, chosen: Array | None = None, known: Array | None = None
    ) -> Point:
        """The point with its recourse. The arguments are those of `policy.decided`."""
        if self.stage.means:
            assert self._run is not None
            recourse = recourse_within_limits(self.problem, self._run, point.x, chosen)
            return self.with_recourse(point, recourse)
        return self.with_recourse(point, decided(self.solver, point.x, chosen, known))

    def with_recourse(self, point: Point, recourse: Array) -> Point:
        x = self.stage.priced(point.x, recourse)
        return Point(x, self.problem.program.objective(x), point.duals, recourse)

    def failing_at(self, point: Point) -> Array:
        """For each scenario and each of its constraints, whether the point's recourse misses it."""
        assert point.recourse is not None
        failing = np.zeros((self.stage.count, len(self.chances)), dtype=bool)
        for place, chance in enumerate(self.chances):
            misses = self.stage.misses(chance.terms, point.x, point.recourse)
            failing[:, place] = (misses > self.problem.program.tolerance).any(axis=1)
        return failing

    def own_violations(self, point: Point) -> dict[int, float]:
        columns = zip(self.numbers, self.chances, self.failing_at(point).T, strict=True)
        return {c: float(chance.mass_of(np.flatnonzero(own)).sum()) for c, chance, own in columns}

    def is_met(self, point: Point, violations: Sequence[float]) -> bool:
        assert point.recourse is not None
        misses = self.stage.misses(self.stage.always.terms, point.x, point.recourse)
        is_served = (misses[self.stage.must_serve] <= self.problem.program.tolerance).all()
        return bool(is_served) and super().is_met(point, violations)

    def relaxed(self, problem: Problem) -> Problem:
        """The first stage alone. Decomposition adds what the recourse implies, as it finds it."""
        return replace(problem.with_void(self.numbers), stage=None)

    def with_continuous_recourse(self) -> Problem:
        return replace(self.problem, stage=relaxed_stage(self.stage))

    @property
    def why_only_exact(self) -> str | None:
        if self.stage.lookups is not None:
            return "a rule's table ties the scenarios together"
        if self.stage.means and MeanLimits(self.problem).rows.curves:
            return "a limit on a mean of recourse has a nonlinear term"
        return why_not_linear(self.problem)

    @property
    def is_decomposable(self) -> bool:
        """Whether each scenario is a linear program of its own, which no limit on a mean ties."""
        return self.why_only_exact is None and not self.stage.means

    @cached_property
    def has_only_caps(self) -> bool:
        """Whether every chance constraint of the model is a cap on the cost: see `cost_caps`."""
        problem = self.problem
        if len(self.chances) < max(len(problem.chances), 1) or problem.probability_columns:
            return False
        return all(multiple_of_cost(self.stage, own.terms) is not None for own in self.chances)

    def is_worth_exact_model(self, limit: float, has_time: bool) -> bool:
        """For a problem that only the exact model can solve in full, once it has an answer."""
        return self.exact_size <= limit and (has_time or not self.is_well_relaxed)

    @property
    def exact_size(self) -> float:
        return extensive_size(self.problem)

    @property
    def cheap_size(self) -> float:
        return _CHEAP

    @property
    def is_small(self) -> bool:
        """Whether the extensive form is solved so soon that no first answer is needed."""
        return self.exact_size <= self.cheap_size

    def can_be_checked(self, size_limit: float) -> bool:
        """Whether a point from a simpler problem can be priced, in minutes at most."""
        if self.stage.lookups is not None:
            return False  # The entries of a table that a few scenarios give are not enough.
        if self.stage.means:
            return False  # A point from a simpler problem knows nothing of their limits.
        is_dear = self.stage.cost is not None and self.why_only_exact is not None
        return not is_dear or self.stage.count * _SIZE_OF_A_SOLVE <= size_limit

    def require_exact_fit(self, limit: float, what: str) -> None:
        size, count = self.exact_size, self.stage.count
        if size > limit:
            raise ModelError(
                f"{what} takes the extensive form, which would copy the recourse for {count:,} "
                f"scenarios: a model of size {size:,.0f} (its coefficients, plus {ROW_SIZE} for "
                f"each row), over the limit of {limit:,.0f}. Use at most "
                f"{int(count * limit / size):,} scenarios, or raise size_limit=. With "
                'method="auto", it is needed only where no other move finds an answer.'
            )

    def write_exactly(self, model: ExactModel) -> None:
        add_recourse(model, self.stage, self.chances)
