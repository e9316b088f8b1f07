"""A linear solver solves nonconvex programs locally here, with or without integers.

Nothing is proved. A solution has no bound, and "infeasible" says only that no point was found.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import rounded
from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from .base import Limits, Master, Solution, Status
from .ledger import RecordingMaster
from .trust_region import FROM_AFAR, Effort, Iterate, TrustRegion, sizes_at

# For the continuous variables after a change of the integers.
_AFTER_A_CHOICE = Effort(region=0.05, steps=40, accuracy=1e-8)
# The regions of a search over the integers, in turn, as shares of the sizes of the integers and of
# the other variables. An integer may always move by 1.
_INTEGER_REGIONS = ((0.5, 0.5), (0.1, 0.1), (0.0, 0.1))
# Within one region, so many choices of integers in a row may fail.
_FAILED_CHOICES = 4
# A search over the integers ends after so many choices, even if it still gains.
_MOST_CHOICES = 60
# A master tries this many starts before it gives up.
_STARTS_OF_A_MASTER = 4
# An integer step is only a guess, so its solve stops after this many nodes.
_NODES = 200
# Making the tangents of one step takes as long as so many iterations.
_ITERATIONS_OF_A_STEP = 80


def starts_in(program: Program, rng: np.random.Generator) -> Iterator[Array]:
    """The model's values, with central ones where it has none, and then random points."""
    reach = 2 * np.maximum(sizes_at(program, np.nan_to_num(program.start)), program.typical)
    centre = np.clip(0.0, program.lower, program.upper)
    lower = np.maximum(program.lower, centre - reach)
    upper = np.minimum(program.upper, centre + reach)
    # Without bounds the middle is 0, where products have no slope and quotients no value.
    middle = np.where(lower == -upper, upper / 4, (lower + upper) / 2)
    yield np.where(np.isnan(program.start), middle, program.start)
    while True:
        # Opposite points cover a box better than independent ones.
        shares = rng.random(program.size)
        yield lower + shares * (upper - lower)
        yield upper - shares * (upper - lower)


def with_whole_integers(region: TrustRegion, relaxed: Array) -> Iterator[Iterate]:
    """Ever better points with whole integers, from a local optimum without them.

    The tangents choose the integers, and a descent then sets the other variables. What a choice
    turns out to miss is cut off by its own tangents, for as long as the region stays the same.
    """
    program, tried = region.program, set()
    best: Iterate | None = None

    def completed(x: Array) -> Iterate | None:
        tried.add(x[program.integer].tobytes())
        if program.integer.all():
            return region.at(x)
        return region.on(program.with_integers_at(x)).descend(x, _AFTER_A_CHOICE)

    centre = region.at(relaxed)
    if not program.ordered_sets:
        best = completed(rounded(program, relaxed))
        if best is not None:
            yield best
    for share, others in _INTEGER_REGIONS:
        cuts: list[Rows] = []
        failures = 0
        while failures < _FAILED_CHOICES and len(tried) < _MOST_CHOICES and centre.is_defined:
            sizes = sizes_at(program, centre.x)
            reach = np.where(program.integer, np.maximum(share * sizes, 1.0), others * sizes)
            step = region.step(centre, reach, cuts)
            if step is None:
                break
            is_new = step.x[program.integer].tobytes() not in tried
            found = completed(step.x) if is_new or program.ordered_sets else None
            if found is not None and found.is_defined and (best is None or found.rank < best.rank):
                best = found
                yield best
                if found.holds:
                    centre, failures = found, 0
                    continue
            failures += 1
            guess = region.at(step.x)
            if guess.holds or not guess.is_defined:
                break
            cuts.append(region.cuts_at(guess))
        centre = centre if best is None or not best.is_defined else best


class _Stopped(Exception):
    """The time is up, or the user has interrupted."""


class _Ids:
    """It stands in for a master that only hands out the ids of new rows."""

    def __init__(self, count: int) -> None:
        self._count = count

    def add(self, rows: Rows) -> Array:
        self._count += len(rows)
        return np.arange(self._count - len(rows), self._count)

    def drop(self, ids: Array) -> None:
        pass

    def set_bounds(self, lower: Array, upper: Array) -> None:
        pass


class LocalMaster(RecordingMaster):
    """Each solve starts from the last answer. `make` gives a master for a linear program."""

    def __init__(self, program: Program, make: Callable[[Program], Master]) -> None:
        super().__init__(program, _Ids(len(program.rows)))  # type: ignore[arg-type]
        self._make = make
        self._last: Array | None = None
        self._duals: dict[int, float] | None = None

    def solve(self, limits: Limits) -> Solution:
        (program, ids) = self.current()
        deadline = time.perf_counter() + limits.seconds
        solution = Solution(Status.INFEASIBLE, message="the local search found no point")

        def solve_linear(linear: Program) -> tuple[Solution, Master]:
            seconds = deadline - time.perf_counter()
            master = self._make(linear)
            own = master.solve(Limits(seconds, _NODES)) if seconds > 0 else None
            if own is None or own.status is Status.INTERRUPTED:
                solution.status = Status.LIMIT if own is None else Status.INTERRUPTED
                raise _Stopped
            solution.iterations += own.iterations + _ITERATIONS_OF_A_STEP
            return own, master

        given = self._last if limits.start is None else limits.start
        program = program if given is None else replace(program, start=given)
        region = TrustRegion(program, solve_linear)
        starts = starts_in(program, np.random.default_rng(0))
        with suppress(_Stopped):
            for _ in range(_STARTS_OF_A_MASTER):
                found = region.on(program.relaxed()).descend(next(starts), FROM_AFAR)
                if found is not None and program.is_discrete:
                    choices = with_whole_integers(region, found.x)
                    found = min(choices, key=lambda own: own.rank, default=None)
                if found is not None and found.holds:
                    self._last, duals = found.x, found.duals
                    self._duals = None if duals is None else dict(zip(ids, duals, strict=True))
                    return replace(solution, status=Status.OPTIMAL, x=found.x.copy(), message="")
        return solution

    def duals(self, ids: Array) -> Array | None:
        duals = self._duals
        return None if duals is None else np.array([duals.get(i, 0.0) for i in ids])
