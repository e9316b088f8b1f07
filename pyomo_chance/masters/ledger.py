"""A record of what a master holds, from which its program can be rebuilt."""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from .base import Master

# Dropped rows are forgotten once there are this many, so that long runs stay small.
_MOST_DROPPED = 2_000


class RecordingMaster:
    """Passes changes on to a master, and keeps track of them."""

    def __init__(self, program: Program, inner: Master) -> None:
        self._inner, self._program = inner, program
        self._batches = [(np.arange(len(program.rows)), program.rows)]
        self._dropped: list[int] = []

    def add(self, rows: Rows) -> Array:
        ids = self._inner.add(rows)
        self._batches.append((ids, rows))
        return ids

    def drop(self, ids: Array) -> None:
        self._inner.drop(ids)
        self._dropped += ids.tolist()
        if len(self._dropped) > _MOST_DROPPED:
            self.current()

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._inner.set_bounds(lower, upper)
        self._program = replace(self._program, lower=lower, upper=upper)

    def current(self) -> tuple[Program, Array]:
        """The program as it now stands, and the id of each of its rows."""
        ids = np.concatenate([own for own, _ in self._batches])
        rows = Rows.stack([block for _, block in self._batches])
        if self._dropped:
            keep = ~np.isin(ids, self._dropped)
            ids, rows = ids[keep], rows.select(keep)
        self._batches, self._dropped = [(ids, rows)], []
        return self._program.with_only(rows), ids
