"""This module reads samples from arrays, pandas tables, mappings and nested lists."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError, warn
from .labels import is_default_index, is_pandas, listed, match_columns, python_value
from .sample import Sample, is_dask

# So many numbers are checked at a time, so that a table on disk is never read into memory whole.
_CHECKED_AT_ONCE = 1 << 20


def read_sample(
    subject: str,
    samples: Any,
    keys: Sequence[Hashable],
    shape: tuple[int, ...],
    weights: Any = None,
) -> Sample:
    """Check `samples` against an index with these keys, whose sets have the sizes `shape`."""
    if is_pandas(samples):
        values = _read_frame(subject, samples, keys)
        labels = samples.index
    elif isinstance(samples, Mapping):
        values, labels = _read_mapping(subject, samples, keys)
    elif hasattr(samples, "columns") and not is_dask(samples):
        by_label = {label: np.asarray(samples[label]) for label in samples.columns}
        values, labels = _read_mapping(subject, by_label, keys)
    else:
        values = read_array(subject, samples, keys, shape)
        labels = None
    sample = Sample(subject, keys, values, labels)
    if not len(sample):
        raise DataError(f"{subject}: the samples hold no scenario. Pass at least one row.")
    if labels is not None:
        _refuse_total_row(sample)
    if not is_dask(values):
        sample = replace(sample, empty=_empty_rows(sample))
    return sample if weights is None else replace(sample, weights=_read_weights(sample, weights))


def read_array(subject: str, samples: Any, keys: Sequence[Hashable], shape: tuple[int, ...]) -> Any:
    """A numeric array of one column a key: a view of `samples` wherever that is possible."""
    if isinstance(samples, np.ma.MaskedArray):
        samples = np.ma.filled(samples.astype(float), np.nan)
    if is_dask(samples):
        if not hasattr(samples, "chunks") or any(map(math.isnan, samples.shape)):
            raise DataError(
                f"{subject}: Dask samples must be an array of known shape. Call "
                "compute_chunk_sizes() on an array, or to_dask_array(lengths=True) on a table."
            )
    else:
        try:
            samples = np.asarray(samples)
        except ValueError:
            raise DataError(
                f"{subject}: the rows of the samples differ in length. "
                f"Give every scenario {len(keys)} values."
            ) from None
    given = tuple(samples.shape)
    if not given or given[1:] not in (shape, (len(keys),), *([()] if len(keys) == 1 else [])):
        transposed = len(given) == 2 and given[0] == len(keys)
        raise DataError(
            f"{subject}: the samples have shape {given}, but the index needs "
            f"({', '.join(['scenarios', *map(str, shape)])}). "
            + ("They seem transposed: pass samples.T." if transposed else "Put scenarios first.")
        )
    values = samples.reshape(given[0], len(keys))
    if values.dtype.kind in "fiub":
        return values.rechunk({1: -1}) if is_dask(values) else values
    if is_dask(values):
        raise DataError(f"{subject}: the samples are {values.dtype}. Cast them with astype(float).")
    shell = Sample(subject, keys, values)
    return np.column_stack([_numbers(shell, i, values[:, i]) for i in range(len(keys))])


def _read_frame(subject: str, table: Any, keys: Sequence[Hashable]) -> Array:
    if table.ndim == 1:
        if len(keys) != 1:
            raise DataError(
                f"{subject}: a Series has one value a scenario, but the index has {len(keys)} "
                "members. Pass a DataFrame with a column for each."
            )
        table = table.to_frame()
    elif list(keys) != [None]:
        positions = match_columns(subject, keys, list(table.columns), table.index)
        if positions != list(range(table.shape[1])):
            table = table.iloc[:, positions]
    elif table.shape[1] != 1:
        raise DataError(
            f"{subject} has no index, but the table has the columns {listed(list(table.columns))}."
            " Pass one column, or index the parameter."
        )
    kinds = set(table.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in kinds):
        return table.to_numpy() if len(kinds) == 1 else table.to_numpy(dtype=float)
    shell = Sample(subject, keys, table, table.index)
    return np.column_stack([_numbers(shell, i, table.iloc[:, i]) for i in range(len(keys))])


def _read_mapping(
    subject: str, samples: Mapping[Any, Any], keys: Sequence[Hashable]
) -> tuple[Array, Any]:
    given = list(samples)
    scalar = list(keys) == [None] and len(given) == 1
    columns = [samples[given[i]] for i in ([0] if scalar else match_columns(subject, keys, given))]
    labels = next((column.index for column in columns if is_pandas(column)), None)
    arrays: list[Array] = []
    for place, (key, column) in enumerate(zip(keys, columns, strict=True)):
        if np.ndim(column) != 1:
            raise DataError(f"{subject}: the samples of {key!r} must be 1-D, one value a scenario.")
        if len(column) != len(columns[0]):
            raise DataError(
                f"{subject}: {key!r} has {len(column):,} scenarios but {keys[0]!r} has "
                f"{len(columns[0]):,}. Give every index the same number."
            )
        if is_pandas(column):
            order = row_order(f"{subject}: column {key!r}", column.index, "the first one", labels)
            column = column if order is None else column.iloc[order]
        arrays.append(_numbers(Sample(subject, keys, column, labels), place, column))
    return np.column_stack(arrays), labels


def _numbers(shell: Sample, place: int, column: Any) -> Array:
    """One column as floats, with NaN for holes. Text counts only if it is plainly a number."""
    if not is_pandas(column):
        column = np.asarray(column)
    if column.dtype.kind in "fiub":
        if is_pandas(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return column.astype(float)
    import pandas as pd

    result = np.empty(len(column))
    for row, cell in enumerate(column):
        try:
            if isinstance(cell, str) and "_" in cell:
                raise ValueError
            if isinstance(cell, complex | np.complexfloating | np.datetime64 | np.timedelta64):
                raise TypeError
            blank = cell is None or cell is pd.NA or (isinstance(cell, str) and not cell.strip())
            result[row] = np.nan if blank else float(cell)
        except (TypeError, ValueError):
            raise DataError(
                f"{shell.subject}: {python_value(cell)!r} at {shell.cell(row, place)} is not a "
                f"number. {_remedy_for_text(str(cell))}"
            ) from None
    return result


def _remedy_for_text(text: str) -> str:
    if "%" in text:
        return "Strip the percent sign, and divide by 100 if a fraction is meant."
    if "," in text:
        return 'Read the file with decimal="," or thousands=",", whichever the comma means.'
    return "Convert the column to real numbers, or drop the row."


def _refuse_total_row(sample: Sample) -> None:
    """Spreadsheets often end with the column sums, which would pass for an extreme scenario."""
    values = sample.values
    label = python_value(sample.labels[-1])
    if len(sample) < 5 or (len(sample.keys) < 2 and "total" not in str(label).lower()):
        return
    for column in values.T:
        if not np.isclose(column[-1], np.nansum(column[:-1], dtype=float), rtol=1e-4, atol=0):
            return
    if (np.abs(values[-1] * 1.0) > np.nanmax(np.abs(values[:-1] * 1.0), axis=0)).any():
        raise DataError(
            f"{sample.subject}: the last row, {label!r}, is the sum of the others, so it seems to "
            "be a total. Drop it with iloc[:-1], or pass to_numpy() if it is a scenario."
        )


def _empty_rows(sample: Sample) -> Array | None:
    """The wholly empty rows. Any other hole is an error."""
    if sample.values.dtype.kind != "f" or not sample.keys:
        return None
    found = []
    step = max(_CHECKED_AT_ONCE // len(sample.keys), 1)
    for start in range(0, len(sample), step):
        block = sample.values[start : start + step]
        if not np.isfinite(block).all():
            positions = np.arange(start, start + len(block))
            empty = np.isnan(block).all(axis=1)
            sample.require_finite(block[~empty], positions[~empty])
            found.append(positions[empty])
    if not found:
        return None
    rows = np.concatenate(found)
    if len(rows) == len(sample):
        raise DataError(f"{sample.subject}: every row is empty (NaN). Check how it was loaded.")
    if len(sample.keys) == 1:
        # In one column a hole looks like an empty row. Only those at a table's ends are taken so.
        place = np.arange(len(rows))
        is_at_end = (rows == place) | (rows == len(sample) - len(rows) + place)
        holes = rows if sample.labels is None else rows[~is_at_end]
        sample.require_finite(sample.values[holes[:1]], holes)
    names = rows if sample.labels is None else sample.labels[rows]
    warn(
        f"{sample.subject}: dropped {len(rows):,} wholly empty row(s), labelled "
        f"{listed(list(names))}, here and in every parameter that shares these scenarios."
    )
    return rows


def _read_weights(sample: Sample, weights: Any) -> Array:
    subject = sample.subject
    if np.ndim(weights) != 1 or len(weights) != len(sample):
        raise DataError(
            f"{subject}: the weights have shape {np.shape(weights)}, but there are "
            f"{len(sample):,} scenarios. Give one weight a scenario."
        )
    if is_pandas(weights) and sample.labels is not None:
        order = row_order(f"{subject}: the weights", weights.index, "the samples", sample.labels)
        weights = weights if order is None else weights.iloc[order]
    values = _numbers(Sample(f"{subject}, weights", [None], weights, sample.labels), 0, weights)
    if sample.empty is not None:
        values[sample.empty] = 0.0
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        row = python_value(bad[0] if sample.labels is None else sample.labels[bad[0]])
        raise DataError(
            f"{subject}: the weight of row {row!r} is {values[bad[0]]}. "
            "Weights must be finite and not negative."
        )
    if not values.any():
        raise DataError(f"{subject}: the weights are all zero. Make at least one positive.")
    return values / values.sum()


def row_order(subject: str, labels: Any, other: str, wanted: Any) -> Array | None:
    """The positions that put rows with `labels` in the order `wanted`; None if they are in it."""
    if labels.equals(wanted):
        return None
    # Row numbers that pandas made up say nothing against dates or names.
    for one, two in ((labels, wanted), (wanted, labels)):
        if is_default_index(one) and two.dtype.kind not in "iuf" and len(one) == len(two):
            return None
    remedy = "Give both the same row labels, or pass to_numpy() to pair rows by position."
    for index in (labels, wanted):
        if not index.is_unique:
            raise DataError(
                f"{subject} cannot be aligned with {other}: the row labels differ, and "
                f"{listed(list(index[index.duplicated()]))} are duplicates. {remedy}"
            )
    order = labels.get_indexer(wanted)
    if len(labels) != len(wanted) or (order < 0).any():
        unmatched = [*wanted[order < 0], *labels[wanted.get_indexer(labels) < 0]]
        raise DataError(
            f"{subject} and {other} have row labels that do not match: only one of them has "
            f"{listed(unmatched)}. {remedy}"
        )
    return order
