"""`big-m`: the exact model, started from the heuristic's answer."""

import numpy as np

from ..algebra.arrays import Array
from ..bounds.narrow_exact import solve_narrowed
from ..errors import warn
from ..formulations.bigm import require_exact_fit, warn_of_shortfalls
from ..masters.base import Solution, Status
from ..search.exact import exact_model, solve_exact
from ..search.state import Reason, Search, Stop
from .auto.default import quick_search


def big_m(search: Search) -> None:
    run = search.run
    require_exact_fit(search.chances, run.size_limit)
    run.phase = "start"
    quick_search(search)
    run.phase = "big-m"
    if search.is_infeasible:
        return
    if search.is_settled and run.big_m is None:
        return
    solution = solve_narrowed(search) if _is_derived(run.big_m) else _solve_as_given(search)
    if solution is None:
        return
    if (
        solution.status is Status.LIMIT
        and run.seconds_left < 1 + 0.05 * (run.deadline - run.started) < np.inf
    ):
        raise Stop(Reason.TIME, "The time limit was reached.")
    if solution.status is Status.FAILED:
        raise Stop(Reason.FAILURE, f"The exact model was not solved ({solution.message}).")


def _is_derived(limits: list[float | None] | None) -> bool:
    return all(limit is None for limit in limits or ())


def _solve_as_given(search: Search) -> Solution:
    limits = search.run.big_m
    model = exact_model(search, limits)
    if not (search.best and limits and _warn_if_cut_off(search, search.best.x, limits)):
        warn_of_shortfalls(model)
    solution = solve_exact(search, model)
    if not model.is_exact:
        search.note_unproved_big_m()
    return solution


def _warn_if_cut_off(search: Search, x: Array, limits: list[float | None]) -> bool:
    for chance, limit in zip(search.chances, limits, strict=True):
        violated = chance.above(x).scenarios
        if limit is None or not len(violated):
            continue
        misses = chance.terms.at(x)(chance.features.take(violated))
        misses = misses[(misses > limit) & ~chance.terms.has_fixed_coefficients]
        if len(misses):
            warn(
                f"big_m is too small for {chance.name}: it cuts off a feasible point, at which a "
                f"row misses by {misses.max():.6g}. Raise big_m, or leave it out."
            )
            return True
    return False
