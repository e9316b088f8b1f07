"""This module gives each part of a model the scenarios of its own random parameters.

A part is a chance constraint, the recourse, or the Expectations. `data/joint.py` says how the
parameters of one part depend on each other. Here it is settled how many draws each part gets.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.formula import Node, renumbered
from ..data.distributions import Distribution, name_code
from ..data.joining import join
from ..data.joint import Scenarios, listed, repeated, with_draws
from ..data.sample import Sample
from ..errors import DataError, OptionError
from ..scenarios.features import Features
from .forms import FeatureList

# The names of the parts that are not chance constraints, which go by their own names.
RECOURSE = "the recourse"
MEANS = "the means"


@dataclass(frozen=True)
class Sampling:
    """How to get scenarios from distributions, and what to use in place of a parameter's own."""

    scenarios: int | None = None
    seed: int = 0
    draw_limit: float = np.inf
    stream: int = 0
    replacements: dict[int, Sample | Distribution] = field(default_factory=dict)
    # The number of draws of each part for which the distributions themselves are the problem.
    # In all other parts, a sample takes the place of each distribution.
    stated: dict[str, int] = field(default_factory=dict)
    # By the id of a parameter, the size of that sample, where it is not the default.
    sizes: dict[int, int] = field(default_factory=dict)
    # Earlier releases repeated a table's lines without regard to their weights.
    repeats_evenly: bool = False

    @property
    def is_stated(self) -> bool:
        return bool(self.stated)


@dataclass(frozen=True)
class Table:
    """Features on common scenarios, and the column of each feature."""

    features: Features
    column: dict[int, int]
    labels: Any = None
    weights: Any = None
    scenarios: Scenarios = field(default_factory=Scenarios)
    # The columns in order: each parameter with its members' positions, then functions of them.
    members: Sequence[tuple[Any, list[int]]] = ()
    derived: Sequence[Node] = ()


def linked(meetings: Iterable[Sequence[Any]]) -> dict[int, list[Any]]:
    """For the id of each parameter, all those that a chain of meetings links it with."""
    group_of: dict[int, list[Any]] = {}
    for params in meetings:
        groups = {id(g): g for g in (group_of.get(id(param), [param]) for param in params)}
        merged = [param for group in groups.values() for param in group]
        group_of.update((id(param), merged) for param in merged)
    return group_of


