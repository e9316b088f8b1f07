"""Solving on a sample of a distribution, and correcting the budgets by a count on fresh draws."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from ..search.state import Reason, Search, Stop

# The share of correct answers that sampling error alone would turn down.
_FALSE_ALARMS = 0.05
# So many solves may look for any answer, and so many for a better one.
_MOST_SOLVES, _SOLVES_FOR_A_GAIN = 8, 4
# One correction changes a risk by at most this factor.
_LARGEST_STEP = 3.0
# With a time limit, each solve gets this share of what is left.
_SHARE_OF_THE_TIME = 0.4


def sampling_errors(risks: Array, counts: Array) -> Array:
    """How far the shares that fail on so many fresh draws may be from these risks."""
    deviations = -NormalDist().inv_cdf(_FALSE_ALARMS / len(risks))
    return deviations * np.sqrt(risks * (1 - risks) / counts)


def solve_and_correct(
    search: Search,
    method: Callable[[Search], None],
    checked: list[int],
    counts: Array,
    fresh_risks: Callable[[Array], Array],
) -> None:
    """`fresh_risks` gives the `checked` constraints' risks at a point, on `counts` fresh draws."""
    run, chances = search.run, list(search.chances)
    asked = np.array([chances[c].risk for c in checked])
    errors, risks, start = sampling_errors(asked, counts), asked, run.warm_start
    for solves in range(1, _MOST_SOLVES + 1):
        for c, risk in zip(checked, risks, strict=True):
            chances[c] = chances[c].at_risk(risk)
        part, run.warm_start = search.on(search.problem.with_chances(chances)), start
        stop = _solve_in_time(part, method)
        if part.best is None:
            search.closest, search.conflict = part.closest, part.conflict
            search.message = part.message or "No point meets the constraints on the sample."
            if stop is not None:
                raise stop
            if solves > 1:
                return
            # The sample may be harsher than its distribution.
            sizes = np.array([chances[c].count for c in checked])
            risks = np.minimum(asked + 2 * sampling_errors(asked, sizes), 1.0)
            continue
        found, start = fresh_risks(part.best.x), part.best.x
        is_over, search.remark = found > asked + errors, part.remark
        if not is_over.any() and search.is_better(part.best, search.best):
            search.best = part.best
            search.note(part.best)
        if stop is not None:
            raise stop
        is_under = found < asked - errors
        if not is_over.any() and (not is_under.any() or search.best is not part.best):
            return
        if search.best is not None and solves >= _SOLVES_FOR_A_GAIN:
            return
        search.message = "On fresh draws, every answer found had more risk than was asked for."
        # Each further miss aims lower, so that an answer comes.
        aims = asked - is_over * errors * (solves - 1) / 2
        steps = np.clip(aims / np.maximum(found, 1e-12), 1 / _LARGEST_STEP, _LARGEST_STEP)
        risks = np.where(is_over | is_under, np.minimum(risks * steps, (1 + risks) / 2), risks)


def _solve_in_time(part: Search, method: Callable[[Search], None]) -> Stop | None:
    """Returns what ends the whole solve, so that the last point can still be checked."""
    try:
        with part.run.share_of_time(_SHARE_OF_THE_TIME):
            method(part)
    except KeyboardInterrupt:
        return Stop(Reason.INTERRUPT, "The solve was interrupted.")
    except Stop as stop:
        if stop.reason is not Reason.TIME:
            return stop
        if part.best is None:
            # Without a point, the rest of the time is better spent on this solve.
            return _solve_to_the_end(part, method)
    return None


def _solve_to_the_end(part: Search, method: Callable[[Search], None]) -> Stop | None:
    try:
        method(part)
    except Stop as stop:
        return stop
    return None
