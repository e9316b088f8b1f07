"""This module builds a program from the objective and the ordinary constraints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import value

from ..algebra.arrays import Array
from ..algebra.curvature import as_quadratic
from ..algebra.formula import ONE, Node, scaled
from ..algebra.program import LARGEST_COEFFICIENT, OrderedSet, Program, Rows, require_usable
from ..algebra.units import estimate_units
from ..errors import ChanceError, ModelError
from ..modeling.recourse_var import RecourseVarData
from .forms import Form
from .reader import Reader

# Solvers read a bound of this size as none.
_INFINITE_BOUND = 1e20


class Subject:
    """A component's kind and name, worked out only if a message needs them."""

    def __init__(self, component: Any) -> None:
        self._named = component

    def __str__(self) -> str:
        component = self._named
        return getattr(component, "_subject", f"{component.ctype.__name__} '{component.name}'")


def built(component: Any) -> Any:
    """A component that belongs to no model."""
    component.construct()
    return component


def read_constraints(
    reader: Reader, constraints: Sequence[Any], tolerance: float
) -> tuple[Rows, Array]:
    """The rows, and -1 for each that was negated so that its nonlinear part has an upper limit."""
    row: list[int] = []
    column: list[int] = []
    values: list[float] = []
    lower, upper, signs = np.zeros((3, len(constraints)))
    curves: dict[int, Node] = {}
    for i, constraint in enumerate(constraints):
        subject = Subject(constraint)
        low, body, high = constraint.to_bounded_expression()
        form = reader.read(body, subject)
        constant = form.linear.get((ONE, ONE), 0.0)
        if not math.isfinite(constant):
            require_usable(subject, np.array([constant]))
        low = _limit(reader, low, -np.inf, subject) - constant
        high = _limit(reader, high, np.inf, subject) - constant
        curve = None if form.is_affine else form.nonlinear_part()
        sign = signs[i] = -1.0 if curve is not None and high == np.inf else 1.0
        if curve is not None:
            curves[i] = scaled(curve, sign)
        before = len(row)
        for (_, variable), coefficient in form.linear.items():
            if variable != ONE and coefficient:
                row.append(i)
                column.append(variable)
                values.append(sign * coefficient)
        if len(row) == before and curve is None and low <= tolerance and high >= -tolerance:
            low, high = -np.inf, np.inf
        lower[i], upper[i] = (low, high) if sign > 0 else (-high, -low)
    rows = Rows(np.array(row, int), np.array(column, int), np.array(values), lower, upper, curves)
    for i in rows.row[~(np.abs(rows.value) < LARGEST_COEFFICIENT)][:1]:
        require_usable(Subject(constraints[i]), rows.value[rows.row == i])
    return rows, signs


def _limit(reader: Reader, side: Any, missing: float, subject: Any) -> float:
    limit = missing if side is None else reader.read(side, subject).constant
    if limit is None or math.isnan(limit) or limit == -missing:
        raise ModelError(f"{subject} has the limit '{side}', which must be a finite number.")
    return missing if limit * math.copysign(1, missing) >= _INFINITE_BOUND else limit


def read_ordered_set(reader: Reader, constraint: Any) -> OrderedSet:
    variables, weights = zip(*constraint.get_items(), strict=True)
    columns = [reader.column(variable) for variable in variables]
    return OrderedSet(constraint.level, columns, [float(value(weight)) for weight in weights])


def build_program(
    variables: Sequence[Any],
    objective: Form,
    rows: Rows,
    ordered_sets: Sequence[OrderedSet],
    typical_rows: Sequence[Rows],
) -> Program:
    """`typical_rows` stand in for the chance constraints when sizing the variables."""
    size = len(variables)
    lower, upper, integer, start = np.array([describe(v) for v in variables]).reshape(-1, 4).T
    integer = integer.astype(bool)

    linear = np.zeros(size + 1)
    for (_, column), coefficient in objective.linear.items():
        linear[column] += coefficient
    curve = objective.nonlinear_part()
    quadratic = None if curve is None else as_quadratic(curve)
    if quadratic is not None:
        curve = None
        flat, quadratic = quadratic.by_degree(size)
        linear += flat

    typical, unit = estimate_units(Rows.stack([rows, *typical_rows]), lower, upper, integer)
    cost = linear[:-1]
    offset = float(linear[-1])
    sets = tuple(ordered_sets)
    return Program(
        lower, upper, integer, cost, rows, typical, unit, start, offset, quadratic, curve, sets
    )


def describe(variable: Any) -> tuple[float, float, bool, float]:
    """Bounds, which are whole for an integer, then integrality and the initial value."""
    is_fixed = not isinstance(variable, RecourseVarData) and variable.fixed
    try:
        low, high = (variable.value,) * 2 if is_fixed else variable.bounds
    except ChanceError:
        raise ModelError(
            f"Var '{variable.name}' has a random bound. State it in a constraint instead."
        ) from None
    is_integer = not variable.is_continuous()
    if is_integer and not variable.is_integer():
        raise ModelError(
            f"Var '{variable.name}' has the domain {variable.domain}, which solvers do not take. "
            "Use real or integer variables."
        )
    low = -np.inf if low is None or low <= -_INFINITE_BOUND else low
    high = np.inf if high is None or high >= _INFINITE_BOUND else high
    if is_integer:
        low = float(np.ceil(low - 1e-9))
        high = float(np.floor(high + 1e-9))
    return low, high, is_integer, np.nan if variable.value is None else variable.value
