"""A problem is a whole compiled model: its program, its chance constraints and its recourse."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node, evaluate
from ..algebra.program import Program
from .chance import Chance
from .features import Features
from .ranking import Tail
from .second_stage import SecondStage
from .shared_pass import SharedPass
from .terms import Terms

T = TypeVar("T")

# A unit of work is about a millisecond, in which NumPy reads this many numbers.
NUMBERS_IN_A_UNIT_OF_WORK = 1.5e6
# A pass makes a few dozen calls whatever its size.
_WORK_OF_A_CALL = 0.08
# A solver's probability may be this much above the share that it stands for.
_SOLVER_SLACK = 1e-9


class Slopes(NamedTuple):
    """The slopes of affine decision rules, and the standard deviation of what each multiplies."""

    columns: Array
    deviations: Array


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
    # With one, the constraints that it names can be evaluated only at a point with its recourse.
    stage: SecondStage | None = None
    slopes: Slopes | None = None

    @property
    def has_curves(self) -> bool:
        """Whether anything is nonlinear, apart from a quadratic objective."""
        program = self.program
        rows = [chance.terms for chance in self.chances]
        if (stage := self.stage) is not None:
            rows += [stage.always.terms, *([stage.cost] if stage.cost else []), *stage.means]
        return program.curve is not None or bool(program.rows.curves) or any(t.curves for t in rows)

    @cached_property
    def probability_columns(self) -> dict[int, int]:
        """By constraint, for those whose probability is a variable."""
        columns = enumerate(chance.probability_column for chance in self.chances)
        return {c: column for c, column in columns if column is not None}

    @property
    def with_recourse(self) -> tuple[int, ...]:
        """The numbers of the constraints that mention recourse."""
        return () if self.stage is None else self.stage.chances

    @property
    def most_scenarios(self) -> int:
        return max((chance.count for chance in self.chances), default=0)

    @cached_property
    def _passes(self) -> list[tuple[list[int], SharedPass]]:
        by_table: dict[int, list[int]] = {}
        for c, chance in enumerate(self.chances):
            if c not in self.with_recourse:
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
        """The violated scenarios of each chance constraint; none of those with recourse."""
        found = self._by_constraint(lambda shared: shared.violated(x))
        found.update((c, Tail(np.empty(0, dtype=int), np.empty(0))) for c in self.with_recourse)
        return [found[c] for c in range(len(self.chances))]

    def highest(self, x: Array) -> list[Array]:
        found = self._by_constraint(lambda shared: shared.highest(x))
        return [found[c] for c in range(len(self.chances))]

    def _by_constraint(self, read: Callable[[SharedPass], list[T]]) -> dict[int, T]:
        found: dict[int, T] = {}
        for own, shared in self._passes:
            found.update(zip(own, read(shared), strict=True))
        return found

    @cached_property
    def guard(self) -> int | None:
        return next((c for c, chance in enumerate(self.chances) if chance.is_guard), None)

    def with_guard_failures(self, failing: list[Array]) -> list[Array]:
        """Each constraint's failing scenarios, with those in which its guard fails."""
        if self.guard is None:
            return failing
        pairs = zip(self.chances, failing, strict=True)
        broken = failing[self.guard]
        return [np.union1d(own, broken) if chance.is_guarded else own for chance, own in pairs]

    def seen_by_recourse(self) -> Array:
        """A mask of the columns that the second stage uses, with that of its mean cost."""
        is_seen = np.zeros(self.program.size, dtype=bool)
        stage = self.stage
        if stage is not None:
            rows = [stage.always.terms, *(self.chances[c].terms for c in stage.chances)]
            if stage.cost is not None:
                rows += [stage.cost, *stage.means]
                is_seen[[stage.cost_column, *stage.mean_columns]] = True
            if stage.lookups is not None:
                is_seen[stage.lookups.entries[stage.lookups.entries >= 0]] = True
            for terms in rows:
                is_seen[[column for column in terms.variables() if column < stage.first_size]] = (
                    True
                )
        return is_seen

    def seen_by_scenarios(self) -> Array:
        """The same, with the columns of all other chance constraints."""
        is_seen = self.seen_by_recourse()
        for chance in self.first_stage().chances:
            is_seen[list(chance.terms.variables())] = True
        return is_seen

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

    def on_stage(self, stage: SecondStage) -> Problem:
        return replace(self, stage=replace(stage, chances=self.with_recourse))

    def with_only(self, numbers: Sequence[int]) -> Problem:
        """The problem with these of its chance constraints, which are numbered anew."""
        stage = self.stage
        if stage is not None:
            kept = tuple(place for place, c in enumerate(numbers) if c in stage.chances)
            stage = replace(stage, chances=kept)
        return replace(self, chances=tuple(self.chances[c] for c in numbers), stage=stage)

    def with_void(self, numbers: Iterable[int]) -> Problem:
        """The problem in which these constraints ask nothing, and all keep their numbers."""
        chances = list(self.chances)
        no_features = Features.of(np.zeros((1, 0)))
        for c in numbers:
            ones, row = np.ones(1), Terms.of_constant(-1.0, 0)
            chances[c] = Chance(
                chances[c].name, row, no_features, None, 1.0, 1, ones, ones, ones / 2
            )
        return self.with_chances(chances)

    def first_stage(self, more: Iterable[Chance] = ()) -> Problem:
        """The problem without its recourse, and with `more` constraints after those that stay."""
        kept = (chance for c, chance in enumerate(self.chances) if c not in self.with_recourse)
        return replace(self, chances=(*kept, *more), stage=None)

    def risks_at(self, x: Array) -> dict[int, float]:
        """The risk that each variable probability leaves at x, forgiving a solver's tolerance."""
        columns = self.probability_columns
        return {c: min(1 - x[column] + _SOLVER_SLACK, 1.0) for c, column in columns.items()}

    def at_risks(self, risks: dict[int, float]) -> Problem:
        """The problem with fixed budgets, and no variable probability above what they ensure."""
        if not self.probability_columns:
            return self
        chances = list(self.chances)
        upper = self.program.upper.copy()
        for c, column in self.probability_columns.items():
            chance = chances[c].at_risk(float(np.clip(risks[c], 0.0, chances[c].risk)))
            is_weighted = chance.masses is not None
            share = 1 - chance.risk if is_weighted else chance.share_holding(chance.budget)
            chances[c] = replace(chance, probability_column=None)
            upper[column] = max(min(upper[column], share), self.program.lower[column])
        return self.with_program(replace(self.program, upper=upper)).with_chances(chances)

    def eased(self, chance_rows: float, ordinary_rows: float) -> Problem:
        """The problem whose rows may miss by these shares of the tolerance."""
        program = self.program
        chances = (chance.eased(chance_rows * program.tolerance) for chance in self.chances)
        rows = program.rows.eased(ordinary_rows * program.tolerance)
        stage = self.stage
        if stage is not None:
            stage = replace(stage, always=stage.always.eased(ordinary_rows * program.tolerance))
        return replace(self, program=program.with_only(rows), chances=tuple(chances), stage=stage)
