"""Binomial tails are computed in logarithms, so that those below 1e-308 keep their meaning."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np


def log_choose(n: float, k: float) -> float:
    k = min(k, n - k)
    if k <= 1000:
        # Differences of lgamma lose digits when n is huge.
        steps = np.arange(int(k))
        return float(np.log((n - steps) / (steps + 1)).sum())
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def log_cdf(count: int, trials: int, rate: float) -> float:
    """``log P(at most count successes)``."""
    if count >= trials or rate <= 0:
        return 0.0
    if count < 0 or rate >= 1:
        return -math.inf
    if count > trials * rate:
        return math.log1p(-math.exp(log_cdf(trials - count - 1, trials, 1 - rate)))
    last = log_choose(trials, count) + count * math.log(rate) + (trials - count) * math.log1p(-rate)
    # Below the mean the terms shrink at least like a normal tail, so a few deviations suffice.
    j = np.arange(count, max(count - int(9 * math.sqrt(count)) - 40, 0), -1, dtype=float)
    return last + math.log1p(np.cumprod(j / (trials - j + 1) * ((1 - rate) / rate)).sum())


def last_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The largest integer up to `high` for which `holds`, or ``low - 1``. It must switch once."""
    low -= 1
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if holds(middle) else (low, middle - 1)
    return low


def first_true(holds: Callable[[int], bool], low: int) -> int:
    high = max(low, 1)
    while not holds(high):
        high *= 2
    return last_true(lambda n: not holds(n), low, high) + 1


def passing_count(trials: int, risk: float, confidence: float) -> int:
    """The most failures at which the exact test still rejects a rate above `risk`; or -1."""
    limit = math.log1p(-confidence)
    return last_true(lambda count: log_cdf(count, trials, risk) <= limit, 0, trials - 1)


def clopper_pearson(count: float, trials: float, confidence: float) -> tuple[float, float]:
    """Exact lower and upper limits of a rate, each one-sided at this confidence."""
    from scipy.special import betainccinv, betaincinv

    lower = betaincinv(count, trials - count + 1, 1 - confidence) if count else 0.0
    upper = betainccinv(count + 1, trials - count, 1 - confidence) if count < trials else 1.0
    return float(lower), float(upper)


def wilson(count: float, trials: float, confidence: float) -> tuple[float, float]:
    """Wilson's score limits, each one-sided at this confidence."""
    z, rate = NormalDist().inv_cdf(confidence), count / trials
    centre = rate + z * z / (2 * trials)
    reach = z * math.sqrt(rate * (1 - rate) / trials + z * z / (4 * trials**2))
    shrink = 1 + z * z / trials
    return max((centre - reach) / shrink, 0.0), min((centre + reach) / shrink, 1.0)
