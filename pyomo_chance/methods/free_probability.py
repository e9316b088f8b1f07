"""`auto` and `big-m` where a probability is a variable p.

At fixed budgets the problem is an ordinary one. To let the budgets move, each constraint's rows are
eased by a new variable, which is tied to p by the quantiles of the outcomes at the last point. That
model is trusted near the present risks only, and each of its answers is recounted.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..formulations.bigm import exact_size, require_exact_fit, warn_of_shortfalls
from ..formulations.switches import NoFiniteM
from ..masters.base import LicenceLimit, Limits, Status
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from ..search.exact import exact_model
from ..search.probabilities import at_risks, free_columns, offer_with_shares, risks_at
from ..search.relaxation import continuous_relaxation
from ..search.state import GaveUp, Point, Reason, Search, Stop
from .auto.default import auto, quick_search, quickest_search

Risks = dict[int, float]

# The search starts at this risk, unless the model allows less.
_FIRST_RISK = 0.1
# A step may change a risk by the first factor. The factor shrinks, and the search ends at the
# second, or when no risk changes by more. There are at most so many steps.
_WIDEST, _NARROWEST, _MOST_STEPS = 4.0, 1.03, 16
# The quantiles are read at so many risks.
_KNOTS = 9
# With more failures than this, a longer search hardly changes a share.
_MANY_FAILURES = 2_000
# So many solves may look for the first point.
_MOST_STARTS = 4
# An exact model of up to this size is tried for a proof, within so many nodes and so much work.
_CHEAP, _NODES, _WORK = 40_000, 5_000, 4_000.0
# Up to the first size that comes before the search. Given time, it is tried up to the second.
_TINY, _WORTH_A_TRY = 1_000, 1e6


def auto_with_free_probabilities(search: Search) -> None:
    size, has_time = sum(map(exact_size, search.chances)), np.isfinite(search.run.deadline)

    def try_exactly(largest: float, limits: Limits) -> None:
        if size <= largest and not search.is_settled and search.run.masters.takes_integers:
            with suppress(NoFiniteM, GaveUp, LicenceLimit):
                _solve_exactly(search, limits)

    _bound(search)
    try_exactly(min(_TINY, _CHEAP), Limits(nodes=_NODES, work=_WORK))
    balance(search, thorough=True)
    if has_time:
        try_exactly(_WORTH_A_TRY, Limits())
    else:
        try_exactly(_CHEAP, Limits(nodes=_NODES, work=_WORK))
    if search.best is None:
        search.message = (
            "No point was found whose shares reach probabilities that the model allows."
        )


def big_m_with_free_probabilities(search: Search) -> None:
    require_exact_fit(search.chances, search.run.size_limit)
    if sum(map(exact_size, search.chances)) > _TINY:
        balance(search, thorough=False)
    _solve_exactly(search, Limits())


def balance(search: Search, thorough: bool) -> None:
    """Move the risks and the point together, for as long as that gains."""
    problem = search.problem
    if search.is_settled or (first := _first_point(search)) is None:
        return
    (x, risks), width = first, _WIDEST
    for _ in range(_MOST_STEPS):
        before = search.best
        point = _try(search, _eased(problem, x, risks, width), quickest_search, x)
        moved = risks if point is None else risks_at(problem, point.x)
        if point is not None and not search.is_better(search.best, before):
            # The quantiles were a poor guide, or the shares fell short of what the rows need.
            point = _try(search, at_risks(problem, moved), quickest_search, point.x) or point
        has_gained, change = search.is_better(search.best, before), _change(problem, risks, moved)
        if has_gained or (search.best is None and point is not None):
            x = (search.best or point).x[: problem.program.size]  # type: ignore[union-attr]
            risks = risks_at(problem, x) if search.best else moved
        if not has_gained or change < 0.9 * width:
            width = min(np.sqrt(width), change**2) if has_gained else np.sqrt(min(width, change))
        if width < _NARROWEST or search.is_settled:
            break
    if not search.is_settled:
        _polish(search, x, risks, auto if thorough else quick_search)


def _polish(search: Search, x: Array, risks: Risks, method: Callable[[Search], None]) -> None:
    run, problem = search.run, search.problem
    last = at_risks(problem, risks)
    is_reliability = set(np.flatnonzero(problem.program.cost)) <= {*free_columns(problem).values()}
    if is_reliability and problem.program.is_linear:
        has_many = min(last.chances[c].budget for c in risks) > _MANY_FAILURES
        if has_many and not problem.program.is_discrete and not np.isfinite(run.deadline):
            return
        # At fixed budgets nothing would be left to gain.
        last = _eased(problem, x, risks, _WIDEST**0.25)
    # A method that is given time uses all of it, and some is kept for the exact model.
    try:
        with run.share_of_time(0.5):
            _try(search, last, method, x)
    except Stop as stop:
        if stop.reason is not Reason.TIME:
            raise
    run.check_clock()


def first_risks(problem: Problem) -> Risks:
    """Constraints that can only share a budget start with equal parts of it."""
    columns = free_columns(problem)
    loosest = {c: problem.chances[c].risk for c in columns}
    rows = problem.program.rows
    counts = np.bincount(rows.row[np.isin(rows.column, list(columns.values()))], minlength=1)
    return {c: min(risk / max(counts.max(), 1), _FIRST_RISK) for c, risk in loosest.items()}


def _bound(search: Search) -> None:
    bare = search.on(search.problem.with_chances(()))
    with suppress(GaveUp):
        continuous_relaxation(bare)
    search.raise_bound(bare.bound)


def _first_point(search: Search) -> tuple[Array, Risks] | None:
    """A point that comes as close to the first risks as it can, and the risks to go on from."""
    problem, size = search.problem, search.program.size
    risks, found = first_risks(problem), None
    for _ in range(_MOST_STARTS):
        elastic = _with_easings(problem, risks, least=0.0)
        cost = np.append(np.zeros(size), np.ones(elastic.program.size - size))
        elastic = elastic.with_program(elastic.program.with_cost(cost))
        if (point := _try(search, elastic, quickest_search, found and found[0])) is None:
            break
        x = point.x[:size]
        failing = search.violations(x)
        reached = {c: failing[c] / problem.chances[c].total_mass for c in risks}
        risks = {c: min(max(risks[c], reached[c]), problem.chances[c].risk) for c in risks}
        found = x, risks
        if search.best is not None or point.objective <= 0:
            break
    return found


def _try(
    search: Search, problem: Problem, method: Callable[[Search], None], start: Array | None
) -> Point | None:
    """Solve an ordinary problem whose first columns are the search's, and offer what it gives."""
    run, size = search.run, search.program.size
    part, explains = search.on(problem), run.explains
    extra = (0, problem.program.size - size)
    run.warm_start, run.explains = None if start is None else np.pad(start[:size], extra), False
    try:
        with suppress(GaveUp):
            method(part)
    finally:
        run.warm_start, run.explains = None, explains
        if part.best is not None:
            _offer(search, part.best.x[:size])
    return part.best


