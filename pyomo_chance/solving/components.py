"""A model's variables and constraints are grouped here into their connected components."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, variables_of
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage


class Components(NamedTuple):
    """Each array has a label for each item of its kind. Items that are tied have the same label."""

    columns: Array
    recourse: Array
    rows: Array
    chances: Array


def components_of(problem: Problem) -> Components:
    program, stage = problem.program, problem.stage
    # The nodes are the columns of both stages, the rows, the chance constraints, and last the
    # ordinary rows of the second stage.
    first_row = program.size if stage is None else stage.both.size
    first_chance = first_row + len(program.rows)
    end = first_chance + len(problem.chances)
    graph = _Graph(end + (0 if stage is None else stage.always.terms.count))
    _link_first_stage(graph, problem, first_row, first_chance)
    if stage is not None:
        _link_second_stage(graph, stage, end)
    labels = graph.labels()
    if stage is not None:
        seen = np.flatnonzero(problem.seen_by_recourse())
        mentioned = np.append(seen, first_chance + np.array(stage.chances, dtype=int))
        recourse = np.arange(stage.first_size, first_row)
        # What the stage mentions apart from any recourse would belong to none of its pieces.
        is_in_a_piece = np.isin(labels[mentioned], labels[recourse])
        is_in_a_piece[mentioned == stage.cost_column] |= stage.cost is not None
        # A scenario in which a decision rule breaks its own rows fails every constraint.
        if stage.has_rules or not is_in_a_piece.all():
            graph.tie([*mentioned, *recourse])
            labels = graph.labels()
    return Components(*np.split(labels[:end], [program.size, first_row, first_chance]))


def _link_first_stage(graph: _Graph, problem: Problem, first_row: int, first_chance: int) -> None:
    program = problem.program
    graph.link(first_row + program.rows.row, program.rows.column)
    for row, curve in program.rows.curves.items():
        graph.tie([first_row + row, *variables_of(curve)])
    for ordered in program.ordered_sets:
        graph.tie(list(ordered.columns))
    if program.curve is not None:
        graph.tie(list(variables_of(program.curve)))
    if (quadratic := program.quadratic) is not None:
        is_product = (quadratic.first != ONE) & (quadratic.second != ONE)
        graph.link(quadratic.first[is_product], quadratic.second[is_product])
    chances = list(enumerate(problem.chances, first_chance))
    for node, chance in chances:
        probability = [] if chance.probability_column is None else [chance.probability_column]
        graph.tie([node, *chance.terms.variables(), *probability])
    graph.tie([node for node, chance in chances if chance.is_guarded])


def _link_second_stage(graph: _Graph, stage: SecondStage, first_row: int) -> None:
    terms = stage.always.terms
    has_variable = terms.variable != ONE
    graph.link(first_row + terms.row[has_variable], terms.variable[has_variable])
    for row, curve in terms.curves.items():
        graph.tie([first_row + row, *variables_of(curve)])
    for column, mean in zip(stage.mean_columns, stage.means, strict=True):
        graph.tie([column, *mean.variables()])
    for curve in () if stage.cost is None else stage.cost.curves.values():
        graph.tie(list(variables_of(curve)))


class _Graph:
    """SciPy's graphs take too long to import."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._ones: list[Array] = []
        self._others: list[Array] = []

    def link(self, ones: Array, others: Array) -> None:
        """Link each node of one array to the node at the same place in the other."""
        self._ones.append(ones)
        self._others.append(others)

    def tie(self, nodes: list[int]) -> None:
        self.link(np.repeat(nodes[:1], len(nodes)), np.array(nodes))

    def labels(self) -> Array:
        """For each node, the lowest that it is linked to."""
        labels = np.arange(self._count)
        ones, others = (np.concatenate(own).astype(int) for own in (self._ones, self._others))
        while len(ones):
            np.minimum.at(labels, np.maximum(ones, others), np.minimum(ones, others))
            while not np.array_equal(labels, followed := labels[labels]):
                labels = followed
            ones, others = labels[ones], labels[others]
            is_open = ones != others
            ones, others = ones[is_open], others[is_open]
        return labels
