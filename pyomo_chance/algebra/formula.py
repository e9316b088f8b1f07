"""A formula is a nonlinear expression, evaluated and differentiated on many scenarios at once.

The leaves are sums of terms ``coefficient * feature * variable``. A feature is a column of the
scenarios. ``ONE`` stands for a missing feature or variable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, sum_by

ONE = -1


class Node(NamedTuple):
    """An operation on `args`.

    `data` holds the terms of "affine", the `Quadratic` of "quadratic", the coefficients of "sum",
    the exponent of "power", the `Points` of "mean" and the function of "external", which takes no
    variables. A "norm" is a square root known to be convex, and
    "perspective" is ``y**2 / t`` for ``|y| <= t``.
    """

    op: str
    args: tuple[Node, ...] = ()
    data: Any = None


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``sum(value * x[first] * x[second])``; an index may be ``ONE``."""

    first: Array
    second: Array
    value: Array

    def __call__(self, x: Array) -> float:
        padded = np.append(x, 1.0)
        return float(self.value @ (padded[self.first] * padded[self.second]))

    def magnitudes(self) -> Quadratic:
        return Quadratic(self.first, self.second, np.abs(self.value))

    def gradient(self, x: Array) -> Array:
        padded, size = np.append(x, 1.0), len(x) + 1
        total = sum_by(self.first % size, self.value * padded[self.second], size)
        return (total + sum_by(self.second % size, self.value * padded[self.first], size))[:-1]

    def by_degree(self, size: int) -> tuple[Array, Quadratic | None]:
        """The linear coefficients followed by the constant, and the products of two variables."""
        flat = (self.first == ONE) | (self.second == ONE)
        columns = np.maximum(self.first, self.second)[flat]
        linear = sum_by(columns % (size + 1), self.value[flat], size + 1)
        parts = self.first[~flat], self.second[~flat], self.value[~flat]
        return linear, Quadratic(*parts) if parts[2].any() else None

    def matrix(self) -> tuple[Array, Array]:
        """The variables that appear, and the symmetric matrix over them."""
        used, place = np.unique(np.append(self.first, self.second), return_inverse=True)
        half = np.zeros((len(used), len(used)))
        np.add.at(half, (place[: len(self.first)], place[len(self.first) :]), self.value / 2)
        return used, half + half.T


@dataclass(frozen=True, eq=False)
class Points:
    """The scenarios of a weighted sum, one a row."""

    features: Array
    weights: Array

    def counted_at(self, formula: Node, x: Array) -> Points:
        """The scenarios and weights that count at x. Those of a CVaR depend on it."""
        return self


# Each function with its derivative.
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, np.exp),
    "log": (lambda u: np.log(np.where(u > 0, u, np.nan)), lambda u: 1 / u),
    "sqrt": (np.sqrt, lambda u: 0.5 / np.sqrt(u)),
    "norm": (
        lambda u: np.sqrt(np.maximum(u, 0)),
        lambda u: np.where(u > 0, 0.5 / np.sqrt(np.abs(u)), 0.0),
    ),
    "abs": (np.abs, np.sign),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda u: -np.sin(u)),
    "tan": (np.tan, lambda u: np.cos(u) ** -2),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda u: np.cosh(u) ** -2),
    "asin": (np.arcsin, lambda u: (1 - u * u) ** -0.5),
    "acos": (np.arccos, lambda u: -((1 - u * u) ** -0.5)),
    "atan": (np.arctan, lambda u: 1 / (1 + u * u)),
    "asinh": (np.arcsinh, lambda u: (u * u + 1) ** -0.5),
    "acosh": (np.arccosh, lambda u: (u * u - 1) ** -0.5),
    "atanh": (np.arctanh, lambda u: 1 / (1 - u * u)),
    "ceil": (np.ceil, np.zeros_like),
    "floor": (np.floor, np.zeros_like),
}

