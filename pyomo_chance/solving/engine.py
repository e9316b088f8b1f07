"""Carrying out a task: search under its guarantee, and say what was proved."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..errors import SolverError
from ..formulations.lifting import lifted
from ..guarantees import holdout, scenario
from ..guarantees.correction import solve_and_correct
from ..guarantees.free_probability import certify_free_probabilities, solve_and_test
from ..masters.backend import Backend
from ..masters.highs import own_thread_pool
from ..methods import METHODS
from ..methods.free_probability import auto_with_free_probabilities, big_m_with_free_probabilities
from ..recourse.policy import decided, recourse_of
from ..recourse.solve import method_for_recourse
from ..recourse.two_stage import TwoStageSearch
from ..scenarios.problem import Problem
from ..search.relaxation import bound_with_integers, continuous_relaxation
from ..search.state import Conflict, Point, Reason, Run, Search, Step, Stop, Unbounded
from .monitor import Monitor
from .options import Options
from .task import Task

# Shares of the tolerance by which chance rows and ordinary rows are eased, try by try. They stop
# short of 1 so that the answer passes the recount.
_EASINGS = ((0.9, 0.0), (0.9, 0.9))
_WITH_FREE_PROBABILITIES = {
    "auto": auto_with_free_probabilities,
    "big-m": big_m_with_free_probabilities,
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solve claims, for the gate to check. Objective and bound are minimised."""

    # The name of a Pyomo termination condition.
    status: str
    message: str
    point: Point | None
    bound: float
    closest: Array | None
    solves: int
    seconds: float
    history: list[Step]
    # For an unbounded model: a feasible point, and a direction in which it improves for ever.
    evidence: tuple[Array, Array] | None = None
    # Without an answer: the chance constraints and ordinary rows that seem to rule each other out.
    conflict: Conflict | None = None


def recourse_at(problem: Problem, options: Options, x: Array) -> Array:
    """Each scenario's recourse at these first-stage values."""
    run = Run(_backend(problem, options), np.random.default_rng(options.seed), time.perf_counter())
    try:
        with own_thread_pool():
            return decided(recourse_of(problem, run), x)
    except Stop as stop:
        raise SolverError(str(stop)) from None


def _backend(problem: Problem, options: Options) -> Backend:
    return Backend(options.solver, dict(options.solver_options or {}), problem)


def execute(task: Task, started: float | None = None) -> Outcome:
    options, started = task.options, started or time.perf_counter()
    monitor = Monitor(options.method, task.sense, options.tee, options.progress)
    run = Run(
        _backend(task.problem, options),
        np.random.default_rng(options.seed),
        started,
        deadline=np.inf if options.time_limit is None else started + options.time_limit,
        weight=options.weight,
        polish_iterations=options.polish_iterations,
        size_limit=options.size_limit,
        big_m=task.big_m,
        name_of=lambda i: task.names[i] if i < len(task.names) else "a nonlinear term",
        dual_rows=task.dual_rows,
        on_step=monitor.step,
        on_progress=monitor.progress,
    )
    try:
        with own_thread_pool():
            outcome = _attempt(run, task)
            return (
                _within_tolerance(run, task, outcome) if outcome.status == "infeasible" else outcome
            )
    finally:
        monitor.close()


def _attempt(run: Run, task: Task) -> Outcome:
    """Search the problem in its lifted form, and map what is found back."""
    method, needs_tangents = task.options.method, run.masters.needs_tangents
    whole = lifted(task.problem, needs_tangents)
    blind = None if task.blind is None else lifted(task.blind, needs_tangents)
    lift, stop = blind or whole, None
    task = replace(task, problem=whole.problem, blind=None if blind is None else blind.problem)
    run.masters, run.phase = run.masters.fitted_to(lift.problem), method
    run.shown_objective = lift.objective
    # A warm start has seen the held-out scenarios.
    if task.warm_start is not None and blind is None:
        run.warm_start = lift.point(task.warm_start)
    search = (Search if lift.problem.stage is None else TwoStageSearch)(run, lift.problem)
    try:
        if blind is not None:
            _by_holdout(search, task)
        elif task.confidences:
            _by_scenario_bound(search, task)
        else:
            _solve(search, task, lift.size)
    except Stop as early:
        stop = early
    except KeyboardInterrupt:
        stop = Stop(Reason.INTERRUPT, "The solve was interrupted.")
    if isinstance(search, TwoStageSearch):
        _decide(search)
    status, message = _conclude(task, search, stop)
    message = f"{message.strip()} {search.remark}".strip()
    best, size = search.best, lift.size
    return Outcome(
        status,
        message,
        best and replace(best, x=best.x[:size], objective=lift.objective(best.objective)),
        whole.objective(search.bound),
        None if search.closest is None else search.closest[:size],
        run.solves,
        time.perf_counter() - run.started,
        run.history,
        (stop.x[:size], stop.direction[:size]) if isinstance(stop, Unbounded) else None,
        search.conflict,
    )


