"""This module finds what unit steps in the integers do to the ordinary rows and to the outcomes.

Step ``2 j`` raises the j-th movable variable and step ``2 j + 1`` lowers it. The last step is none.
"""

from __future__ import annotations

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array, spans, starts_of, sum_by
from ..algebra.program import Program
from ..scenarios.chance import Chance

# Pairs of steps that offset each other in a row are sampled beyond this number.
_MOST_PAIRS = 6_000
# A constraint's table tries this many steps that help it, which are usually the few in use.
_MOST_HELPING = 14
# It tries each of those against this many steps that harm it. With none, they fit in 64 bits.
_MOST_HARMING = 48
# Among up to this multiple of those numbers, chance alone soon tries every step.
_FEW_TOO_MANY = 2
# Among more, a step's odds fall by e over this multiple of those numbers in the ranking.
_SPREAD_OF_A_CHOICE = 0.5
# A constraint's variables often come back to the same values, so it keeps so many tables.
_MOST_KNOWN = 300
# A step's code holds its place in a table in the low bits, and counts helping and harming steps
# above them, so that the sum of codes shows whether a table has that combination.
_HELPS = 1 << 20
# Five bits are enough to count the helping steps of a move.
_HARMS = _HELPS << 5
# This mask gives the place.
_PLACE = _HELPS - 1
# This mask shows more than one step of either kind.
_TOO_MANY = 30 * _HELPS | 30 * _HARMS
# Finding and merging the rows that can break reads each number about this often.
_PASSES_OF_A_MERGE = 5
# Up to so many joint rows, comparing all of them is quicker than picking out those that can fail.
_FEW_ROWS = 12
# Even one failure too many is a fault of this many deviations.
_LEAST_FAULT = 0.05
# In spreads: float32 sums are exact to about this.
_ROUNDING = 1e-5


class OrdinarySteps:
    def __init__(self, program: Program, columns: Array, x: Array) -> None:
        self._program, self._columns, rows = program, columns, program.rows
        own = np.isin(rows.column, columns)
        place = np.searchsorted(columns, rows.column[own])
        self._row: Array = np.repeat(rows.row[own], 2)
        self._step: Array = (2 * place[:, None] + [0, 1]).ravel()
        self._value = (rows.value[own, None] * [1.0, -1.0]).ravel()
        self.none = 2 * len(columns)
        self._by_step = np.argsort(self._step, kind="stable")
        self._starts = starts_of(self._step[self._by_step], self.none + 1)
        self._activity = rows.activity(x)
        self._lower = rows.lower - program.tolerance
        self._upper = rows.upper + program.tolerance

    def allowed(self, x: Array) -> Array:
        """A mask of the steps that stay within the bounds."""
        program, columns = self._program, self._columns
        ways = x[columns] < program.upper[columns], x[columns] > program.lower[columns]
        return np.column_stack(ways).ravel()

    def moves(self, allowed: Array, rng: np.random.Generator) -> Array:
        """Single steps and pairs that keep every row, one move a line."""
        live = allowed[self._step]
        row, step, value = self._row[live], self._step[live], self._value[live]
        breaks = self._breaks(row, value)
        broken = sum_by(step, breaks * 1.0, self.none)
        singles = np.flatnonzero(allowed & (broken == 0))

        rising = np.flatnonzero(value > 0)
        falling = np.flatnonzero(value < 0)
        second, first = spans(starts_of(row[falling], len(self._activity)), row[rising])
        first, second = rising[first], falling[second]
        helps = (breaks[first] | breaks[second]) & (step[first] // 2 != step[second] // 2)
        first, second = first[helps], second[helps]
        if len(first) > _MOST_PAIRS:
            chosen = rng.choice(len(first), _MOST_PAIRS, replace=False)
            first, second = first[chosen], second[chosen]
        mended = 1.0 * breaks[first] + breaks[second]
        mended -= self._breaks(row[first], value[first] + value[second])
        ends = np.sort([step[first], step[second]], axis=0)
        keys, pair = np.unique(ends[0] * self.none + ends[1], return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, self.none))
        pairs = pairs[broken[pairs].sum(axis=1) <= sum_by(pair, mended, len(keys))]
        return np.vstack([np.column_stack([singles, np.full(len(singles), self.none)]), pairs])

    def _breaks(self, row: Array, change: Array) -> Array:
        after = self._activity[row] + change
        return (after > self._upper[row]) | (after < self._lower[row])

    def change(self, steps: Array) -> Array | None:
        """What these steps together add to the rows; None if they break one."""
        entries = self._by_step[spans(self._starts, steps)[0]]
        change = sum_by(self._row[entries], self._value[entries], len(self._activity))
        touched = self._row[entries]
        return None if self._breaks(touched, change[touched]).any() else change

    def apply(self, change: Array) -> None:
        self._activity += change


