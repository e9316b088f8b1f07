"""A ledger records what a master holds, so that its program can be rebuilt."""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from .base import Master

# Dropped rows are forgotten once there are this many, so that long runs stay small.
_MOST_DROPPED = 2_000


class Ledger:
    """Keeps track of the changes to a program."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._batches = [(np.arange(len(program.rows)), program.rows)]
        self._dropped: list[int] = []

    def record(self, ids: Array, rows: Rows) -> None:
        self._batches.append((ids, rows))

    def drop(self, ids: Array) -> None:
        self._dropped += ids.tolist()
        if len(self._dropped) > _MOST_DROPPED:
            self.current()

    def set_bounds(self, lower: Array, upper: Array) -> None:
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


class RecordingMaster(Ledger):
    """Passes the changes on to a master too."""

    def __init__(self, program: Program, inner: Master) -> None:
        super().__init__(program)
        self._inner = inner

    def add(self, rows: Rows) -> Array:
        ids = self._inner.add(rows)
        self.record(ids, rows)
        return ids

    def drop(self, ids: Array) -> None:
        self._inner.drop(ids)
        super().drop(ids)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._inner.set_bounds(lower, upper)
        super().set_bounds(lower, upper)
