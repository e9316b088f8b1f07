"""The bound of Campi and Garatti (2011) says how many scenarios may be discarded.

With N scenarios, k discards and dimension n, the risk exceeds epsilon with probability at most

    beta = C(k + n - 1, k) P(Binomial(N, epsilon) <= k + n - 1).
"""

import math
import numbers

from ..errors import OptionError
from .binomial import first_true, last_true, log_cdf, log_choose


def log_beta(scenarios: int, discards: int, risk: float, dimension: int) -> float:
    last = discards + dimension - 1
    return log_choose(last, discards) + log_cdf(last, scenarios, risk)


def discard_budget(*, scenarios: int, probability: float, confidence: float, dimension: int) -> int:
    """The most scenarios that a convex model may discard and still hold with this confidence.

    Raises an error that says how many scenarios are needed if even 0 is too many.
    """
    risk, limit = _risk_and_limit(probability, confidence)
    scenarios, dimension = _whole("scenarios", scenarios, 1), _whole("dimension", dimension, 1)
    budget = last_true(
        lambda k: log_beta(scenarios, k, risk, dimension) <= limit, 0, int(risk * scenarios * 2)
    )
    if budget < 0:
        needed = sample_size(probability=probability, confidence=confidence, dimension=dimension)
        raise OptionError(
            f"{scenarios} scenarios are too few for probability {probability} at confidence "
            f"{confidence} in dimension {dimension}, even with no discards. Use at least {needed}."
        )
    return budget


def sample_size(*, probability: float, confidence: float, dimension: int, discards: int = 0) -> int:
    """The fewest scenarios with which a convex model may discard this many."""
    risk, limit = _risk_and_limit(probability, confidence)
    dimension, discards = _whole("dimension", dimension, 1), _whole("discards", discards, 0)
    return first_true(lambda n: log_beta(n, discards, risk, dimension) <= limit, 1)


def log_beta_up_to(scenarios: int, discards: int, risk: float, dimension: int) -> float:
    """The bound summed over the counts 0..discards, for a method that may end with fewer."""
    top = log_beta(scenarios, discards, risk, dimension)
    total, term = 1.0, 1.0
    for k in range(discards - 1, -1, -1):
        if top >= 0:
            break
        previous = term
        term = math.exp(log_beta(scenarios, k, risk, dimension) - top)
        total += term
        # The terms are log-concave, so the rest lies under a geometric series.
        rest = term * term / (previous - term) if term < previous else math.inf
        if k and rest < 1e-3 * total:
            return top + math.log(total + rest)
    return top + math.log(total)


def log_beta_shared(
    scenarios: int, discards: int, risk: float, dimension: int, total: int
) -> float:
    """The bound for one of several constraints, with `total` scenarios among them.

    The answer is fixed by at most `dimension` scenarios, of any of the constraints. For each such
    choice, the other scenarios of this constraint are an independent test of it.
    """
    choices = log_choose(total + dimension, dimension)
    return choices + log_cdf(discards, max(scenarios - dimension, 0), risk)


def _risk_and_limit(probability: float, confidence: float) -> tuple[float, float]:
    for name, given in (("probability", probability), ("confidence", confidence)):
        if not (isinstance(given, numbers.Real) and 0 < given < 1):
            raise OptionError(
                f"{name} is {given!r}, but must be a fraction in (0, 1), such as 0.95."
            )
    return 1 - probability, math.log1p(-confidence)


def _whole(name: str, given: float, least: int) -> int:
    if not (isinstance(given, numbers.Real) and given >= least and given % 1 == 0):
        raise OptionError(f"{name} is {given!r}, but must be a whole number, at least {least}.")
    return int(given)
