"""Carrying out a task: search under its guarantee, and say what was proved."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..guarantees import holdout, scenario
from ..masters.backend import Backend
from ..masters.highs import own_thread_pool
from ..methods import METHODS
from ..search.relaxation import relaxation
from ..search.state import Point, Reason, Run, Search, Step, Stop, Unbounded
from .monitor import Monitor
from .task import Task

# Shares of the tolerance by which chance rows and ordinary rows are eased, try by try. They stop
# short of 1 so that the answer passes the recount.
_EASINGS = ((0.9, 0.0), (0.9, 0.9))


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


def execute(task: Task, started: float | None = None) -> Outcome:
    options, started = task.options, started or time.perf_counter()
    monitor = Monitor(options.method, task.sense, options.tee, options.progress)
    run = Run(
        Backend(options.solver, dict(options.solver_options or {}), task.problem),
        np.random.default_rng(options.seed),
        started,
        deadline=np.inf if options.time_limit is None else started + options.time_limit,
        weight=options.weight,
        polish_iterations=options.polish_iterations,
        size_limit=options.size_limit,
        big_m=task.big_m,
        name_of=task.names.__getitem__ if task.names else str,
        dual_rows=task.dual_rows,
        # A warm start has seen the held-out scenarios.
        warm_start=task.warm_start if task.blind is None else None,
        on_step=monitor.step,
        on_progress=monitor.progress,
        phase=options.method,
    )
    try:
        with own_thread_pool():
            search, stop = _attempt(run, task)
            if search.is_infeasible and stop is None:
                search, stop = _within_tolerance(search, task)
    finally:
        monitor.close()
    status, message = _conclude(task, search, stop)
    return Outcome(
        status,
        message,
        search.best,
        search.bound,
        search.closest,
        run.solves,
        time.perf_counter() - started,
        run.history,
        (stop.x, stop.direction) if isinstance(stop, Unbounded) else None,
    )


def _attempt(run: Run, task: Task) -> tuple[Search, Stop | None]:
    search = Search(run, task.blind or task.problem)
    try:
        if task.blind is not None:
            _by_holdout(search, task)
        elif task.confidences:
            _by_scenario_bound(search, task)
        else:
            METHODS[task.options.method](search)
    except Stop as stop:
        return search, stop
    except KeyboardInterrupt:
        return search, Stop(Reason.INTERRUPT, "The solve was interrupted.")
    return search, None


def _within_tolerance(exact: Search, task: Task) -> tuple[Search, Stop | None]:
    """The rows cannot hold exactly. The model is infeasible only if they cannot nearly hold."""

    def attempt(shares: tuple[float, float]) -> tuple[Search, Stop | None]:
        blind = task.blind and task.blind.eased(*shares)
        eased = replace(task, problem=task.problem.eased(*shares), blind=blind)
        search, stop = _attempt(exact.run, eased)
        search.closest = exact.closest if search.closest is None else search.closest
        return search, stop

    search, stop = attempt((1.0, 1.0))
    if search.is_infeasible:
        return search, stop
    for shares in _EASINGS if stop is None else ():
        inside, inside_stop = attempt(shares)
        if inside.best is not None:
            search, stop = inside, inside_stop
            break
    search.bound = -np.inf
    search.caveat = "No point meets the rows exactly. This one meets them within the tolerance."
    return search, stop


def _relaxation_bound(search: Search, task: Task) -> float:
    """The bound without scenarios, which holds under any distribution."""
    bare = search.on(task.problem.with_chances(()))
    try:
        relaxation(bare)
    except Stop as stop:
        if stop.reason is Reason.TIME:
            raise
    return bare.bound


def _by_holdout(search: Search, task: Task) -> None:
    bound = _relaxation_bound(search, task)
    if bound == np.inf or not task.changed_rows:
        search.raise_bound(bound)
    if not search.is_infeasible:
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
        return "unbounded" if task.plan is None else "noSolution", str(stop)
    if search.is_infeasible and stop is None:
        return "infeasible", "The model is infeasible."
    if search.best is not None and search.is_settled:
        return "optimal", ""
    if stop is not None:
        return stop.reason.value, str(stop)
    return ("noSolution", search.message) if search.best is None else ("feasible", search.caveat)
