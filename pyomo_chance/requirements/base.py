"""A requirement stands for all the chance constraints of one kind in a problem.

It says whether a point meets them, gives a valid relaxation, and writes their exact rows. Each
kind but the counted one also has a *stand-in*: constraints of simpler kinds that are much like its
own near a given point, and on which its moves search.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from ..formulations.bigm import ExactModel, exact_size
from ..formulations.size import require_fit
from ..masters.base import Limits
from ..running.run import Run
from ..scenarios.point import Point
from ..scenarios.problem import Problem


class Requirement:
    # What a user has written to get this kind, as errors and the manual call it.
    FEATURE: ClassVar[str]
    # The methods that can search it; None for all.
    METHODS: ClassVar[tuple[str, ...] | None] = None
    # The transformations that can write it.
    TRANSFORMATIONS: ClassVar[tuple[str, ...]] = ("chance.bigm", "chance.cvar", "chance.gaussian")
    # What the user is told if the search ends without a point.
    NO_ANSWER: ClassVar[str]
    # How long `auto` lets an exact model run when there is no time limit.
    PROOF_LIMITS: ClassVar[Limits]

    def __init__(self, problem: Problem, numbers: list[int], run: Run | None) -> None:
        """`numbers` are the places of its constraints among the problem's."""
        self.problem, self.numbers, self._run = problem, numbers, run
        self.chances = [problem.chances[c] for c in numbers]

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        raise NotImplementedError

    @staticmethod
    def applies_to_model(problem: Problem) -> bool:
        """Whether the problem has this kind even if none of its chance constraints does."""
        return False

    def completed(self, point: Point) -> Point:
        """The point with whatever else must be decided before it can be checked."""
        return point

    def own_violations(self, point: Point) -> dict[int, float]:
        """The failing mass of those constraints that a pass over the scenarios cannot count."""
        return {}

    def is_met(self, point: Point, violations: Sequence[float]) -> bool:
        """`violations` is the failing mass of each of the problem's constraints."""
        pairs = zip(self.numbers, self.chances, strict=True)
        return all(chance.allows(violations[c], point.x) for c, chance in pairs)

    def relaxed(self, problem: Problem) -> Problem:
        """The problem with counted constraints in place of these, which every answer meets."""
        return problem

    @property
    def why_only_exact(self) -> str | None:
        """Why no move but the exact model can search these constraints, if that is so."""
        return None

    @property
    def exact_size(self) -> float:
        """In the measure of `size_limit`."""
        return sum(map(exact_size, self.chances))

    @property
    def cheap_size(self) -> float:
        """The size up to which the exact model is solved in a second or a few."""
        raise NotImplementedError

    def require_exact_fit(self, limit: float, what: str) -> None:
        require_fit(what, self.chances, limit, size_of=exact_size)

    def write_exactly(self, model: ExactModel) -> None:
        for chance in self.chances:
            model.add(chance, model.given_m(chance))
