"""A run is one call of the solver: its settings, and the state that its searches share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..masters.backend import Backend
from .clock import Clock
from .log import Log


@dataclass(frozen=True, eq=False)
class Settings:
    """What the user has chosen. The first three are options of the same names."""

    weight: float = 0.5
    polish_iterations: int = 20
    size_limit: float = np.inf
    # The names of the model's variables, where an error may have to name one.
    names: Sequence[str] = ()
    # The rows whose duals are wanted.
    dual_rows: Array | None = None


@dataclass(frozen=True, eq=False)
class Run:
    masters: Backend
    rng: np.random.Generator
    settings: Settings = field(default_factory=Settings)
    clock: Clock = field(default_factory=Clock)
    log: Log = field(default_factory=Log)
    # What one search has learned of some data, by that data, for the next search to start from.
    learned: dict[object, Any] = field(default_factory=dict)
