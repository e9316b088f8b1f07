"""This module chooses a guarantee, from sizes and structure alone."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import DataError, ModelError
from ..scenarios.problem import Problem
from . import held_out, scenario


@dataclass(frozen=True)
class ScenarioPlan:
    # By constraint, for those with a confidence: its budget under the scenario guarantee.
    budgets: dict[int, int]
    dimension: int


def plan(
    problem: Problem,
    confidences: dict[int, float],
    asked: str,
    dimension: int | None,
    obstacle: str | None,
) -> ScenarioPlan | None:
    """None for the holdout. `obstacle` says why the scenario guarantee does not hold, if so."""
    chances = problem.chances
    for c in confidences:
        if chances[c].risk <= 0:
            raise ModelError(
                f"{chances[c].name}: no sample can certify probability 1. "
                "Lower the probability, or drop confidence=."
            )
    if asked == "scenario" and obstacle is not None:
        raise ModelError(
            f'guarantee="scenario" cannot cover {chances[next(iter(confidences))].name}: '
            f'{obstacle}. Use guarantee="holdout", which covers any model.'
        )

    # For each guarantee that holds, the share of scenarios that may fail, by constraint.
    rates: dict[str, dict[int, float]] = {}
    budgets: dict[int, int] = {}
    if asked != "holdout" and obstacle is None:
        dimension = dimension or scenario.dimension_of(problem.program)
        budgets = {c: scenario.allowed(problem, c, q, dimension) for c, q in confidences.items()}
        rates["scenario"] = {c: k / chances[c].count for c, k in budgets.items()}
    if asked != "scenario":
        rates["holdout"] = {
            c: held_out.passing_rate(chances[c].count, chances[c].risk, q)
            for c, q in confidences.items()
        }
    kind = max(rates, key=lambda name: min(r / chances[c].risk for c, r in rates[name].items()))
    if min(rates[kind].values()) >= 0:
        return ScenarioPlan(budgets, dimension) if kind == "scenario" and dimension else None

    c = min(rates[kind], key=rates[kind].__getitem__)
    chance = chances[c]
    confidence = confidences[c]
    needs = []
    if "scenario" in rates and dimension is not None:
        needs.append((scenario.scenarios_needed(problem, c, confidence, dimension), "scenario"))
    if "holdout" in rates:
        needs.append((held_out.scenarios_needed(chance.risk, confidence), "holdout"))
    needed, kind = min(needs)
    raise DataError(
        f"{chance.name} has {chance.count} scenarios, too few to certify probability "
        f"{1 - chance.risk:g} at confidence {confidence}. The {kind} guarantee needs at least "
        f"{needed} scenarios, and many more for a good objective. Bring more, or ask for less."
    )
