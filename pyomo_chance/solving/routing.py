"""A task's method is run here under its constraints' assessors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..algebra.arrays import Array
from ..formulations.lifting import lifted
from ..formulations.margins import with_margins
from ..guarantees import scenario
from ..guarantees.correction import solve_and_correct
from ..guarantees.free_probability import solve_and_test
from ..guarantees.holdout import Certification
from ..methods import run_method
from ..scenarios.point import Point
from ..search.probabilities import offer_with_shares
from ..search.relaxation import bound_by_relaxation
from ..search.state import Search
from .assessors import FreshDraws, Holdout, Importance, ScenarioBound
from .fresh import FreshCheck
from .importance import RareSearch
from .task import Task

# With 95% confidence, a risk that no draw shows is below this many failures among the draws.
_UNSEEN_FAILURES = 3


def search_as_assessed(
    search: Search,
    task: Task,
    check: FreshCheck,
    tested: Search,
    carried_over: Callable[[Array], Array],
) -> None:
    """The last two arguments are those of a `Certification`."""
    method = partial(run_method, task.options.method)
    without_guarantee = partial(_without_guarantee, task=task, method=method, check=check)
    if tests := {c: assessor.test for c, assessor in task.assessed_by(Holdout).items()}:
        _bound_without_scenarios(search, task)
        if search.is_infeasible:
            return
        checked = list(task.assessed_by(FreshDraws))
        certification = Certification(
            search, tested, carried_over, tests, without_guarantee, checked
        )
        if tests.keys() & search.problem.probability_columns.keys():
            certification.with_variable_probabilities(method)
        else:
            certification.by_sequence(None if task.options.method == "auto" else method)
    elif task.assessed_by(ScenarioBound):
        scenario.solve_within_bound(search, method)
    else:
        if task.rests_on_draws:
            _bound_without_scenarios(search, task)
        if search.is_infeasible:
            return
        if task.assessed_by(Importance):
            RareSearch(search, task, check).run(method)
        else:
            without_guarantee(search)


def _bound_without_scenarios(search: Search, task: Task) -> None:
    """Only what no sample has shaped holds under the true distribution."""
    if task.has_sampled_means:
        return
    exact = [c for c, assessor in enumerate(task.assessors) if assessor.route == "cone"]
    stated = search.problem
    if task.unseen is not None:
        # The search has the means of the training scenarios, and the report those of all.
        stated = lifted(with_margins(task.problem), search.masters.needs_tangents).problem
    bare = search.on(stated.with_only(exact))
    bound_by_relaxation(bare)
    if bare.is_infeasible or not task.changed_rows:
        search.raise_bound(bare.bound)


def _without_guarantee(
    search: Search, task: Task, method: Callable[[Search], None], check: FreshCheck
) -> None:
    checked = list(task.assessed_by(FreshDraws))
    if search.problem.probability_columns.keys() & set(checked):

        def limits_at(x: Array) -> dict[int, float]:
            # Where no draw fails, the risk may still be that of a few.
            return {c: max(own.found, _UNSEEN_FAILURES / own.draws) for c, own in check(x).items()}

        def offer(point: Point, limits: dict[int, float]) -> None:
            offer_with_shares(search, point, limits, waived=checked)

        solve_and_test(search, search.problem, method, limits_at, offer)
    elif checked:
        solve_and_correct(search, method, checked, check)
    elif task.rests_on_draws:
        # What is proved on the draws stays with this other search.
        on_draws = search.in_place_of(search.problem)
        try:
            method(on_draws)
        finally:
            search.why_no_answer = "No point meets the constraints on the draws."
            search.take_notes_from(on_draws)
            search.offer(on_draws.best)
    else:
        method(search)
