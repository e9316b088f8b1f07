"""Second-order cones are recognised here among the nonlinear rows of a program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .curvature import as_quadratic
from .formula import ONE, Node, Quadratic, variable
from .program import Program, Rows

# An eigenvalue below this share of the largest is rounding.
_NEGLIGIBLE_EIGENVALUE = 1e-13
# It marks the norm of a `cone_row`, which the user's own norms must not be taken for.
_OF_A_CONE_ROW = "cone"


class Cones(NamedTuple):
    """Groups of `sizes` rows. A group's first slack must be at least the norm of its others."""

    rows: Rows
    sizes: Array

    @classmethod
    def stack(cls, parts: Sequence[Cones]) -> Cones:
        sizes = np.array([size for part in parts for size in part.sizes], dtype=int)
        return cls(Rows.stack([part.rows for part in parts]), sizes)


class Squares(NamedTuple):
    """A curve as the norm of the slacks of `lines`, or as its square plus a linear part."""

    lines: Rows
    # The coefficients of the linear part, followed by its constant. A norm has none.
    linear: Array | None


def factor_of(matrix: Array) -> Array:
    """L with ``L L' = matrix``, which is semidefinite and may be singular."""
    root = np.sqrt(np.diag(matrix))
    if np.count_nonzero(matrix) == np.count_nonzero(root):
        return np.diag(root)
    size = np.where(root > 0, root, 1.0)
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    keep = values > _NEGLIGIBLE_EIGENVALUE * values[-1]
    return root[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def lines_of(matrix: Array, columns: Array) -> Rows:
    """Rows whose slacks are ``-matrix @ x[columns]``, where a column may be ``ONE``."""
    is_constant = columns == ONE
    lines = Rows.dense(matrix[:, ~is_constant], -matrix[:, is_constant].sum(axis=1))
    return replace(lines, column=columns[~is_constant][lines.column])


def cone_row(y: Array, t: int) -> Rows:
    """``||x[y]|| <= x[t]``, where that column cannot be negative."""
    row = Rows.empty(1).plus(t, -1.0)
    squares = Node("quadratic", data=Quadratic(y, y, np.ones(len(y))))
    row.curves[0] = Node("norm", (squares,), _OF_A_CONE_ROW)
    return row


def has_cone_rows(program: Program) -> bool:
    return any(map(_is_of_a_cone_row, program.rows.curves.values()))


def _is_of_a_cone_row(curve: Node) -> bool:
    return curve.op == "norm" and curve.data == _OF_A_CONE_ROW


def with_split_cones(program: Program) -> Program:
    """Each `cone_row` as ``sum(u) <= t`` and ``y[i]**2 / t <= u[i]``, for new columns u.

    Tangents close in on these rows far more quickly. The old rows keep their places.
    """
    cones = {i: c for i, c in program.rows.curves.items() if _is_of_a_cone_row(c)}
    if not cones:
        return program
    row, y = np.transpose([(i, y) for i, cone in cones.items() for y in cone.args[0].data.first])
    t = program.rows.column[program.rows.starts[row]]
    u = program.size + np.arange(len(y))
    parts = Rows.empty(len(y)).plus(u, -1.0)
    parts.curves.update(
        (i, Node("perspective", (variable(y[i]), variable(t[i])))) for i in range(len(y))
    )
    others = {i: curve for i, curve in program.rows.curves.items() if i not in cones}
    totals = replace(program.rows, curves=others).plus(u, 1.0, row)
    split = program.with_columns(len(u), 0.0, np.inf).with_only(Rows.stack([totals, parts]))
    split.typical[u], split.unit[u] = program.typical[t], program.unit[t]
    return split


def squares_in(curve: Node, size: int) -> Squares | None:
    """For a convex curve of `size` variables. None unless it is a norm or a quadratic."""
    factor = 1.0
    while curve.op == "sum" and len(curve.args) == 1 and curve.data[0] > 0:
        factor, curve = factor * curve.data[0], curve.args[0]
    square = as_quadratic(curve.args[0] if curve.op == "norm" else curve)
    if square is None:
        return None
    linear = None
    if curve.op != "norm":
        linear, square = square.by_degree(size)
        linear, factor = factor * linear, np.sqrt(factor)
    if square is None:
        return None
    used, matrix = square.matrix()
    if (np.diag(matrix) < 0).any():
        return None
    return Squares(lines_of(factor * factor_of(matrix).T, used), linear)
