"""Where a radius leaves no answer, this module finds the largest radius that has one."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from ..compiler.model import Compiled
from .engine import execute_one
from .gate import report_of
from .task import Task

# The radii shrink by this factor until one works.
_SHRINKING = 8.0
# They shrink at most so often, which leaves less than 1e-7 of them.
_MOST_SHRINKINGS = 8
# So many bisections then find the largest radius to a few percent.
_BISECTIONS = 7
# A message names so many constraints, to stay readable.
_MOST_NAMED = 3


def largest_radius(compiled: Compiled, task: Task, started: float) -> str:
    """Say in words which radius would work. Ctrl-C ends the search, and leaves nothing to say."""
    try:
        return _search_radius(compiled, task, started)
    except KeyboardInterrupt:
        return ""


def _search_radius(compiled: Compiled, task: Task, started: float) -> str:
    """All radii shrink together, and each try is a solve that the user can repeat."""
    chances = task.problem.chances
    radii = {
        c: a.radius for c, chance in enumerate(chances) if (a := chance.ambiguity) and a.radius
    }
    if not radii:
        return ""
    limit = task.options.time_limit
    deadline = math.inf if limit is None else started + limit

    def at(share: float) -> dict[int, float]:
        return {c: float(f"{share * radius:.3g}") for c, radius in radii.items()}

    def works(share: float) -> bool:
        if (left := deadline - time.perf_counter()) <= 0:
            return False
        smaller = list(chances)
        for c, radius in at(share).items():
            ambiguity = chances[c].ambiguity
            assert ambiguity is not None
            smaller[c] = chances[c].within(replace(ambiguity, radius=radius))
        seconds = None if limit is None else left
        quiet = replace(task.options, tee=False, progress=False, time_limit=seconds)
        trial = replace(task, problem=task.problem.with_chances(smaller), options=quiet)
        outcome = execute_one(trial, wants_any_point=True)
        return report_of(compiled, trial, outcome).objective is not None

    if not works(0.0):
        return "" if time.perf_counter() >= deadline else "None was found at a radius of 0 either."
    low, high = 1 / _SHRINKING, 1.0
    while not works(low):
        low, high = low / _SHRINKING, low
        if low < _SHRINKING**-_MOST_SHRINKINGS:
            return "The radius is too large: the largest radius found to work is 0."
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if works(middle) else (low, middle)
    found = [f"{radius:g} for {compiled.declared[c].subject}" for c, radius in at(low).items()]
    listed = ", ".join(found[:_MOST_NAMED]) + (", and so on" if len(found) > _MOST_NAMED else "")
    return f"The radius is too large: the largest radius found to work is {listed}."