_OPERATORS: dict[str, Callable[..., Any]] = {
    "product": np.multiply,
    "raise": np.power,
    "max": lambda *values: reduce(np.maximum, values),
    "min": lambda *values: reduce(np.minimum, values),
    "if": lambda test, then, otherwise: np.where(test != 0, then, otherwise) + 0 * test,
    "le": lambda left, right: np.heaviside(right - left, 1.0),
    "lt": lambda left, right: np.heaviside(right - left, 0.0),
    "eq": lambda left, right: 1 - np.abs(np.sign(right - left)),
    "perspective": lambda y, t: 2 * _ratio(y, t) * y - _ratio(y, t) ** 2 * t,
}

# Tangents that are steeper than this are of no use to a solver.
STEEP = 1e9


def affine(*terms: tuple[int, int, float]) -> Node:
    return Node("affine", data=terms)


def variable(column: int) -> Node:
    return affine((ONE, int(column), 1.0))


def scaled(node: Node, factor: float) -> Node:
    return Node("sum", (node,), (float(factor),))


def walk(node: Node) -> Iterator[Node]:
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(node.args)


def variables_of(node: Node) -> set[int]:
    found: set[int] = set()
    for part in walk(node):
        if part.op == "affine":
            found.update(term[1] for term in part.data)
        elif part.op == "quadratic":
            found.update(part.data.first.tolist(), part.data.second.tolist())
    return found - {ONE}


def features_of(node: Node) -> set[int]:
    if node.op == "affine":
        return {term[0] for term in node.data} - {ONE}
    return set() if node.op == "mean" else set().union(*map(features_of, node.args))


def renumbered(node: Node, place: dict[int, int]) -> Node:
    """The same formula over features that have moved to new columns."""
    if node.op == "affine":
        return affine(*((place.get(f, ONE), v, c) for f, v, c in node.data))
    if node.op == "mean":
        return node
    return node._replace(args=tuple(renumbered(arg, place) for arg in node.args))


def with_variables_moved(node: Node, place: Array) -> Node:
    """The same formula, with each variable in the column that `place` gives for its old one."""
    if node.op == "affine":
        return affine(*((f, v if v == ONE else int(place[v]), c) for f, v, c in node.data))
    if node.op == "quadratic":
        moved, old = np.append(place, ONE), node.data
        return node._replace(data=Quadratic(moved[old.first], moved[old.second], old.value))
    return node._replace(args=tuple(with_variables_moved(arg, place) for arg in node.args))


def evaluate(node: Node, x: Array, features: Array | None = None) -> Any:
    """The value in each scenario, or one number where no feature appears. NaN is undefined."""
    with np.errstate(all="ignore"):
        return _Tape(x, features, np.inf, keeps=False).value(node)


def evaluate_all(nodes: Sequence[Node], x: Array) -> Array:
    """The values of formulas without features. Those of one shape are taken together."""
    values = np.empty(len(nodes))
    for places, node, features, columns in _batches(nodes):
        values[places] = evaluate(node, x if columns is None else x[columns].T, features)
    return values


def linearize(node: Node, x: Array, steepest: float = STEEP) -> tuple[float, Array]:
    """Value and gradient of a tangent, which lies below a convex formula.

    Where a function in it is steeper at x than `steepest`, or undefined, its tangent is taken at
    the nearest argument at which it is not.
    """
    tape = _Tape(x, None, steepest, keeps=True)
    gradient = np.zeros(len(x) + 1)
    with np.errstate(all="ignore"):
        value = float(tape.value(node))
        tape.pull(node, np.float64(1.0), gradient)
    return value, gradient[:-1]


def gradients_by_scenario(node: Node, x: Array, features: Array) -> Array:
    """The exact gradient in each scenario, one a line."""
    tape = _Tape(x, features, np.inf, keeps=True)
    lines = np.zeros((len(features), len(x) + 1))
    with np.errstate(all="ignore"):
        tape.value(node)
        tape.pull(node, np.ones(len(features)), lines)
    return lines[:, :-1]


def linearize_all(nodes: Sequence[Node], x: Array, steepest: float) -> tuple[Array, Array]:
    """`linearize` for each formula, with a line of the gradients for each."""
    values = np.empty(len(nodes))
    gradients = np.zeros((len(nodes), len(x)))
    for places, node, features, columns in _batches(nodes):
        tape = _Tape(x if columns is None else x[columns].T, features, steepest, keeps=True)
        lines = np.zeros((len(places), len(tape.x) + 1))
        with np.errstate(all="ignore"):
            values[places] = tape.value(node)
            tape.pull(node, np.ones(len(places)), lines)
        where = places if columns is None else (np.array(places)[:, None], columns)
        gradients[where] = lines[:, :-1]
    return values, gradients


