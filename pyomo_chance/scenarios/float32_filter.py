"""Violated scenarios are found from a float32 copy of the columns that currently matter.

A pass over the copy reads half of the bytes, and far fewer where solutions are sparse. Whatever
rounding leaves in doubt is decided on the original numbers, so answers do not change.
"""

import numpy as np

from ..algebra.arrays import Array
from .ranking import Tail
from .terms import RowValues

# Of a table this narrow every column is copied at once, since one costs as much to read as all.
_NARROW = 32
# Beyond this many bytes, memory matters more than that.
_HUGE = 1e9
# Otherwise this share of the columns fits, so the copy stays well under half of the samples' size.
_SHARE_OF_COLUMNS = 0.8
# The outcomes of so many scenarios stay in the processor's cache.
_ROWS_AT_ONCE = 1 << 17


class Float32Filter:
    """For one linear row on a float64 table in memory."""

    def __init__(self, table: Array) -> None:
        self._table = table
        self._is_whole = table.shape[1] <= _NARROW and table.nbytes < _HUGE
        room = table.shape[1] if self._is_whole else int(_SHARE_OF_COLUMNS * table.shape[1])
        self._copy = np.empty((room, len(table)), np.float32)
        self._columns: list[int] = []
        self._largest = np.zeros(table.shape[1])

    def violated(self, values: RowValues) -> Tail | None:
        """The scenarios with a positive outcome, or None if the copy cannot serve this point."""
        weights = values.weights[:-1, 0]
        constant = float(values.weights[-1, 0])
        if not self._load(np.flatnonzero(weights).tolist()):
            return None
        with np.errstate(invalid="ignore"):
            size = float(np.abs(weights) @ self._largest) + abs(constant)
        if not (1e-20 < size < 1e20 and np.abs(weights).max() < 1e20):
            return None
        error = (len(self._columns) + 4) * 2.0**-23 * size
        used = weights[self._columns].astype(np.float32)
        found, outcomes = [], []
        for start in range(0, len(self._table), _ROWS_AT_ONCE):
            rough = used @ self._copy[: len(used), start : start + _ROWS_AT_ONCE]
            places = np.flatnonzero(rough > np.float32(-constant - error))
            found.append(places + start)
            outcomes.append(rough[places])

        def exact(scenarios: Array) -> Array:
            return values.worst(self._table[scenarios])

        tail = Tail(np.concatenate(found), np.concatenate(outcomes) + np.float32(constant))
        doubtful = np.flatnonzero(tail.outcomes <= error)
        holding = doubtful[exact(tail.scenarios[doubtful]) <= 0]
        scenarios, rough = np.delete(tail.scenarios, holding), np.delete(tail.outcomes, holding)
        return Tail(scenarios, rough, None, 1.5 * error, exact)

    def _load(self, needed: list[int]) -> bool:
        if not 0 < len(needed) <= len(self._copy):
            return False
        held = set(self._columns)
        new = [c for c in (range(len(self._copy)) if self._is_whole else needed) if c not in held]
        if not new:
            return True
        idle = (line for line, column in enumerate(self._columns) if column not in needed)
        lines = []
        for column in new:
            if len(self._columns) < len(self._copy):
                lines.append(len(self._columns))
                self._columns.append(column)
            else:
                lines.append(next(idle))
                self._columns[lines[-1]] = column
        step = max((1 << 16) // len(new), 256)
        with np.errstate(over="ignore"):
            for start in range(0, len(self._table), step):
                block = self._table[start : start + step]
                if self._is_whole:
                    self._copy[:, start : start + step] = block.T
                else:
                    self._copy[lines, start : start + step] = block[:, new].T
        for line, column in zip(lines, new, strict=True):
            self._largest[column] = max(self._copy[line].max(), -self._copy[line].min())
        return True
