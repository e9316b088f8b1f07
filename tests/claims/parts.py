"""A drawn model is described here as plain data, together with the true risk of a point.

Each row of a chance constraint reads ``coefficients @ (x, y, 1) <= 0``, where y is its recourse.
Each coefficient has its own source: it is fixed, a column of a table, or a stated distribution.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from .recourse import Recourse

FIXED, TABLE, FINITE, NORMAL, SKEWED = "fixed", "table", "finite", "normal", "skewed"
# These are the positions of the last two coefficients of a row.
RECOURSE, CONSTANT = -2, -1
# A skewed constant beside normal slopes is integrated over this many of its quantiles.
QUADRATURE_POINTS = 2_000


@dataclass(frozen=True, eq=False)
class Part:
    """One chance constraint. `sources`, `centres` and `spreads` have a line for each row."""

    name: str
    sources: np.ndarray
    # A table's column is a sample of the normal distribution with this centre and spread.
    centres: np.ndarray
    spreads: np.ndarray
    # The coefficients in each line of the table, with 0 where a distribution is stated. A
    # constraint without a table has one line.
    table: np.ndarray
    weights: np.ndarray | None
    # SciPy's distributions, by (row, column).
    distributions: dict
    # With a reward, the probability is a variable and this is its highest risk.
    risk: float
    reward: float | None = None
    confidence: float | None = None
    ambiguity: object = None
    recourse: Recourse | None = None
    terms: list = field(default_factory=list)

    def has(self, *sources):
        return bool(np.isin(self.sources, sources).any())

    @property
    def is_continuous(self):
        return self.has(NORMAL, SKEWED)

    @property
    def is_random(self):
        return self.sources != FIXED

    @property
    def shares(self):
        weights = np.ones(len(self.table)) if self.weights is None else self.weights
        return weights / weights.sum()

    @cached_property
    def outcomes(self):
        """Each line with each finite outcome: the coefficients, probabilities and lines."""
        places = [place for place in self.distributions if self.sources[place] == FINITE]
        supports = [
            list(zip(self.distributions[place].xk, self.distributions[place].pk, strict=True))
            for place in places
        ]
        found = []
        for line, *picks in itertools.product(range(len(self.table)), *supports):
            coefficients, share = self.table[line].copy(), self.shares[line]
            for place, (value, probability) in zip(places, picks, strict=True):
                coefficients[place] = value
                share *= probability
            found.append((coefficients, share, line))
        return tuple(np.array(column) for column in zip(*found, strict=True))

    def draws(self, count):
        rng = np.random.default_rng(0)
        coefficients = self.table[rng.choice(len(self.table), count, p=self.shares)]
        for (row, column), distribution in self.distributions.items():
            coefficients[:, row, column] = distribution.ppf(rng.random(count))
        return coefficients

    def point(self, x):
        """(x, y, 1) with the most recourse, which fails only where every recourse does."""
        return np.r_[x, self.recourse.most(x) if self.recourse else 0.0, 1.0]

    def true_risk(self, x, tolerance):
        """The probability that some row misses by more than the tolerance."""
        coefficients, shares, _ = self.outcomes
        point, is_normal = self.point(x), self.sources == NORMAL
        room = tolerance - (coefficients + self.centres * is_normal) @ point
        deviations = np.linalg.norm(self.spreads * is_normal * point, axis=1)
        # Given a line of the table, the rows are independent.
        holds = [self._holds(row, room[:, row], each) for row, each in enumerate(deviations)]
        return 1 - shares @ np.prod(holds, axis=0)

    def _holds(self, row, room, deviation):
        if self.sources[row, CONSTANT] != SKEWED:
            return special.ndtr(room / deviation) if deviation else room >= 0
        constant = self.distributions[row, self.sources.shape[1] - 1]
        if not deviation:
            return constant.cdf(room)
        values = constant.ppf((np.arange(QUADRATURE_POINTS) + 0.5) / QUADRATURE_POINTS)
        return special.ndtr((room[:, None] - values) / deviation).mean(axis=1)

    def population(self):
        """The constraint on the distribution of which its table is a sample."""
        is_sampled = self.sources == TABLE
        return replace(
            self,
            sources=np.where(is_sampled, NORMAL, self.sources),
            table=self.table[:1] * ~is_sampled,
            weights=None,
        )

    def finite_as_table(self):
        """The same constraint, with every outcome as a line of a weighted table."""
        coefficients, shares, _ = self.outcomes
        sources = np.where(self.sources == FINITE, TABLE, self.sources)
        return replace(self, sources=sources, table=coefficients, weights=shares, distributions={})

    @property
    def exact_route(self):
        """The route that the manual promises to this constraint, if it is an exact one."""
        if not self.distributions or self.confidence or self.ambiguity:
            return None
        if not self.is_continuous:
            return "outcomes"
        if len(self.sources) > 1 or self.has(TABLE, FINITE) or self.recourse or self.reward:
            return None
        if len(self.distributions) == 1:
            return "quantile"
        return None if self.has(SKEWED) else "cone"


@dataclass(frozen=True, eq=False)
class Group:
    """Variables with their cost and their chance constraints. Groups are unrelated."""

    name: str
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    # The model gives such a variable no upper bound. It only eases rows, and `upper` is enough.
    is_open: np.ndarray
    # The other variables sum to at most this.
    total: float
    parts: list

    @property
    def gains_for_ever(self):
        return bool((self.cost[self.is_open] < 0).any())


@dataclass(frozen=True, eq=False)
class Model:
    groups: list
    # With -1, the negative of the cost is maximised.
    sense: int
    options: dict

    @property
    def parts(self):
        return [part for group in self.groups for part in group.parts]

    def is_entangled(self, part):
        """Whether the constraint's scenarios are multiplied by those of another's recourse."""
        staged = [other for other in self.parts if other.recourse]
        return part in staged and len(staged) > 1 and any(other.distributions for other in staged)
