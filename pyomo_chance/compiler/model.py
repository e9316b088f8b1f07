"""Compiling a whole model, which is only read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.component import ActiveComponent

from ..algebra.arrays import Array
from ..algebra.curvature import NEARLY, PROVED, is_concave, is_convex, quadratic_is_convex
from ..algebra.formula import evaluate
from ..algebra.intervals import Box
from ..algebra.program import Program, require_usable
from ..errors import ModelError, OptionError
from ..formulations.gaussian import require_cone_form
from ..modeling.chance_constraint import ChanceConstraintData
from ..modeling.expectation import ExpectationExpression
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from .deterministic import Subject, build_program, read_constraints, read_ordered_set
from .forms import FeatureList, Form
from .means import Averager, Visible
from .reader import Reader, random_params
from .sources import Sampling, Sources
from .stochastic import Declared, normal_moments, read_chance


@dataclass(frozen=True, eq=False)
class Compiled:
    """A problem, and the way back to the model."""

    problem: Problem
    declared: list[Declared]
    variables: list[Any]
    constraints: list[Any]
    # -1 for each constraint whose row was negated, and for an objective that is maximised.
    row_signs: Array
    sense: float
    objective: Any
    reader: Reader
    sources: Sources
    # The components whose Expectation was estimated from scenarios, with their number.
    estimated: list[tuple[Any, int]]

    def with_normal_moments(self, fit: bool) -> Compiled:
        def with_moments(declared: Declared, chance: Chance) -> Chance:
            require_cone_form(chance)
            moments = normal_moments(declared, self.reader.features, self.sources, fit)
            return replace(chance, normal=moments)

        chances = map(with_moments, self.declared, self.problem.chances)
        return replace(self, problem=self.problem.with_chances(chances))


class Survey:
    """A model's active components, and the random parameters in each."""

    def __init__(self, model: Any, whole: bool = True) -> None:
        """Unless `whole`, components that need a transformation of their own are passed over."""
        _require_concrete(model)
        if whole:
            _require_solvable(model)
        self.model = model
        active = list(model.component_data_objects(Constraint, active=True))
        self.chances = [c for c in active if isinstance(c, ChanceConstraintData)]
        self.constraints = [c for c in active if not isinstance(c, ChanceConstraintData)]
        self.ordered_sets = list(model.component_data_objects(SOSConstraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in objectives)
            raise ModelError(f"The objectives {names} are all active. Deactivate all but one.")
        self.objective: Any = objectives[0] if objectives else None

        self.averages: list[list[Any]] = []
        self.meetings = [random_params(chance.rows, self.averages) for chance in self.chances]
        # The ordinary components that hold an Expectation.
        self.averaging = []
        for component in (*objectives, *self.constraints):
            before = len(self.averages)
            for param in random_params([component.expr], self.averages):
                raise ModelError(
                    f"{Subject(component)} uses RandomParam '{param.name}', which has no single "
                    "value. Put it inside Expectation(...), or use a ChanceConstraint."
                )
            if len(self.averages) > before:
                self.averaging.append(component)

    def sources(self, sampling: Sampling) -> Sources:
        return Sources(self.meetings, self.averages, sampling, self._default_count())

    def numbers_of(self, constraint: Any) -> list[int]:
        """The places of a chance constraint, or of an indexed one's members."""
        if isinstance(constraint, str):
            constraint = self.model.find_component(constraint) or constraint
        numbers = [
            c
            for c, chance in enumerate(self.chances)
            if chance is constraint or chance.parent_component() is constraint
        ]
        if not numbers:
            raise OptionError(f"'{constraint}' is not an active ChanceConstraint of this model.")
        return numbers

    def keep_only(self, ids: set[int]) -> None:
        """Leave the other chance constraints out of the compilation."""
        kept = [i for i, chance in enumerate(self.chances) if id(chance) in ids]
        self.chances = [self.chances[i] for i in kept]
        self.meetings = [self.meetings[i] for i in kept]

    def _default_count(self) -> int:
        """Enough scenarios that some hundreds fail, or thousands where a guarantee is wanted."""
        count = 10_000
        for chance in self.chances:
            probability, violations, confidence = chance._target()
            if probability is not None and probability < 1:
                failures = 500 if confidence is None else 5_000
                count = max(count, min(round(failures / (1 - probability)), 1_000_000))
                if confidence is not None:
                    least = -math.log1p(-confidence) / (1 - probability)
                    count = max(count, math.ceil(4 * least))
            count = max(count, 2 * (violations or 0))
        return count


def compile_model(
    survey: Survey,
    sources: Sources,
    tolerance: float,
    visible: Visible = lambda count: None,
    sources_of_means: Sources | None = None,
) -> Compiled:
    """Only the `visible` scenarios shape the means and scales; the rows still cover them all."""
    registry = FeatureList()
    averager = Averager(registry, sources_of_means or sources, visible)
    reader = Reader(registry, averager)
    ordered_sets = [read_ordered_set(reader, constraint) for constraint in survey.ordered_sets]
    objective, sense, form = survey.objective, 1.0, Form()
    if objective is not None:
        sense = 1.0 if objective.is_minimizing() else -1.0
        form.add(reader.read(objective.expr, Subject(objective)), sense)
    rows, signs = read_constraints(reader, survey.constraints, tolerance)
    declared = [
        read_chance(chance, params, reader, sources, visible)
        for chance, params in zip(survey.chances, survey.meetings, strict=True)
    ]
    typical_rows = [item.typical_rows() for item in declared]
    program = build_program(reader.variables, form, rows, ordered_sets, typical_rows)
    program = replace(program, tolerance=tolerance)
    if objective is not None:
        require_usable(Subject(objective), np.append(program.cost, program.offset * 0))
    chances = tuple(item.chance(program.typical, tolerance) for item in declared)
    unproved = _first_nonconvex(survey, program, declared, PROVED)
    nonconvex = unproved and _first_nonconvex(survey, program, declared, NEARLY)
    problem = Problem(program, chances, nonconvex, unproved)
    return Compiled(
        problem,
        declared,
        reader.variables,
        survey.constraints,
        signs,
        sense,
        objective,
        reader,
        sources,
        averager.estimated,
    )


def _require_concrete(model: Any) -> None:
    if not hasattr(model, "component_data_objects"):
        raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Call create_instance() first.")


def _require_solvable(model: Any) -> None:
    understood = (Block, Constraint, Objective, SOSConstraint, Suffix)
    for ctype in model.collect_ctypes(active=True):
        if issubclass(ctype, ActiveComponent) and ctype not in understood:
            for component in model.component_data_objects(ctype, active=True):
                raise ModelError(
                    f"{Subject(component)} cannot be solved as it is. Transform it first, "
                    'for example with TransformationFactory("gdp.bigm"), or deactivate it.'
                )


def _first_nonconvex(
    survey: Survey, program: Program, declared: Sequence[Declared], slack: float
) -> str | None:
    box = Box(program.lower, program.upper)
    if (program.quadratic is not None and not quadratic_is_convex(program.quadratic, slack)) or (
        program.curve is not None and not is_convex(program.curve, box, slack)
    ):
        return _quoted(survey.objective, survey.objective.expr)
    for i, curve in program.rows.curves.items():
        one_sided = program.rows.lower[i] == -np.inf
        if not (is_convex(curve, box, slack) and (one_sided or is_concave(curve, box, slack))):
            return _quoted(survey.constraints[i], survey.constraints[i].expr)
    for item in declared:
        if item.terms.curves:
            ranges = Box(
                program.lower, program.upper, *item.table.features.extremes(item.table.weights)
            )
            for row, curve in item.terms.curves.items():
                if not is_convex(curve, ranges, slack):
                    return _quoted(item.component, item.component.rows[item.origin[row]])
    return None


def _quoted(component: Any, expr: Any) -> str:
    text = str(expr)
    return f"'{text if len(text) <= 160 else text[:157] + '...'}' in {Subject(component)}"


def sources_of_last_solve(
    meetings: list[list[Any]], averages: list[list[Any]], params: list[Any]
) -> Sources:
    """Sources in which these parameters have the scenarios that were last drawn for them."""
    count, seed = next((p._last_draw for p in params if p._last_draw), (10_000, 0))
    return Sources(meetings, averages, Sampling(seed=seed), count)


def _evaluate_expectation(expr: ExpectationExpression) -> float:
    """The mean at the variables' current values, on the scenarios of the last solve."""
    averages: list[list[Any]] = []
    random_params([expr], averages)
    params = [param for together in averages for param in together]
    model = params[0].model() if params else None
    try:
        survey = Survey(model)
        meetings, averages = survey.meetings, survey.averages + averages
    except ModelError:
        meetings = []
    registry, sources = FeatureList(), sources_of_last_solve(meetings, averages, params)
    reader = Reader(registry, Averager(registry, sources, lambda count: None))
    node = reader.read(expr, "Expectation").node()
    return float(evaluate(node, np.array([variable() for variable in reader.variables], float)))


ExpectationExpression.evaluate = staticmethod(_evaluate_expectation)
