"""Solving the exact mixed-integer model, from the best point known."""

from __future__ import annotations

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..formulations.bigm import ExactModel
from ..masters.base import Limits, Solution, Status
from .finish import solve_without
from .pool import Pool
from .state import GaveUp, Point, Search


def exact_model(search: Search, big_m: list[float | None] | None = None) -> ExactModel:
    run, guide = search.run, None if search.best is None else search.best.x
    model = ExactModel(search.program, run.name_of, run.check_clock, guide)
    for c, chance in enumerate(search.chances):
        model.add(chance, big_m and big_m[c])  # type: ignore[arg-type]
    return model


def solve_exact(
    search: Search,
    model: ExactModel,
    nodes: int | None = None,
    seconds: float = np.inf,
    trusts_start: bool = False,
) -> Solution:
    """Offers the answer, and records the bound if every M is proved."""
    run, program = search.run, model.program
    start = None if search.best is None else model.start_from(search.best.x)
    # A little time is kept back to clean the answer.
    left = run.seconds_left
    seconds = min(seconds, left - min(0.03 * left, 0.5))
    limits = Limits(
        seconds,
        nodes,
        gap_for(search),
        start=start,
        trusts_start=trusts_start,
        prove=model.is_exact,
    )
    solution, point = search.solve(run.masters.master(program), program, limits)
    if solution.status is Status.UNBOUNDED:
        _prove_unbounded(search, model)
    if solution.x is not None and point is not None:
        _clean(search, model, solution.x, point)
    # A solver that finds no point although it was given one has proved nothing.
    if model.is_exact and (solution.bound < np.inf or search.best is None):
        search.raise_bound(solution.bound)
    return solution


def gap_for(search: Search) -> float:
    """The solver's gap is relative to the objective without its constant, which may be larger."""
    gap, best, offset = Limits().gap, search.best, search.program.offset
    if best is None or best.objective == offset:
        return 0.0 if offset else gap
    return gap * objective_size(search.program, best.objective) / abs(best.objective - offset)


def _clean(search: Search, model: ExactModel, lifted: Array, point: Point) -> None:
    """Solve over the scenarios that the binaries keep, since M magnifies their tolerance."""
    if search.offer(point) and search.program.integer.all():
        return
    switches, discarded = model.switches(lifted), []
    for chance in search.chances:
        mask = chance.weightless()
        if id(chance) in switches:
            scenarios, z = switches[id(chance)]
            mask[scenarios[z > 0.5]] = True
        else:
            mask[chance.discards(point.x)] = True
        discarded.append(mask)
    cleaned = solve_without(Pool(search), discarded, point.x)
    if search.offer(cleaned) and not search.is_better(search.best, cleaned):
        # Also when it is no better, for its duals.
        search.best = cleaned


def _prove_unbounded(search: Search, model: ExactModel) -> None:
    """The solver's word rests on the M, so find a feasible point and a direction from it."""
    program = model.program.with_cost(np.zeros(model.program.size))
    solution, point = search.solve(search.run.masters.master(program), program, Limits(prove=True))
    if solution.x is not None and point is not None:
        _clean(search, model, solution.x, point)
    if solution.status is not Status.INFEASIBLE:
        raise GaveUp("The solver calls the exact model unbounded, without proof.")
    if model.is_exact:
        search.raise_bound(solution.bound)
