"""A sample holds the scenarios of one random parameter, wherever they are stored."""

from __future__ import annotations

import mmap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError
from .labels import python_value


@dataclass(frozen=True, eq=False)
class Sample:
    """One scenario a row and one index a column. Never written to, so clones share it."""

    subject: str
    keys: Sequence[Hashable]
    values: Any
    # A pandas Index, or None where scenarios are known by position.
    labels: Any = None
    weights: Array | None = None
    # Positions of the wholly empty rows, which are dropped when parameters are joined.
    empty: Array | None = None

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __deepcopy__(self, memo: dict[int, Any]) -> Sample:
        return self

    def cell(self, row: int, column: int) -> str:
        label = python_value(row if self.labels is None else self.labels[row])
        key = self.keys[column]
        return f"row {label!r}" + ("" if key is None else f", column {key!r}")

    def require_finite(self, block: Array, positions: Any) -> None:
        """Raise for the first NaN or infinity in these rows of the sample."""
        bad = np.argwhere(~np.isfinite(block))
        if len(bad):
            row, column = bad[0]
            cell = self.cell(int(positions[row]), column)
            if np.isnan(block[row, column]):
                cause = f"a value is missing (NaN) at {cell}. Fill it, or drop the row (dropna)"
            else:
                cause = f"the value at {cell} is infinite. Use a finite number, or drop the row"
            raise DataError(f"{self.subject}: {cause}.")


def is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def is_in_memory(values: Any) -> bool:
    if is_dask(values):
        return False
    while isinstance(values, np.ndarray):
        values = values.base
    return not isinstance(values, mmap.mmap)
