"""The CVaR approximation keeps the mean outcome of the worst `risk` share of scenarios at most 0.

In the form of Rockafellar and Uryasev, with each row on its scale:

    g_j(x, s) / scale[j] <= t + u[s],    u >= 0,    t + sum(mass[s] u[s]) / tail mass <= 0.

It is convex, and every point that meets it meets the chance constraint.
"""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from .extensive import Copies
from .splitting import split


def tail_mass(chance: Chance) -> float:
    """Over less than the lightest scenario, the mean of the tail is the worst outcome."""
    if chance.masses is None:
        return max(chance.risk * chance.count, chance.budget, 1.0)
    return max(chance.risk * chance.total_mass, chance.masses[chance.masses > 0].min())


def with_excess_columns(program: Program, shares: Array) -> tuple[Program, int]:
    """Adds t, then the u, and the row ``t + shares @ u <= 0``. Returns t's column."""
    t = program.size
    program = program.with_columns(1, -np.inf, np.inf).with_columns(len(shares), 0.0, np.inf)
    limit = Rows.empty(1).plus(t + np.arange(len(shares) + 1), np.append(1.0, shares), 0)
    return program.with_rows(limit), t


def with_cvar(program: Program, chance: Chance, copies: Copies | None = None) -> Program:
    """The program with a row for every scenario. A constraint with recourse needs its `copies`."""
    if chance.is_void:
        return program
    possible = np.flatnonzero(~chance.weightless())
    program, t = with_excess_columns(program, chance.mass_of(possible) / tail_mass(chance))
    scenarios, rows = chance.all_rows(possible)
    scale = chance.scale[rows] if chance.is_joint else 1.0
    block = chance.rows(scenarios, rows) if copies is None else copies.rows(chance.terms)
    excess = t + 1 + np.searchsorted(possible, scenarios)
    return program.with_rows(block.plus(t, -scale).plus(excess, -scale))


def with_recourse_written_out(problem: Problem) -> tuple[Problem, Copies | None]:
    """A problem without a second stage: its copies and their CVaR rows are in the program."""
    if problem.stage is None:
        return problem, None
    copies = Copies(problem.program, problem.stage)
    program = copies.program
    for c in problem.with_recourse:
        program = with_cvar(program, split(problem.chances[c]), copies)
    return problem.first_stage().with_program(program), copies
