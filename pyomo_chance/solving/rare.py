"""This module says which rare risks importance sampling can take, and estimates them at a point."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..compiler.model import Compiled
from ..compiler.sources import Table
from ..data.distributions import Distribution, name_code
from ..data.normal_space import has_normal_space, normal_space
from ..guarantees.correction import FreshRisk
from ..rare.estimate import Effort, Estimate, estimate_risk
from ..rare.mixture import Family
from ..rare.random_terms import RandomTerms
from ..recourse.linear import why_not_linear
from ..recourse.policy import given_up, recourse_of
from ..running.clock import Clock
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from .assessors import Importance
from .fresh import running
from .options import Options
from .task import Task

# Risks of one in a thousand and less are rare. The excess forgives the rounding in 1 - 0.999.
RARE_RISK = 1.001e-3
# A float probability cannot state a smaller risk to within a thousandth of itself.
_SMALLEST_RISK = 0.99e-13

# A rough estimate only shows where to draw next.
_ROUGH = Effort(scouts=150, batch=6_000, most_draws=6_000, precision=0.05)
_FINE = Effort(scouts=300, batch=20_000, most_draws=400_000, precision=0.01)
# With recourse, every draw may take a linear program.
_ROUGH_WITH_RECOURSE = Effort(scouts=60, batch=1_500, most_draws=1_500, precision=0.1)
_FINE_WITH_RECOURSE = Effort(scouts=120, batch=4_000, most_draws=40_000, precision=0.025)

# Streams 0 to 2 are those of plain draws.
STREAM_OF_THE_SEARCH = 3
# `validate` has draws of its own, which the search never sees.
STREAM_OF_VALIDATE = 4
# So has the last check, whose estimate would otherwise be biased.
_STREAM_OF_THE_GATE = 5


def why_not_tilted(sources: Iterable[Any]) -> str | None:
    """Why the draws of these parameters cannot be moved towards failure, if they cannot."""
    for source in sources:
        if not isinstance(source, Distribution):
            return f"{source.subject} is a table"
        if source.is_simulator:
            return f"{source.subject} is a simulator"
        if not has_normal_space(source):
            return f"{source.subject} is multivariate and not normal"
    return None


def random_terms(compiled: Compiled, c: int) -> RandomTerms | str:
    """What importance sampling needs of a constraint, or else why it cannot take it."""
    problem, item = compiled.problem, compiled.declared[c]
    chance, stage = problem.chances[c], problem.stage
    if reason := why_not_tilted(map(compiled.sources.source, item.params)):
        return reason
    if 0 < chance.risk < _SMALLEST_RISK:
        return "a float cannot state so small a risk"
    if chance.is_guarded or (c in problem.with_recourse and stage is not None and stage.has_rules):
        return "it has decision rules with rows of their own"
    if c in problem.with_recourse and (reason := why_not_linear(problem)):
        return "its recourse is not linear and continuous"
    return _of_table(compiled, item.table) or "SciPy cannot give the far tails of its distributions"


def _of_table(compiled: Compiled, table: Table) -> RandomTerms | None:
    members: list[Any] = [(compiled.sources.source(param), own) for param, own in table.members]
    space = normal_space(members)
    return None if space is None else RandomTerms(Family(space), table.derived)


def effort_for(problem: Problem, c: int, is_rough: bool = False) -> Effort:
    if c in problem.with_recourse:
        return _ROUGH_WITH_RECOURSE if is_rough else _FINE_WITH_RECOURSE
    return _ROUGH if is_rough else _FINE


def generator(options: Options, stream: int, name: str) -> np.random.Generator:
    return np.random.default_rng([options.seed, stream, name_code(name)])


def estimate_at(
    problem: Problem,
    c: int,
    terms: RandomTerms,
    x: Array,
    options: Options,
    rng: np.random.Generator,
    effort: Effort | None = None,
    clock: Clock | None = None,
) -> Estimate:
    """The risk of one constraint at these first-stage values. It keeps the `clock`'s time limit."""
    x = x[: problem.program.size]
    effort = effort or effort_for(problem, c)
    with _rows_at(problem, c, x, options) as rows:

        def excess(points: Array) -> Array:
            if clock is not None:
                clock.check_time()
            table = terms.at(points)
            is_undefined = ~np.isfinite(table.sum(axis=1))
            table[is_undefined] = 0.0
            values = rows(table)
            values[is_undefined] = np.inf
            return values

        return estimate_risk(terms.family, excess, problem.chances[c].risk, effort, rng)


@contextmanager
def _rows_at(
    problem: Problem, c: int, x: Array, options: Options
) -> Iterator[Callable[[Array], Array]]:
    """A function from a table of scenarios to the values of the rows, which fail if positive.

    With recourse there is one value, and only its sign has a meaning.
    """
    if c not in problem.with_recourse:
        yield problem.chances[c].terms.at(x, options.tolerance)
        return
    with running(problem, options) as run:

        def signs(table: Array) -> Array:
            # What the run has learned is of the table before, and would only take memory.
            run.learned.clear()
            recourse = recourse_of(with_recourse_on(problem, table), run)
            scenarios = len(table)
            if len(problem.with_recourse) > 1:
                dropped, _ = given_up(recourse, x, np.arange(scenarios))
                fails = dropped[:, problem.with_recourse.index(c)]
            else:
                fails = ~recourse.feasible(x, np.arange(scenarios), np.zeros((scenarios, 1), bool))
            return np.where(fails, 1.0, -1.0)[:, None]

        yield signs


def with_recourse_on(problem: Problem, table: Array) -> Problem:
    """The problem whose second stage has these scenarios, all of one weight."""
    stage = problem.stage
    features = Features.of(table)
    chances = list(problem.chances)
    assert stage is not None
    for c in stage.chances:
        chances[c] = replace(chances[c], features=features, masses=None).at_risk(chances[c].risk)
    always = replace(stage.always, features=features, masses=None)
    weights = np.full(len(table), 1 / len(table))
    stage = replace(stage, always=always, weights=weights, labels=None)
    return replace(problem, chances=tuple(chances), stage=stage)


def final_estimates(task: Task, x: Array) -> dict[int, FreshRisk]:
    """The rare risks of a task, from draws on which nothing has been decided."""
    risks = {}
    for c, assessor in task.assessed_by(Importance).items():
        chance = task.problem.chances[c]
        rng = generator(task.options, _STREAM_OF_THE_GATE, chance.name)
        own = next(part for part in task.parts if c in part.numbers).with_own_stage(task.problem)
        found = estimate_at(own, c, assessor.terms, x, task.options, rng)
        risks[c] = FreshRisk(
            found.risk, chance.risk, found.standard_error, found.draws, estimate=found
        )
    return risks
