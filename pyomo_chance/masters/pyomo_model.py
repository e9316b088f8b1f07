"""This module writes programs, rows and formulas as Pyomo objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..algebra.arrays import Array
from ..algebra.formula import ONE, Node
from ..algebra.program import Program, Rows

_OPERATORS = {
    "product": lambda left, right: left * right,
    "raise": lambda base, exponent: base**exponent,
    "norm": pyo.sqrt,
    "abs": abs,
    "max": lambda *args: MaxExpression(args),
    "min": lambda *args: MinExpression(args),
    "if": lambda test, then, otherwise: pyo.Expr_if(test, then, otherwise),
    "le": lambda left, right: left <= right,
    "lt": lambda left, right: left < right,
    "eq": lambda left, right: left == right,
}


def linear(variables: Sequence[Any], columns: Array, values: Array) -> Any:
    pairs = zip(columns.tolist(), values.tolist(), strict=True)
    return LinearExpression([MonomialTermExpression((c, variables[i])) for i, c in pairs])


def expression(node: Node, variables: Sequence[Any], scenario: Sequence[float] = ()) -> Any:
    """The formula over these Pyomo variables, with the features of one scenario."""
    op, args, data = node

    def factor(column: int) -> Any:
        return 1.0 if column == ONE else variables[column]

    if op == "affine":
        return sum(c * (1.0 if f == ONE else scenario[f]) * factor(v) for f, v, c in data)
    if op == "quadratic":
        terms = zip(data.first.tolist(), data.second.tolist(), data.value.tolist(), strict=True)
        return sum(c * factor(i) * factor(j) for i, j, c in terms)
    if op == "mean":
        points = zip(data.weights.tolist(), data.features.tolist(), strict=True)
        return sum(weight * expression(args[0], variables, row) for weight, row in points)
    operands = [expression(arg, variables, scenario) for arg in args]
    if op == "sum":
        return sum(c * operand for c, operand in zip(data, operands, strict=True))
    if op == "power":
        return operands[0] ** (int(data) if data % 1 == 0 else data)
    if op == "if" and not hasattr(operands[0], "is_expression_type"):
        return operands[1 if operands[0] else 2]
    return (_OPERATORS.get(op) or getattr(pyo, op))(*operands)


def bodies(rows: Rows, variables: Sequence[Any]) -> list[Any]:
    starts, result = rows.starts.tolist(), []
    for i in range(len(rows)):
        entries = slice(starts[i], starts[i + 1])
        body = linear(variables, rows.column[entries], rows.value[entries])
        result.append(body + expression(rows.curves[i], variables) if i in rows.curves else body)
    return result


def objective_of(program: Program, variables: Sequence[Any]) -> Any:
    objective = linear(variables, np.arange(program.size), program.cost) + program.offset
    if program.quadratic is not None:
        objective += expression(Node("quadratic", data=program.quadratic), variables)
    return objective if program.curve is None else objective + expression(program.curve, variables)


def finite(limit: float) -> float | None:
    return float(limit) if np.isfinite(limit) else None


def relation(lower: float, body: Any, upper: float) -> Any:
    return body == float(upper) if lower == upper else (finite(lower), body, finite(upper))


class MirrorModel:
    """A program as a Pyomo model of its own, so that the user's is never touched."""

    def __init__(self, program: Program) -> None:
        model = self.model = pyo.ConcreteModel()
        model.x = pyo.Var(range(program.size))
        self.variables = list(model.x.values())
        for variable, is_integer in zip(self.variables, program.integer, strict=True):
            variable.domain = pyo.Integers if is_integer else pyo.Reals
        self.set_bounds(program.lower, program.upper)
        self.set_values(np.clip(np.nan_to_num(program.start), program.lower, program.upper))

        # Zero costs keep every variable in a persistent solver after its last row is gone.
        columns = np.arange(program.size)
        model.objective = pyo.Objective(expr=objective_of(program, self.variables))
        model.nothing = pyo.Objective(expr=linear(self.variables, columns, program.cost * 0))
        model.nothing.deactivate()
        for number, ordered in enumerate(program.ordered_sets):
            members = [self.variables[column] for column in ordered.columns]
            rule = _constant_rule((members, ordered.weights))
            model.add_component(f"set{number}", pyo.SOSConstraint(rule=rule, sos=ordered.level))
        model.rows = pyo.Constraint(pyo.Any)
        self._next_id = 0
        self.add(program.rows)

    def add(self, rows: Rows) -> Array:
        """The ids of the rows. A row without limits gets an id but no constraint."""
        ids = np.arange(self._next_id, self._next_id + len(rows))
        self._next_id += len(rows)
        for i, body in enumerate(bodies(rows, self.variables)):
            if rows.lower[i] > -np.inf or rows.upper[i] < np.inf:
                self.model.rows[int(ids[i])] = relation(rows.lower[i], body, rows.upper[i])
        return ids

    def constraints(self, ids: Array) -> list[Any]:
        return [self.model.rows[i] for i in ids.tolist() if i in self.model.rows]

    def drop(self, ids: Array) -> None:
        for constraint in self.constraints(ids):
            del self.model.rows[constraint.index()]

    def set_bounds(self, lower: Array, upper: Array) -> None:
        for variable, low, high in zip(self.variables, lower, upper, strict=True):
            variable.bounds = finite(low), finite(high)

    def set_values(self, x: Array) -> None:
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def values(self) -> Array:
        return np.array([variable.value for variable in self.variables], dtype=float)

    def duals(self, ids: Array, by_constraint: Any) -> Array:
        rows = self.model.rows
        return np.array(
            [by_constraint.get(rows[i], 0.0) if i in rows else 0.0 for i in ids.tolist()]
        )


def _constant_rule(result: Any) -> Any:
    return lambda model: result
