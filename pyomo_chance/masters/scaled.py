"""This master is scaled by powers of two, so that a solver's absolute tolerances fit any units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Quadratic, scaled
from ..algebra.program import Program, Rows, require_usable
from .base import Limits, Master, Solution

# Costs above this are well above the dual tolerance of 1e-9.
_SMALLEST_COST = 2.0**-7
# The rounding error of costs below this stays below that tolerance.
_LARGEST_COST = 2.0**20


def _factor(largest: Array) -> Array:
    """Powers of two that bring each size between 1 and about a million."""
    exponent = np.frexp(largest)[1]
    return np.ldexp(1.0, np.maximum(1 - exponent, 0) - np.maximum(exponent - 20, 0))


def _objective_factor(sizes: Array) -> float:
    """The same for costs, but larger where the smallest would be lost beside a penalty."""
    if not sizes.any():
        return 1.0
    largest, smallest = sizes.max(), sizes[sizes > 0].min()
    wanted = min(_SMALLEST_COST / smallest, _LARGEST_COST / largest)
    return max(float(_factor(largest)), float(np.exp2(np.floor(np.log2(wanted)))))


class ScaledMaster:
    """Also adds a variable fixed at 0, since solvers trip over empty rows and empty models."""

    def __init__(self, program: Program, make: Callable[[Program], Master], curved: bool) -> None:
        self._size = program.size
        program = program.with_columns(1, 0.0, 0.0)
        unit = self._unit = np.ones(program.size) if curved else program.unit
        cost, quadratic = program.cost * unit, program.quadratic
        sizes = np.abs(cost)
        if quadratic is not None:
            products = quadratic.value * unit[quadratic.first] * unit[quadratic.second]
            sizes = np.append(sizes, np.abs(products[quadratic.first == quadratic.second]))
        factor = self._objective_factor = 1.0 if program.curve else _objective_factor(sizes)
        if quadratic is not None:
            quadratic = Quadratic(quadratic.first, quadratic.second, products * factor)
        rows, factors = self._scale(program.rows)
        self._row_factors = np.append(factors, np.ones(64))
        self._inner = make(
            replace(
                program,
                lower=program.lower / unit,
                upper=program.upper / unit,
                start=program.start / unit,
                cost=cost * factor,
                # A relative gap should not depend on a constant in the objective.
                offset=0.0,
                quadratic=quadratic,
                curve=program.curve and scaled(program.curve, factor),
                rows=rows,
            )
        )
        self._offset = program.offset

    def _scale(self, rows: Rows) -> tuple[Rows, Array]:
        require_usable("A cut through the scenarios", rows.value)
        starts = rows.starts
        empty = np.flatnonzero(starts[1:] == starts[:-1])
        if len(empty):
            rows = rows.plus(self._size, 1.0, empty)
            starts = rows.starts
        values = rows.value * self._unit[rows.column]
        factors = _factor(np.maximum.reduceat(np.abs(values), starts[:-1]))
        if rows.curves:
            factors[list(rows.curves)] = 1.0
        lower, upper = rows.lower * factors, rows.upper * factors
        values *= factors[rows.row]
        return Rows(rows.row, rows.column, values, lower, upper, rows.curves), factors

    def add(self, rows: Rows) -> Array:
        if not len(rows):
            return np.empty(0, dtype=int)
        rows, factors = self._scale(rows)
        ids = self._inner.add(rows)
        if ids[-1] >= len(self._row_factors):
            self._row_factors = np.append(self._row_factors, np.ones(ids[-1] + 1))
        self._row_factors[ids] = factors
        return ids

    def drop(self, ids: Array) -> None:
        if len(ids):
            self._inner.drop(ids)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._inner.set_bounds(self._shrink(lower), self._shrink(upper))

    def _shrink(self, x: Array) -> Array:
        return np.append(x, 0.0) / self._unit

    def solve(self, limits: Limits) -> Solution:
        if limits.start is not None:
            limits = replace(limits, start=self._shrink(limits.start))
        solution = self._inner.solve(limits)
        if solution.x is not None:
            solution.x = (solution.x * self._unit)[:-1]
        size = len(self._unit)
        solution.others = tuple((x * self._unit)[:-1] for x in solution.others if len(x) == size)
        solution.bound = solution.bound / self._objective_factor + self._offset
        return solution

    def duals(self, ids: Array) -> Array | None:
        duals = self._inner.duals(ids)
        return None if duals is None else duals * self._row_factors[ids] / self._objective_factor
