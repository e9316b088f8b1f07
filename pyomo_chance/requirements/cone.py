"""This kind of constraint is one linear row on normal data, which a cone states exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..formulations.gaussian import holds_if_normal, with_cone
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from .base import Requirement


class NormalCone(Requirement):
    """Only `auto` and `socp` make cones. The other methods take draws, and so refuse nothing."""

    FEATURE = "the cone of a normal distribution"
    NO_ANSWER = "The solver's answers keep missing the cone. Rescale the model."

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        return problem.chances[c].is_cone

    def holding(self, x: Array) -> Array:
        # The search asks for more than the final recount does.
        tolerance = self.problem.program.tolerance / 2
        return np.array([holds_if_normal(chance, x, tolerance) for chance in self.chances])

    def is_met(self, point: Point, violations: Sequence[float]) -> bool:
        return bool(self.holding(point.x).all())

    def relaxed(self, problem: Problem) -> Problem:
        """At a probability of 0.5 or more, the row must hold at the mean."""
        program = problem.program
        for chance in self.chances:
            assert chance.normal is not None
            row = chance.terms.instantiate(chance.normal[0][None], np.zeros(1, dtype=int))
            program = program.with_rows(row)
        return problem.with_program(program).with_void(self.numbers)

    def stand_in(self, scales: Array, margins: Array, split: bool) -> Problem:
        """The cones as ordinary rows, each stricter by its margin.

        A cone is accurate only if its scale is near its row's standard deviation.
        """
        program = self.problem.program
        for chance, scale, margin in zip(self.chances, scales, margins, strict=True):
            terms = chance.terms.shifted(np.array([margin]))
            program = with_cone(program, replace(chance, terms=terms, scale=scale[None]), split)
        others = sorted(set(range(len(self.problem.chances))) - set(self.numbers))
        return self.problem.with_program(program).with_only(others)
