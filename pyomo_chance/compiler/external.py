"""A user's `ExternalFunction` of random parameters is one more column of each table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from ..algebra.arrays import Array
from ..errors import DataError


def value_of_call(function: Any, arguments: list[Any]) -> float:
    try:
        # Pyomo may change the list that it is given.
        return float(function.evaluate(list(arguments)))
    except Exception as error:
        # Pyomo adds a last argument of its own to a call of a Python function.
        shown = arguments[:-1] if isinstance(function, PythonCallbackFunction) else arguments
        raise DataError(
            f"ExternalFunction '{function.name}' failed on the arguments {shown} with "
            f"{error!r}. It must return one number in every scenario."
        ) from error


@dataclass(frozen=True)
class ExternalCall:
    """It calls the function once for each scenario, since that may take only plain numbers."""

    function: Any
    # The function's arguments, with None in the place of each random one.
    arguments: tuple[Any, ...]

    def __call__(self, *columns: Array) -> Array:
        arguments = list(self.arguments)
        places = [place for place, argument in enumerate(arguments) if argument is None]
        lines = np.column_stack(np.broadcast_arrays(*columns))
        values = np.full(len(lines), np.nan)
        # A hole in the samples stays one, and is reported with its scenario.
        whole = np.flatnonzero(np.isfinite(lines).all(axis=1))
        for scenario, line in zip(whole.tolist(), lines[whole].tolist(), strict=True):
            for place, number in zip(places, line, strict=True):
                arguments[place] = number
            values[scenario] = value_of_call(self.function, arguments)
        return values
