"""This module decides each scenario's recourse at a point, and which constraints it gives up.

A scenario keeps every chance constraint that it can, earlier ones first. It gives up one that it
could keep only where the search chose to, and only if that saves cost.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..running.run import Run
from ..scenarios.problem import Problem
from .general import GeneralRecourse
from .linear import LinearRecourse, why_not_linear
from .tabled import TabledRecourse

Recourse = LinearRecourse | GeneralRecourse | TabledRecourse

# Keeping a constraint is free if it adds less than this share to the scenario's cost.
_FREE = 1e-9


def recourse_of(problem: Problem, run: Run) -> Recourse:
    if problem.stage is not None and problem.stage.lookups is not None:
        return TabledRecourse(problem, lambda filled: recourse_of(filled, run))
    return (GeneralRecourse if why_not_linear(problem) else LinearRecourse)(problem, run)


def given_up(recourse: Recourse, x: Array, scenarios: Array) -> tuple[Array, Array]:
    """What each scenario must give up, and a mask of those that cannot meet the ordinary rows."""
    count = len(recourse.stage.chances)
    dropped = np.zeros((len(scenarios), count), dtype=bool)
    is_lost = np.zeros(len(scenarios), bool)
    failing = np.flatnonzero(~recourse.feasible(x, scenarios, dropped))
    dropped[failing] = True
    is_lost[failing] = (
        ~recourse.feasible(x, scenarios[failing], dropped[failing]) if count else True
    )
    failing = failing[~is_lost[failing]]
    for c in range(count if count > 1 else 0):
        dropped[failing, c] = False
        dropped[failing, c] = ~recourse.feasible(x, scenarios[failing], dropped[failing])
    return dropped, is_lost


def decided(
    recourse: Recourse, x: Array, chosen: Array | None = None, known: Array | None = None
) -> Array:
    """The recourse of every scenario; NaN where there is none.

    `chosen` is what the search gave up, and `known` the recourse that it has for that.
    """
    stage = recourse.stage
    everyone = np.arange(recourse.stage.count)
    if chosen is None:
        return recourse.cheapest(x, everyone, given_up(recourse, x, everyone)[0])
    dropped = chosen.copy()
    points = recourse.cheapest(x, everyone, dropped) if known is None else known
    for c in range(dropped.shape[1]):
        scenarios = np.flatnonzero(dropped[:, c])
        dropped[scenarios, c] = False
        tried = recourse.cheapest(x, scenarios, dropped[scenarios])
        before, after = (stage.costs(x, lines, scenarios) for lines in (points[scenarios], tried))
        # A scenario without weight costs nothing either way.
        is_free = ~(after > before + _FREE * np.abs(before)) | (stage.weights[scenarios] == 0)
        is_free &= ~np.isnan(after)
        points[scenarios[is_free]] = tried[is_free]
        dropped[scenarios[~is_free], c] = True
    return points


def savings(recourse: Recourse, x: Array, scenarios: Array, dropped: Array, c: int) -> Array:
    """The cost that each scenario saves by giving up the constraint `c`, beside `dropped`."""
    dropped, costs = dropped.copy(), []
    for gives_up in (False, True):
        dropped[:, c] = gives_up
        costs.append(recourse.stage.costs(x, recourse.cheapest(x, scenarios, dropped), scenarios))
    return np.nan_to_num(costs[0] - costs[1])
