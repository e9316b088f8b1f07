"""These exceptions end a search, or one move of it, before it has finished."""

from enum import Enum

from ..algebra.arrays import Array


class Reason(Enum):
    """Why a search ended early. The values are Pyomo's termination conditions."""

    TIME = "maxTimeLimit"
    INTERRUPT = "userInterrupt"
    FAILURE = "solverFailure"
    UNBOUNDED = "unbounded"
    SATISFIED = "feasible"


class Stop(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class OutOfTime(Stop):
    def __init__(self) -> None:
        super().__init__(Reason.TIME, "The time limit was reached.")


class GaveUp(Stop):
    """The solver could not solve one master. Another way of searching may still succeed."""

    def __init__(self, message: str) -> None:
        super().__init__(Reason.FAILURE, message)


class SolverCrashed(Stop):
    """The solver raised an exception, as it does when it runs out of memory."""

    def __init__(self, error: Exception) -> None:
        super().__init__(Reason.FAILURE, f"The solver failed: {error!r}.")


class Unbounded(Stop):
    """With its evidence: a feasible point, and a direction in which it improves for ever."""

    def __init__(self, x: Array, direction: Array) -> None:
        super().__init__(Reason.UNBOUNDED, "A feasible point can be improved without limit.")
        self.x, self.direction = x, direction


class OutOfWork(Exception):
    """The allowance of work is spent."""