def _offer(search: Search, x: Array) -> None:
    offer_with_shares(search, search.point_at(x), search.violations(x))


def _change(problem: Problem, before: Risks, after: Risks) -> float:
    """The largest factor between them. One scenario is added, so that a risk can leave zero."""
    ones = {c: 1 / problem.chances[c].count for c in before}
    ratios = np.array([(after[c] + one) / (before[c] + one) for c, one in ones.items()])
    return float(np.exp(np.abs(np.log(ratios)).max()))


def _with_easings(problem: Problem, risks: Risks, least: float) -> Problem:
    """Budgets at these risks, and for each a new column by which its rows may miss, in spreads."""
    chances, size = list(at_risks(problem, risks).chances), problem.program.size
    for column, c in enumerate(risks, size):
        chances[c] = replace(chances[c], terms=chances[c].terms.plus(column, -chances[c].scale))
    program = problem.program.with_columns(len(risks), least, np.inf)
    return problem.with_program(program).with_chances(chances)


def _eased(problem: Problem, x: Array, risks: Risks, width: float) -> Problem:
    # A budget that covers every scenario would say nothing of the rows.
    risks = {c: min(risk, 1 - 1 / problem.chances[c].count) for c, risk in risks.items()}
    eased, rows = _with_easings(problem, risks, least=-np.inf), []
    lower, upper = eased.program.lower.copy(), eased.program.upper.copy()
    for easing, (c, p) in enumerate(free_columns(problem).items(), problem.program.size):
        chance, risk, one = problem.chances[c], risks[c], 1 / problem.chances[c].count
        knots = np.clip((risk + one) * np.geomspace(1 / width, width, _KNOTS) - one, 0, 1)
        knots = np.unique(np.clip([*knots, risk - one, risk + one], 0, max(chance.risk, risk)))
        slopes, levels = _concave_lines(knots, -_quantiles(chance, x, knots))
        levels -= (levels + slopes * risk).min()
        # easing <= level + slope (1 - p)
        rows.append(Rows.at_most(*_entries(easing, p, slopes), levels + slopes))
        lower[easing] = min((levels + slopes * knots[0]).min(), 0.0) - 1e-9
        upper[easing] = max((levels + slopes * knots[-1]).min(), 0.0)
        upper[p] = max(min(upper[p], 1 - knots[0]), lower[p])
        lower[p] = min(max(lower[p], 1 - knots[-1]), upper[p])
    return eased.with_program(replace(eased.program, lower=lower, upper=upper).with_rows(*rows))


