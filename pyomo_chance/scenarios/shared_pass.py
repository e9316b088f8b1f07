"""Chance constraints that stand on the same table are evaluated in one pass over it."""

from collections.abc import Sequence

import numpy as np

from ..algebra.arrays import Array, starts_of
from .chance import Chance
from .ranking import Tail
from .terms import Terms


class SharedPass:
    def __init__(self, chances: Sequence[Chance]) -> None:
        self._chances, self._features = chances, chances[0].features
        self._terms = Terms.stack([chance.terms for chance in chances])
        self._threshold = np.concatenate([chance.threshold for chance in chances])
        self._scale = np.concatenate([chance.scale for chance in chances])
        self._owner = np.repeat(np.arange(len(chances)), [c.terms.count for c in chances])

    def violated(self, x: Array) -> list[Tail]:
        """For each constraint, what `Chance.above` gives."""
        if len(self._chances) == 1:
            return [self._chances[0].above(x)]
        values = self._terms.at(x, self._threshold, self._scale)
        owner = self._owner
        count = self._features.count

        def scan(chunk: Array, start: int) -> tuple[Array, Array]:
            lines = np.ascontiguousarray(values(chunk).T)
            places = np.flatnonzero(lines > 0)
            rows, scenarios = np.divmod(places, len(chunk))
            return owner[rows] * count + start + scenarios, lines.ravel()[places]

        parts = self._features.map(scan, self._terms.count)
        keys, outcomes = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        outcomes = np.maximum.reduceat(outcomes[order], first) if len(first) else outcomes
        owners, scenarios = np.divmod(keys[order][first], count)
        ends = starts_of(owners, len(self._chances)).tolist()
        return [
            Tail(
                scenarios[a:b],
                outcomes[a:b],
                None if c.masses is None else c.masses[scenarios[a:b]],
            )
            for c, a, b in zip(self._chances, ends, ends[1:], strict=False)
        ]

    def highest(self, x: Array) -> list[Array]:
        """For each constraint, each row's highest scaled value in any scenario."""
        values = self._terms.at(x, self._threshold, self._scale)
        tops = self._features.map(lambda chunk, _: values(chunk).max(axis=0), self._terms.count)
        return np.split(np.max(tops, axis=0), starts_of(self._owner, len(self._chances))[1:-1])
