"""This module decides which variables belong to the scenario.

A `RecourseVar` does, and a `Var` that the user declared does not. Pyomo also makes variables of its
own, such as the weights of a Piecewise or the indicators of a Disjunction. Each of these hidden
variables belongs to the scenario if what it stands for mentions recourse or a random parameter.
Being used beside recourse in one of the user's own rows does not move it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pyomo.core.base import Block, BooleanVar, Constraint, Piecewise, Var
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from .. import pyomo_private as private
from ..errors import ModelError
from ..modeling.chance_constraint import ChanceConstraint
from ..modeling.decision_rule import DecisionRuleData
from ..modeling.recourse_var import RecourseVar, RecourseVarData, variables_in
from .reader import random_params

# Pyomo's transformations mark what they add by nothing but its name.
_REFORMULATION = re.compile(r"_pyomo_gdp_|_logical_to_disjunctive|logic_to_linear(_\d+)?$")
_PIECEWISE_FUNCTIONS = re.compile(r"_pyomo_contrib_")
_SLACKS = re.compile(r"_core_add_slack_variables")
_PORT_BALANCE = re.compile(r".*_(insum|outsum|frac_sum)(_\d+)?$")
_PORT_VARIABLE = re.compile(r".*_auto_")


class _Definition(NamedTuple):
    """Hidden variables, and the expressions that they stand for."""

    variables: list[Any]
    expressions: list[Any]


class Stages:
    """The stage of each variable of a model, which is only read."""

    def __init__(self, model: Any) -> None:
        blocks = list(_blocks_in(model))
        self._hidden_recourse: set[int] = set()
        self._spread([*_of_reformulations(blocks), *_of_choices(blocks), *_of_derivatives(blocks)])
        self.has_recourse = bool(self._hidden_recourse or _components(blocks, RecourseVar))
        # The disjunctions that each scenario decides for itself.
        self.choices = [
            disjunction
            for disjunction in _members(blocks, Disjunction)
            if self.recourse_in(map(_indicator, disjunction.disjuncts)) is not None
        ]
        for disjunction in self.choices:
            self._require_no_variable_inside(disjunction)

    def is_recourse(self, variable: Any) -> bool:
        if isinstance(variable, DecisionRuleData):
            return bool(variable.sees)
        return isinstance(variable, RecourseVarData) or id(variable) in self._hidden_recourse

    def recourse_in(self, expressions: Iterable[Any], into_means: bool = True) -> Any:
        """A variable of the scenario that the expressions mention, or None."""
        return next(filter(self.is_recourse, variables_in(expressions, into_means)), None)

    def _spread(self, definitions: list[_Definition]) -> None:
        """Move hidden variables to the scenario, and then those that stand for them in turn."""
        mentioning, waiting = defaultdict(list), []
        for definition in definitions:
            mentioned = list(variables_in(definition.expressions))
            if any(map(self.is_recourse, mentioned)) or random_params(definition.expressions, []):
                waiting.append(definition)
                continue
            for key in set(map(id, mentioned)):
                mentioning[key].append(definition)
        while waiting:
            variables = waiting.pop().variables
            while variables:
                variable = variables.pop()
                if not self.is_recourse(variable) and not variable.fixed:
                    self._hidden_recourse.add(id(variable))
                    waiting += mentioning.pop(id(variable), [])

    def _require_no_variable_inside(self, disjunction: Any) -> None:
        """The user's own variable in a scenario's disjunct could be meant for either stage."""
        for disjunct in disjunction.disjuncts:
            indicator = (disjunct.indicator_var, _indicator(disjunct))
            for variable in _members([disjunct], (Var, BooleanVar)):
                is_free = not (self.is_recourse(variable) or variable.fixed)
                if is_free and not any(variable is each for each in indicator):
                    raise ModelError(
                        f"{variable.ctype.__name__} '{variable.name}' is declared inside "
                        f"Disjunction '{disjunction.name}', which each scenario decides. "
                        "Make it a RecourseVar, or declare it outside the disjuncts if it is one "
                        "decision for all scenarios."
                    )


def _of_reformulations(blocks: list[Any]) -> Iterator[_Definition]:
    """A variable that a reformulation adds stands for each of its rows that holds the variable."""
    # The binary of the user's own BooleanVar may lie in such a block too.
    declared = {
        id(private.binary_of(boolean))
        for boolean in _members((b for b in blocks if not _is_reformulation(b)), BooleanVar)
    }
    for variables, rows in _reformulations(blocks):
        added = set(map(id, variables)) - declared
        for row in rows if added else ():
            held = [variable for variable in variables_in([row.expr]) if id(variable) in added]
            yield _Definition(held, [row.expr, *_indicators_above(row)])


def _reformulations(blocks: list[Any]) -> Iterator[tuple[list[Any], list[Any]]]:
    """The variables and the rows that each one has written. All arcs together count as one."""
    for block in blocks:
        if _is_reformulation(block):
            inside = list(_blocks_in(block))
            yield _members(inside, Var), _members(inside, Constraint)
        elif _SLACKS.match(block.local_name):
            yield _members([block], Var), _members(blocks, Constraint)
    arcs = [arc.expanded_block for arc in _members(blocks, Arc) if arc.expanded_block is not None]
    if arcs:
        yield (
            _members(arcs, Var) + _members(blocks, Var, _PORT_VARIABLE),
            _members(arcs, Constraint) + _members(blocks, Constraint, _PORT_BALANCE),
        )


def _is_reformulation(block: Any) -> bool:
    owner, parent = block.parent_component(), block.parent_block()
    return bool(
        isinstance(owner, Piecewise | Complementarity)
        or _REFORMULATION.match(owner.local_name)
        or (parent is not None and _PIECEWISE_FUNCTIONS.match(parent.local_name))
    )


def _of_choices(blocks: list[Any]) -> Iterator[_Definition]:
    """A disjunction's indicators stand for the rows of all its disjuncts, and the choices above."""
    for disjunction in _members(blocks, Disjunction):
        inside = [block for disjunct in disjunction.disjuncts for block in _blocks_in(disjunct)]
        rows = [row.expr for row in _members(inside, Constraint)]
        indicators = list(map(_indicator, disjunction.disjuncts))
        yield _Definition(indicators, [*rows, *indicators, *_indicators_above(disjunction)])


