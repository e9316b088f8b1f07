"""A joint constraint with random right-hand sides is written as a sum of risks, one a row.

A row's risk is the mass that fails through it alone, as a convex function of its level, while the
other rows stay where they are. The sum is nearly exact around a point, needs no binaries, and
reaches much further than a few scenarios that may change sides, as the steps of integers do.
"""

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...algebra.hulls import lower_hull
from ...algebra.program import Program, Rows
from ...masters.base import Limits, Status
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...search.state import Search

# A point that fails too often is the centre of the next try.
_TRIES = 3
# A row's risk is measured at these multiples of its present one, where it could fall.
_MULTIPLES = (0.0, 0.25, 0.5, 0.75)
# It is also measured at these shares of the budget above that, most densely nearby.
_SHARES = (0.0, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 1.0)


def solve_with_row_risks(search: Search, point: Point, nodes: int, gap: float = 1e-5) -> bool:
    """Offers what it finds. Returns whether the solves came to their end."""
    centre = point.x
    for _ in range(_TRIES):
        program = search.program
        for chance in search.chances:
            program = _with_row_risks(program, chance, centre)
        search.count_pass(4.0)
        # Only better points are of use, and the cutoff prunes the tree as a start would.
        if program.is_linear:
            gain = 1e-6 * abs(point.objective)
            program = program.with_rows(
                Rows.dense(program.cost, point.objective - program.offset - gain)
            )
        solution, moved = search.solve(program, Limits(nodes=nodes, gap=gap))
        if moved is None or search.offer_all(solution, moved) or solution.status is Status.LIMIT:
            break
        centre = moved.x
    return solution.status is not Status.LIMIT


def _with_row_risks(program: Program, chance: Chance, x: Array) -> Program:
    values, count = chance.all_values(x), chance.terms.count
    fails = values > 0
    masses = chance.mass_of(np.arange(chance.count))
    failures = fails.sum(axis=1)
    risks = program.size + np.arange(count)
    spare = chance.budget - masses @ (failures > 0)
    scenarios, rows, slopes, intercepts, blocks = [], [], [], [], []
    for row in range(count):
        alone = np.flatnonzero((failures == fails[:, row]) & (masses > 0))
        alone = alone[np.argsort(-values[alone, row])]
        present = masses[alone] @ fails[alone, row]
        spare += present
        # While the scenario at a place holds, only those before it fail.
        before = masses[alone].cumsum() - masses[alone]
        wanted = np.append(
            present * np.array(_MULTIPLES), present + chance.budget * np.array(_SHARES)
        )
        places = np.unique(np.searchsorted(before, wanted, side="right") - 1)
        if not len(alone):
            continue
        corners = places[lower_hull(-values[alone[places], row], before[places])]
        levels = -values[alone[corners], row]
        scenarios += alone[corners[:-1]].tolist()
        rows += [row] * (len(corners) - 1)
        slopes += (np.diff(before[corners]) / np.diff(levels)).tolist()
        intercepts += before[corners[:-1]].tolist()
        blocks.append(chance.rows(alone[corners[-1:]], np.array([row])))
    # slope * (the row in a corner's scenario) + the risk at that corner <= the row's risk
    lines = chance.rows(np.array(scenarios, int), np.array(rows, int))
    factors = np.array(slopes) / chance.scale[rows]
    lines = replace(
        lines, value=lines.value * factors[lines.row], upper=lines.upper * factors - intercepts
    )
    total = Rows.at_most(0 * risks, risks, np.ones(count), np.array([spare]))
    return program.with_columns(count, 0.0, np.inf).with_rows(
        lines.plus(risks[rows], -1.0), total, *blocks
    )
