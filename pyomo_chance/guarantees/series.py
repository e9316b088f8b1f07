"""This module puts limits on a risk that is counted on a stationary time series.

A series whose failures come in spells tells as much as fewer independent scenarios would: its
length divided by its *memory*, the factor by which dependence inflates the variance of a mean. The
binomial limit is taken on that effective number.

The memory is the larger of two estimates. Batch means of the failures see the constraint itself,
but look too good just when a calm stretch hides the risk. The tails of the constraint's drivers
are always there. The slowest driver counts, so that independent ones cannot dilute its memory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from .drivers import Drivers

# Fewer batches leave the variance too uncertain, and more are too short for the memory.
_BATCHES = 10
# A series shows its own memory only if it is this many times as long.
_LENGTH_IN_MEMORIES = 25
# The gap before the held-out part spans so many memories of the level, to part the two.
_GAP_IN_MEMORIES = 2.0
# It takes at most this share of the series, since its lines are lost.
_LARGEST_GAP = 0.05
# The series is summed in at most so many bins, to keep the estimate quick.
_MOST_BINS = 8_000
# It has at least so many bins, so that the estimate is steady.
_FEWEST_BINS = 400
# Between those limits, the bins of all drivers hold about so many numbers.
_MOST_NUMBERS = 500_000
# Levels count up to this many deviations, so that no outlier decides.
_CLIPPED_AT = 2.5
# Drift is a difference between so many parts of the series.
_PARTS = 5
# Each part has so many batches, whose spread shows the noise.
_BATCHES_IN_A_PART = 8
# A steady series is taken for a drifting one at most this often.
_FALSE_ALARMS = 1e-3
# A difference below this many deviations is too small to matter.
_PLAIN_DIFFERENCE = 0.25
# An estimate from 40 batches cannot tell a correlation above this from a random walk's.
_HIGHEST_CORRELATION = 0.6


@dataclass(frozen=True)
class Series:
    """What the drivers of a constraint show of their dependence."""

    count: int
    tail_memory: float
    level_memory: float
    # Whether one part plainly differs from the others, as with a trend or a season.
    drifts: bool

    @property
    def gap(self) -> int:
        return int(min(_GAP_IN_MEMORIES * self.level_memory, _LARGEST_GAP * self.count))

    def effective_count(self, failing: Array, count: int, confidence: float) -> float:
        """What a stretch of `count` scenarios is worth, given the places of its failures."""
        memory = max(self.tail_memory, _memory_of_failures(failing, count))
        return max(count / memory / _student_factor(confidence), 1.0)

    def length_needed(self, risk: float, confidence: float, tested_share: float = 1.0) -> int:
        """The shortest series of which this share could pass the test, if nothing failed."""
        independent = math.log1p(-confidence) / math.log1p(-risk)
        tested = independent * self.tail_memory * _student_factor(confidence)
        return math.ceil(max(tested / tested_share, _LENGTH_IN_MEMORIES * self.level_memory))


def examine(drivers: Drivers, risk: float) -> Series:
    """One pass over the drivers. Their tails are the outer `risk` share on each side."""
    features = drivers.features
    pilot = drivers.in_scenarios(features.pilot(None).features)
    share = min(max(risk, 5 / len(pilot)), 0.5)
    low, high = np.quantile(pilot, [share, 1 - share], axis=0)
    centre = pilot.mean(axis=0)
    spread = np.maximum(pilot.std(axis=0), 1e-300)
    bins = min(max(_MOST_NUMBERS // max(drivers.width, 1), _FEWEST_BINS), _MOST_BINS)
    length = -(-features.count // bins)

    def binned(chunk: Array, start: int) -> tuple[int, Array, Array]:
        chunk = drivers.in_scenarios(chunk)
        level = np.clip(chunk - centre, -_CLIPPED_AT * spread, _CLIPPED_AT * spread) / spread
        signals = np.stack([chunk < low, chunk > high, level, np.abs(level)], axis=1)
        firsts = np.unique(np.append(0, np.arange(-start % length, len(chunk), length)))
        return start // length, np.add.reduceat(signals, firsts), (signals**2).sum(axis=0)

    sums = np.zeros((-(-features.count // length), 4, drivers.width))
    squares = np.zeros(sums.shape[1:])
    for first, own, own_squares in features.map(binned, 4 * drivers.width):
        sums[first : first + len(own)] += own
        squares += own_squares
    variances = np.maximum((squares - sums.sum(axis=0) ** 2 / features.count) / features.count, 0)
    means = sums[: features.count // length] / length
    return Series(
        features.count,
        _memory(means[:, :2], variances[:2], length),
        _memory(means[:, 2:3], variances[2:3], length),
        _drifts(means[:, 2:].reshape(len(means), -1), variances[2:].ravel()),
    )


def _memory(means: Array, variances: Array, length: int) -> float:
    """The slowest driver's memory, by Geyer's initial positive sequence.

    The axes of `means` are the bin, the signal and the driver. A driver's signals are pooled.
    """
    count, variance = len(means), variances.sum(axis=0)
    varies = variance > 1e-12
    if not varies.any() or count < 2:
        return 1.0
    spectra = np.fft.rfft(means - means.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft((np.abs(spectra) ** 2).sum(axis=1), axis=0)[:count] / count
    pairs = covariances[: count - 1 : 2] + covariances[1::2]
    long_run = 2 * pairs.sum(axis=0, where=np.minimum.accumulate(pairs) > 0) - covariances[0]
    return max(float((long_run[varies] * length / variance[varies]).max()), 1.0)


def _memory_of_failures(failing: Array, count: int) -> float:
    rate, batches = len(failing) / count, min(_BATCHES, count)
    if not 0 < rate < 1:
        return 1.0
    edges = np.arange(batches + 1) * count // batches
    rates = np.histogram(failing, edges)[0] / np.diff(edges)
    return float(rates.var(ddof=1) / batches * count / (rate * (1 - rate)))


def _student_factor(confidence: float) -> float:
    """The price of a variance that is estimated from few batches."""
    from scipy.special import ndtri, stdtrit

    confidence = max(confidence, 0.6)
    return float(stdtrit(_BATCHES - 1, confidence) / ndtri(confidence)) ** 2


def _drifts(means: Array, variances: Array) -> bool:
    """An analysis of variance between the parts, allowing for correlation between batches."""
    from scipy.special import fdtri

    count = _PARTS * _BATCHES_IN_A_PART
    varies = variances > 1e-12
    if len(means) < count or not varies.any():
        return False
    batches = np.array([part.mean(axis=0) for part in np.array_split(means[:, varies], count)])
    batches = batches.reshape(_PARTS, _BATCHES_IN_A_PART, -1)
    parts = batches.mean(axis=1)
    within = batches - parts[:, None]
    noise = np.maximum((within**2).sum(axis=(0, 1)), 1e-300)
    correlation = (within[:, 1:] * within[:, :-1]).sum(axis=(0, 1)) / noise
    # Taking out each part's mean lowers the estimate by about this.
    correlation = np.clip(correlation + 1 / _BATCHES_IN_A_PART, 0, _HIGHEST_CORRELATION)
    noise *= (1 + correlation) / (1 - correlation) / (count - _PARTS)
    critical = fdtri(_PARTS - 1, count - _PARTS, 1 - _FALSE_ALARMS / varies.sum())
    is_no_accident = _BATCHES_IN_A_PART * parts.var(axis=0, ddof=1) > critical * noise
    is_plain = np.ptp(parts, axis=0) > _PLAIN_DIFFERENCE * np.sqrt(variances[varies])
    return bool((is_no_accident & is_plain).any())
