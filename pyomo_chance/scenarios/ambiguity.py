"""An ambiguity set is a set of distributions around the scenarios, held here as plain data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node

# Enough to bisect a probability to the last digit, even one of 1e-12.
_BISECTIONS = 100


def _entropy_term(q: float, p: float) -> float:
    return q * math.log(q / p) if q else 0.0


# The divergence between failing with probability q and with p. The worst reweighting treats all
# failing scenarios alike, so that of the whole distributions is the same (Jiang and Guan, 2016).
DIVERGENCES: dict[str, Callable[[float, float], float]] = {
    "kl": lambda q, p: _entropy_term(q, p) + _entropy_term(1 - q, 1 - p),
    "chi2": lambda q, p: (q - p) ** 2 / (p * (1 - p)),
    "total-variation": lambda q, p: abs(q - p),
}


@dataclass(frozen=True, eq=False)
class Ambiguity:
    # "order 1", "order inf", "moments", or a key of DIVERGENCES.
    kind: str
    # The risk that no distribution in the set may exceed.
    risk: float
    radius: float = 0.0
    # For each row, its slope along each random parameter, as a formula in the variables. For
    # moments, along each independent direction of one standard deviation.
    slopes: tuple[tuple[Node, ...], ...] = ()
    # Slopes are measured in the norm that is dual to the distance's.
    dual_norm: float = 2
    # For moments: the features' mean.
    mean: Array | None = None

    @property
    def moves_scenarios(self) -> bool:
        """Whether the set holds outcomes that the sample does not, so that rows need margins."""
        return self.kind == "moments" or (self.kind not in DIVERGENCES and self.radius > 0)

    @property
    def rests_on_the_sample(self) -> bool:
        """Whether all scenarios together shape its rows, so that none can be held out."""
        return self.moves_scenarios and self.kind != "order inf"

    @property
    def sample_risk(self) -> float:
        """The share of the sample that may fail."""
        if self.kind not in DIVERGENCES or not self.radius or not 0 < self.risk < 1:
            return self.risk
        return _furthest(
            self.risk, 0.0, lambda p: DIVERGENCES[self.kind](self.risk, p), self.radius
        )

    def reweighted(self, rate: float) -> float:
        """The highest risk under a divergence, where this share of the sample fails."""
        if not 0 < rate < 1 or not self.radius:
            return rate
        return _furthest(rate, 1.0, lambda q: DIVERGENCES[self.kind](q, rate), self.radius)


def _furthest(inside: float, end: float, distance: Callable[[float], float], most: float) -> float:
    for _ in range(_BISECTIONS):
        middle = (inside + end) / 2
        if middle in (inside, end):
            break
        inside, end = (middle, end) if distance(middle) <= most else (inside, middle)
    return inside


@dataclass(frozen=True)
class Ball:
    """What a Wasserstein ball of order 1 asks of a constraint whose rows carry its margin.

    With M the margin in units of outcome, the mean of ``min(outcome, M)`` over the worst `mass` of
    the scenarios is at most 0. That says that their mean distance to failure is radius / risk or
    more, where one that fails has the distance 0 (Chen, Kuhn and Wiesemann, 2024).
    """

    mass: float
    # M is `factor` times this column, which may be ONE.
    column: int
    factor: float

    def margin(self, x: Array) -> float:
        return self.factor * float(np.append(x, 1.0)[self.column])
