"""In this kind of constraint, the share of scenarios that hold must reach a variable p.

At fixed budgets it is a counted constraint. In its stand-in the budget can move: the rows are eased
by a new variable, which is tied to p by the quantiles of the outcomes at a given point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.hulls import lower_hull
from ..algebra.program import Rows
from ..masters.base import Limits
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from .base import Requirement

# The risk of each constraint, by its number.
Risks = dict[int, float]

# An exact model of this size is solved in a few seconds.
_CHEAP = 40_000
# The quantiles are read at this many risks, which is enough to follow their bend.
_KNOTS = 9
# A quantile of undefined rows is taken for this many spreads, so that a solver can hold it.
_FURTHEST_QUANTILE = 1e6


class VariableProbability(Requirement):
    FEATURE = "a Var as the probability"
    METHODS = ("auto", "big-m")
    TRANSFORMATIONS = ("chance.bigm",)
    NO_ANSWER = "No point was found whose shares reach probabilities that the model allows."
    PROOF_LIMITS = Limits(nodes=5_000, work=4_000.0)

    @staticmethod
    def applies_to(problem: Problem, c: int) -> bool:
        return problem.chances[c].probability_column is not None

    def relaxed(self, problem: Problem) -> Problem:
        """Each budget is already the largest that the ordinary rows allow."""
        return problem.with_chances(replace(c, probability_column=None) for c in problem.chances)

    @property
    def cheap_size(self) -> float:
        return _CHEAP

    def with_easings(self, risks: Risks, least: float) -> Problem:
        """Budgets at these risks, each with a new column by which its rows may miss, in spreads."""
        problem = self.problem
        chances = list(problem.at_risks(risks).chances)
        for column, c in enumerate(risks, problem.program.size):
            chances[c] = replace(chances[c], terms=chances[c].terms.plus(column, -chances[c].scale))
        program = problem.program.with_columns(len(risks), least, np.inf)
        return problem.with_program(program).with_chances(chances)

    def stand_in(self, x: Array, risks: Risks, width: float) -> Problem:
        """It is trusted only while each risk stays within a factor `width` of the given one."""
        problem = self.problem
        # A budget that covers every scenario would say nothing of the rows.
        risks = {c: min(risk, 1 - 1 / problem.chances[c].count) for c, risk in risks.items()}
        eased, rows = self.with_easings(risks, least=-np.inf), []
        lower, upper = eased.program.lower.copy(), eased.program.upper.copy()
        for easing, (c, p) in enumerate(problem.probability_columns.items(), problem.program.size):
            chance = problem.chances[c]
            risk = risks[c]
            one = 1 / problem.chances[c].count
            knots = np.clip((risk + one) * np.geomspace(1 / width, width, _KNOTS) - one, 0, 1)
            knots = np.unique(np.clip([*knots, risk - one, risk + one], 0, max(chance.risk, risk)))
            slopes, levels = _concave_lines(knots, -_quantiles(chance, x, knots))
            levels -= (levels + slopes * risk).min()
            # easing <= level + slope (1 - p)
            lines = Rows.empty(len(slopes)).plus(p, slopes).plus(easing, 1.0)
            rows.append(replace(lines, upper=levels + slopes))
            lower[easing] = min((levels + slopes * knots[0]).min(), 0.0) - 1e-9
            upper[easing] = max((levels + slopes * knots[-1]).min(), 0.0)
            upper[p] = max(min(upper[p], 1 - knots[0]), lower[p])
            lower[p] = min(max(lower[p], 1 - knots[-1]), upper[p])
        return eased.with_program(replace(eased.program, lower=lower, upper=upper).with_rows(*rows))


def _quantiles(chance: Chance, x: Array, risks: Array) -> Array:
    """For each risk, the worst outcome that must hold."""
    tail = chance.worst(x, risks[-1] * chance.total_mass).ranked()
    places = np.searchsorted(tail.weights.cumsum(), risks * chance.total_mass + 1e-9, side="right")
    outcomes = tail.outcomes[np.minimum(places, len(tail) - 1)]
    return np.nan_to_num(outcomes, posinf=_FURTHEST_QUANTILE, neginf=-_FURTHEST_QUANTILE)


def _concave_lines(points: Array, values: Array) -> tuple[Array, Array]:
    """The slopes and levels of the lines whose minimum is the least concave function above."""
    hull = lower_hull(points, -values)
    if len(hull) == 1:
        return np.zeros(1), np.zeros(1)
    slopes = np.diff(values[hull]) / np.diff(points[hull])
    return slopes, values[hull[:-1]] - slopes * points[hull[:-1]]
