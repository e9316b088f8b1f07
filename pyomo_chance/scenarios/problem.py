"""A whole compiled model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..algebra.program import Program
from .chance import Chance


@dataclass(frozen=True, eq=False)
class Problem:
    program: Program
    chances: tuple[Chance, ...]
    # In words: the first expression that cannot be solved as a convex one, and the first that is
    # not proved convex, which rules out every bound. They differ for a nearly convex quadratic.
    nonconvex: str | None = None
    unproved: str | None = None

    @property
    def has_curves(self) -> bool:
        """Whether anything is nonlinear, apart from a quadratic objective."""
        program = self.program
        in_rows = program.rows.curves or any(chance.terms.curves for chance in self.chances)
        return bool(in_rows or program.curve is not None)

    @property
    def most_scenarios(self) -> int:
        return max((chance.count for chance in self.chances), default=0)

    def with_chances(self, chances: Iterable[Chance]) -> Problem:
        return replace(self, chances=tuple(chances))

    def with_program(self, program: Program) -> Problem:
        return replace(self, program=program)

    def eased(self, chance_rows: float, ordinary_rows: float) -> Problem:
        """The problem whose rows may miss by these shares of the tolerance."""
        program = self.program
        chances = (chance.eased(chance_rows * program.tolerance) for chance in self.chances)
        rows = program.rows.eased(ordinary_rows * program.tolerance)
        return replace(self, program=program.with_only(rows), chances=tuple(chances))
