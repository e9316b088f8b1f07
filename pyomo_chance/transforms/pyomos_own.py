"""This module lets Pyomo's own transformations reformulate a model that has recourse.

They know no type of variable but `Var`, ask each one whether it is fixed, and evaluate the body of
a disjunct's constraint. The model is one scenario's, so while they run a `RecourseVar` acts as an
ordinary variable, and random terms stand in the constraint's limits. Other models are not touched.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.contrib.piecewise.transform.piecewise_linear_transformation_base import (
    PiecewiseLinearTransformationBase,
)
from pyomo.environ import Block, Constraint, TransformationFactory, Var
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from .. import pyomo_private as private
from ..compiler.reader import random_params
from ..errors import ChanceError, ModelError
from ..modeling.chance_constraint import ChanceConstraintData
from ..modeling.recourse_var import RecourseVar, first_recourse_in

# `compiler/stages.py` knows the variables that these make. Any other transformation that looks at
# a RecourseVar gets its error.
_DISJUNCTIVE = ("gdp.bigm", "gdp.hull", "gdp.mbigm")
_OTHERS = ("mpec.simple_disjunction", "mpec.simple_nonlinear", "contrib.piecewise.nonlinear_to_pwl")


@contextmanager
def _with_ordinary_variables(model: Any) -> Iterator[None]:
    def components(kind: type) -> list[Any]:
        return list(model.model().component_objects(kind, descend_into=(Block, Disjunct)))

    owners = components(RecourseVar)
    for owner in owners:
        owner.parent_block().reclassify_component_type(owner, Var)
        owner._is_being_reformulated = True
    try:
        yield
    finally:
        for owner in owners:
            del owner._is_being_reformulated
            for member in owner.values():
                member.set_value(None)
        # These include the References that Pyomo has made to a disjunct's own recourse.
        for each in components(Var) if owners else ():
            if isinstance(each, RecourseVar) or first_recourse_in(each.values()) is not None:
                each.parent_block().reclassify_component_type(each, RecourseVar)


@contextmanager
def _with_random_limits(model: Any) -> Iterator[None]:
    """Write ``x - d <= 0`` in a disjunct as ``x <= d``, so that each scenario gets its own M."""
    with ExitStack() as undo:
        with_coefficient = None
        for row in _rows_of_disjuncts(model):
            lower, body, upper = row.to_bounded_expression()
            if not random_params([body], []):
                continue
            parts = generate_standard_repn(body, compute_values=False, quadratic=False)
            constant, parts.constant = parts.constant, 0
            rest = parts.to_expression()
            if random_params([rest], []):
                with_coefficient = row
                continue
            undo.callback(row.set_value, row.expr)
            lower, upper = (None if side is None else side - constant for side in (lower, upper))
            row.set_value(rest == upper if row.equality else (lower, rest, upper))
        try:
            yield
        except ChanceError as error:
            if with_coefficient is None:
                raise
            raise ModelError(
                f"Constraint '{with_coefficient.name}' has a random coefficient, from which Pyomo "
                'cannot work out a disjunction. Use TransformationFactory("gdp.bigm") with bigM=.'
            ) from error


def _rows_of_disjuncts(model: Any) -> list[Any]:
    return [
        row
        for disjunct in model.component_data_objects(Disjunct, True, descend_into=(Block, Disjunct))
        for row in disjunct.component_data_objects(Constraint, active=True)
        if not isinstance(row, ChanceConstraintData)
    ]


def extend_pyomos_transformations() -> None:
    for name in _DISJUNCTIVE:
        private.apply_within(TransformationFactory.get_class(name), _with_random_limits)
    kinds = map(TransformationFactory.get_class, _DISJUNCTIVE + _OTHERS)
    for kind in (*kinds, PiecewiseLinearTransformationBase):
        private.apply_within(kind, _with_ordinary_variables)
