"""A few scenarios from all over a table, from which to estimate sizes and ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array

_MOST_SCENARIOS, _FEWEST_SCENARIOS, _MOST_NUMBERS = 4096, 256, 1 << 19
# Its multiples are evenly spread, and in step with no period of the data.
_GOLDEN_RATIO = 0.6180339887


@dataclass(frozen=True, eq=False)
class Pilot:
    features: Array

    def __len__(self) -> int:
        return len(self.features)

    @cached_property
    def size(self) -> Array:
        """Each feature's root mean square."""
        return np.sqrt(np.einsum("ij,ij->j", self.features, self.features) / len(self))

    @cached_property
    def spread(self) -> Array:
        return self.features.std(axis=0)


def pilot_places(count: int, width: int) -> Array:
    wanted = min(_MOST_SCENARIOS, max(_MOST_NUMBERS // max(width, 1), _FEWEST_SCENARIOS))
    if count <= wanted:
        return np.arange(count)
    return np.sort(np.arange(wanted) * _GOLDEN_RATIO % 1 * count).astype(int)
