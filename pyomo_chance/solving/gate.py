"""The gate is the one place that every claim passes. What it cannot confirm is weakened.

It looks at the model as it was compiled and at the final values, and at nothing that the search
scaled, reduced, tilted or sampled. Its one pass over the scenarios is also the report's recount.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra.accuracy import broken_rows, broken_variables, is_within_gap, objective_noise
from ..algebra.arrays import Array
from ..compiler.deterministic import Subject
from ..compiler.model import Compiled
from ..errors import ChanceError
from ..formulations.margins import with_margins
from ..guarantees.correction import FreshRisk
from ..scenarios.point import Point
from ..search.directions import improves_for_ever
from ..search.state import Conflict
from .assessors import Evidence, Guarantee, Quantile
from .fresh import FreshCheck, recourse_at
from .outcome import Outcome
from .rare import final_estimates
from .recount import count_all, statement_of
from .report import ConstraintReport, Report
from .task import Task
from .values import fitted_rules, recourse_tables

# A bound may pass a feasible point by this share, since the point's rows may miss a little.
_BOUND_OVERSHOOT = 1e-5
# A longer list of names would hide the message.
_MOST_NAMED = 8


@dataclass(frozen=True)
class _Check:
    """A point's failures in each chance constraint, and why it is no answer, if it is none."""

    counts: list[ConstraintReport]
    fault: str | None
    # For each constraint that is checked on fresh draws, the share that fails there.
    fresh: dict[int, FreshRisk] = field(default_factory=dict)


def report_of(compiled: Compiled, task: Task, outcome: Outcome) -> Report:
    """The report has no objective unless the outcome's point is confirmed."""
    point = outcome.point
    if point is not None and point.recourse is not None and task.problem.stage is not None:
        point = replace(point, x=task.problem.stage.priced(point.x, point.recourse))
    if point is None:
        check = _check(compiled, task, outcome.closest)
    else:
        check = _check(compiled, task, point.x, point.recourse, outcome.draws_with_recourse)
    if point is not None and check.fault is not None:
        message = f"The answer found was withdrawn, because {check.fault}."
        outcome = replace(outcome, point=None, status="noSolution", message=message)
    elif point is not None:
        point = replace(point, objective=task.problem.program.objective(point.x))
        outcome = _with_means_noted(compiled, task, replace(outcome, point=point))
    elif outcome.closest is not None and check.fault is None and outcome.bound == np.inf:
        outcome = _without_bound(outcome, "a point that the search met is feasible")
    if outcome.point is None and outcome.conflict is not None:
        outcome = _noted(outcome, _conflict_in_words(compiled, outcome.conflict))
    for confirm in (_confirm_bound, _confirm_status):
        outcome = confirm(compiled, task, outcome)
    return _report(compiled, task, outcome, check)


def _check(
    compiled: Compiled,
    task: Task,
    x: Array | None,
    recourse: Array | None = None,
    draws_with_recourse: int | None = None,
) -> _Check:
    tolerance, chances, stage = task.options.tolerance, task.problem.chances, task.problem.stage
    x = None if stage is not None and recourse is None else x
    # The report counts the draws of a distribution, and not the one scenario of its quantile.
    counted = task.problem.with_chances(
        compiled.problem.chances[c] if isinstance(assessor, Quantile) else chances[c]
        for c, assessor in enumerate(task.assessors)
    )
    counts = count_all(compiled, counted, x, recourse, tolerance)
    if x is None:
        return _Check(counts, "there is no point")
    program = task.problem.program
    if recourse is not None and (fault := _fault_of_recourse(compiled, task, x, recourse)):
        return _Check(counts, fault)
    for column in broken_variables(program, x)[:1]:
        return _Check(
            counts, f"Var '{compiled.reader.variables[column].name}' is outside its domain"
        )
    for part in task.parts:
        # Under the holdout guarantee, an Expectation in a row is that of the training scenarios.
        own = (task.unseen if task.holds_out(part) and task.unseen else task.problem).program
        for row in (row for row in broken_rows(own, x, strict=False) if part.rows[row]):
            miss = own.rows.misses(x)[row]
            return _Check(counts, f"it misses {Subject(compiled.constraints[row])} by {miss:.3g}")
    if not np.isfinite(program.objective(x)):
        return _Check(counts, "the objective is undefined there")
    fresh = FreshCheck(task, draws_with_recourse)(x) | final_estimates(task, x)
    for c, (chance, assessor) in enumerate(zip(chances, task.assessors, strict=True)):
        if not assessor.holds(evidence := Evidence(chance, x, tolerance, counts[c], fresh.get(c))):
            return _Check(counts, assessor.fault(evidence))
    return _Check(counts, None, fresh)


