"""What a stated distribution gives without any draw: quantiles, and all outcomes of finite ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from .distributions import Distribution
from .sample import Sample

# Up to so many outcomes are no harder to solve than a sample.
MOST_OUTCOMES = 20_000
# A probability such as 0.5 + 0.45 reaches 0.95, although its float falls short.
_ROUNDING = 1e-12


def quantile(law: Any, risk: float, is_upper: bool) -> float:
    """The tightest level that a univariate law passes, up or down, with at most `risk`."""
    is_old = hasattr(law, "ppf")
    below, above = (law.ppf, law.isf) if is_old else (law.icdf, law.iccdf)
    if risk <= 0:
        return float(law.support()[is_upper])
    return float((above if is_upper else below)(risk * (1 + _ROUNDING) + 1e-16))


def atoms(law: Any) -> tuple[Array, Array] | None:
    """The values and probabilities of a univariate law that has few."""
    family = getattr(law, "dist", law)
    if law is None or not hasattr(family, "pmf"):
        return None
    lowest, highest = law.support()
    if hasattr(family, "xk"):
        values, chances = family.xk + (lowest - family.xk.min()), family.pk
    elif highest - lowest < MOST_OUTCOMES:
        values = np.arange(lowest, highest + 1)
        chances = law.pmf(values)
    else:
        return None
    # The newer continuous variables have a pmf too, which is zero.
    is_whole = abs(chances.sum() - 1) < 1e-7
    return (values[chances > 0], chances[chances > 0] / chances.sum()) if is_whole else None


def all_outcomes(
    tables: Sequence[Sample], laws: Sequence[Distribution]
) -> tuple[list[Sample], list[Sample]] | None:
    """Each line of the joined tables with each outcome of the laws; None if they are too many."""
    sizes, members = [len(tables[0]) if tables else 1], []
    for law in laws:
        for position in range(len(law.keys)):
            if (found := atoms(law.marginal(position))) is None:
                return None
            members.append(found)
            sizes.append(len(found[0]))
            if math.prod(sizes) > MOST_OUTCOMES:
                return None
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
    lines, *places = np.arange(math.prod(sizes)) // strides[:, None] % np.array(sizes)[:, None]
    tables = [repeated(table, lines) for table in tables]
    weights = np.ones(len(lines)) if not tables or tables[0].weights is None else tables[0].weights
    for (_, chances), place in zip(members, places, strict=True):
        weights = weights * chances[place]
    weights = weights / weights.sum()
    columns = (values[place] for (values, _), place in zip(members, places, strict=True))
    labels = tables[0].labels if tables else None
    listed = [
        Sample(law.subject, law.keys, np.array([next(columns) for _ in law.keys], float).T, labels)
        for law in laws
    ]
    return [replace(s, weights=weights) for s in tables], [
        replace(s, weights=weights) for s in listed
    ]


def repeated(table: Sample, lines: Array) -> Sample:
    """These lines of a table, each under its own label."""
    weights = None if table.weights is None else table.weights[lines] / table.weights[lines].sum()
    labels = lines if table.labels is None else table.labels[lines]
    return replace(table, values=np.asarray(table.values)[lines], labels=labels, weights=weights)
