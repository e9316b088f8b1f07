"""The random subexpressions of a constraint are read chunk by chunk, where the data lives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import Node, evaluate
from ..data.sample import Sample, is_dask, is_in_memory
from ..errors import DataError
from .pilot import Pilot, pilot_places

T = TypeVar("T")

# A chunk that is only read can be this large, which keeps the number of calls low.
_NUMBERS_IN_A_CHUNK = 1 << 21
# A chunk that is copied, or that gives many results, should stay in the processor's cache.
_NUMBERS_IN_A_CACHE = 1 << 17
# Derived features are computed once and stored up to this many numbers, which is 256 MB.
_LARGEST_STORED_COPY = 1 << 25


@dataclass(frozen=True)
class _Recipe:
    """How stored rows become features. Small, so that it can travel to a Dask worker."""

    subject: str
    # The columns used of each stored array; None for all of them.
    columns: Sequence[Array | None]
    # Functions of earlier features, which follow the stored columns.
    derived: Sequence[Node]

    def __call__(self, blocks: Sequence[Array]) -> Array:
        parts = [b if c is None else b[:, c] for b, c in zip(blocks, self.columns, strict=True)]
        if len(parts) == 1 and not self.derived:
            return np.asarray(parts[0], dtype=float)
        stored = sum(part.shape[1] for part in parts)
        features = np.empty((len(parts[0]), stored + len(self.derived)), order="F")
        np.concatenate(parts, axis=1, out=features[:, :stored])
        for column, node in enumerate(self.derived, stored):
            features[:, column] = evaluate(node, np.empty(0), features)
        return features


class Features:
    """A table of one scenario a row and one feature a column, which need not exist in memory."""

    def __init__(self, arrays: Sequence[Any], recipe: _Recipe, samples: Sequence[Sample] = ()):
        self._arrays, self._recipe, self._samples = arrays, recipe, samples
        self.count = int(arrays[0].shape[0])
        stored = zip(arrays, recipe.columns, strict=True)
        self.width = len(recipe.derived) + sum(
            array.shape[1] if columns is None else len(columns) for array, columns in stored
        )
        self.in_memory = all(map(is_in_memory, arrays))
        self.is_remote = any(map(is_dask, arrays))
        plain = len(arrays) == 1 and recipe.columns[0] is None and not recipe.derived
        self._is_uncopied = plain and arrays[0].dtype == np.float64
        self._pilot: Pilot | None = None
        # The whole table, where that is an array in memory already.
        self.array: Array | None = arrays[0] if self._is_uncopied and self.in_memory else None

    @classmethod
    def of(cls, array: Array, subject: str = "") -> Features:
        return cls([array], _Recipe(subject, [None], ()))

    @classmethod
    def over(
        cls,
        subject: str,
        samples: Sequence[Sample],
        columns: Sequence[Array | None],
        derived: Sequence[Node],
    ) -> Features:
        features = cls([s.values for s in samples], _Recipe(subject, columns, derived), samples)
        if features.is_remote:
            # Samples in memory were checked when they were declared.
            features.require_finite()
        size = features.count * features.width
        small = size <= (_LARGEST_STORED_COPY if derived else _NUMBERS_IN_A_CACHE)
        if features.in_memory and features.array is None and small:
            # Taking lines would first copy the columns that other constraints use.
            return cls.of(features._checked(features._arrays, np.arange(features.count)), subject)
        return features

    def map(self, function: Callable[[Array, int], T], outputs: int = 1) -> list[T]:
        """``function(chunk, position of its first scenario)`` for each chunk.

        `outputs` is how many numbers the function makes for each scenario.
        """
        room = _NUMBERS_IN_A_CHUNK if self._is_uncopied and outputs == 1 else _NUMBERS_IN_A_CACHE
        step = max(room // max(self.width, outputs, 8), 64)
        if not self.is_remote:
            return _scan(self._arrays, self._recipe, function, 0, step)
        import dask

        tasks = [
            dask.delayed(_scan)(blocks, _Opaque(self._recipe), _Opaque(function), start, step)
            for start, _, blocks in self._dask_blocks()
        ]
        return [result for results in dask.compute(*tasks) for result in results]

    def take(self, scenarios: Array) -> Array:
        """The features of these scenarios, checked to be finite."""
        if self.is_remote:
            blocks = self._take_from_dask(scenarios)
        else:
            blocks = [_take_rows(array, scenarios) for array in self._arrays]
        return self._checked(blocks, scenarios)

    def _checked(self, blocks: Sequence[Array], scenarios: Array) -> Array:
        features = self._recipe(blocks)
        if not np.isfinite(features.sum()):
            for sample, block in zip(self._samples, blocks, strict=False):
                sample.require_finite(block, scenarios)
            row = scenarios[np.argmin(np.isfinite(features).all(axis=1))]
            labels = self._samples[0].labels if self._samples else None
            raise DataError(
                f"{self._recipe.subject}: a random term is NaN or infinite in scenario "
                f"{row if labels is None else labels[row]}. Look for a hole in the samples, a "
                "division by zero, or a log or root of a negative value."
            )
        return features

    def pilot(self, weights: Array | None) -> Pilot:
        """Of the scenarios that have weight."""
        if weights is not None and not weights.all():
            usable = np.flatnonzero(weights)
            return Pilot(self.take(usable[pilot_places(len(usable), self.width)]))
        if self._pilot is None:
            self._pilot = Pilot(self.take(pilot_places(self.count, self.width)))
        return self._pilot

    def with_derived(self, nodes: Sequence[Node], used: Array) -> tuple[Features, Array]:
        """The table with more features at its end, and where each `used` one is in it."""
        recipe = replace(self._recipe, derived=(*self._recipe.derived, *nodes))
        wider = Features(self._arrays, recipe, self._samples)
        if not self.in_memory or self.count * len(used) > _LARGEST_STORED_COPY:
            return wider, used
        table = np.concatenate(wider.map(lambda chunk, _: chunk[:, used]))
        return Features.of(np.ascontiguousarray(table), recipe.subject), np.arange(len(used))

    def mean(self, weights: Array | None) -> Array:
        def total(chunk: Array, start: int) -> Array:
            return _weights_of(weights, start, len(chunk)) @ chunk

        mean = sum(self.map(total)) / (self.count if weights is None else weights.sum())
        if not np.isfinite(mean).all():
            self.require_finite()
        return np.asarray(mean)

    def covariance(self, weights: Array | None, mean: Array) -> Array:
        """The covariance of the scenarios as they are, with no correction for sample size."""

        def total(chunk: Array, start: int) -> Array:
            centred = chunk - mean
            return centred.T @ (centred * _weights_of(weights, start, len(chunk))[:, None])

        return np.asarray(sum(self.map(total)) / (self.count if weights is None else weights.sum()))

    def extremes(self, weights: Array | None) -> tuple[Array, Array]:
        """Each feature's range over the scenarios that have weight."""

        def ends(chunk: Array, start: int) -> tuple[Array, Array]:
            if weights is not None:
                chunk = chunk[_weights_of(weights, start, len(chunk)) > 0]
            # A minimum down a few columns is slow unless each is contiguous.
            chunk = np.asfortranarray(chunk)
            return chunk.min(0, initial=np.inf), chunk.max(0, initial=-np.inf)

        lows, highs = zip(*self.map(ends), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def require_finite(self) -> None:
        def first_hole(chunk: Array, start: int) -> Array:
            return start + np.flatnonzero(~np.isfinite(chunk).all(axis=1))[:1]

        self.take(np.concatenate(self.map(first_hole))[:1])

    def _dask_blocks(self) -> list[tuple[int, int, list[Any]]]:
        import dask.array as da

        heights = next(array for array in self._arrays if is_dask(array)).chunks[0]
        edges = np.cumsum([0, *heights]).tolist()
        pieces = [da.asarray(a).rechunk((heights, -1)).to_delayed()[:, 0] for a in self._arrays]
        return [(edges[i], edges[i + 1], [p[i] for p in pieces]) for i in range(len(heights))]

    def _take_from_dask(self, scenarios: Array) -> list[Array]:
        import dask

        order = np.argsort(scenarios)
        ascending, tasks = scenarios[order], []
        for start, stop, blocks in self._dask_blocks():
            rows = ascending[slice(*np.searchsorted(ascending, [start, stop]))] - start
            if len(rows):
                tasks.append([dask.delayed(_take_rows)(block, rows) for block in blocks])
        if not tasks:
            return [np.empty((0, array.shape[1])) for array in self._arrays]
        back = np.argsort(order)
        return [np.concatenate(parts)[back] for parts in zip(*dask.compute(*tasks), strict=True)]


class _Opaque:
    """A callable that Dask passes on whole instead of searching it for tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _scan(
    arrays: Sequence[Array], recipe: Any, function: Callable[[Array, int], T], first: int, step: int
) -> list[T]:
    return [
        function(recipe([array[start : start + step] for array in arrays]), first + start)
        for start in range(0, len(arrays[0]), step)
    ]


def _take_rows(array: Array, rows: Array) -> Array:
    # take() is the faster, but first copies an array that is not contiguous.
    return array.take(rows, axis=0) if array.flags.c_contiguous else array[rows]


def _weights_of(weights: Array | None, start: int, count: int) -> Array:
    return np.ones(count) if weights is None else weights[start : start + count]