def _batches(nodes: Sequence[Node]) -> Iterator[tuple[list[int], Node, Array | None, Array | None]]:
    """The places of formulas of one shape, that shape, and the features or variables of each."""
    in_scenarios: dict[int, list[int]] = {}
    in_variables: dict[Node, list[tuple[int, list[int]]]] = {}
    for place, node in enumerate(nodes):
        slots: dict[int, int] = {}
        if node.op == "mean" and len(node.data.weights) == 1 and node.data.weights[0] == 1:
            in_scenarios.setdefault(id(node.args[0]), []).append(place)
        elif len(nodes) > 1 and (shape := _shape_of(node, slots)) is not None and slots:
            in_variables.setdefault(shape, []).append((place, list(slots)))
        else:
            yield [place], node, None, None
    for places in in_scenarios.values():
        features = np.vstack([nodes[i].data.features for i in places])
        yield places, nodes[places[0]].args[0], features, None
    for shape, members in in_variables.items():
        yield [place for place, _ in members], shape, None, np.array([own for _, own in members])


def _shape_of(node: Node, slots: dict[int, int]) -> Node | None:
    """The formula with its variables numbered as they come; None if it holds arrays."""
    if node.op == "affine":
        terms = (
            (f, v if v == ONE else slots.setdefault(v, len(slots)), c) for f, v, c in node.data
        )
        return affine(*terms)
    if node.op in ("quadratic", "mean"):
        return None
    args = [_shape_of(arg, slots) for arg in node.args]
    return None if None in args else Node(node.op, tuple(args), node.data)  # type: ignore[arg-type]


def exponentials_in(node: Node) -> tuple[list[tuple[float, Node]], list[tuple[float, Node]]] | None:
    """For a log of exponentials and constants: factors with exponents, and with the constants."""
    if node.op != "log" or node.args[0].op not in ("sum", "exp"):
        return None
    total = node.args[0]
    parts = list(zip(total.data, total.args, strict=True)) if total.op == "sum" else [(1.0, total)]
    constants = [(factor, part) for factor, part in parts if part.op != "exp"]
    if len(constants) == len(parts) or any(variables_of(part) for _, part in constants):
        return None
    return [(factor, part.args[0]) for factor, part in parts if part.op == "exp"], constants


def _gentle_range(node: Node, steepest: float) -> tuple[float, float] | None:
    """The arguments at which a function is defined, and no steeper than this."""
    if node.op == "exp":
        return -np.inf, np.log(steepest)
    if node.op == "log":
        return 1 / steepest, np.inf
    exponent = 0.5 if node.op == "sqrt" else node.data if node.op == "power" else 1
    if exponent >= 0 and exponent % 1 == 0:
        return None
    return (0.0 if exponent > 1 else max(steepest ** (1 / (exponent - 1)), 1e-300)), np.inf


def _power(u: Any, exponent: float) -> Any:
    return np.power(u if exponent > 0 else np.where(u == 0, np.nan, u), exponent)


def _ratio(y: Any, t: Any) -> Any:
    return np.clip(y / np.maximum(t, 1e-300), -1, 1)


