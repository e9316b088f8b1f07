"""A model whose chance constraints stand on unrelated variables is solved in independent parts.

Each part then gets the route, the guarantee and the answer that it would get alone. A part keeps
the whole's columns and rows, so that nothing is renumbered: those of the other parts are held at 0.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Quadratic, variables_of
from ..algebra.program import Program, Rows
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from .components import Components, components_of

# Beyond this many parts, those of the same kinds are solved together, which shares their passes.
_MOST_SINGLE_PARTS = 8


@dataclass(frozen=True, eq=False)
class Part:
    # Its chance constraints, and masks of its columns and of its ordinary rows.
    numbers: list[int]
    columns: Array
    rows: Array
    # A mask of the recourse's variables, which is empty if the model has none.
    recourse: Array
    # The first part also has the objective's constant, and all that no chance constraint touches.
    is_first: bool

    def of(self, problem: Problem) -> Problem:
        if self.columns.all() and self.recourse.all() and len(self.numbers) == len(problem.chances):
            return problem
        own = self.with_own_stage(problem).with_only(self.numbers)
        return own.with_program(self._program(problem.program))

    def with_own_stage(self, problem: Problem) -> Problem:
        """The problem without the other parts' recourse. All constraints keep their numbers."""
        stage = problem.stage
        if stage is None or self.recourse.all():
            return problem
        others = [c for c in stage.chances if c not in self.numbers]
        if not self.recourse.any():
            return replace(problem.with_void(others), stage=None)
        own = replace(stage, chances=tuple(c for c in stage.chances if c in self.numbers))
        own = own.only(np.append(self.columns, self.recourse))
        return replace(problem.with_void(others), stage=own)

    def point_of(self, point: Point, own: Problem) -> Point:
        """The share of a whole point that belongs to this part, whose problem is `own`."""
        x = np.where(self.columns, point.x, 0.0)
        if own.stage is None or point.recourse is None:
            return replace(point, x=x)
        recourse = np.where(self.recourse, point.recourse, 0.0)
        return replace(point, x=own.stage.priced(x, recourse), recourse=recourse)

    def _program(self, program: Program) -> Program:
        own, rows, quadratic, curve = self.columns, program.rows, program.quadratic, program.curve
        entries = self.rows[rows.row]
        if quadratic is not None:
            terms = own[np.maximum(quadratic.first, quadratic.second)]
            parts = quadratic.first[terms], quadratic.second[terms], quadratic.value[terms]
            quadratic = Quadratic(*parts) if terms.any() else None
        return replace(
            program,
            lower=np.where(own, program.lower, 0.0),
            upper=np.where(own, program.upper, 0.0),
            integer=program.integer & own,
            cost=program.cost * own,
            start=np.where(own, program.start, np.nan),
            offset=program.offset if self.is_first else 0.0,
            quadratic=quadratic,
            curve=curve if curve is not None and own[list(variables_of(curve))].all() else None,
            ordered_sets=tuple(one for one in program.ordered_sets if own[one.columns].all()),
            rows=Rows(
                rows.row[entries],
                rows.column[entries],
                rows.value[entries],
                np.where(self.rows, rows.lower, -np.inf),
                np.where(self.rows, rows.upper, 0.0),
                {i: node for i, node in rows.curves.items() if self.rows[i]},
            ),
        )


def parts_of(problem: Problem, kinds: Sequence[Hashable]) -> list[Part]:
    """`kinds` has a value for each chance constraint, the same for those that are alike."""
    count, stage = len(problem.chances), problem.stage
    if not count or (count == 1 and stage is None):
        columns = np.ones(problem.program.size, dtype=bool)
        rows = np.ones(len(problem.program.rows), dtype=bool)
        recourse = np.ones(0 if stage is None else stage.size, dtype=bool)
        return [Part(list(range(count)), columns, rows, recourse, is_first=True)]
    labels = components_of(problem)
    later = _groups(labels, kinds)[1:]
    first = _part(problem, labels, [label for group in later for label in group], is_first=True)
    return [first, *(_part(problem, labels, group, is_first=False) for group in later)]


def _groups(labels: Components, kinds: Sequence[Hashable]) -> list[list[int]]:
    """For each part, the labels of its components."""
    members: dict[int, set[Hashable]] = {label: {"recourse"} for label in labels.recourse.tolist()}
    # One without a variable only has to be counted, which any part can do.
    has_variables = np.isin(labels.chances, np.append(labels.columns, labels.recourse))
    for c in np.flatnonzero(has_variables).tolist():
        members.setdefault(labels.chances[c], set()).add(kinds[c])
    # All recourse that no chance constraint touches is solved together.
    unconstrained = [label for label, own in members.items() if own == {"recourse"}]
    constrained = {label: own for label, own in members.items() if own != {"recourse"}}
    is_few = len(constrained) + bool(unconstrained) <= _MOST_SINGLE_PARTS
    by_key: dict[Hashable, list[int]] = {}
    for label, own in constrained.items():
        by_key.setdefault(label if is_few else frozenset(own), []).append(label)
    groups = list(by_key.values())
    with_recourse = [group for group in groups if "recourse" in members[group[0]]]
    if with_recourse and not np.isin(unconstrained, labels.columns).any():
        # Without a first stage it has nothing to decide, and is not worth a part of its own.
        with_recourse[0] += unconstrained
    elif unconstrained:
        groups.append(unconstrained)
    return groups


def _part(problem: Problem, labels: Components, group: list[int], is_first: bool) -> Part:
    """The part that has the components of the group. The first has all the others instead."""
    columns, recourse, rows, chances = (np.isin(own, group, invert=is_first) for own in labels)
    if (stage := problem.stage) is not None and stage.cost is not None:
        # Each part with a cost has its own share in this column, and the shares add up.
        priced = [j - stage.first_size for j in stage.cost.variables() if j >= stage.first_size]
        has_means = columns[list(stage.mean_columns)].any()
        columns[stage.cost_column] = recourse.all() or recourse[priced].any() or has_means
    return Part(np.flatnonzero(chances).tolist(), columns, rows, recourse, is_first)
