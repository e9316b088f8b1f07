"""The reader turns Pyomo expressions into forms. Models nest deeply, so it does not recurse."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import replace
from math import inf
from typing import Any

from pyomo.core import expr as pe
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types, value

from ..algebra.formula import FUNCTIONS, ONE
from ..algebra.monomials import simplified
from ..errors import ChanceError, ModelError
from ..modeling.expectation import CVaRExpression, ExpectationExpression
from ..modeling.random_param import RandomParamData
from ..modeling.recourse_var import RecourseVarData
from ..pyomo_private import external_function_of
from .external import ExternalCall, value_of_call
from .forms import FeatureList, Form

# Yields each subexpression, is sent its form, and returns the form of the whole.
_Steps = Generator[Any, Form, Form]

_PRODUCTS = {pe.MonomialTermExpression, pe.ProductExpression, pe.NPV_ProductExpression}
_MEANS = {ExpectationExpression, CVaRExpression}


def random_params(expressions: Iterable[Any], averages: list[list[Any]]) -> list[Any]:
    """The random parameters outside any Expectation. Each Expectation's join `averages`."""
    found: dict[int, Any] = {}
    stack, seen = list(expressions), set()
    while stack:
        node = stack.pop()
        kind = node.__class__
        if kind in native_types:
            continue
        if kind is pe.LinearExpression:
            # Most are numbers times variables, which need no further look.
            stack.extend(
                arg
                for arg in node.args
                if arg.__class__ is not pe.MonomialTermExpression
                or arg.args[0].__class__ not in native_types
            )
        elif kind in _PRODUCTS:
            stack.extend(node.args)
        elif isinstance(node, RandomParamData):
            found[id(node.parent_component())] = node.parent_component()
        elif kind in _MEANS:
            averages.append(random_params(node.args, averages))
        elif node.is_expression_type() and id(node) not in seen:
            seen.add(id(node))
            stack.extend(node.args)
    return list(found.values())[::-1]


def means_in(expr: Any) -> list[Any]:
    """The outermost Expectations and CVaRs in an expression."""
    stack = [expr]
    seen = set()
    found = []
    while stack:
        node = stack.pop()
        if node.__class__ in _MEANS:
            found.append(node)
        elif (
            node.__class__ not in native_types
            and node.is_expression_type()
            and id(node) not in seen
        ):
            seen.add(id(node))
            stack.extend(node.args)
    return found


def tails_in(expr: Any) -> list[Any]:
    """The CVaRs in an expression, inner ones too."""
    means = means_in(expr)
    inner = [tail for mean in means for tail in tails_in(mean.args[0])]
    return [mean for mean in means if isinstance(mean, CVaRExpression)] + inner


