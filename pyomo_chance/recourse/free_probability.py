"""Recourse where a probability is a variable: decomposition at fixed risks, and in between a
choice of the risks on the rays that it has found."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..methods.auto.default import quickest_search
from ..methods.free_probability import balance, first_risks
from ..scenarios.problem import Problem
from ..search.probabilities import at_risks, risks_at
from ..search.state import GaveUp
from .decomposition import RADIUS, Decomposition
from .linear import LinearRecourse
from .ray_chances import RayChances
from .two_stage import TwoStageSearch

# So many choices of the risks are tried, until so many in a row have brought nothing. One that new
# rays refute counts as the last share of that.
_MOST_ROUNDS, _PATIENCE, _IF_REFUTED = 30, 2.0, 0.4


def decompose_with_free_probabilities(search: TwoStageSearch) -> None:
    problem, stage, recourse = search.problem, search.stage, search.recourse
    assert isinstance(recourse, LinearRecourse)
    rays = RayChances(recourse, [problem.chances[c] for c in stage.chances], search.program)
    rays.widen()
    risks, failures, none_dropped = first_risks(problem), 0.0, np.zeros((stage.count, 0), bool)
    rows: list[Rows] = []
    x = np.clip(0.0, search.program.lower, search.program.upper)
    for _ in range(_MOST_ROUNDS):
        before, known = search.best, len(recourse.rays)
        found, new_rows = _decompose(search, at_risks(problem, risks))
        rows = [*rows[-len(new_rows) :], *new_rows] if new_rows else rows
        rays.look_at(x if found is None else found, none_dropped)
        on_rays = search.on(_on_rays(problem, rays, rows))
        balance(on_rays, thorough=False)
        if on_rays.best is None:
            # Looser budgets may leave a point.
            risks = {c: min(3 * risk, problem.chances[c].risk) for c, risk in risks.items()}
        else:
            x, risks = on_rays.best.x, risks_at(problem, on_rays.best.x)
            # The rays may not be all, so this point's own shares are counted, which brings more.
            search.offer_decided(on_rays.best, None)
            rays.look_at(x, none_dropped)
        if search.is_better(search.best, before):
            failures = 0.0
        else:
            failures += _IF_REFUTED if len(recourse.rays) > known else 1.0
        if failures >= _PATIENCE:
            return


def _decompose(search: TwoStageSearch, fixed: Problem) -> tuple[Array | None, list[Rows]]:
    """Offers the point for these budgets, and returns it with the rows that were found."""
    part = search.on(fixed)
    assert isinstance(part, TwoStageSearch) and isinstance(part.recourse, LinearRecourse)
    assert isinstance(search.recourse, LinearRecourse)
    part.recourse.rays = search.recourse.rays
    decomposition = Decomposition(part, [quickest_search], may_save=True, is_quick=True)
    try:
        with suppress(GaveUp):
            decomposition.run()
    finally:
        if part.best is not None and part.best.recourse is not None:
            search.offer_with(part.best, part.best.recourse)
    return None if part.best is None else part.best.x, decomposition.known_rows()


def _on_rays(problem: Problem, rays: RayChances, rows: list[Rows]) -> Problem:
    """The problem without its recourse, which the rays and these rows stand in for."""
    assert problem.stage is not None
    chances = list(problem.chances)
    for c, ranked in zip(problem.stage.chances, rays.in_use(), strict=True):
        chances[c] = ranked
    lower, upper = problem.program.box(RADIUS)
    program = replace(problem.program, lower=lower, upper=upper).with_rows(*rows)
    return replace(problem, program=program, chances=tuple(chances), stage=None)
