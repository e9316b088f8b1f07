"""This module reads the Pyomo Params in what a user gives to a `RandomParam`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from numbers import Number
from typing import Any

from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from ..data.univariate import is_frozen
from ..errors import DataError

_PYOMO = (ComponentBase, NumericValue, IndexedComponent_slice)


class Reading:
    """Turns Params into numbers, and remembers those that may change."""

    def __init__(self) -> None:
        self._mutable: list[Any] = []
        self._seen: list[Any] = []

    @property
    def can_go_stale(self) -> bool:
        return bool(self._mutable)

    @property
    def is_stale(self) -> bool:
        pairs = zip(self._mutable, self._seen, strict=True)
        return any(member(exception=False) is not seen for member, seen in pairs)

    def plain(self, subject: str, given: Any) -> Any:
        """`given` with a number for each scalar Param, and a Series for each indexed one."""
        return replaced(given, lambda part: self._read(subject, part))

    def samples(self, subject: str, given: Any, index: Any) -> Any:
        """The same for samples, where a Param is a table. `index` is None for a scalar."""
        values = self.plain(subject, given)
        if isinstance(given, NumericValue) and isinstance(values, Number):
            return [values]
        if index is None or not isinstance(given, Param) or not given.is_indexed():
            return values
        width = index.dimen if isinstance(index.dimen, int) else 1
        if values.index.nlevels <= width:
            # No set is left for the scenarios, so each value must be a list of them.
            return values.to_dict()
        columns: dict[Hashable, dict[Hashable, Any]] = {}
        is_first = _has_index_first(given, list(values.index), index, width)
        for key, value in values.items():
            own, scenario = (key[:width], key[width:]) if is_first else (key[-width:], key[:-width])
            columns.setdefault(_bare(own), {})[_bare(scenario)] = value
        return {key: _series(column) for key, column in columns.items()}

    def _read(self, subject: str, part: Any) -> Any:
        if isinstance(part, SetData | IndexedComponent_slice):
            return self.plain(subject, list(part))
        if not part.is_indexed():
            return self._value(subject, part)
        _require_param(subject, part)
        return _series({key: self._value(subject, part[key]) for key in _keys(subject, part)})

    def _value(self, subject: str, part: Any) -> Any:
        """Of a member, or of an expression. An immutable indexed Param has plain members."""
        if not isinstance(part, _PYOMO):
            return part
        leaves = [part]
        if part.is_expression_type():
            leaves = [*identify_variables(part), *identify_mutable_parameters(part)]
        for leaf in leaves:
            if leaf.is_component_type():
                _require_param(subject, leaf.parent_component())
            if (value := leaf(exception=False)) is None:
                raise _no_value(subject, leaf.name)
            if isinstance(leaf, ParamData) and leaf.parent_component().mutable:
                self._mutable.append(leaf)
                self._seen.append(value)
        return part()


def replaced(given: Any, change: Callable[[Any], Any]) -> Any:
    """`given` with each Pyomo object in it changed. It is not copied if it has none."""
    if isinstance(given, _PYOMO):
        return change(given)
    if is_frozen(given):
        parameters = [given.args, given.kwds]
        if (changed := replaced(parameters, change)) is not parameters:
            given = copy.copy(given)
            given.args, given.kwds = tuple(changed[0]), changed[1]
    elif isinstance(given, Mapping):
        values = list(given.values())
        if (changed := replaced(values, change)) is not values:
            return dict(zip(given, changed, strict=True))
    elif isinstance(given, list | tuple) and not set(map(type, given)) <= {int, float}:
        changed = [replaced(part, change) for part in given]
        if any(new is not old for new, old in zip(changed, given, strict=True)):
            return changed
    return given


def _require_param(subject: str, component: Any) -> None:
    if not isinstance(component, Param) or hasattr(component, "set_samples"):
        raise DataError(
            f"{subject}: its data uses '{component.name}', which is no ordinary Param. Give "
            "numbers or Params, and write what depends on anything else into the constraint."
        )
    if not component.is_constructed():
        raise DataError(
            f"{subject}: Param '{component.name}' is not constructed. Add it to the same model, "
            "before the RandomParam."
        )


def _keys(subject: str, param: Any) -> Iterator[Hashable]:
    for key in param.index_set() if param.index_set().isfinite() else param:
        if key not in param:
            raise _no_value(subject, f"{param.name}[{key}]")
        yield key


def _no_value(subject: str, name: str) -> DataError:
    return DataError(f"{subject}: Param '{name}' has no value. Give it one, or a default=.")


def _has_index_first(param: Any, keys: list[Any], index: Any, width: int) -> bool:
    """Whether the Param runs over (index, scenario). In doubt it runs over (scenario, index)."""
    sets = list(param.index_set().subsets())
    own = list(index.subsets())

    def fit(sets_there: list[Any], labels: set[Hashable]) -> tuple[bool, ...]:
        is_same_set = list(map(id, sets_there)) == list(map(id, own))
        return is_same_set, labels == set(index), labels >= set(index)

    first = fit(sets[: len(own)], {_bare(key[:width]) for key in keys})
    return first > fit(sets[-len(own) :], {_bare(key[-width:]) for key in keys})


def _series(values: dict[Hashable, Any]) -> Any:
    import pandas as pd

    # From a dict, pandas may take the labels 0, 1, ... for row numbers of its own.
    return pd.Series(list(values.values()), pd.Index(list(values)))


def _bare(key: tuple[Hashable, ...]) -> Hashable:
    return key[0] if len(key) == 1 else key
