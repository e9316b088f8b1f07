"""A random parameter has scenarios instead of a value."""

from __future__ import annotations

import copy
from typing import Any, NoReturn

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.set import Reals

from .. import pyomo_private as private
from ..data.distributions import Distribution, is_distribution
from ..data.sample import Sample
from ..data.storing import storable
from ..data.tables import read_sample
from ..errors import DataError, needs_chance_solver
from .given import Reading, replaced


class _Shared:
    """What the user gave. A clone shares its data, but refers to its own Params."""

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __deepcopy__(self, memo: dict[int, Any]) -> _Shared:
        return _Shared(*replaced(self.values, lambda part: copy.deepcopy(part, memo)))

    def __getstate__(self) -> dict[str, Any]:
        samples, distribution, weights = self.values
        return {"values": (samples, storable("A RandomParam", distribution), weights)}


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
    """Uncertain data, for a `ChanceConstraint`, an `Expectation`, a `CVaR`, or recourse.

    Args:
        *index_sets: As for any Pyomo component.
        samples: One scenario a row: an array, a Series, a DataFrame (matched by column label), a
            mapping from index to values, or a Param over the scenarios and the index. Numeric
            arrays, memory maps and Dask arrays are not copied.
        distribution: A ``scipy.stats`` distribution, a mapping from index to univariate ones, or
            a callable ``(rng, count)``. A frozen distribution may have Params as parameters.
        weights: The scenarios' probabilities, scaled to sum to 1.
        serial: True if the rows are a time series, in order, and False if they are independent.
            With None they are treated as a series if they look like one. It decides the limits
            that `confidence=` and `validate` use, and may be set later.
        units: As for a Param.
    """

    _ComponentDataClass = RandomParamData
    # Models of format version 1 lack these, and find the defaults.
    _serial: bool | None = None
    # The mutable Params in the data, if it has any. Then `_given` is kept, to be read again.
    _reading: Reading | None = None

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
        # What the last solve drew: see `compiler.evaluation.remember_draws`.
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
            raise DataError(
                f"{self._subject} takes no values from a data file. "
                "Read them into a Param, and give that as samples=."
            )
        super().construct()
        assert self._given is not None
        samples, distribution, weights = self._given.values
        if (samples is None) == (distribution is None):
            raise DataError(f"{self._subject} needs either samples= or distribution=, not both.")
        if samples is None and weights is not None:
            raise DataError(
                f"{self._subject}: draws from a distribution are equally likely. "
                "Drop weights=, or give samples=."
            )
        self._load(self._given)
        self.serial = self._serial
        for key in self.index_set():
            self._getitem_when_not_present(key)

    def set_samples(self, samples: Any, weights: Any = None) -> None:
        """Replace the scenarios, or the distribution, and the weights."""
        if self.is_constructed():
            self._load(_Shared(samples, None, weights))
        else:
            self._given = _Shared(samples, None, weights)

    @property
    def _subject(self) -> str:
        return f"RandomParam '{self.name}'"

    @property
    def _source(self) -> Sample | Distribution | None:
        """The data, with the present values of any mutable Params in it."""
        if self._given is not None and self._reading is not None and self._reading.is_stale:
            self._load(self._given)
        # Stored models have it under this name.
        return self.__dict__.get("_source")

    def _load(self, given: _Shared) -> None:
        reading = Reading()
        (samples, distribution, weights) = given.values
        if distribution is None:
            self.__dict__["_source"] = self._sample(reading, samples, weights)
        else:
            self.__dict__["_source"] = self._distribution(reading, distribution)
        self._given, self._reading = (given, reading) if reading.can_go_stale else (None, None)

    def _read(self, data: Any) -> Sample | Distribution:
        """Other samples for this parameter, or another distribution."""
        if is_distribution(Reading().plain(self._subject, data)):
            return self._distribution(Reading(), data)
        return self._sample(Reading(), data, None)

    def _sample(self, reading: Reading, samples: Any, weights: Any) -> Sample:
        subject, layout = self._subject, self._layout()
        table = reading.samples(subject, samples, self.index_set() if self.is_indexed() else None)
        return read_sample(subject, table, *layout, reading.plain(subject, weights))

    def _distribution(self, reading: Reading, distribution: Any) -> Distribution:
        plain = reading.plain(self._subject, distribution)
        return Distribution(self._subject, *self._layout(), plain)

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
