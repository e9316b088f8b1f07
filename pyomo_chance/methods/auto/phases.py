"""`auto`: several starts, local search, and the exact model where that is small.

Without a time limit every phase is bounded by counted work, so a seed fixes the answer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...algebra.arrays import Array
from ...algebra.program import Rows
from ...formulations.bigm import NoFiniteM, exact_size
from ...formulations.quantiles import quantile_rows, worst_constants
from ...masters.base import LicenceLimit, Status
from ...scenarios.problem import Problem
from ...search.band_rows import band_point
from ...search.exact import exact_model, solve_exact
from ...search.finish import finish_continuous, finish_exactly, in_focus
from ...search.neighbourhood import search_neighbourhood
from ...search.pool import Pool
from ...search.rebalance import rebalance
from ...search.recovery import recover
from ...search.relaxation import relaxation
from ...search.state import Point, Search
from ...search.swaps import Swapper
from ..cvar import cvar_point
from ..paper.active_set import ActiveSet, active_set

# Up to this many scenarios, ASM-1 and CVaR are among the starts.
_SMALL = 20_000
# Work for the local search on few scenarios, and on many, where a swap gains far less.
_LOCAL_WORK, _LOCAL_WORK_IF_LARGE = 800.0, 20.0


def auto(search: Search) -> None:
    with _with_quantile_rows(search) as reduced:
        _search_thoroughly(reduced, search.problem)
    if search.best is None and search.closest is None and search.chances:
        # Infeasibility was proved without a search, but the user still wants to know by how much.
        _recover(search, effort=0.2)


def quick_search(search: Search) -> None:
    """One start and a short descent."""
    with _with_quantile_rows(search) as reduced:
        if _first_answer(reduced) and reduced.best is not None:
            _walk_staircases(reduced)
            _improve(reduced, reduced.best.x, work=100.0)


@contextmanager
def _with_quantile_rows(search: Search) -> Iterator[Search]:
    """The search with valid quantile rows, and without the constraints that those settle."""
    rows: list[Rows] = []
    remaining = []
    for chance in search.chances:
        if not chance.is_void:
            tails = worst_constants(chance, search.program.size)
            rows.append(quantile_rows(chance, tails))
            remaining += [chance] * (chance.is_joint or not tails)
    if len(remaining) == len(search.chances) and not any(map(len, rows)):
        yield search
        return
    problem = search.problem.with_program(search.program.with_rows(*rows)).with_chances(remaining)
    reduced = Search(search.run, problem, search.parent)
    try:
        yield reduced
    finally:
        search.raise_bound(reduced.bound)
        search.closest, search.message = reduced.closest, reduced.message
        accepted = search.offer(reduced.best)
    if reduced.best is not None and not accepted:
        # The solver's tolerance let a quantile row slip.
        finish_exactly(search, reduced.best.x)


def _search_thoroughly(search: Search, stated: Problem) -> None:
    if not _first_answer(search):
        return
    is_small = search.problem.most_scenarios <= _SMALL
    if _exact_is_cheap(search):
        _prove(search, nodes=300)
    if not search.is_settled:
        _walk_staircases(search)
    if is_small and not search.is_settled:
        _other_starts(search, stated)
    if search.best is not None and not search.is_settled:
        _improve(
            search,
            search.best.x,
            _LOCAL_WORK if is_small else _LOCAL_WORK_IF_LARGE,
            wander=is_small,
        )
    # On many scenarios, continuous variables absorb what a change of discards could gain.
    has_steps = search.program.is_discrete and (is_small or search.program.integer.all())
    if search.best is not None and has_steps and not search.is_settled:
        _neighbourhoods(search, size=25, nodes=200, rounds=3)
    if np.isfinite(search.run.deadline) and not search.is_settled:
        _use_the_time(search)
    if search.best is None and not search.is_infeasible:
        search.message = "No start, and no recovery from one, met every chance constraint."
        if not search.chances:
            search.message = (
                "The solver found no feasible point, which in a nonconvex model proves nothing."
            )


def _first_answer(search: Search) -> bool:
    """The relaxation and the band, then recovery. Returns whether there is more to do."""
    run = search.run
    run.phase = "relaxation"
    point = relaxation(search)
    if point is None or search.is_settled or search.best is not None:
        return False
    if all(chance.keeps_all for chance in search.chances):
        pool = Pool(search)
        if search.offer(pool.settle(pool.nothing_discarded())):
            return False
        if search.is_infeasible:
            return False
    if run.warm_start is not None:
        run.phase = "warm start"
        _improve(search, run.warm_start[: search.program.size], work=0.0)
    run.phase = "band"
    x = band_point(search, steps=_band_steps(search))
    if x is not None:
        _improve(search, x, work=0.0)
    if search.best is None:
        _recover(search)
    return not search.is_settled


def _band_steps(search: Search) -> int:
    # Random right-hand sides have no slope to learn: rebalancing does their work.
    return 1 if _has_fixed_coefficients(search) else 250


def _has_fixed_coefficients(search: Search) -> bool:
    return all(chance.terms.has_fixed_coefficients.all() for chance in search.chances)


def _recover(search: Search, effort: float = 1.0) -> None:
    search.run.phase = "recovery"
    x = recover(search, effort)
    if x is not None:
        search.offer(Point(x, search.program.objective(x)))
        _improve(search, x, work=0.0)


def _other_starts(search: Search, stated: Problem) -> None:
    """Run ASM-1 and CVaR for as long as they could win, and finish from where they end."""
    starts: dict[str, Callable[[Search, float], Point | None]] = {
        "asm-1": lambda part, cutoff: active_set(ActiveSet(part), cutoff)
    }
    if search.problem.nonconvex is None or not any(c.terms.curves for c in stated.chances):
        starts["cvar"] = cvar_point
    for name, start in starts.items():
        search.run.phase = name
        with suppress(LicenceLimit):
            point = start(
                search.on(stated), np.inf if search.best is None else search.best.objective
            )
            if point is not None:
                search.offer(point)
                _improve(search, point.x, work=0.0)


def _improve(search: Search, x: Array, work: float, wander: bool = False) -> None:
    """Finish from x, then rebalance, then swap for about this much work."""
    run, phase = search.run, search.run.phase
    until = run.work + work

    def improve(part: Search, start: Array) -> Point | None:
        pool, point = finish_continuous(part, start, rounds=12)
        if point is None or pool.program.is_discrete:
            return point
        point = rebalance(pool, point)
        if work:
            run.phase = "swaps"
            swapper = Swapper(pool, point)
            swapper.descend(until)
            if wander:
                swapper.wander(until, patience=300)
        return part.best

    in_focus(search, x, improve)
    run.phase = phase


def _walk_staircases(search: Search) -> None:
    """With fixed coefficients even a neighbourhood's relaxation is tight, and cheap."""
    if search.best is None or search.program.is_discrete or not _has_fixed_coefficients(search):
        return
    search.run.phase = "neighbourhood"

    def walk(part: Search, x: Array) -> Point | None:
        point, until = Point(x, part.program.objective(x)), part.run.work + 2_500
        while part.run.work < until and (moved := search_neighbourhood(part, point, 25, None)):
            point = moved
        return point

    with suppress(LicenceLimit):
        in_focus(search, search.best.x, walk)


