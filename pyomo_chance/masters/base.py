"""This module says what a method may ask of the solver underneath."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..errors import SolverError


class Status(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    # Stopped by a limit on time, nodes or iterations.
    LIMIT = auto()
    INTERRUPTED = auto()
    FAILED = auto()


class LicenceLimit(SolverError):
    """The model is larger than the solver's licence allows."""


@dataclass(frozen=True)
class Limits:
    seconds: float = np.inf
    nodes: int | None = None
    gap: float = 1e-7
    # An integer solve that has a point stops after about this much work, if the solver can count.
    work: float = np.inf
    # Whether it stops then even without a point, since only its bound is needed.
    is_for_the_bound: bool = False
    # A feasible point from which an integer solve may start.
    start: Array | None = None
    # Whether that start is likely to be the optimum, so that the effort belongs to the proof.
    trusts_start: bool = False
    # Whether the bound will be claimed. It is then checked, which takes time.
    prove: bool = False
    # Whether an estimate will do, whose nonlinear rows need only nearly hold.
    rough: bool = False


@dataclass
class Solution:
    status: Status
    # A feasible point, if one is known.
    x: Array | None = None
    # A lower limit of the objective, infinite if there is no point. It is only the solver's word,
    # unless a proof was asked for.
    bound: float = -np.inf
    # Simplex iterations, or their like: a measure of work that does not depend on the clock.
    iterations: float = 0.0
    message: str = ""
    # The entries of the matrix, if the solver says: what one iteration costs grows with them.
    entries: int = 0
    # Worse points that an integer solve met on its way.
    others: tuple[Array, ...] = ()


class Master(Protocol):
    """A program that is changed and solved repeatedly. Its own rows have the ids 0, 1, ..."""

    def add(self, rows: Rows) -> Array:
        """Add rows, and return their ids."""

    def drop(self, ids: Array) -> None:
        """Remove added rows, keeping the warm start if possible."""

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Replace the bounds of all variables."""

    def solve(self, limits: Limits) -> Solution:
        """Solve it as it now stands."""

    def duals(self, ids: Array) -> Array | None:
        """How the last optimum moves with each row's limit; None if the solver cannot say."""