def _of_derivatives(blocks: list[Any]) -> Iterator[_Definition]:
    for variable in _components(blocks, (Var, DerivativeVar)):
        if isinstance(variable, DerivativeVar):
            yield _Definition(list(variable.values()), list(variable.get_state_var().values()))


def _indicator(disjunct: Any) -> Any:
    return disjunct.indicator_var.get_associated_binary()


def _indicators_above(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            yield _indicator(component)


def _blocks_in(block: Any) -> Iterator[Any]:
    """A block and those below it, of every kind, and whether they are active or not."""
    yield block
    kinds = [kind for kind in block.collect_ctypes(descend_into=False) if issubclass(kind, Block)]
    for child in _members([block], kinds) if kinds else ():
        yield from _blocks_in(child)


def _components(blocks: Iterable[Any], kinds: Any) -> list[Any]:
    """The components that are declared in these blocks themselves, and are no Reference."""
    found = (each for block in blocks for each in block.component_map(kinds).values())
    return [each for each in found if not each.is_reference()]


def _members(blocks: Iterable[Any], kinds: Any, name: re.Pattern[str] | None = None) -> list[Any]:
    """Their members. Chance constraints are left out, since Pyomo writes none."""
    return [
        member
        for component in _components(blocks, kinds)
        if not isinstance(component, ChanceConstraint)
        and (name is None or name.match(component.local_name))
        for member in component.values()
    ]
