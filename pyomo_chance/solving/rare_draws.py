"""The problems that a search for rare risks solves are made here, each on new draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import LARGEST_COEFFICIENT
from ..rare.aim import Aim, reliability_index
from ..rare.estimate import with_plain_draws
from ..rare.mixture import blended
from ..scenarios.chance import Chance
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from .assessors import Importance
from .rare import STREAM_OF_THE_SEARCH, generator, with_recourse_on
from .task import Task

# The first search is on draws without weights, at a risk that those show well.
_FIRST_RISK = 0.05
# So many draws have 200 failures at that risk.
_DRAWS_AT_FIRST = 4_000
# About one draw in ten counts fully, and a point can fit a few of those for each variable or row.
_DRAWS_FOR_A_VARIABLE = 500
# Fewer draws than these would leave the risk uncertain by more than a few percent.
_FEWEST_DRAWS = 16_000
# More than these would slow every search down for little gain.
_MOST_DRAWS = 50_000
# Integers make the search far slower on many scenarios.
_DRAWS_WITH_INTEGERS = 4_000
# Recourse takes a linear program for each of them.
_DRAWS_WITH_RECOURSE = 2_500
# So many values take 80 MB.
_MOST_NUMBERS = 1e7
# No draw has more than this share of the budget. Heavier ones lie where the answer holds, and their
# true weights would span so many powers of ten that a solver could not add them up.
_HEAVIEST = 0.02
# Integers jump to designs whose failures few draws show, so one draw must be able to rule one out.
_HEAVIEST_WITH_INTEGERS = 1.5
# Draws that together could have only this share of the budget are left out.
_NEGLIGIBLE = 1e-3


def _is_usable(table: Array) -> Array:
    """Which draws a solver can take. The estimates count the others, so the correction does too."""
    return np.asarray((np.abs(table) < LARGEST_COEFFICIENT).all(axis=1))


def _tail_spreads(values: Array, weights: Array, risk: float) -> Array:
    """How far each row must move for its own part of the risk to fall by a factor of e.

    The search moves risk between rows in steps of their spreads. Far out in a heavy tail, the
    spread of plain draws is too small for that by many powers of ten.
    """
    order = np.argsort(-values, axis=0)
    own = np.clip(weights @ (values > 0), risk / values.shape[1] ** 2, risk)
    beyond = weights[order].cumsum(axis=0)
    rows = np.arange(values.shape[1])
    near, far = (
        values[order[(beyond[:-1] < mass).sum(axis=0), rows], rows] for mass in (own, own / np.e)
    )
    return np.asarray(np.nan_to_num(far - near, posinf=0.0))


class RareDraws:
    """`budgets` has, for each rare constraint, the probability that may fail among its draws."""

    def __init__(self, task: Task, budgets: dict[int, float]) -> None:
        self._problem = task.problem
        self._rare = task.assessed_by(Importance)
        self._budgets, chances = budgets, task.problem.chances
        self.aims = {c: Aim(own.terms.family, chances[c].risk) for c, own in self._rare.items()}
        self.rngs = {
            c: generator(task.options, STREAM_OF_THE_SEARCH, chances[c].name) for c in self._rare
        }

    def eased(self) -> Problem:
        """The problem on its plain draws, at a risk that they show well."""
        chances = list(self._problem.chances)
        for c in self._rare:
            chances[c] = chances[c].at_risk(max(chances[c].risk, _FIRST_RISK))
        return self._problem.with_chances(chances)

    def widened(self) -> Problem:
        """The eased problem on wider draws, so that a linear row ends up near its rare level."""
        problem = self.eased()
        chances = list(problem.chances)
        for c in self._rare.keys() - problem.with_recourse:
            terms = self._rare[c].terms
            asked = self._problem.chances[c].risk
            eased = chances[c].risk
            points = self.rngs[c].standard_normal((_DRAWS_AT_FIRST, terms.family.space.size))
            table = terms.at(points * reliability_index(asked) / reliability_index(eased))
            features = Features.of(table[_is_usable(table)], chances[c].name)
            chances[c] = replace(chances[c], features=features).at_risk(chances[c].risk)
        return problem.with_chances(chances)

    def weighted(self, share: float, x: Array | None) -> Problem:
        """The problem on this share of the full number of draws, aimed at the failures of x."""
        problem, stage = self._problem, self._problem.stage
        with_recourse = [c for c in self._rare if c in problem.with_recourse]
        if with_recourse and stage is not None:
            table, weights = self._drawn(with_recourse, share)
            problem = with_recourse_on(problem, np.vstack([stage.features, table]))
            # The plain draws alone give the mean cost, and the others alone give the risk.
            costs = np.append(stage.weights, np.full(len(table), _NEGLIGIBLE / len(table) ** 2))
            assert problem.stage is not None
            problem = problem.on_stage(
                replace(problem.stage, weights=costs / costs.sum(), may_save=False)
            )
        chances = list(problem.chances)
        for c in with_recourse:
            light = np.full(chances[c].count - len(weights), _NEGLIGIBLE * chances[c].risk)
            chances[c] = self._with_weights(c, chances[c], np.append(light, weights))
        for c in self._rare.keys() - with_recourse:
            table, weights = self._drawn([c], share)
            chance = chances[c]
            features = Features.of(table, chances[c].name)
            if chance.is_joint and x is not None:
                spreads = _tail_spreads(chance.terms.at(x)(table), weights, chance.risk)
                chance = replace(chance, scale=np.maximum(chance.scale, spreads))
            chance = replace(chance, features=features)
            chances[c] = self._with_weights(c, chance, weights)
        return problem.with_chances(chances)

    def _drawn(self, numbers: list[int], share: float) -> tuple[Array, Array]:
        """A table for constraints that share their scenarios, and each line's probability."""
        first, chances = numbers[0], self._problem.chances
        count = round(share * self._draws_for(first))
        mixture = with_plain_draws(blended([(1.0, self.aims[c].mixture) for c in numbers]))
        points = mixture.draw(count, self.rngs[first])
        table = self._rare[first].terms.at(points)
        weights = mixture.weights(points) / count
        matters = weights > _NEGLIGIBLE * min(chances[c].risk for c in numbers) / count
        is_kept = matters & _is_usable(table)
        return table[is_kept], weights[is_kept]

    def _draws_for(self, c: int) -> int:
        chance = self._problem.chances[c]
        if c in self._problem.with_recourse:
            return _DRAWS_WITH_RECOURSE
        if self._problem.program.is_discrete:
            return _DRAWS_WITH_INTEGERS
        freedoms = len(chance.terms.variables()) + chance.terms.count
        wanted = max(_DRAWS_FOR_A_VARIABLE * freedoms, _FEWEST_DRAWS)
        return int(min(wanted, _MOST_DRAWS, _MOST_NUMBERS / chance.features.width))

    def _with_weights(self, c: int, chance: Chance, weights: Array) -> Chance:
        """The constraint on draws of these probabilities."""
        asked = self._problem.chances[c].risk
        heaviest = _HEAVIEST_WITH_INTEGERS if self._problem.program.is_discrete else _HEAVIEST
        weights = np.minimum(weights, heaviest * asked)
        share = self._budgets[c] / weights.sum()
        return replace(chance, masses=weights / weights.mean()).at_risk(share)
