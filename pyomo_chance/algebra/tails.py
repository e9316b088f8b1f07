"""A CVaR is a mean over the scenarios in which a formula is highest, and these are found here.

The CVaR is the largest mean whose weights are at most ``weight / share``. So the mean with the
weights of one point lies below it everywhere, and its tangents are valid cuts.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .arrays import Array, sum_by
from .formula import Node, Points, evaluate, walk

# Fewer scenarios than these are read so quickly that a band does not pay.
_FEWEST_FOR_A_BAND = 4_000
# On a wider table, the covariance of the features costs more than the passes that it saves.
_WIDEST_FOR_A_BAND = 200
# A band holds this share of the scenarios that it is taken from.
_BAND_SHARE = 0.15
# So many scenarios estimate the covariance, and the width of a band.
_PILOT = 2_000
# This share of each variance is added, so that the covariance has an inverse.
_RIDGE = 1e-6
# A band is trusted up to this share of its reach, which leaves room for rounding.
_SAFE_REACH = 0.99
# So many scenarios stay in the processor's cache.
_LINES_AT_ONCE = 1 << 13


def highest_share(values: Array, weights: Array, share: float) -> tuple[Array, Array, float]:
    """The places and weights of the highest values, which weigh `share`, and the least of them.

    An undefined value counts as the highest.
    """
    lightest = weights.min()
    most = int(min(share / lightest + 2, len(values)))
    places = np.argpartition(values, -most)[-most:]
    if most > 3 and weights[places].max() == lightest:
        # With equal weights, only the three lowest can be outside the tail or on its edge.
        places = places[np.argpartition(values[places], (0, 1, 2))][::-1]
    else:
        places = places[np.argsort(values[places])][::-1]
    own = weights[places]
    taken = np.clip(share - (own.cumsum() - own), 0.0, own)
    places, taken = places[taken > 0], taken[taken > 0]
    return places, taken, float(values[places[-1]])


def tail_mean(values: Array, weights: Array, share: float) -> float:
    values, weights = values[weights > 0], weights[weights > 0]
    places, taken, _ = highest_share(values, weights, share)
    return float(taken @ values[places] / taken.sum())


def is_tail(node: Node) -> bool:
    return node.op == "mean" and isinstance(node.data, TailPoints)


def has_tail(node: Node | None) -> bool:
    return node is not None and any(map(is_tail, walk(node)))


@dataclass(frozen=True, eq=False)
class TailPoints(Points):
    """The scenarios of a mean that takes only the highest `share` of their weight."""

    share: float
    # The last direction with its tail, since a value and its tangent are asked for in turn.
    _last: dict[bytes, Points] = field(default_factory=dict, repr=False)

    def counted_at(self, formula: Node, x: Array) -> Points:
        if formula.op != "affine":
            values = np.broadcast_to(evaluate(formula, x, self.features), len(self.weights))
            places, taken, _ = highest_share(values, self.weights, self.share)
            return Points(self.features[places], taken / taken.sum())
        width = self.features.shape[1]
        feature, column, coefficient = map(np.array, zip(*formula.data, strict=True))
        products = coefficient * np.append(x, 1.0)[column]
        direction = sum_by(feature % (width + 1), products, width + 1)[:-1]
        if (found := self._last.get(direction.tobytes())) is None:
            # An affine formula needs only the mean of the tail's features.
            found = Points(self._all.total(direction)[None] / self.share, np.ones(1))
            self._last.clear()
            self._last[direction.tobytes()] = found
        return found

    @property
    def passes(self) -> float:
        """How many times an affine formula has read all the scenarios, adding up the parts."""
        return self._all.reads[0] / len(self.weights)

    @cached_property
    def _all(self) -> _Band:
        count, width = self.features.shape
        if count < _FEWEST_FOR_A_BAND or width > _WIDEST_FOR_A_BAND:
            return _Band(self.features, self.weights, self.share, [0], None, None)
        metric = _Metric(self.features[:: count // _PILOT])
        radii = metric.radii(self.features)
        return _Band(self.features, self.weights, self.share, [count], metric, radii)


class _Metric:
    """By Cauchy and Schwarz, ``|(features - centre) @ step| <= radius * length(step)``."""

    def __init__(self, pilot: Array) -> None:
        self.centre, variances = pilot.mean(axis=0), pilot.var(axis=0)
        centred = pilot - self.centre
        varies = variances > _RIDGE**2 * self.centre**2
        ridge = np.where(varies, _RIDGE * variances, (_RIDGE * self.centre) ** 2 + _RIDGE**4)
        self._root = np.linalg.cholesky(centred.T @ centred / len(pilot) + np.diag(ridge))

    def radii(self, features: Array) -> Array:
        inverse, squares = np.linalg.inv(self._root).T, []
        for start in range(0, len(features), _LINES_AT_ONCE):
            white = (features[start : start + _LINES_AT_ONCE] - self.centre) @ inverse
            squares.append(np.einsum("ij,ij->i", white, white))
        radii = np.sqrt(np.concatenate(squares))
        # The smallest radius limits how far the edge of the tail may move, so none is small.
        return np.maximum(radii, radii.mean() or 1.0)

    def length(self, step: Array) -> float:
        return float(np.linalg.norm(step @ self._root))


class _Band:
    """Some scenarios, among which the highest that weigh `share` are wanted.

    After reading them all, it keeps a narrower band of those near the edge of the tail. While the
    direction stays close, the others are proved to stay on their sides, and are not read again.
    """

    def __init__(
        self,
        features: Array,
        weights: Array,
        share: float,
        reads: list[int],
        metric: _Metric | None,
        radii: Array | None,
    ) -> None:
        self._features, self._weights, self._share = features, weights, share
        self.reads, self._metric, self._radii = reads, metric, radii
        self._inner: _Band | None = None
        # The direction of the last full reading, and the least value in its tail.
        self._direction = np.zeros(features.shape[1])
        self._edge = 0.0
        # The weighted features of the scenarios above the inner band, and how far it reaches.
        self._above = np.zeros(features.shape[1])
        self._reach = np.inf
        self._least_radius = 0.0 if radii is None else float(radii.min())

    def total(self, direction: Array) -> Array:
        """The weighted sum of the features over the tail."""
        return self._total_and_edge(direction)[0]

    def _total_and_edge(self, direction: Array) -> tuple[Array, float]:
        metric, step = self._metric, direction - self._direction
        distance = 0.0 if metric is None else metric.length(step)
        if metric is not None and self._inner is not None and distance < self._reach:
            total, edge = self._inner._total_and_edge(direction)
            room = self._least_radius * (_SAFE_REACH * self._reach - distance)
            if abs(edge - self._edge - metric.centre @ step) <= room:
                return self._above + total, edge
        self.reads[0] += len(self._weights)
        values = self._features @ direction
        places, taken, edge = highest_share(values, self._weights, self._share)
        total = taken @ self._features.take(places, axis=0)
        self._direction = direction
        self._edge = edge
        self._inner = None
        if self._radii is not None and len(values) >= _FEWEST_FOR_A_BAND and np.isfinite(edge):
            self._narrow(values, distance, places, taken, total)
        return total, edge

    def _narrow(
        self, values: Array, distance: float, tail: Array, taken: Array, total: Array
    ) -> None:
        assert self._radii is not None
        pilot = slice(None, None, len(values) // _PILOT)
        gaps = np.sort(np.abs(values[pilot] - self._edge) / self._radii[pilot])
        self._reach = float(gaps[int(_BAND_SHARE * len(gaps))])
        if not distance < self._reach:
            # The next step will probably be as long as the last.
            return
        is_near = np.abs(values - self._edge) <= self._reach * self._radii
        near, is_inside = np.flatnonzero(is_near), is_near[tail]
        self._above = total - taken[is_inside] @ self._features.take(tail[is_inside], axis=0)
        self._inner = _Band(
            self._features.take(near, axis=0),
            self._weights[near],
            float(taken[is_inside].sum()),
            self.reads,
            self._metric,
            self._radii[near] if 2 * len(near) < len(values) else None,
        )
