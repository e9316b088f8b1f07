"""A norm as rows that tangents close in on quickly: ``y[i]**2 / t <= u[i]`` and ``sum(u) <= t``."""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node, variable
from ..algebra.program import Program, Rows


def with_split_cone(program: Program, y: Array, t: int) -> Program:
    """The program with ``||x[y]|| <= x[t]``, where that column cannot be negative."""
    count = len(y)
    u = program.size + np.arange(count)
    parts = Rows.empty(count).plus(u, -1.0)
    parts.curves.update(
        (i, Node("perspective", (variable(y[i]), variable(t)))) for i in range(count)
    )
    total = Rows.empty(1).plus(u, 1.0, 0).plus(t, -1.0)
    return program.with_columns(count, 0.0, np.inf).with_rows(parts, total)


def factor_of(matrix: Array) -> Array:
    """L with ``L L' = matrix``, which is semidefinite and may be singular."""
    root = np.sqrt(np.diag(matrix))
    if np.count_nonzero(matrix) == np.count_nonzero(root):
        return np.diag(root)
    size = np.where(root > 0, root, 1.0)
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    keep = values > 1e-13 * values[-1]
    return root[:, None] * vectors[:, keep] * np.sqrt(values[keep])
