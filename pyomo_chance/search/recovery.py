"""Getting out of a dead end, or as close as possible."""

import numpy as np

from ..algebra.arrays import Array
from .band_rows import band_point
from .elastic import elastic, without_slack
from .finish import finish, in_focus
from .pool import Pool
from .state import Point, Search
from .swaps import Swapper

# A few scenarios have few discard sets to try.
_WORK, _WORK_FOR_A_SCENARIO = 1_500, 5


def recover(search: Search, effort: float = 1.0) -> Array | None:
    """A point that meets every budget. Otherwise None, with `search.closest` set."""
    slack = search.on(elastic(search.problem))
    work = min(_WORK, _WORK_FOR_A_SCENARIO * sum(chance.count for chance in search.chances))
    until = search.run.work + effort * work
    for attempt in range(int(8 * effort) + 1):
        point = _least_slack(slack, attempt, until)
        x = without_slack(point)
        if x is not None:
            return x
        if slack.best is None or search.run.work > until:
            break
    if slack.best is not None:
        _note_closest(search, slack.best.x[:-1])
        _raise_probability(search, until=search.run.work + work / 2)
    return (
        search.closest
        if search.closest is not None and search.fits(search.violations(search.closest))
        else None
    )


def _least_slack(slack: Search, attempt: int, until: float) -> Point | None:
    """Each attempt starts from another band, and then from random subsamples."""
    stage = slack
    if attempt >= 2:
        chances = (c.subsample(max(c.count // 3, 1), slack.run.rng) for c in slack.chances)
        stage = slack.on(slack.problem.with_chances(chances))
    x = band_point(stage, width=(0.35, 0.9)[attempt % 2], steps=60)

    def improve(part: Search, start: Array) -> Point | None:
        pool = Pool(part)
        point = finish(pool, start)
        if point is not None and without_slack(point) is None:
            swapper = Swapper(pool, point)
            swapper.descend(until)
            if without_slack(swapper.point) is None:
                swapper.wander(until, patience=30)
        return part.best if part is not slack or point is not None else None

    return None if x is None else in_focus(slack, x, improve)


def _excess(search: Search, x: Array) -> list[float]:
    """For each constraint, the share of its scenarios by which x is over budget."""
    pairs = zip(search.violations(x), search.chances, strict=True)
    return [max(mass - chance.budget, 0) / chance.total_mass for mass, chance in pairs]


def _note_closest(search: Search, x: Array) -> bool:
    closer = search.closest is None or sum(_excess(search, x)) < sum(
        _excess(search, search.closest)
    )
    if closer:
        search.closest = x
    return closer


def _raise_probability(search: Search, until: float) -> None:
    """The least slack is not the fewest failures, so bisect on the budgets."""
    assert search.closest is not None
    excess, low, high = np.array(_excess(search, search.closest)), 0.0, 1.0
    while high - low > 0.02 and search.run.work < until:
        share = (low + high) / 2
        chances = (
            chance.at_risk(min(chance.budget / chance.total_mass + share * extra, 1.0))
            for chance, extra in zip(search.chances, excess, strict=True)
        )
        point = _least_slack(search.on(elastic(search.problem.with_chances(chances))), 0, until)
        if point is not None:
            _note_closest(search, point.x[:-1])
        low, high = (share, high) if without_slack(point) is None else (low, share)
