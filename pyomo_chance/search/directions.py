"""This module writes the problem that decides whether a point can be improved for ever."""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem

# A slope below this share of the terms that it is made of is their rounding error.
_CANCELLED = 1e-11


def directions(problem: Problem, restricted: Program) -> Problem:
    """The linear problem of the best direction in which one can go on for ever."""
    program, size = problem.program, problem.program.size
    rows = program.rows
    rows = replace(
        rows,
        lower=np.where(np.isfinite(rows.lower), 0.0, -np.inf),
        upper=np.where(np.isfinite(rows.upper), 0.0, np.inf),
    )
    lower = np.where(np.isfinite(restricted.lower[:size]), 0.0, -program.typical)
    upper = np.where(np.isfinite(restricted.upper[:size]), 0.0, program.typical)
    for ordered in program.ordered_sets:
        lower[ordered.columns] = upper[ordered.columns] = 0.0
    cone = replace(program.relaxed().with_cost(program.cost), lower=lower, upper=upper, rows=rows)
    if program.quadratic is not None:
        used, matrix = program.quadratic.matrix()
        flat = Rows.dense(matrix, 0.0).equalities()
        cone = cone.with_rows(replace(flat, column=used[flat.column]))

    def slopes(chance: Chance) -> Chance:
        return replace(chance, terms=chance.terms.slopes(), threshold=1e-11 * chance.magnitude)

    return Problem(cone, tuple(map(slopes, problem.chances)))


def improves_for_ever(problem: Problem, x: Array, direction: Array) -> bool:
    """Whether a feasible x stays feasible, and gains, all along a direction."""
    program = problem.program
    rows = problem.program.rows
    sizes = np.abs(direction)
    if problem.has_curves or program.cost @ direction >= -_CANCELLED * np.abs(program.cost) @ sizes:
        return False
    if np.isfinite(np.where(direction > 0, program.upper, program.lower))[direction != 0].any():
        return False
    if program.quadratic is not None:
        noise = _CANCELLED * program.quadratic.magnitudes().gradient(sizes)
        if (np.abs(program.quadratic.gradient(direction)) > noise).any():
            return False
    slopes = rows.activity(direction)
    noise = _CANCELLED * sum_by(rows.row, np.abs(rows.value) * sizes[rows.column], len(rows))
    if np.isfinite(np.where(slopes > 0, rows.upper, rows.lower))[np.abs(slopes) > noise].any():
        return False
    for chance in problem.chances:
        failing = np.union1d(chance.above(x).scenarios, _rising(chance, direction))
        if not chance.allows(chance.mass_of(failing).sum(), x):
            return False
    return True


def _rising(chance: Chance, direction: Array) -> Array:
    """The scenarios in which some row grows along the direction."""
    terms = chance.terms.slopes()
    slopes = terms.at(direction)
    sizes = replace(terms, coefficient=np.abs(terms.coefficient)).at(np.abs(direction))

    def scan(chunk: Array, start: int) -> Array:
        rises = slopes(chunk) > _CANCELLED * sizes(np.abs(chunk))
        return start + np.flatnonzero(rises.any(axis=1))

    return np.concatenate(chance.features.map(scan, terms.count))
