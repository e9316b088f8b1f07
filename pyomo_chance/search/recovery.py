"""A recovery gets out of a dead end, or comes as close to that as it can."""

import itertools

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.point import Point
from .band_rows import band_point
from .elastic import elastic, without_slack
from .finish import finish, in_focus
from .pool import Pool
from .scatter import towards_a_vertex
from .state import Search
from .swaps import Swapper

# A recovery gets up to this much work, about two seconds.
_WORK = 2_000
# A few scenarios have few discard sets to try, so each earns only this much work.
_WORK_FOR_A_SCENARIO = 5
# Many scenarios make each try dearer, so the work of so many passes is granted besides.
_PASSES = 300
# The first tries start from a narrow band and a wide one, and then the starts are scattered.
_WIDTHS = (0.35, 0.9)
# A start need not converge, so its band takes at most so many steps.
_BAND_STEPS = 60
# A scattered start first descends on a subsample, in which about so many scenarios may fail.
_FAILURES_IN_A_SUBSAMPLE = 10
# That descent is only a guess, and gets this much work.
_WORK_ON_A_SUBSAMPLE = 40.0
# A start is worth swaps if it needs at most this many times the least easing so far.
_PROMISING = 1.5
# Its swaps get this much work, which leaves room for many starts.
_WORK_OF_A_DESCENT = 100.0
# They end after this many tries without a record.
_PATIENCE = 30
# The highest probability is found to this share of what is missing.
_PRECISION = 0.02


def recover(search: Search, effort: float = 1.0) -> Array | None:
    """A point that meets every budget. Otherwise None, with `search.closest` set."""
    clock = search.clock
    slack = search.on(elastic(search.problem))
    work: float = min(_WORK, _WORK_FOR_A_SCENARIO * sum(chance.count for chance in search.chances))
    work = effort * (work + _PASSES * search.problem.pass_work)
    until = clock.work + work
    try:
        for attempt in itertools.count():
            if attempt < len(_WIDTHS):
                _least_slack(slack, band_point(slack, _WIDTHS[attempt], _BAND_STEPS, work / 8))
            else:
                _least_slack(slack, _scattered(slack))
            if slack.best is None or slack.is_settled or clock.work > until:
                break
    finally:
        if slack.best is not None:
            _note_closest(search, slack.best.x[:-1])
    if (x := without_slack(slack.best)) is not None or search.closest is None:
        return x
    _raise_probability(search, until=clock.work + work / (3 * min(effort, 1.0)))
    return search.closest if search.fits(search.violations(search.closest)) else None


def _scattered(slack: Search) -> Array:
    assert slack.best is not None
    run = slack.run
    x = towards_a_vertex(slack, slack.best.x, run.rng.uniform(0.1, 1.0))
    count = max(_FAILURES_IN_A_SUBSAMPLE * c.total_mass / max(c.budget, 1) for c in slack.chances)
    chances = (chance.subsample(int(count), run.rng) for chance in slack.chances)
    part = slack.on(slack.problem.with_chances(chances))
    pool = Pool(part)
    if (point := finish(pool, x)) is None:
        return x
    swapper = Swapper(pool, point)
    swapper.descend(run.clock.work + _WORK_ON_A_SUBSAMPLE)
    return swapper.point.x


def _least_slack(slack: Search, x: Array | None) -> Point | None:
    """Finish from x, and swap if that comes near the best so far."""
    run, best = slack.run, slack.best

    def improve(part: Search, start: Array) -> Point | None:
        pool = Pool(part)
        point = finish(pool, start)
        if point is None or without_slack(point) is not None:
            return point
        if best is None or point.objective < _PROMISING * best.objective:
            swapper = Swapper(pool, point)
            until = run.clock.work + _WORK_OF_A_DESCENT
            swapper.descend(until)
            if without_slack(swapper.point) is None:
                swapper.wander(until, _PATIENCE)
        return part.best

    return None if x is None else in_focus(slack, x, improve)


def _excess(search: Search, x: Array) -> list[float]:
    """For each constraint, the share of its scenarios by which x is over budget."""
    pairs = zip(search.violations(x), search.chances, strict=True)
    return [max(mass - chance.budget, 0) / chance.total_mass for mass, chance in pairs]


def _note_closest(search: Search, x: Array) -> None:
    if search.closest is None or sum(_excess(search, x)) < sum(_excess(search, search.closest)):
        search.closest = x


def _raise_probability(search: Search, until: float) -> None:
    """The least slack is not the fewest failures, so bisect on the budgets."""
    assert search.closest is not None
    excess = np.array(_excess(search, search.closest))
    low = 0.0
    high = 1.0
    while high - low > _PRECISION and search.clock.work < until:
        share = (low + high) / 2
        chances = (
            chance.at_risk(min(chance.budget / chance.total_mass + share * extra, 1.0))
            for chance, extra in zip(search.chances, excess, strict=True)
        )
        slack = search.on(elastic(search.problem.with_chances(chances)))
        point = _least_slack(slack, np.append(search.closest, 0.0))
        if point is not None:
            _note_closest(search, point.x[:-1])
        low, high = (share, high) if without_slack(point) is None else (low, share)
