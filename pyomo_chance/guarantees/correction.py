"""A sample of a distribution is solved, and its budgets are corrected by a count on fresh draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..rare.estimate import Estimate
from ..running.stops import OutOfTime, Reason, Stop
from ..scenarios.point import Point
from ..search.state import Search

# The share of correct answers that sampling error alone would turn down.
_FALSE_ALARMS = 0.05
# So many solves may look for any answer.
_MOST_SOLVES = 8
# Once there is one, further solves gain little beyond this many.
_SOLVES_FOR_A_GAIN = 4
# One correction changes a risk by at most this factor.
_LARGEST_STEP = 3.0
# With a time limit, each solve gets this share of what is left.
_SHARE_OF_THE_TIME = 0.4


class FreshRisk(NamedTuple):
    """The share of some fresh draws that fail, beside the risk that was asked for."""

    found: float
    asked: float
    error: float
    draws: int
    # With decision rules: the draws in which one breaks its own rows.
    rule_failures: int | None = None
    # Under importance sampling: all that is known of the risk.
    estimate: Estimate | None = None

    @property
    def is_within_error(self) -> bool:
        return self.found <= self.asked + self.error


def sampling_error(risk: float, draws: int, constraints: int) -> float:
    """How far the share of so many draws that fails may be from the risk, for any constraint."""
    deviations = -NormalDist().inv_cdf(_FALSE_ALARMS / constraints)
    return deviations * math.sqrt(risk * (1 - risk) / draws)


def solve_and_correct(
    search: Search,
    method: Callable[[Search], None],
    checked: list[int],
    check: Callable[[Array], dict[int, FreshRisk]],
) -> None:
    """`check` gives the fresh risks of the `checked` constraints at a point."""
    chances, start = list(search.chances), search.start
    risks = asked = np.array([chances[c].risk for c in checked])
    for solves in range(1, _MOST_SOLVES + 1):
        for c, risk in zip(checked, risks, strict=True):
            chances[c] = chances[c].at_risk(risk)
        part = search.on(search.problem.with_chances(chances), start)
        part.explains = search.explains
        stop = solve_in_time(part, method, _SHARE_OF_THE_TIME)
        search.why_no_answer = "No point meets the constraints on the draws."
        search.take_notes_from(part)
        if part.best is None:
            if stop is not None:
                raise stop
            if solves > 1:
                return
            # The sample may be harsher than its distribution.
            errors = [
                sampling_error(chances[c].risk, chances[c].count, len(checked)) for c in checked
            ]
            risks = np.minimum(asked + 2 * np.array(errors), 1.0)
            continue
        with search.clock.rehearsing_the_last_check():
            fresh, start = check(part.best.x), part.best.x
        found, errors = np.transpose([(fresh[c].found, fresh[c].error) for c in checked])
        is_over = found > asked + errors
        is_under = found < asked - errors
        has_gained = not is_over.any() and search.is_better(part.best, search.best)
        if has_gained:
            search.offer(part.best, waived=checked)
        if stop is not None:
            raise stop
        if not is_over.any() and not (is_under.any() and has_gained):
            return
        if search.best is not None and solves >= _SOLVES_FOR_A_GAIN:
            return
        search.why_no_answer = (
            "On fresh draws, every answer found had more risk than was asked for."
        )
        # Each further miss aims lower, so that an answer comes.
        aims = asked - is_over * errors * (solves - 1) / 2
        steps = np.clip(aims / np.maximum(found, 1e-12), 1 / _LARGEST_STEP, _LARGEST_STEP)
        risks = np.where(is_over | is_under, np.minimum(risks * steps, (1 + risks) / 2), risks)


def solve_in_time(part: Search, method: Callable[[Search], None], share: float) -> Stop | None:
    """The solve ends after this share of the time that is left, or else at its first point.

    Returns what ends the whole solve, so that the last point can still be checked.
    """
    clock, soon = part.clock, part.clock.after_share(share)

    def hurry(point: Point) -> None:
        clock.deadline = min(clock.deadline, soon)

    part.on_best = hurry
    try:
        with clock.until(clock.deadline):
            method(part)
    except OutOfTime as stop:
        return stop if part.best is None or clock.seconds_left <= 0 else None
    except KeyboardInterrupt:
        return Stop(Reason.INTERRUPT, "The solve was interrupted.")
    except Stop as stop:
        return stop
    return None