def _method_named(name: str) -> Callable[[Search], None]:
    def method(search: Search) -> None:
        if isinstance(search, TwoStageSearch):
            try:
                method_for_recourse(name)(search)
            finally:
                _decide(search)
        elif search.problem.has_free_probabilities:
            _WITH_FREE_PROBABILITIES[name](search)
        else:
            METHODS[name](search)

    return method


def _decide(search: TwoStageSearch) -> None:
    """Like the recount, this is not cut short by the clock."""
    deadline, search.run.deadline = search.run.deadline, np.inf
    search.decide_best()
    search.run.deadline = deadline


def _solve(search: Search, task: Task, size: int) -> None:
    """Without a guarantee. The model's own variables are the first `size` columns."""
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


def fresh_risks(task: Task, x: Array) -> Array:
    """The share of the fresh draws in which each checked constraint fails."""
    fresh, tolerance, risks = task.routes.fresh, task.options.tolerance, []
    assert fresh is not None
    stage = fresh.stage
    recourse = None if stage is None else recourse_at(fresh, task.options, x)
    for c in task.routes.of_kind("checked"):
        chance = fresh.chances[c]
        if stage is not None and recourse is not None and c in stage.chances:
            misses = stage.misses(chance.terms, x, recourse)
            failing = np.flatnonzero((misses > tolerance).any(axis=1))
        else:
            failing = chance.recount(x, tolerance)[0]
        risks.append(chance.mass_of(failing).sum() / chance.total_mass)
    return np.array(risks)


def _within_tolerance(run: Run, task: Task, exact: Outcome) -> Outcome:
    """The rows cannot hold exactly. The model is infeasible only if they cannot nearly hold."""

    def attempt(shares: tuple[float, float]) -> Outcome:
        blind = task.blind and task.blind.eased(*shares)
        outcome = _attempt(run, replace(task, problem=task.problem.eased(*shares), blind=blind))
        return replace(outcome, closest=exact.closest, conflict=exact.conflict)

    run.explains = False
    outcome = attempt((1.0, 1.0))
    if outcome.status == "infeasible":
        return outcome
    for shares in _EASINGS if outcome.status in ("optimal", "feasible") else ():
        if (inside := attempt(shares)).point is not None:
            outcome = inside
            break
    if outcome.status in ("optimal", "feasible"):
        message = "No point meets the rows exactly. This one meets them within the tolerance."
        outcome = replace(outcome, status="feasible", message=message)
    return replace(outcome, bound=-np.inf)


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
        holdout.certify(search, task.training, task.confidences, candidate)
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
        certify_free_probabilities(search, task.training, task.confidences, solver)
    else:
        method = None if task.options.method == "auto" else METHODS[task.options.method]
        holdout.certify(search, task.training, task.confidences, method)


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


def _conclude(task: Task, search: Search, stop: Stop | None) -> tuple[str, str]:
    if stop is not None and stop.reason is Reason.UNBOUNDED:
        search.best, search.bound = None, -np.inf
        # Unbounded on the scenarios does not carry over to the true distribution.
        is_proved = task.plan is None and not task.routes.is_sampled
        return "unbounded" if is_proved else "noSolution", str(stop)
    if search.is_infeasible and stop is None:
        return (
            "infeasible",
            f"The model is infeasible. {search.message if search.problem.stage else ''}",
        )
    if search.best is not None and search.is_settled and not task.routes.is_sampled:
        return "optimal", ""
    if stop is not None:
        return stop.reason.value, str(stop)
    return ("noSolution", search.message) if search.best is None else ("feasible", search.caveat)
