"""A budget may be better spent on scenarios that could hold, but whose recourse is then dear."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...algebra.arrays import Array
from ...recourse.linear import LinearRecourse
from ...recourse.policy import savings
from ...requirements import WithRecourse
from ...scenarios.point import Point
from ...search.state import Search
from .choices import Choices

# Savings of a smaller share of the objective are not worth a finish.
_LEAST_SAVING = 1e-5
# So many choices in a row may bring nothing.
_IDLE_CHOICES = 2
# A row is tight within this share of its largest term, which is far above the solver's noise.
_TIGHT = 1e-5


def spend_on_savings(
    search: Search,
    choices: Choices,
    recourse: LinearRecourse,
    finish: Callable[[Array, Array], None],
) -> None:
    """Trade discards that lower the first stage's cost for those that lower the recourse's.

    `finish` takes a point and a choice, and offers the best point for that choice.
    """
    best = search.best
    assert best is not None
    for c, budget in enumerate(choices.budgets_at(best.x)):
        saved, failures = _savings_at(best, search, recourse, c), 0
        most = np.sort(saved * recourse.stage.weights)[::-1][: int(budget) + 1].sum()
        if most <= _LEAST_SAVING * abs(best.objective):
            continue
        for dropped in choices.with_savings(best.x, c, saved):
            before = search.best
            finish(best.x, dropped)
            failures = 0 if search.is_better(search.best, before) else failures + 1
            if failures >= _IDLE_CHOICES:
                break


def _savings_at(point: Point, search: Search, recourse: LinearRecourse, c: int) -> Array:
    """For each scenario, the cost of recourse that it saves by giving up the constraint `c`."""
    assert point.recourse is not None
    stage = recourse.stage
    chance = search.requirement(WithRecourse).chances[c]
    room = -stage.misses(chance.terms, point.x, point.recourse)
    # Where all its rows have room, giving them up changes nothing.
    is_tight = (room <= _TIGHT * (1 + chance.magnitude)).any(axis=1)
    tight = np.flatnonzero(is_tight & recourse.may_drop[:, c])
    saved = np.zeros(stage.count)
    if len(tight):
        kept = np.zeros_like(recourse.may_drop[tight])
        saved[tight] = savings(recourse, point.x, tight, kept, c)
    return saved
