"""Counting a constraint's violations afresh from the final values, and wording its promise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, max_by
from ..compiler.model import Compiled
from ..compiler.stochastic import Declared
from ..scenarios.chance import Chance, tally_rows
from ..scenarios.problem import Problem
from ..scenarios.worst_case import worst_case_risk
from .report import ConstraintReport, RowFigures, percent
from .task import Task

_ROWS_NAMED = 3


def count_all(
    compiled: Compiled, problem: Problem, x: Array | None, recourse: Array | None, tolerance: float
) -> list[ConstraintReport]:
    counts, stage = [], problem.stage
    for c, (item, chance) in enumerate(zip(compiled.declared, problem.chances, strict=True)):
        misses = None
        if stage is not None and c in stage.chances and x is not None and recourse is not None:
            misses = stage.misses(chance.terms, x, recourse)
        counts.append(_count_failures(item, chance, x, tolerance, misses))
    return counts


def _count_failures(
    item: Declared, chance: Chance, x: Array | None, tolerance: float, misses: Array | None = None
) -> ConstraintReport:
    """With recourse, `misses` has the rows' values, one line a scenario."""
    probability = item.target.probability or 1 - chance.risk
    if chance.probability_column is not None and x is not None:
        probability = float(x[chance.probability_column])
        chance = chance.at_risk(1 - probability)
    allowed = int(chance.budget)
    if chance.masses is not None:
        allowed = int(np.searchsorted(np.sort(chance.masses).cumsum(), chance.budget, side="right"))
    report = ConstraintReport(item.component.name, chance.count, allowed, probability)
    if x is None:
        return report
    if misses is None:
        violated, support, tally = chance.recount(x, tolerance)
    else:
        worst_miss = misses.max(axis=1)
        tally = tally_rows(chance.masses, misses, misses > tolerance)
        violated = np.flatnonzero(worst_miss > tolerance)
        support = np.flatnonzero(np.abs(worst_miss) <= tolerance)
    weights, rows = item.table.weights, item.component.rows
    rate = len(violated) / chance.count if weights is None else float(weights[violated].sum())
    by_row = np.bincount(item.origin, tally[0], len(rows)).astype(int)
    rates = np.bincount(item.origin, tally[1], len(rows)) / chance.total_mass
    largest = np.maximum(max_by(item.origin, tally[2], len(rows)), 0.0)
    worst = [i for i in np.argsort(-by_row, kind="stable")[:_ROWS_NAMED].tolist() if by_row[i]]
    return replace(
        report,
        violations=len(violated),
        violation_rate=rate,
        probability_reached=1 - rate,
        worst_case_risk=worst_case_risk(chance, x, rate, tolerance),
        row_violations=by_row.tolist(),
        _labels=item.table.labels,
        _violated=violated,
        _support=support,
        _rows=RowFigures(item.component._row_names, rates, largest),
        _row_texts={i: _shortened(str(rows[i])) for i in worst if len(rows) > 1},
    )


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 60 else f"{text[:28]} ... {text[-28:]}"


def statement_of(
    report: ConstraintReport,
    item: Declared,
    task: Task,
    c: int,
    is_answer: bool,
    fresh: float | None,
) -> ConstraintReport:
    """The counts, with what an answer that the gate has confirmed promises."""
    report, plan = replace(report), task.plan
    asked, reached = percent(report.probability), f"{report.probability_reached or 0:.3%}"
    if not is_answer:
        report.statement = "no answer was found."
        if report.probability_reached is not None:
            report.statement = (
                f"the highest probability reached was {reached}, against the {asked} asked for."
            )
        report.violations = report.violation_rate = report.worst_case_risk = None
        return report
    confidence, is_stated = item.target.confidence, task.problem.chances[c].normal
    if confidence is not None and c not in task.void:
        report.risk_bound, report.confidence = round(1 - report.probability, 15), confidence
        report.guarantee = plan.kind if plan is not None and item.params else None
    if not item.params:
        report.statement = "it has no random terms, and holds."
    elif report.worst_case_risk is not None:
        report.statement = (
            f"it holds with probability at least {asked} under every distribution in "
            f"{item.target.ambiguity}: the worst-case risk is {report.worst_case_risk:.3%}. Of the "
            f"{report.scenarios:,} scenarios it holds in {reached}. Whether the true distribution "
            "is in that set is for you to judge."
        )
    elif c in task.routes.kinds:
        report.route, report.statement = task.routes.kinds[c], _by_route(report, task, c, fresh)
    elif task.speaks_of_normals:
        report.statement = (
            f"it holds with probability at least {asked} if the data follow the "
            f"{'stated' if is_stated else 'fitted'} normal distribution; of the "
            f"{report.scenarios:,} scenarios, which it need not suit, it holds in {reached}."
        )
    elif confidence is None or plan is None:
        report.statement = (
            f"it holds in {reached} of the {report.scenarios:,} given scenarios. This speaks of "
            "that sample only, with no guarantee beyond it; set confidence= for one."
        )
    elif c in task.void:
        report.statement = (
            f"it holds in {reached} of the {report.scenarios:,} given scenarios. They look "
            f"serially dependent, which voids the guarantee. {task.void[c]}"
        )
    elif (test := task.tests.get(c)) is not None and test.series is not None:
        report.effective_scenarios = round(test.effective_count(report._violated, confidence))
        report.statement = (
            f"with confidence about {percent(confidence)}, it holds with probability at least "
            f"{asked} in the long run (holdout guarantee). This is approximate, and assumes a "
            f"stationary series: its {test.count:,} held-out scenarios count as "
            f"{report.effective_scenarios:,} effective ones."
        )
        if test.series.drifts:
            report.statement += " The series does not look stationary, which would void this."
    else:
        how = plan.kind + " guarantee" + (f", dimension {plan.dimension}" if plan.dimension else "")
        report.statement = (
            f"with confidence {percent(confidence)}, it holds with probability at least {asked} "
            f"under the true distribution ({how}), assuming that the {report.scenarios:,} "
            "scenarios are independent and identically distributed."
        )
    return report


def _by_route(report: ConstraintReport, task: Task, c: int, fresh: float | None) -> str:
    kind, asked = task.routes.kinds[c], percent(report.probability)
    count, reached = f"{report.scenarios:,}", f"{report.probability_reached:.3%}"
    if kind == "outcomes":
        return (
            f"it holds with probability {reached}, over all {count} outcomes of its distributions."
        )
    if fresh is not None and task.routes.fresh is not None:
        return (
            f"it was solved on {count} draws, and holds in {1 - fresh:.3%} of "
            f"{task.routes.fresh.chances[c].count:,} fresh ones. That is an estimate, and within "
            f"its sampling error no less than the {asked} asked for; set confidence= for a "
            "guarantee."
        )
    how = "its quantile" if kind == "quantile" else "the normal cone"
    return (
        f"it holds with probability at least {asked} under the stated distribution, exactly, by "
        f"{how}. The counts are of {count} draws, which it need not suit."
    )
