"""A linear row's mean plus a safety factor times its standard deviation is a second-order cone.

With the random part ``features.(B x + d)`` and the covariance ``L L'``, the deviation is
``||L'(B x + d)||``. The moments are estimates, so these rows guide a search and prove nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.cones import Cones, lines_of
from ..algebra.formula import ONE
from ..algebra.program import Program, Rows
from ..scenarios.chance import Chance
from ..scenarios.moments import SampleMoments

# The slopes get columns of their own where that leaves less than this share of the entries.
_WORTH_COLUMNS = 0.4
# A cone with more than this share of its possible entries is reduced to its rank.
_DENSE = 0.75
# A direction with less than this share of the largest variance is left out of a cone.
_NEGLIGIBLE_VARIANCE = 1e-10


class SafetyRows:
    """A program to which rows of chance constraints are added, each with a safety factor."""

    def __init__(
        self, program: Program, chances: Sequence[Chance], moments: Sequence[SampleMoments]
    ) -> None:
        self._program, self._chances, self._moments = program, chances, moments
        self._first_rows = np.cumsum([0, *(chance.terms.count for chance in chances)])
        # The place of each added row among the rows of all constraints.
        self.places = np.empty(0, dtype=int)
        self._means: list[Rows] = []
        # For each added row, the column that lies above its deviation and that column's scale.
        self._deviations: list[tuple[int, float]] = []
        self._known: dict[tuple[int, bytes], tuple[int, float]] = {}
        self._size = program.size
        self._cones: list[Cones] = []
        self._definitions: list[Rows] = []

    def include(self, is_wanted: Array) -> None:
        """Add the rows where the mask over all rows is true, unless they are here."""
        places = np.setdiff1d(np.flatnonzero(is_wanted), self.places)
        self.places = np.append(self.places, places)
        owners = np.searchsorted(self._first_rows, places, side="right") - 1
        for c in np.unique(owners).tolist():
            rows = places[owners == c] - self._first_rows[c]
            mean = self._moments[c].mean
            features = np.broadcast_to(mean, (len(rows), len(mean)))
            self._means.append(self._chances[c].terms.instantiate(features, rows))
            self._deviations += [self._deviation(c, row) for row in rows.tolist()]

    def with_factors(self, factors: Array) -> tuple[Program, Cones]:
        """`factors` has one number for each row of all constraints. The added rows come last."""
        program = self._program.with_columns(self._size - self._program.size, -np.inf, np.inf)
        columns, scales = np.reshape(self._deviations, (-1, 2)).T
        margins = factors[self.places] * scales
        rows = Rows.stack(self._means)
        varies = np.flatnonzero(columns != ONE)
        rows = replace(rows, upper=rows.upper - margins * (columns == ONE))
        rows = rows.plus(columns[varies].astype(int), margins[varies], varies)
        return program.with_rows(*self._definitions, rows), Cones.stack(self._cones)

    def _deviation(self, c: int, row: int) -> tuple[int, float]:
        """The two sides of a range share theirs."""
        terms = self._chances[c].terms
        own = np.arange(terms.starts[row], terms.starts[row + 1])
        own = own[(terms.feature[own] != ONE) & (terms.coefficient[own] != 0)]
        if not len(own):
            return ONE, 0.0
        feature, variable, value = terms.feature[own], terms.variable[own], terms.coefficient[own]
        value = value * np.sign(value[0])
        key = id(self._moments[c]), feature.tobytes() + variable.tobytes() + value.tobytes()
        if key not in self._known:
            features, line = np.unique(feature, return_inverse=True)
            columns, place = np.unique(variable, return_inverse=True)
            slopes = sum_by(line * len(columns) + place, value, len(features) * len(columns))
            scale = float(self._chances[c].scale[row])
            factor = self._moments[c].factor(features)
            slopes = slopes.reshape(len(features), -1)
            self._known[key] = self._add_cone(factor, slopes, columns, scale)
        return self._known[key]

    def _add_cone(
        self, factor: Array, slopes: Array, columns: Array, scale: float
    ) -> tuple[int, float]:
        """For ``||factor @ slopes @ x[columns]||``, in whichever form has the fewest entries."""
        lines = factor @ slopes / scale
        if (columns == ONE).all():
            return ONE, scale * float(np.linalg.norm(lines))
        if np.count_nonzero(lines) > _DENSE * lines.size:
            variances, directions = np.linalg.eigh(lines @ lines.T)
            lines = directions[:, variances > _NEGLIGIBLE_VARIANCE * variances[-1]].T @ lines
        apart = np.count_nonzero(factor) + np.count_nonzero(slopes) + len(slopes)
        if apart < _WORTH_COLUMNS * np.count_nonzero(lines):
            sizes = np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
            own = self._new_columns(len(slopes))
            weighted = lines_of(slopes * sizes[:, None] / scale, columns)
            self._definitions.append(weighted.plus(own, -1.0).equalities())
            lines, columns = factor / sizes, own
        (column,) = self._new_columns(1)
        cone = Rows.stack([Rows.empty(1).plus(column, -1.0), lines_of(lines, columns)])
        self._cones.append(Cones(cone, np.array([len(cone)])))
        return int(column), scale

    def _new_columns(self, count: int) -> Array:
        self._size += count
        return np.arange(self._size - count, self._size)
