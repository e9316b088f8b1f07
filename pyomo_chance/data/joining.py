"""This module puts the samples of parameters that are used together on one list of scenarios."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..errors import DataError
from .labels import is_default_index
from .sample import Sample
from .tables import row_order


def join(samples: Sequence[Sample]) -> list[Sample]:
    """The samples with row s of each as scenario s, with common labels and weights."""
    if len({len(sample) for sample in samples}) > 1 and all(s.labels is not None for s in samples):
        samples = _without_empty_labels(samples)
    first = samples[0]
    for sample in samples:
        if len(sample) != len(first):
            raise DataError(
                f"{first.subject} has {len(first):,} scenarios and {sample.subject} has "
                f"{len(sample):,}, but they meet in one constraint, where row s of each is "
                "scenario s. Give them the same number of scenarios."
            )
    samples = _aligned(samples)
    empty = [sample.empty for sample in samples if sample.empty is not None]
    if empty:
        keep = np.ones(len(first), dtype=bool)
        keep[np.concatenate(empty)] = False
        samples = [select(sample, np.flatnonzero(keep)) for sample in samples]
    weights = _common_weights(samples)
    return [replace(sample, weights=weights) for sample in samples]


def select(sample: Sample, positions: Array) -> Sample:
    """These rows of a sample, under their old labels. A run of rows is not copied."""
    if not len(positions):
        raise DataError(f"{sample.subject}: no scenario is left without the empty rows.")
    is_run = (np.diff(positions) == 1).all()
    rows = slice(positions[0], positions[-1] + 1) if is_run else positions
    empty = None if sample.empty is None else np.flatnonzero(np.isin(positions, sample.empty))
    return replace(
        sample,
        values=sample.values[rows],
        labels=positions if sample.labels is None else sample.labels[rows],
        weights=None if sample.weights is None else sample.weights[rows],
        empty=empty if empty is not None and len(empty) else None,
    )


def _without_empty_labels(samples: Sequence[Sample]) -> list[Sample]:
    """Drop empty rows by label, for tables of which only some still have them."""
    empty = [label for s in samples if s.empty is not None for label in s.labels[s.empty]]
    return [select(s, np.flatnonzero(~s.labels.isin(empty))) if empty else s for s in samples]


def _aligned(samples: Sequence[Sample]) -> list[Sample]:
    labelled = [sample for sample in samples if sample.labels is not None]
    if not labelled:
        return list(samples)
    leader = next((s for s in labelled if not is_default_index(s.labels)), labelled[0])
    if leader.labels.dtype.kind in "iuf":
        leader = labelled[0]
    aligned = []
    by_position = None
    reordered = None
    for sample in samples:
        order = None
        if sample.labels is not None:
            order = row_order(sample.subject, sample.labels, leader.subject, leader.labels)
        if order is not None:
            sample = reordered = select(sample, order)
        elif sample.labels is None or not sample.labels.equals(leader.labels):
            by_position = sample
        aligned.append(replace(sample, labels=leader.labels))
    if by_position is not None and reordered is not None:
        raise DataError(
            f"{by_position.subject} has no row labels, and {leader.subject} and "
            f"{reordered.subject} list theirs in different orders, so it could follow either. "
            "Label its rows, or sort the tables alike."
        )
    return aligned


def _common_weights(samples: Sequence[Sample]) -> Array | None:
    common, owner = None, ""
    for sample in samples:
        if sample.weights is None:
            continue
        if not sample.weights.any():
            raise DataError(f"{sample.subject}: only dropped rows have weight. Weight the others.")
        weights = sample.weights / sample.weights.sum()
        if common is not None and not np.allclose(weights, common, rtol=1e-9, atol=0):
            raise DataError(
                f"{owner} and {sample.subject} share scenarios but give them different weights. "
                "Give the same weights, or give them for one parameter only."
            )
        common, owner = weights, sample.subject
    return common
