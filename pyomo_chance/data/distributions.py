"""Drawing scenarios from SciPy distributions and from callables."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import ChanceError, DataError
from .sample import Sample
from .tables import read_sample


def name_code(name: str) -> int:
    return zlib.crc32(name.encode())


@dataclass(frozen=True, eq=False)
class Distribution:
    """The law of one random parameter, whose index has these keys and set sizes."""

    subject: str
    keys: Sequence[Hashable]
    shape: tuple[int, ...]
    law: Any

    def __post_init__(self) -> None:
        if not (callable(self.law) or hasattr(self.law, "rvs") or hasattr(self.law, "icdf")):
            raise DataError(
                f"{self.subject}: distribution= takes a frozen scipy.stats distribution or a "
                f"callable (rng, count), not {type(self.law).__name__}. Pass data as samples=."
            )
        if hasattr(self.law, "rvs") and callable(self.law):
            raise DataError(
                f"{self.subject}: the distribution is not frozen. "
                "Call it with its parameters, as in scipy.stats.norm(0, 1)."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Distribution:
        return self

    @property
    def _is_univariate(self) -> bool:
        return hasattr(self.law, "ppf") or hasattr(self.law, "icdf")

    def draw(self, count: int, seed: int, stream: int, name: str) -> Sample:
        """Scenarios that depend on the seed, the stream and the parameter's name alone."""
        rng = np.random.default_rng([seed, stream, name_code(name)])
        try:
            drawn = self._draw(rng, count)
        except ChanceError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{self.subject}: drawing {count:,} scenarios failed: {error}. The distribution "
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
        if self._is_univariate:
            given = np.shape(self.law.support()[0])
            if hasattr(self.law, "icdf"):
                return self.law.sample((count,) if given else (count, len(self.keys)), rng=rng)
            per_scenario = (len(self.keys),) if given == (len(self.keys),) else self.shape
            return self.law.rvs(size=(count, *per_scenario), random_state=rng)
        if hasattr(self.law, "rvs"):
            drawn = np.asarray(self.law.rvs(size=count, random_state=rng))
            return drawn.reshape(1, -1) if count == 1 else drawn
        return self.law(rng, count)

    def mean(self) -> Array | None:
        """The exact mean of each index, if the distribution states a finite one."""
        stated = getattr(self.law, "mean", None)
        if stated is None:
            return None
        mean = self._for_each_key(stated() if callable(stated) else stated)
        return mean if np.isfinite(mean).all() else None

    def normal_covariance(self) -> Array | None:
        """The covariance if the distribution is normal: only its diagonal for independent draws."""
        kind = type(self.law).__name__
        if kind == "multivariate_normal_frozen":
            return np.atleast_2d(self.law.cov)
        if getattr(getattr(self.law, "dist", None), "name", None) == "norm":
            return self._for_each_key(self.law.var())
        return self._for_each_key(self.law.variance()) if kind.endswith("Normal") else None

    def _for_each_key(self, values: Any) -> Array:
        values = np.asarray(values, dtype=float)
        if values.size == len(self.keys):
            return values.ravel()
        try:
            if self._is_univariate:
                return np.broadcast_to(values, self.shape).ravel()
        except ValueError:
            pass
        raise DataError(
            f"{self.subject}: the distribution has shape {values.shape}, but the index has "
            f"{len(self.keys)} members. Give it one dimension a member."
        )
