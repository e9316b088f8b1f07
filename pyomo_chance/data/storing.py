"""This module takes SciPy's distributions through a pickle, which several do not survive alone."""

import copyreg
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..errors import DataError
from .labels import is_pandas
from .univariate import is_frozen, is_newer


def storable(subject: str, given: Any) -> Any:
    """What to pickle in place of a distribution, so that the same one comes back."""
    if isinstance(given, Mapping) or is_pandas(given):
        return {key: storable(subject, own) for key, own in given.items()}
    if normal := getattr(sys.modules.get("scipy.stats"), "Normal", None):
        # Normal() without arguments makes the standard one, so a plain pickle loses mu and sigma.
        copyreg.pickle(normal, lambda own: (object.__new__, (type(own),), vars(own)))
    if is_frozen(given):
        if given.dist.name != "poisson_binom":
            return given
        # Only freezing it again restores how it reads its vector.
        return _Call(partial(given.dist, *given.args, **given.kwds))
    if is_newer(given) or type(given).__module__.startswith("scipy."):
        return _Call(partial(pickle.loads, _dumps(subject, given)))
    return given


@dataclass(frozen=True)
class _Call:
    """It comes back from a pickle as the function's result."""

    function: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, ()


def _dumps(subject: str, given: Any) -> bytes:
    try:
        return pickle.dumps(given)
    except (pickle.PicklingError, AttributeError):
        try:
            import cloudpickle
        except ImportError:
            raise DataError(
                f"{subject}: SciPy keeps local functions in this distribution, which pickle "
                "cannot store. Install cloudpickle, and pickle the model again."
            ) from None
        return bytes(cloudpickle.dumps(given))
