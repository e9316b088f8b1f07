"""A whole compiled model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from ..algebra.arrays import Array
from ..algebra.formula import Node, evaluate
from ..algebra.program import Program
from .chance import Chance
from .ranking import Tail
from .second_stage import SecondStage
from .shared_pass import SharedPass

T = TypeVar("T")

# A unit of work is about a millisecond. NumPy reads this many numbers in one, and a pass makes a
# few dozen calls whatever its size.
NUMBERS_IN_A_UNIT_OF_WORK = 1.5e6
_WORK_OF_A_CALL = 0.08


@dataclass(frozen=True, eq=False)
class Problem:
    program: Program
    chances: tuple[Chance, ...]
    # In words: the first expression that cannot be solved as a convex one, and the first that is
    # not proved convex, which rules out every bound. They differ for a nearly convex quadratic.
    nonconvex: str | None = None
    unproved: str | None = None
    # Columns that stand for a convex formula of earlier ones, and may not be below it.
    epigraphs: tuple[tuple[int, Node], ...] = ()
    # With one, only `recourse/` can search the problem or evaluate the constraints that it names.
    stage: SecondStage | None = None

    @property
    def has_curves(self) -> bool:
        """Whether anything is nonlinear, apart from a quadratic objective."""
        program = self.program
        rows = [chance.terms for chance in self.chances]
        if (stage := self.stage) is not None:
            rows += [stage.always.terms, *([stage.cost] if stage.cost else [])]
        return program.curve is not None or bool(program.rows.curves) or any(t.curves for t in rows)

    @property
    def has_free_probabilities(self) -> bool:
        return any(chance.probability_column is not None for chance in self.chances)

    @property
    def has_balls(self) -> bool:
        return any(chance.ball is not None for chance in self.chances)

    @property
    def most_scenarios(self) -> int:
        return max((chance.count for chance in self.chances), default=0)

    @cached_property
    def _passes(self) -> list[tuple[list[int], SharedPass]]:
        by_table: dict[int, list[int]] = {}
        for c, chance in enumerate(self.chances):
            by_table.setdefault(id(chance.features), []).append(c)
        return [(own, SharedPass([self.chances[c] for c in own])) for own in by_table.values()]

    @cached_property
    def pass_work(self) -> float:
        """What one pass over all scenarios costs, in units of work."""
        tables = {id(c.features): c.count * c.features.width for c in self.chances}
        numbers = sum(tables.values()) + 2 * sum(c.count * c.terms.count for c in self.chances)
        curves = sum(c.count * c.terms.curve_size for c in self.chances)
        calls = len(tables) + len(self.chances) / 8
        return _WORK_OF_A_CALL * calls + (numbers + 4 * curves) / NUMBERS_IN_A_UNIT_OF_WORK

    def violated(self, x: Array) -> list[Tail]:
        """The violated scenarios of each chance constraint."""
        return self._by_constraint(lambda shared: shared.violated(x))

    def highest(self, x: Array) -> list[Array]:
        return self._by_constraint(lambda shared: shared.highest(x))

    def _by_constraint(self, read: Callable[[SharedPass], list[T]]) -> list[T]:
        found: dict[int, T] = {}
        for own, shared in self._passes:
            found.update(zip(own, read(shared), strict=True))
        return [found[c] for c in range(len(self.chances))]

    def completed(self, x: Array) -> Array:
        """The point with no epigraph below its formula, so that the rows keep their meaning."""
        x = x.copy() if self.epigraphs else x
        for column, formula in self.epigraphs:
            value = float(evaluate(formula, x))
            x[column] = min(value if value > x[column] else x[column], self.program.upper[column])
        return x

    def with_chances(self, chances: Iterable[Chance]) -> Problem:
        return replace(self, chances=tuple(chances))

    def with_program(self, program: Program) -> Problem:
        return replace(self, program=program)

    def eased(self, chance_rows: float, ordinary_rows: float) -> Problem:
        """The problem whose rows may miss by these shares of the tolerance."""
        program = self.program
        chances = (chance.eased(chance_rows * program.tolerance) for chance in self.chances)
        rows = program.rows.eased(ordinary_rows * program.tolerance)
        stage = self.stage
        if stage is not None:
            stage = replace(stage, always=stage.always.eased(ordinary_rows * program.tolerance))
        return replace(self, program=program.with_only(rows), chances=tuple(chances), stage=stage)
