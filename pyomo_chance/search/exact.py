"""The exact mixed-integer model of any problem is solved here, from the best point known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.accuracy import objective_size, rounded
from ..algebra.arrays import Array
from ..formulations.bigm import ExactModel
from ..formulations.extensive import Copies
from ..formulations.switches import NoFiniteM
from ..masters.base import Limits, Solution, Status
from ..requirements import WithRecourse, write_exactly
from ..running.stops import GaveUp
from ..scenarios.point import Point
from .descent import descend
from .finish import solve_without
from .pool import Pool
from .probabilities import offer_with_shares
from .state import Search

# This share of the time that is left is kept back, to clean the solver's answer.
_SHARE_FOR_CLEANING = 0.05
# Cleaning seldom takes longer than this many seconds.
_SECONDS_FOR_CLEANING = 1.5
# Beyond this many scenarios, naming one that has no recourse takes too long.
_MOST_SCENARIOS_TRIED = 2_000
# The solver's probability may be this much above the share that its own binaries leave.
_INTEGER_SLACK = 1e-6


def empty_model(search: Search, uses_given_m: bool = False) -> ExactModel:
    guide = None if search.best is None else search.best.x
    names = search.run.settings.names
    return ExactModel(search.program, names, uses_given_m, search.clock.check_time, guide)


def exact_model(search: Search, uses_given_m: bool = False) -> ExactModel:
    """Unless it `uses_given_m` from the start, the user's M is only the last resort."""
    try:
        return write_exactly(search.requirements, empty_model(search, uses_given_m))
    except NoFiniteM:
        if uses_given_m or all(chance.big_m is None for chance in search.chances):
            raise
        return exact_model(search, uses_given_m=True)


def solve_exact(search: Search, model: ExactModel, limits: Limits) -> Solution:
    """Offer the answer, and record the bound if every M is proved."""
    left = search.clock.seconds_left
    seconds = min(limits.seconds, left - min(_SHARE_FOR_CLEANING * left, _SECONDS_FOR_CLEANING))
    start = None if search.best is None else model.start_from(search.best)
    gap = _gap_for(search)
    limits = replace(limits, seconds=seconds, gap=gap, start=start, prove=model.is_exact)
    solution, point = search.solve(model.program, limits, offers=False, returns_if_interrupted=True)
    if solution.x is not None and point is not None:
        point = _with_its_recourse(search, model, solution.x, point)
        is_feasible = offer_with_shares(search, point)
        is_whole = is_feasible and search.program.integer.all() and model.copies is None
        if solution.status is not Status.INTERRUPTED and not is_whole:
            _clean(search, model, solution.x, point)
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    # A solver that finds no point although it was given one has proved nothing.
    if limits.prove and (solution.bound < np.inf or search.best is None):
        search.raise_bound(solution.bound)
    if not model.is_exact:
        search.why_no_answer = "The given big_m is not proved large enough, so nothing is proved."
        search.why_unproved = search.why_no_answer
    if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED) and search.best is None:
        _name_a_scenario(search)
    if solution.status is Status.UNBOUNDED:
        _prove_unbounded(search, model)
    return solution


def _gap_for(search: Search) -> float:
    """The solver's gap is relative to the objective without its constant, which may be larger."""
    gap = Limits().gap
    best = search.best
    offset = search.program.offset
    if best is None or best.objective == offset:
        return 0.0 if offset else gap
    return gap * objective_size(search.program, best.objective) / abs(best.objective - offset)


def _with_its_recourse(search: Search, model: ExactModel, solved: Array, point: Point) -> Point:
    if model.copies is None:
        return point
    recourse = model.copies.recourse_in(rounded(model.program, solved))
    return search.requirement(WithRecourse).with_recourse(point, recourse)


def _clean(search: Search, model: ExactModel, solved: Array, point: Point) -> None:
    """Solve over the scenarios that the binaries keep, since M magnifies their tolerance."""
    discarded = []
    for chance in search.chances:
        mask = chance.weightless()
        given_up = model.given_up(chance, solved)
        mask[chance.discards(point.x) if given_up is None else given_up] = True
        discarded.append(mask)
    if (stage := search.problem.stage) is not None:
        # The solver's recourse is only some recourse, where no cost or budget presses on it.
        chosen = np.array([discarded[c] for c in stage.chances], bool).reshape(-1, stage.count).T
        offer_with_shares(search, search.requirement(WithRecourse).decided(point, chosen))
        return
    risks = {c: risk + _INTEGER_SLACK for c, risk in search.problem.risks_at(point.x).items()}
    fixed = search.on(search.problem.at_risks(risks)) if risks else search
    if fixed.is_plain:
        cleaned = solve_without(Pool(fixed, fixed.program), discarded, point.x)
    else:
        descend(fixed, point.x)
        cleaned = fixed.best
    if cleaned is not None:
        offer_with_shares(search, cleaned)


def _prove_unbounded(search: Search, model: ExactModel) -> None:
    """The solver's word rests on the M, so find a feasible point and a direction from it."""
    program = model.program.with_cost(np.zeros(model.program.size))
    solution, point = search.solve(program, Limits(prove=True), offers=False)
    if solution.x is not None and point is not None and search.is_plain:
        _clean(search, model, solution.x, point)
    if solution.status is not Status.INFEASIBLE:
        raise GaveUp("The solver calls the exact model unbounded. Bound its variables.")
    if model.is_exact:
        search.raise_bound(solution.bound)


def _name_a_scenario(search: Search) -> None:
    """The first whose ordinary rows fail, or whose cost is unbounded, whatever the first stage."""
    if (stage := search.problem.stage) is None or stage.means:
        return
    for scenario in np.flatnonzero(stage.weights)[:_MOST_SCENARIOS_TRIED]:
        alone = search.on(search.problem.with_only([]).on_stage(stage.on(np.array([scenario]))))
        assert alone.problem.stage is not None
        program = Copies(search.program, alone.problem.stage).program
        _, point = alone.solve(program.with_cost(np.zeros(program.size)), offers=False)
        if point is None:
            search.why_no_answer = stranding(stage.label(scenario))
            return
        # This raises the error that names an unbounded one.
        alone.completed(point)


def stranding(scenarios: str) -> str:
    return f"No first stage gives {scenarios} a recourse that meets the rows which must hold there."
