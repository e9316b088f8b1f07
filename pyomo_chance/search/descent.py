"""Under a Wasserstein ball, a descent gives up the scenarios that fail, and solves the rest."""

from __future__ import annotations

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.balls import as_cvar, failures_at
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from .cvar_cuts import cvar_point
from .state import Search

# A descent seldom gains for more rounds than this.
_ROUNDS = 12
# A round that gains less than this share of the objective is the last.
_LEAST_GAIN = 2e-5
# On a large tail each round gains a small share of what the one before did, so it stops sooner.
_LEAST_GAIN_IF_MANY = 2e-3
# A convex step sees the worst scenarios only, with this many times the budget's mass.
_WINDOW = 3.0
# It sees this much more mass besides, since a small budget's window is easily left.
_WINDOW_BEYOND = 300.0
# It takes in the scenarios that its answer misses this many times before it gives up.
_WIDENINGS = 6
# A convex step with free integers may be too hard to finish, so it gets this much work.
INTEGER_WORK = 3_000.0
# Up to this mass of the balls, single scenarios matter enough for a longer search.
_FEW_FAILURES = 400


def has_few_failures(search: Search) -> bool:
    return sum(c.ball.mass for c in search.chances if c.ball is not None) <= _FEW_FAILURES


def has_large_tails(search: Search) -> bool:
    is_single = all(c.ball is None or not c.is_joint for c in search.chances)
    return is_single and not search.program.is_discrete and not has_few_failures(search)


def _given_up_at(chance: Chance, x: Array) -> Array:
    return chance.discards(x) if chance.ball is None else failures_at(chance, x).scenarios


def descend(search: Search, x: Array) -> None:
    """Each round keeps the integers of x, and frees them if that no longer gains."""
    program = search.program
    last = search.point_at(x) if search.offer(search.point_at(x)) else None

    def gains(point: Point | None) -> bool:
        if point is None or last is None:
            return point is not None
        least = _LEAST_GAIN_IF_MANY if has_large_tails(search) else _LEAST_GAIN
        return last.objective - point.objective > least * objective_size(program, point.objective)

    for _ in range(_ROUNDS):
        point = _convex_step(search, program.with_integers_at(x), x)
        if program.is_discrete and not gains(point):
            with search.clock.allowance(INTEGER_WORK):
                point = _convex_step(search, program, x if point is None else point.x)
        if point is None or not gains(point):
            return
        last, x = point, point.x


def _convex_step(search: Search, program: Program, x: Array) -> Point | None:
    """The best point at which no more scenarios fail than do at x. It is offered."""
    chances = [chance for chance in search.chances if not chance.is_void]
    failing = [_given_up_at(chance, x) for chance in chances]
    seen = [np.empty(0, dtype=int) for _ in chances]
    for _ in range(_WIDENINGS):
        parts, before = [], sum(map(len, seen))
        for i, (chance, lost) in enumerate(zip(chances, failing, strict=True)):
            mass = _WINDOW * chance.budget + _WINDOW_BEYOND
            near = chance.worst(x, mass).within(mass).scenarios
            seen[i] = np.union1d(seen[i], np.setdiff1d(near[chance.mass_of(near) > 0], lost))
            if chance.ball is None:
                parts.append(chance.on(seen[i], 0).at_risk(0.0))
            else:
                parts.append(as_cvar(chance, seen[i], float(chance.mass_of(lost).sum())))
        if sum(map(len, seen)) == before:
            return None
        search.count_pass(2.0)
        point = cvar_point(search.on(search.problem.with_program(program).with_chances(parts)))
        if point is None or search.offer(point, wins_ties=True):
            return point
        x = point.x
    return None