class OutcomeTable:
    """One constraint's fault after any one step that helps it and any one that harms it.

    The fault is 0 within the budget, and otherwise about the deviations by which it is missed.
    """

    size = (_MOST_HELPING + 1) * (_MOST_HARMING + 1)

    def __init__(self, chance: Chance, columns: Array, x: Array, costs: Array) -> None:
        """`costs` has the cost of every step."""
        self._chance, terms = chance, chance.terms
        features = chance.features.take(np.arange(chance.count))
        row, column, values = terms.coefficients(features)
        own = np.isin(column, columns)
        places, line = np.unique(np.searchsorted(columns, column[own]), return_inverse=True)
        steps: Array = (2 * places[:, None] + np.arange(2)).ravel()
        self.steps = steps
        self._costs = costs[steps]
        self._places = {step: place for place, step in enumerate(self.steps.tolist())}
        # How far each variable has moved, and the tables that were filled at such points.
        self._moved = np.zeros(len(places), np.int32)
        self._known: dict[bytes, tuple[Array, Array]] = {}
        # A line for each entry and direction, and a last line of zeros.
        self._effects = np.zeros((2 * len(line) + 1, chance.count), np.float32)
        self._effects[:-1:2] = (values[:, own] / chance.scale[row[own]]).T
        self._effects[1::2] = -self._effects[:-1:2]
        # By step and row, the line of the effects. The last step is none.
        self._lines = np.full((len(self.steps) + 1, terms.count), -1)
        self._lines[2 * line, row[own]] = 2 * np.arange(len(line))
        self._lines[2 * line + 1, row[own]] = 2 * np.arange(len(line)) + 1
        self._means = self._effects.mean(axis=1)[self._lines]
        self._harms = self._means[:-1].sum(axis=1) > 0
        self._values = np.ascontiguousarray(chance.all_values(x).T)
        self._has_many_rows = terms.count > _FEW_ROWS
        if self._has_many_rows:
            # By row and scenario, the most that a helping and a harming step can add.
            harms = np.append(self._harms, False)
            self._reach = np.zeros(self._values.shape, np.float32)
            for lines in (self._lines[harms], self._lines[~harms]):
                for j, own_lines in enumerate(lines.T):
                    self._reach[j] += self._effects[own_lines[own_lines >= 0]].max(0, initial=0)
        scores = _normal_scores(chance.count + 2)
        self._deviations = scores + (_LEAST_FAULT - scores[min(int(chance.budget), chance.count)])

    def apply(self, steps: Array) -> None:
        for step in steps.tolist():
            if step in self._places:
                place = self._places[step]
                self._moved[place // 2] += 1 - 2 * (place % 2)
                lines = self._lines[place]
                # With few rows, a mask would take longer than the sums do.
                for row in np.flatnonzero(lines >= 0).tolist():
                    self._values[row] += self._effects[lines[row]]

    def fill(self, faults: Array, codes: Array, allowed: Array, rng: np.random.Generator) -> int:
        """Write the table and each step's code. Returns how many numbers that took."""
        if (key := self._moved.tobytes()) in self._known:
            fault, codes[self.steps] = self._known[key]
            faults[: len(fault)] = fault
            return 0
        is_allowed, chance = allowed[self.steps], self._chance
        helping = self._at_most(np.flatnonzero(is_allowed & ~self._harms), _MOST_HELPING, rng)
        harming = self._at_most(np.flatnonzero(is_allowed & self._harms), _MOST_HARMING, rng)
        has_all_steps = len(helping) + len(harming) == is_allowed.sum()
        codes[self.steps] = 2 * _HELPS
        codes[self.steps[helping]] = _HELPS + (1 + np.arange(len(helping))) * (len(harming) + 1)
        codes[self.steps[harming]] = _HARMS + 1 + np.arange(len(harming))
        helping, harming = np.append(-1, helping), np.append(-1, harming)
        count = self._failing_in_reach if self._has_many_rows else self._failing
        mass, numbers = count(self._lines[helping], self._lines[harming])
        fault = self._deviations[np.minimum(np.ceil(mass), chance.count + 1).astype(int)]
        # Once every scenario fails, only the mean tells a smaller overload from a larger one.
        means = self._values.mean(axis=1) + self._means[helping, None] + self._means[harming]
        fault += np.maximum(means.max(axis=2), 0.0)
        faults[: fault.size] = np.where(mass > chance.budget, fault, 0.0).ravel()
        if has_all_steps and len(self._known) < _MOST_KNOWN:
            self._known[key] = faults[: fault.size].copy(), codes[self.steps]
        return numbers

    def _at_most(self, places: Array, count: int, rng: np.random.Generator) -> Array:
        """A random choice among these steps, which favours those that cost least for their effect.

        A row's share in that effect follows the number of scenarios in which it fails.
        """
        if len(places) <= count:
            return places
        if len(places) <= _FEW_TOO_MANY * count or not self._costs[places].any():
            return rng.choice(places, count, replace=False)
        failures = np.count_nonzero(self._values > 0, axis=1) + 1
        effects = np.maximum(np.abs(self._means[places] @ failures), _ROUNDING)
        ranked = places[np.argsort(self._costs[places] / effects, kind="stable")]
        luck = _SPREAD_OF_A_CHOICE * count * rng.gumbel(size=len(places))
        return ranked[np.argsort(np.arange(len(places)) - luck)[:count]]

    def _failing(self, helping: Array, harming: Array) -> tuple[Array, int]:
        """The failing mass for each pair of steps, and how many numbers that took."""
        room = _ROUNDING - self._values.astype(np.float32) - self._effects[helping]
        by_row = self._effects[harming] > room[:, None]
        masses = self._chance.masses
        fails = by_row.any(axis=2) if self._chance.is_joint else by_row[:, :, 0]
        if masses is None:
            return np.add.reduce(fails.view(np.uint8), axis=2, dtype=np.uint16), by_row.size
        return fails @ masses, by_row.size

    def _failing_in_reach(self, helping: Array, harming: Array) -> tuple[Array, int]:
        """The same for many rows, from only those that a pair of steps can break."""
        scenario, row = np.nonzero((self._values + self._reach > _ROUNDING).T)
        room = _ROUNDING - self._values[row, scenario, None].astype(np.float32)
        room = room - self._effects[helping.T[row], scenario[:, None]]
        harms = self._effects[harming.T[row], scenario[:, None]]
        # A word has a bit for each harming step, so that the rows of a scenario merge quickly.
        fails = np.zeros((len(row), len(helping), 64), dtype=bool)
        np.greater(harms[:, None], room[:, :, None], out=fails[:, :, : len(harming)])
        words = np.packbits(fails.ravel()).view(np.uint64).reshape(len(row), len(helping))
        first = np.flatnonzero(np.diff(scenario, prepend=-1))
        words = np.bitwise_or.reduceat(words, first) if len(first) else words
        bits = np.unpackbits(words.view(np.uint8).ravel()).reshape(len(first), 64 * len(helping))
        masses = self._chance.masses
        mass = (
            bits.sum(axis=0, dtype=np.uint16) if masses is None else masses[scenario[first]] @ bits
        )
        numbers = _PASSES_OF_A_MERGE * (fails.size + self._values.size)
        return mass.reshape(-1, 64)[:, : len(harming)], numbers


@lru_cache(maxsize=1)
def _normal_scores(count: int) -> Array:
    """The standard normal's quantiles at so many evenly spaced shares."""
    return np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])


def faults_of(codes: Array, tables: Array) -> Array:
    """For summed codes, a line a move and a column a constraint. Infinite if a table lacks it."""
    is_known = (codes & _TOO_MANY) == 0
    places = (codes & _PLACE) * is_known + np.arange(len(tables)) * tables.shape[1]
    return np.where(is_known, tables.ravel()[places], np.inf)


def complementary(codes: Array) -> tuple[Array, Array]:
    """The pairs of moves of which one only helps a constraint and the other only harms it."""
    kinds = codes & ~_PLACE
    constraint, harming = np.nonzero(kinds.T == _HARMS)
    own, helping = np.nonzero(kinds.T == _HELPS)
    second, first = spans(starts_of(constraint, codes.shape[1]), own)
    return helping[first], harming[second]
