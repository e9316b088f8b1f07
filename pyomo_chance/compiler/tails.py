"""A CVaR is convex, so this module makes sure that each one stands where lower is better."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..algebra.curvature import NEARLY, is_convex
from ..algebra.formula import ONE, Node, affine, variables_of
from ..algebra.intervals import Box
from ..algebra.program import Program
from ..algebra.tails import TailPoints, has_tail, is_tail
from ..errors import ModelError
from .deterministic import Subject

_SPELLING = (
    "A CVaR is the mean of the highest values, so it can be minimised or limited from above, as in "
    "CVaR(loss, 0.95) <= 10. For the lowest values, maximise -CVaR(-wealth, 0.95), or write "
    "-CVaR(-wealth, 0.95) >= 0.9."
)


def require_convex_positions(
    program: Program, objective: Any, constraints: Sequence[Any], thresholds: Collection[int]
) -> None:
    """`thresholds` are the columns that stand for the CVaRs of recourse, up to their excesses."""
    rows = program.rows
    box = Box(program.lower, program.upper)
    own = list(thresholds)
    is_squared = program.quadratic is not None and bool(
        np.isin([program.quadratic.first, program.quadratic.second], own).any()
    )
    if is_squared or (program.cost[own] < 0).any() or _is_misplaced(program.curve, box, own):
        raise _error(objective)
    has_lower, has_upper = np.isfinite(rows.lower), np.isfinite(rows.upper)
    is_wrong = np.where(rows.value > 0, has_lower[rows.row], has_upper[rows.row])
    for i in rows.row[is_wrong & np.isin(rows.column, own)][:1]:
        raise _error(constraints[i])
    for i, curve in rows.curves.items():
        if _is_misplaced(curve, box, own) or (has_lower[i] and has_tail(curve)):
            raise _error(constraints[i])


def _is_misplaced(node: Node | None, box: Box, thresholds: list[int], factor: float = 1.0) -> bool:
    if node is None:
        return False
    if node.op == "sum":
        parts = zip(node.data, node.args, strict=True)
        return any(_is_misplaced(part, box, thresholds, factor * own) for own, part in parts)
    if thresholds and not variables_of(node).isdisjoint(thresholds):
        return True
    if not has_tail(node):
        return False
    if is_tail(node):
        inside = box.around(node.data.features) if has_tail(node.args[0]) else box
        return factor < 0 or _is_misplaced(node.args[0], inside, thresholds)
    return not is_convex(Node("sum", (_with_plain_tails(node),), (factor,)), box, NEARLY)


def _with_plain_tails(node: Node) -> Node:
    """Each CVaR is of one variable alone, so that only its position is judged."""
    if is_tail(node) and not has_tail(node.args[0]):
        points = TailPoints(np.zeros((1, 1)), np.ones(1), node.data.share)
        return Node("mean", (affine((ONE, min(variables_of(node)), 1.0)),), points)
    return node._replace(args=tuple(map(_with_plain_tails, node.args)))


def _error(component: Any) -> ModelError:
    return ModelError(f"{Subject(component)} has a CVaR where it is not convex. {_SPELLING}")
