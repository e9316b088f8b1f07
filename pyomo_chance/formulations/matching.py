"""An equality of affine decision rules holds in every scenario if its coefficients match.

Such a row is ``sum(feature(s) * (B x + d)[feature]) = 0``. Where its features are linearly
independent over the scenarios, it says just that ``B x + d = 0``: a few ordinary rows, in place of
two for each scenario.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE
from ..algebra.program import Rows
from ..scenarios.problem import Problem
from ..scenarios.terms import Terms

# Features are independent if the matrix of their cosines has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-9


def with_matched_equalities(problem: Problem) -> Problem:
    """The guard's rows that the new rows replace are left empty, so that none is renumbered."""
    if (c := problem.guard) is None:
        return problem
    guard, terms = problem.chances[c], problem.chances[c].terms
    equalities = [row for row in range(terms.count - 1) if _is_equality(terms, row)]
    if not equalities:
        return problem
    table = guard.features.take(np.flatnonzero(~guard.weightless()))
    table = np.column_stack([table, np.ones(len(table))])
    products, sizes = table.T @ table, np.abs(table).max(axis=0)
    matched, coefficient = [], terms.coefficient.copy()
    for row in equalities:
        own = np.arange(terms.starts[row], terms.starts[row + 1])
        features = np.unique(terms.feature[own])
        if coefficient[own].any() and _are_independent(products[np.ix_(features, features)]):
            matched.append(_matched(terms, own, sizes))
            coefficient[terms.starts[row] : terms.starts[row + 2]] = 0.0
    chances = list(problem.chances)
    chances[c] = replace(guard, terms=replace(terms, coefficient=coefficient))
    return problem.with_program(problem.program.with_rows(*matched)).with_chances(chances)


def _is_equality(terms: Terms, row: int) -> bool:
    """Whether the next row is this one's negative."""
    first, second = (slice(*terms.starts[place : place + 2]) for place in (row, row + 1))
    return (
        not terms.curves.keys() & {row, row + 1}
        and np.array_equal(terms.variable[first], terms.variable[second])
        and np.array_equal(terms.feature[first], terms.feature[second])
        and np.array_equal(terms.coefficient[first], -terms.coefficient[second])
    )


def _are_independent(products: Array) -> bool:
    lengths = np.sqrt(np.diag(products))
    if not lengths.all():
        return False
    return bool(np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0] > _LEAST_EIGENVALUE)


def _matched(terms: Terms, own: Array, sizes: Array) -> Rows:
    """A row for each feature, scaled so that their misses add up to at most the tolerance."""
    features, row = np.unique(terms.feature[own], return_inverse=True)
    values = terms.coefficient[own] * sizes[terms.feature[own]] * len(features)
    is_constant = terms.variable[own] == ONE
    limits = -np.bincount(row[is_constant], values[is_constant], len(features))
    rows = replace(Rows.empty(len(features)), upper=limits)
    varies = ~is_constant
    return rows.plus(terms.variable[own][varies], values[varies], row[varies]).equalities()
