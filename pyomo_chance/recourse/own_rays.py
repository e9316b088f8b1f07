"""Where the recourse has random coefficients, a Farkas ray holds only in its own scenario.

So a line of `Multipliers` picks one own ray for each scenario: the latest when the line was made.
It is then one row on the first stage, all of whose coefficients are random.
"""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..scenarios.terms import Terms
from .multipliers import Multipliers


class OwnRays:
    """Ray 0 says ``-1 <= 0``, and stands in where a scenario has no ray yet."""

    def __init__(self, count: int, variables: Array, owner: Array, chances: int) -> None:
        self._variables, self._owner = variables, owner
        # Each ray's coefficients of the variables, of which the first is ONE.
        self.table = -1.0 * (variables == ONE)[None]
        # Which chance constraints each ray uses, and how far their tolerances let it be missed.
        self.users = np.zeros((1, chances), dtype=bool)
        self.allowances = np.zeros(1)
        self._latest = np.zeros(count, dtype=np.int32)

    def add(self, scenarios: Array, table: Array, users: Array, allowances: Array) -> None:
        self._latest[scenarios] = len(self.table) + np.arange(len(scenarios))
        self.table, self.users = np.vstack([self.table, table]), np.vstack([self.users, users])
        self.allowances = np.append(self.allowances, allowances)

    def append_latest(self, rays: Multipliers, tolerances: Array) -> None:
        """The line marks the constraints in use, and is scaled to the least allowance."""
        assert rays.picks is not None
        picked = self._latest[self._latest > 0]
        line = np.append(self.users[picked].any(axis=0), True)[self._owner].astype(float)
        line *= self.allowances[picked].min() / (line @ tolerances)
        rays.lines, rays.floors = np.vstack([rays.lines, line]), np.append(rays.floors, 0.0)
        rays.picks = np.vstack([rays.picks, self._latest])

    def values(self, x: Array) -> Array:
        return self.table @ np.append(x, 1.0)[self._variables]

    def terms(self, picks: Array) -> tuple[Terms, Array]:
        """These lines as rows, and the table of features that they stand on."""
        table = self.table[picks.T].reshape(picks.shape[1], -1)
        used = np.flatnonzero(table.any(axis=0))
        row, place = np.divmod(used, len(self._variables))
        parts = row, self._variables[place], np.arange(len(used)), np.ones(len(used))
        return Terms(len(picks), len(used), *parts), np.ascontiguousarray(table[:, used])
