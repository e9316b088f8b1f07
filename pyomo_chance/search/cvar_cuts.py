"""This module solves the CVaR approximation by cutting planes.

The scenarios are put in groups, each with an excess ``u[G] >= sum(mass (g - t))`` over any of its
members. Cuts are taken over the tail at the current point. One group gives Kelley's method; a group
for each scenario gives the rows of Rockafellar and Uryasev, only where they are needed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..formulations.cvar import tail_mass, with_excess_columns
from ..running.stops import GaveUp
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from ..scenarios.recent_tail import RecentTail
from .cuts import STEP, Cuts
from .mean_rows import mean_row
from .state import Search

# A tail of up to this many scenarios gets a group for each, which takes the fewest rounds.
_SINGLE_GROUPS = 150
# The cuts of a joint constraint converge more slowly, so there that pays for longer.
_SINGLE_GROUPS_IF_JOINT = 1_000
# A cut that the solver ignores is made stricter this many times, twice as much each time.
_MOST_STALLS = 12
# The work of ranking the tail and forming its row, beyond the pass.
_WORK_OF_A_CUT = 0.5
# The same for each scenario that has a row of its own.
_WORK_OF_A_SCENARIO = 0.02


def cvar_point(search: Search, cutoff: float = np.inf) -> Point | None:
    """The optimum, or else the first point on the way that is beyond `cutoff`."""
    program, cutters = search.program, []
    for chance in search.chances:
        if not chance.is_void:
            cutters.append(_Cutter(search, chance, program))
            program = cutters[-1].program
    rows: list[Rows] = []
    for stage in (program.relaxed(), program) if program.is_discrete else (program,):
        cuts = Cuts(search, stage, rows)
        point = _converge(search, cuts, cutters, cutoff)
        if point is None or point.objective > cutoff:
            break
        rows = cuts.rows()
    return point


def _converge(search: Search, cuts: Cuts, cutters: list[_Cutter], cutoff: float) -> Point | None:
    # Tangents to a margin's cone need not be exact before the cuts are.
    rough = bool(search.problem.epigraphs) and not cuts.pool.program.is_discrete
    while (point := cuts.solve(rough)) is not None and point.objective <= cutoff:
        lifted, program = cuts.pool.solution.x, cuts.pool.program
        assert lifted is not None
        missed = [cut for cutter in cutters if (cut := cutter.cut(point.x, lifted))]
        if rough and (not missed or any(cutter.is_stuck for cutter in cutters)):
            rough = False
        elif not missed:
            break
        search.note(point)
        cuts.add(missed)
        if program.is_discrete and not search.program.integer.all():
            # Cuts for this choice of integers come far cheaper from the continuous variables.
            known = cuts.rows()
            fixed = Cuts(
                search, program.with_integers_at(np.append(point.x, lifted[len(point.x) :])), known
            )
            _converge(search, fixed, cutters, cutoff)
            cuts.add(rows for rows in fixed.rows() if rows not in known)
    return point


class _Cutter:
    """The cuts of one chance constraint."""

    def __init__(self, search: Search, chance: Chance, program: Program) -> None:
        self._chance, self._mass = chance, tail_mass(chance)
        most = _SINGLE_GROUPS_IF_JOINT if chance.is_joint else _SINGLE_GROUPS
        self._is_fine = self._mass <= most and not chance.terms.curves
        self._groups = (
            min(chance.count, int(4 * self._mass) + 50) if self._is_fine else chance.terms.count
        )
        # A scenario is given its group when it first enters the tail.
        self._group_of: dict[int, int] = {}
        self.program, self._t = program, 0
        if self._groups > 1:
            shares = np.full(self._groups, 1 / self._mass)
            self.program, self._t = with_excess_columns(program, shares)
        self._search = search
        self._recent = RecentTail(chance, self._mass)
        self._stalls = 0
        self._centre: Array | None = None
        self._previous, self.is_stuck = np.empty(0), False

    def cut(self, x: Array, lifted: Array) -> Rows | None:
        """Rows that cut x off, or None if its CVaR holds."""
        is_stuck = self.is_stuck = np.array_equal(lifted, self._previous)
        self._previous = lifted
        for share in () if is_stuck or self._groups > 1 else (STEP, 2 * STEP):
            centre = self._centre = (
                x if self._centre is None else self._centre + share * (x - self._centre)
            )
            chance, tail = self._tail(centre, exact=False)
            row = mean_row(chance, centre, tail)
            if row.activity(x) - row.upper > chance.threshold[0]:
                return row
        chance, tail = self._tail(x, exact=True)
        if tail.mean <= 0:
            return None
        if self._groups > 1 and not is_stuck:
            return self._group_rows(chance, x, lifted, tail) or mean_row(chance, x, tail)
        row = mean_row(chance, x, tail)
        if is_stuck:
            # The solver takes the last cut for satisfied, so ask for a little more.
            self._stalls += 1
            if self._stalls > _MOST_STALLS:
                raise GaveUp(f"The solver ignores the cuts of {chance.name}.")
            miss = np.maximum(row.activity(x) - row.upper, 0.0)
            row = replace(row, upper=row.upper - miss * 2.0**self._stalls)
        return row

    def _tail(self, x: Array, exact: bool) -> tuple[Chance, Tail]:
        """The tail at x, and the constraint in which it is numbered. Groups need the whole's."""
        self._search.count_pass((2.0 if exact else 0.6) / len(self._search.chances))
        self._search.clock.work += _WORK_OF_A_CUT
        chance, mass = self._chance, self._mass
        chance, worst = (
            self._recent.at(x, exact) if self._groups == 1 else (chance, chance.worst(x, mass))
        )
        return chance, worst.between(0, mass)

    def _group_rows(self, chance: Chance, x: Array, lifted: Array, tail: Tail) -> Rows:
        rows = chance.values(x, tail.scenarios).argmax(axis=1)
        self._search.clock.work += _WORK_OF_A_SCENARIO * len(rows)
        known = self._group_of
        group = np.array(
            [
                known.setdefault(name, len(known) % self._groups if self._is_fine else row)
                for name, row in zip(tail.scenarios.tolist(), rows.tolist(), strict=True)
            ]
        )
        t = lifted[self._t]
        u = lifted[self._t + 1 : self._t + 1 + self._groups]
        masses = chance.mass_of(tail.scenarios)
        outcomes = tail.outcomes + (chance.threshold / chance.scale)[rows]
        missed = np.bincount(group, masses * (outcomes - t), self._groups) > u + 1e-9
        chosen = np.flatnonzero(missed[group])
        if not len(chosen):
            return Rows.empty()
        groups, place = np.unique(group[chosen], return_inverse=True)
        weights = masses[chosen] / chance.scale[rows[chosen]]
        if self._is_fine:
            block = chance.rows(tail.scenarios[chosen], rows[chosen]).summed(place, weights)
        else:
            block = Rows.stack(
                [
                    _scaled_mean(chance, x, tail[chosen[place == i]], weights[place == i].sum())
                    for i in range(len(groups))
                ]
            )
        return block.plus(self._t, -np.bincount(place, masses[chosen])).plus(
            self._t + 1 + groups, -1.0
        )


def _scaled_mean(chance: Chance, x: Array, tail: Tail, total: float) -> Rows:
    tail.masses = chance.mass_of(tail.scenarios)
    return mean_row(chance, x, tail).summed(np.zeros(1, dtype=int), np.array([total]))
