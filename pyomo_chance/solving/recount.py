"""This module counts a constraint's violations from the final values, and words its promise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, max_by
from ..compiler.model import Compiled
from ..compiler.stochastic import Declared
from ..guarantees.correction import FreshRisk
from ..scenarios.chance import Chance, tally_rows
from ..scenarios.problem import Problem
from ..scenarios.worst_case import worst_case_risk
from .assessors import Assessor, Importance
from .report import ConstraintReport, RowFigures, percent

# A message names so many of the rows that fail most, to stay readable.
_ROWS_NAMED = 3


def count_all(
    compiled: Compiled, problem: Problem, x: Array | None, recourse: Array | None, tolerance: float
) -> list[ConstraintReport]:
    counts = []
    stage = problem.stage
    broken = None
    if x is not None and problem.guard is not None:
        broken = problem.chances[problem.guard].recount(x, tolerance)[0]
    elif stage is not None and stage.has_rules and recourse is not None:
        broken = np.flatnonzero(np.isnan(recourse).any(axis=1))
    for c, (item, chance) in enumerate(zip(compiled.declared, problem.chances, strict=True)):
        misses = None
        if stage is not None and c in stage.chances and x is not None and recourse is not None:
            misses = stage.misses(chance.terms, x, recourse)
        counts.append(
            _count_failures(
                item,
                chance,
                x,
                tolerance,
                misses,
                broken if chance.is_guarded or misses is not None else None,
            )
        )
    return counts


def _count_failures(
    item: Declared,
    chance: Chance,
    x: Array | None,
    tolerance: float,
    misses: Array | None,
    broken: Array | None,
) -> ConstraintReport:
    """With recourse, `misses` has the rows' values, one line a scenario.

    In the `broken` scenarios a decision rule breaks its own rows, which counts as a failure.
    """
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
    if broken is not None:
        violated = np.union1d(violated, broken)
        report.rule_failures = len(broken)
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
    report: ConstraintReport, assessor: Assessor, is_answer: bool, fresh: FreshRisk | None
) -> ConstraintReport:
    """The counts, with what an answer that the gate has confirmed promises."""
    report = replace(report)
    if is_answer:
        report.route = assessor.route
        assessor.describe(report, fresh)
        return report
    report.statement = "no answer was found."
    # Plain draws would show a probability of 100% at a point that misses a rare risk by far.
    if report.probability_reached is not None and not isinstance(assessor, Importance):
        report.statement = (
            f"the highest probability reached was {report.probability_reached:.3%}, against the "
            f"{percent(report.probability)} asked for."
        )
    report.violations = report.violation_rate = report.worst_case_risk = None
    return report
