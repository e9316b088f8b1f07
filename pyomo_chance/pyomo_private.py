"""All uses of Pyomo's private attributes are here, so that a change in Pyomo breaks one file.

The components and transformations also override the private methods in `OVERRIDDEN`, which is how
Pyomo is extended. `tests/test_pyomo_private.py` checks both against the installed release.
"""

import functools
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from pyomo.core.base import Constraint, Param, Transformation, Var
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.repn import standard_repn

OVERRIDDEN = {
    Constraint: ("_ComponentDataClass", "_pprint"),
    Param: ("_ComponentDataClass", "_getitem_when_not_present", "_pprint"),
    Var: ("_ComponentDataClass", "_pprint"),
    NumericExpression: (
        "_apply_operation",
        "_compute_polynomial_degree",
        "_is_fixed",
        "_to_string",
    ),
    Transformation: ("_apply_to", "_create_using"),
}


def make_scalar(component: Any) -> None:
    component._index = UnindexedComponent_index


def put_member(component: Any, index: Any, member: Any) -> None:
    component._data[index] = member
    member._index = index


def members(component: Any) -> dict[Any, Any]:
    """The members that exist, even of a component that is not constructed yet."""
    return component._data


def set_rule(constraint: Any, initializer: Any) -> None:
    constraint._rule = initializer


def fill_args(expression: Any, args: tuple[Any, ...]) -> None:
    """Before Pyomo 6.11 every expression has this slot, and copying fails if it is empty."""
    if hasattr(NumericExpression, "_args_"):
        expression._args_ = args


def collect_with(expression_type: type, collector: Callable[..., Any]) -> None:
    """Say what the standard representation, as persistent solvers use it, does with a type."""
    standard_repn._repn_collectors[expression_type] = collector


def binary_of(boolean: Any) -> Any:
    """The binary of a BooleanVar, or None. The public method may add one to the model."""
    link = boolean._associated_binary
    return link() if isinstance(link, weakref.ref) else None


def apply_within(transformation: Any, context: Callable[[Any], AbstractContextManager]) -> None:
    """From now on this class of transformation runs within ``context(model)``."""
    apply = transformation._apply_to

    @functools.wraps(apply)
    def wrapped(self: Any, model: Any, **options: Any) -> Any:
        with context(model):
            return apply(self, model, **options)

    transformation._apply_to = wrapped


def symbol_map(results: Any) -> Any:
    return results._smap


def set_symbol_map(results: Any, symbols: Any) -> None:
    results._smap = symbols


def native_model(persistent: Any) -> Any:
    """The solver's own model behind an interface of ``pyomo.contrib.solver``."""
    return persistent._solver_model


def gurobi_rows(persistent: Any, constraints: Iterable[Any]) -> list[Any]:
    persistent._update_gurobi_model()
    return [persistent._pyomo_con_to_solver_con_map[constraint] for constraint in constraints]


def forget_objective(persistent: Any, objective: Any) -> None:
    """Gurobi's interface refuses a new objective while it remembers the old one."""
    persistent._change_detector.remove_objectives([objective])


def external_function_of(call: Any) -> Any:
    """The `ExternalFunction` that an expression calls."""
    return call._fcn