class Reader:
    """Numbers the free variables and the features as it meets them."""

    def __init__(self, features: FeatureList, mean_of: Callable[..., Form]) -> None:
        """`mean_of` takes a form, its subject and, for a CVaR, the share that is averaged."""
        self.features, self.mean_of = features, mean_of
        self.variables: list[Any] = []
        # Each leaf as (feature, variable, coefficient), and each named expression's form, by id.
        self._leaves: dict[int, tuple[int, int, float]] = {}
        self._named: dict[int, Form] = {}
        # By its id, the key that each free variable has in a form. `_leaves` says the same, but
        # slicing a key from that for each of millions of terms would be slow.
        self._keys: dict[int, tuple[int, int]] = {}
        self._alive: list[Any] = []
        # By its id, each variable that stands for a form.
        self._substitutes: dict[int, Form] = {}
        # By its id, each CVaR that is read as another expression.
        self.rewritten: dict[int, Any] = {}
        self._subject, self._means_taken = "", 0

    def read(self, expr: Any, subject: Any) -> Form:
        """The form of `expr`, which the caller must not change."""
        self._subject = subject
        stack, form = [self._steps(expr)], None
        while stack:
            try:
                child = stack[-1].send(form)  # type: ignore[arg-type]
            except StopIteration as finished:
                stack.pop()
                form = finished.value
            else:
                stack.append(self._steps(child))
                form = None
        assert form is not None
        if not form.curves:
            return form
        curves = [(factor, simplified(node, self._bounds)) for factor, node in form.curves]
        return replace(form, curves=curves)

    def _bounds(self, column: int) -> tuple[float, float]:
        try:
            low, high = self.variables[column].bounds
        except ChanceError:
            # A random bound says nothing that holds in every scenario.
            return -inf, inf
        return -inf if low is None else low, inf if high is None else high

    def column(self, variable: Any) -> int:
        """The number of a variable, which is from now on treated as free."""
        known = self._leaves.get(id(variable))
        if known is not None and known[1] != ONE:
            return known[1]
        self._leaves[id(variable)] = (ONE, len(self.variables), 1.0)
        self._keys[id(variable)] = (ONE, len(self.variables))
        self.variables.append(variable)
        return len(self.variables) - 1

    def substitute(self, variable: Any, form: Form | None) -> None:
        """From now on the variable is read as this form, or with None as itself again."""
        self._named.clear()
        self._leaves.pop(id(variable), None)
        self._keys.pop(id(variable), None)
        self._substitutes.pop(id(variable), None)
        if form is not None:
            self._substitutes[id(variable)] = form

    def knows(self, variable: Any) -> bool:
        return id(variable) in self._leaves or id(variable) in self._substitutes

    def _term(self, node: Any) -> tuple[int, int, float] | None:
        """A leaf, or a plain product of leaves, as one term; None for anything else."""
        kind = node.__class__
        if kind in native_types:
            return ONE, ONE, self._number(node)
        if kind in _PRODUCTS:
            left, right = node.args
            if isinstance(left, float) and (leaf := self._leaves.get(id(right))) is not None:
                return leaf[0], leaf[1], float(left) * leaf[2]
            if right.__class__ in _PRODUCTS or _is_product_of_products(left):
                return None
            one, two = self._term(left), self._term(right)
            if one is None or two is None or min(one[0], two[0]) > ONE or min(one[1], two[1]) > ONE:
                return None
            return max(one[0], two[0]), max(one[1], two[1]), one[2] * two[2]
        known = self._leaves.get(id(node))
        if known is not None or node.is_expression_type() or id(node) in self._substitutes:
            return known
        if isinstance(node, RandomParamData):
            term = (self.features.of_member(node), ONE, 1.0)
        elif isinstance(node, RecourseVarData) or (node.is_variable_type() and not node.fixed):
            return ONE, self.column(node), 1.0
        else:
            term = (ONE, ONE, self._number(node))
        self._leaves[id(node)] = term
        self._alive.append(node)
        return term

    def _number(self, leaf: Any) -> float:
        try:
            return float(leaf if leaf.__class__ in native_types else value(leaf, exception=False))
        except ChanceError:
            raise
        except (TypeError, ValueError):
            raise ModelError(
                f"{self._subject} uses '{leaf}', which has no numeric value. Give it one."
            ) from None

    def _steps(self, node: Any) -> _Steps:
        term = self._term(node)
        if term is not None:
            return Form({term[:2]: term[2]})
        if id(node) in self._substitutes:
            return self._substitutes[id(node)]
        if id(node) in self.rewritten:
            return (yield self.rewritten[id(node)])
        if isinstance(node, pe.SumExpression):
            return (yield from self._sum(node.args))
        if node.is_named_expression_type():
            if id(node) in self._named:
                return self._named[id(node)]
            means_before = self._means_taken
            form = yield node.arg(0)
            # One with an Expectation is read again, since each user of that must be known.
            if self._means_taken == means_before:
                self._named[id(node)] = form
            return form
        if isinstance(node, pe.ExternalFunctionExpression):
            return (yield from self._external(node))
        operands = []
        for arg in node.args:
            operands.append((yield arg))
        return self._combine(node, operands)

    def _external(self, node: Any) -> _Steps:
        arguments, random = [], []
        for arg in node.args:
            if arg.__class__ in native_types or not arg.is_numeric_type():
                arguments.append(value(arg))
                continue
            form = yield arg
            if form.has_variables:
                raise ModelError(
                    f"{self._subject} passes '{arg}', which depends on a variable, to the "
                    f"ExternalFunction '{node.getname()}'. Such a function may take only random "
                    "parameters and constants. Write it with Pyomo's operators and intrinsic "
                    "functions, or fit such a formula to it."
                )
            arguments.append(form.constant)
            random += [form] if form.constant is None else []
        function = external_function_of(node)
        if not random:
            return Form.number(value_of_call(function, arguments))
        return self.features.apply("external", random, ExternalCall(function, tuple(arguments)))

    def _sum(self, args: Iterable[Any]) -> _Steps:
        total = Form()
        linear, keys = total.linear, self._keys
        for arg in args:
            if arg.__class__ is pe.MonomialTermExpression:
                # Nearly all terms of a large model are a number times a variable that is known.
                factor, variable = arg.args
                if factor.__class__ is float and (key := keys.get(id(variable))) is not None:
                    linear[key] = linear.get(key, 0.0) + factor
                    continue
            term = self._term(arg)
            if term is None:
                total.add((yield arg))
            else:
                key = term[:2]
                linear[key] = linear.get(key, 0.0) + term[2]
        return total

    def _combine(self, node: Any, operands: list[Form]) -> Form:
        algebra = self.features
        if isinstance(node, pe.ProductExpression):
            return algebra.multiply(*operands)
        if isinstance(node, pe.NegationExpression):
            return Form.total([(-1.0, operands[0])])
        if isinstance(node, pe.DivisionExpression):
            if operands[1].constant == 0:
                raise ModelError(f"{self._subject} divides by zero in '{node}'. Check its values.")
            return algebra.multiply(operands[0], algebra.power(operands[1], Form.number(-1.0)))
        if isinstance(node, pe.PowExpression):
            return algebra.power(*operands)
        if isinstance(node, ExpectationExpression):
            self._means_taken += 1
            share = [node.share()] if isinstance(node, CVaRExpression) else []
            return self.mean_of(operands[0], self._subject, *share)
        if isinstance(node, pe.UnaryFunctionExpression) and node.getname() in {*FUNCTIONS, "log10"}:
            return algebra.apply(node.getname(), operands)
        if isinstance(node, MaxExpression | MinExpression):
            return algebra.apply("max" if isinstance(node, MaxExpression) else "min", operands)
        if isinstance(node, pe.Expr_ifExpression):
            return algebra.apply("if", operands)
        if isinstance(node, pe.EqualityExpression):
            return algebra.apply("eq", operands)
        if isinstance(node, pe.InequalityExpression):
            return algebra.apply("lt" if node.strict else "le", operands)
        if isinstance(node, pe.RangedExpression):
            sides = [
                algebra.apply("lt" if strict else "le", operands[i : i + 2])
                for i, strict in enumerate(node.strict)
            ]
            return algebra.apply("min", sides)
        if all(operand.constant is not None for operand in operands):
            return Form.number(self._number(node))
        raise ModelError(
            f"{self._subject} contains '{node}', a {type(node).__name__}, which cannot be "
            "evaluated over scenarios. Write it with Pyomo's operators and intrinsic functions."
        )


def _is_product_of_products(node: Any) -> bool:
    return node.__class__ in _PRODUCTS and any(arg.__class__ in _PRODUCTS for arg in node.args)
