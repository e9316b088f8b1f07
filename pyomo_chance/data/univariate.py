"""This module gives SciPy's univariate distributions to an index, and works around their quirks.

SciPy has two kinds. A frozen distribution, such as ``norm(0, 1)``, keeps its family and its
arguments. A newer random variable, such as ``Normal(mu=0, sigma=1)``, shows only its methods.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError
from .labels import in_key_order, is_pandas

Keys = Sequence[Hashable]


def is_frozen(given: Any) -> bool:
    return hasattr(given, "dist") and hasattr(given, "ppf")


def is_newer(given: Any) -> bool:
    return hasattr(given, "icdf")


def for_each_key(subject: str, values: Any, shape: tuple[int, ...], is_vector: bool = False) -> Any:
    """Values that are flat or broadcast to the index's shape, as one entry for each key."""
    values, count = np.asarray(values), int(np.prod(shape))
    entry = values.shape[-1:] if is_vector else ()
    try:
        if values.shape != (count, *entry):
            values = np.broadcast_to(values, (*(shape or (1,)), *entry))
    except ValueError:
        raise DataError(
            f"{subject}: the distribution has shape {values.shape}, but the index has shape "
            f"{shape}. Give each parameter as one number, or as one for each member of the index."
        ) from None
    return values.reshape(count, *entry)


def frozen_in_key_order(subject: str, frozen: Any, keys: Keys) -> Any:
    """The distribution with plain arrays in place of labelled parameters."""
    given = _parameters(frozen)
    given |= _labelled_in_key_order(subject, given, keys)
    return frozen.dist(**given) if any(map(np.ndim, given.values())) else frozen


def newer_in_key_order(subject: str, variable: Any, keys: Keys) -> Any:
    """The same for a random variable, whose labels survive only in a private attribute."""
    given = getattr(variable, "_original_parameters", {})
    ordered = _labelled_in_key_order(subject, given, keys)
    if all(np.array_equal(values, np.ravel(given[name])) for name, values in ordered.items()):
        return variable
    if hasattr(variable, "_dist"):
        raise DataError(
            f"{subject}: the labels of {list(ordered)} are not in the order of the index, and "
            "SciPy drops labels when it transforms a random variable. Reindex every parameter, or "
            "give a mapping with one variable for each index."
        )
    return type(variable)(**{**given, **ordered})


def _labelled_in_key_order(subject: str, given: dict[str, Any], keys: Keys) -> dict[str, Array]:
    return {
        name: in_key_order(f"{subject}, parameter {name!r}", value, keys)
        for name, value in given.items()
        if is_pandas(value)
    }


def draw(subject: str, given: Any, shape: tuple[int, ...], count: int, rng: Any) -> Array:
    """Independent draws, with one scenario a row and one key a column."""
    size = (count, int(np.prod(shape)))
    if is_newer(given):
        own = np.shape(given.support()[0])
        if own in (shape, size[1:]):
            return given.sample(count, rng=rng).reshape(size)
        return given.icdf(rng.random((count, *shape))) if own else given.sample(size, rng=rng)
    if not is_frozen(given):
        return given.rvs(size=size, random_state=rng)
    # SciPy's own shift cuts the fraction off discrete draws, and wraps circular ones around.
    shapes = _parameters_by_key(subject, given, shape)
    loc, scale = shapes.pop("loc", 0), shapes.pop("scale", 1)
    arguments = (
        [*map(_as_count, shapes.values())] if hasattr(given.dist, "pmf") else shapes.values()
    )
    return given.dist.rvs(*arguments, size=size, random_state=rng) * scale + loc


def _as_count(values: Any) -> Any:
    """Whole numbers as integers. Tables often hold counts as floats, which NumPy will not draw."""
    counts = np.asarray(values).astype(np.int64)
    return counts if np.array_equal(counts, values) else values


def marginal(subject: str, given: Any, shape: tuple[int, ...], position: int) -> Any:
    """The distribution of the key at this position."""
    if is_frozen(given):
        own = {
            name: values[position] if np.ndim(values) > _is_vector(given, name) else values
            for name, values in _parameters_by_key(subject, given, shape).items()
        }
        return given.dist(**own) if any(map(np.ndim, _parameters(given).values())) else given
    lowest = np.asarray(given.support()[0])
    places = for_each_key(subject, np.arange(lowest.size).reshape(lowest.shape), shape)
    return _Member(given, np.unravel_index(places[position], lowest.shape))


@dataclass(frozen=True)
class _Member:
    """One entry of a random variable, whose parameters may be arrays. It has the same methods."""

    variable: Any
    place: tuple[Any, ...]

    def support(self) -> tuple[Any, ...]:
        return tuple(np.asarray(end)[self.place] for end in self.variable.support())

    def __getattr__(self, name: str) -> Any:
        # A continuous variable has a pmf too, which recurses for ever if it is truncated.
        if name.startswith("_") or (name == "pmf" and not _is_discrete(self.variable)):
            raise AttributeError(name)
        method = getattr(self.variable, name)
        new_axes = (None,) * len(self.place)

        def of_the_member(*points: Any) -> Any:
            for_all = method(*(np.asarray(point)[(..., *new_axes)] for point in points))
            return np.asarray(for_all)[(..., *self.place)][()]

        return of_the_member


def _is_discrete(variable: Any) -> bool:
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)


def _parameters(frozen: Any) -> dict[str, Any]:
    """The parameters that were given, by name and in SciPy's order."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names if name in given}


def _parameters_by_key(subject: str, frozen: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Each parameter as it is if all keys share it, and otherwise with an entry for each key."""
    given = _parameters(frozen)
    for name, value in given.items():
        if np.ndim(value) > (is_vector := _is_vector(frozen, name)):
            given[name] = for_each_key(subject, value, shape, is_vector)
    return given


def _is_vector(frozen: Any, name: str) -> bool:
    """Whether the parameter's last axis belongs to the distribution, and not to the index."""
    return (frozen.dist.name, name) == ("poisson_binom", "p")
