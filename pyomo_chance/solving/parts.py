"""A model whose chance constraints stand on unrelated variables is solved in independent parts.

Each part then gets the route, the guarantee and the answer that it would get alone. A part keeps
the whole's columns and rows, so that nothing is renumbered: those of the other parts are held at 0.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, Quadratic, variables_of
from ..algebra.program import Program, Rows
from ..scenarios.problem import Problem

# Beyond this many parts, those of the same kinds are solved together, which shares their passes.
_MOST_SINGLE_PARTS = 8


@dataclass(frozen=True, eq=False)
class Part:
    # Its chance constraints, and masks of its columns and of its ordinary rows.
    numbers: list[int]
    columns: Array
    rows: Array
    has_stage: bool
    # The first part also has the objective's constant, and all that no chance constraint touches.
    is_first: bool

    def of(self, problem: Problem) -> Problem:
        if self.columns.all() and len(self.numbers) == len(problem.chances):
            return problem
        own = problem.with_only(self.numbers).with_program(self._program(problem.program))
        return own if self.has_stage else replace(own, stage=None)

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
    size, rows, count = problem.program.size, len(problem.program.rows), len(problem.chances)
    has_stage = problem.stage is not None
    if count + has_stage < 2:
        return [Part(list(range(count)), np.ones(size, bool), np.ones(rows, bool), has_stage, True)]
    # Columns, rows, chance constraints and the second stage are the nodes of one graph.
    labels = _components(size + rows + count + 1, *_links(problem))
    of_column, _, of_chance, (of_stage,) = np.split(labels, np.cumsum([size, rows, count]))
    # One without a variable only has to be counted, which any part can do.
    is_alone = ~np.isin(of_chance, np.append(of_column, of_stage))
    members: dict[int, set[Hashable]] = {of_stage: {"recourse"}} if has_stage else {}
    for c in np.flatnonzero(~is_alone).tolist():
        members.setdefault(of_chance[c], set()).add(kinds[c])
    groups: dict[Hashable, list[int]] = {}
    for label, own in members.items():
        key = label if len(members) <= _MOST_SINGLE_PARTS else frozenset(own)
        groups.setdefault(key, []).append(label)
    later = list(groups.values())[1:]
    masks = [np.isin(labels, group) for group in later]
    masks.insert(0, ~np.isin(labels, [label for group in later for label in group]))
    return [
        Part(
            np.flatnonzero(mask[size + rows : -1]).tolist(),
            mask[:size],
            mask[size : size + rows],
            has_stage and bool(mask[-1]),
            is_first=not place,
        )
        for place, mask in enumerate(masks)
    ]


def _links(problem: Problem) -> tuple[Array, Array]:
    """Pairs of nodes that belong to the same part."""
    program, size = problem.program, problem.program.size
    first_chance = size + len(program.rows)
    stage_node = first_chance + len(problem.chances)
    groups = [[size + i, *variables_of(curve)] for i, curve in program.rows.curves.items()]
    groups += [ordered.columns for ordered in program.ordered_sets]
    groups += [] if program.curve is None else [list(variables_of(program.curve))]
    groups.append([stage_node, *np.flatnonzero(problem.seen_by_recourse())])
    for c, chance in enumerate(problem.chances):
        columns = {stage_node} if c in problem.with_recourse else chance.terms.variables()
        probability = [] if chance.probability_column is None else [chance.probability_column]
        groups.append([first_chance + c, *columns, *probability])
    groups.append(
        [first_chance + c for c, chance in enumerate(problem.chances) if chance.is_guarded]
    )
    ones = [size + program.rows.row, *(np.repeat(group[:1], len(group)) for group in groups)]
    others = [program.rows.column, *map(np.array, groups)]
    if (quadratic := program.quadratic) is not None:
        is_product = (quadratic.first != ONE) & (quadratic.second != ONE)
        ones.append(quadratic.first[is_product])
        others.append(quadratic.second[is_product])
    return np.concatenate(ones).astype(int), np.concatenate(others).astype(int)


def _components(count: int, ones: Array, others: Array) -> Array:
    """For each node, the lowest that it is linked to. SciPy's graphs take too long to import."""
    labels = np.arange(count)
    while len(ones):
        np.minimum.at(labels, np.maximum(ones, others), np.minimum(ones, others))
        while not np.array_equal(labels, followed := labels[labels]):
            labels = followed
        ones, others = labels[ones], labels[others]
        is_open = ones != others
        ones, others = ones[is_open], others[is_open]
    return labels
