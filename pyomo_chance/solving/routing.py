"""Running a task's method under its guarantee, or on its distributions' routes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array
from ..guarantees import holdout, scenario
from ..guarantees.correction import solve_and_correct
from ..guarantees.free_probability import certify_free_probabilities, solve_and_test
from ..methods import METHODS
from ..methods.free_probability import auto_with_free_probabilities, big_m_with_free_probabilities
from ..methods.wasserstein import auto_with_balls, big_m_with_balls, cvar_with_balls
from ..recourse.solve import method_for_recourse
from ..recourse.two_stage import TwoStageSearch
from ..search.relaxation import bound_with_integers, continuous_relaxation
from ..search.state import Reason, Search, Stop
from .fresh import fresh_risks
from .task import Task

_WITH_FREE_PROBABILITIES = {
    "auto": auto_with_free_probabilities,
    "big-m": big_m_with_free_probabilities,
}
_WITH_BALLS = {"auto": auto_with_balls, "big-m": big_m_with_balls, "cvar": cvar_with_balls}


def search_as_planned(search: Search, task: Task, size: int) -> None:
    """The model's own variables are the first `size` columns."""
    try:
        if task.blind is not None:
            _by_holdout(search, task)
        elif task.confidences:
            _by_scenario_bound(search, task)
        else:
            _without_guarantee(search, task, size)
    finally:
        if isinstance(search, TwoStageSearch):
            _decide(search)


def _method_named(name: str) -> Callable[[Search], None]:
    def method(search: Search) -> None:
        if isinstance(search, TwoStageSearch):
            try:
                method_for_recourse(name)(search)
            finally:
                _decide(search)
        elif search.problem.has_free_probabilities:
            _WITH_FREE_PROBABILITIES[name](search)
        elif search.problem.has_balls:
            _WITH_BALLS[name](search)
        else:
            METHODS[name](search)

    return method


def _decide(search: TwoStageSearch) -> None:
    """Like the recount, this is not cut short by the clock."""
    deadline, search.run.deadline = search.run.deadline, np.inf
    search.decide_best()
    search.run.deadline = deadline


def _without_guarantee(search: Search, task: Task, size: int) -> None:
    routes, checked = task.routes, task.routes.of_kind("checked")
    method = _method_named("socp" if routes.of_kind("cone") else task.options.method)
    if not routes.is_sampled:
        method(search)
        return
    # Only what the draws have not shaped can be proved.
    bound = -np.inf if routes.has_sampled_means else _relaxation_bound(search, task)
    try:
        if bound == np.inf:
            return
        if routes.fresh is None:
            method(search)
        elif search.problem.has_free_probabilities:

            def limits(x: Array) -> dict[int, float]:
                return dict(zip(checked, fresh_risks(task, x[:size]).tolist(), strict=True))

            solve_and_test(search, search.problem, method, limits)
        else:
            counts = np.array([routes.fresh.chances[c].count for c in checked])
            solve_and_correct(
                search, method, checked, counts, lambda x: fresh_risks(task, x[:size])
            )
    finally:
        if search.is_infeasible:
            search.message = "No point meets the constraints on the draws."
        search.bound = -np.inf
        search.raise_bound(bound)


def _relaxation_bound(search: Search, task: Task) -> float:
    """The bound without scenarios, which holds under any distribution."""
    bare = search.on(task.problem.with_chances(()))
    try:
        if continuous_relaxation(bare) is not None and bare.program.is_discrete:
            bound_with_integers(bare)
    except Stop as stop:
        if stop.reason is Reason.TIME:
            raise
    return bare.bound


def _by_holdout(search: Search, task: Task) -> None:
    if isinstance(search, TwoStageSearch):
        # The test speaks of scenarios that can be served, so none may be given up to save cost.
        candidate = method_for_recourse(task.options.method, may_save=False, is_quick=True)
        holdout.certify(search, task.training, task.tests, candidate)
        if search.best is None and search.stranded:
            search.message = (
                f"The candidates leave {search.stranded} no recourse that meets the ordinary "
                "constraints. Let those be met at a cost, or state them as a chance constraint."
            )
        return
    bound = _relaxation_bound(search, task)
    if bound == np.inf or not task.changed_rows:
        search.raise_bound(bound)
    if search.is_infeasible:
        return
    if search.problem.has_free_probabilities:
        solver = _method_named(task.options.method)
        certify_free_probabilities(search, task.tests, solver)
    else:
        method = None if task.options.method == "auto" else METHODS[task.options.method]
        holdout.certify(search, task.training, task.tests, method)


def _by_scenario_bound(search: Search, task: Task) -> None:
    deadline = search.run.deadline
    # Time is kept back for the last step, without which nothing is certified.
    search.run.deadline -= min(0.1 * search.run.seconds_left, 1.0)
    try:
        METHODS[task.options.method](search)
    finally:
        search.run.deadline = deadline + 0.5
        scenario.make_optimal_for_kept(search)
    if search.is_infeasible:
        # Infeasible under a cautious budget is not infeasible.
        search.bound = -np.inf
        search.raise_bound(_relaxation_bound(search, task))
        search.message = (
            "No point meets the budget that the guarantee allows. Bring more scenarios."
        )
