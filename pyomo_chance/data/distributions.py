"""This module draws scenarios from SciPy distributions and simulators, and reads their moments."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import ChanceError, DataError
from . import univariate
from .labels import is_pandas
from .sample import Sample
from .storing import storable
from .tables import read_sample
from .univariate import is_frozen, is_newer

_NEWER_NORMALS = ("Normal", "StandardNormal")


def name_code(name: str) -> int:
    return zlib.crc32(name.encode())


def is_distribution(given: Any) -> bool:
    """Whether it is meant as a distribution or a simulator, and not as samples."""
    if isinstance(given, Mapping) or (is_pandas(given) and given.ndim == 1):
        return any(is_distribution(own) for _, own in islice(given.items(), 1))
    return not is_pandas(given) and (callable(given) or hasattr(given, "rvs") or is_newer(given))


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of one random parameter, whose index has these keys and set sizes."""

    subject: str
    keys: Sequence[Hashable]
    shape: tuple[int, ...]
    law: Any

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "law", self._usable(self.law))
            lowest = self._for_each_key(self.law.support()[0]) if self._is_univariate else 0.0
        except ChanceError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{self.subject}: the distribution's parameters do not fit together ({error}). "
                "Give each as one number, or as one for each member of the index."
            ) from error
        if np.isnan(lowest).any():
            raise DataError(
                f"{self.subject}: a parameter of the distribution is missing or out of range, "
                "such as a spread that is not positive. Correct it."
            )

    def _usable(self, law: Any) -> Any:
        if isinstance(law, Mapping) or is_pandas(law):
            return self._by_key(law)
        if hasattr(law, "xk") or type(law).__name__ == "rv_histogram":
            # A table of values has no parameters left to give.
            return law()
        if not is_distribution(law):
            raise DataError(
                f"{self.subject}: distribution= takes a frozen scipy.stats distribution, a mapping "
                f"of them or a callable (rng, count), not {type(law).__name__}. "
                "Pass data as samples=."
            )
        if callable(law) and (hasattr(law, "rvs") or is_newer(law)):
            raise DataError(
                f"{self.subject}: the distribution is not frozen. "
                "Call it with its parameters, as in scipy.stats.norm(0, 1)."
            )
        if is_frozen(law):
            return univariate.frozen_in_key_order(self.subject, law, self.keys)
        return univariate.newer_in_key_order(self.subject, law, self.keys) if is_newer(law) else law

    def _by_key(self, laws: Any) -> dict[Hashable, Distribution]:
        found = {}
        for key in self.keys:
            if key not in laws:
                raise DataError(f"{self.subject}: distribution= has no entry {key!r}. Add one.")
            found[key] = Distribution(f"{self.subject}, index {key!r}", [None], (), laws[key])
            if not found[key]._is_univariate:
                raise DataError(
                    f"{found[key].subject}: a mapping takes univariate scipy.stats distributions. "
                    "Give any other for the whole parameter."
                )
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "law": storable(self.subject, self.law)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Distribution:
        return self

    @property
    def _is_univariate(self) -> bool:
        return hasattr(self.law, "ppf") or is_newer(self.law)

    @property
    def is_simulator(self) -> bool:
        return callable(self.law)

    def draw(self, count: int, seed: int, stream: int, name: str) -> Sample:
        """Scenarios that depend on the seed, the stream and the parameter's name alone."""
        rng = np.random.default_rng([seed, stream, name_code(name)])
        try:
            drawn = self._draw(rng, count)
        except ChanceError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise DataError(
                f"{self.subject}: drawing {count:,} scenarios failed: {error!r}. The distribution "
                f"must give {len(self.keys)} value(s) a scenario; a callable takes (rng, count)."
            ) from error
        sample = read_sample(self.subject, drawn, self.keys, self.shape)
        if len(sample) != count or sample.empty is not None:
            raise DataError(
                f"{self.subject}: asked for {count:,} scenarios, the distribution gave "
                f"{len(sample):,}, or rows of NaN. It must return `count` finite rows."
            )
        return replace(sample, labels=None)

    def _draw(self, rng: np.random.Generator, count: int) -> Any:
        if isinstance(self.law, dict):
            # Filled in place, since stacking the columns would hold them all twice.
            table = np.empty((count, len(self.law)))
            for column, own in enumerate(self.law.values()):
                table[:, column] = np.reshape(own._draw(rng, count), count)
            return table
        if self._is_univariate:
            return univariate.draw(self.subject, self.law, self.shape, count, rng)
        if hasattr(self.law, "rvs"):
            drawn = self.law.rvs(size=count, random_state=rng)
            drawn = np.column_stack(drawn) if isinstance(drawn, tuple) else np.asarray(drawn)
            return drawn.reshape(1, -1) if count == 1 else drawn
        return self.law(rng, count)

    def mean(self) -> Array | None:
        """The exact mean of each index, if the distribution states a finite one."""
        if isinstance(self.law, dict):
            return _stacked([own.mean() for own in self.law.values()])
        stated = getattr(self.law, "mean", None)
        if stated is None:
            return None
        mean = self._for_each_key(stated() if callable(stated) else stated)
        return mean if np.isfinite(mean).all() else None

    def normal_covariance(self) -> Array | None:
        """The covariance if the distribution is normal: only its diagonal for independent draws."""
        if isinstance(self.law, dict):
            return _stacked([own.normal_covariance() for own in self.law.values()])
        kind = type(self.law).__name__
        if kind == "multivariate_normal_frozen":
            return np.atleast_2d(self.law.cov)
        if getattr(getattr(self.law, "dist", None), "name", None) == "norm":
            return self._for_each_key(self.law.var())
        return self._for_each_key(self.law.variance()) if kind in _NEWER_NORMALS else None

    def covariance(self) -> Array | None:
        """The covariance if the distribution states it: only its diagonal for independent draws."""
        if isinstance(self.law, dict):
            return _stacked([own.covariance() for own in self.law.values()])
        if self._is_univariate:
            variance = getattr(self.law, "var", None) or self.law.variance
            return self._for_each_key(variance())
        stated = getattr(self.law, "cov", None)
        return None if stated is None else np.atleast_2d(stated() if callable(stated) else stated)

    def marginal(self, position: int) -> Any:
        """The distribution of one member, if it is stated and independent of the others."""
        if isinstance(self.law, dict):
            return self.law[self.keys[position]].marginal(0)
        if not self._is_univariate:
            return None
        return univariate.marginal(self.subject, self.law, self.shape, position)

    def _for_each_key(self, values: Any) -> Array:
        values = np.asarray(values, dtype=float)
        if self._is_univariate:
            return univariate.for_each_key(self.subject, values, self.shape)
        if values.size != len(self.keys):
            raise DataError(
                f"{self.subject}: the distribution has shape {values.shape}, but the index has "
                f"{len(self.keys)} members. Give it one dimension a member."
            )
        return values.ravel()


def _stacked(parts: list[Array | None]) -> Array | None:
    known = [part for part in parts if part is not None]
    return np.concatenate(known) if len(known) == len(parts) else None
