"""A decision rule is a decision that may depend only on what is known when it is taken."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr.numvalue import NumericValue, native_numeric_types

from .. import pyomo_private as private
from ..algebra.arrays import Array
from ..errors import ModelError
from .random_param import RandomParamData
from .recourse_var import RecourseVar, RecourseVarData, variables_in

_FORMS = ("affine", "table")


class Fit(NamedTuple):
    """What a solve has found for one member of a rule."""

    # The names of what it sees.
    seen: list[str]
    # An affine rule has its constant and then its slopes, and a table a value for each combination.
    values: Array
    # For a table, a line for each combination of what it sees.
    combinations: Array | None = None


class DecisionRuleData(RecourseVarData):
    """One member of a `DecisionRule`."""

    __slots__ = ()

    @property
    def sees(self) -> list[Any]:
        return self.parent_component()._seen[self.index()]

    @property
    def _subject(self) -> str:
        return f"DecisionRule '{self.name}'"

    def _require_one_scenario(self) -> None:
        owner = self.parent_component()
        if owner._seen.get(self.index()) and not owner._is_being_reformulated:
            raise ModelError(
                f"{self._subject} has a value for each scenario, not one. Solve the model with "
                'SolverFactory("asm"), and read results.chance.rule(...) or .recourse(...).'
            )


@ModelComponentFactory.register("A decision that depends only on what it sees.")
class DecisionRule(RecourseVar):
    """A decision that is a function of what is known when it is taken, and of nothing else.

    It may stand wherever a `RecourseVar` may. Its bounds, and the ordinary constraints that mention
    it, hold in every given scenario.

    Args:
        *index_sets, domain, within, bounds, units: As for a Var.
        sees: A list, or a rule that gives one for each index: random parameters, or expressions in
            them alone. A member that sees nothing is an ordinary decision, and has a value.
        form: "affine" has a constant, plus a coefficient for each thing that it sees. "table" has
            a value of its own for each combination of what it sees, and may be integer.
    """

    _ComponentDataClass = DecisionRuleData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not DecisionRule:
            return object.__new__(cls)
        is_scalar = not args or (args[0] is UnindexedComponent_set and len(args) == 1)
        return object.__new__(ScalarDecisionRule if is_scalar else IndexedDecisionRule)

    def __init__(
        self, *index_sets: Any, sees: Any = None, form: str = "affine", **settings: Any
    ) -> None:
        if sees is None:
            raise ModelError(
                "A DecisionRule needs sees=: a list of the random parameters that are known when "
                "it is decided, or a rule that gives one for each index."
            )
        if form not in _FORMS:
            raise ModelError(f'A DecisionRule has form={form!r}, but takes "affine" or "table".')
        if {"initialize", "rule"} & settings.keys():
            raise ModelError("A DecisionRule has no single value, so it takes no initialize=.")
        RecourseVar.__init__(self, *index_sets, **settings)
        self.form = form
        is_rule = isinstance(sees, Mapping) or (callable(sees) and not hasattr(sees, "ctype"))
        is_rule = is_rule and not isinstance(sees, NumericValue)
        # One of these is used at construction, and then dropped so that the model can be pickled.
        self._sees_rule: Any = Initializer(sees) if is_rule else None
        self._sees_list: Any = None if is_rule else sees
        # By index: what the member sees, and what the last loaded solve found for it.
        self._seen: dict[Any, list[Any]] = {}
        self._fits: dict[Any, Fit] = {}

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        RecourseVar.construct(self, data)
        common = None if self._sees_rule else _listed(self._sees_list)
        for index, member in self.items():
            given = self._sees_rule(self.parent_block(), index) if self._sees_rule else common
            self._seen[index] = _checked(member, _listed(given))
        self._sees_rule = self._sees_list = None


class ScalarDecisionRule(DecisionRuleData, DecisionRule):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        VarData.__init__(self, component=self)
        DecisionRule.__init__(self, *args, **kwargs)
        private.make_scalar(self)


class IndexedDecisionRule(DecisionRule, IndexedVar):
    pass


def _listed(given: Any) -> list[Any]:
    """An indexed component stands for all its members."""
    if given is None:
        return []
    if hasattr(given, "ctype") and given.is_indexed():
        return list(given.values())
    if isinstance(given, NumericValue | str) or not isinstance(given, Iterable):
        return [given]
    return [member for item in given for member in _listed(item)]


def _checked(member: DecisionRuleData, items: list[Any]) -> list[Any]:
    """What is not random, such as a running total of nothing, tells the rule nothing."""
    for item in items:
        if not (isinstance(item, NumericValue) or type(item) in native_numeric_types):
            raise ModelError(
                f"{member._subject} sees {item!r}, which is no random parameter or expression. "
                "Give sees= a list of those."
            )
        for variable in variables_in([item]):
            raise ModelError(
                f"{member._subject} sees the variable '{variable.name}'. It may see only random "
                "parameters and expressions in them, so give it those that decide that variable."
            )
    seen = list({id(item): item for item in items if _is_random(item)}.values())
    if seen and member.parent_component().form == "affine" and not member.is_continuous():
        raise ModelError(
            f'{member._subject} is integer, which an affine rule cannot be. Use form="table", or '
            "a continuous domain."
        )
    return seen


def _is_random(item: Any) -> bool:
    stack = [item]
    while stack:
        node = stack.pop()
        if isinstance(node, RandomParamData):
            return True
        if isinstance(node, NumericValue) and node.is_expression_type():
            stack.extend(node.args)
    return False


def is_rule(variable: Any, form: str | None = None) -> bool:
    """Whether it is a member of a rule, of this form if one is given, that sees something."""
    if not isinstance(variable, DecisionRuleData) or not variable.sees:
        return False
    return form in (None, variable.parent_component().form)
