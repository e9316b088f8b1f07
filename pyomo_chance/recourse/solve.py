"""Choosing between decomposition and the extensive form."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import rounded
from ..formulations.extensive import extensive_form, extensive_size, require_extensive_fit
from ..formulations.switches import NoFiniteM
from ..masters.base import LicenceLimit, Limits, Status
from ..methods import METHODS
from ..methods.auto.default import quickest_search
from ..search.state import GaveUp, Reason, Search, Stop
from .decomposition import Decomposition, stranding
from .free_probability import decompose_with_free_probabilities
from .linear import why_not_linear
from .policy import recourse_of
from .two_stage import TwoStageSearch

# An extensive form of up to this size is tried for a proof, with so many nodes and so much work.
_CHEAP, _NODES, _WORK = 20_000, 1_000, 3_000.0
# Where `auto` has no other way, the extensive form gets this share of `size_limit`, and without a
# time limit it stops after this much work once it has a point.
_SHARE_OF_THE_LIMIT, _MOST_WORK = 0.05, 120_000.0
# Given time, or without any point, it is tried up to this size.
_WORTH_A_TRY = 1e6
_MOST_SCENARIOS_TRIED = 2_000


def method_for_recourse(
    name: str, may_save: bool = True, is_quick: bool = False
) -> Callable[[Search], None]:
    def method(search: Search) -> None:
        assert isinstance(search, TwoStageSearch)
        run, obstacle = search.run, why_not_linear(search.problem)
        if name == "big-m" or obstacle is not None:
            is_asked = name == "big-m"
            why = (
                'method="big-m" takes the extensive form'
                if is_asked
                else f"Since {obstacle}, it takes the extensive form"
            )
            require_extensive_fit(
                search.problem, run.size_limit * (1 if is_asked else _SHARE_OF_THE_LIMIT), why
            )
            search.remark = "The extensive form was solved" + (
                "." if is_asked else f", since {obstacle}."
            )
            has_no_end = is_asked or np.isfinite(run.deadline)
            _solve_extensive(search, Limits(work=np.inf if has_no_end else _MOST_WORK))
            return
        choosers = [quickest_search] * (name == "auto") + [METHODS[name]]
        if search.problem.has_free_probabilities:
            decompose_with_free_probabilities(search)
        else:
            Decomposition(search, choosers, may_save, is_quick).run()
        if name == "auto" and not is_quick and not search.is_settled:
            size, has_time = extensive_size(search.problem), np.isfinite(run.deadline)
            most = _WORTH_A_TRY if has_time or search.best is None else _CHEAP
            if size <= most and run.masters.takes_integers:
                with suppress(NoFiniteM, GaveUp, LicenceLimit):
                    _solve_extensive(
                        search, Limits() if has_time else Limits(nodes=_NODES, work=_WORK)
                    )
        if search.best is None and not search.message:
            search.message = "No choice of scenarios to give up let the others find a recourse."

    return method


def _solve_extensive(search: TwoStageSearch, limits: Limits) -> None:
    run, stage = search.run, search.stage
    run.phase = "extensive"
    form = extensive_form(search.problem, run.name_of, run.big_m, run.check_clock)
    program, first = form.model.program, search.on(search.first_stage([]))
    # A little time is kept back to work the recourse out.
    seconds = run.seconds_left - min(0.1 * run.seconds_left, 2.0)
    limits = replace(limits, seconds=seconds, prove=form.model.is_exact)
    solution, point = first.solve(run.masters.master(program), program, limits, offers=False)
    if solution.x is not None and point is not None:
        x = rounded(program, solution.x)
        recourse, chosen = (
            np.full((stage.count, stage.size), np.nan),
            np.ones((stage.count, len(form.switches)), bool),
        )
        recourse[form.scenarios] = x[form.copies]
        for c, switches in enumerate(form.switches):
            chosen[form.scenarios, c] = x[switches] > 0.5
        search.offer_with(point, recourse)
        if solution.status is not Status.INTERRUPTED:
            # The solver's recourse is only some recourse, where no cost or budget presses on it.
            before, search.best = search.best, None
            try:
                search.offer_decided(point, chosen)
            finally:
                if search.best is None or search.is_better(before, search.best):
                    search.best = before
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if form.model.is_exact and (solution.bound < np.inf or search.best is None):
        search.raise_bound(solution.bound)
    if not form.model.is_exact:
        search.note_unproved_big_m()
    if solution.status is Status.LIMIT and np.isfinite(run.deadline):
        raise Stop(Reason.TIME, "The time limit was reached.")
    if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED) and search.best is None:
        _name_a_scenario(search)
    if solution.status in (Status.FAILED, Status.UNBOUNDED):
        raise GaveUp(
            f"The extensive form was not solved ({solution.message}). Bound its variables."
        )


def _name_a_scenario(search: TwoStageSearch) -> None:
    """The first whose ordinary rows fail, or whose cost is unbounded, whatever the first stage."""
    run, stage = search.run, search.stage
    for scenario in np.flatnonzero(stage.weights)[:_MOST_SCENARIOS_TRIED]:
        alone = replace(stage.on(np.array([scenario])), chances=())
        problem = replace(search.problem, chances=(), stage=alone)
        program = extensive_form(problem, run.name_of).model.program
        bare = program.with_cost(np.zeros(program.size))
        _, point = search.on(search.first_stage([])).solve(
            run.masters.master(bare), bare, offers=False
        )
        if point is None:
            search.message = stranding(alone.label(0))
            return
        # This raises the error that names an unbounded one.
        recourse_of(problem, run).cheapest(point.x, np.zeros(1, dtype=int), np.zeros((1, 0), bool))
