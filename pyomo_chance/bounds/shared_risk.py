"""This module relaxes joint rows with random right-hand sides, ``a[j].x + h[j](s) <= 0``.

Each scenario's mass is shared out among the rows in whose tails it lies. A row that gives up its
worst scenarios pays its shares of them, and all rows together pay at most the mass that fails. So
the rows need one budget and, each, the concave envelope of what it gains for what it pays.

Any shares give a valid bound. The best give that of the extended formulation's LP, and are
approached by moving each scenario's mass to the rows that gain most by it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..formulations.quantiles import worst_constants
from ..scenarios.chance import Chance

# No share falls below this, from which it can recover when prices change.
_LEAST_SHARE = 1e-4
# Each step repeats this much of the last one, in logarithms.
_MOMENTUM = 0.7
# A step costs this much work whatever its size.
_WORK_OF_A_STEP = 0.3
# Each scenario of a tail adds this much.
_WORK_OF_AN_ENTRY = 8e-5


def has_shared_risk(chance: Chance) -> bool:
    return not chance.is_void and bool(chance.terms.has_fixed_coefficients.any())


class SharedRisk:
    """The shares of one constraint."""

    def __init__(self, chance: Chance, size: int) -> None:
        found = worst_constants(chance, size)
        tails = [tail[tail.weights > 0] for tail in found.values()]
        rows = np.array(list(found))
        lengths = [len(tail) - 1 for tail in tails]
        self._worst = chance.rows(np.array([tail.scenarios[0] for tail in tails]), rows)
        self._budget = float(chance.budget)
        # One entry for each scenario that a row may give up.
        self._row = np.repeat(np.arange(len(rows)), lengths)
        self._gains = np.concatenate([-np.diff(tail.outcomes) for tail in tails])
        scenarios = np.concatenate([tail.scenarios[:-1] for tail in tails])
        self._masses = chance.mass_of(scenarios)
        self._scenario = np.unique(scenarios, return_inverse=True)[1]
        self._shares = self._as_shares(np.ones(len(scenarios)))
        self._push = np.zeros(len(scenarios))
        self.prices = 1 / chance.scale[rows]
        self.step_work = _WORK_OF_A_STEP + _WORK_OF_AN_ENTRY * len(scenarios)

    def step(self) -> None:
        """Move the shares towards the rows that gain most for them, at the present prices."""
        first, gains, costs = self._pieces()
        rates = np.repeat(gains / costs, np.diff(np.append(first, len(self._row))))
        rates = rates * self.prices[self._row]
        rates = np.maximum(rates, _LEAST_SHARE * rates.mean() + 1e-300) if len(rates) else rates
        means = np.bincount(self._scenario, self._shares * rates)[self._scenario]
        self._push = np.clip(np.log(rates / means) + _MOMENTUM * self._push, -2.0, 2.0)
        moved = self._as_shares(self._shares * np.exp(self._push))
        self._shares = self._as_shares(np.maximum(moved, _LEAST_SHARE))

    def added_to(self, program: Program) -> tuple[Program, Array]:
        """The program with a column for each piece of the envelopes, and the rows to price."""
        first, gains, costs = self._pieces()
        pieces = program.size + np.arange(len(first))
        rows = len(program.rows)
        eased = self._worst.plus(pieces, -gains, self._row[first])
        budget = replace(Rows.empty(1).plus(pieces, costs, 0), upper=np.array([self._budget]))
        program = program.with_columns(len(first), 0.0, 1.0).with_rows(eased, budget)
        return program, rows + np.arange(len(eased))

    def _pieces(self) -> tuple[Array, Array, Array]:
        """The first entry, the gain and the cost of each straight piece of the envelopes."""
        first = np.arange(len(self._row))
        gains = self._gains
        costs = self._shares * self._masses
        # Neighbours that bend the wrong way are pooled, in all rows at once.
        while len(first):
            rates, rows = gains / costs, self._row[first]
            is_first = np.append(True, (rates[1:] < rates[:-1]) | (rows[1:] != rows[:-1]))
            if is_first.all():
                break
            kept = np.flatnonzero(is_first)
            first, gains, costs = first[kept], *(np.add.reduceat(v, kept) for v in (gains, costs))
        return first, gains, costs

    def _as_shares(self, amounts: Array) -> Array:
        return amounts / np.bincount(self._scenario, amounts)[self._scenario]