class Sources:
    """Joins tables and draws from distributions on first use.

    The parameters of each of the `meetings` share their scenarios line by line. So do the tables
    of one length in each of the `averages`.
    """

    def __init__(
        self,
        meetings: Sequence[Sequence[Any]],
        averages: Sequence[Sequence[Any]],
        sampling: Sampling,
        default_count: int,
    ) -> None:
        self.sampling, self.default_count = sampling, default_count
        self._known: dict[int, Sample | Distribution | None] = dict(sampling.replacements)
        paired = [self.tables_in(params) for params in meetings]
        for params in averages:
            by_length: dict[int, list[Any]] = {}
            for param in self.tables_in(params):
                by_length.setdefault(len(self._given(param)), []).append(param)
            paired += by_length.values()
        self._paired, self._met = linked(paired), linked(meetings)
        self._joined: dict[int, Sample] = {}
        self._draws: dict[tuple[int, int], Sample] = {}
        self._scenarios: dict[Any, Scenarios] = {}
        self._tables: dict[Any, Table] = {}
        self._positions: dict[int, dict[Any, int]] = {}
        self._name_owners: dict[int, int] = {}
        # The ids of the distributions in each part's scenarios, and the parts that rest on draws.
        self.used_by: dict[str, set[int]] = {}
        self.drawn_parts: set[str] = set()

    def source(self, param: Any) -> Sample | Distribution:
        if id(param) not in self._known:
            # Asking a parameter reads its mutable Params again, so it is asked once.
            self._known[id(param)] = param._source
        source = self._known[id(param)]
        if source is None:
            raise DataError(f"RandomParam '{param.name}' has no data. Add it to the model first.")
        return source

    def tables_in(self, params: Iterable[Any]) -> list[Any]:
        return [param for param in params if isinstance(self.source(param), Sample)]

    def distributions_in(self, params: Iterable[Any]) -> list[Any]:
        return [param for param in params if isinstance(self.source(param), Distribution)]

    def _given(self, param: Any) -> Sample:
        source = self.source(param)
        assert isinstance(source, Sample)
        return source

    def _distribution(self, param: Any) -> Distribution:
        source = self.source(param)
        assert isinstance(source, Distribution)
        return source

    def sample(self, param: Any) -> Sample:
        """A table as it is joined with those that it meets, or the sample of a distribution."""
        if isinstance(self.source(param), Distribution):
            return self._draw([param], self._sample_size(param))[0]
        if id(param) not in self._joined:
            group = self._paired.get(id(param), [param])
            self._joined.update(
                zip(map(id, group), join(list(map(self._given, group))), strict=True)
            )
        return self._joined[id(param)]

    def sample_size(self, param: Any) -> int | None:
        """The size of the sample that takes a distribution's place in some constraint, if any."""
        has_sample = id(param) in self._met or id(param) in self.sampling.sizes
        return self._sample_size(param) if has_sample else None

    def _sample_size(self, param: Any) -> int:
        if id(param) in self.sampling.sizes:
            return self.sampling.sizes[id(param)]
        asked = self.sampling.scenarios
        for table in map(self.sample, self.tables_in(self._met.get(id(param), ()))):
            if asked not in (None, len(table)):
                raise DataError(
                    f"{param._subject} shares its scenarios with {table.subject}, which has "
                    f"{len(table):,}, but scenarios={asked:,}. Leave scenarios= out, or match the "
                    "samples."
                )
            return len(table)
        return asked or self.default_count

    def scenarios(self, params: Sequence[Any], part: str) -> tuple[list[Any], Scenarios]:
        """The parameters with the tables first, and their common scenarios in that order."""
        given, random = self.tables_in(params), self.distributions_in(params)
        manner = (self.sampling.stated.get(part), part == MEANS) if random else None
        key = tuple(map(id, given + random)), manner
        if key not in self._scenarios:
            tables = [self.sample(param) for param in given]
            if len({id(self._paired.get(id(param), param)) for param in given}) > 1:
                tables = join(tables)
            self._scenarios[key] = self._joint(tables, random, part)
        self.used_by.setdefault(part, set()).update(map(id, random))
        if self._scenarios[key].is_drawn:
            self.drawn_parts.add(part)
        return given + random, self._scenarios[key]

    def _joint(self, tables: list[Sample], random: list[Any], part: str) -> Scenarios:
        if not random:
            return Scenarios(tables)
        if part in self.sampling.stated:
            if (outcomes := listed(tables, list(map(self._distribution, random)))) is not None:
                return outcomes
            count, repeats = self.sampling.stated[part], True
        else:
            # A constraint's sample has one draw for each line. A mean may need more.
            count = max(map(self._sample_size, random))
            repeats = part == MEANS and any(len(table) != count for table in tables)
        lines = Scenarios(tables)
        if tables and repeats:
            lines = repeated(tables, count, self.sampling.repeats_evenly)
        return with_draws(lines, self._draw(random, len(lines.samples[0]) if tables else count))

    def _draw(self, params: list[Any], count: int) -> list[Sample]:
        numbers = count * sum(len(self.source(param).keys) for param in params)
        if numbers > self.sampling.draw_limit:
            raise OptionError(
                f"Drawing {count:,} scenarios of {params[0]._subject} takes {numbers:,} numbers "
                f"({8 * numbers / 1e9:,.1f} GB), over the limit of "
                f"{self.sampling.draw_limit:,.0f}. Ask for fewer scenarios=, raise draw_limit=, "
                'or pass samples= as an np.memmap or Dask array with method="auto".'
            )
        seed, stream = self.sampling.seed, self.sampling.stream
        for param in (param for param in params if (id(param), count) not in self._draws):
            name = self._unique_name(param)
            if self.sample_size(param) not in (None, count):
                # Draws of another number must not repeat the scenarios that a guarantee holds out.
                name += f", {count} draws"
            self._draws[id(param), count] = self._distribution(param).draw(
                count, seed, stream, name
            )
        return [self._draws[id(param), count] for param in params]

    def _unique_name(self, param: Any) -> str:
        """What tells a parameter's draws from all others': its full name, as it is now."""
        name = str(param._subject)
        while self._name_owners.setdefault(name_code(name), id(param)) != id(param):
            name += "'"
        return name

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

    def members(
        self, registry: FeatureList, features: Iterable[int]
    ) -> list[tuple[Any, dict[int, int]]]:
        """The parameters with a member among the features, each with those features by position."""
        found: dict[int, tuple[Any, dict[int, int]]] = {}
        for feature in features:
            if not isinstance(member := registry.definitions[feature], Node):
                param = member.parent_component()
                found.setdefault(id(param), (param, {}))[1][self.position(member)] = feature
        return list(found.values())

    def table(
        self,
        subject: str,
        registry: FeatureList,
        used: set[int],
        params: Sequence[Any] = (),
        part: str = RECOURSE,
    ) -> Table:
        """The used features, on the scenarios of their parameters and of the tables in `params`.

        Constraints that use the same features get the same table, and so can share their passes.
        """
        features = registry.closure(used)
        members = self.members(registry, features)
        needed = {id(param): param for param, _ in members}
        needed |= {id(param): param for param in self.tables_in(params)}
        ordered = [needed.pop(id(param)) for param in params if id(param) in needed]
        order, scenarios = self.scenarios([*ordered, *needed.values()] or params[:1], part)
        if not order:
            return Table(Features.of(np.empty((1, 0))), {})
        key = registry, frozenset(used), scenarios
        if key not in self._tables:
            sample_of = dict(zip(map(id, order), scenarios.samples, strict=True))
            columns = [(param, sample_of[id(param)], own) for param, own in members]
            definitions = ((feature, registry.definitions[feature]) for feature in features)
            derived = {feature: node for feature, node in definitions if isinstance(node, Node)}
            self._tables[key] = _table(subject, scenarios, columns, derived)
        return self._tables[key]


def _table(
    subject: str,
    scenarios: Scenarios,
    columns: list[tuple[Any, Sample, dict[int, int]]],
    derived: dict[int, Node],
) -> Table:
    """`columns` has each parameter, its sample and its features by position. `derived` follow."""
    first = scenarios.samples[0]
    columns = columns or [(None, first, {})]
    column: dict[int, int] = {}
    selections = []
    members = []
    width = 0
    for param, sample, features in columns:
        # Multiplying a few unused columns by zero is cheaper than copying the others.
        whole = len(columns) == 1 and not derived and 2 * len(features) > len(sample.keys)
        chosen = list(range(len(sample.keys))) if whole else sorted(features)
        column.update((features[c], width + i) for i, c in enumerate(chosen) if c in features)
        selections.append(None if len(chosen) == len(sample.keys) else np.array(chosen, int))
        members += [(param, chosen)] if chosen else []
        width += len(chosen)
    column.update((feature, width + i) for i, feature in enumerate(derived))
    nodes = [renumbered(node, column) for node in derived.values()]
    # As text, so that the model does not travel to a cluster's workers with it.
    table = Features.over(str(subject), [sample for _, sample, _ in columns], selections, nodes)
    return Table(table, column, first.labels, first.weights, scenarios, members, nodes)
