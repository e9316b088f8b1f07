"""A recourse variable is decided after the scenario is seen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.var import IndexedVar, Var, VarData
from pyomo.core.expr.numvalue import native_types

from .. import pyomo_private as private
from ..errors import ModelError
from .expectation import ExpectationExpression


class RecourseVarData(VarData):
    """One member of a `RecourseVar`.

    Every solver and writer asks a variable whether it is fixed, and this one answers with an error.
    """

    __slots__ = ()

    @property
    def fixed(self) -> bool:
        self._require_one_scenario()
        return False

    @fixed.setter
    def fixed(self, is_fixed: bool) -> None:
        if is_fixed:
            raise ModelError(f"RecourseVar '{self.name}' cannot be fixed. Give it equal bounds.")

    def is_fixed(self) -> bool:
        return self.fixed

    def __call__(self, exception: Any = True) -> Any:
        if exception is not False:
            self._require_one_scenario()
        return self.value

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        if val is not None:
            self._require_one_scenario()
        VarData.set_value(self, val, skip_validation)

    def _require_one_scenario(self) -> None:
        if self.parent_component()._is_being_reformulated:
            return
        raise ModelError(
            f"RecourseVar '{self.name}' has a value for each scenario, not one. Solve the "
            'model with SolverFactory("asm") and read results.chance.recourse(...), or first write '
            'out its scenarios with TransformationFactory("chance.bigm").'
        )


@ModelComponentFactory.register("A variable that is decided after the scenario is seen.")
class RecourseVar(Var):
    """A decision that may differ by scenario. Write one scenario's model with it, once.

    An ordinary constraint that mentions it holds in every scenario, and may hold random parameters.
    In the objective it stands inside `Expectation`.

    Args:
        *index_sets, domain, within, bounds, units: As for a Var.
    """

    _ComponentDataClass = RecourseVarData
    # True while one of Pyomo's transformations treats it as the variable of a single scenario.
    _is_being_reformulated = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not RecourseVar:
            return object.__new__(cls)
        is_scalar = not args or (args[0] is UnindexedComponent_set and len(args) == 1)
        return object.__new__(ScalarRecourseVar if is_scalar else IndexedRecourseVar)

    def __init__(self, *index_sets: Any, **settings: Any) -> None:
        if {"initialize", "rule"} & settings.keys():
            raise ModelError("A RecourseVar has no single value, so it takes no initialize=.")
        # A type of its own keeps it from what loads, stores or fixes the values of all variables.
        Var.__init__(self, *index_sets, **{"ctype": RecourseVar, **settings})
        # By index: the values that the last loaded solve gave, one a scenario.
        self._last_values: dict[Any, Any] = {}

    def _pprint(self) -> Any:
        headers = [("Size", len(self)), ("Index", self.index_set() if self.is_indexed() else None)]
        columns = ("Lower", "Upper", "Domain")
        members = private.members(self).items()
        return headers, members, columns, lambda key, member: [member.lb, member.ub, member.domain]


class ScalarRecourseVar(RecourseVarData, RecourseVar):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        VarData.__init__(self, component=self)
        RecourseVar.__init__(self, *args, **kwargs)
        private.make_scalar(self)


class IndexedRecourseVar(RecourseVar, IndexedVar):
    pass


def variables_in(expressions: Iterable[Any], into_means: bool = True) -> Iterator[Any]:
    """Variables of either kind, in the order written, perhaps more than once."""
    stack, seen = list(expressions)[::-1], set()
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        if node.is_variable_type():
            yield node
        elif node.is_expression_type() and (
            into_means or not isinstance(node, ExpectationExpression)
        ):
            seen.add(id(node))
            stack.extend(reversed(node.args))


def first_recourse_in(expressions: Iterable[Any], into_means: bool = True) -> Any:
    """A member of a `RecourseVar` that the expressions mention, or None."""
    found = variables_in(expressions, into_means)
    return next((each for each in found if isinstance(each, RecourseVarData)), None)
