"""This module holds the package's exceptions, and its one way to warn."""

import logging
import warnings

logger = logging.getLogger("pyomo.chance")


class ChanceError(ValueError):
    """Root of every error that this package raises. It is a `ValueError`."""


class DataError(ChanceError):
    """Samples, weights or a distribution cannot be read without guessing."""


class ModelError(ChanceError):
    """The model states something that the library, or the chosen method, does not accept."""


class OptionError(ChanceError):
    """An option or argument is unknown or out of range."""


class SolverError(ChanceError, RuntimeError):
    """The solver underneath is missing, unlicensed for this size, or unable to take the model."""


class ChanceWarning(UserWarning):
    """The input was accepted, but may not mean what its author intended."""


def warn(message: str) -> None:
    warnings.warn(message, ChanceWarning, stacklevel=3)


def needs_chance_solver(subject: str) -> ModelError:
    """The error that any plain solver or writer meets in a chance model."""
    return ModelError(
        f'{subject} Solve the model with SolverFactory("asm"), or first make it an ordinary one '
        'with TransformationFactory("chance.bigm"), "chance.cvar" or "chance.gaussian".'
    )
