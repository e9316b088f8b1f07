"""The relaxation is strengthened round by round with shared risk and quantile cuts.

Its cuts keep every feasible point that is no worse than the best one known, so its bound counts
only up to that one's objective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import LARGEST_COEFFICIENT, Program, Rows
from ..masters.base import Limits, Master
from ..running.clock import Clock
from ..scenarios.chance import Chance
from ..search.state import Search
from .peers import Peers, allows_quantile_cuts, work_of_a_direction
from .region import Region, gradient
from .shared_risk import SharedRisk, has_shared_risk

# Bounds may add a quarter to the time, and the last solve overruns this share of the work.
_SHARE_OF_WORK = 0.15
# So much work is never noticed.
_LEAST_WORK = 15.0
# The steps of the shares before each solve. The first has no prices to go by.
_STEPS = (1, 5, 6, 8, 8)
# Rounds end at this gap, which few users would want closed.
_SMALL_GAP = 2e-4
# They also end when one closes less than this share of the gap.
_LEAST_PROGRESS = 0.1
# Beyond this gap, no more than the cut along the objective is worth its work.
_HOPELESS_GAP = 0.1
# So many single scenarios, and so many rows of a joint constraint, give a direction each.
_SINGLE_DIRECTIONS = 3
# The work of finding the peers or the tails, in passes.
_PASSES = 3.0
# New cuts seldom raise the bound after this many solves with the integers.
_INTEGER_SOLVES = 4
# The bound of such a solve rises slowly after this many nodes.
_NODES = 300
# Solvers misjudge an integer program with a row whose terms are further apart than this.
_WIDEST_RATIO = 1e6


def can_strengthen(search: Search) -> bool:
    if not search.is_plain or search.problem.unproved is not None:
        return False
    return bool(with_quantile_cuts(search)) or any(map(has_shared_risk, search.chances))


def with_quantile_cuts(search: Search) -> list[Chance]:
    return [c for c in search.chances if allows_quantile_cuts(c, search.program.size)]


def allowance_for_bounds(clock: Clock) -> float:
    return max(_LEAST_WORK, _SHARE_OF_WORK * clock.work)


def _without_specks(directions: Array, program: Program) -> Array:
    """Any direction gives a valid cut, so leave out what a large penalty would dwarf."""
    sizes = np.abs(directions) * np.where(program.integer, 1.0, program.typical)
    return directions * (_WIDEST_RATIO * sizes >= sizes.max(axis=1, keepdims=True))


class Strengthened:
    """It raises the search's bound as it goes, and stays within the run's allowance of work."""

    def __init__(self, search: Search) -> None:
        self.search, self.clock = search, search.clock
        self.best = None if search.best is None else search.best.x
        # The search's program with the cuts, and the duals of its rows.
        self.program = search.program
        self._duals = np.zeros(len(search.program.rows))
        self.x = self.best
        self._risks: list[SharedRisk] = []

    @property
    def region(self) -> Region:
        duals = np.append(self._duals, np.zeros(len(self.program.rows) - len(self._duals)))
        return Region.of(self.program, duals, self.best)

    @property
    def is_close(self) -> bool:
        return self.search.gap < _HOPELESS_GAP

    def strengthen(self) -> None:
        search = self.search
        cut = with_quantile_cuts(search)
        shared = [c for c in search.chances if has_shared_risk(c)]
        if (
            not shared
            and sum(work_of_a_direction(c, self.region) for c in cut) > self.clock.work_left
        ):
            return
        if cut and not self._solve():
            return
        search.count_pass(_PASSES * bool(shared))
        self._risks = [SharedRisk(chance, search.program.size) for chance in shared]
        for round_, steps in enumerate(_STEPS):
            before = self.search.gap
            # The peers of the best point and those of the relaxation's take turns.
            x = self.x if round_ % 2 or self.best is None else self.best
            has_cuts = x is not None and self._cut(cut, x, bool(round_) and self.is_close)
            self._step(steps)
            if not (has_cuts or shared) or not self._solve(is_first=not round_):
                return
            gap = self.search.gap
            is_slow = gap >= (1 - _LEAST_PROGRESS) * before
            if gap < _SMALL_GAP or (is_slow and (round_ or not (shared or self.is_close))):
                return

    def solve_with_integers(self, on_point: Callable[[Array], None] | None = None) -> None:
        """Again with cuts and prices from its answer, while the work lasts."""
        cut = with_quantile_cuts(self.search)
        if not self._risks and self.program is self.search.program:
            return
        for _ in range(_INTEGER_SOLVES):
            before = self.clock.work
            program = self._with_risks(self.program)[0]
            limits = Limits(nodes=_NODES, gap=_SMALL_GAP, prove=True, is_for_the_bound=True)
            x = self._prove(program, limits)[1]
            is_affordable = self.clock.work_left > self.clock.work - before
            if on_point is not None and x is not None and not self.search.is_settled:
                on_point(x)
            if x is None or not (is_affordable and _SMALL_GAP < self.search.gap < _HOPELESS_GAP):
                return
            if self._risks:
                fixed, priced = self._with_risks(self.program.with_integers_at(x))
                master = self.search.masters.master(fixed)
                if self.search.solve(fixed, master=master)[1] is not None:
                    self._reprice(master.duals(np.arange(len(fixed.rows))), priced)
                    self._step(_STEPS[-1])
            if not (self._cut(cut, x, is_thorough=True) or self._risks):
                return

    def spend(self, work: float) -> None:
        self.clock.check_time()
        self.clock.work += work

    def _cut(self, chances: list[Chance], x: Array, is_thorough: bool) -> bool:
        """Add quantile cuts, as far as work is left. Returns whether there are any."""
        region, before = self.region, self.program
        self.search.count_pass(_PASSES * bool(chances))
        for place, chance in enumerate(chances):
            work = work_of_a_direction(chance, region)
            count = int(min(self.clock.work_left / (len(chances) - place) / work, 1e6))
            # Without a sign that cuts will pay, most of the work is kept back.
            count = count if is_thorough or count < 2 else count // 3 + 1
            if count < 1:
                continue
            peers = Peers(chance, x)
            directions = -gradient(self.program, x)[None]
            if is_thorough or len(chances) > 1 or not directions.any():
                directions = np.vstack([directions, peers.directions(_SINGLE_DIRECTIONS)])
            directions = directions[np.isfinite(directions).all(axis=1) & directions.any(axis=1)]
            directions = _without_specks(directions[:count], self.program)
            self.spend(work * len(directions))
            limits = peers.quantiles(peers.values(directions, region))
            if (is_usable := np.abs(limits) < LARGEST_COEFFICIENT).any():
                cuts = Rows.dense(directions[is_usable], limits[is_usable])
                self.program = self.program.with_rows(cuts)
        return self.program is not before

    def _with_risks(self, program: Program) -> tuple[Program, list[Array]]:
        priced = []
        for risk in self._risks:
            program, rows = risk.added_to(program)
            priced.append(rows)
        return program, priced

    def _solve(self, is_first: bool = False) -> bool:
        """Solve without the integers. Returns whether there is more to gain."""
        program, priced = self._with_risks(self.program.relaxed())
        master, x = self._prove(program, Limits(prove=True))
        if x is None:
            # An unbounded relaxation may still be closed by cuts at the best point.
            return not self.search.is_settled and self.best is not None
        self.x = x
        duals = master.duals(np.arange(len(program.rows)))
        if duals is not None:
            self._duals = duals[: len(self.program.rows)]
        self._reprice(duals, priced, is_first)
        return not self.search.is_settled

    def _reprice(self, duals: Array | None, priced: list[Array], is_first: bool = False) -> None:
        if duals is None:
            return
        for risk, rows in zip(self._risks, priced, strict=True):
            prices = np.abs(duals[rows])
            risk.prices = prices if is_first else (prices + risk.prices) / 2

    def _step(self, times: int) -> None:
        for risk in self._risks * times:
            self.spend(risk.step_work)
            risk.step()

    def _prove(self, program: Program, limits: Limits) -> tuple[Master, Array | None]:
        search = self.search
        master = self.search.masters.master(program)
        solution, point = search.solve(program, limits, master)
        cutoff = np.inf if self.best is None else search.program.objective(self.best)
        search.raise_bound(min(solution.bound, cutoff))
        return master, None if point is None else point.x
