"""Sizes and ranks are estimated from a pilot: a few scenarios from all over a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array

# So many scenarios place a 5% quantile to within a tenth of its risk.
_MOST_SCENARIOS = 4096
# With fewer than this, even a spread is uncertain.
_FEWEST_SCENARIOS = 256
# On a wide table the pilot shrinks to this many numbers, which is 4 MB.
_MOST_NUMBERS = 1 << 19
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
