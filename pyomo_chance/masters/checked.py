"""This continuous master has its answers checked, and keeps a second master in reserve."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.accuracy import broken_rows, is_within_gap, rounded
from ..algebra.arrays import Array
from ..algebra.curvature import least_curvatures
from ..algebra.program import Program
from .base import Limits, Master, Solution, Status
from .certificates import TIGHT, dual_bound, shows_infeasible, with_violations_priced
from .ledger import RecordingMaster

# Barrier and active-set methods stop about this far from a curved program's optimum.
CURVED_GAP = 5e-7
# A global solver may branch for ever on a convex program, to close a gap that is only rounding.
_MOST_NODES = 200


class CheckedMaster(RecordingMaster):
    """Turns to the reserve where the first master gives up, or its bound is not confirmed.

    A quadratic solver's answer is always checked: it may cycle, and its regularisation moves the
    optimum or hides that there is none. Nonlinear rows have no certificate, so there the proof is
    the reserve's, which must check its own.
    """

    def __init__(
        self,
        program: Program,
        first: Master,
        reserve: Callable[[Program], Master],
        for_certificates: Callable[[Program], Master],
    ) -> None:
        super().__init__(program, first)
        self._make_reserve, self._for_certificates = reserve, for_certificates
        self._reserve: Master | None = None
        # The reserve's id of each row that it has.
        self._twin: dict[int, int] = {}
        self._reserve_answered = False

    @cached_property
    def _curvatures(self) -> Array | None:
        quadratic = self._program.quadratic
        return None if quadratic is None else least_curvatures(quadratic, self._program.size)

    def solve(self, limits: Limits) -> Solution:
        deadline = time.perf_counter() + limits.seconds
        self._reserve_answered = False
        first = self._inner.solve(replace(limits, nodes=_MOST_NODES))
        if first.status is Status.INTERRUPTED or time.perf_counter() >= deadline:
            return replace(first, bound=-np.inf)
        if not self._needs_a_check(first, limits):
            return first
        program, ids = self.current()
        limits = replace(limits, seconds=deadline - time.perf_counter())
        first.bound = self._proved(program, ids, first, limits)
        if self._is_conclusive(program, first):
            return first

        limits = replace(limits, seconds=deadline - time.perf_counter())
        second = self._synced_reserve(program, ids).solve(limits)
        self._reserve_answered = True
        if program.is_linear:
            limits = replace(limits, seconds=deadline - time.perf_counter())
            is_news = second.x is not None or first.status is not Status.INFEASIBLE
            second.bound = self._proved(program, ids, second, limits) if is_news else -np.inf
        chosen = second if _is_preferable(program, second, first) else first
        self._reserve_answered = chosen is second
        iterations = first.iterations + second.iterations
        return replace(chosen, bound=max(first.bound, second.bound), iterations=iterations)

    def _needs_a_check(self, first: Solution, limits: Limits) -> bool:
        is_quadratic = self._program.quadratic is not None
        return limits.prove or is_quadratic or first.status in (Status.FAILED, Status.LIMIT)

    def _proved(self, program: Program, ids: Array, solution: Solution, limits: Limits) -> float:
        if program.rows.curves or program.curve is not None:
            return -np.inf
        if solution.status is Status.INFEASIBLE:
            return np.inf if self._is_proved_infeasible(program, limits) else -np.inf
        if solution.status is not Status.OPTIMAL or solution.x is None:
            return -np.inf
        duals = self.duals(ids)
        duals = np.zeros(len(ids)) if duals is None else duals
        return dual_bound(program, solution.x, duals, self._curvatures)

    def _is_proved_infeasible(self, program: Program, limits: Limits) -> bool:
        if (program.lower > program.upper).any():
            return True
        master = self._for_certificates(with_violations_priced(program))
        x = master.solve(Limits(limits.seconds)).x
        duals = None if x is None else master.duals(np.arange(len(program.rows)))
        if x is None or duals is None:
            return False
        return shows_infeasible(program, x[: program.size], duals)

    def _is_conclusive(self, program: Program, solution: Solution) -> bool:
        if solution.x is None:
            is_plain = program.is_linear and solution.status is Status.UNBOUNDED
            return is_plain or solution.bound == np.inf
        gap = TIGHT if program.is_linear else CURVED_GAP
        is_close = is_within_gap(program, solution.x, solution.bound, gap)
        return is_close and not len(broken_rows(program, rounded(program, solution.x)))

    def _synced_reserve(self, program: Program, ids: Array) -> Master:
        if self._reserve is None:
            self._reserve = self._make_reserve(program)
            self._twin = dict(zip(ids.tolist(), range(len(ids)), strict=True))
        gone = sorted(self._twin.keys() - set(ids.tolist()))
        self._reserve.drop(np.array([self._twin.pop(i) for i in gone], dtype=int))
        is_new = np.array([i not in self._twin for i in ids.tolist()], dtype=bool)
        twins = self._reserve.add(program.rows.select(is_new))
        self._twin.update(zip(ids[is_new].tolist(), twins.tolist(), strict=True))
        self._reserve.set_bounds(program.lower, program.upper)
        return self._reserve

    def duals(self, ids: Array) -> Array | None:
        if self._reserve is None or not self._reserve_answered:
            return self._inner.duals(ids)
        return self._reserve.duals(np.array([self._twin[i] for i in ids.tolist()], dtype=int))


def _is_preferable(program: Program, second: Solution, first: Solution) -> bool:
    if second.status in (Status.UNBOUNDED, Status.INTERRUPTED) or second.bound == np.inf:
        return True
    if first.x is None or second.x is None:
        return first.x is None and second.status is not Status.FAILED

    def rank(x: Array) -> tuple[bool, float]:
        x = rounded(program, x)
        return bool(len(broken_rows(program, x))), np.nan_to_num(program.objective(x), nan=np.inf)

    # The first answer stands unless it is worse by more than the solvers' accuracy.
    (first_breaks, _), (second_breaks, value) = rank(first.x), rank(second.x)
    if first_breaks != second_breaks:
        return first_breaks
    return not is_within_gap(program, first.x, value, TIGHT)
