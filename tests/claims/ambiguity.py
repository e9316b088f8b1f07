"""Each ambiguity set states here what it means, independently of the solver.

A set has these members:

    stated()            is the object that the Pyomo model gets.
    has_truth(part)     says whether the worst-case risk is known for this constraint.
    is_around_draws     says whether, on a stated distribution, the set lies around draws.
    worst_risk(...)     is the highest risk of a point, given scenarios and their shares.
    add_to(...)         writes the exact constraint into the extensive form.
    caution(risk)       gives a risk and a margin for each coefficient, which together are safe.
                        It is None if no such pair is known.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pyomo_chance import Divergence, Moments, Wasserstein

from .parts import TABLE
from .program import BIG_M

DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}


@dataclass(frozen=True)
class _Transport:
    radius: float
    norm: float

    is_around_draws = True

    def has_truth(self, part):
        return not part.recourse

    def _distances(self, part, point, coefficients, tolerance):
        slopes = np.linalg.norm(part.is_random * point, DUAL_NORM[self.norm], axis=1)
        return ((tolerance - coefficients @ point) / slopes).min(axis=1)

    def _slope(self, program, part, point, row):
        return program.norm(point[part.is_random[row]], DUAL_NORM[self.norm])


class EachMoves(_Transport):
    """The Wasserstein ball of order infinity lets each scenario move by the radius."""

    def stated(self):
        return Wasserstein(self.radius, np.inf, self.norm)

    def worst_risk(self, part, point, coefficients, shares, tolerance):
        return shares @ (self._distances(part, point, coefficients, tolerance) < self.radius)

    def add_to(self, program, part, point, rows, risk):
        slopes = [self._slope(program, part, point, row) for row in range(len(part.sources))]
        program.count_failures(rows + self.radius * np.array(slopes), part.shares, risk)

    def caution(self, risk):
        return risk, self.radius


class MeanMove(_Transport):
    """The Wasserstein ball of order 1 lets the scenarios move by the radius on average."""

    def stated(self):
        return Wasserstein(self.radius, 1, self.norm)

    def worst_risk(self, part, point, coefficients, shares, tolerance):
        """The radius moves the nearest scenarios into failure, and a part of the next one."""
        distances = self._distances(part, point, coefficients, tolerance).clip(1e-12)
        order = np.argsort(distances)
        spent, moved = np.cumsum((shares * distances)[order]), np.cumsum(shares[order])
        return np.interp(self.radius, np.r_[0, spent], np.r_[0, moved])

    def add_to(self, program, part, point, rows, risk):
        """It takes the whole radius to move the nearest `risk` share. All rows have one slope."""
        level = program.variable(0, BIG_M)
        transport = part.risk * level
        for own, share in zip(rows, part.shares, strict=True):
            fails, short = program.variable(0, 1, integer=True), program.variable()
            program.at_most_zero(own + level - short - BIG_M * fails)
            program.at_most_zero(level - short - BIG_M * (program.one - fails))
            transport -= share * short
        program.at_most_zero(self.radius * self._slope(program, part, point, 0) - transport)

    def caution(self, risk):
        return risk / 2, 2 * self.radius / risk


@dataclass(frozen=True)
class Reweighting:
    """A divergence lets the weights change, and the worst ones treat all failures alike."""

    radius: float
    kind: str

    is_around_draws = True

    def stated(self):
        return Divergence(self.radius, self.kind)

    def has_truth(self, part):
        return True

    def _beyond(self, new_rate, rate):
        new, old = np.array([new_rate, 1 - new_rate]), np.array([rate, 1 - rate])
        divergence = {
            "kl": special.rel_entr(new, old).sum(),
            "chi2": ((new - old) ** 2 / old).sum(),
            "total-variation": abs(new - old).sum() / 2,
        }
        return divergence[self.kind] - self.radius

    def worst_risk(self, part, point, coefficients, shares, tolerance):
        return self.reweighted(shares @ (coefficients @ point > tolerance).any(axis=1))

    def reweighted(self, rate):
        if not 1e-12 < rate < 1 - 1e-12:
            return round(rate)
        if self._beyond(1, rate) <= 0:
            return 1.0
        return optimize.brentq(self._beyond, rate, 1, args=(rate,))

    def add_to(self, program, part, point, rows, risk):
        allowed, _ = self.caution(part.risk)
        program.count_failures(rows, part.shares, allowed * program.one)

    def caution(self, risk):
        return optimize.brentq(lambda rate: self._beyond(risk, rate), 1e-12, risk), 0.0


@dataclass(frozen=True)
class TwoMoments:
    """Cantelli's inequality is tight over all distributions with a mean and a covariance."""

    is_around_draws = False

    def stated(self):
        return Moments()

    def has_truth(self, part):
        is_mixed = part.distributions and part.has(TABLE)
        return len(part.sources) == 1 and not part.recourse and not is_mixed

    def _moments(self, part):
        """The row's mean, and a matrix F for which F'F is its covariance."""
        mean = part.shares @ part.table[:, 0]
        if not part.distributions:
            unbiased = part.shares / (1 - part.shares @ part.shares)
            return mean, np.sqrt(unbiased)[:, None] * (part.table[:, 0] - mean)
        deviations = np.zeros(len(mean))
        for (_, column), distribution in part.distributions.items():
            mean[column], deviations[column] = distribution.mean(), distribution.std()
        return mean, np.diag(deviations)

    def worst_risk(self, part, point, coefficients, shares, tolerance):
        mean, factor = self._moments(part)
        room, variance = tolerance - mean @ point, np.sum((factor @ point) ** 2)
        return variance / (variance + room**2) if room > 0 else 1.0

    def add_to(self, program, part, point, rows, risk):
        mean, factor = self._moments(part)
        deviations = np.sqrt((1 - part.risk) / part.risk)
        program.at_most_zero(mean @ point + deviations * program.norm(factor @ point))

    def caution(self, risk):
        return None
