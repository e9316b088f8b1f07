"""What steps of one unit in the integers do to the ordinary rows, and to the scenarios' outcomes.

Step ``2 j`` raises the j-th movable variable and step ``2 j + 1`` lowers it. The last step is none.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ...algebra.arrays import Array, spans, starts_of, sum_by
from ...algebra.program import Program
from ...scenarios.chance import Chance

# Pairs of steps that offset each other in a row are sampled beyond this number.
_MOST_PAIRS = 6_000
# A constraint's table tries this many steps that help it against this many that harm it.
_MOST_HELPING, _MOST_HARMING = 14, 48
# A step's code holds its place in a table in the low bits, and counts helping and harming steps
# above them, so that the sum of codes shows whether a table has that combination.
_HELPS, _HARMS, _PLACE = 1 << 20, 1 << 25, (1 << 20) - 1
_TOO_MANY = 30 * _HELPS | 30 * _HARMS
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
        self._lower, self._upper = rows.lower - program.tolerance, rows.upper + program.tolerance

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

        rising, falling = np.flatnonzero(value > 0), np.flatnonzero(value < 0)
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

    def __init__(self, chance: Chance, columns: Array, x: Array) -> None:
        self._chance, terms = chance, chance.terms
        features = chance.features.take(np.arange(chance.count))
        row, column, values = terms.coefficients(features)
        own = np.isin(column, columns)
        places, line = np.unique(np.searchsorted(columns, column[own]), return_inverse=True)
        effects = np.zeros((len(places), terms.count, chance.count), np.float32)
        effects[line, row[own]] = (values[:, own] / chance.scale[row[own]]).T
        self.steps: Array = (2 * places[:, None] + [0, 1]).ravel()
        # With a last line of zeros, for no step.
        self._effects = np.zeros((len(self.steps) + 1, *effects.shape[1:]), np.float32)
        self._effects[:-1:2], self._effects[1::2] = effects, -effects
        self._means = self._effects.mean(axis=2)
        self._harms = self._means[:-1].sum(axis=1) > 0
        self._values = np.ascontiguousarray(chance.all_values(x).T)
        normal = NormalDist()
        shares = (np.arange(chance.count + 2) + 0.5) / (chance.count + 2)
        self._deviations = np.array([normal.inv_cdf(share) for share in shares.tolist()])
        self._deviations += _LEAST_FAULT - self._deviations[min(int(chance.budget), chance.count)]

    def apply(self, steps: Array) -> None:
        self._values += self._effects[:-1][np.isin(self.steps, steps)].sum(axis=0)

    def fill(self, faults: Array, codes: Array, allowed: Array, rng: np.random.Generator) -> int:
        """Write the table and each step's code. Returns how many numbers that took."""
        is_allowed, chance = allowed[self.steps], self._chance
        helping = _at_most(np.flatnonzero(is_allowed & ~self._harms), _MOST_HELPING, rng)
        harming = _at_most(np.flatnonzero(is_allowed & self._harms), _MOST_HARMING, rng)
        codes[self.steps] = 2 * _HELPS
        codes[self.steps[helping]] = _HELPS + (1 + np.arange(len(helping))) * (len(harming) + 1)
        codes[self.steps[harming]] = _HARMS + 1 + np.arange(len(harming))
        helping, harming = np.append(-1, helping), np.append(-1, harming)
        room = _ROUNDING - self._values.astype(np.float32) - self._effects[helping]
        fails = self._effects[harming] > room[:, None]
        numbers, fails = fails.size, fails[:, :, 0] if fails.shape[2] == 1 else fails.any(axis=2)
        if chance.masses is None:
            mass = np.add.reduce(fails.view(np.uint8), axis=2, dtype=np.uint16)
        else:
            mass = fails @ chance.masses
        fault = self._deviations[np.minimum(np.ceil(mass), chance.count + 1).astype(int)]
        # Once every scenario fails, only the mean tells a smaller overload from a larger one.
        means = self._values.mean(axis=1) + self._means[helping, None] + self._means[harming]
        fault += np.maximum(means.max(axis=2), 0.0)
        faults[: fault.size] = np.where(mass > chance.budget, fault, 0.0).ravel()
        return int(numbers)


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


def _at_most(items: Array, count: int, rng: np.random.Generator) -> Array:
    return items if len(items) <= count else rng.choice(items, count, replace=False)
