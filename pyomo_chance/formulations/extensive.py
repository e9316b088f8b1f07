"""The extensive form has a copy y[s] of the recourse for each scenario that has weight:

    always(x, y[s], s) <= 0,        g(x, y[s], s) <= M[s] z[s],        sum(mass[s] z[s]) <= budget.

The column of the mean recourse cost is at least that mean, and that of any other mean equals it.
Each M follows from the bounds that the scenario's ordinary rows imply.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import Node, with_variables_moved
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .bigm import ExactModel
from .size import ROW_SIZE
from .splitting import split
from .switches import budget_row, implied_box, limits_in_box


class Copies:
    """A first stage with the copies of the recourse, their ordinary rows and their mean cost."""

    def __init__(self, program: Program, stage: SecondStage) -> None:
        self._stage = stage
        self.scenarios = np.flatnonzero(stage.weights)
        count = len(self.scenarios)
        self.first = program.size
        lookups = stage.lookups
        # The places of the recourse that is copied. That of a rule's table is an entry instead.
        self.copied = np.setdiff1d(np.arange(stage.size), [] if lookups is None else lookups.places)
        # For each scenario, the columns of its recourse.
        self.columns = np.empty((count, stage.size), dtype=int)
        new = self.first + np.arange(count * len(self.copied))
        self.columns[:, self.copied] = new.reshape(count, len(self.copied))
        always = split(stage.always).terms
        if lookups is not None:
            self.columns[:, lookups.places] = lookups.entries[self.scenarios]
        originals = np.tile(stage.first_size + self.copied, count)
        copied = stage.both.with_columns_of(originals)
        fields = ("lower", "upper", "integer", "cost", "typical", "unit", "start")
        wider: dict[str, Any] = {
            name: np.append(getattr(program, name), getattr(copied, name)) for name in fields
        }
        rows = self.rows(always) if lookups is None else _distinct(self.rows(always))
        self.program = replace(program, **wider).with_rows(rows)
        if stage.cost is not None:
            self.program = self.program.with_rows(self._mean(stage.cost, stage.cost_column))
            for terms, column in zip(stage.means, stage.mean_columns, strict=True):
                mean = self._mean(terms, column)
                self.program = self.program.with_rows(mean if mean.curves else mean.equalities())

    def rows(self, terms: Terms) -> Rows:
        """The rows of each scenario in turn, on its own copy of the recourse."""
        stage, columns = self._stage, self.columns
        features = np.repeat(stage.features[self.scenarios], terms.count, axis=0)
        rows = terms.instantiate(features, np.tile(np.arange(terms.count), len(columns)))
        later = rows.column - stage.first_size
        copy = columns[rows.row // terms.count, np.maximum(later, 0)]
        first = np.arange(stage.first_size)
        curves = {
            i: with_variables_moved(curve, np.append(first, columns[i // terms.count]))
            for i, curve in rows.curves.items()
        }
        return replace(rows, column=np.where(later >= 0, copy, rows.column), curves=curves)

    def _mean(self, terms: Terms, column: int) -> Rows:
        rows = self.rows(terms)
        weights = self._stage.weights[self.scenarios]
        mean = rows.summed(np.zeros(len(rows), dtype=int), weights)
        mean = mean.plus(column, -1.0)
        if rows.curves:
            mean.curves[0] = Node("sum", tuple(rows.curves.values()), tuple(weights.tolist()))
        return mean

    def recourse_in(self, solution: Array) -> Array:
        """One line for each of the stage's scenarios; NaN for those without a copy."""
        recourse = np.full((self._stage.count, self._stage.size), np.nan)
        recourse[self.scenarios] = solution[self.columns]
        return recourse

    def original_of(self, column: int) -> int:
        """A copy's column among those of both stages."""
        return self._stage.first_size + int(self.copied[(column - self.first) % len(self.copied)])


def _distinct(rows: Rows) -> Rows:
    """The scenarios below one node of a tree repeat its rows. Two random sums tell rows apart."""
    size = int(rows.column.max(initial=0)) + 1
    points = np.random.default_rng(0).random((2, size))
    sums = [sum_by(rows.row, rows.value * x[rows.column], len(rows)) for x in points]
    keep = np.isin(np.arange(len(rows)), list(rows.curves))
    keep[np.unique(np.column_stack([*sums, rows.upper, keep]), axis=0, return_index=True)[1]] = True
    return rows.select(keep)


def relaxed_stage(stage: SecondStage) -> SecondStage:
    """The same with continuous recourse."""
    is_first = np.arange(stage.both.size) < stage.first_size
    return replace(stage, both=replace(stage.both, integer=stage.both.integer & is_first))


def extensive_size(problem: Problem) -> float:
    """In the measure of `size_limit`."""
    stage = problem.stage
    assert stage is not None
    terms = [stage.always.terms, *(problem.chances[c].terms for c in stage.chances)]
    each = sum(int((own.entries + ROW_SIZE).sum()) for own in terms) + stage.size
    return each * int(np.count_nonzero(stage.weights))


def add_recourse(model: ExactModel, stage: SecondStage, chances: Sequence[Chance]) -> None:
    """`chances` are the constraints that mention the recourse."""
    copies = model.copies = Copies(model.program, stage)
    # The ordinary rows of the recourse may bound the first stage for the other constraints too.
    model.base, model.first_size = copies.program, copies.program.size
    program = copies.program
    box = implied_box(copies.program)
    scenarios = copies.scenarios
    for stated in chances:
        model.check_time()
        chance = split(stated)
        rows = copies.rows(chance.terms)
        masses = chance.mass_of(scenarios)
        may_fail = masses <= chance.budget
        limits = np.zeros(len(rows))
        if may_fail.any():
            limits, are_proved = limits_in_box(
                chance, rows, box, model.given_m(chance), model.name_of
            )
            model.is_exact &= are_proved
        z = program.size + np.arange(len(scenarios))
        switched = np.flatnonzero(limits)
        rows = rows.plus(z[switched // chance.terms.count], -limits[switched], switched)
        program = program.with_columns(len(z), 0.0, 1.0 * may_fail, integer=True)
        program = program.with_rows(rows, budget_row(chance, z, masses))
        model.switches[id(stated)] = scenarios, z
    model.program = program

    def start(point: Point) -> list[Array]:
        assert point.recourse is not None
        misses = (stage.misses(c.terms, point.x, point.recourse)[scenarios] for c in chances)
        fails = [own.max(axis=1) > program.tolerance for own in misses]
        return [point.recourse[np.ix_(scenarios, copies.copied)].ravel(), *fails]

    model.starts.append(start)
