"""This module turns an ambiguity set into plain data, or refuses it if it has no valid form."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ..algebra.arrays import Array
from ..algebra.cones import factor_of
from ..algebra.formula import ONE, Node, affine, features_of, scaled, variables_of
from ..data.distributions import Distribution
from ..data.exact_laws import exact_covariance, exact_mean
from ..errors import DataError, ModelError
from ..formulations.gaussian import moments_of
from ..formulations.splitting import Sum, sums_of
from ..modeling.ambiguity import Divergence, Moments, Wasserstein
from ..scenarios.ambiguity import Ambiguity
from ..scenarios.chance import Chance
from .forms import FeatureList
from .sources import Sources
from .stochastic import Declared, block_of
from .survey import recourse_subject

_DUAL_NORMS = {1: math.inf, 2: 2, math.inf: 1}
_ANY_ROWS = "Divergence, which takes any rows"
_ANY_LINEAR_ROWS = "Wasserstein(radius, order=inf)"


def with_ambiguity(
    item: Declared, chance: Chance, registry: FeatureList, sources: Sources, recourse: Any
) -> Chance:
    """`recourse` is one of the model's recourse variables, if the constraint has any."""
    asked, risk = item.target.ambiguity, chance.risk
    if asked is None:
        return chance
    if item.target.probability is None and item.table.weights is not None:
        _refuse(item, "max_violations= ignores its weights", "the same set with probability=")
    if isinstance(asked, Divergence):
        return chance.within(Ambiguity(asked.kind, risk, asked.radius))
    kind = "moments" if isinstance(asked, Moments) else f"order {asked.order}"
    if not item.params or (isinstance(asked, Wasserstein) and not asked.radius):
        return chance.within(Ambiguity("order 1", risk))
    if recourse is not None:
        _refuse(item, f"its rows have recourse, such as {recourse_subject(recourse)}", _ANY_ROWS)
    slopes = _slopes_of_rows(item, registry)
    if kind != "order inf" and risk <= 0:
        _refuse(item, "some distribution in it fails, whatever the margin", _ANY_LINEAR_ROWS)
    if isinstance(asked, Moments):
        if chance.is_joint:
            nearest = f"Moments() on each row alone, or {_ANY_LINEAR_ROWS}"
            _refuse(item, "it has several rows, or a range, that must hold jointly", nearest)
        return chance.within(_moments(item, chance, slopes[0], registry, sources))
    rows = tuple(tuple(row.values()) for row in slopes)
    if kind == "order 1" and chance.is_joint and any(variables_of(s) for row in rows for s in row):
        cause = "its rows hold jointly, and a random parameter multiplies a variable in them"
        _refuse(item, cause, _ANY_LINEAR_ROWS)
    return chance.within(Ambiguity(kind, risk, asked.radius, rows, _DUAL_NORMS[asked.norm]))


def _refuse(item: Declared, cause: str, nearest: str) -> NoReturn:
    raise ModelError(
        f"{item.subject} has no valid form under {item.target.ambiguity}: {cause}. "
        f"The nearest that has one is {nearest}."
    )


def _slopes_of_rows(item: Declared, registry: FeatureList) -> list[dict[int, Node]]:
    """For each row, its slope along each column of the table that is a parameter's own."""
    column = item.table.column
    members = {column[feature]: registry.members_in(feature) for feature in column}
    rows = []
    for total in sums_of(item.terms):
        whole = Node("sum", (affine(*total.terms), total.curve or affine()), (1.0, 1.0))
        by_feature = _slopes(whole)
        slopes: dict[int, Sum] = defaultdict(Sum)
        if by_feature is None or any(members[feature] is None for feature in by_feature):
            _refuse(item, "a row is not linear in the random parameters", _ANY_ROWS)
        for feature, slope in by_feature.items():
            for member, factor in members[feature] or ():
                if member != ONE:
                    slopes[column[member]] = slopes[column[member]].plus(slope, factor)
        nodes = {place: _node_of(slope) for place, slope in sorted(slopes.items())}
        rows.append({place: node for place, node in nodes.items() if node != affine()})
    return rows


