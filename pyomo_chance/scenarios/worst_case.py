"""This module finds the highest risk of a point over a set of distributions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import evaluate_all
from .chance import Chance


def worst_case_risk(
    chance: Chance, x: Array, failing_share: float, tolerance: float
) -> float | None:
    """`failing_share` is that of the sample itself."""
    if (ambiguity := chance.ambiguity) is None:
        return None
    if not ambiguity.moves_scenarios:
        return ambiguity.reweighted(failing_share)
    norms = np.array(
        [
            np.linalg.norm(np.append(evaluate_all(row, x), 0.0), ambiguity.dual_norm)
            for row in ambiguity.slopes
        ]
    )
    if not norms.any():
        return failing_share
    if ambiguity.kind == "order inf":
        moved = replace(chance, terms=chance.terms.shifted(ambiguity.radius * norms))
        return float(chance.mass_of(moved.recount(x, tolerance)[0]).sum() / chance.total_mass)
    risk_with = _by_cantelli if ambiguity.kind == "moments" else _by_transport
    exact = risk_with(chance, x, norms, tolerance, 0.0)
    if exact <= ambiguity.risk:
        return exact
    # These risks are continuous in the rows, so only as much of the tolerance is used as is needed.
    return max(risk_with(chance, x, norms, tolerance, tolerance), ambiguity.risk)


def _by_cantelli(chance: Chance, x: Array, norms: Array, tolerance: float, ease: float) -> float:
    assert chance.ambiguity is not None and chance.ambiguity.mean is not None
    room = ease - float(chance.terms.at(x)(chance.ambiguity.mean[None])[0, 0])
    return float(norms[0] ** 2 / (norms[0] ** 2 + room**2)) if room > 0 else 1.0


def _by_transport(chance: Chance, x: Array, norms: Array, tolerance: float, ease: float) -> float:
    """The radius is spent on moving scenarios into failure, the nearest first."""
    assert chance.ambiguity is not None
    values, is_random = chance.terms.at(x), norms > 0

    def nearest(chunk: Array, _: int) -> Array:
        rows = values(chunk)
        distances = ((ease - rows[:, is_random]) / norms[is_random]).min(axis=1)
        return np.where((rows[:, ~is_random] <= tolerance).all(axis=1), np.fmax(distances, 0), 0)

    distances = np.concatenate(chance.features.map(nearest, chance.terms.count))
    order = np.argsort(distances)
    distances = distances[order]
    shares = chance.mass_of(order) / chance.total_mass
    spent = np.append(0.0, np.cumsum(shares * distances))
    whole = int(np.searchsorted(spent, chance.ambiguity.radius, side="right")) - 1
    if whole == len(order):
        return 1.0
    return float(shares[:whole].sum() + (chance.ambiguity.radius - spent[whole]) / distances[whole])
