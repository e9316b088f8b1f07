"""This module declares the mean of an expression, over all scenarios or over the worst."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, NoReturn

from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.numvalue import NumericValue, is_fixed, native_numeric_types, value

from .. import pyomo_private as private
from ..errors import ModelError, needs_chance_solver


def Expectation(expr: Any) -> Any:
    """The (weighted) mean of `expr` over the scenarios, for an objective or a constraint.

    It uses a distribution's exact mean where `expr` is a sum of products of independent factors.
    """
    if expr.__class__ in native_numeric_types:
        return expr
    if not isinstance(expr, NumericValue):
        raise ModelError(
            f"Expectation takes one numeric expression, not '{expr}'. "
            "Write a limit outside it, as in Expectation(cost) <= 10."
        )
    return ExpectationExpression((expr,))


def CVaR(expr: Any, probability: Any) -> Any:
    """The mean of the highest ``1 - probability`` share of `expr`, by the scenarios' weights.

    It may stand in an objective or an ordinary constraint, wherever a lower value is better. For
    the lowest values, write ``-CVaR(-wealth, 0.95)``. The probability may be a mutable `Param`.
    """
    if not isinstance(expr, NumericValue) and expr.__class__ not in native_numeric_types:
        raise ModelError(
            f"CVaR takes one numeric expression, not '{expr}'. "
            "Write a limit outside it, as in CVaR(loss, 0.95) <= 10."
        )
    node = CVaRExpression((expr,), probability)
    if not (isinstance(probability, NumericValue) and not probability.is_potentially_variable()):
        node.share()
    return node if isinstance(expr, NumericValue) else expr


class ExpectationExpression(NumericExpression):
    """The node behind `Expectation`.

    Writers and transformations walk `args`, so they see the variables, and stumble over the
    random parameters. `value()` goes by `nargs()`, finds a leaf, and gets the mean.
    """

    __slots__ = ("_operand",)
    PRECEDENCE = None

    # Set by the compiler, which this module must not import.
    evaluate: ClassVar[Callable[[Any], float]]

    def __init__(self, args: tuple[Any, ...]) -> None:
        (self._operand,) = args
        private.fill_args(self, args)

    @property
    def args(self) -> tuple[Any, ...]:
        return (self._operand,)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "Expectation"

    def nargs(self) -> int:
        return 0

    def create_node_with_local_data(
        self, args: tuple[Any, ...], classtype: Any = None
    ) -> NumericExpression:
        return ExpectationExpression(args) if args else self

    def _apply_operation(self, result: Any) -> float:
        return ExpectationExpression.evaluate(self)

    def _is_fixed(self, values: Any) -> bool:
        return bool(is_fixed(self._operand))

    def _compute_polynomial_degree(self, result: Any) -> int | None:
        return getattr(self._operand, "polynomial_degree", lambda: 0)()

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return f"Expectation({self._operand})"


class CVaRExpression(ExpectationExpression):
    """The node behind `CVaR`."""

    __slots__ = ("_probability",)

    def __init__(self, args: tuple[Any, ...], probability: Any) -> None:
        super().__init__(args)
        self._probability = probability

    def share(self) -> float:
        """The share of the scenarios that it averages."""
        given = self._probability
        is_param = isinstance(given, NumericValue) and not given.is_potentially_variable()
        probability = value(given, exception=False) if is_param else given
        is_number = isinstance(probability, Real) and not isinstance(probability, bool)
        if not (is_number and 0 <= probability < 1):
            raise ModelError(
                f"A CVaR has the probability {probability}, which must be a number or a Param "
                "that is at least 0 and below 1. For the highest 5%, write CVaR(loss, 0.95)."
            )
        return 1 - float(probability)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "CVaR"

    def create_node_with_local_data(
        self, args: tuple[Any, ...], classtype: Any = None
    ) -> NumericExpression:
        return CVaRExpression(args, self._probability) if args else self

    def _compute_polynomial_degree(self, result: Any) -> int | None:
        return 0 if is_fixed(self._operand) else None

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return f"CVaR({self._operand}, {self._probability})"


def _refuse(expr: ExpectationExpression, *_: Any) -> NoReturn:
    what = "A CVaR" if isinstance(expr, CVaRExpression) else "An Expectation"
    raise needs_chance_solver(f"{what} cannot go to a plain solver or writer.")


# The persistent solvers would otherwise report only an unknown expression type.
private.collect_with(ExpectationExpression, _refuse)
private.collect_with(CVaRExpression, _refuse)
