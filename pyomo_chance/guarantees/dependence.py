"""A check that scenarios look independent, and not like a time series."""

import math
from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.features import Features

_FALSE_ALARMS = 1e-4
_WEAKEST_THAT_COUNTS = 0.1


def serial_correlation(features: Features) -> float | None:
    """The strongest correlation between neighbouring scenarios, if it is no accident.

    It looks at each feature's ranks, and at their distance from the median, which shows clusters
    of volatility. Ranks keep heavy tails from faking a correlation.
    """
    block = _first_lines(features)
    count = len(block)
    if count < 20 or not features.width:
        return None
    ordered = np.sort(block, axis=0)
    ranks = (
        np.column_stack(
            [
                np.searchsorted(line, values, "left") + np.searchsorted(line, values, "right")
                for line, values in zip(ordered.T, block.T, strict=True)
            ]
        )
        / count
        - 1.0
    )
    series = np.hstack([ranks, np.abs(ranks)])
    series -= series.mean(axis=0)
    # A feature that is rarely anything but one value has no normal test statistic.
    fourth, second = (series**4).mean(axis=0), (series**2).mean(axis=0)
    usable = (second > 1e-12) & (fourth < 0.1 * math.sqrt(count) * second**2 + 2 * second**2)
    if not usable.any():
        return None
    series = series[:, usable]
    correlations = (series[1:] * series[:-1]).mean(axis=0) / second[usable]
    strongest = float(correlations[np.abs(correlations).argmax()])
    chance_level = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / series.shape[1]) / math.sqrt(count)
    return strongest if abs(strongest) > max(chance_level, _WEAKEST_THAT_COUNTS) else None


def is_sorted(features: Features) -> bool:
    """Whether some feature only rises or only falls. No stationary series does."""
    steps = np.diff(_first_lines(features), axis=0)
    return bool(((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any())


def _first_lines(features: Features) -> Array:
    count = min(features.count, 5_000, max(500_000 // max(features.width, 1), 500))
    return features.take(np.arange(count))
