"""A region is a coarse outline of the points that are no worse than the best one known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.accuracy import ROUNDING
from ..algebra.arrays import Array, max_by, sum_by
from ..algebra.formula import linearize
from ..algebra.program import Program
from .small_lps import largest, work_of

# So many of the program's rows stand for themselves. The others are summed into one.
_SINGLE_ROWS = 2
# The best point stays inside by this share of the terms of its objective, or of a sum of rows.
_ROOM = 1e-9


def gradient(program: Program, x: Array) -> Array:
    slope = program.cost + (0.0 if program.quadratic is None else program.quadratic.gradient(x))
    return slope if program.curve is None else slope + linearize(program.curve, x)[1]


@dataclass(frozen=True, eq=False)
class Region:
    """A program's bounds and a few dense rows, ``matrix @ x <= limits``."""

    program: Program
    matrix: Array
    limits: Array

    @classmethod
    def of(cls, program: Program, duals: Array, best: Array | None) -> Region:
        """The rows are those that `duals` finds dearest, and a tangent of the convex objective."""
        rows, lines = program.rows, []
        if best is not None and np.isfinite(slope := gradient(program, best)).all():
            lines.append((slope, slope @ best + _ROOM * np.abs(slope) @ np.abs(best)))
        sides = np.where(duals > 0, rows.lower, rows.upper)
        duals = np.where(np.isfinite(sides), duals, 0.0)
        duals[list(rows.curves)] = 0.0
        sizes = max_by(rows.row, np.abs(rows.value) * program.typical[rows.column], len(rows))
        dearest = np.argsort(-np.abs(duals) * sizes, kind="stable")[:_SINGLE_ROWS]
        for i in (i for i in dearest.tolist() if i not in rows.curves):
            own, duals[i] = rows.row == i, 0.0
            line = sum_by(rows.column[own], rows.value[own], program.size)
            both = (line, rows.upper[i]), (-line, -rows.lower[i])
            lines += [side for side in both if np.isfinite(side[1])]
        if (used := duals != 0).any():
            summed = rows.column_sums(-duals, program.size)
            terms = -duals[used] * sides[used]
            lines.append((summed, terms.sum() + _ROOM * np.abs(terms).sum()))
        matrix = np.array([line for line, _ in lines]).reshape(-1, program.size)
        return cls(program, matrix, np.array([limit for _, limit in lines]))

    def work_with(self, rows: int) -> float:
        """What one line of `largest` costs, with so many rows of its own."""
        program = self.program
        free = int((program.lower < program.upper).sum())
        return work_of(rows + len(self.limits), free + (program.size - free) // 8)

    def largest(self, slopes: Array, own: tuple[Array, Array] | None = None) -> Array:
        """A limit on each line of slopes, perhaps under a matrix and limits of its `own`."""
        program, count = self.program, len(slopes)
        a = np.broadcast_to(self.matrix, (count, *self.matrix.shape))
        b = np.broadcast_to(self.limits, (count, len(self.limits)))
        if own is not None:
            a, b = np.concatenate([own[0], a], axis=1), np.concatenate([own[1], b], axis=1)
        is_free = program.lower < program.upper
        fixed = np.where(is_free, 0.0, program.lower)
        b = b - a @ fixed + ROUNDING * np.abs(a) @ np.abs(fixed)
        box = (part[is_free] for part in (program.lower, program.upper, program.typical))
        held = slopes @ fixed + ROUNDING * np.abs(slopes) @ np.abs(fixed)
        return held + largest(slopes[:, is_free], a[..., is_free], b, *box)
