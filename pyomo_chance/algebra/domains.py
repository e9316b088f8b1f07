"""This module finds where a formula is defined. Elsewhere, its row counts as violated."""

import numpy as np

from .formula import ONE, Node, affine, exponentials_in, scaled, variable, variables_of
from .intervals import Box, interval

_ZERO = affine((ONE, ONE, 0.0))


def outside_domain(node: Node) -> Node | None:
    """A formula that is 0 in the domain and its edge, and positive beyond; None without limits.

    It is convex wherever it is positive, if `node` is proved convex.
    """
    inner = [outside_domain(arg) for arg in node.args]
    if node.op == "if" and any(inner[1:]):
        return Node("if", (node.args[0], inner[1] or _ZERO, inner[2] or _ZERO))
    if node.op == "mean":
        return inner[0] and node._replace(args=(inner[0],))
    parts = [part for part in inner if part is not None]
    if _needs_a_sign(node):
        parts.append(Node("max", (scaled(node.args[0], -1.0), _ZERO)))
    return Node("sum", tuple(parts), (1.0,) * len(parts)) if parts else None


def switched_into_domain(node: Node, box: Box, switch: int) -> Node:
    """The same formula while the variable `switch` is 0, and one defined on all the box at 1.

    `box` has that variable at 1. Where no shift is large enough, the formula stays as it is.
    """
    args = tuple(switched_into_domain(arg, box, switch) for arg in node.args)
    if _needs_a_sign(node):
        low, high = (float(np.min(side)) for side in interval(args[0], box))
        is_closed = node.op == "sqrt" or (node.op == "power" and node.data > 0)
        if np.isfinite(low) and (low < 0 or (low == 0 and not is_closed)):
            # Well inside, where the function is not steep.
            shift = -2 * low or min(high, 1.0) or 1.0
            args = (Node("sum", (args[0], variable(switch)), (1.0, shift)),)
    return node._replace(args=args)


def may_be_undefined(node: Node, box: Box) -> bool:
    outside = outside_domain(node)
    return outside is not None and bool(np.any(interval(outside, box)[1] > 0))


def _needs_a_sign(node: Node) -> bool:
    """Whether this function takes no negative argument, or is convex for none."""
    is_limited = node.op in ("log", "sqrt") or (
        node.op == "power" and (node.data < 0 or node.data % 1 != 0)
    )
    return is_limited and exponentials_in(node) is None and bool(variables_of(node))
