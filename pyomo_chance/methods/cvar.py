"""`cvar` solves the CVaR approximation, which is convex and stricter than the model."""

from ..algebra.accuracy import rounded
from ..errors import ModelError
from ..formulations.balls import as_cvar
from ..formulations.cvar import with_recourse_written_out
from ..requirements import WithRecourse
from ..search.cvar_cuts import cvar_point
from ..search.relaxation import bound_by_relaxation
from ..search.state import Search


def cvar(search: Search) -> None:
    if search.problem.nonconvex is not None and any(c.terms.curves for c in search.chances):
        raise ModelError(
            f'method="cvar" needs convex rows, and {search.problem.nonconvex} is not known to be '
            'convex. Use method="auto", "band" or "asm-1".'
        )
    if search.problem.stage is not None:
        limit = search.run.settings.size_limit
        search.requirement(WithRecourse).require_exact_fit(limit, 'method="cvar"')
    # Only the bound is taken: a point that meets the chance constraint need not meet the CVaR.
    bound_by_relaxation(search)
    if search.is_infeasible:
        return
    problem, copies = with_recourse_written_out(search.problem)
    point = cvar_point(search.on(problem.with_chances(map(as_cvar, problem.chances))))
    if point is not None and copies is not None:
        recourse = copies.recourse_in(rounded(problem.program, point.x))
        point = search.requirement(WithRecourse).with_recourse(search.own_part_of(point), recourse)
    if not search.offer(point):
        search.why_no_answer = (
            "The CVaR approximation, which is stricter than the model, is infeasible."
        )
