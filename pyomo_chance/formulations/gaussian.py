"""This module writes one linear row with normal features exactly, as a cone.

With ``g(x) = mean_row(x) + (features - mean).(B x + d)`` and covariance ``L L'``, the row holds
with probability p >= 0.5 exactly when

    mean_row(x) + quantile(p) t <= 0,        y = L'(B x + d),        ||y|| <= t.

Unless `split` is set, the last row is squared, which is how Pyomo's solvers recognise a cone.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from ..algebra.cones import cone_row, factor_of
from ..algebra.formula import ONE, Node, Quadratic
from ..algebra.program import Program, Rows
from ..errors import ModelError
from ..scenarios.chance import Chance

# A miss of this many standard deviations adds less than 4e-7 to the risk.
_NEGLIGIBLE_DEVIATIONS = 1e-6


def require_cone_form(chance: Chance) -> None:
    if chance.is_joint:
        cause = "it has several rows, or a range, that must hold jointly"
    elif chance.terms.curves:
        cause = "it is nonlinear in the variables"
    elif chance.risk > 0.5:
        cause = "below probability 0.5 the feasible set is not convex"
    elif chance.risk <= 0 and chance.terms.width:
        cause = "under a normal distribution no row holds with probability 1"
    else:
        return
    raise ModelError(
        f"{chance.name} has no exact cone form: {cause}. "
        'Use method="auto", or the transformation "chance.bigm".'
    )


def normal_miss(chance: Chance, x: Array) -> tuple[float, float]:
    """By how much the row misses at its quantile, and its standard deviation, at x."""
    mean, covariance = moments_of(chance)
    weights = chance.terms.at(x).weights[:, 0]
    deviation = float(np.linalg.norm(factor_of(covariance).T @ weights[:-1]))
    margin = -NormalDist().inv_cdf(chance.risk) * deviation if deviation else 0.0
    return float(mean @ weights[:-1] + weights[-1]) + margin, deviation


def holds_if_normal(chance: Chance, x: Array, tolerance: float) -> bool:
    miss, deviation = normal_miss(chance, x)
    return miss <= max(tolerance, _NEGLIGIBLE_DEVIATIONS * deviation)


def with_cone(program: Program, chance: Chance, split: bool) -> Program:
    """`chance` must pass `require_cone_form`. Its `scale` should be near the row's deviation."""
    terms, size = chance.terms, program.size
    mean, covariance = moments_of(chance)
    mean_row = terms.instantiate(mean[None], np.zeros(1, dtype=int))
    random = terms.feature != ONE
    slopes = np.zeros((terms.width, size + 1))
    slopes[terms.feature[random], terms.variable[random]] = terms.coefficient[random]
    # Solvers let a quadratic row miss by 1e-6, so its terms are made large.
    scale = float(chance.scale[0]) / (1 if split else 100)
    lines = factor_of(covariance).T @ slopes / scale
    lines = lines[lines.any(axis=1)]
    if not len(lines):
        return program.with_rows(mean_row)
    reach = -NormalDist().inv_cdf(chance.risk) * scale
    if not lines[:, :-1].any():
        upper = mean_row.upper - reach * np.linalg.norm(lines[:, -1])
        return program.with_rows(replace(mean_row, upper=upper))

    count, t = len(lines), size
    y = t + 1 + np.arange(count)
    program = program.with_columns(1, 0.0, np.inf).with_columns(count, -np.inf, np.inf)
    definitions = Rows.dense(lines[:, :-1], -lines[:, -1]).plus(y, -1.0).equalities()
    program = program.with_rows(mean_row.plus(t, reach), definitions)
    if not split:
        cone, both = Rows.empty(1), np.append(y, t)
        cone.curves[0] = Node(
            "quadratic", data=Quadratic(both, both, np.append(np.ones(count), -1))
        )
        return program.with_rows(cone)
    return program.with_rows(cone_row(y, t))


def moments_of(chance: Chance) -> tuple[Array, Array]:
    """The stated mean and covariance, or else those of the scenarios, without bias."""
    if chance.normal is not None:
        return chance.normal
    mean = chance.features.mean(chance.masses)
    covariance = chance.features.covariance(chance.masses, mean)
    squares = chance.count if chance.masses is None else chance.masses @ chance.masses
    return mean, covariance / max(1 - squares / chance.total_mass**2, 1e-12)
