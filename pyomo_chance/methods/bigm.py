"""`big-m` solves the exact model, started from the answer of a quick search."""

from ..algebra.arrays import Array
from ..bounds.narrow_exact import solve_narrowed
from ..errors import warn
from ..formulations.bigm import warn_of_shortfalls
from ..masters.base import Limits, Solution, Status
from ..running.stops import GaveUp, OutOfTime
from ..search.exact import exact_model, solve_exact
from ..search.state import Search
from .auto.default import quick_search


def big_m(search: Search) -> None:
    search.masters.require_exact(search.problem, 'method="big-m"')
    for requirement in search.requirements:
        requirement.require_exact_fit(search.run.settings.size_limit, 'method="big-m"')
    if not any(requirement.why_only_exact for requirement in search.requirements):
        search.log.phase = "start"
        quick_search(search)
    search.log.phase = "big-m"
    is_given = any(chance.big_m is not None for chance in search.chances)
    if search.is_infeasible or (search.is_settled and not is_given):
        return
    if search.problem.stage is not None:
        search.how_solved = "The extensive form was solved."
    solution = _solve_as_given(search) if is_given else solve_narrowed(search, Limits())
    if solution is None:
        return
    if solution.status is Status.LIMIT and search.clock.has_time_limit:
        raise OutOfTime
    if solution.status is Status.FAILED:
        raise GaveUp(f"The exact model was not solved ({solution.message}).")


def _solve_as_given(search: Search) -> Solution:
    model = exact_model(search, uses_given_m=True)
    if not (search.best and _warn_if_cut_off(search, search.best.x)):
        warn_of_shortfalls(model)
    return solve_exact(search, model, Limits())


def _warn_if_cut_off(search: Search, x: Array) -> bool:
    for chance in search.problem.first_stage().chances:
        violated = chance.above(x).scenarios
        if chance.big_m is None or not len(violated):
            continue
        misses = chance.terms.at(x)(chance.features.take(violated))
        misses = misses[(misses > chance.big_m) & ~chance.terms.has_fixed_coefficients]
        if len(misses):
            warn(
                f"big_m is too small for {chance.name}: it cuts off a feasible point, at which a "
                f"row misses by {misses.max():.6g}. Raise big_m, or leave it out."
            )
            return True
    return False
