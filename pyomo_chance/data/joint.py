"""This module states the joint distribution of random parameters, and makes scenarios of it.

Tables that meet are paired line by line. Every distribution is independent of all the others and
of every table. So the joint distribution is a product, which is either listed in full or sampled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array
from .distributions import Distribution
from .exact_laws import MOST_OUTCOMES, atoms
from .sample import Sample

# A share such as 0.3 of 10 draws is 3 of them, although its float is a little more.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Samples in which row s of each is scenario s."""

    samples: Sequence[Sample] = ()
    # Whether a distribution's outcomes are listed in full, or else whether they are drawn.
    is_listed: bool = False
    is_drawn: bool = False
    # Where tables are repeated: each scenario's line in them, and how many lines they have.
    lines: Array | None = None
    line_count: int = 0


def listed(tables: Sequence[Sample], distributions: Sequence[Distribution]) -> Scenarios | None:
    """Each line of the tables with each outcome of the distributions; None if they are too many."""
    sizes, members = [len(tables[0]) if tables else 1], []
    for distribution in distributions:
        for position in range(len(distribution.keys)):
            if (found := atoms(distribution.marginal(position))) is None:
                return None
            members.append(found)
            sizes.append(len(found[0]))
            if math.prod(sizes) > MOST_OUTCOMES:
                return None
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
    lines, *places = np.arange(math.prod(sizes)) // strides[:, None] % np.array(sizes)[:, None]
    has_weights = tables and tables[0].weights is not None
    weights = np.asarray(tables[0].weights)[lines] if has_weights else np.ones(len(lines))
    for (_, chances), place in zip(members, places, strict=True):
        weights = weights * chances[place]
    weights = weights / weights.sum()
    samples = [_on_lines(table, lines, weights) for table in tables]
    labels = samples[0].labels if tables else None
    columns = (values[place] for (values, _), place in zip(members, places, strict=True))
    for distribution in distributions:
        values = np.array([next(columns) for _ in distribution.keys], float).T
        samples.append(Sample(distribution.subject, distribution.keys, values, labels, weights))
    return Scenarios(samples, True, False, lines if tables else None, sizes[0])


def repeated(tables: Sequence[Sample], count: int, evenly: bool) -> Scenarios:
    """The tables with room for at least `count` draws, and with their own distribution unchanged.

    Unless `evenly`, a line is repeated in proportion to its weight. Then no scenario weighs more
    than 1 / count, so the draws are worth that many however unequal the weights are.
    """
    size, weights = len(tables[0]), tables[0].weights
    shares = np.full(size, 1 / size) if weights is None or evenly else weights
    copies = np.maximum(np.ceil(count * shares - _ROUNDING), 1).astype(int)
    if (copies == 1).all():
        return Scenarios(tables)
    lines = np.repeat(np.arange(size), copies)
    # A line's copies are spread out, so that any stretch of the scenarios is like the whole.
    turns = np.arange(len(lines)) - (copies.cumsum() - copies)[lines]
    lines = lines[np.argsort((turns + 0.5) / copies[lines], kind="stable")]
    weights = None if weights is None else (weights / copies)[lines]
    samples = [_on_lines(table, lines, weights) for table in tables]
    return Scenarios(samples, lines=lines, line_count=size)


def with_draws(tables: Scenarios, draws: Sequence[Sample]) -> Scenarios:
    """One draw of each distribution beside each scenario of the tables, if there are any."""
    if tables.samples:
        first = tables.samples[0]
        draws = [replace(own, labels=first.labels, weights=first.weights) for own in draws]
    return replace(tables, samples=[*tables.samples, *draws], is_drawn=True)


def _on_lines(table: Sample, lines: Array, weights: Array | None) -> Sample:
    labels = lines if table.labels is None else table.labels[lines]
    return replace(table, values=np.asarray(table.values)[lines], labels=labels, weights=weights)
