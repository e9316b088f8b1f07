"""This module matches the labels of a table to the index of a parameter."""

import sys
from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError


def match_columns(
    subject: str, keys: Sequence[Hashable], columns: Sequence[Any], rows: Any = ()
) -> list[int]:
    """The position of each index's column. An exact label wins; a near one must be unique."""
    exact: dict[Any, list[int]] = defaultdict(list)
    near: dict[Any, list[int]] = defaultdict(list)
    wanted = set(keys)
    for position, label in enumerate(columns):
        exact[label].append(position)
        if label not in wanted:
            near[_plain(label)].append(position)

    owners: dict[int, Hashable] = {}
    missing = []
    for key in keys:
        found = exact.get(key) or near.get(_plain(key), [])
        if not found:
            missing.append(key)
            continue
        if len(found) > 1:
            raise DataError(
                f"{subject}: index {key!r} matches the duplicate columns "
                f"{listed([columns[i] for i in found])}. Drop or rename all but one."
            )
        if isinstance(key, str) and f"{key}.1" in exact and f"{key}.1" not in wanted:
            raise DataError(
                f"{subject}: columns {key!r} and '{key}.1' look like a duplicate label that "
                "pandas renamed on reading. Drop or rename the one that is not meant."
            )
        if found[0] in owners:
            raise DataError(
                f"{subject}: column {columns[found[0]]!r} could belong to index "
                f"{owners[found[0]]!r} or {key!r}. Label the columns exactly as the index."
            )
        owners[found[0]] = key
    if missing:
        raise DataError(
            f"{subject}: no column for index {listed(missing)}; the columns are "
            f"{listed(columns)}. {_remedy(keys, columns, rows)}"
        )
    return list(owners)


def in_key_order(subject: str, table: Any, keys: Sequence[Hashable]) -> Array:
    """The entry of a Series or DataFrame for each key.

    As in broadcasting, the table's axes stand for the last sets of the index.
    """
    parts = [key if isinstance(key, tuple) else (key,) for key in keys]
    end = min(map(len, parts), default=0)
    if table.ndim == 2 and table.index.nlevels + table.columns.nlevels > end:
        table = table.squeeze(axis=1) if table.shape[1] == 1 else table.squeeze(axis=0)
    values = table.to_numpy()
    if values.dtype.kind not in "fiu":
        values = table.astype(float).to_numpy()
    is_flat = end > 1 and values.shape == (len(keys),) and is_default_index(table.index)
    if is_flat or list(keys) == [None]:
        return values
    places: list[list[int]] = []
    for axis in reversed(table.axes):
        own = [part[max(end - axis.nlevels, 0) : end] for part in parts]
        places.insert(0, _places(subject, [p[0] if len(p) == 1 else p for p in own], axis))
        end = max(end - axis.nlevels, 0)
    return np.asarray(values[tuple(places)])


def _places(subject: str, wanted: list[Hashable], axis: Any) -> list[int]:
    """Where each label is on an axis. Pandas' own numbers count as labels only if they fit."""
    distinct = list(dict.fromkeys(wanted))
    is_unlabelled = is_default_index(axis) and set(map(_plain, distinct)) != set(map(_plain, axis))
    if is_unlabelled and len(axis) == 1:
        return [0] * len(wanted)
    if is_unlabelled and len(axis) == len(distinct):
        found = list(range(len(axis)))
    else:
        found = match_columns(subject, distinct, list(axis))
    place = dict(zip(distinct, found, strict=True))
    return [place[label] for label in wanted]


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_default_index(labels: Any) -> bool:
    return type(labels).__name__ == "RangeIndex" and labels.start == 0 and labels.step == 1


def listed(labels: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(python_value(label)) for label in labels[:most])
    return shown + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def python_value(label: Any) -> Any:
    """A NumPy number as a plain one, which prints as its user wrote it."""
    return label.item() if getattr(getattr(label, "dtype", None), "kind", "O") in "iufbU" else label


def _plain(label: Any) -> Any:
    """A label without what saving and loading change: type, spaces, byte-order mark and case."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label)) if len(label) != 1 else _plain(label[0])
    text = str(label).removesuffix(" 00:00:00").replace("\ufeff", "").replace("ï»¿", "")
    text = " ".join(text.split()).strip('"').casefold()
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text.replace(" ", "")
    return number if number.is_finite() else text


def _remedy(keys: Sequence[Hashable], columns: Sequence[Any], rows: Any) -> str:
    plain_keys = set(map(_plain, keys))
    for label in columns[:3]:
        for separator in ";\t|, ":
            parts = set(map(_plain, str(label).split(separator)))
            if len(parts) > 1 and len(parts & plain_keys) >= min(2, len(plain_keys)):
                return (
                    "The file seems to have been read with the wrong separator: "
                    f"read it with sep={separator!r}."
                )
    if len(rows) <= 10 * len(keys) and plain_keys <= set(map(_plain, rows)):
        return "The row labels match the index, so the table seems transposed: pass table.T."
    return "Rename the columns, or pass table.to_numpy() to match them by position."
