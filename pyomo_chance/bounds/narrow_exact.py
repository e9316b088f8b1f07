"""This exact model has only those points that are no worse than the best one known.

Near a good point the variables have little room. So most scenarios are seen to hold or to fail
everywhere, and need no binary, and the others get a small M.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.bigm import ExactModel
from ..masters.base import LicenceLimit, Limits, Solution
from ..masters.integer import is_well_conditioned
from ..running.stops import GaveUp, Stop
from ..scenarios.chance import Chance
from ..search.exact import empty_model, exact_model, solve_exact
from ..search.finish import finish_exactly
from ..search.state import Search
from .peers import Peers, dense_rows, usable_rows, work_of_a_direction
from .strengthened import Strengthened, can_strengthen, with_quantile_cuts

# Narrowing gets this much work, a few seconds, since the solve still has to follow.
_WORK = 2_500.0
# For the same reason it gets at most this share of a time limit.
_SHARE_OF_TIME = 0.25
# Bounds are narrowed at most so many times, as each round gains less.
_ROUNDS = 4
# The rounds end once the widths shrink by less than this share.
_LEAST_SHRINKING = 0.15
# No M, and no range of a continuous variable, shrinks below this share of its usual size. Smaller
# ones would be lost beside the integers' tolerance.
_ROOM = 1e-4
# An integer's bound is rounded only once it is this far past a whole number.
_INTEGER_SLACK = 1e-6


def solve_narrowed(search: Search, limits: Limits) -> Solution | None:
    """As `solve_exact`. None if the bounds alone have settled the search."""
    clock, narrowed = search.clock, None
    if can_strengthen(search):
        relaxation = Strengthened(search)
        work = min(_WORK, 1e3 * _SHARE_OF_TIME * clock.seconds_left)
        with suppress(GaveUp, LicenceLimit), clock.allowance(work):
            relaxation.strengthen()
            if search.program.is_discrete and not (relaxation.is_close or search.is_settled):
                relaxation.solve_with_integers()
            if relaxation.is_close and not search.is_settled:
                narrowed = _narrowed(relaxation)
    if search.is_settled:
        return None
    if narrowed is None or search.best is None:
        return solve_exact(search, exact_model(search), limits)
    (part, model), cutoff = narrowed, search.best.objective
    try:
        return solve_exact(part, model, replace(limits, trusts_start=True))
    finally:
        if part.best is not None and not search.offer(part.best, wins_ties=True):
            # The solver's tolerance let a scenario slip that was taken to hold.
            with suppress(Stop):
                finish_exactly(search, part.best.x, rounds=1)
        search.raise_bound(min(part.bound, cutoff))


def _narrowed(relaxation: Strengthened) -> tuple[Search, ExactModel] | None:
    search, best, region = relaxation.search, relaxation.best, relaxation.region
    assert best is not None
    cut = with_quantile_cuts(search)
    if not cut or sum(work_of_a_direction(c, region) for c in cut) * 10 > search.clock.work_left:
        return None
    peers = {id(chance): Peers(chance, best) for chance in cut}
    for _ in range(_ROUNDS):
        if not _narrow_bounds(relaxation, list(peers.values())):
            break
    reduced = [
        _reduced(relaxation, peers[id(c)]) if id(c) in peers else (c, None) for c in search.chances
    ]
    problem = search.problem.with_program(relaxation.program)
    part = search.on(problem.with_chances(chance for chance, _ in reduced))
    if not part.offer(search.best):
        return None
    model = empty_model(part)
    for chance, limits in reduced:
        model.add(chance, known=limits)
    return (part, model) if is_well_conditioned(model.program) else None


def _narrow_bounds(relaxation: Strengthened, all_peers: list[Peers]) -> bool:
    """By the quantile of each variable. Returns whether another round may pay."""
    program, clock, before = relaxation.program, relaxation.clock, relaxation.program
    assert relaxation.best is not None
    for peers in all_peers:
        region = relaxation.region
        free = np.flatnonzero(program.lower < program.upper)
        work = 2 * len(free) * work_of_a_direction(peers.chance, region)
        if not len(free) or 3 * work > clock.work_left:
            return False
        relaxation.spend(work)
        axes = np.zeros((len(free), program.size))
        axes[np.arange(len(free)), free] = 1.0
        lower, upper = program.lower.copy(), program.upper.copy()
        upper[free] = np.minimum(upper[free], peers.quantiles(peers.values(axes, region)))
        lower[free] = np.maximum(lower[free], -peers.quantiles(peers.values(-axes, region)))
        lower = np.where(program.integer, np.ceil(lower - _INTEGER_SLACK), lower)
        upper = np.where(program.integer, np.floor(upper + _INTEGER_SLACK), upper)
        room = np.where(program.integer, 0.0, _ROOM * program.typical)
        lower = np.maximum(np.minimum(lower, relaxation.best - room), program.lower)
        upper = np.minimum(np.maximum(upper, relaxation.best + room), program.upper)
        program = relaxation.program = replace(program, lower=lower, upper=upper)
    return _width(program) < (1 - _LEAST_SHRINKING) * _width(before)


def _width(program: Program) -> float:
    return float(np.minimum((program.upper - program.lower) / program.typical, 1e6).sum())


def _reduced(relaxation: Strengthened, peers: Peers) -> tuple[Chance, Array | None]:
    """The constraint without the scenarios that always fail, and how far each row can miss."""
    chance, region, size = peers.chance, relaxation.region, relaxation.program.size
    usable = np.flatnonzero(usable_rows(chance))
    if chance.count * len(usable) * region.work_with(0) * 2 > relaxation.clock.work_left:
        return chance, None
    scenarios = np.repeat(np.arange(chance.count), len(usable))
    rows = np.tile(usable, chance.count)
    matrix, sides = dense_rows(chance, scenarios, rows, size)
    relaxation.spend(2 * len(rows) * region.work_with(0))
    fails = np.zeros(chance.count, dtype=bool)
    fails[scenarios[-region.largest(-matrix) > sides]] = True
    exact_sides = sides - chance.threshold[rows]
    misses = region.largest(matrix) - exact_sides
    # The rows that can miss by least are the likeliest to need no binary.
    open_ = np.flatnonzero((misses > 0) & ~fails[scenarios])
    work = work_of_a_direction(chance, region)
    open_ = open_[np.argsort(misses[open_])][: int(max(relaxation.clock.work_left, 0) / work)]
    relaxation.spend(work * len(open_))
    found = peers.quantiles(peers.values(matrix[open_], region)) - exact_sides[open_]
    # A row that its peers vouch for stays as a plain row, since they may rest on it in turn.
    misses[open_] = np.minimum(misses[open_], np.maximum(found, 0.0))
    limits = np.full((chance.count, chance.terms.count), np.inf)
    limits[scenarios, rows] = np.maximum(
        misses, _ROOM * chance.magnitude[rows], where=misses > 0, out=misses
    )
    lost = float(chance.mass_of(np.flatnonzero(fails)).sum())
    if lost > chance.budget:
        return chance, limits
    return chance.on(np.flatnonzero(~fails), chance.budget - lost), limits[~fails]
