"""A constraint's random terms are computed here from points of standard normal space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node, evaluate
from .mixture import Family


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """They are the columns of the constraint's table: random values, then functions of those."""

    family: Family
    derived: Sequence[Node]

    def at(self, points: Array) -> Array:
        """One line a point. A function that is undefined there is not finite."""
        values = self.family.space.values(points)
        if not self.derived:
            return values
        table = np.hstack([values, np.empty((len(points), len(self.derived)))])
        with np.errstate(all="ignore"):
            for column, node in enumerate(self.derived, values.shape[1]):
                table[:, column] = evaluate(node, np.empty(0), table)
        return table
