"""A form is an expression that has been multiplied out as far as is useful."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from ..algebra.curvature import is_sum_of_squares
from ..algebra.formula import ONE, Node, Quadratic, affine, evaluate, features_of, variables_of

_CONSTANT = (ONE, ONE)
# A sum of parameters times a sum of variables is multiplied out up to this many terms. Beyond
# that the first sum becomes one feature, which costs a column of the table but far fewer terms.
_MOST_PRODUCTS = 100


@dataclass(slots=True)
class Form:
    """A sum of linear terms, of products of two variables, and of anything else."""

    # Coefficients by (feature, variable), and by (feature, variable, variable).
    linear: dict[tuple[int, int], float] = field(default_factory=dict)
    products: dict[tuple[int, int, int], float] = field(default_factory=dict)
    curves: list[tuple[float, Node]] = field(default_factory=list)

    @classmethod
    def number(cls, value: float) -> Form:
        return cls({_CONSTANT: value})

    @classmethod
    def total(cls, parts: Iterable[tuple[float, Form]]) -> Form:
        result = cls()
        for factor, part in parts:
            result.add(part, factor)
        return result

    def add(self, other: Form, factor: float = 1.0) -> None:
        if factor == 0:
            return
        linear, products = self.linear, self.products
        scaled = other.linear
        if factor != 1:
            scaled = {pair: factor * value for pair, value in scaled.items()}
        # Only the terms that both have need a loop, and in a long row those are few.
        sums = {pair: linear[pair] + scaled[pair] for pair in linear.keys() & scaled.keys()}
        linear.update(scaled)
        linear.update(sums)
        for triple, value in other.products.items():
            products[triple] = products.get(triple, 0.0) + factor * value
        self.curves.extend((factor * value, node) for value, node in other.curves)

    @property
    def is_affine(self) -> bool:
        return not self.products and not self.curves

    @property
    def has_variables(self) -> bool:
        return not self.is_affine or any(column != ONE for _, column in self.linear)

    @property
    def constant(self) -> float | None:
        """The value, if the form is a plain number."""
        if self.is_affine and len(self.linear) <= (_CONSTANT in self.linear):
            return self.linear.get(_CONSTANT, 0.0)
        return None

    def features(self) -> set[int]:
        found = set(map(itemgetter(0), chain(self.linear, self.products))) - {ONE}
        return found.union(*(features_of(node) for _, node in self.curves))

    def nonlinear_part(self) -> Node | None:
        by_feature: dict[int, list[tuple[int, int, float]]] = {}
        for (feature, first, second), value in self.products.items():
            if value:
                by_feature.setdefault(feature, []).append((first, second, value))
        parts = list(self.curves)
        for feature, terms in by_feature.items():
            node = Node("quadratic", data=Quadratic(*map(np.array, zip(*terms, strict=True))))
            if feature != ONE:
                node = Node("product", (affine((feature, ONE, 1.0)), node))
            parts.append((1.0, node))
        return _sum(parts) if parts else None

    def node(self) -> Node:
        linear = affine(*((f, v, c) for (f, v), c in self.linear.items() if c))
        rest = self.nonlinear_part()
        if rest is None:
            return linear
        return _sum([(1.0, linear), (1.0, rest)]) if linear.data else rest


class FeatureList:
    """Numbers the random subexpressions: members of parameters, and functions of those."""

    def __init__(self) -> None:
        self.definitions: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def of_member(self, member: Any) -> int:
        return self._number(id(member), member)

    def of_function(self, node: Node) -> int:
        return self._number(node, node)

    def _number(self, key: Any, definition: Any) -> int:
        number = self._numbers.setdefault(key, len(self.definitions))
        if number == len(self.definitions):
            self.definitions.append(definition)
        return number

    def members_in(self, feature: int) -> list[tuple[int, float]] | None:
        """The feature as a sum of members and ``ONE``, with factors; None if it is nonlinear."""
        definition = None if feature == ONE else self.definitions[feature]
        if not isinstance(definition, Node):
            return [(feature, 1.0)]
        if definition.op != "affine":
            return None
        total = []
        for part, _, factor in definition.data:
            if (members := self.members_in(part)) is None:
                return None
            total += [(member, factor * share) for member, share in members]
        return total

    def closure(self, features: Iterable[int]) -> list[int]:
        """These features and all that they are made of, parts first."""
        found, waiting = set(), list(features)
        while waiting:
            feature = waiting.pop()
            if feature not in found:
                found.add(feature)
                if isinstance(self.definitions[feature], Node):
                    waiting.extend(features_of(self.definitions[feature]))
        return sorted(found)

    def multiply(self, left: Form, right: Form) -> Form:
        for one, other in ((left, right), (right, left)):
            if (factor := one.constant) is not None:
                return Form.total([(factor, other)])
        if not left.has_variables and (right.has_variables or len(left.linear) == 1):
            return self._times_random(left, right)
        if not right.has_variables:
            return self._times_random(right, left)
        if left.is_affine and right.is_affine:
            sizes = len(left.linear), len(right.linear)
            if left.linear == right.linear and sizes[0] > 1:
                return self.apply("power", [left], 2.0)
            if min(sizes) == 1 or not (left.features() or right.features()):
                return self._expand(left, right)
        return self.apply("product", [left, right])

    def _times_random(self, factor: Form, other: Form) -> Form:
        result, whole = Form(), factor.node()

        is_short = len(factor.linear) * len(other.linear) <= _MOST_PRODUCTS

        @cache
        def parts(feature: int) -> list[tuple[int, float]]:
            if (feature == ONE and is_short) or len(factor.linear) == 1:
                return [(self._product(f, feature), c) for (f, _), c in factor.linear.items()]
            return [(self._product(self.of_function(whole), feature), 1.0)]

        linear = result.linear
        for (feature, column), value in other.linear.items():
            for new, share in parts(feature):
                key = new, column
                linear[key] = linear.get(key, 0.0) + share * value
        rest = other.nonlinear_part()
        if rest is not None:
            result.curves.append((1.0, Node("product", (whole, rest))))
        return result

    def _expand(self, left: Form, right: Form) -> Form:
        result = Form()
        for (f, i), a in left.linear.items():
            for (g, j), b in right.linear.items():
                feature = self._product(f, g)
                (first, second) = sorted((i, j))
                terms: Any = result.linear if first == ONE else result.products
                key = (feature, second) if first == ONE else (feature, first, second)
                terms[key] = terms.get(key, 0.0) + a * b
        return result

    def _product(self, first: int, second: int) -> int:
        if ONE in (first, second):
            return max(first, second)
        factors = tuple(affine((feature, ONE, 1.0)) for feature in sorted((first, second)))
        return self.of_function(Node("product", factors))

    def power(self, base: Form, exponent: Form) -> Form:
        p = exponent.constant
        if p is None:
            return self.apply("raise", [base, exponent])
        if p in (0, 1):
            return base if p else Form.number(1.0)
        return self.apply("sqrt", [base]) if p == 0.5 else self.apply("power", [base], p)

    def apply(self, op: str, operands: list[Form], data: Any = None) -> Form:
        """A function of forms: a number, a new feature, or a nonlinear term."""
        if op == "log10":
            return Form.total([(1 / math.log(10), self.apply("log", operands))])
        if op == "if" and (condition := operands[0].constant) is not None:
            return operands[1 if condition else 2]
        node = Node(op, tuple(operand.node() for operand in operands), data)
        if variables_of(node):
            is_norm = op == "sqrt" and is_sum_of_squares(node.args[0])
            return Form(curves=[(1.0, node._replace(op="norm") if is_norm else node)])
        if features_of(node):
            return Form({(self.of_function(node), ONE): 1.0})
        return Form.number(float(evaluate(node, np.empty(0))))


def _sum(parts: list[tuple[float, Node]]) -> Node:
    flat: list[tuple[float, Node]] = []
    for factor, node in parts:
        inner = zip(node.data, node.args, strict=True) if node.op == "sum" else [(1.0, node)]
        flat.extend((factor * value, part) for value, part in inner)
    if len(flat) == 1 and flat[0][0] == 1:
        return flat[0][1]
    return Node("sum", tuple(node for _, node in flat), tuple(factor for factor, _ in flat))