def _entries(easing: int, p: int, slopes: Array) -> tuple[Array, Array, Array]:
    count = len(slopes)
    values = np.column_stack([slopes, np.ones(count)]).ravel()
    return np.repeat(np.arange(count), 2), np.tile([p, easing], count), values


def _quantiles(chance: Chance, x: Array, risks: Array) -> Array:
    """For each risk, the worst outcome that must hold."""
    tail = chance.worst(x, risks[-1] * chance.total_mass).ranked()
    places = np.searchsorted(tail.weights.cumsum(), risks * chance.total_mass + 1e-9, side="right")
    return np.nan_to_num(tail.outcomes[np.minimum(places, len(tail) - 1)], posinf=1e6, neginf=-1e6)


def _concave_lines(points: Array, values: Array) -> tuple[Array, Array]:
    """The slopes and levels of the lines whose minimum is the least concave function above."""
    hull: list[int] = []

    def slope(first: int, second: int) -> float:
        return float((values[second] - values[first]) / (points[second] - points[first]))

    for i in range(len(points)):
        while len(hull) > 1 and slope(hull[-2], hull[-1]) <= slope(hull[-1], i):
            hull.pop()
        hull.append(i)
    if len(hull) == 1:
        return np.zeros(1), np.zeros(1)
    slopes = np.diff(values[hull]) / np.diff(points[hull])
    return slopes, values[hull[:-1]] - slopes * points[hull[:-1]]


def _solve_exactly(search: Search, limits: Limits) -> None:
    run, size = search.run, search.program.size
    run.phase = "big-m"
    model = exact_model(search, run.big_m)
    warn_of_shortfalls(model)
    # A little time is kept back to clean the answer.
    seconds = run.seconds_left - min(0.05 * run.seconds_left, 0.5)
    start = None if search.best is None else model.start_from(search.best.x)
    limits = replace(limits, seconds=seconds, start=start, prove=model.is_exact)
    master = run.masters.master(model.program)
    solution, point = search.solve(master, model.program, limits, offers=False)
    if solution.x is not None and point is not None:
        _offer(search, point.x[:size])
        if solution.status is not Status.INTERRUPTED and search.is_better(point, search.best):
            # M magnifies the solver's tolerance, so the rows are met again at its budgets.
            risks = {c: risk + 1e-6 for c, risk in risks_at(search.problem, point.x).items()}
            _try(search, at_risks(search.problem, risks), quickest_search, point.x)
    if model.is_exact and (solution.bound < np.inf or search.best is None):
        search.raise_bound(solution.bound)
    if not model.is_exact:
        search.note_unproved_big_m()
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status is Status.LIMIT and np.isfinite(run.deadline):
        raise Stop(Reason.TIME, "The time limit was reached.")
    if solution.status in (Status.FAILED, Status.UNBOUNDED):
        raise GaveUp(f"The exact model was not solved ({solution.message}). Bound its variables.")
