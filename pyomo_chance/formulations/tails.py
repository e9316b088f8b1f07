"""Each CVaR of a program is written here as plain rows, as by Rockafellar and Uryasev:

    CVaR(g) = t + sum(weight[s] u[s]) / share,        g(x, s) <= t + u[s],        u >= 0.

That is exact wherever a lower value is better, and the compiler allows a CVaR nowhere else.
"""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import sum_by
from ..algebra.formula import ONE, Node, affine
from ..algebra.program import Program, Rows
from ..algebra.tails import has_tail, is_tail
from .splitting import Sum, pieces_of, row_of, terms_of_sums


def with_tails_written_out(program: Program) -> Program:
    """The old columns and rows keep their places."""
    writer = _Writer(program)
    rows = program.rows
    curves = dict(program.rows.curves)
    for i in [i for i, curve in curves.items() if has_tail(curve)]:
        total = Sum().plus(writer.without_tails(curves.pop(i)))
        linear = row_of(total)
        rows = rows.plus(linear.column, linear.value, i).eased(0.0)
        rows.upper[i] += linear.upper[0]
        curves.update({i: total.curve} if total.curve else {})
    cost, objective = Rows.empty(1), program.curve
    if objective is not None and has_tail(objective):
        total = Sum().plus(writer.without_tails(objective))
        cost, objective = row_of(total), total.curve
    if not writer.rows:
        return program
    wider = writer.program
    return replace(
        wider,
        rows=Rows.stack([replace(rows, curves=curves), *writer.rows]),
        cost=wider.cost + sum_by(cost.column, cost.value, wider.size),
        offset=wider.offset - cost.upper[0],
        curve=objective,
    )


class _Writer:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.rows: list[Rows] = []

    def without_tails(self, node: Node) -> Node:
        node = node._replace(args=tuple(map(self.without_tails, node.args)))
        if not is_tail(node):
            return node
        points, t = node.data, self.program.size
        count = len(points.weights)
        self.program = self.program.with_columns(1, -np.inf, np.inf)
        self.program = self.program.with_columns(count, 0.0, np.inf)
        terms = terms_of_sums(pieces_of(Sum().plus(node.args[0])), points.features.shape[1])
        scenario, piece = np.divmod(np.arange(count * terms.count), terms.count)
        rows = terms.instantiate(points.features, piece, scenario)
        self.rows.append(rows.plus(t, -1.0).plus(t + 1 + scenario, -1.0))
        shares = enumerate((points.weights / points.share).tolist(), t + 1)
        return affine((ONE, t, 1.0), *((ONE, column, share) for column, share in shares))
