"""This kind of constraint must hold for every distribution in a Wasserstein ball of order 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..formulations.balls import failures_at, holds_at, with_more_margin
from ..formulations.bigm import ExactModel
from ..formulations.robust_bigm import add_ball
from ..masters.base import Limits
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from .base import Requirement

# With random coefficients, an exact model of this size is solved in a few seconds.
_CHEAP = 12_000
# With random right-hand sides alone, most scenarios need no binary.
_CHEAP_IF_TIGHT = 3e5


class WassersteinBall(Requirement):
    FEATURE = "a Wasserstein set of order 1"
    METHODS = ("auto", "big-m", "cvar")
    TRANSFORMATIONS = ("chance.bigm", "chance.cvar")
    NO_ANSWER = "No start met the constraints for every distribution in their sets."
    PROOF_LIMITS = Limits(nodes=2_000, work=6_000.0)

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        """Before the search, the ball is still a part of the constraint's ambiguity set."""
        chance = problem.chances[c]
        if chance.ambiguity is None:
            return chance.ball is not None
        return chance.ambiguity.kind == "order 1" and chance.ambiguity.moves_scenarios

    def is_met(self, point: Point, violations: Sequence[float]) -> bool:
        assert self._run is not None
        self._run.clock.work += 2 * self.problem.pass_work
        return super().is_met(point, violations) and all(holds_at(c, point.x) for c in self.chances)

    def relaxed(self, problem: Problem) -> Problem:
        """The rows keep their margins, which the ball implies in all but a budget of scenarios."""
        return problem.with_chances(replace(chance, ball=None) for chance in problem.chances)

    def stand_in(self, x: Array, shift: float = 0.0) -> Problem:
        """`shift` is a share of each ball's mass that is taken to fail beyond what does at x."""
        return self.problem.with_chances(
            chance if chance.ball is None else _counted_like(chance, x, shift)
            for chance in self.problem.chances
        )

    @property
    def cheap_size(self) -> float:
        is_tight = all(chance.terms.has_fixed_coefficients.all() for chance in self.chances)
        return _CHEAP_IF_TIGHT if is_tight else _CHEAP

    def write_exactly(self, model: ExactModel) -> None:
        for chance in self.chances:
            add_ball(model, chance, model.given_m(chance))


def _counted_like(chance: Chance, x: Array, shift: float) -> Chance:
    """The ball limits the mean of a band of scenarios, and the band's middle stands for that."""
    assert chance.ball is not None
    mass = chance.ball.mass
    most = 1 - min(0.5 / mass, 0.5)
    failing_share = float(np.clip(failures_at(chance, x).mass / mass + shift, 0.0, most))
    part = with_more_margin(chance, failing_share / (1 - failing_share))
    return part.at_risk((1 + failing_share) / 2 * mass / chance.total_mass)
