"""Which random parameters share scenarios, and those scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra.formula import Node, renumbered
from ..data.distributions import Distribution, name_code
from ..data.exact_laws import all_outcomes, repeated
from ..data.joining import join
from ..data.sample import Sample
from ..errors import DataError, OptionError
from ..scenarios.features import Features
from .forms import FeatureList


@dataclass(frozen=True)
class Sampling:
    """How to get scenarios from distributions, and what to use in place of a parameter's own."""

    scenarios: int | None = None
    seed: int = 0
    draw_limit: float = np.inf
    stream: int = 0
    replacements: dict[int, Sample | Distribution] = field(default_factory=dict)
    # Whether the distributions are the problem, and not a sample of them. Then finite ones are
    # listed in full, and a short table is repeated beside the draws of others.
    is_stated: bool = False


@dataclass(frozen=True)
class Table:
    """Features on common scenarios, and the column of each feature."""

    features: Features
    column: dict[int, int]
    labels: Any = None
    weights: Any = None


class Sources:
    """Groups the parameters, then draws and joins each group's samples on first use."""

    def __init__(
        self,
        meetings: Sequence[Sequence[Any]],
        averages: Sequence[Sequence[Any]],
        sampling: Sampling,
        default_count: int,
    ) -> None:
        self.sampling, self.default_count = sampling, default_count
        self._groups: dict[int, list[Any]] = {}
        self._samples: dict[int, Sample] = {}
        self._positions: dict[int, dict[Any, int]] = {}
        self._tables: dict[Any, Table] = {}
        self._owners: dict[int, int] = {}
        # The groups whose outcomes are listed in full.
        self._listed: set[int] = set()
        for params in meetings:
            self._merge(params)
        self._constrained = set(self._groups)
        for params in averages:
            self._merge_averaged(params)

    def source(self, param: Any) -> Sample | Distribution:
        source = self.sampling.replacements.get(id(param), param._source)
        if source is None:
            raise DataError(f"RandomParam '{param.name}' has no data. Add it to the model first.")
        return source

    def _merge(self, params: Sequence[Any]) -> None:
        groups = {id(g): g for g in (self._groups.get(id(param), [param]) for param in params)}
        merged = [param for group in groups.values() for param in group]
        self._groups.update((id(param), merged) for param in merged)

    def _merge_averaged(self, params: Sequence[Any]) -> None:
        """A sum of means needs no common scenarios, so join only what could have them."""
        by_count: dict[int, list[Any]] = {}
        free = []
        for param in params:
            self._merge([param])
            source = self.source(param)
            if isinstance(source, Sample):
                by_count.setdefault(len(source), []).append(param)
            elif id(param) not in self._constrained:
                free.append(param)
        first, *others = list(by_count.values()) or [[]]
        for together in (first + free, *others):
            self._merge(together)

    def sample(self, param: Any) -> Sample:
        if id(param) not in self._samples:
            group = self._groups[id(param)]
            self._samples.update(zip(map(id, group), self._realize(group), strict=True))
        return self._samples[id(param)]

    def _realize(self, group: list[Any]) -> list[Sample]:
        sources = [self.source(param) for param in group]
        given = [source for source in sources if isinstance(source, Sample)]
        given = join(given) if given else given
        laws = [source for source in sources if isinstance(source, Distribution)]
        if not laws:
            return given
        asked, is_stated = self.sampling.scenarios, self.sampling.is_stated
        is_drawn = [isinstance(source, Distribution) for source in sources]
        if is_stated and (listed := all_outcomes(given, laws)) is not None:
            self._listed.add(id(group))
            return _interleaved(is_drawn, *listed)
        if is_stated and given and len(given[0]) < self.default_count:
            lines = np.tile(np.arange(len(given[0])), -(-self.default_count // len(given[0])))
            given = [repeated(table, lines) for table in given]
        count = len(given[0]) if given else asked or self.default_count
        drawn_params = [param for param, flag in zip(group, is_drawn, strict=True) if flag]
        if asked not in (None, count) and self._constrained & set(map(id, drawn_params)):
            raise DataError(
                f"{laws[0].subject} shares its scenarios with {given[0].subject}, which has "
                f"{count:,}, but scenarios={asked:,}. Leave scenarios= out, or match the samples."
            )
        numbers = count * sum(len(law.keys) for law in laws)
        if numbers > self.sampling.draw_limit:
            raise OptionError(
                f"Drawing {count:,} scenarios of {laws[0].subject} takes {numbers:,} numbers "
                f"({8 * numbers / 1e9:,.1f} GB), over the limit of "
                f"{self.sampling.draw_limit:,.0f}. Ask for fewer scenarios=, raise draw_limit=, "
                'or pass samples= as an np.memmap or Dask array with method="auto".'
            )
        seed, stream = self.sampling.seed, self.sampling.stream
        labels, weights = (given[0].labels, given[0].weights) if given else (None, None)
        drawn = [
            law.draw(count, seed, stream, self._unique_name(param))
            for law, param in zip(laws, drawn_params, strict=True)
        ]
        drawn = [replace(sample, labels=labels, weights=weights) for sample in drawn]
        return _interleaved(is_drawn, given, drawn)

    def has_law(self, param: Any) -> bool:
        """Whether any parameter that shares this one's scenarios has a distribution."""
        return any(isinstance(self.source(p), Distribution) for p in self._groups[id(param)])

    def is_drawn(self, param: Any) -> bool:
        """Whether it has a distribution whose outcomes are not listed in full."""
        if not isinstance(self.source(param), Distribution):
            return False
        self.sample(param)
        return self.group_of(param) not in self._listed

    def _unique_name(self, param: Any) -> str:
        """What tells a parameter's draws from all others': its full name, as it is now."""
        name = str(param._subject)
        while self._owners.setdefault(name_code(name), id(param)) != id(param):
            name += "'"
        return name

    def draws(self) -> list[tuple[Any, int]]:
        """Each parameter that has been drawn, with its number of scenarios."""
        params = {id(param): param for group in self._groups.values() for param in group}
        return [
            (params[key], len(sample))
            for key, sample in self._samples.items()
            if isinstance(self.source(params[key]), Distribution)
        ]

    def position(self, member: Any) -> int:
        """The column of a parameter's member in its sample."""
        param = member.parent_component()
        if id(param) not in self._positions:
            self._positions[id(param)] = {key: i for i, key in enumerate(self.source(param).keys)}
        try:
            return self._positions[id(param)][member.index()]
        except KeyError:
            raise DataError(
                f"RandomParam '{member.name}' was added to the index after the samples were "
                "given. Call set_samples() with a column for it."
            ) from None

    def table(
        self, subject: str, registry: FeatureList, used: set[int], params: Sequence[Any] = ()
    ) -> Table:
        """The used features, on the scenarios of their parameters or else of `params`.

        Constraints that use the same features get the same table, and so can share their passes.
        """
        key = registry, frozenset(used), None if used else tuple(map(id, params[:1]))
        if key not in self._tables:
            self._tables[key] = self._table(subject, registry, used, params)
        return self._tables[key]

    def _table(
        self, subject: str, registry: FeatureList, used: set[int], params: Sequence[Any]
    ) -> Table:
        members: dict[int, tuple[Any, dict[int, int]]] = {}
        derived = []
        for feature in registry.closure(used):
            definition = registry.definitions[feature]
            if isinstance(definition, Node):
                derived.append(feature)
            else:
                param = definition.parent_component()
                members.setdefault(id(param), (param, {}))[1][self.position(definition)] = feature
        owners = list(members.values()) or [(param, {}) for param in params[:1]]
        if not owners:
            return Table(Features.of(np.empty((1, 0))), {})
        samples = [self.sample(param) for param, _ in owners]
        if len({id(self._groups[id(param)]) for param, _ in owners}) > 1:
            samples = join(samples)

        column: dict[int, int] = {}
        selections, width = [], 0
        for sample, (_, features) in zip(samples, owners, strict=True):
            # Multiplying a few unused columns by zero is cheaper than copying the others.
            whole = len(owners) == 1 and not derived and 2 * len(features) > len(sample.keys)
            chosen = list(range(len(sample.keys))) if whole else sorted(features)
            column.update((features[c], width + i) for i, c in enumerate(chosen) if c in features)
            selections.append(None if len(chosen) == len(sample.keys) else np.array(chosen, int))
            width += len(chosen)
        column.update((feature, width + i) for i, feature in enumerate(derived))
        nodes = [renumbered(registry.definitions[feature], column) for feature in derived]
        # As text, so that the model does not travel to a cluster's workers with it.
        table = Features.over(str(subject), samples, selections, nodes)
        return Table(table, column, samples[0].labels, samples[0].weights)

    def group_of(self, param: Any) -> int:
        return id(self._groups[id(param)])


def _interleaved(is_law: list[bool], tables: list[Sample], of_laws: list[Sample]) -> list[Sample]:
    sides = iter(tables), iter(of_laws)
    return [next(sides[flag]) for flag in is_law]
