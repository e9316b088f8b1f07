"""Searching with Wasserstein balls of order 1.

Without its ball, a constraint whose rows carry the margin is a relaxation, which the plain methods
search and bound. From any of their points, a descent gives up the scenarios that fail there, solves
the convex rest, and repeats. Few scenarios also get the exact form, whole or near the boundary.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..bounds.strengthened import Strengthened, allowance_for_bounds, can_strengthen
from ..formulations.balls import as_cvar, failures_at, holds_at, level_of, with_more_margin
from ..formulations.bigm import exact_size, require_exact_fit, warn_of_shortfalls
from ..formulations.robust_bigm import RobustModel
from ..formulations.switches import NoFiniteM
from ..masters.base import LicenceLimit, Limits, Solution, Status
from ..scenarios.chance import Chance
from ..search.exact import gap_for
from ..search.finish import finish_exactly
from ..search.relaxation import relaxation
from ..search.state import GaveUp, Point, Reason, Search, Stop, Unbounded
from .auto.default import auto, quick_search
from .cvar import cvar_point

# A descent ends after so many rounds, or when one gains less than this share of the objective.
_ROUNDS, _LEAST_GAIN, _LEAST_GAIN_IF_MANY = 12, 2e-5, 2e-3
# A convex step sees the worst scenarios, of this many times the ball's mass and so much more. It
# takes in those that its answer misses, so many times.
_WINDOW, _WINDOW_BEYOND, _WIDENINGS = 3.0, 300.0, 6
# A convex step with free integers gets this much work, and an exact form this much and these nodes.
_INTEGER_WORK, _EXACT_WORK, _NODES = 3_000.0, 6_000.0, 2_000
# Up to this mass of a ball, single scenarios matter enough for more starts and the neighbourhood.
_FEW_FAILURES = 400
# Further starts give up the failures of the best point, moved by these shares of the ball's mass.
_OTHER_SHARES = (0.15, -0.15)
# Rows are shifted at most so many times, until the balls hold within this share of their spread.
_SHIFTS, _CLOSE = 8, 2e-5
# A band is thin if this share of the ball's mass fails.
_THIN = 0.85
# In the neighbourhood so many scenarios on each side of the boundary may change sides.
_NEAR, _NEIGHBOURHOODS = 12, 6
# The exact form is tried up to these sizes: with random coefficients, without, and given time.
_CHEAP, _CHEAP_IF_TIGHT, _WORTH_A_TRY = 12_000, 3e5, 3e6


def auto_with_balls(search: Search) -> None:
    run = search.run
    _heuristics(search, is_thorough=True)
    size, has_time = sum(map(exact_size, search.chances)), np.isfinite(run.deadline)
    if search.is_settled or not run.masters.takes_integers:
        return
    if run.masters.limits_nodes:
        is_tight = all(c.terms.has_fixed_coefficients.all() for c in search.chances)
        if size <= (_CHEAP_IF_TIGHT if is_tight else _CHEAP):
            with _attempt(search, "exact"):
                _solve_exactly(search, Limits(nodes=_NODES, work=_EXACT_WORK))
        for _ in range(_NEIGHBOURHOODS if _has_few_failures(search) else 0):
            if (before := search.best) is None or search.is_settled:
                break
            with _attempt(search, "neighbourhood"):
                _solve_near(search, before.x)
            if not _has_gained(search, before):
                break
    if has_time and not search.is_settled and size <= min(run.size_limit, _WORTH_A_TRY):
        with suppress(NoFiniteM, GaveUp, LicenceLimit):
            _solve_exactly(search, Limits())


def big_m_with_balls(search: Search) -> None:
    run = search.run
    require_exact_fit(search.chances, run.size_limit)
    _heuristics(search, is_thorough=False)
    if search.is_settled:
        return
    solution = _solve_exactly(search, Limits(), run.big_m)
    if solution.status is Status.LIMIT and np.isfinite(run.deadline):
        raise Stop(Reason.TIME, "The time limit was reached.")
    if solution.status in (Status.FAILED, Status.UNBOUNDED):
        raise GaveUp(f"The exact model was not solved ({solution.message}). Bound its variables.")


def cvar_with_balls(search: Search) -> None:
    probe = search.on(search.problem.with_chances(()))
    with _attempt(search, "relaxation"):
        relaxation(probe)
    search.raise_bound(probe.bound)
    search.run.phase = "cvar"
    if not search.is_infeasible and not _offer(search, _cvar_form(search)):
        search.message = "The CVaR approximation, which is stricter than the model, is infeasible."


@contextmanager
def _attempt(search: Search, phase: str) -> Iterator[None]:
    """What fails ends one attempt, and never the search."""
    search.run.phase = phase
    try:
        with suppress(GaveUp, LicenceLimit, NoFiniteM), search.run.loose():
            yield
    except Unbounded:
        # Only the relaxation is known to be.
        search.message = search.caveat = "The model may be unbounded. Bound its variables."


def _heuristics(search: Search, is_thorough: bool) -> None:
    search.message = "No start met the constraints for every distribution in their sets."
    chances = (replace(chance, ball=None) for chance in search.chances)
    relaxed = search.on(search.problem.with_chances(chances))
    with _attempt(search, "relaxation"):
        quick_search(relaxed)
    search.raise_bound(relaxed.bound)
    if search.is_infeasible:
        return
    guide = relaxed.best
    if guide is not None and _has_large_tails(search) and _has_thin_bands(search, guide.x):
        _calibrate(search, guide.x)
    # On one row's large tail the CVaR form is as good a start as any.
    is_enough = _has_large_tails(search) and not np.isfinite(search.run.deadline)
    if guide is not None and not is_enough:
        _try_plain_constraints(search, guide, is_thorough)
    if not search.is_settled:
        with _attempt(search, "cvar"), search.run.allowance(_work_of_cvar(search)):
            before = search.best
            point = _cvar_form(search, np.inf if before is None else before.objective)
            if point is not None and search.is_better(point, before):
                _descend(search, point.x)
    if guide is not None and is_enough and search.best is None:
        _try_plain_constraints(search, guide, is_thorough)
    if not search.is_settled and search.parent is None and can_strengthen(relaxed):
        relaxed.best = search.best
        with _attempt(search, "bounds"), search.run.allowance(allowance_for_bounds(search.run)):
            (strengthened := Strengthened(relaxed)).strengthen()
            if search.program.is_discrete and not relaxed.is_settled:
                strengthened.solve_with_integers()
        search.raise_bound(relaxed.bound)


def _try_plain_constraints(search: Search, start: Point, is_thorough: bool) -> None:
    """Descents from the start, and from the answers to plain constraints like the balls."""
    _descend(search, start.x)
    is_thorough &= _has_few_failures(search)
    for shift in (0.0, *(_OTHER_SHARES if is_thorough else ())):
        if search.is_settled:
            break
        x = (search.best or start).x
        part = search.on(search.problem.with_chances(_plain(c, x, shift) for c in search.chances))
        is_full = is_thorough and not shift and not search.program.is_discrete
        with _attempt(search, "margins"):
            (auto if is_full else quick_search)(part)
        if part.best is not None:
            _descend(search, part.best.x)


def _has_large_tails(search: Search) -> bool:
    is_single = all(c.ball is None or not c.is_joint for c in search.chances)
    return is_single and not search.program.is_discrete and not _has_few_failures(search)


def _has_thin_bands(search: Search, x: Array) -> bool:
    """Whether so much of each tail fails that a descent would creep."""
    return all(failures_at(c, x).mass > _THIN * c.ball.mass for c in search.chances if c.ball)


def _calibrate(search: Search, x: Array) -> None:
    """Answer plain constraints like the balls, and shift their rows until the balls just hold."""
    with _attempt(search, "margins"):
        plain = [_plain(chance, x, 0.0) for chance in search.chances]
        part = search.on(search.problem.with_chances(plain))
        quick_search(part)
        point, shifts = part.best, np.zeros(len(plain))
        for step in range(_SHIFTS):
            if point is None:
                return
            levels = np.array([level_of(c, point.x) if c.ball else 0.0 for c in search.chances])
            if _offer(search, point) and levels.min() > -_CLOSE * 2**step:
                return
            # It aims ever further inside, so that it ends.
            shifts += levels + _CLOSE * 2**step / 4 * (levels != 0)
            moved = (
                replace(c, terms=c.terms.shifted(shift * c.scale))
                for c, shift in zip(plain, shifts, strict=True)
            )
            point = finish_exactly(search.on(search.problem.with_chances(moved)), point.x, 2)


def _work_of_cvar(search: Search) -> float:
    """Unless it is the last hope, a CVaR with integers may be too hard to finish."""
    return 5 * _INTEGER_WORK if search.program.is_discrete and search.best is not None else np.inf


def _has_few_failures(search: Search) -> bool:
    return sum(c.ball.mass for c in search.chances if c.ball is not None) <= _FEW_FAILURES


def _plain(chance: Chance, x: Array, shift: float) -> Chance:
    """A plain constraint much like the ball near x: its band's middle stands for the mean."""
    if chance.ball is None:
        return chance
    mass = chance.ball.mass
    share = float(
        np.clip(failures_at(chance, x).mass / mass + shift, 0.0, 1 - min(0.5 / mass, 0.5))
    )
    part = with_more_margin(chance, share / (1 - share))
    return part.at_risk((1 + share) / 2 * mass / chance.total_mass)


