"""A compiled model becomes a task here: it is split into parts, and each gets its assessors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..compiler.ambiguity import with_ambiguity
from ..compiler.deterministic import Subject
from ..compiler.model import Compiled, compile_model
from ..compiler.overfitting import warn_of_overfitting
from ..compiler.survey import Survey
from ..errors import DataError
from ..guarantees import scenario
from ..guarantees.held_out import HeldOut, training_part, training_size
from ..guarantees.plan import plan
from ..requirements import KINDS, require_method
from ..scenarios.problem import Problem
from . import assessors as by
from .options import Options
from .parts import parts_of
from .serial import series_to_certify
from .stated import Routes, routes_of
from .task import Task

# An ambiguity set that is built on training scenarios gets this share of its risk, so that a
# candidate which meets it is likely to meet the set on all scenarios.
_CAUTION = 0.8

_BY_ROUTE = {"quantile": by.Quantile, "cone": by.Cone, "outcomes": by.AllOutcomes}


def prepare(
    survey: Survey, compiled: Compiled, options: Options, wants_duals: bool = False
) -> Task:
    require_method(compiled.problem, options.method)
    problem = _problem_for(compiled, options)
    routes = Routes({})
    if compiled.sources.sampling.is_stated:
        problem, routes = routes_of(survey, compiled, options)
    problem = problem.with_chances(
        replace(
            chance, big_m=options.big_m_of(item.component), is_cone=routes.kinds.get(c) == "cone"
        )
        for c, (item, chance) in enumerate(zip(compiled.declared, problem.chances, strict=True))
    )
    assessors = [
        _assessor(compiled, problem, routes, options, c) for c in range(len(problem.chances))
    ]
    confidences = _confidences(compiled, routes)
    if compiled.rules is not None and not confidences:
        warn_of_overfitting(compiled.rules)
    kinds = [
        (type(assessor), c in confidences, *(kind.applies_to(problem, c) for kind in KINDS))
        for c, assessor in enumerate(assessors)
    ]
    can_name = options.method == "big-m" or problem.stage is not None
    task = Task(
        problem,
        assessors,
        parts_of(problem, kinds),
        replace(options, big_m=None),
        compiled.sense,
        [variable.name for variable in compiled.reader.variables] if can_name else [],
        np.arange(len(compiled.constraints)) if wants_duals else None,
        fresh=routes.fresh,
        has_sampled_means=routes.has_sampled_means,
    )
    if not confidences or (
        options.method == "socp" and all(problem.chances[c].normal for c in confidences)
    ):
        return task
    return _with_guarantees(survey, compiled, task, confidences)


def _problem_for(compiled: Compiled, options: Options) -> Problem:
    if options.method == "socp":
        return compiled.with_normal_moments(options.fit_normal).problem
    return compiled.problem


def _assessor(
    compiled: Compiled, problem: Problem, routes: Routes, options: Options, c: int
) -> by.Assessor:
    """The constraint's assessor, unless it is to get a guarantee."""
    item, route = compiled.declared[c], routes.kinds.get(c)
    if not item.params:
        return by.NotRandom(item.target.confidence)
    if item.target.ambiguity is not None:
        return by.WorstCase(str(item.target.ambiguity))
    if route == "importance":
        return by.Importance(routes.rare[c], item.target.confidence)
    if route is not None:
        return by.FreshDraws(c) if route == "checked" else _BY_ROUTE[route](item.target.confidence)
    if options.method == "socp":
        return by.TakenForNormal(item.target.confidence, problem.chances[c].normal is not None)
    return by.AllDraws() if c in routes.drawn else by.Assessor()


def _confidences(compiled: Compiled, routes: Routes) -> dict[int, float]:
    """Those that a sample has to certify."""
    found = {}
    for c, item in enumerate(compiled.declared):
        if item.target.confidence is None or not item.params:
            continue
        if routes.kinds.get(c) not in (None, "checked"):
            continue
        if item.table.weights is not None:
            raise DataError(
                f"{item.subject} asks for a confidence, but its scenarios have weights, so they "
                "are no random sample. Drop confidence=, or draw scenarios by those weights."
            )
        found[c] = item.target.confidence
    return found


