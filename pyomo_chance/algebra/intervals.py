"""This module bounds a formula by interval arithmetic, over all scenarios at once."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .arrays import Array
from .formula import FUNCTIONS, ONE, Node
from .tails import is_tail

Interval = tuple[Any, Any]

_INCREASING = {"exp", "sinh", "tanh", "atan", "asinh", "ceil", "floor"}
_INCREASING_FROM_ZERO = {"log", "sqrt", "norm"}


@dataclass(frozen=True)
class Box:
    """Ranges of the variables and of the features, whose last axis is the feature."""

    lower: Array
    upper: Array
    feature_lower: Any = None
    feature_upper: Any = None

    def around(self, features: Array) -> "Box":
        return replace(self, feature_lower=features.min(0), feature_upper=features.max(0))

    def variable(self, column: int) -> Interval:
        return (1.0, 1.0) if column == ONE else (self.lower[column], self.upper[column])

    def feature(self, column: int) -> Interval:
        if column == ONE:
            return 1.0, 1.0
        return self.feature_lower[..., column], self.feature_upper[..., column]


def interval(node: Node, box: Box) -> Interval:
    """Limits between which the formula stays."""
    with np.errstate(all="ignore"):
        low, high = _interval(node, box)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _interval(node: Node, box: Box) -> Interval:
    op, args, data = node
    if op == "affine":
        return _total([_times((c, c), _times(box.feature(f), box.variable(v))) for f, v, c in data])
    if op == "quadratic":
        parts = []
        for i, j, c in zip(data.first, data.second, data.value, strict=True):
            pair = _power(box.variable(i), 2) if i == j else _times(*map(box.variable, (i, j)))
            parts.append(_times((c, c), pair))
        return _total(parts)
    if is_tail(node):
        return -np.inf, np.inf
    if op == "mean":
        each = interval(args[0], Box(box.lower, box.upper, data.features, data.features))
        low, high = _times((data.weights, data.weights), each)
        return low.sum(), high.sum()
    u = [interval(arg, box) for arg in args]
    if op == "sum":
        return _total([_times((c, c), part) for c, part in zip(data, u, strict=True)])
    if op == "product":
        return _times(*u)
    if op == "power":
        return _power(u[0], data)
    if op in ("max", "min"):
        pick = np.maximum if op == "max" else np.minimum
        return reduce(pick, [low for low, _ in u]), reduce(pick, [high for _, high in u])
    if op == "if":
        return np.minimum(u[1][0], u[2][0]), np.maximum(u[1][1], u[2][1])
    if op in ("abs", "cosh"):
        return _mapped(FUNCTIONS[op][0], _magnitude(u[0]))
    if op in _INCREASING:
        return _mapped(FUNCTIONS[op][0], u[0])
    if op in _INCREASING_FROM_ZERO:
        return _mapped(FUNCTIONS[op][0], (np.maximum(u[0][0], 0), u[0][1]))
    if op in ("sin", "cos"):
        return -1.0, 1.0
    if op == "raise":
        return _mapped(np.exp, _times(u[1], _mapped(np.log, u[0])))
    return (0.0, 1.0) if op in ("le", "lt", "eq") else (-np.inf, np.inf)


def _mapped(increasing: Any, u: Interval) -> Interval:
    return increasing(u[0]), increasing(u[1])


def _total(parts: list[Interval]) -> Interval:
    return sum(low for low, _ in parts), sum(high for _, high in parts)


def _times(left: Interval, right: Interval) -> Interval:
    corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in left for b in right]
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _magnitude(u: Interval) -> Interval:
    return np.maximum(np.maximum(u[0], -u[1]), 0.0), np.maximum(-u[0], u[1])


def _power(u: Interval, exponent: float) -> Interval:
    if exponent % 2 == 0:
        u = _magnitude(u)
    elif exponent % 1:
        u = np.maximum(u[0], 0.0), u[1]
    low, high = np.power(u[0], float(exponent)), np.power(u[1], float(exponent))
    if exponent > 0:
        return low, high
    has_pole = (u[0] < 0) & (u[1] >= 0)
    return np.where(has_pole, -np.inf, high), np.where(has_pole, np.inf, low)
