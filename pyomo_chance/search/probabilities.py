"""Where a probability is a variable, a point's probabilities are put in step with its failures."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..running.stops import GaveUp
from ..scenarios.chance import SHARE_ROUNDING
from ..scenarios.point import Point
from .state import Search


def offer_with_shares(
    search: Search,
    point: Point,
    risks: dict[int, float] | None = None,
    waived: Collection[int] = (),
) -> bool:
    """Offer a point with the best probabilities that the shares which hold there allow.

    `risks` are those that some constraints must be taken to have, whatever their scenarios show.
    """
    columns, chances = search.problem.probability_columns, search.chances
    if not columns:
        return search.offer(point, waived=waived, wins_ties=True)
    point = search.completed(point)
    violations = search.violations_at(point)
    shares = {c: chances[c].share_holding(violations[c]) for c in columns}
    shares.update((c, 1 - risk) for c, risk in (risks or {}).items() if c in columns)
    settled = _with_best_probabilities(search, point, shares)
    is_in_a_row = any(chance.terms.variables() & {*columns.values()} for chance in chances)
    return search.offer(settled, None if is_in_a_row else violations, waived, wins_ties=True)


def _with_best_probabilities(
    search: Search, point: Point, shares: dict[int, float]
) -> Point | None:
    program, x = search.program, point.x
    upper = program.upper.copy()
    for c, column in search.problem.probability_columns.items():
        if shares[c] < program.lower[column] - SHARE_ROUNDING:
            return None
        upper[column] = max(min(upper[column], shares[c]), program.lower[column])
    # What the scenarios see stays as it is, and the other variables may follow the probabilities.
    is_fixed = program.integer | search.problem.seen_by_scenarios()
    rest = replace(program, upper=upper).with_fixed(is_fixed, x).relaxed()
    found = [np.minimum(x, upper)]
    if search.clock.seconds_left > 0:
        with suppress(GaveUp):
            if (best := search.solve(rest, offers=False)[1]) is not None:
                found.append(np.minimum(np.where(is_fixed, x, best.x), upper))
    points = (replace(point, x=own, objective=program.objective(own)) for own in found)
    usable = [own for own in points if search.meets_program(own.x)]
    return min(usable, key=lambda own: own.objective, default=None)
