"""Which constraints stand on a time series, and whether it is long enough to certify them."""

from __future__ import annotations

from typing import Any

from ..compiler.model import Compiled
from ..compiler.stochastic import Declared
from ..data.sample import Sample
from ..errors import DataError, ModelError, warn
from ..guarantees.dependence import is_sorted, serial_correlation
from ..guarantees.held_out import length_needed
from ..guarantees.series import Series, examine


def series_of(compiled: Compiled, c: int, risk: float) -> Series | None:
    """None if the constraint's scenarios are independent, look it, or are merely sorted."""
    item = compiled.declared[c]
    if any(param.serial for param in _may_depend(compiled, item)):
        return _examined(item, risk)
    is_series = _looks_dependent(compiled, item) and not is_sorted(item.table.features)
    return _examined(item, risk) if is_series else None


def _looks_dependent(compiled: Compiled, item: Declared) -> bool:
    is_open = any(param.serial is None for param in _may_depend(compiled, item))
    return is_open and serial_correlation(item.table.features) is not None


def _examined(item: Declared, risk: float) -> Series:
    return examine(item.table.features, sorted(item.table.column.values()), risk)


def series_to_certify(
    compiled: Compiled, confidences: dict[int, float], guarantee: str
) -> tuple[dict[int, Series], dict[int, str]]:
    """By constraint: its series, or else why it gets no certificate.

    What is declared a series and cannot be certified is an error. What only looks like one may be
    independent rows that were grouped, so it is solved as such, with a warning.
    """
    found, void = {}, {}
    notes: dict[str, list[int]] = {}
    for c, confidence in confidences.items():
        item, risk = compiled.declared[c], compiled.problem.chances[c].risk
        declared = [param for param in _may_depend(compiled, item) if param.serial]
        if declared and guarantee == "scenario":
            raise ModelError(
                f'guarantee="scenario" cannot cover {item.subject}: it needs independent '
                f"scenarios, and RandomParam '{declared[0].name}' has serial=True. Use "
                'guarantee="holdout", which takes a series.'
            )
        if risk <= 0 or (series := series_of(compiled, c, risk)) is None:
            if is_sorted(item.table.features) and _looks_dependent(compiled, item):
                notes.setdefault(_SORTED, []).append(c)
            continue
        obstacle = _too_short(series, min(risk, 0.5), confidence)
        if declared and obstacle and not series.drifts:
            raise DataError(f"{item.subject} gets no certificate. {obstacle}")
        if guarantee == "scenario":
            obstacle = 'guarantee="scenario" needs independent ones, so use "holdout".'
        if not declared:
            notes.setdefault(_undeclared(obstacle), []).append(c)
        if series.drifts:
            notes.setdefault(_DRIFT, []).append(c)
        if _is_out_of_order(item.table.labels) and declared:
            notes.setdefault(_OUT_OF_ORDER, []).append(c)
        if obstacle and not declared:
            void[c] = obstacle
        else:
            found[c] = series
    # A table of a series' length is split with it, in order, which a sorted one does not bear.
    lengths = {series.count for series in found.values()}
    for c in confidences.keys() - found.keys() - void.keys():
        item, risk = compiled.declared[c], compiled.problem.chances[c].risk
        if item.table.features.count in lengths and serial_correlation(item.table.features):
            found[c] = _examined(item, risk)
    for note, (c, *others) in notes.items():
        more = f", and of {len(others):,} more," if others else ""
        warn(f"The scenarios of {compiled.declared[c].subject}{more} {note}")
    return found, void


_DRIFT = (
    "do not look stationary: the held-out part plainly differs from the rest, as with a trend or "
    "a season, which would void a guarantee. Take the trend or season out, or bring several cycles."
)
_SORTED = (
    "look serially dependent, but are sorted, so they are taken to be independent. If they are, "
    "say RandomParam(serial=False). Give a series in its own order, with serial=True."
)
_OUT_OF_ORDER = (
    "are a series, but their dates are out of order, which hides their dependence. "
    "Call sort_index() on the table."
)


def _undeclared(obstacle: str | None) -> str:
    if obstacle is None:
        return (
            "look serially dependent, so they are treated as a time series, whose guarantee is "
            "approximate. Say which they are with RandomParam(serial=True), or serial=False."
        )
    return (
        f"look serially dependent, which voids the guarantee, so there is no certificate. "
        f"{obstacle} If they are independent and only grouped, say RandomParam(serial=False)."
    )


def _too_short(series: Series, risk: float, confidence: float) -> str | None:
    needed = length_needed(series, risk, confidence)
    if needed <= series.count:
        return None
    return (
        f"Its series of {series.count:,} scenarios is too short for its memory: it needs at least "
        f"{needed:,}, which is {needed - series.count:,} more, and several times that for a good "
        "objective. Bring a longer series, or ask for a lower probability or confidence."
    )


def _may_depend(compiled: Compiled, item: Declared) -> list[Any]:
    sources = [(param, compiled.sources.source(param)) for param in item.params]
    return [p for p, source in sources if isinstance(source, Sample) or source.is_simulator]


def _is_out_of_order(labels: Any) -> bool:
    if getattr(getattr(labels, "dtype", None), "kind", None) != "M":
        return False
    return not (labels.is_monotonic_increasing or labels.is_monotonic_decreasing)
