"""Ambiguity becomes a margin on each row, which is a multiple of the dual norm of its slopes.

    Wasserstein, order infinity    g(x, s) + radius ||slopes(x)|| <= 0, in the scenarios kept.
    Wasserstein, order 1           the same with radius / risk, which is necessary, and a `Ball`.
    Moments                        g(x, mean) + sqrt((1 - risk) / risk) deviation(x) <= 0.

A margin that depends on the variables is a new column, in the units of its row.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.curvature import PROVED, is_convex
from ..algebra.formula import ONE, Node, Quadratic, affine, evaluate, scaled, variable, variables_of
from ..algebra.intervals import Box, interval
from ..algebra.program import LARGEST_COEFFICIENT, Program, Rows
from ..algebra.units import unit_for
from ..scenarios.ambiguity import Ball
from ..scenarios.chance import Chance
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from .balls import level_of
from .splitting import Sum, row_of
from .switches import implied_box

# A bound on a margin is a sum of floats, and must never bind.
_ROOM = 1 + 1e-6


def with_margins(problem: Problem, as_squares: bool = False) -> Problem:
    """The problem to search, whose first columns and rows are the old one's.

    With `as_squares` a 2-norm is written as the quadratic row that solvers know as a cone.
    """
    if not any(c.ambiguity is not None and c.ambiguity.moves_scenarios for c in problem.chances):
        return problem
    margins = _Margins(problem.program, as_squares)
    chances = tuple(map(margins.chance, problem.chances))
    program = margins.program.with_rows(*margins.rows)
    return replace(problem, program=program, chances=chances, epigraphs=tuple(margins.epigraphs))


def size_of(slope: Node, box: Box) -> Node:
    """Its absolute value, without a kink where its sign is known."""
    low, high = interval(slope, box)
    return slope if low >= 0 else scaled(slope, -1.0) if high <= 0 else Node("abs", (slope,))


def has_convex_margins(chance: Chance, box: Box, slack: float = PROVED) -> bool:
    slopes = (s for row in (chance.ambiguity.slopes if chance.ambiguity else ()) for s in row)
    return all(s.op == "affine" or is_convex(size_of(s, box), box, slack) for s in slopes)


class _Margins:
    def __init__(self, program: Program, as_squares: bool) -> None:
        self.program, self._stated, self._as_squares = program, program, as_squares
        self.rows: list[Rows] = []
        self.epigraphs: list[tuple[int, Node]] = []
        self._columns: dict[tuple[object, ...], int] = {}

    def chance(self, chance: Chance) -> Chance:
        ambiguity = chance.ambiguity
        if ambiguity is None or not ambiguity.moves_scenarios or chance.risk >= 1:
            return chance
        risk, factor = ambiguity.risk, ambiguity.radius
        if ambiguity.kind != "order inf":
            factor = np.sqrt((1 - risk) / risk) if ambiguity.kind == "moments" else factor / risk
        pairs = [self._margin(row, float(factor), ambiguity.dual_norm) for row in ambiguity.slopes]
        columns, sizes = map(np.array, zip(*pairs, strict=True))
        chance = replace(chance, terms=chance.terms.plus(columns, sizes), ambiguity=None)
        if ambiguity.mean is not None:
            return self._as_rows(chance, ambiguity.mean)
        if ambiguity.kind == "order inf" or not sizes.any():
            return chance
        mass = risk * chance.total_mass
        if columns[0] != ONE:
            return replace(chance, ball=Ball(mass, int(columns[0]), 1 / float(chance.scale[0])))
        return self._with_fixed_margins(chance, sizes, mass)

    def _with_fixed_margins(self, chance: Chance, margins: Array, mass: float) -> Chance:
        """Rows are scaled by their margins, so that outcomes rank scenarios by their distance."""
        is_random, some = margins > 0, chance.pilot.features[0]
        if not is_random.all():
            self._as_rows(chance.with_rows(~is_random), some)
        chance = chance.with_rows(is_random)
        margins = margins[is_random]
        ratio = float(np.median(margins / chance.scale))
        chance = replace(chance, scale=margins / ratio, ball=Ball(mass, ONE, ratio))
        if chance.is_joint or chance.terms.curves:
            return chance
        # One row ranks the scenarios alike at every point, so one shift of it is exact.
        strict = replace(chance, threshold=0 * margins)
        origin = np.zeros(self.program.size)
        shift = level_of(strict, origin) - strict.values_at(origin).worst(some[None])
        return self._as_rows(
            replace(chance, terms=chance.terms.shifted(shift * chance.scale)), some
        )

    def _as_rows(self, chance: Chance, features: Array) -> Chance:
        """The rows in this one scenario become ordinary ones, and the constraint asks nothing."""
        count = chance.terms.count
        self.rows.append(chance.terms.instantiate(np.atleast_2d(features), np.arange(count)))
        alone = replace(chance, features=Features.of(features[None]), masses=None, ball=None)
        return alone.at_risk(1.0)

    def _margin(self, slopes: tuple[Node, ...], factor: float, norm: float) -> tuple[int, float]:
        """A column or ONE, and its coefficient."""
        fixed = [float(evaluate(s, np.empty(0))) for s in slopes if not variables_of(s)]
        constant = factor * float(np.linalg.norm([*fixed, 0.0], norm))
        parts = [scaled(_signless(slope), factor) for slope in slopes if variables_of(slope)]
        if not parts:
            return ONE, constant
        parts += [affine((ONE, ONE, constant))] * (constant > 0)
        key = norm, *parts
        if key not in self._columns:
            is_cone = norm == 2 and len(parts) > 1
            self._columns[key] = self._cone(parts) if is_cone else self._polytope(parts, norm)
        return self._columns[key], 1.0

    def _polytope(self, parts: list[Node], norm: float) -> int:
        sizes = [size_of(part, self._box) for part in parts]
        if norm != 1 or len(parts) == 1:
            column = self._column(Node("max", (*sizes, affine())))
            for size in sizes:
                self._require_below(size, column)
            return column
        ones = (1.0,) * len(sizes)
        summed = tuple(variable(self._above(s)) if s.op == "abs" else s for s in sizes)
        column = self._column(Node("sum", tuple(sizes), ones))
        self._require_below(Node("sum", summed, ones), column)
        return column

    def _cone(self, parts: list[Node]) -> int:
        columns, factors = map(np.array, zip(*map(self._as_one_term, parts), strict=True))
        square = Quadratic(columns, columns, factors**2)
        formula = Node("norm", (Node("quadratic", data=square),))
        column = self._column(formula, most=np.linalg.norm([self._most(part) for part in parts]))
        if not self._as_squares:
            self._require_below(formula, column)
            return column
        # Solvers let a quadratic row miss by 1e-6, so its terms are made large.
        both = np.append(columns, column)
        scale = (100 / self.program.typical[column]) ** 2
        cone = Rows.empty(1)
        cone.curves[0] = Node(
            "quadratic", data=Quadratic(both, both, scale * np.append(square.value, -1))
        )
        self.rows.append(cone)
        return column

    def _as_one_term(self, part: Node) -> tuple[int, float]:
        total = Sum().plus(part)
        if total.parts:
            return self._above(size_of(part, self._box)), 1.0
        if len(total.terms) == 1 and total.terms[0][1] != ONE:
            return total.terms[0][1:]
        column = self._column(part, is_signed=True)
        self.rows.append(row_of(total.plus(variable(column), -1.0)).equalities())
        return column, 1.0

    def _above(self, size: Node) -> int:
        column = self._column(size)
        self._require_below(size, column)
        return column

    def _require_below(self, size: Node, column: int) -> None:
        is_split = size.op == "abs" and not Sum().plus(size.args[0]).parts
        for node in (size.args[0], scaled(size.args[0], -1.0)) if is_split else (size,):
            self.rows.append(row_of(Sum().plus(node).plus(variable(column), -1.0)))

    def _column(self, formula: Node, is_signed: bool = False, most: Any = None) -> int:
        program, column = self.program, self.program.size
        most = _ROOM * (self._most(formula) if most is None else most)
        most = most if most < LARGEST_COEFFICIENT else np.inf
        size = abs(float(evaluate(formula, np.clip(program.typical, program.lower, program.upper))))
        self.program = program.with_columns(1, -most if is_signed else 0.0, most)
        self.program.typical[column] = size = size if 0 < size < np.inf else 1.0
        self.program.unit[column] = unit_for(np.array(size))
        self.epigraphs.append((column, formula))
        return column

    def _most(self, formula: Node) -> float:
        """Of a formula in the model's own variables, at any point that meets its rows."""
        return float(np.abs(interval(formula, self._implied_box)).max())

    @cached_property
    def _box(self) -> Box:
        return Box(self._stated.lower, self._stated.upper)

    @cached_property
    def _implied_box(self) -> Box:
        return implied_box(self._stated)


def _signless(slope: Node) -> Node:
    """The two sides of a range have opposite slopes, and so can share their margin."""
    if slope.op != "affine" or slope.data[0][2] > 0:
        return slope
    return affine(*((feature, column, -value) for feature, column, value in slope.data))