def _fault_of_recourse(compiled: Compiled, task: Task, x: Array, recourse: Array) -> str | None:
    stage = task.problem.stage
    assert stage is not None
    both, later = stage.both, slice(stage.first_size, None)
    counts = np.isin(np.arange(stage.count), stage.must_serve)[:, None]
    if stage.lookups is not None:
        differs = recourse[:, stage.lookups.places] != stage.lookups.values(x)
        for scenario, _ in np.argwhere(differs & counts)[:1]:
            return f"a rule does not follow its table in {stage.label(scenario)}"
    is_inside = (recourse >= both.lower[later]) & (recourse <= both.upper[later])
    is_inside &= ~both.integer[later] | (recourse == np.round(recourse))
    for scenario, column in np.argwhere(~is_inside & counts)[:1]:
        name = compiled.recourse[column].name
        return f"'{name}' has no value in its domain in {stage.label(scenario)}"
    misses = stage.misses(stage.always.terms, x, recourse)
    for scenario, row in np.argwhere((misses > task.options.tolerance) & counts)[:1]:
        return f"it misses {Subject(compiled.always[row])} in {stage.label(scenario)}"
    return None


def _with_means_noted(compiled: Compiled, task: Task, outcome: Outcome) -> Outcome:
    if compiled.mean_rows and task.assessed_by(Guarantee):
        rows = ", ".join(compiled.mean_rows[:_MOST_NAMED])
        note = f"The confidence is of the chance constraints: there is no guarantee for {rows}."
        outcome = _noted(outcome, note)
    if not task.changed_rows or outcome.point is None:
        return outcome
    program, x, stage = task.problem.program, outcome.point.x, task.problem.stage
    if stage is not None and outcome.point.recourse is not None:
        x = replace(stage, averaged={}).priced(x, outcome.point.recourse)
    changed = ", ".join(task.changed_rows[:5])
    notes = [f"The Expectation in {changed} is the mean of the training scenarios alone."]
    for row in broken_rows(program, x, strict=False)[:5]:
        subject = Subject(compiled.constraints[row])
        miss = program.rows.misses(x)[row]
        notes.append(f"With the mean of all scenarios, {subject} misses by {miss:.3g}.")
    return _noted(outcome, " ".join(notes))


def _conflict_in_words(compiled: Compiled, conflict: Conflict) -> str:
    names = [compiled.declared[c].subject for c in conflict.chances]
    rows = [row for row in conflict.rows if row < len(compiled.constraints)]
    names += [str(Subject(compiled.constraints[row])) for row in rows]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1:,} more"]
    if len(names) > 1:
        return f"The conflict seems to be between {', '.join(names[:-1])} and {names[-1]}."
    return f"{names[0]} seems out of reach within the variables' bounds." if names else ""


def _confirm_bound(compiled: Compiled, task: Task, outcome: Outcome) -> Outcome:
    program, point, bound = task.problem.program, outcome.point, outcome.bound
    if bound == -np.inf:
        return outcome
    if task.problem.unproved is not None:
        return _without_bound(outcome, f"{task.problem.unproved} is not proved convex")
    if point is not None and bound > point.objective:
        slack = _BOUND_OVERSHOOT * abs(point.objective) + objective_noise(program, point.x)
        if bound - point.objective > slack:
            return _without_bound(outcome, "the answer is better than it")
        outcome = replace(outcome, bound=point.objective)
        bound = point.objective
    # The values that the model came with are a witness that no solver has touched.
    start = program.start
    stage = task.problem.stage
    recourse = None
    if (
        stage is not None
        and bound == np.inf
        and np.isfinite(start[: len(compiled.variables)]).all()
    ):
        # Their recourse takes a solve for each scenario, which only so strong a claim is worth.
        with suppress(ChanceError):
            recourse = recourse_at(task.problem, task.options, np.nan_to_num(start))
            start = stage.priced(np.nan_to_num(start), recourse)
    if np.isfinite(start).all() and not len(broken_variables(program, start)):
        value = program.objective(start)
        slack = _BOUND_OVERSHOOT * abs(value) + objective_noise(program, start)
        if value + slack < bound and _meets_exactly(
            compiled, task, Point(start, value, None, recourse), bound
        ):
            return _without_bound(outcome, "the model's initial values are better than it")
    return outcome


