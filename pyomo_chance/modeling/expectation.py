"""The mean of an expression over the scenarios."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.numvalue import NumericValue, is_fixed, native_numeric_types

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


def _refuse(expr: ExpectationExpression, *_: Any) -> NoReturn:
    raise needs_chance_solver("An Expectation cannot go to a plain solver or writer.")


# The persistent solvers would otherwise report only an unknown expression type.
private.collect_with(ExpectationExpression, _refuse)
