"""This module makes a convex problem as linear as it can, since that is quickest to search.

A part ``feature(s) * g(x)`` of a row, with g convex and the feature never negative, becomes
``feature(s) * v`` with a new column ``v >= g(x)``. The scenarios' rows are then linear, and only
the few rows that define such columns need tangents. Those of ``abs`` and ``max`` need none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.cones import cone_row, factor_of
from ..algebra.curvature import NEARLY, as_quadratic, is_convex
from ..algebra.formula import (
    ONE,
    Node,
    Quadratic,
    affine,
    evaluate,
    features_of,
    renumbered,
    scaled,
    variable,
    variables_of,
)
from ..algebra.intervals import Box, interval
from ..algebra.monomials import separated
from ..algebra.program import LARGEST_COEFFICIENT, Program, Rows
from ..algebra.units import unit_for
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from .splitting import Sum, branches, pieces_of, row_of, sums_of, with_sums
from .tails import with_tails_written_out

# The row of a new column is scaled up, since scenarios multiply what it misses by.
_PRECISION = 16.0
# A random factor with more terms than this becomes one feature.
_MOST_TERMS = 8


@dataclass(frozen=True, eq=False)
class Lifted:
    """The new problem, whose first columns are the old one's."""

    problem: Problem
    # The old objective is ``offset + factor * sqrt(new)``, if these are given.
    root: tuple[float, float] | None = None

    def point(self, x: Array) -> Array:
        """A point of the old problem in the new one's columns, or near it."""
        padded = np.append(x, self.problem.program.lower[len(x) :])
        return np.nan_to_num(self.problem.completed(padded), nan=np.nan, neginf=0.0)

    def objective(self, value: float) -> float:
        if self.root is None or value == -np.inf:
            return value
        return self.root[0] + self.root[1] * float(np.sqrt(max(value, 0.0)))


def lifted(problem: Problem, splits_cones: bool) -> Lifted:
    """`splits_cones` is for solvers that approximate a norm by tangents."""
    if not splits_cones or problem.nonconvex is not None:
        # Only tangents can take a CVaR as it is.
        program = with_tails_written_out(problem.program)
        problem = problem if program is problem.program else problem.with_program(program)
    if not problem.has_curves or problem.nonconvex is not None:
        return Lifted(problem)
    program, root = _without_root(problem.program)
    lifter = _Lifter(program, splits_cones)
    chances = tuple(
        chance if c in problem.with_recourse else lifter.chance(chance)
        for c, chance in enumerate(problem.chances)
    )
    program = lifter.finished()
    epigraphs = (*problem.epigraphs, *lifter.epigraphs)
    return Lifted(replace(problem, program=program, chances=chances, epigraphs=epigraphs), root)


def _without_root(program: Program) -> tuple[Program, tuple[float, float] | None]:
    """A norm has the same minimum as its square, which is a quadratic."""
    parts = () if program.curve is None or program.cost.any() else Sum().plus(program.curve).parts
    if len(parts) != 1 or parts[0][1].op != "norm":
        return program, None
    square = as_quadratic(parts[0][1].args[0])
    if square is None:
        return program, None
    linear, quadratic = square.by_degree(program.size)
    squared = replace(program.with_cost(linear[:-1]), offset=float(linear[-1]), quadratic=quadratic)
    return squared, (program.offset, parts[0][0])


