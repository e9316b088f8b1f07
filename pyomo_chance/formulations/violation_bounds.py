"""This module bounds a linear row's miss in a scenario, at any point that is feasible.

For a peer scenario p that holds and any factor f >= 0, ``g(x, s) <= max (g(x, s) - f g(x, p))``
over the bounds. Peers whose mass exceeds the budget cannot all fail, so the largest of their limits
is valid, and the best such set gives a quantile of the limits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows

# Any multiplier gives a valid limit, so a rough search for the best is enough.
_BISECTIONS = 7
# The bisections read a block many times, so it should fit into the processor's cache.
_NUMBERS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Region:
    """Bounds on a row's variables, the last of which is the constant 1, and one budget row.

    The budget is ``sum(x[i] - lower[i]) / reach[i] <= 1`` over the `members`, or ``== 1``.
    """

    lower: Array
    upper: Array
    members: Array | None = None
    reach: Array | None = None
    is_spent: bool = False

    def some_point(self) -> Array:
        """A point within both the bounds and the budget."""
        x = np.clip(0.0, self.lower, self.upper)
        if self.members is not None and self.reach is not None:
            x[self.members] = self.lower[self.members]
            if self.is_spent and self.reach.all():
                steps = np.minimum(_widths(self, self.members), self.reach)
                x[self.members] += steps / max((steps / self.reach).sum(), 1.0)
        return x

    def maximum(self, slopes: Array, along: Array | None = None) -> tuple[Array, Array]:
        """The largest ``slopes @ x``, and ``along @ x`` at a point that attains it."""
        # A far stand-in for a missing bound keeps the direction in which to move the factor.
        lower = np.maximum(self.lower, -1e30)
        upper = np.minimum(self.upper, 1e30)
        x = np.where(slopes > 0, upper, lower)
        if self.members is not None and self.reach is not None:
            x[..., self.members] = lower[self.members]
            gains = slopes[..., self.members] * self.reach
            best = gains.argmax(axis=-1)[..., None]
            step = self.reach[best] * (self.is_spent | (np.take_along_axis(gains, best, -1) > 0))
            column = self.members[best]
            np.put_along_axis(x, column, lower[column] + step, -1)
        value = np.einsum("...i,...i", slopes, x)
        if np.isinf(self.upper - self.lower).any():
            value[((np.abs(x) >= 1e30) & (slopes != 0)).any(axis=-1)] = np.inf
        return value, value if along is None else np.einsum("...i,...i", along, x)


def regions(rows: Rows, lower: Array, upper: Array, columns: Array) -> list[Region]:
    """The box of these variables, and the same with the budget row that covers most of them."""
    box = Region(np.append(lower[columns], 1.0), np.append(upper[columns], 1.0))
    inside = np.isin(rows.column, columns)
    overlap = np.bincount(rows.row[inside], minlength=len(rows))
    for i in np.argsort(-overlap, kind="stable")[:8].tolist():
        own = rows.row == i
        if overlap[i] < 2 or i in rows.curves:
            continue
        sign = np.sign(rows.value[own][0])
        values, used = sign * rows.value[own], rows.column[own]
        limit = rows.upper[i] if sign > 0 else -rows.lower[i]
        if (values > 0).all() and np.isfinite(limit) and np.isfinite(lower[used]).all():
            room = max(limit - values @ lower[used], 0.0)
            members = np.searchsorted(columns, used[inside[own]])
            is_spent = bool(rows.lower[i] == rows.upper[i] and inside[own].all())
            budget = Region(box.lower, box.upper, members, room / values[inside[own]], is_spent)
            return [box] if (budget.reach > 3 * _widths(box, members)).all() else [budget, box]
    return [box]


def _widths(box: Region, members: Array) -> Array:
    return box.upper[members] - box.lower[members]


def limits_from_peers(
    own: Array,
    peers: Array,
    masses: Array,
    budget: float,
    region: Region,
    search_factors: bool,
    check_clock: Callable[[], None],
) -> Array:
    """A limit for each line of `own`. Lines hold coefficients, and then the constant."""
    limits = np.empty(len(own))
    step = max(_NUMBERS_AT_ONCE // peers.size, 1)
    for start in range(0, len(own), step):
        check_clock()
        lines = own[start : start + step, None]
        best, slope = region.maximum(lines - peers, peers)
        # The limit is convex in the factor, so the sign of its slope steers a bisection.
        exponent, stride = np.zeros(best.shape), 2.0
        for _ in range(_BISECTIONS * search_factors):
            exponent += np.where(slope > 0, stride, -stride)
            value, slope = region.maximum(lines - np.exp2(exponent)[..., None] * peers, peers)
            best, stride = np.minimum(best, value), stride / 2
        order = np.argsort(best, axis=1)
        first_beyond = (masses[order].cumsum(axis=1) > budget).argmax(axis=1)
        each = np.arange(len(best))
        limits[start : start + step] = best[each, order[each, first_beyond]]
    return limits
