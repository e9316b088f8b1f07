"""Matching a table's column labels to a parameter's index."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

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
