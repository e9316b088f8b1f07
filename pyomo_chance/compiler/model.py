"""This module compiles a whole model, and leaves it unchanged."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.curvature import NEARLY, PROVED
from ..algebra.links import link_factors
from ..algebra.program import Program, require_usable
from ..algebra.tightening import implied_bounds
from ..errors import ModelError
from ..formulations.gaussian import require_cone_form
from ..modeling.ambiguity import Moments
from ..modeling.chance_constraint import Target
from ..modeling.decision_rule import Fit
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from .ambiguity import with_ambiguity
from .convexity import first_nonconvex
from .deterministic import Subject, build_program, read_constraints, read_ordered_set
from .forms import FeatureList, Form
from .means import Averager, Visible
from .reader import Reader
from .recourse import StageReader
from .rules import Rules
from .sources import Sources
from .stochastic import Declared, normal_moments, read_chance
from .survey import Survey
from .tails import require_convex_positions

# An implied bound is a sum of floats.
_SLACK = 1e-12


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
    # The recourse variables, and the constraint of each row that holds in every scenario.
    recourse: Sequence[Any] = ()
    always: Sequence[Any] = ()
    # The decision rules, and the table on which they and any recourse stand.
    rules: Rules | None = None
    rule_table: Any = None
    # The ordinary constraints with an Expectation or a CVaR that rests on scenarios.
    mean_rows: Sequence[str] = ()

    def with_targets(self, targets: dict[int, Target]) -> Compiled:
        """The same model, in which these chance constraints ask for something else."""
        problem = self.problem
        declared = list(self.declared)
        chances = list(self.problem.chances)
        program = problem.program if problem.stage is None else problem.stage.both
        for c, target in targets.items():
            item = declared[c] = replace(declared[c], target=target)
            chance = item.chance(program.typical, problem.program.tolerance)
            recourse = self.recourse[0] if c in problem.with_recourse else None
            chance = with_ambiguity(item, chance, self.reader.features, self.sources, recourse)
            chances[c] = replace(chance, is_guarded=chances[c].is_guarded)
        return replace(self, declared=declared, problem=problem.with_chances(chances))

    def with_normal_moments(self, fit: bool) -> Compiled:
        def with_moments(declared: Declared, chance: Chance) -> Chance:
            if isinstance(declared.target.ambiguity, Moments):
                return chance
            if declared.target.ambiguity is not None:
                raise ModelError(
                    f"{declared.subject} has no cone form: {declared.target.ambiguity} speaks of "
                    'the sample, and not of a normal distribution. Use Moments(), method="auto" or '
                    '"chance.bigm".'
                )
            require_cone_form(chance)
            moments = normal_moments(declared, self.reader.features, self.sources, fit)
            return replace(chance, normal=moments)

        chances = map(with_moments, self.declared, self.problem.chances)
        return replace(self, problem=self.problem.with_chances(chances))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes millions of tuples, which would have the collector scan the model often.

    Pyomo's own `PauseGC` raises an error if two threads leave it out of order.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def compile_model(
    survey: Survey,
    sources: Sources,
    tolerance: float,
    visible: Visible = lambda count: None,
    sources_of_means: Sources | None = None,
    fits: dict[int, Fit] | None = None,
) -> Compiled:
    """Only the `visible` scenarios shape the means and scales; the rows still cover them all.

    The decision rules are those of the `sources_of_means` too, unless there are `fits` for them.
    """
    registry = FeatureList()
    averager = Averager(registry, sources_of_means or sources, visible)
    reader = Reader(registry, averager)
    ordered_sets = [read_ordered_set(reader, constraint) for constraint in survey.ordered_sets]
    free = {c: chance._target().variable for c, chance in enumerate(survey.chances)}
    free = {c: reader.column(variable) for c, variable in free.items() if variable is not None}
    rules = None
    if survey.rules:
        own_sources = sources if fits or sources_of_means is None else sources_of_means
        rules = Rules(survey, reader, own_sources, visible, fits)
    later = StageReader(survey, reader, averager) if survey.has_recourse else None
    reader.mean_of = averager if later is None else later.mean_of
    form, sense = _read_objective(survey, reader, later)
    rows, signs = read_constraints(reader, survey.constraints, tolerance)
    rows = rows if later is None else later.with_mean_columns(rows)
    reader.mean_of = averager

    with_recourse: dict[int, Declared] = {}
    table = None
    if later is not None:
        with_recourse = later.read(sources, visible, rules.features if rules else set())
        table = later.always.table
    elif rules is not None:
        with_recourse, table = rules.read_together(survey, reader, sources, visible)
    declared = [
        with_recourse.get(c) or read_chance(chance, survey.meetings[c], reader, sources, visible)
        for c, chance in enumerate(survey.chances)
    ]

    staged = [] if later is None else [later.always]
    typical_rows = [item.typical_rows() for item in declared + staged]
    program = build_program(reader.variables, form, rows, ordered_sets, typical_rows)
    program = _checked(replace(program, tolerance=tolerance), survey, later)
    recourse = dict.fromkeys(with_recourse, later.variables[0]) if later is not None else {}
    chances = tuple(
        with_ambiguity(
            item, item.chance(program.typical, tolerance), registry, sources, recourse.get(c)
        )
        for c, item in enumerate(declared)
    )
    if survey.guard is not None:
        chances = tuple(
            replace(own, is_guard=item.component is survey.guard, is_guarded=c in with_recourse)
            for c, (item, own) in enumerate(zip(declared, chances, strict=True))
        )
    if free:
        program, chances = _with_free_probabilities(program, chances, free)

    unproved = first_nonconvex(survey, program, declared, chances, later, PROVED)
    nonconvex = unproved and first_nonconvex(survey, program, declared, chances, later, NEARLY)
    problem = Problem(program, chances, nonconvex, unproved, slopes=rules.slopes if rules else None)
    compiled = Compiled(
        problem,
        declared,
        reader.variables,
        survey.constraints,
        signs,
        sense,
        survey.objective,
        reader,
        sources,
        averager.estimated,
        rules=rules,
        rule_table=table,
        mean_rows=_mean_rows(survey, averager),
    )
    return compiled if later is None else _with_second_stage(compiled, later, list(with_recourse))


def _read_objective(
    survey: Survey, reader: Reader, later: StageReader | None
) -> tuple[Form, float]:
    """The form to minimise, without the recourse's cost, and -1 if it was negated for that."""
    objective, form = survey.objective, Form()
    if objective is None:
        return form, 1.0
    sense = 1.0 if objective.is_minimizing() else -1.0
    form.add(reader.read(objective.expr, Subject(objective)), sense)
    return form if later is None else later.without_recourse(form), sense