def _neighbourhoods(search: Search, size: int, nodes: int, rounds: int) -> None:
    masters = search.run.masters
    if not (masters.takes_integers and masters.limits_nodes) or search.problem.nonconvex:
        return
    search.run.phase = "neighbourhood"
    for _ in range(rounds):
        before = search.best
        assert before is not None
        with suppress(LicenceLimit):
            search_neighbourhood(search, before, size, nodes)
        if not search.is_better(search.best, before):
            return


def _exact_is_cheap(search: Search) -> bool:
    size = sum(map(exact_size, search.chances))
    if _has_fixed_coefficients(search):
        return size <= 5e5 and search.program.is_linear
    return size <= (6_000 if search.program.is_linear else 1_500)


def _prove(search: Search, nodes: int | None, seconds: float = np.inf) -> bool:
    """Run the exact model, if there is one. Returns whether there is."""
    masters = search.run.masters
    bounded = masters.limits_nodes or nodes is None
    if not (masters.takes_integers and bounded) or search.problem.nonconvex or search.is_settled:
        return False
    search.run.phase = "exact"
    try:
        return solve_exact(search, exact_model(search), nodes, seconds).status is not Status.FAILED
    except (NoFiniteM, LicenceLimit):
        return False


def _use_the_time(search: Search) -> None:
    """Restarts and wider neighbourhoods while they help, then the exact model, then more."""
    run = search.run
    can_prove = sum(map(exact_size, search.chances)) <= min(run.size_limit, 3e6)
    if can_prove:
        _restart(search, patience=6, until_left=0.6 * run.seconds_left)
        _prove(search, None, seconds=0.8 * run.seconds_left)
    _restart(search, patience=40, until_left=0.0)


def _restart(search: Search, patience: int, until_left: float) -> None:
    run, failures = search.run, 0
    while failures < patience and run.seconds_left > until_left and not search.is_settled:
        before = search.best
        if before is None:
            _recover(search, effort=3.0)
        elif failures % 3 == 2 and search.problem.most_scenarios <= _SMALL:
            _neighbourhoods(search, size=min(30 + 3 * failures, 80), nodes=1_000, rounds=1)
        elif failures % 3 == 1:
            _improve(search, before.x, _LOCAL_WORK, wander=True)
        else:
            run.phase = "restart"
            halves = (c.subsample(max(c.count // 2, 1), run.rng) for c in search.chances)
            stage = search.on(search.problem.with_chances(halves))
            x = band_point(stage, run.rng.uniform(0.1, 0.9), _band_steps(search))
            fresh = search.on(search.problem)
            try:
                if x is not None:
                    _improve(fresh, x, _LOCAL_WORK, wander=True)
                if fresh.best is None:
                    _recover(fresh)
            finally:
                search.offer(fresh.best)
        failures = 0 if search.is_better(search.best, before) else failures + 1
    run.check_clock()
