"""This module turns a chance constraint's inequalities into terms on a table of scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression

from ..algebra.arrays import Array
from ..algebra.formula import ONE, renumbered
from ..algebra.program import Rows, require_usable
from ..data.distributions import Distribution
from ..errors import ModelError
from ..modeling.chance_constraint import Target
from ..modeling.recourse_var import first_recourse_in
from ..scenarios.chance import Chance, measure, typical_rows
from ..scenarios.features import Features
from ..scenarios.pilot import Pilot
from ..scenarios.terms import Terms
from .forms import FeatureList, Form
from .means import Visible
from .reader import Reader
from .sources import Sources, Table


@dataclass(frozen=True, eq=False)
class Declared:
    """A chance constraint as the modeller wrote it, beside its compiled rows."""

    component: Any
    target: Target
    params: list[Any]
    terms: Terms
    table: Table
    # For each compiled row, the inequality that it came from. A range gives two rows.
    origin: Array
    pilot: Pilot

    @property
    def subject(self) -> str:
        return "The recourse" if self.component is None else str(self.component._subject)

    def typical_rows(self) -> Rows:
        rows = typical_rows(self.terms, self.pilot)
        require_usable(self.subject, np.append(rows.value, rows.upper * 1e-5))
        return rows

    def chance(self, typical: Array, tolerance: float) -> Chance:
        probability, count, *_ = self.target
        features, weights = self.table.features, self.table.weights
        if weights is not None and probability in (None, 1):
            # Only the number of failures counts, and one that cannot happen is none.
            weights = (weights > 0) / features.count
        uniform = weights is None or np.ptp(weights) <= 1e-14 * weights[0]
        masses = None if uniform else weights * features.count
        sizes = measure(self.terms, self.pilot, typical, tolerance)
        chance = Chance(self.subject, self.terms, features, masses, 0.0, 0, **sizes)
        if not self.params:
            # A row without random terms holds in every scenario or in none.
            return chance
        if probability is None:
            return chance.at_risk(min((count or 0) / round(chance.total_mass), 1.0))
        return chance.at_risk(1 - probability)


def read_chance(
    component: Any, params: list[Any], reader: Reader, sources: Sources, visible: Visible
) -> Declared:
    subject = component._subject
    forms, origin = read_rows(component.rows, subject, reader)
    used = set().union(*(form.features() for form in forms))
    table = sources.table(subject, reader.features, used, params, component.name)
    terms = terms_of(forms, table, subject)
    pilot = pilot_of(table, visible)
    return Declared(component, component._target(), params, terms, table, np.array(origin), pilot)


def read_rows(rows: Sequence[Any], subject: Any, reader: Reader) -> tuple[list[Form], list[int]]:
    """Forms that must be at most 0, and for each the number of the relation that it came from."""
    forms, origin = [], []
    for number, row in enumerate(rows):
        sides = [None if side is None else reader.read(side, subject) for side in row.args]
        is_equality = isinstance(row, EqualityExpression)
        for left, right in pairwise(sides + sides[:is_equality]):
            if (
                left is None
                or right is None
                or -np.inf == left.constant
                or right.constant == np.inf
            ):
                continue
            forms.append(Form.total([(1.0, left), (-1.0, right)]))
            origin.append(number)
        is_flat = len(sides) == 3 and sides[0] is not None and sides[0] == sides[2]
        if is_flat and first_recourse_in([row]) is None:
            raise ModelError(
                f"{subject}: '{row}' is an equality, which random terms almost never meet. "
                "Widen the range."
            )
    return (forms, origin) if forms else ([Form.number(-1.0)], [0])


def pilot_of(table: Table, visible: Visible) -> Pilot:
    seen = None if table.weights is not None else visible(table.features.count)
    features = table.features if seen is None else Features.of(table.features.take(seen))
    return features.pilot(table.weights)


def terms_of(forms: list[Form], table: Table, subject: Any) -> Terms:
    pairs = chain.from_iterable(form.linear for form in forms)
    keys = np.fromiter(chain.from_iterable(pairs), int).reshape(-1, 2)
    coefficient = np.fromiter(chain.from_iterable(form.linear.values() for form in forms), float)
    require_usable(subject, coefficient * 0)
    row = np.repeat(np.arange(len(forms)), [len(form.linear) for form in forms])
    place = np.full(max(table.column, default=0) + 2, ONE)
    place[list(table.column)] = list(table.column.values())
    # By row and then by variable. One sort is quick where the terms are nearly in order.
    order = np.argsort(row * (keys[:, 1].max(initial=0) + 2) + keys[:, 1], kind="stable")
    order = order[coefficient[order] != 0]
    parts = ((i, form.nonlinear_part()) for i, form in enumerate(forms) if not form.is_affine)
    curves = {i: renumbered(node, table.column) for i, node in parts if node is not None}
    return Terms(
        len(forms),
        table.features.width,
        row[order],
        keys[order, 1],
        place[keys[order, 0]],
        coefficient[order],
        curves,
    )


def normal_moments(
    declared: Declared, registry: FeatureList, sources: Sources, fit: bool
) -> tuple[Array, Array] | None:
    """The stated mean and covariance of the features; None where they are to be fitted."""
    width = declared.table.features.width
    mean, covariance = np.zeros(width), np.zeros((width, width))
    # Each feature as a sum of the parameters' own columns, and of a constant.
    mixing = np.zeros((width, width + 1))
    for feature, column in declared.table.column.items():
        if (parts := registry.members_in(feature)) is None:
            raise ModelError(
                f"{declared.subject} has a nonlinear function of random parameters, which is not "
                'normal, so it has no cone form. Use method="auto" or "chance.bigm".'
            )
        for part, factor in parts:
            mixing[column, declared.table.column.get(part, ONE)] += factor
    members = sources.members(registry, declared.table.column)
    for param, features in members:
        source = sources.source(param)
        stated = source.normal_covariance() if isinstance(source, Distribution) else None
        if stated is None or not isinstance(source, Distribution):
            if fit:
                return None
            is_table = not isinstance(source, Distribution)
            kind = "samples" if is_table else "a distribution that is not normal"
            raise ModelError(
                f"{declared.subject} has no exact cone form: {source.subject} has {kind}. Give it "
                'a normal distribution=, ask for fit_normal=True, or use method="auto".'
            )
        columns = [declared.table.column[feature] for feature in features.values()]
        mean[columns] = np.asarray(source.mean())[list(features)]
        covariance[np.ix_(columns, columns)] = block_of(stated, list(features))
    if len(declared.table.column) == sum(len(features) for _, features in members):
        return mean, covariance
    return mixing @ np.append(mean, 1.0), mixing[:, :-1] @ covariance @ mixing[:, :-1].T


def block_of(covariance: Array, positions: list[int]) -> Array:
    """The covariance of some members, from that of all or from its diagonal."""
    if covariance.ndim == 1:
        return np.diag(covariance[positions])
    return covariance[np.ix_(positions, positions)]
