"""A user's `ExternalFunction` of random parameters is one more column of each table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError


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
        values, evaluate = np.full(len(lines), np.nan), self.function.evaluate
        # A hole in the samples stays one, and is reported with its scenario.
        whole = np.flatnonzero(np.isfinite(lines).all(axis=1))
        for scenario, line in zip(whole.tolist(), lines[whole].tolist(), strict=True):
            for place, number in zip(places, line, strict=True):
                arguments[place] = number
            try:
                values[scenario] = evaluate(list(arguments))
            except Exception as error:
                raise DataError(
                    f"ExternalFunction '{self.function.name}' failed on the random values {line} "
                    f"with {error!r}. It must return one number in every scenario."
                ) from error
        return values