def _checked(program: Program, survey: Survey, later: StageReader | None) -> Program:
    """Refuse what no solver could use, and make any big M safe."""
    if survey.averaging:
        thresholds = [] if later is None else [tail.threshold for tail in later.tails]
        require_convex_positions(program, survey.objective, survey.constraints, thresholds)
    if program.is_discrete:
        program = _with_links_scaled(program, later)
    if survey.objective is not None:
        require_usable(Subject(survey.objective), np.append(program.cost, program.offset * 0))
    return program


def _with_second_stage(compiled: Compiled, later: StageReader, chances: list[int]) -> Compiled:
    """The recourse's columns move from the program to the stage, which these `chances` share."""
    program, rules = compiled.problem.program, compiled.rules
    stage = later.stage(program, chances)
    if rules is not None:
        lookups = rules.lookups(later.always.table, later.variables)
        stage = replace(stage, has_rules=True, lookups=lookups)
    first_stage = program.with_columns_of(np.arange(stage.first_size))
    return replace(
        compiled,
        problem=replace(compiled.problem, program=first_stage, stage=stage),
        variables=compiled.variables[: later.variable_count],
        recourse=later.variables,
        always=[later.constraints[i] for i in later.always.origin],
    )


def _mean_rows(survey: Survey, averager: Averager) -> list[str]:
    sampled = {str(subject) for subject, _ in averager.estimated}
    sampled.update(str(Subject(constraint)) for constraint in survey.mean_limits)
    rows = (str(Subject(own)) for own in survey.averaging if own is not survey.objective)
    return [subject for subject in rows if subject in sampled]


def _with_links_scaled(program: Program, later: StageReader | None) -> Program:
    """Give each link to a big M the units in which missing it by the tolerance opens nothing."""
    rows, count = program.rows, len(program.rows)
    factors = link_factors(program if later is None else program.with_rows(later.mean_rows()))
    if later is not None:
        later.scale_rows(factors[count:])
    lower, upper = rows.lower * factors[:count], rows.upper * factors[:count]
    return program.with_only(
        replace(rows, value=rows.value * factors[rows.row], lower=lower, upper=upper)
    )


def _with_free_probabilities(
    program: Program, chances: tuple[Chance, ...], columns: dict[int, int]
) -> tuple[Program, tuple[Chance, ...]]:
    """Each such constraint gets the largest budget that the ordinary rows leave its variable."""
    lower, upper, typical = program.lower.copy(), program.upper.copy(), program.typical.copy()
    own = list(columns.values())
    lower[own], upper[own], typical[own] = np.maximum(lower[own], 0), np.minimum(upper[own], 1), 1
    program = replace(program, lower=lower, upper=upper, typical=typical)
    least = np.clip(implied_bounds(program)[0] - _SLACK, lower, upper)
    linked = list(chances)
    for c, column in columns.items():
        linked[c] = replace(chances[c].at_risk(1 - least[column]), probability_column=column)
    return program, tuple(linked)
