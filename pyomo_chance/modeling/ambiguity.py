"""These sets of distributions around the data are passed as `ChanceConstraint(ambiguity=)`."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from ..errors import ModelError

_DIVERGENCES = ("kl", "chi2", "total-variation")


@dataclass(frozen=True)
class Wasserstein:
    """The distributions that the sample can be moved to, over a short distance.

    Args:
        radius: The distance, in the units of the random parameters.
        order: With 1 the scenarios may move that far on average, and with ``inf`` each may.
        norm: Measures a move over the random parameters in the rows: 1, 2 or ``inf``.
    """

    radius: float
    order: float = 1
    norm: float = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", _radius(self, self.radius))
        object.__setattr__(self, "order", _choice("order", self.order, (1, math.inf)))
        object.__setattr__(self, "norm", _choice("norm", self.norm, (1, 2, math.inf)))


@dataclass(frozen=True)
class Divergence:
    """The reweightings q of the sample that stay close to its own weights p.

    Args:
        radius: The largest divergence. It has no units.
        kind: "kl" for ``sum(q log(q / p))``, "chi2" for ``sum((q - p)**2 / p)``, or
            "total-variation" for ``sum(abs(q - p)) / 2``.
    """

    radius: float
    kind: str = "kl"

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", _radius(self, self.radius))
        if not isinstance(self.kind, str) or self.kind.lower() not in _DIVERGENCES:
            raise ModelError(
                f"Divergence: kind is {self.kind!r}, but must be one of {list(_DIVERGENCES)}."
            )
        object.__setattr__(self, "kind", self.kind.lower())


@dataclass(frozen=True)
class Moments:
    """All distributions with the mean and covariance of the data, or of the stated distribution."""


AmbiguitySet = Wasserstein | Divergence | Moments


def _radius(owner: Any, given: Any) -> float:
    if isinstance(given, bool) or not (
        isinstance(given, numbers.Real) and 0 <= float(given) < math.inf
    ):
        raise ModelError(
            f"{type(owner).__name__}: radius is {given!s}, but must be a finite number that is not "
            "negative. A radius of 0 gives the plain sample."
        )
    return float(given)


def _choice(name: str, given: Any, choices: tuple[float, ...]) -> float:
    number = math.inf if isinstance(given, str) and given.lower() in ("inf", "infinity") else given
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number not in choices:
        listed = f"{', '.join(map(str, choices[:-1]))} or {choices[-1]}"
        raise ModelError(f"Wasserstein: {name} is {given!r}, but must be {listed}.")
    return choices[choices.index(number)]
