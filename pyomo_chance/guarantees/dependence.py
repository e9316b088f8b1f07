"""This module checks whether scenarios look like a time series, and not like independent ones."""

import math
from statistics import NormalDist

import numpy as np

from ..algebra.arrays import Array
from .drivers import Drivers

# Independent scenarios are taken for a series at most this often.
_FALSE_ALARMS = 1e-4
# A weaker correlation between neighbours hardly changes a limit.
_WEAKEST_THAT_COUNTS = 0.1
# Averaging this many scenarios removes enough noise to show a faint but long memory.
_BLOCK = 16
# The correlation of fewer neighbours is far from normal.
_FEWEST_NEIGHBOURS = 20


def looks_dependent(drivers: Drivers) -> bool:
    """Whether neighbouring scenarios, or blocks of them, are correlated in any one driver.

    It looks at the ranks, and at their distance from the median, which shows clusters of
    volatility. Ranks keep heavy tails from faking a correlation.
    """
    if not drivers.width:
        return False
    ranks = np.column_stack([_centred_ranks(values) for values in _first_lines(drivers).T])
    signals = np.hstack([ranks, np.abs(ranks)])
    count = len(signals) // _BLOCK
    blocks = signals[: count * _BLOCK].reshape(count, _BLOCK, signals.shape[1]).mean(axis=1)
    return _are_neighbours_correlated(signals) or _are_neighbours_correlated(blocks)


def _centred_ranks(values: Array) -> Array:
    """They lie between -1 and 1, and equal values share their mean rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (2 * counts.cumsum() - counts)[place] / len(values) - 1


def _are_neighbours_correlated(signals: Array) -> bool:
    count = len(signals)
    if count < _FEWEST_NEIGHBOURS:
        return False
    signals = signals - signals.mean(axis=0)
    # A signal that is rarely anything but one value has no normal test statistic.
    squares = signals**2
    fourth = (squares**2).mean(axis=0)
    second = squares.mean(axis=0)
    usable = (second > 1e-12) & (fourth < (0.1 * math.sqrt(count) + 2) * second**2)
    if not usable.any():
        return False
    correlations = (signals[1:] * signals[:-1]).mean(axis=0)[usable] / second[usable]
    # The false alarms are shared by both signs, by scenarios and blocks, and by the signals.
    by_accident = -NormalDist().inv_cdf(_FALSE_ALARMS / 4 / usable.sum()) / math.sqrt(count)
    return bool(np.abs(correlations).max() > max(by_accident, _WEAKEST_THAT_COUNTS))


def is_sorted(drivers: Drivers) -> bool:
    """Whether some driver only rises or only falls. No stationary series does."""
    steps = np.diff(_first_lines(drivers), axis=0)
    return bool(((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any())


def _first_lines(drivers: Drivers) -> Array:
    count = min(drivers.features.count, 5_000, max(500_000 // max(drivers.width, 1), 500))
    return drivers.in_scenarios(drivers.features.take(np.arange(count)))
