"""A parameter that has scenarios instead of a value."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.set import Reals

from .. import pyomo_private as private
from ..data.distributions import Distribution
from ..data.sample import Sample
from ..data.tables import read_sample
from ..errors import DataError, needs_chance_solver


class _Shared:
    """The user's data before construction, which `create_instance` must not copy."""

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __deepcopy__(self, memo: dict[int, Any]) -> _Shared:
        return self


class RandomParamData(ParamData):
    """One member of a `RandomParam`."""

    __slots__ = ()

    def __call__(self, exception: Any = True) -> None:
        if exception is False:
            return None
        raise needs_chance_solver(
            f"RandomParam '{self.name}' has scenarios, not a value, so it belongs inside a "
            "ChanceConstraint or an Expectation."
        )

    def set_value(self, value: Any, idx: Any = None) -> NoReturn:
        raise DataError(f"RandomParam '{self.name}' cannot take a value. Use set_samples().")


@ModelComponentFactory.register("A parameter with scenarios or a distribution.")
class RandomParam(Param):
    """Uncertain data, for use inside `ChanceConstraint` and `Expectation`.

    Args:
        *index_sets: As for any Pyomo component.
        samples: One scenario a row: an array, a Series, a DataFrame (matched by column label), or
            a mapping from index to values. Numeric arrays, memory maps and Dask arrays are not
            copied.
        distribution: A ``scipy.stats`` distribution, a mapping from index to univariate ones, or
            a callable ``(rng, count)``.
        weights: The scenarios' probabilities, scaled to sum to 1.
        serial: True if the rows are a time series, in order, and False if they are independent.
            With None they are treated as a series if they look like one. It decides the limits
            that `confidence=` and `validate` use, and may be set later.
        units: As for a Param.
    """

    _ComponentDataClass = RandomParamData
    # Models of format version 1 lack it, and find this default.
    _serial: bool | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not RandomParam:
            return object.__new__(cls)
        is_scalar = not args or (args[0] is UnindexedComponent_set and len(args) == 1)
        return object.__new__(ScalarRandomParam if is_scalar else IndexedRandomParam)

    def __init__(
        self,
        *index_sets: Any,
        samples: Any = None,
        distribution: Any = None,
        weights: Any = None,
        serial: bool | None = None,
        units: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        named = {} if name is None else {"name": name}
        Param.__init__(self, *index_sets, mutable=True, within=Reals, units=units, doc=doc, **named)
        self._given: _Shared | None = _Shared(samples, distribution, weights)
        self._source: Sample | Distribution | None = None
        # How many scenarios the last solve drew, with which seed, and whether the distribution
        # itself was the problem. Format version 1 lacks the last.
        self._last_draw: tuple[Any, ...] | None = None
        self._serial = serial

    @property
    def serial(self) -> bool | None:
        """Whether the rows are a time series; None if that is to be judged from them."""
        return self._serial

    @serial.setter
    def serial(self, serial: bool | None) -> None:
        if serial is not None and not isinstance(serial, bool | np.bool_):
            raise DataError(
                f"{self._subject}: serial is {serial!r}, but must be True for a time series, "
                "False for independent rows, or None to judge from the rows."
            )
        source = self._source
        if serial and isinstance(source, Distribution) and not source.is_simulator:
            raise DataError(
                f"{self._subject}: draws from a distribution are independent. Drop serial=True, "
                "or give the series as samples=, or by a simulator."
            )
        self._serial = None if serial is None else bool(serial)

    @property
    def mutable(self) -> bool:
        # Persistent solvers read every mutable Param, even one that no active row uses.
        return False

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        if data:
            raise DataError(f"{self._subject} takes no values from a data file. Use set_samples().")
        super().construct()
        assert self._given is not None
        samples, distribution, weights = self._given.values
        if (samples is None) == (distribution is None):
            raise DataError(f"{self._subject} needs either samples= or distribution=, not both.")
        if samples is not None:
            self.set_samples(samples, weights)
        elif weights is not None:
            raise DataError(
                f"{self._subject}: draws from a distribution are equally likely. "
                "Drop weights=, or give samples=."
            )
        else:
            self._source = self._law(distribution)
        self.serial, self._given = self._serial, None
        for key in self.index_set():
            self._getitem_when_not_present(key)

    def set_samples(self, samples: Any, weights: Any = None) -> None:
        """Replace the scenarios, or the distribution, and the weights."""
        if self.is_constructed():
            self._source = self._read(samples, weights)
        else:
            self._given = _Shared(samples, None, weights)

    @property
    def _subject(self) -> str:
        return f"RandomParam '{self.name}'"

    def _read(self, samples: Any, weights: Any = None) -> Sample:
        return read_sample(self._subject, samples, *self._layout(), weights)

    def _law(self, distribution: Any) -> Distribution:
        return Distribution(self._subject, *self._layout(), distribution)

    def _layout(self) -> tuple[list[Any], tuple[int, ...]]:
        """The index's members, and the size of each index set."""
        if not self.is_indexed():
            return [None], ()
        index = self.index_set()
        if not index.isfinite():
            raise DataError(f"{self._subject} needs a finite index. Give it a Set with members.")
        return list(index), tuple(map(len, index.subsets(expand_all_set_operators=False)))

    def _getitem_when_not_present(self, index: Any) -> Any:
        member = RandomParamData(self) if self.is_indexed() else self
        private.put_member(self, index, member)
        return member

    def _pprint(self) -> Any:
        source = self._source
        if isinstance(source, Sample):
            origin = f"{len(source)}{'' if source.weights is None else ' weighted'}"
        else:
            origin = "drawn when solving"
        index = self.index_set() if self.is_indexed() else None
        headers = [("Size", len(self)), ("Index", index), ("Scenarios", origin)]
        return headers, private.members(self).items(), ("Value",), lambda key, member: ["random"]


class ScalarRandomParam(RandomParamData, RandomParam):
    # Pyomo's scalars are unhashable, but `validate` takes {model.r: fresh}.
    __hash__ = object.__hash__

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        ParamData.__init__(self, component=self)
        RandomParam.__init__(self, *args, **kwargs)
        private.make_scalar(self)


class IndexedRandomParam(RandomParam):
    pass
