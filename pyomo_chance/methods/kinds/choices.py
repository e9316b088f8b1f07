"""The scenarios to give up are chosen on a stand-in, which has a row for each ray in use."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...algebra.program import Rows
from ...recourse.linear import LinearRecourse
from ...recourse.ray_chances import RayChances
from ...scenarios.chance import Chance
from ...scenarios.problem import Problem
from ...scenarios.ranking import Tail
from ...search.cut_master import CutMaster
from ...search.state import Search

# So many cuts of the mean cost guide the choice. More would slow its masters down.
_MOST_COST_ROWS = 400
# Where giving a constraint up saves cost, these shares of its budget go to the largest savings.
_SHARES_FOR_SAVINGS = (0.1, 0.25, 0.5, 0.75, 1.0)


class Choices:
    """A choice has a line for each scenario, and a column for each constraint with recourse.

    `boxed` is the search's problem with finite bounds, and `relaxed` the master of its relaxation.
    """

    def __init__(
        self, search: Search, boxed: Problem, recourse: LinearRecourse, relaxed: CutMaster
    ) -> None:
        self._search, self._boxed, self._relaxed = search, boxed, relaxed
        self._stage = stage = recourse.stage
        self.rays = RayChances(recourse, [search.chances[c] for c in stage.chances], search.program)
        self._cost_rows: list[Rows] = []

    def valid_rows(self) -> list[Rows]:
        """Rows that hold whatever is given up."""
        return [*self.ray_rows(), *self._relaxed.cost_rows]

    def ray_rows(self) -> list[Rows]:
        return [rows for rows, _ in self._relaxed.ray_rows]

    def learn_cost_from(self, master: CutMaster) -> None:
        """Its cuts hold only for its own choice, but are a fair guide to similar ones."""
        self._cost_rows += master.cost_rows
        del self._cost_rows[:-_MOST_COST_ROWS]

    def stand_in(self, start: Array | None, *cost_rows: Rows) -> Search:
        program = self._boxed.program.with_rows(*self.ray_rows(), *cost_rows)
        problem = self._search.problem.first_stage(self.rays.in_use()).with_program(program)
        return self._search.on(problem, start)

    def point(self, method: Callable[[Search], None], start: Array | None) -> Array | None:
        """The best point of the stand-in that the method finds."""
        search = self._search
        choice = self.stand_in(start, *self._relaxed.cost_rows, *self._cost_rows)
        # Half of the work that is left stays for the finish.
        with search.clock.allowance(search.clock.work_left / 2):
            method(choice)
        search.log.phase = "recourse"
        return None if choice.best is None else choice.best.x

    def at(self, x: Array) -> Array:
        """What is best given up at x."""
        return self._dropped([chance.discards(x) for chance in self._stand_ins_at(x)])

    def with_savings(self, x: Array, c: int, savings: Array) -> Iterator[Array]:
        """Choices in which ever more of the budget of `c` goes to the largest savings."""
        stand_ins = self._stand_ins_at(x)
        discards = [chance.discards(x) for chance in stand_ins]
        own = stand_ins[c]
        for share in _SHARES_FOR_SAVINGS:
            needed = replace(own, budget=np.floor((1 - share) * own.budget)).discards(x)
            others = np.setdiff1d(np.arange(own.count), needed)
            masses = None if own.masses is None else own.masses[others]
            room = own.budget - own.mass_of(needed).sum()
            saving = Tail(others, savings[others], masses).within(room).scenarios
            discards[c] = np.append(needed, saving)
            yield self._dropped(discards)

    def problem_at(self, x: Array) -> Problem:
        """The problem in the box, with any variable probabilities as they are at x."""
        return self._boxed.at_risks(self._boxed.risks_at(x))

    def budgets_at(self, x: Array) -> list[float]:
        chances = self.problem_at(x).chances
        return [chances[c].budget for c in self._stage.chances]

    def _stand_ins_at(self, x: Array) -> list[Chance]:
        pairs = zip(self.rays.in_use(), self.budgets_at(x), strict=True)
        return [replace(own, budget=budget) for own, budget in pairs]

    def _dropped(self, discards: list[Array]) -> Array:
        dropped = np.tile(self._stage.weights[:, None] == 0, len(discards))
        for c, scenarios in enumerate(discards):
            dropped[scenarios, c] = True
        return dropped
