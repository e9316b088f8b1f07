"""This module proves convexity in the variables, by composition rules and by eigenvalues."""

import numpy as np

from .arrays import Array
from .formula import ONE, Node, Quadratic, features_of, variables_of
from .intervals import Box, interval
from .tails import is_tail

# Whether a formula is proved convex, and whether it is proved concave.
Shape = tuple[bool, bool]

_UNKNOWN: Shape = (False, False)

# An eigenvalue that is below 0 by this share of the largest is only rounding.
PROVED = 1e-14
# Within this share a quadratic is solved as if convex. Far enough out it is not, so nothing is
# proved.
NEARLY = 1e-9


def is_convex(node: Node, box: Box, slack: float = PROVED) -> bool:
    return _shape(node, box, slack)[0]


def is_concave(node: Node, box: Box, slack: float = PROVED) -> bool:
    return _shape(node, box, slack)[1]


def is_semidefinite(matrix: Array, slack: float) -> bool:
    diagonal = np.diag(matrix)
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    # A unit diagonal keeps a large variable's rounding from hiding a small one's curvature.
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values = np.linalg.eigvalsh(matrix / size / size[:, None])
    return bool(not len(values) or values[0] >= -slack * values[-1])


def least_curvatures(quadratic: Quadratic, size: int) -> Array:
    """For a convex quadratic: numbers q with ``quadratic(d) >= sum(q * d**2)`` for every d."""
    curvatures = np.zeros(size)
    if (quadratic.first == quadratic.second).all():
        np.add.at(curvatures, quadratic.first, quadratic.value)
        return curvatures
    used, matrix = quadratic.matrix()
    root = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values = np.linalg.eigvalsh(matrix / root / root[:, None])
    curvatures[used] = max(values[0] - PROVED * values[-1], 0.0) * np.diag(matrix)
    return curvatures


def quadratic_is_convex(quadratic: Quadratic, slack: float, sign: float = 1.0) -> bool:
    curved = (quadratic.first != ONE) & (quadratic.second != ONE)
    first = quadratic.first[curved]
    second = quadratic.second[curved]
    value = quadratic.value[curved]
    if (first == second).all() and (sign * value >= 0).all():
        return True
    return is_semidefinite(Quadratic(first, second, sign * value).matrix()[1], slack)


def as_quadratic(node: Node) -> Quadratic | None:
    """The formula multiplied out, if it is free of features and of degree two at most."""
    op, args, data = node
    if op == "quadratic":
        return data
    if features_of(node):
        return None
    if op == "affine":
        columns = np.array([term[1] for term in data], dtype=int)
        return Quadratic(columns, np.full(len(data), ONE), np.array([term[2] for term in data]))
    if op == "power" and data == 2 and args[0].op == "affine":
        base = as_quadratic(args[0])
        assert base is not None
        count = len(base.first)
        products = np.outer(base.value, base.value).ravel()
        return Quadratic(np.repeat(base.first, count), np.tile(base.first, count), products)
    if op != "sum":
        return None
    parts = [part for part in map(as_quadratic, args) if part is not None]
    if len(parts) < len(args):
        return None
    return Quadratic(
        np.concatenate([part.first for part in parts]),
        np.concatenate([part.second for part in parts]),
        np.concatenate([c * part.value for c, part in zip(data, parts, strict=True)]),
    )


def is_sum_of_squares(node: Node, slack: float = NEARLY) -> bool:
    """Whether the square root of this formula is a norm of affine terms."""
    op, args, data = node
    if op == "power" and data == 2 and args[0].op == "affine":
        return True
    if op == "sum" and min(data) >= 0 and all(is_sum_of_squares(arg, slack) for arg in args):
        return True
    quadratic = as_quadratic(node)
    return quadratic is not None and is_semidefinite(quadratic.matrix()[1], slack)


def _shape(node: Node, box: Box, slack: float) -> Shape:
    op, args, data = node
    if op == "affine":
        return True, True
    if not variables_of(node):
        # A factor that is undefined in some scenario gives no tangent there.
        is_defined = bool(np.isfinite(interval(node, box)).all())
        return is_defined, is_defined
    if op == "quadratic":
        return quadratic_is_convex(data, slack), quadratic_is_convex(data, slack, -1.0)
    if is_tail(node):
        return args[0].op == "affine" or is_convex(args[0], box.around(data.features), slack), False
    if op == "mean":
        return _shape(args[0], box.around(data.features), slack)
    if op == "norm":
        return slack >= NEARLY or is_sum_of_squares(args[0], slack), False
    if op == "sum":
        return _shape_of_sum(node, box, slack)
    if op == "product":
        for factor, other in (args, args[::-1]):
            if not variables_of(factor) and all(_shape(factor, box, slack)):
                return _times(interval(factor, box), _shape(other, box, slack))
        return _UNKNOWN
    if op == "if":
        return (
            _UNKNOWN
            if variables_of(args[0])
            else _all([_shape(arg, box, slack) for arg in args[1:]])
        )
    if op == "log" and _is_sum_of_exponentials(args[0], box, slack):
        return True, False
    convex, concave = _all([_shape(arg, box, slack) for arg in args])
    if op in ("exp", "max"):
        return convex, False
    if op in ("log", "sqrt", "min"):
        return False, concave
    if op == "raise":
        positive_base = not variables_of(args[0]) and interval(args[0], box)[0] > 0
        if not positive_base:
            return _UNKNOWN
        low, high = interval(args[0], box)
        return bool((convex and (concave or low >= 1)) or (concave and high <= 1)), False
    low, high = interval(args[0], box)
    if op in ("abs", "cosh") or (op == "power" and data > 0 and data % 2 == 0):
        return bool((convex and (concave or low >= 0)) or (concave and high <= 0)), False
    if op == "power" and 0 < data < 1:
        return False, concave
    if op == "power" and low >= 0:
        return (convex if data > 1 else concave), False
    return _UNKNOWN


def _shape_of_sum(node: Node, box: Box, slack: float) -> Shape:
    pairs = list(zip(node.data, node.args, strict=True))
    shape = _all([_times((c, c), _shape(arg, box, slack)) for c, arg in pairs])
    if any(shape):
        return shape
    # Squares and cross terms can be convex together though not one by one.
    polynomial = [as_quadratic(arg) is not None for arg in node.args]
    inside = [pair for pair, flag in zip(pairs, polynomial, strict=True) if flag]
    if len(inside) < 2:
        return shape
    factors, parts = zip(*inside, strict=True)
    merged = Node("quadratic", data=as_quadratic(Node("sum", parts, factors)))
    rest = [pair for pair, flag in zip(pairs, polynomial, strict=True) if not flag]
    return _all([_times((c, c), _shape(arg, box, slack)) for c, arg in [(1.0, merged), *rest]])


def _is_sum_of_exponentials(node: Node, box: Box, slack: float) -> bool:
    if node.op == "sum":
        return min(node.data) >= 0 and all(
            _is_sum_of_exponentials(a, box, slack) for a in node.args
        )
    if node.op == "exp":
        return is_convex(node.args[0], box, slack)
    return not variables_of(node) and bool(interval(node, box)[0] >= 0)


def _all(shapes: list[Shape]) -> Shape:
    return all(convex for convex, _ in shapes), all(concave for _, concave in shapes)


def _times(factor: tuple[float, float], shape: Shape) -> Shape:
    if factor[0] >= 0 or all(shape):
        return shape
    return (shape[1], shape[0]) if factor[1] <= 0 else _UNKNOWN
