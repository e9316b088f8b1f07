"""Taking the expectation of a form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, Node, Points, features_of, renumbered
from ..data.distributions import Distribution
from ..scenarios.features import Features
from .forms import FeatureList, Form
from .sources import Sources, Table

# From a number of scenarios to the positions that may be looked at; None for all of them.
Visible = Callable[[int], Array | None]


class Averager:
    def __init__(self, registry: FeatureList, sources: Sources, visible: Visible) -> None:
        self._registry, self._sources, self._visible = registry, sources, visible
        self._means: dict[int, float] = {ONE: 1.0}
        # For each feature whose mean is that of scenarios, their number.
        self._counts: dict[int, int] = {}
        self._stated: dict[int, Array | None] = {}
        # The components whose Expectation was estimated from scenarios, with their number.
        self.estimated: list[tuple[str, int]] = []

    def __call__(self, form: Form, subject: str) -> Form:
        features = {key[0] for key in (*form.linear, *form.products)}
        self._find_means(features, subject)
        counts = {self._counts[feature] for feature in features & self._counts.keys()}
        self.estimated += [(subject, count) for count in counts]
        result = Form()
        for (feature, column), value in form.linear.items():
            result.add(Form({(ONE, column): value}), self._means[feature])
        for (feature, first, second), value in form.products.items():
            result.add(Form(products={(ONE, first, second): value}), self._means[feature])
        for factor, node in form.curves:
            result.add(self._mean_of_curve(node, subject), factor)
        return result

    def _find_means(self, features: set[int], subject: str) -> None:
        by_groups: dict[frozenset[int], set[int]] = {}
        for feature in sorted(features - self._means.keys()):
            exact = self._stated_mean(feature)
            if exact is not None:
                self._means[feature] = exact
                continue
            parts = (self._registry.definitions[f] for f in self._registry.closure([feature]))
            params = (part.parent_component() for part in parts if not isinstance(part, Node))
            by_groups.setdefault(frozenset(map(self._sources.group_of, params)), set()).add(feature)
        for together in by_groups.values():
            table, count = self._table(together, subject)
            self._counts.update(dict.fromkeys(together, count))
            mean = table.features.mean(table.weights)
            self._means.update(
                (feature, float(mean[table.column[feature]])) for feature in together
            )

    def _stated_mean(self, feature: int) -> float | None:
        if feature == ONE:
            return 1.0
        member = self._registry.definitions[feature]
        if isinstance(member, Node):
            parts = self._registry.members_in(feature) or []
            means = np.array([self._stated_mean(part) for part, _ in parts], dtype=float)
            is_stated = len(parts) and not np.isnan(means).any()
            return float(means @ [factor for _, factor in parts]) if is_stated else None
        param = member.parent_component()
        if id(param) not in self._stated:
            source = self._sources.source(param)
            self._stated[id(param)] = source.mean() if isinstance(source, Distribution) else None
        mean = self._stated[id(param)]
        return None if mean is None else float(mean[self._sources.position(member)])

    def _table(self, features: set[int], subject: str) -> tuple[Table, int]:
        """The visible scenarios, and how many there are in all."""
        table = self._sources.table(subject, self._registry, features)
        count = table.features.count
        visible = self._visible(count)
        if visible is None or table.weights is not None:
            return table, count
        return replace(table, features=Features.of(table.features.take(visible))), count

    def _mean_of_curve(self, node: Node, subject: str) -> Form:
        features = features_of(node)
        if not features:
            return Form(curves=[(1.0, node)])
        table, everyone = self._table(features, subject)
        self.estimated.append((subject, everyone))
        node = renumbered(node, table.column)
        factors = node.args * 2 if node.op == "power" and node.data == 2 else node.args
        is_product = node.op == "product" or (node.op == "power" and node.data == 2)
        if is_product and all(factor.op == "affine" for factor in factors):
            return _mean_of_product(factors[0], factors[1], table)
        count = table.features.count
        weights = np.full(count, 1 / count) if table.weights is None else table.weights
        values = table.features.array
        values = table.features.take(np.arange(count)) if values is None else values
        if not weights.all():
            # The formula need not be defined in a scenario that cannot happen.
            values, weights = values[weights > 0], weights[weights > 0]
        return Form(curves=[(1.0, Node("mean", (node,), Points(values, weights)))])


def _mean_of_product(left: Node, right: Node, table: Table) -> Form:
    """The mean of a product of two affine forms: a quadratic, from second moments."""
    mean = table.features.mean(table.weights)
    moments = np.pad(table.features.covariance(table.weights, mean), (0, 1))
    moments += np.outer(np.append(mean, 1.0), np.append(mean, 1.0))
    result = Form()
    for f, i, a in left.data:
        for g, j, b in right.data:
            (first, second), value = sorted((i, j)), a * b * float(moments[f, g])
            if first == ONE:
                result.add(Form({(ONE, second): value}))
            else:
                result.add(Form(products={(ONE, first, second): value}))
    return result
