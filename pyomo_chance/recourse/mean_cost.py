"""A convex lower model of each scenario's recourse cost is built from the multipliers of solves.

Each scenario keeps its own latest cuts, so the model is exact at the last point that was priced.
Where the scenarios differ only in their right-hand sides, the commonest multipliers serve them all.
A cut holds in every scenario that keeps the chance constraints whose rows it uses, so one model
serves every choice of what to give up.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from .linear import LinearRecourse, Multipliers

# The scenarios' own cuts may take this many numbers, about 100 MB.
_MOST_NUMBERS = 12_000_000
# With fewer cuts a scenario would forget the centre of the trust region after two poor steps.
_FEWEST_CUTS = 4
# Older cuts than these were taken far from the optimum.
_MOST_CUTS = 40
# A table of this many scenarios times shared cuts is read in about a millisecond.
_SHARED_NUMBERS = 300_000
# These few pay even with very many scenarios, since each may save a pass over all.
_FEWEST_SHARED = 40
# Further multipliers each suit only the scenario that they came from.
_MOST_SHARED = 200
# Picking lines out of a table costs as much as multiplying this many of them.
_COST_OF_PICKING = 4


class CostModel(Protocol):
    """What the L-shaped method needs of a model of the cost. `MeanCost` explains the methods."""

    columns: Array

    def learn(self, scenarios: Array, multipliers: Multipliers) -> None: ...

    def at(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Array]: ...


class MeanCost:
    """A cut is a line of slopes on `columns` of the first stage, followed by a constant."""

    def __init__(self, recourse: LinearRecourse) -> None:
        self._recourse, stage = recourse, recourse.stage
        seen = np.unique(recourse.terms.variable)
        self.columns = seen[(seen >= 0) & (seen < stage.first_size)]
        width, chances = len(self.columns) + 1, len(stage.chances)
        depth = int(np.clip(_MOST_NUMBERS // (stage.count * width), _FEWEST_CUTS, _MOST_CUTS))
        self._cuts = np.zeros((depth, stage.count, width))
        self._uses = np.zeros((depth, stage.count, chances), dtype=bool)
        self._filled = np.zeros(stage.count, dtype=int)
        # When each cut was last the highest of its scenario. The one unused longest makes room.
        self._last_needed = np.zeros((depth, stage.count), dtype=np.int32)
        self._now = 0
        self._most_shared = int(
            np.clip(_SHARED_NUMBERS // stage.count, _FEWEST_SHARED, _MOST_SHARED)
        )
        self._shared_slopes = np.empty((0, width - 1))
        self._shared_constants = np.empty((stage.count, 0))
        self._shared_uses = np.empty((0, chances), dtype=bool)
        self._shared_keys = np.empty(0, dtype=np.float32)

    def learn(self, scenarios: Array, multipliers: Multipliers) -> None:
        """Keep the optimal multipliers of these scenarios."""
        is_useful = np.isfinite(multipliers.floors)
        if not is_useful.all():
            scenarios = scenarios[is_useful]
            multipliers = multipliers[np.flatnonzero(is_useful)]
        if not len(scenarios):
            return
        recourse, depth = self._recourse, len(self._cuts)
        cuts = self._lines_of(recourse.rows_of(multipliers, scenarios))
        uses = recourse.users(multipliers)
        filled = self._filled[scenarios]
        slots = np.where(filled < depth, filled, self._last_needed[:, scenarios].argmin(axis=0))
        self._now += 1
        self._cuts[slots, scenarios], self._uses[slots, scenarios] = cuts, uses
        self._last_needed[slots, scenarios] = self._now
        self._filled[scenarios] = np.minimum(filled + 1, depth)
        if recourse.has_fixed_slopes and recourse.shares_multipliers:
            self._share(multipliers, cuts, uses)

    def _lines_of(self, rows: Rows) -> Array:
        lines = np.zeros((len(rows), len(self.columns) + 1))
        lines[rows.row, np.searchsorted(self.columns, rows.column)] = rows.value
        lines[:, -1] = -rows.upper
        return self._recourse.cost_unit * lines

    @cached_property
    def _excess_at_zero(self) -> Array:
        recourse, stage = self._recourse, self._recourse.stage
        kept = np.zeros_like(recourse.may_drop)
        return recourse.excess(np.zeros(stage.first_size), np.arange(stage.count), kept)

    def _share(self, multipliers: Multipliers, cuts: Array, uses: Array) -> None:
        """The commonest new multipliers take the places of up to half of the old ones."""
        recourse, most = self._recourse, self._most_shared
        mixing = np.sqrt(np.arange(2, recourse.terms.count + 2))
        keys = (multipliers.lines @ mixing).astype(np.float32)
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        common = first[np.argsort(-counts, kind="stable")]
        new = common[~np.isin(keys[common], self._shared_keys)][: most // 2]
        if not len(new):
            return
        constants = self._excess_at_zero @ multipliers.lines[new].T + multipliers.floors[new]
        old = slice(most - len(new))
        self._shared_constants = np.hstack(
            [recourse.cost_unit * constants, self._shared_constants[:, old]]
        )
        self._shared_slopes = np.vstack([cuts[new, :-1], self._shared_slopes[old]])
        self._shared_uses = np.vstack([uses[new], self._shared_uses[old]])
        self._shared_keys = np.append(keys[new], self._shared_keys[old])

    def at(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Array]:
        """Each scenario's modelled cost, minus infinity without any cut, and its highest cut."""
        seen = np.append(x[self.columns], 1.0)
        values = np.full(len(scenarios), -np.inf)
        slots = np.zeros(len(scenarios), dtype=int)
        filled, drops = self._filled[scenarios], dropped.any()
        for slot in range(filled.max(initial=0)):
            places = np.flatnonzero(filled > slot)
            if drops:
                is_idle = (self._uses[slot, scenarios[places]] & dropped[places]).any(axis=1)
                places = places[~is_idle]
            if _COST_OF_PICKING * len(places) < len(self._filled):
                own = self._cuts[slot, scenarios[places]] @ seen
            else:
                own = (self._cuts[slot] @ seen)[scenarios[places]]
            is_higher = own >= values[places]
            values[places[is_higher]] = own[is_higher]
            slots[places[is_higher]] = slot
        self._last_needed[slots, scenarios] = self._now
        cuts = self._cuts[slots, scenarios]
        if len(self._shared_keys):
            self._raise_by_shared(seen[:-1], scenarios, dropped, values, cuts)
        return values, cuts

    def _raise_by_shared(
        self, seen: Array, scenarios: Array, dropped: Array, values: Array, cuts: Array
    ) -> None:
        table = self._shared_constants[scenarios]
        table += self._shared_slopes @ seen
        for c, gives_up in enumerate(dropped.T):
            table[np.ix_(gives_up, self._shared_uses[:, c])] = -np.inf
        best = table.argmax(axis=1)
        raised = np.flatnonzero(table[np.arange(len(table)), best] > values)
        best = best[raised]
        values[raised] = table[raised, best]
        cuts[raised, :-1] = self._shared_slopes[best]
        cuts[raised, -1] = self._shared_constants[scenarios[raised], best]