def _offer(search: Search, point: Point | None) -> bool:
    if point is None:
        return False
    search.count_pass(2.0)
    holds = all(chance.ball is None or holds_at(chance, point.x) for chance in search.chances)
    return holds and search.offer(point)


def _has_gained(search: Search, before: Point, after: Point | None = None) -> bool:
    after = after or search.best or before
    # On a large tail each round gains a small share of what the one before did.
    least = _LEAST_GAIN_IF_MANY if _has_large_tails(search) else _LEAST_GAIN
    return before.objective - after.objective > least * objective_size(
        search.program, after.objective
    )


def _cvar_form(search: Search, cutoff: float = np.inf) -> Point | None:
    return cvar_point(search.on(search.problem.with_chances(map(as_cvar, search.chances))), cutoff)


def _descend(search: Search, x: Array) -> None:
    """With the integers of x, and then with free ones if that gains."""
    program = search.program
    last = search.point_at(x) if _offer(search, search.point_at(x)) else None
    with _attempt(search, "descent"):
        for _ in range(_ROUNDS):
            point = _convex_step(search, program.with_integers_at(x), x)
            if program.is_discrete and (
                point is None or (last and not _has_gained(search, last, point))
            ):
                with search.run.allowance(_INTEGER_WORK):
                    point = _convex_step(search, program, x if point is None else point.x)
            if point is None or (last is not None and not _has_gained(search, last, point)):
                return
            last, x = point, point.x


