"""A walk is a tabu search on the integers, judged on the outcomes with no solver in the loop.

A move flips a variable, or trades one for another along an ordinary row, or is two of those that
offset each other in a chance constraint: so jobs are added, moved and exchanged. Ordinary rows
always hold. A chance constraint may fail at a price, which rises while it does and then falls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..scenarios.chance import Chance
from .integer_steps import OrdinarySteps, OutcomeTable, complementary, faults_of
from .state import Search

# The walk sees at most this many scenarios, since each iteration reads them all.
_MOST_SCENARIOS = 5_000
# On fewer scenarios, most records would be false.
_FEWEST_SCENARIOS = 200
# The effects of all steps may take this many numbers, which is 80 MB.
_MOST_NUMBERS = 2e7
# Moves times constraints that are compared in one iteration.
_MOST_CELLS = 60_000
# All prices fall by this factor while no constraint fails.
_FALL = 0.96
# Prices stay in this range around the usual cost, so that they can turn round quickly.
_PRICE_RANGE = (1e-3, 1e3)
# All prices sink by this factor besides, so that old faults are forgotten.
_DRIFT = 0.98
# Ties are broken by noise of this share of the usual cost.
_JITTER = 0.003
# On a subsample many records are false. After this many offers they no longer override the tabu.
_MOST_OFFERS = 200
# Of the best moves, so many are checked against the ordinary rows before the walk gives up.
_CHECKED = 12
# A walk ends after this many iterations for each variable without a record.
_IDLE_ITERATIONS = 12
# An iteration makes about a hundred small calls, whatever the size of the model.
_WORK_OF_AN_ITERATION = 0.6
# Filling a constraint's table takes this much besides its numbers.
_WORK_OF_A_TABLE = 0.1
# A table that is known is only copied.
_WORK_OF_A_KNOWN_TABLE = 0.03
# In a unit of work, this many pairs of a move and a constraint are looked up.
_CELLS_IN_A_UNIT = 6e4
# In a unit of work, this many numbers are compared to fill a table.
_NUMBERS_IN_A_UNIT = 4e6


class Temper(NamedTuple):
    # A variable that has moved stays put for a random number of iterations in this range.
    tenure: tuple[int, int]
    # A fault's price rises by this factor in each iteration in which its constraint fails.
    rise: float


# A walk that gains nothing is followed by one of the other temper. The first roams widely, and the
# second keeps close to the points that are feasible.
TEMPERS = (Temper(tenure=(2, 8), rise=1.15), Temper(tenure=(1, 4), rise=1.3))


def can_walk(search: Search) -> bool:
    """Whether the model is linear, and some chance constraint has an integer that can move."""
    program = search.program
    if not program.is_linear or search.problem.has_curves or program.ordered_sets:
        return False
    movable = _movable(program)
    return any(movable[list(chance.terms.variables())].any() for chance in search.chances)


def _movable(program: Program) -> Array:
    """The free integers that no row ties to a continuous variable, which would have to follow."""
    rows, is_free = program.rows, program.lower < program.upper
    is_mixed = np.zeros(len(rows), dtype=bool)
    is_mixed[rows.row[(is_free & ~program.integer)[rows.column]]] = True
    movable = program.integer & is_free
    movable[rows.column[is_mixed[rows.row]]] = False
    return movable


class Walk:
    """It starts at x, offers its records to the search, and ends with the clock's allowance."""

    def __init__(self, search: Search, x: Array, temper: Temper) -> None:
        program, self._temper = search.program, temper
        self._search = search
        self._rng = search.rng
        self._x = x.copy()
        self._columns = columns = np.flatnonzero(_movable(program))
        self._ordinary = OrdinarySteps(program, columns, x)
        effects = sum(2 * int(chance.terms.entries.sum()) for chance in search.chances)
        count = int(np.clip(_MOST_NUMBERS / effects, _FEWEST_SCENARIOS, _MOST_SCENARIOS))
        self._costs = np.append(program.cost[columns, None] * [1.0, -1.0], 0.0)
        self._tables = [
            OutcomeTable(self._seen(chance, count), columns, x, self._costs)
            for chance in search.chances
        ]
        self._faults = np.zeros((len(self._tables), OutcomeTable.size), np.float32)
        self._codes = np.zeros((len(self._tables), self._ordinary.none + 1), np.int32)
        sizes = np.abs(program.cost[columns])
        self._usual_cost = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._prices = np.full(len(self._tables), self._usual_cost)
        self._resting_until = np.zeros(len(columns) + 1)
        self._refused: set[bytes] = set()

    def _seen(self, chance: Chance, count: int) -> Chance:
        part = chance.subsample(count, self._rng)
        self._search.count_pass(1 / len(self._search.chances))
        return part

    def go(self) -> None:
        search, clock = self._search, self._search.clock
        stale = np.ones(len(self._tables), dtype=bool)
        most_idle = _IDLE_ITERATIONS * len(self._columns)
        iteration = last_record = 0
        while clock.work_left > 0 and iteration - last_record < most_idle:
            clock.check_time()
            iteration += 1
            allowed = self._ordinary.allowed(self._x)
            for c in np.flatnonzero(stale).tolist():
                numbers = self._tables[c].fill(self._faults[c], self._codes[c], allowed, self._rng)
                clock.work += _WORK_OF_A_TABLE if numbers else _WORK_OF_A_KNOWN_TABLE
                clock.work += numbers / _NUMBERS_IN_A_UNIT
            fails = self._faults[:, 0] > 0
            if not fails.any() and self._offer():
                last_record = iteration
            if search.is_settled:
                return
            low, high = (self._usual_cost * side for side in _PRICE_RANGE)
            factors = np.where(fails, self._temper.rise, 1.0 if fails.any() else _FALL)
            self._prices = np.clip(self._prices * factors * _DRIFT, low, high)
            if (steps := self._best_move(allowed, iteration)) is None:
                if self._resting_until.max() <= iteration:
                    return
                continue
            self._x[self._columns[steps // 2]] += 1 - 2 * (steps % 2)
            rests = self._rng.integers(*self._temper.tenure, len(steps))
            self._resting_until[steps // 2] = iteration + rests
            stale[:] = self._codes[:, steps].any(axis=1)
            for c in np.flatnonzero(stale).tolist():
                self._tables[c].apply(steps)

    def _offer(self) -> bool:
        search, key = self._search, self._x.tobytes()
        point = search.point_at(self._x.copy())
        if not search.is_better(point, search.best) or key in self._refused:
            return False
        self._refused.add(key)
        return search.offer(point)

    def _best_move(self, allowed: Array, iteration: int) -> Array | None:
        """Its steps, which the ordinary rows have already taken."""
        search, rng, none = self._search, self._rng, self._ordinary.none
        moves = self._ordinary.moves(allowed, rng)
        most = max(_MOST_CELLS // len(self._tables), 200)
        if len(moves) > most:
            moves = moves[rng.choice(len(moves), most, replace=False)]
        codes = self._codes.T[moves[:, 0]] + self._codes.T[moves[:, 1]]
        first, second = complementary(codes)
        if len(first) > most:
            chosen = rng.integers(len(first), size=most)
            first, second = first[chosen], second[chosen]
        costs = self._costs[moves].sum(axis=1)
        resting = self._resting_until[moves // 2].max(axis=1, initial=0)
        costs = np.append(costs, costs[first] + costs[second])
        rests = np.append(resting, np.maximum(resting[first], resting[second])) > iteration
        faults = faults_of(np.vstack([codes, codes[first] + codes[second]]), self._faults)
        search.clock.work += _WORK_OF_AN_ITERATION + faults.size / _CELLS_IN_A_UNIT

        penalties = faults @ self._prices
        scores = costs + penalties + _JITTER * self._usual_cost * rng.random(len(costs))
        room = (
            np.inf
            if search.best is None
            else search.best.objective - search.program.objective(self._x)
        )
        is_record = (penalties == 0) & (costs < room - 1e-9 * self._usual_cost)
        scores[rests] = np.inf
        if is_record.any() and len(self._refused) < _MOST_OFFERS:
            scores = np.where(is_record, costs, np.inf)
        for place in np.argsort(scores)[:_CHECKED].tolist():
            pair = place - len(moves)
            steps = moves[place] if pair < 0 else moves[[first[pair], second[pair]]].ravel()
            steps = steps[steps != none]
            is_valid = scores[place] < np.inf and len(set((steps // 2).tolist())) == len(steps)
            if is_valid and (change := self._ordinary.change(steps)) is not None:
                self._ordinary.apply(change)
                return steps
        return None
