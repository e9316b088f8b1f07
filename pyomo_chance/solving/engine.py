"""Carrying out a task: set up its search, and say what was proved."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from ..formulations.lifting import lifted
from ..formulations.margins import with_margins
from ..masters.highs import own_thread_pool
from ..recourse.two_stage import TwoStageSearch
from ..search.state import Conflict, Point, Reason, Run, Search, Step, Stop, Unbounded
from .fresh import backend_for
from .monitor import Monitor
from .routing import search_as_planned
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
    # Without an answer: the chance constraints and ordinary rows that seem to rule each other out.
    conflict: Conflict | None = None


def execute(task: Task, started: float | None = None, wants_any_point: bool = False) -> Outcome:
    """With `wants_any_point` it stops at the first, and does not explain why there is none."""
    options, started = task.options, started or time.perf_counter()
    monitor = Monitor(options.method, task.sense, options.tee, options.progress)
    run = Run(
        backend_for(task.problem, options),
        np.random.default_rng(options.seed),
        started,
        deadline=np.inf if options.time_limit is None else started + options.time_limit,
        weight=options.weight,
        polish_iterations=options.polish_iterations,
        size_limit=options.size_limit,
        big_m=task.big_m,
        name_of=lambda i: task.names[i] if i < len(task.names) else "a nonlinear term or a margin",
        dual_rows=task.dual_rows,
        explains=not wants_any_point,
        on_step=_stop_at_an_answer if wants_any_point else monitor.step,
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


def _stop_at_an_answer(step: Step) -> None:
    if step.best is not None:
        raise Stop(Reason.TIME, "A point was found.")


def _attempt(run: Run, task: Task) -> Outcome:
    """Search the problem in its lifted form, and map what is found back."""
    method, needs_tangents = task.options.method, run.masters.needs_tangents
    size = task.problem.program.size
    whole = lifted(with_margins(task.problem), needs_tangents)
    blind = None if task.blind is None else lifted(with_margins(task.blind), needs_tangents)
    lift, stop = blind or whole, None
    task = replace(task, problem=whole.problem, blind=None if blind is None else blind.problem)
    run.masters, run.phase = run.masters.fitted_to(lift.problem), method
    run.shown_objective = lift.objective
    # A warm start has seen the held-out scenarios.
    if task.warm_start is not None and blind is None:
        run.warm_start = lift.point(task.warm_start)
    search = (Search if lift.problem.stage is None else TwoStageSearch)(run, lift.problem)
    try:
        search_as_planned(search, task, size)
    except Stop as early:
        stop = early
    except KeyboardInterrupt:
        stop = Stop(Reason.INTERRUPT, "The solve was interrupted.")
    status, message = _conclude(task, search, stop)
    message = f"{message.strip()} {search.remark}".strip()
    best = search.best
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