def _convex_step(search: Search, program: Program, x: Array) -> Point | None:
    """The best point at which no more scenarios fail than do at x. It is offered."""
    chances = [chance for chance in search.chances if not chance.is_void]
    failing = [c.discards(x) if c.ball is None else failures_at(c, x).scenarios for c in chances]
    seen = [np.empty(0, dtype=int) for _ in chances]
    for _ in range(_WIDENINGS):
        parts, before = [], sum(map(len, seen))
        for i, (chance, lost) in enumerate(zip(chances, failing, strict=True)):
            mass = _WINDOW * chance.budget + _WINDOW_BEYOND
            near = chance.worst(x, mass).within(mass).scenarios
            seen[i] = np.union1d(seen[i], np.setdiff1d(near[chance.mass_of(near) > 0], lost))
            parts.append(_kept(chance, seen[i], float(chance.mass_of(lost).sum())))
        if sum(map(len, seen)) == before:
            return None
        search.count_pass(2.0)
        point = cvar_point(search.on(search.problem.with_program(program).with_chances(parts)))
        if point is None or _offer(search, point):
            return point
        x = point.x
    return None


def _kept(chance: Chance, scenarios: Array, failing: float) -> Chance:
    if chance.ball is None:
        return chance.on(scenarios, 0).at_risk(0.0)
    return as_cvar(chance, scenarios, failing)


def _solve_exactly(
    search: Search, limits: Limits, big_m: list[float | None] | None = None
) -> Solution:
    model = _model(search)
    model.add_all(search.chances, big_m)
    warn_of_shortfalls(model)
    solution = _solve(search, model, replace(limits, gap=gap_for(search), prove=model.is_exact))
    if not model.is_exact:
        search.note_unproved_big_m()
    elif solution.bound < np.inf or search.best is None:
        search.raise_bound(solution.bound)
    return solution


def _solve_near(search: Search, x: Array) -> None:
    """The exact form in which only the scenarios near the boundary at x may change sides."""
    parts, may_fail = [], {}
    for c, chance in enumerate(search.chances):
        lost = chance.discards(x) if chance.ball is None else failures_at(chance, x).scenarios
        mass = _WINDOW * chance.budget + 3 * _NEAR
        ranked = chance.worst(x, mass).within(max(mass, _WINDOW_BEYOND)).ranked()
        far = ranked[: max(len(lost) - _NEAR, 0)]
        part = chance.on(ranked.scenarios[len(far) :], chance.budget - far.mass)
        if chance.ball is not None:
            part = replace(part, ball=replace(chance.ball, given_up=far.mass))
            may_fail[c] = np.arange(len(lost) - len(far) + _NEAR)
        parts.append(chance if chance.is_void else part)
    model = _model(search)
    model.add_all(parts, may_fail=may_fail)
    _solve(search, model, Limits(nodes=_NODES // 4, gap=1e-5, work=_EXACT_WORK / 3))


def _model(search: Search) -> RobustModel:
    run, guide = search.run, None if search.best is None else search.best.x
    return RobustModel(search.program, run.name_of, run.check_clock, guide)


def _solve(search: Search, model: RobustModel, limits: Limits) -> Solution:
    """M magnifies the binaries' tolerance, so the answer is only the start of a descent."""
    run, program = search.run, model.program
    start = None if search.best is None else model.start_from(search.best.x)
    # Time is kept back for that descent.
    limits = replace(limits, start=start, seconds=run.seconds_left - min(0.1 * run.seconds_left, 2))
    solution, point = search.solve(run.masters.master(program), program, limits, offers=False)
    if solution.status is Status.INTERRUPTED:
        _offer(search, point)
        raise KeyboardInterrupt
    if point is not None and search.is_better(point, search.best):
        _descend(search, point.x)
    return solution
