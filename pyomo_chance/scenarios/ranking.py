"""Scenarios are selected by rank, which is probability mass counted from the worst."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array


@dataclass(eq=False)
class Tail:
    """Some scenarios with their outcomes, and their masses unless each has mass 1."""

    scenarios: Array
    outcomes: Array
    masses: Array | None = None
    # Outcomes may be off by `error`, in which case `exact` recomputes those of given scenarios.
    error: float = 0.0
    exact: Callable[[Array], Array] | None = None

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, places: Array | slice) -> Tail:
        masses = None if self.masses is None else self.masses[places]
        return Tail(self.scenarios[places], self.outcomes[places], masses)

    @property
    def mass(self) -> float:
        return len(self) if self.masses is None else float(self.masses.sum())

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.masses is None else self.masses

    @property
    def mean(self) -> float:
        return float(self.weights @ self.outcomes) / self.mass

    def ranked(self) -> Tail:
        """Worst first; ties in the order of the scenarios."""
        return self[np.lexsort((self.scenarios, -self.outcomes))]

    def first_beyond(self, mass: float) -> int:
        """The place of the worst scenario that no longer fits into `mass`, or else of the last."""
        place = self._first_beyond(mass)
        if self.exact is None:
            return place
        # One difference for both tests, so that rounding puts no scenario in both or in neither.
        lead = self.outcomes - self.outcomes[place]
        close = np.flatnonzero(np.abs(lead) <= 2 * self.error)
        ahead = self.weights[lead > 2 * self.error].sum()
        contenders = self[close]
        contenders.outcomes = self.exact(contenders.scenarios)
        return int(close[contenders._first_beyond(mass - ahead)])

    def _first_beyond(self, mass: float) -> int:
        if self.masses is None:
            place = max(len(self) - 1 - int(mass), 0)
            return int(np.argpartition(self.outcomes, place)[place])
        order = np.argsort(-self.outcomes, kind="stable")
        fitting = np.searchsorted(self.masses[order].cumsum(), mass, side="right")
        return int(order[min(int(fitting), len(self) - 1)])

    def within(self, mass: float) -> Tail:
        """The worst scenarios whose mass fits, with lighter ones in what room is left."""
        if self.mass <= mass:
            return self
        if self.masses is None:
            first = len(self) - int(mass)
            return self[np.argpartition(self.outcomes, first - 1)[first:]]
        ranked = self.ranked()
        total = ranked.weights.cumsum()
        chosen = (total <= mass) | (ranked.weights == 0)
        room = mass - ranked.weights[chosen].sum()
        for place in np.flatnonzero(~chosen & (ranked.weights <= room))[:200]:
            if ranked.weights[place] <= room:
                chosen[place], room = True, room - ranked.weights[place]
        return ranked[chosen]

    def between(self, start: float, stop: float) -> Tail:
        """The scenarios that fill the ranks from `start` to `stop`, with the mass that each has
        inside."""
        if self.masses is not None:
            ranked = self.ranked()
            after = ranked.weights.cumsum()
            ranked.masses = np.minimum(after, stop) - np.maximum(after - ranked.weights, start)
            return ranked[ranked.masses > 0]
        stop = min(stop, len(self))
        first = len(self) - int(np.ceil(stop))
        last = len(self) - 1 - int(start)
        top = _ranked_between(self.outcomes, first, last)
        band = self[top]
        band.masses = np.ones(len(band))
        band.masses[band.outcomes.argmin()] -= np.ceil(stop) - stop
        band.masses[band.outcomes.argmax()] -= start % 1
        return band


def _ranked_between(values: Array, first: int, last: int) -> Array:
    """The places of the values that come `first` to `last` in rising order."""
    # Selecting values is several times faster than selecting places, and two selections with one
    # pivot each are faster than one with two.
    upper = np.partition(values, first)[first:]
    low = upper[0]
    high = np.partition(upper, last - first)[last - first]
    places = np.flatnonzero((values >= low) & (values <= high))
    if len(places) == last - first + 1:
        return places
    top = np.argpartition(values, first)[first:]
    return top[np.argpartition(values[top], last - first)[: last - first + 1]]
