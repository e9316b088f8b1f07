"""The engine carries out a task: it searches each part, and says what was proved."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ..formulations.lifting import Lifted, lifted
from ..formulations.margins import with_margins
from ..formulations.matching import with_matched_equalities
from ..guarantees.mixing import duals_at
from ..masters.highs import own_thread_pool
from ..methods.auto.cone_start import FACTORS
from ..running.clock import Clock
from ..running.log import Log, Step
from ..running.run import Run, Settings
from ..running.stops import Reason, Stop, Unbounded
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.state import Search
from .fresh import FreshCheck, backend_for
from .monitor import Monitor
from .outcome import Outcome, joined
from .routing import search_as_assessed
from .task import Hints, Task

# Shares of the tolerance by which chance rows and ordinary rows are eased, try by try. They stop
# short of 1 so that the answer passes the recount.
_EASINGS = ((0.9, 0.0), (0.9, 0.9))


def execute(
    task: Task,
    started: float | None = None,
    wants_any_point: bool = False,
    learned: Hints | None = None,
) -> Outcome:
    """With `wants_any_point` it stops at the first, and does not explain why there is none.

    Hints for a later task are written to `learned`.
    """
    options = task.options
    started = started or time.perf_counter()
    monitor = Monitor(options.method, task.sense, options.tee, options.progress, started)
    log = Log(_stop_at_an_answer if wants_any_point else monitor.step, monitor.progress)
    whole = Clock(started, np.inf if options.time_limit is None else started + options.time_limit)
    settings = Settings(
        options.weight, options.polish_iterations, options.size_limit, task.names, task.dual_rows
    )
    outcomes: list[Outcome] = []
    try:
        for place, part in enumerate(task.parts):
            waiting, own = len(task.parts) - place, task.on(part)
            log.shows_best = wants_any_point or waiting == 1
            log.solved_parts = sum(one.point.objective for one in outcomes if one.point)
            clock = Clock(started, whole.after_share(1 / waiting))
            rng = np.random.default_rng(options.seed)
            run = Run(backend_for(own.problem, options), rng, settings, clock, log)
            run.learned.update(task.hints.get(place, {}))
            with own_thread_pool():
                outcome = _attempt(run, own, explains=not wants_any_point)
                if outcome.status == "infeasible":
                    outcome = _within_tolerance(run, own, outcome)
            outcomes.append(outcome)
            whole.deadline -= clock.kept_back
            if learned is not None and FACTORS in run.learned:
                learned[place] = {FACTORS: run.learned[FACTORS]}
            if outcome.status == "userInterrupt":
                break
    finally:
        monitor.close()
    outcome = joined(outcomes, task.parts)
    return replace(
        outcome, solves=log.solves, seconds=time.perf_counter() - started, history=log.history
    )


def execute_one(task: Task, wants_any_point: bool = False) -> Outcome:
    """Carry out one task of several. An interrupt ends them all, and not only this one."""
    outcome = execute(task, wants_any_point=wants_any_point)
    if outcome.status == "userInterrupt":
        raise KeyboardInterrupt
    return outcome


def _stop_at_an_answer(step: Step) -> None:
    if step.best is not None:
        raise Stop(Reason.SATISFIED, "A point was found.")


def _attempt(run: Run, task: Task, explains: bool = False) -> Outcome:
    """Search the problem with its margins and in its lifted form, and map what is found back."""

    def rewritten(problem: Problem) -> Lifted:
        return lifted(with_margins(with_matched_equalities(problem)), run.masters.needs_tangents)

    size, unseen = task.problem.program.size, task.unseen
    whole = lift = for_tests = rewritten(task.problem)
    if unseen is not None:
        lift = for_tests = rewritten(unseen)
        # The answer must meet the ambiguity sets of all scenarios, which the candidates never see.
        pairs = list(zip(unseen.chances, task.problem.chances, strict=True))
        if any(own.count != stated.count for own, stated in pairs):
            chances = (own if own.count == stated.count else stated for own, stated in pairs)
            lift = rewritten(unseen.with_chances(chances))
    run = replace(run, masters=run.masters.fitted_to(lift.problem))
    run.log.phase, run.log.shown_objective = task.options.method, lift.objective
    # A warm start has seen the held-out scenarios.
    start = None if task.warm_start is None or unseen else lift.point(task.warm_start)
    search = Search(run, lift.problem, start=start)
    check = FreshCheck(task)
    stop = None
    search.explains = explains
    try:
        if for_tests is lift:
            search_as_assessed(search, task, check, search, lambda x: x)
        else:
            tested = search.on(for_tests.problem)
            search_as_assessed(search, task, check, tested, lambda x: lift.point(x[:size]))
    except Stop as early:
        stop = early
    except KeyboardInterrupt:
        stop = Stop(Reason.INTERRUPT, "The solve was interrupted.")

    status, message = _conclude(task, search, stop)
    best, evidence = search.best, None
    if isinstance(stop, Unbounded):
        best = None
        evidence = (stop.x[:size], stop.direction[:size])
    elif best is not None:
        duals = duals_at(search, best) if task.dual_rows is not None else None
        best = Point(best.x[:size], lift.objective(best.objective), duals, best.recourse)
    return Outcome(
        status,
        f"{message} {search.how_solved}".strip(),
        best,
        -np.inf if evidence else whole.objective(search.bound),
        None if search.closest is None else search.closest[:size],
        evidence,
        search.conflict,
        check.draws_with_recourse,
    )


def _within_tolerance(run: Run, task: Task, exact: Outcome) -> Outcome:
    """The rows cannot hold exactly. The model is infeasible only if they cannot nearly hold."""

    def attempt(shares: tuple[float, float]) -> Outcome:
        unseen = task.unseen and task.unseen.eased(*shares)
        outcome = _attempt(run, replace(task, problem=task.problem.eased(*shares), unseen=unseen))
        return replace(outcome, closest=exact.closest, conflict=exact.conflict)

    outcome = attempt((1.0, 1.0))
    if outcome.status == "infeasible":
        return replace(outcome, message=exact.message)
    for shares in _EASINGS if outcome.status in ("optimal", "feasible") else ():
        if (inside := attempt(shares)).point is not None:
            outcome = inside
            break
    if outcome.status in ("optimal", "feasible"):
        message = "No point meets the rows exactly. This one meets them within the tolerance."
        outcome = replace(outcome, status="feasible", message=message)
    return replace(outcome, bound=-np.inf)


def _conclude(task: Task, search: Search, stop: Stop | None) -> tuple[str, str]:
    if isinstance(stop, Unbounded):
        # Unbounded on the scenarios does not carry over to the true distribution.
        return "unbounded" if task.speaks_of_its_scenarios else "noSolution", str(stop)
    if search.is_infeasible and stop is None:
        # With recourse, the search may have found a scenario that has none.
        return "infeasible", search.why_no_answer if search.problem.stage else ""
    if search.best is not None and search.is_settled and not task.rests_on_draws:
        return "optimal", ""
    if stop is not None:
        return stop.reason.value, str(stop)
    if search.best is None:
        return "noSolution", search.why_no_answer
    return "feasible", search.why_unproved