def _meets_exactly(compiled: Compiled, task: Task, point: Point, bound: float) -> bool:
    """A finite bound speaks of rows that hold exactly, and infeasibility of the tolerance."""
    if bound < np.inf:
        program = replace(task.problem.program, tolerance=0.0)
        problem = task.problem.with_program(program)
        options = replace(task.options, tolerance=0.0)
        task = replace(task, problem=problem, options=options, unseen=None)
    return _check(compiled, task, point.x, point.recourse).fault is None


def _confirm_status(compiled: Compiled, task: Task, outcome: Outcome) -> Outcome:
    status, point = outcome.status, outcome.point
    if status == "optimal":
        assert point is not None
        if task.rests_on_draws or not is_within_gap(task.problem.program, point.x, outcome.bound):
            return _noted(replace(outcome, status="feasible"), "No bound confirms an optimum.")
    elif status == "infeasible":
        is_proved = outcome.bound == np.inf
        verdict = "The model is infeasible."
        if not is_proved:
            verdict = "The solver calls the model infeasible, which is not confirmed."
        message = f"{verdict} {outcome.message}".strip()
        return replace(outcome, status=status if is_proved else "noSolution", message=message)
    elif status == "unbounded" and not _is_unbounded(compiled, task, outcome):
        message = "The model seems unbounded, which is not confirmed. Bound its variables."
        return replace(outcome, status="noSolution", message=message)
    return outcome


def _is_unbounded(compiled: Compiled, task: Task, outcome: Outcome) -> bool:
    if outcome.evidence is None or _check(compiled, task, outcome.evidence[0]).fault:
        return False
    problem = with_margins(task.problem)
    has_balls = any(chance.ball is not None for chance in problem.chances)
    if has_balls or problem.program.size > task.problem.program.size:
        # The evidence says nothing of how a margin grows along the direction.
        return False
    return improves_for_ever(problem, *outcome.evidence)


def _without_bound(outcome: Outcome, reason: str) -> Outcome:
    return _noted(replace(outcome, bound=-np.inf), f"The bound was withdrawn, because {reason}.")


def _noted(outcome: Outcome, note: str) -> Outcome:
    return replace(outcome, message=f"{outcome.message} {note}".strip())


def _report(compiled: Compiled, task: Task, outcome: Outcome, check: _Check) -> Report:
    sense, point = compiled.sense, outcome.point
    reports = [
        statement_of(count, task.assessors[c], point is not None, check.fresh.get(c))
        for c, count in enumerate(check.counts)
        if c != task.problem.guard
    ]
    objective = bound = gap = None
    if np.isfinite(outcome.bound):
        bound = sense * outcome.bound + 0.0
    if point is not None:
        objective = sense * point.objective + 0.0
        if task.problem.unproved is None:
            bound = sense * outcome.bound + 0.0
            distance = abs(bound - objective)
            gap = distance / abs(objective) if objective else np.inf
            gap = 0.0 if distance <= objective_noise(task.problem.program, point.x) else gap
    doubts = [1 - report.confidence for report in reports if report.confidence is not None]
    history = [
        step._replace(objective=sense * step.objective, best=step.best and sense * step.best)
        for step in outcome.history
    ]
    return Report(
        task.options.method,
        outcome.status,
        objective,
        bound,
        gap,
        outcome.solves,
        outcome.seconds,
        history,
        max(1 - sum(doubts), 0.0) if doubts else None,
        outcome.message,
        {report.name: report for report in reports},
        **_values(compiled, task, point),
    )


def _values(compiled: Compiled, task: Task, point: Point | None) -> dict[str, Any]:
    """The report's fields for recourse and rules."""
    if point is None:
        return {}
    tables = recourse_tables(compiled, point.x, point.recourse)
    names = (variable.name for variable in compiled.variables) if tables else ()
    return {
        "_recourse": tables,
        "_rules": {owner.name: fits for owner, fits in fitted_rules(compiled, task, point.x)},
        "_first_stage": dict(zip(names, point.x.tolist(), strict=False)),
        "_solver": task.options.solver,
    }