class _Lifter:
    def __init__(self, program: Program, splits_cones: bool) -> None:
        self._program, self._splits_cones = program, splits_cones
        self._rows: list[Rows] = []
        self._columns: dict[Node, int] = {}
        self.epigraphs: list[tuple[int, Node]] = []

    def finished(self) -> Program:
        """The program with its own kinks and norms lifted too. Its rows keep their places."""
        rows, curves = self._program.rows, {}
        for i, curve in rows.curves.items():
            # A curve with two limits is affine in disguise, and in no convex position.
            total = Sum().plus(curve)
            total = total if np.isfinite(rows.lower[i]) else self._without_kinks(total)
            new = row_of(total)
            rows = rows.plus(new.column, new.value, i).eased(0.0)
            rows.upper[i] += new.upper[0]
            rows.lower[i] += new.upper[0]
            curves.update({i: total.curve} if total.curve else {})
        cost, objective = Rows.empty(1), self._program.curve
        if objective is not None:
            total = self._without_kinks(Sum().plus(objective))
            cost, objective = row_of(total), total.curve
        program = self._program
        return replace(
            program,
            rows=Rows.stack([replace(rows, curves=curves), *self._rows]),
            cost=program.cost + sum_by(cost.column, cost.value, program.size),
            offset=program.offset - cost.upper[0],
            curve=objective,
        )

    def _without_kinks(self, total: Sum) -> Sum:
        result = Sum(total.terms)
        for factor, node in total.parts:
            is_cone = self._splits_cones and node.op == "norm" and factor > 0
            if not features_of(node) and (branches(factor, node) or is_cone):
                sign = float(np.sign(factor))
                factor = abs(factor)
                node = variable(self._column(node, sign))
            result = result.plus(node, factor)
        return result

    def chance(self, chance: Chance) -> Chance:
        if not chance.terms.curves or chance.is_void:
            return chance
        ranges, derived = chance.features.extremes(chance.masses), {}  # type: ignore[var-annotated]
        by_row = [
            [
                self._separated(piece, ranges, derived)
                for piece in pieces_of(self._without_kinks(total))
            ]
            for total in sums_of(chance.terms)
        ]
        chance = with_sums(chance, by_row)
        if not derived:
            return chance
        terms = chance.terms
        used = set(terms.feature.tolist()).union(*map(features_of, terms.curves.values())) - {ONE}
        features, places = chance.features.with_derived(list(derived), np.array(sorted(used)))
        place = dict(zip(sorted(used), places.tolist(), strict=True))
        terms = replace(
            terms,
            width=features.width,
            feature=np.array([place.get(feature, ONE) for feature in terms.feature.tolist()]),
            curves={j: renumbered(curve, place) for j, curve in terms.curves.items()},
        )
        return replace(chance, terms=terms, features=features)

    def _separated(self, total: Sum, ranges: tuple[Array, Array], derived: dict[Node, int]) -> Sum:
        """The sum as a linear one if every part allows that, and otherwise as it is."""
        box = Box(self._program.lower, self._program.upper, *ranges)
        found = []
        for factor, node in total.parts:
            if (pair := _factors(node, box)) is None:
                return total
            low, high = (1.0, 1.0) if pair[0] is None else interval(pair[0], box)
            sign = float(np.sign(factor) * (1 if low >= 0 else -1))
            is_bounded = np.isfinite(high - low)
            if low < 0 < high or not (is_bounded and is_convex(scaled(pair[1], sign), box, NEARLY)):
                return total
            found.append((*pair, sign, factor))
        terms = list(total.terms)
        for random, formula, sign, factor in found:
            column = self._column(formula, sign)
            if random is None:
                terms.append((ONE, column, sign * factor))
                continue
            for share, part in _multiplied_out(random):
                feature = derived.setdefault(part, len(ranges[0]) + len(derived))
                terms.append((feature, column, sign * factor * share))
        return Sum(tuple(terms))

    def _column(self, node: Node, sign: float) -> int:
        """A column that lies above ``sign * node``, which is convex and has no features."""
        formula = scaled(node, sign)
        if formula in self._columns:
            return self._columns[formula]
        options = [self._without_kinks(Sum().plus(branch, sign)) for branch in branches(sign, node)]
        program = self._program
        low, high = interval(formula, Box(program.lower, program.upper))
        size = abs(float(evaluate(formula, np.clip(program.typical, program.lower, program.upper))))
        size = size if 0 < size < np.inf else 1.0
        column = self._columns[formula] = program.size
        self._program = program.with_columns(1, _usable(low, -np.inf), _usable(high, np.inf))
        self._program.typical[column] = size
        self._program.unit[column] = unit_for(np.array(size))
        self.epigraphs.append((column, formula))
        square = as_quadratic(node.args[0]) if node.op == "norm" and self._splits_cones else None
        if square is not None:
            self._add_cone(square, column)
        elif options:
            self._rows += [row_of(option.plus(variable(column), -1.0)) for option in options]
        else:
            above = Sum().plus(formula, _PRECISION).plus(variable(column), -_PRECISION)
            self._rows.append(row_of(above))
        return column

    def _add_cone(self, square: Quadratic, column: int) -> None:
        program = self._program
        used, matrix = square.matrix()
        lines = factor_of(matrix).T
        full = np.zeros((len(lines), program.size + 1))
        full[:, used] = lines
        y = program.size + np.arange(len(lines))
        self._rows.append(Rows.dense(full[:, :-1], -full[:, -1]).plus(y, -1.0).equalities())
        self._rows.append(cone_row(y, column))
        self._program = program.with_columns(len(y), -np.inf, np.inf)
        self._program.typical[y] = program.typical[column]
        self._program.unit[y] = program.unit[column]


def _factors(node: Node, box: Box) -> tuple[Node | None, Node] | None:
    """The node as a function of the features, if any, times one of the variables."""
    if not features_of(node):
        return None, node
    if node.op == "product":
        for random, formula in (node.args, node.args[::-1]):
            if not variables_of(random) and not features_of(formula):
                return random, formula
    is_even = node.op == "abs" or (node.op == "power" and node.data > 0 and node.data % 2 == 0)
    if is_even and node.args[0].op == "affine" and len(node.args[0].data) == 1:
        ((feature, column, factor),) = node.args[0].data
        random = affine((feature, ONE, factor))
        formula = variable(column)
        return node._replace(args=(random,)), node._replace(args=(formula,))
    return separated(node, box.variable)


def _multiplied_out(random: Node) -> list[tuple[float, Node]]:
    """A random factor as a sum. Rows that mix the same few loads then share their features."""
    if random.op == "sum" and len(random.args) == 1:
        return [(random.data[0] * share, part) for share, part in _multiplied_out(random.args[0])]
    if random.op == "product":
        left, right = map(_multiplied_out, random.args)
        if len(left) * len(right) <= _MOST_TERMS:
            return [(a * b, Node("product", (one, two))) for a, one in left for b, two in right]
    if random.op == "affine" and len(random.data) <= _MOST_TERMS:
        return [(share, affine((feature, ONE, 1.0))) for feature, _, share in random.data]
    return [(1.0, random)]


def _usable(bound: Array, missing: float) -> float:
    """Solvers take no bound near their infinity, and exponentials have such bounds."""
    return float(bound) if abs(bound) < LARGEST_COEFFICIENT else missing