def _slopes(node: Node) -> dict[int, Node] | None:
    """By feature; None unless the formula is linear in them."""
    if node.op == "affine":
        terms = defaultdict(list)
        for feature, column, value in node.data:
            terms[feature].append((ONE, column, value))
        return {feature: affine(*own) for feature, own in terms.items() if feature != ONE}
    random = [i for i, part in enumerate(node.args) if features_of(part)]
    if not random:
        return {}
    if node.op != "sum" and (node.op != "product" or len(random) > 1):
        return None
    found = defaultdict(list)
    for i in random:
        if (own := _slopes(node.args[i])) is None:
            return None
        for feature, slope in own.items():
            is_sum = node.op == "sum"
            factor = affine((ONE, ONE, node.data[i])) if is_sum else node.args[1 - i]
            found[feature].append(_product(slope, factor))
    return {f: Node("sum", tuple(parts), (1.0,) * len(parts)) for f, parts in found.items()}


def _product(one: Node, other: Node) -> Node:
    for left, right in ((one, other), (other, one)):
        if left.op == "affine" and not variables_of(left):
            return scaled(right, sum(value for _, _, value in left.data))
    return Node("product", (one, other))


def _node_of(total: Sum) -> Node:
    merged: dict[int, float] = defaultdict(float)
    for _, column, value in total.terms:
        merged[column] += value
    linear = affine(*((ONE, column, value) for column, value in sorted(merged.items()) if value))
    return linear if total.curve is None else Node("sum", (linear, total.curve), (1.0, 1.0))


def has_estimated_moments(item: Declared, registry: FeatureList, sources: Sources) -> bool:
    """Whether `Moments()` has to take the moments of some distribution from its draws."""
    if not isinstance(item.target.ambiguity, Moments):
        return False
    used = (sources.source(param) for param, _ in sources.members(registry, item.table.column))
    distributions = (source for source in used if isinstance(source, Distribution))
    return any(exact_mean(own) is None or exact_covariance(own) is None for own in distributions)


def _moments(
    item: Declared, chance: Chance, slopes: dict[int, Node], registry: FeatureList, sources: Sources
) -> Ambiguity:
    """Each distribution's exact moments if they are known, and the tables' from their own lines."""
    mean, covariance = moments_of(chance)
    members = sources.members(registry, item.table.column)
    of_tables: list[int] = []
    for param, features in members:
        if not isinstance(source := sources.source(param), Distribution):
            of_tables += features.values()
            continue
        columns = [item.table.column[feature] for feature in features.values()]
        block = covariance[np.ix_(columns, columns)]
        if (exact := exact_covariance(source)) is not None:
            block = block_of(exact, list(features))
        if not np.isfinite(block).all():
            raise DataError(
                f"{item.subject}: Moments() needs a finite variance, which {source.subject} lacks. "
                "Use Wasserstein or Divergence."
            )
        covariance[columns], covariance[:, columns] = 0.0, 0.0
        covariance[np.ix_(columns, columns)] = block
        if (exact := exact_mean(source)) is not None:
            mean[columns] = exact[list(features)]
    if item.table.scenarios.lines is not None and of_tables:
        # The correction for bias goes by the number of lines, however often they are repeated.
        own = sources.table(item.subject, registry, set(of_tables), part=item.component.name)
        _, unbiased = moments_of(replace(chance, features=own.features, masses=own.weights))
        columns = [item.table.column[feature] for feature in of_tables]
        covariance[np.ix_(columns, columns)] = block_of(
            unbiased, [own.column[f] for f in of_tables]
        )
    of_members = np.append(mean, 1.0)
    for feature, column in item.table.column.items():
        if (parts := registry.members_in(feature)) is not None:
            mean[column] = sum(f * of_members[item.table.column.get(p, ONE)] for p, f in parts)
    mixed = _mixed(list(slopes.values()), covariance[np.ix_(list(slopes), list(slopes))])
    return Ambiguity("moments", chance.risk, slopes=(mixed,), mean=mean)


def _mixed(slopes: list[Node], covariance: Array) -> tuple[Node, ...]:
    """The slopes along independent directions, so that their 2-norm is the row's deviation."""
    lines = factor_of(covariance).T if slopes else np.empty((0, 0))
    sums = (
        Node("sum", tuple(slopes[i] for i in np.flatnonzero(line)), tuple(line[line != 0].tolist()))
        for line in lines
    )
    return tuple(node for total in sums if (node := _node_of(Sum().plus(total))) != affine())
