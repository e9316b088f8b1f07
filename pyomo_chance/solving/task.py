"""A task is one solve as plain data, so that it can travel to another process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ..algebra.arrays import Array
from ..scenarios.problem import Problem
from .assessors import Assessor, Guarantee, Holdout
from .options import Options
from .parts import Part

Kind = TypeVar("Kind", bound=Assessor)
# By the number of a part, what its search learned that would also serve with other data.
Hints = dict[int, dict[object, Array]]


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    # One for each chance constraint.
    assessors: Sequence[Assessor]
    parts: Sequence[Part]
    options: Options
    sense: float
    # Of the variables, where the method may have to name one.
    names: list[str]
    dual_rows: Array | None = None
    warm_start: Array | None = None
    # Of a similar problem, as the warm start is.
    hints: Hints = field(default_factory=dict)
    # The problem on fresh draws, if any constraint is checked on those.
    fresh: Problem | None = None
    # Whether even the objective or the ordinary rows rest on draws from a distribution.
    has_sampled_means: bool = False
    # If scenarios are held out: the problem whose means, scales and ambiguity sets have not seen
    # them, and the components, other than the objective, whose Expectation that changes.
    unseen: Problem | None = None
    changed_rows: list[str] = field(default_factory=list)

    def assessed_by(self, kind: type[Kind]) -> dict[int, Kind]:
        return {c: own for c, own in enumerate(self.assessors) if isinstance(own, kind)}

    @property
    def rests_on_draws(self) -> bool:
        return self.has_sampled_means or any(own.rests_on_draws for own in self.assessors)

    @property
    def speaks_of_its_scenarios(self) -> bool:
        """Whether all that is proved on the scenarios is true of the model."""
        return not self.rests_on_draws and not self.assessed_by(Guarantee)

    def holds_out(self, part: Part) -> bool:
        return any(isinstance(self.assessors[c], Holdout) for c in part.numbers)

    def on(self, part: Part) -> Task:
        return replace(
            self,
            problem=part.of(self.problem),
            assessors=[self.assessors[c] for c in part.numbers],
            parts=(),
            fresh=self.fresh and part.with_own_stage(self.fresh),
            unseen=part.of(self.unseen) if self.unseen and self.holds_out(part) else None,
        )
