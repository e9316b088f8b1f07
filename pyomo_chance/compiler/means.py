"""This module takes the expectation of a form: exactly where it can, or else over scenarios."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.formula import ONE, Node, Points, evaluate, features_of, renumbered, variables_of
from ..algebra.tails import TailPoints
from ..data.distributions import Distribution
from ..data.exact_laws import exact_mean
from ..scenarios.features import Features
from .forms import FeatureList, Form
from .sources import MEANS, Sources, Table

# From a number of scenarios to the positions that may be looked at; None for all of them.
Visible = Callable[[int], Array | None]


class Averager:
    def __init__(self, registry: FeatureList, sources: Sources, visible: Visible) -> None:
        self._registry, self._sources, self._visible = registry, sources, visible
        self._means: dict[int, float] = {ONE: 1.0}
        # For each feature whose mean rests on scenarios, the lengths of their samples.
        self._counts: dict[int, set[int]] = {}
        self._exact: dict[int, Array | None] = {}
        # The components whose Expectation was estimated from scenarios, with their number.
        self.estimated: list[tuple[str, int]] = []

    def __call__(self, form: Form, subject: str, share: float = 1.0) -> Form:
        """The mean of the highest `share` of the form's values."""
        if share < 1:
            return self._mean_of_tail(form, subject, share)
        features = {key[0] for key in (*form.linear, *form.products)}
        self._find_means(features, subject)
        self.estimated += [(subject, count) for count in self._counts_of(features)]
        result = Form()
        for (feature, column), value in form.linear.items():
            result.add(Form({(ONE, column): value}), self._means[feature])
        for (feature, first, second), value in form.products.items():
            result.add(Form(products={(ONE, first, second): value}), self._means[feature])
        for factor, node in form.curves:
            result.add(self._mean_of_curve(node, subject), factor)
        return result

    def _counts_of(self, features: set[int]) -> set[int]:
        return {count for feature in features for count in self._counts.get(feature, ())}

    def _find_means(self, features: set[int], subject: str) -> None:
        definitions = self._registry.definitions
        waiting = set(features)
        composed: set[int] = set()
        by_params: dict[frozenset[int], set[int]] = {}
        while waiting:
            feature = waiting.pop()
            if feature in self._means or feature in composed:
                continue
            members = self._sources.members(self._registry, self._registry.closure([feature]))
            params = [param for param, _ in members]
            if not isinstance(definitions[feature], Node):
                if (exact := self._exact_mean(definitions[feature])) is not None:
                    self._means[feature] = exact
                    continue
            elif self._sources.distributions_in(params) and self._separates(definitions[feature]):
                composed.add(feature)
                waiting |= features_of(definitions[feature])
                continue
            by_params.setdefault(frozenset(map(id, params)), set()).add(feature)
        for together in by_params.values():
            table, counts = self._table(together, subject)
            mean = table.features.mean(table.weights)
            for feature in together:
                self._means[feature] = float(mean[table.column[feature]])
                self._counts[feature] = counts
        # A feature's parts have lower numbers than it has.
        for feature in sorted(composed):
            parts = features_of(definitions[feature])
            node = renumbered(definitions[feature], {part: i for i, part in enumerate(parts)})
            line = np.array([[self._means[part] for part in parts]])
            self._means[feature] = float(np.ravel(evaluate(node, np.empty(0), line))[0])
            self._counts[feature] = self._counts_of(parts)

    def _separates(self, node: Node) -> bool:
        """Whether its mean is its value at its features' means: a sum, or independent factors."""
        if node.op == "product" and all(factor.op == "affine" for factor in node.args):
            return not self._origins(node.args[0]) & self._origins(node.args[1])
        return node.op == "affine"

    def _origins(self, node: Node) -> set[Any]:
        """The mutually independent things that a formula depends on. All tables count as one."""
        found: set[Any] = set()
        features = self._registry.closure(features_of(node))
        for param, positions in self._sources.members(self._registry, features):
            if not isinstance(source := self._sources.source(param), Distribution):
                found.add(None)
            elif source.marginal(0) is None:
                found.add(id(param))
            else:
                found.update((id(param), position) for position in positions)
        return found

    def _exact_mean(self, member: Any) -> float | None:
        param = member.parent_component()
        if id(param) not in self._exact:
            source = self._sources.source(param)
            self._exact[id(param)] = (
                exact_mean(source) if isinstance(source, Distribution) else None
            )
        mean = self._exact[id(param)]
        return None if mean is None else float(mean[self._sources.position(member)])

    def _table(self, features: set[int], subject: str) -> tuple[Table, set[int]]:
        """The visible scenarios, and the lengths of the samples that they are taken from."""
        table = self._sources.table(subject, self._registry, features, part=MEANS)
        count, scenarios = table.features.count, table.scenarios
        counts = {count}
        seen = self._visible(count) if table.weights is None else None
        if scenarios.lines is not None:
            counts.add(scenarios.line_count)
            if (lines := self._visible(scenarios.line_count)) is not None:
                seen = np.arange(count) if seen is None else seen
                seen = seen[np.isin(scenarios.lines[seen], lines)]
        if seen is None:
            return table, counts
        weights = None if table.weights is None else table.weights[seen] / table.weights[seen].sum()
        return replace(
            table, features=Features.of(table.features.take(seen)), weights=weights
        ), counts

    def _mean_of_curve(self, node: Node, subject: str) -> Form:
        features = features_of(node)
        if not features:
            return Form(curves=[(1.0, node)])
        table, counts = self._table(features, subject)
        self.estimated += [(subject, count) for count in counts]
        node = renumbered(node, table.column)
        factors = node.args * 2 if node.op == "power" and node.data == 2 else node.args
        is_product = node.op == "product" or (node.op == "power" and node.data == 2)
        if is_product and all(factor.op == "affine" for factor in factors):
            return _mean_of_product(factors[0], factors[1], table)
        return Form(curves=[(1.0, Node("mean", (node,), Points(*_possible(table))))])

    def _mean_of_tail(self, form: Form, subject: str, share: float) -> Form:
        formula = form.node()
        if not (features := features_of(formula)):
            return form
        table, counts = self._table(features, subject)
        self.estimated += [(subject, count) for count in counts]
        node = Node(
            "mean", (renumbered(formula, table.column),), TailPoints(*_possible(table), share)
        )
        if variables_of(node):
            return Form(curves=[(1.0, node)])
        return Form.number(float(evaluate(node, np.empty(0))))


def _possible(table: Table) -> tuple[Array, Array]:
    """Features and weights. A formula need not be defined in a scenario that cannot happen."""
    count = table.features.count
    weights = np.full(count, 1 / count) if table.weights is None else table.weights
    values = table.features.array
    values = table.features.take(np.arange(count)) if values is None else values
    return (values, weights) if weights.all() else (values[weights > 0], weights[weights > 0])


def _mean_of_product(left: Node, right: Node, table: Table) -> Form:
    """The mean of a product of two affine forms: a quadratic, from second moments."""
    mean = table.features.mean(table.weights)
    moments = np.pad(table.features.covariance(table.weights, mean), (0, 1))
    moments += np.outer(np.append(mean, 1.0), np.append(mean, 1.0))
    result = Form()
    for f, i, a in left.data:
        for g, j, b in right.data:
            (first, second) = sorted((i, j))
            value = a * b * float(moments[f, g])
            if first == ONE:
                result.add(Form({(ONE, second): value}))
            else:
                result.add(Form(products={(ONE, first, second): value}))
    return result
