"""The optimum of a group is found here from its extensive form.

Some constraints have no such form, as on a distribution that can only be sampled. Each of those is
replaced by a cautious one. The result is then the cost of a point that is surely feasible, which
still refutes a false bound, a false optimum and a false "infeasible".
"""

from typing import NamedTuple

import numpy as np

from .parts import CONSTANT, NORMAL, RECOURSE
from .program import Program


class Optimum(NamedTuple):
    # The least cost is at most this. It is inf without a feasible point, and -inf if unbounded.
    value: float
    is_exact: bool


def has_exact_form(part):
    if part.confidence:
        return False
    if part.ambiguity is None:
        return not part.distributions or part.exact_route is not None
    is_on_draws = part.distributions and part.ambiguity.is_around_draws
    return part.ambiguity.has_truth(part) and not is_on_draws and not part.reward


def optimum(group, sampled=()):
    """`sampled` names the constraints for which the solver let draws stand in."""
    program, is_exact = Program(), True
    bounds = zip(group.lower, group.upper, group.is_integer, strict=True)
    x = np.array([program.variable(*each) for each in bounds])
    program.cost += group.cost @ x
    program.at_most_zero(x[~group.is_open].sum(axis=0) - group.total * program.one)
    for part in group.parts:
        for term in part.terms:
            term.add_to(program, part, x)
        if has_exact_form(part) and part.name not in sampled:
            _add_exactly(program, part, x)
        else:
            _add_cautiously(program, part, x)
            is_exact = False
    value = program.minimum()
    return Optimum(-np.inf if value < np.inf and group.gains_for_ever else value, is_exact)


def _add_exactly(program, part, x):
    point = np.vstack([x, 0 * program.one, program.one])
    if part.exact_route in ("quantile", "cone"):
        program.at_most_zero(_quantile_of_row(program, part, point))
        return
    coefficients, shares, lines = part.outcomes
    rows = coefficients @ point
    if part.recourse:
        copies = np.array(part.recourse.add_to(program, x, shares, lines))
        rows += coefficients[:, :, RECOURSE, None] * copies[:, None]
    risk = part.risk * program.one
    if part.reward:
        risk = program.variable(0, part.risk)
        program.cost -= part.reward * (program.one - risk)
    if part.ambiguity:
        part.ambiguity.add_to(program, part, point, rows, risk)
    else:
        program.count_failures(rows, shares, risk)


def _quantile_of_row(program, part, point):
    constant = part.distributions[0, len(point) - 1]
    level = constant.ppf(1 - part.risk)
    if part.exact_route == "quantile":
        return part.table[0, 0] @ point + level * program.one
    deviations = (level - constant.mean()) / part.spreads[0, CONSTANT]
    spreads = part.spreads[0] * (part.sources[0] == NORMAL)
    return part.centres[0] @ point + deviations * program.norm(spreads[:, None] * point)


def _add_cautiously(program, part, x):
    """The rows hold with one recourse, on every line, throughout a box of half the risk."""
    caution = part.ambiguity.caution(part.risk) if part.ambiguity else (part.risk, 0.0)
    if caution is None:
        program.at_most_zero(program.one)
        return
    risk, margin = caution
    y = 0 * program.one
    if part.recourse:
        (y,) = part.recourse.add_to(program, x, [1.0], [slice(None)])
    point = np.vstack([x, y, program.one])
    middles, widths = part.table.copy(), margin * part.is_random
    for (row, column), distribution in part.distributions.items():
        tail = risk / 4 / len(part.distributions)
        low, high = distribution.ppf([tail, 1 - tail])
        middles[:, row, column] = (low + high) / 2
        widths[row, column] += (high - low) / 2
    sizes = np.array([program.norm(each[None]) for each in point])
    for rows in middles @ point + widths @ sizes:
        program.at_most_zero(rows)
    program.cost -= (part.reward or 0.0) * (1 - part.risk) * program.one