class _Tape:
    """The values of a tree's nodes at one point, kept for the backward sweep."""

    def __init__(self, x: Array, features: Any, steepest: float, keeps: bool) -> None:
        self.x, self.features, self.steepest, self.keeps = x, features, steepest, keeps
        self.values: dict[int, Any] = {}
        self.inner: dict[int, tuple[_Tape, Array]] = {}

    def value(self, node: Node) -> Any:
        if not self.keeps:
            return self._compute(node)
        if id(node) not in self.values:
            self.values[id(node)] = self._compute(node)
        return self.values[id(node)]

    def _compute(self, node: Node) -> Any:
        op, args, data = node
        if op == "affine":
            total = np.float64(0.0)
            for feature, column, coefficient in data:
                factor = coefficient if column == ONE else coefficient * self.x[column]
                total = total + (factor if feature == ONE else factor * self.features[:, feature])
            return total
        if op == "quadratic":
            return np.float64(data(self.x))
        if op == "mean":
            points = data.counted_at(args[0], self.x)
            tape = _Tape(self.x, points.features, self.steepest, self.keeps)
            self.inner[id(node)] = tape, points.weights
            return np.sum(points.weights * tape.value(args[0]))
        if op == "sum":
            return sum(factor * self.value(arg) for factor, arg in zip(data, args, strict=True))
        if op in _OPERATORS:
            return _OPERATORS[op](*map(self.value, args))
        if op == "external":
            return data(*map(self.value, args))
        if (parts := exponentials_in(node)) is not None:
            return self._log_sum_exp(*parts)
        u = self.value(args[0])
        function, slope, inside = self._unary(node, u)
        return function(u) if inside is u else function(inside) + slope(inside) * (u - inside)

    def _log_sum_exp(self, powers: list[Any], constants: list[Any]) -> Any:
        """In one piece, since the log of tamed exponentials is not convex, and they overflow."""
        rest = sum(factor * self.value(part) for factor, part in constants)
        terms = [(factor, self.value(exponent)) for factor, exponent in powers]
        terms.append((np.sign(rest), np.log(np.abs(rest))))
        top = reduce(np.maximum, [exponent for _, exponent in terms])
        return top + FUNCTIONS["log"][0](sum(factor * np.exp(u - top) for factor, u in terms))

    def _unary(self, node: Node, u: Any) -> tuple[Any, Any, Any]:
        """The function, its derivative, and the argument at which to take the tangent."""
        function: Callable[..., Any]
        if node.op == "power":
            p = node.data
            function, slope = partial(_power, exponent=p), lambda v: p * np.power(v, p - 1)
        else:
            function, slope = FUNCTIONS[node.op]
        limits = _gentle_range(node, self.steepest) if self.steepest < np.inf else None
        if limits is None or np.all((u >= limits[0]) & (u <= limits[1])):
            return function, slope, u
        # A function of the features alone is a number, and has no tangent to tame.
        return function, slope, np.clip(u, *limits) if variables_of(node) else u

    def pull(self, node: Node, seed: Any, gradient: Array) -> None:
        """Add ``seed * d node / dx`` to the gradient: a line a scenario, or else their sum."""
        op, args, data = node
        by_scenario = gradient.ndim == 2
        if op == "affine":
            for feature, column, coefficient in data:
                if column != ONE:
                    weighted = seed if feature == ONE else seed * self.features[:, feature]
                    gradient[..., column] += coefficient * (
                        weighted if by_scenario else weighted.sum()
                    )
        elif op in ("quadratic", "mean"):
            own = np.zeros(len(self.x) + 1)
            if op == "mean":
                tape, weights = self.inner[id(node)]
                tape.pull(args[0], weights, own)
            else:
                own[:-1] = data.gradient(self.x)
            gradient += np.multiply.outer(seed if by_scenario else seed.sum(), own)
        elif (parts := exponentials_in(node)) is not None:
            for factor, exponent in parts[0]:
                share = factor * np.exp(self.value(exponent) - self.value(node))
                self.pull(exponent, seed * share, gradient)
        else:
            for arg, slope in zip(args, self._slopes(node), strict=True):
                self.pull(arg, seed * slope, gradient)

    def _slopes(self, node: Node) -> Any:
        if node.op == "sum":
            return node.data
        u = [self.value(arg) for arg in node.args]
        if node.op == "product":
            return u[::-1]
        if node.op == "raise":
            return u[1] * u[0] ** (u[1] - 1), self.value(node) * np.log(u[0])
        if node.op == "perspective":
            return 2 * _ratio(*u), -(_ratio(*u) ** 2)
        if node.op in ("max", "min"):
            attained = [value == self.value(node) for value in u]
            return [share / sum(attained) for share in attained]
        if node.op == "if":
            return 0.0, u[0] != 0, u[0] == 0
        if node.op in _OPERATORS:
            return 0.0, 0.0
        _, slope, inside = self._unary(node, u[0])
        return [slope(inside)]
