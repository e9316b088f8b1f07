"""A table of a decision rule has an entry for each combination of what the rule sees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array

# Numbers that agree in so many binary digits are the same, whatever sums have led to them.
_DIGITS = 40


@dataclass(frozen=True, eq=False)
class Lookups:
    """Recourse variables that must each equal a first-stage one, which the scenario picks."""

    # Their places among the recourse.
    places: Array
    # A line for each scenario: the column of each one's entry, or -1 if its table has none.
    entries: Array

    def on(self, scenarios: Array) -> Lookups:
        return replace(self, entries=self.entries[scenarios])

    def values(self, x: Array) -> Array:
        """NaN where there is no entry."""
        return np.append(x, np.nan)[self.entries]


def distinct_lines(lines: Array) -> Array:
    return lines[np.sort(np.unique(_keys(lines), return_index=True)[1])]


def places_among(lines: Array, known: Array) -> Array:
    """The place of each line among the known ones; -1 for one that is not there."""
    keys = np.unique(_keys(np.vstack([known, lines])), return_inverse=True)[1].ravel()
    places = np.full(len(keys), -1)
    places[keys[: len(known)]] = np.arange(len(known))
    return places[keys[len(known) :]]


def _keys(lines: Array) -> Array:
    fractions, exponents = np.frexp(lines)
    rounded = np.ldexp(np.round(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS) + 0.0
    return np.ascontiguousarray(rounded).view(f"V{8 * lines.shape[1]}").ravel()