def _with_guarantees(
    survey: Survey, compiled: Compiled, task: Task, confidences: dict[int, float]
) -> Task:
    """Each part gets the guarantee that lets it fail most, from its sizes and structure alone."""
    problem, options = task.problem, task.options
    chances, assessors = list(problem.chances), list(task.assessors)
    series, obstacles = series_to_certify(compiled, confidences, options.guarantee)
    # Tables of one length are split alike, since they may be columns of the same data.
    training = {
        chances[c].count: training_part(chances[c].count, options.seed) for c in confidences
    }
    training.update((own.count, np.arange(training_size(own.count))) for own in series.values())
    sampled = sorted({str(subject) for subject, count in compiled.estimated if count in training})
    unseen = _unseen(survey, compiled, task, training) if sampled else None
    for part in task.parts:
        own = {i: confidences[c] for i, c in enumerate(part.numbers) if c in confidences}
        if not own:
            continue
        has_means = unseen is not None and (
            len(task.parts) == 1 or _differs(part.of(problem).program, part.of(unseen).program)
        )
        obstacle = _obstacle(task.on(part), sampled[0] if has_means else None)
        asked = "holdout" if series.keys() & set(part.numbers) else options.guarantee
        chosen = plan(part.of(problem), own, asked, options.dimension, obstacle)
        for i, confidence in own.items():
            c = part.numbers[i]
            count, risk = chances[c].count, chances[c].risk
            if chosen is None:
                test = HeldOut(count, training[count], risk, confidence, series.get(c))
                assessors[c] = by.Holdout(confidence, obstacles.get(c), test)
            else:
                chances[c] = chances[c].at_risk(chosen.budgets[i] / count)
                assessors[c] = by.ScenarioBound(confidence, obstacles.get(c), chosen.dimension)
        if chosen is None:
            # With the holdout, the cone of a fitted normal only gives the candidates.
            for c in part.numbers:
                if isinstance(assessors[c], by.TakenForNormal):
                    assessors[c] = by.Assessor()
                if chances[c].is_guard and any(chances[other].is_guarded for other in confidences):
                    assessors[c] = by.OnTraining(training[chances[c].count])
    task = replace(task, problem=problem.with_chances(chances), assessors=assessors)
    if not task.assessed_by(by.Holdout):
        return task
    objective = str(Subject(compiled.objective)) if compiled.objective is not None else None
    changed = [subject for subject in sampled if subject != objective]
    unseen = unseen or _unseen(survey, compiled, task, training)
    stage = problem.stage
    if (
        stage is not None
        and unseen.stage is not None
        and stage.has_rules
        and stage.count in training
    ):
        searched = training[stage.count]
        unseen = unseen.on_stage(replace(unseen.stage, searched=searched))
        task = replace(task, problem=task.problem.on_stage(replace(stage, searched=searched)))
    stage = task.problem.stage
    if stage and unseen.stage and stage.count in training:
        held_out = np.any([part.columns for part in task.parts if task.holds_out(part)], axis=0)
        limits = zip(stage.mean_columns, survey.mean_limits, strict=True)
        limits_held_out = {column: limit for column, limit in limits if held_out[column]}
        changed += [str(Subject(limit)) for limit in limits_held_out.values()]
        if stage.always.masses is None:
            averaged = dict.fromkeys(limits_held_out, training[stage.count])
            unseen = unseen.on_stage(replace(unseen.stage, averaged=averaged))
            task = replace(task, problem=task.problem.on_stage(replace(stage, averaged=averaged)))
    return replace(task, unseen=unseen, changed_rows=changed)


def _obstacle(task: Task, sampled_mean: str | None) -> str | None:
    """Why the scenario guarantee does not hold for this part of a task, if it does not."""
    if task.options.method in ("cvar", "socp"):
        return f'method="{task.options.method}" does not discard scenarios'
    if task.problem.guard is not None:
        return "a decision rule may break its own rows on new scenarios"
    if any(isinstance(own, (by.FreshDraws, by.Importance)) for own in task.assessors):
        return "another constraint's budget follows a check on fresh draws"
    return scenario.obstacle(task.problem, sampled_mean)


def _differs(one: Program, other: Program) -> bool:
    """Nonlinear programs are taken to differ."""
    pairs = [(one.cost, other.cost), (one.rows.value, other.rows.value)]
    pairs += [(one.rows.lower, other.rows.lower), (one.rows.upper, other.rows.upper)]
    return not one.is_linear or not all(np.array_equal(*pair) for pair in pairs)


def _unseen(survey: Survey, compiled: Compiled, task: Task, training: dict[int, Array]) -> Problem:
    """The problem compiled without a look at the held-out scenarios. Its rows still cover them."""
    unseen = compile_model(survey, compiled.sources, task.options.tolerance, training.get)
    chances = list(_problem_for(unseen, task.options).chances)
    for c, (item, stated) in enumerate(zip(unseen.declared, task.problem.chances, strict=True)):
        own = replace(chances[c], masses=stated.masses, risk=stated.risk, budget=stated.budget)
        ambiguity = stated.ambiguity
        is_split = own.count in training and own.masses is None
        if task.assessors[c].route in ("quantile", "cone"):
            own = stated
        elif is_split and ambiguity is not None and ambiguity.rests_on_the_sample:
            cautious = own.on(training[own.count], 0).at_risk(_CAUTION * ambiguity.risk)
            own = with_ambiguity(item, cautious, unseen.reader.features, unseen.sources, None)
        chances[c] = replace(own, big_m=stated.big_m)
    return unseen.problem.with_chances(chances)
