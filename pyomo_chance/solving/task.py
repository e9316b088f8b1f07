"""One solve as plain data, with its guarantee chosen, so that it can travel to another process."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra.arrays import Array
from ..compiler.model import Compiled, compile_model
from ..compiler.survey import Survey
from ..errors import DataError, ModelError
from ..guarantees import scenario
from ..guarantees.held_out import HeldOut, training_part, training_size
from ..guarantees.plan import Plan, plan
from ..scenarios.problem import Problem
from .options import Options
from .serial import series_to_certify
from .stated import Routes, routes_of


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    options: Options
    sense: float
    big_m: list[float | None] | None
    # Of the variables, where the method may have to name one.
    names: list[str]
    dual_rows: Array | None = None
    warm_start: Array | None = None

    plan: Plan | None = None
    confidences: dict[int, float] = field(default_factory=dict)
    # By constraint whose scenarios look like a series that cannot be certified: why not.
    void: dict[int, str] = field(default_factory=dict)
    # For the holdout guarantee: the problem compiled without a look at the held-out scenarios,
    # and the components, other than the objective, whose Expectation that changes.
    blind: Problem | None = None
    training: dict[int, Array] = field(default_factory=dict)
    changed_rows: list[str] = field(default_factory=list)
    tests: dict[int, HeldOut] = field(default_factory=dict)
    # Empty unless the distributions themselves are the problem.
    routes: Routes = field(default_factory=lambda: Routes({}))

    @property
    def speaks_of_normals(self) -> bool:
        """Whether the answer is held to normal distributions, and not to the scenarios."""
        return self.options.method == "socp" and self.blind is None


def prepare(
    survey: Survey, compiled: Compiled, options: Options, wants_duals: bool = False
) -> Task:
    if options.method == "cvar":
        compiled.require_one_stage('method="cvar"')
    if options.method not in ("auto", "big-m"):
        compiled.require_fixed_probabilities(f'method="{options.method}"')
    _require_a_way_with_ambiguity(compiled, options.method)
    problem = _problem_for(compiled, options)
    task = Task(
        problem,
        replace(options, big_m=None),
        compiled.sense,
        options.big_m and [options.big_m_of(item.component) for item in compiled.declared],
        [v.name for v in compiled.reader.variables]
        if options.method == "big-m" or compiled.recourse
        else [],
        np.arange(len(compiled.constraints)) if wants_duals else None,
    )
    if compiled.sources.sampling.is_stated:
        problem, routes = routes_of(survey, compiled, options)
        return replace(task, problem=problem, routes=routes)
    confidences = _confidences(compiled)
    if not confidences:
        return task
    if options.method == "socp" and all(problem.chances[c].normal for c in confidences):
        return replace(task, plan=Plan("normal", {}))

    counts = {problem.chances[c].count for c in confidences}
    sampled = sorted({str(subject) for subject, count in compiled.estimated if count in counts})
    obstacle = scenario.obstacle(problem, sampled[0] if sampled else None)
    if options.method in ("cvar", "socp"):
        obstacle = obstacle or f'method="{options.method}" does not discard scenarios'
    if problem.has_free_probabilities:
        obstacle = "a probability is a variable"
        _require_certifiable(compiled, confidences)
    series, void = series_to_certify(compiled, confidences, options.guarantee)
    asked = "holdout" if series else options.guarantee
    chosen = plan(problem, confidences, asked, options.dimension, obstacle)
    task = replace(task, plan=chosen, confidences=confidences, void=void)
    if chosen.kind == "scenario":
        chances = (
            chance.at_risk(chosen.budgets[c] / chance.count) if c in confidences else chance
            for c, chance in enumerate(problem.chances)
        )
        return replace(task, problem=problem.with_chances(chances))

    # Tables of one length are split alike, since they may be columns of the same data.
    training = {count: training_part(count, options.seed) for count in counts}
    training.update((own.count, np.arange(training_size(own.count))) for own in series.values())
    tests = {}
    for c, confidence in confidences.items():
        count, risk = problem.chances[c].count, problem.chances[c].risk
        tests[c] = HeldOut(count, training[count], risk, confidence, series.get(c))
    unseen = compile_model(survey, compiled.sources, options.tolerance, training.get)
    blind = _problem_for(unseen, options)
    chances = (
        replace(one, masses=two.masses, risk=two.risk, budget=two.budget)
        for one, two in zip(blind.chances, problem.chances, strict=True)
    )
    changed = [subject for subject in sampled if not subject.startswith("Objective")]
    return replace(
        task,
        blind=blind.with_chances(chances),
        training=training,
        changed_rows=changed,
        tests=tests,
    )


def _problem_for(compiled: Compiled, options: Options) -> Problem:
    if options.method == "socp":
        return compiled.with_normal_moments(options.fit_normal).problem
    return compiled.problem


def _confidences(compiled: Compiled) -> dict[int, float]:
    found = {}
    for c, item in enumerate(compiled.declared):
        if item.target.confidence is None or not item.params:
            continue
        if item.table.weights is not None:
            raise DataError(
                f"{item.subject} asks for a confidence, but its scenarios have weights, so they "
                "are no random sample. Drop confidence=, or draw scenarios by those weights."
            )
        found[c] = item.target.confidence
    return found


def _require_certifiable(compiled: Compiled, confidences: dict[int, float]) -> None:
    what = "A probability that is a Var can be certified only"
    if compiled.recourse:
        raise ModelError(
            f"{what} without recourse, such as RecourseVar '{compiled.recourse[0].name}'. "
            "Drop confidence=, and check the answer with validate()."
        )
    for c, item in enumerate(compiled.declared):
        if item.params and c not in confidences:
            raise ModelError(
                f"{what} if every chance constraint has a confidence=. Give {item.subject} one."
            )


def _require_a_way_with_ambiguity(compiled: Compiled, method: str) -> None:
    for item, chance in zip(compiled.declared, compiled.problem.chances, strict=True):
        ambiguity = chance.ambiguity
        if ambiguity is None or not ambiguity.moves_scenarios or ambiguity.kind == "order inf":
            continue
        what = f"{item.target.ambiguity}, which {item.subject} has"
        nearest = "Wasserstein(radius, order=inf) or Divergence"
        is_ball = ambiguity.kind == "order 1"
        if is_ball and method not in ("auto", "big-m", "cvar"):
            raise ModelError(
                f'method="{method}" cannot take {what}. Use method="auto", "big-m" or "cvar"'
                + ("." if method == "socp" else f", or {nearest}.")
            )
        for other in compiled.declared:
            if other.target.confidence is not None or (
                is_ball and other.target.variable is not None
            ):
                clash = "confidence=" if other.target.confidence else "Var as the probability"
                raise ModelError(
                    f"The {clash} of {other.subject} cannot stand beside {what}. Use {nearest}."
                )
