"""Products, quotients and nested powers are rewritten here so that their convexity shows.

``1 / x**2`` becomes ``x**-2``, ``1 / (x * y)`` becomes ``exp(-log(x) - log(y))``, and
``log(x * y)`` becomes ``log(x) + log(y)``. Within the variables' bounds each new formula has the
old one's value and domain, whatever the features are. A rewriting is needed, and not only a rule,
since a tangent is taken function by function and is valid only if each composition is convex.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from .formula import ONE, Node, affine, features_of, scaled, variable, variables_of
from .intervals import Box, interval

# The bounds of the variable in a column.
Bounds = Callable[[int], tuple[float, float]]

_MULTIPLYING = ("product", "power", "sqrt")


@dataclass
class _Monomial:
    """``number * prod(random) * prod(base**power) * exp(sum(factor * exponent))``."""

    number: float = 1.0
    random: list[Node] = field(default_factory=list)
    powers: dict[Node, float] = field(default_factory=dict)
    exponents: list[tuple[float, Node]] = field(default_factory=list)
    # The bases that it divides by somewhere, even if that has cancelled since.
    poles: set[Node] = field(default_factory=set)
    # How many nonlinear operations on variables it stands for.
    operations: int = 0

    def times(self, other: _Monomial) -> _Monomial:
        powers = dict(self.powers)
        for base, power in other.powers.items():
            powers[base] = powers.get(base, 0.0) + power
        both_vary = all(own.powers or own.exponents for own in (self, other))
        return _Monomial(
            self.number * other.number,
            self.random + other.random,
            powers,
            self.exponents + other.exponents,
            self.poles | other.poles,
            self.operations + other.operations + both_vary,
        )

    @property
    def factor(self) -> Node | None:
        """The product of the parts that have features and no variables."""
        return reduce(lambda a, b: Node("product", (a, b)), self.random) if self.random else None


def simplified(node: Node, bounds: Bounds) -> Node:
    """The same formula, with each monomial in a form that the rules of curvature know."""
    if not node.args or node.op == "norm":
        return node
    args = tuple(simplified(arg, bounds) for arg in node.args)
    if any(new is not old for new, old in zip(args, node.args, strict=True)):
        node = node._replace(args=args)
    if node.op == "log":
        return _as_sum_of_logs(_monomial(args[0], bounds), bounds) or node
    if node.op not in _MULTIPLYING:
        return node
    monomial = _monomial(node, bounds)
    formula = _variable_part(monomial, bounds) if monomial.operations > 1 else None
    if formula is None:
        return node
    if (factor := monomial.factor) is not None:
        formula = Node("product", (factor, formula))
    return formula if monomial.number == 1 else scaled(formula, monomial.number)


def separated(node: Node, bounds: Bounds) -> tuple[Node, Node] | None:
    """The formula as a function of the features times one of the variables, if it is that."""
    monomial = _monomial(node, bounds)
    factor = monomial.factor
    formula = _variable_part(monomial, bounds)
    if factor is None or formula is None or features_of(formula):
        return None
    return scaled(factor, monomial.number), formula


def _monomial(node: Node, bounds: Bounds) -> _Monomial:
    op, args, data = node
    columns = variables_of(node)
    if not columns:
        return _Monomial(random=[node])
    if op == "affine" and len({term[1] for term in data}) == 1:
        if len(data) == 1:
            feature, column, number = data[0]
            random = [] if feature == ONE else [affine((feature, ONE, 1.0))]
            return _Monomial(number, random).times(_of_variable(column, bounds))
        factor = affine(*((feature, ONE, value) for feature, _, value in data))
        return _Monomial(random=[factor]).times(_of_variable(data[0][1], bounds))
    if op == "quadratic" and len(data.value) == 1 and min(data.first[0], data.second[0]) > ONE:
        first, second = (_of_variable(int(own[0]), bounds) for own in (data.first, data.second))
        return _Monomial(float(data.value[0])).times(first).times(second)
    if op == "sum" and len(args) == 1:
        return _Monomial(data[0]).times(_monomial(args[0], bounds))
    if op == "product":
        return _monomial(args[0], bounds).times(_monomial(args[1], bounds))
    if op == "exp":
        return _Monomial(exponents=[(1.0, args[0])], operations=1)
    if op in ("power", "sqrt"):
        power = 0.5 if op == "sqrt" else data
        raised = _raised(_monomial(args[0], bounds), power, bounds)
        if raised is not None:
            return raised
    return _Monomial(powers={node: 1.0})


def _of_variable(column: int, bounds: Bounds) -> _Monomial:
    """A variable that is never positive stands as its opposite, whose powers have a shape."""
    if bounds(column)[1] <= 0:
        return _Monomial(-1.0, powers={affine((ONE, column, -1.0)): 1.0}, operations=1)
    return _Monomial(powers={variable(column): 1.0})


def _raised(inner: _Monomial, power: float, bounds: Bounds) -> _Monomial | None:
    """None unless the power may be taken factor by factor."""
    factor, number = inner.factor, inner.number
    if number == 0:
        return None
    if power % 1 == 0:
        factor = factor and Node("power", (factor,), power)
    else:
        least = min((_least(base, bounds) for base in inner.powers), default=1.0)
        if least < 0 or (factor is None and number < 0) or (factor is not None and least == 0):
            return None
        if factor is not None:
            # Unlike that of a "power", the interval of a "raise" shows where it is undefined.
            exponent = affine((ONE, ONE, power))
            factor = Node("raise", (scaled(factor, number), exponent))
            number = 1.0
    with np.errstate(all="ignore"):
        number = float(np.power(number, power))
    if not 0 < abs(number) < np.inf:
        return None
    return _Monomial(
        number,
        [] if factor is None else [factor],
        {base: own * power for base, own in inner.powers.items()},
        [(own * power, exponent) for own, exponent in inner.exponents],
        inner.poles | (set(inner.powers) if power < 0 else set()),
        inner.operations + 1,
    )


def _variable_part(monomial: _Monomial, bounds: Bounds) -> Node | None:
    """One power, or one exponential; None if there is no such form with the same domain."""
    powers = monomial.powers
    if any(powers[base] >= 0 and _least(base, bounds) <= 0 for base in monomial.poles):
        return None
    if len(powers) == 1 and not monomial.exponents:
        ((base, power),) = powers.items()
        if power == 0:
            return None
        return base if power == 1 else Node("power", (base,), power)
    if any(power >= 0 or _least(base, bounds) < 0 for base, power in powers.items()):
        return None
    return Node("exp", (_logarithm(monomial),))


def _as_sum_of_logs(monomial: _Monomial, bounds: Bounds) -> Node | None:
    if not monomial.operations or any(_least(base, bounds) < 0 for base in monomial.powers):
        return None
    if (factor := monomial.factor) is not None:
        constant = Node("log", (scaled(factor, monomial.number),))
    elif monomial.number > 0:
        constant = affine((ONE, ONE, float(np.log(monomial.number))))
    else:
        return None
    return Node("sum", (constant, _logarithm(monomial)), (1.0, 1.0))


def _logarithm(monomial: _Monomial) -> Node:
    logs = [(power, Node("log", (base,))) for base, power in monomial.powers.items()]
    factors, parts = zip(*logs, *monomial.exponents, strict=True)
    return Node("sum", parts, factors)


def _least(node: Node, bounds: Bounds) -> float:
    """A lower limit that holds whatever the features are."""
    if features_of(node):
        return -np.inf
    columns = sorted(variables_of(node))
    lower, upper = np.zeros((2, columns[-1] + 1))
    lower[columns], upper[columns] = np.transpose([bounds(column) for column in columns])
    return float(interval(node, Box(lower, upper))[0])
