"""This module tests a point against a Wasserstein ball of order 1, and writes its convex form.

If scenarios of mass f are given up, the `Ball` asks that the mean outcome of the next worst, of
mass ``ball.mass - f``, is at most ``-M f / (ball.mass - f)``. That is a CVaR, and with f = 0 it is
the CVaR form of the whole set (Xie, 2021).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.chance import Chance
from ..scenarios.ranking import Tail

# The mean of a tail is a sum of many floats. As a share of a row's threshold.
_ROUNDING = 0.5


def level_of(chance: Chance, x: Array) -> float:
    """By how much all outcomes at x must fall for the ball to hold; negative if they may rise."""
    ball = chance.ball
    assert ball is not None
    mass, margin = ball.mass, ball.margin(x)
    tail = chance.worst(x, mass).between(0, mass).ranked()
    left = tail.weights[::-1].cumsum()[::-1]
    sums = (tail.weights * tail.outcomes)[::-1].cumsum()[::-1]
    # Each number of failures gives a level that suffices, and the true number gives the least.
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = (sums + margin * (ball.mass - left)) / left
    return float(levels[left > 1e-9].min())


def holds_at(chance: Chance, x: Array) -> bool:
    return level_of(chance, x) <= _ROUNDING * float((chance.threshold / chance.scale).min())


def failures_at(chance: Chance, x: Array) -> Tail:
    """The scenarios that would fail, were all outcomes at x moved until the ball just holds."""
    assert chance.ball is not None
    failing = chance.above(x, level_of(chance, x) + chance.ball.margin(x))
    return failing.within(chance.ball.mass * (1 - 1e-9))


def with_more_margin(chance: Chance, share: float) -> Chance:
    """The plain constraint whose rows carry this share of their margin on top of it."""
    ball = chance.ball
    assert ball is not None
    terms = chance.terms.plus(ball.column, share * ball.factor * chance.scale)
    return replace(chance, terms=terms if share else chance.terms, ball=None)


def as_cvar(chance: Chance, kept: Array | None = None, failing: float = 0.0) -> Chance:
    """The constraint whose CVaR implies the ball, if only that mass outside `kept` may fail."""
    if (ball := chance.ball) is None:
        return chance
    left = ball.mass - failing
    part = with_more_margin(chance if kept is None else chance.on(kept, 0), ball.mass / left - 1)
    return replace(part, risk=left / part.total_mass, budget=0)


def convex_part_at(chance: Chance, x: Array) -> Chance:
    """The same where the scenarios that fail at x are given up."""
    failing = failures_at(chance, x)
    return as_cvar(chance, np.setdiff1d(np.arange(chance.count), failing.scenarios), failing.mass)
