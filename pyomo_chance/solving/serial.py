"""This module finds the constraints on a time series, and checks that it is long enough."""

from __future__ import annotations

from typing import Any

from ..compiler.model import Compiled
from ..data.sample import Sample
from ..errors import DataError, ModelError, warn
from ..guarantees.dependence import is_sorted, looks_dependent
from ..guarantees.drivers import Drivers
from ..guarantees.held_out import length_needed
from ..guarantees.series import Series, examine


def series_of(compiled: Compiled, c: int, risk: float) -> Series | None:
    """None if the constraint's scenarios are independent, look it, or are merely sorted."""
    if (drivers := _dependent_drivers(compiled, c)) is None or _is_only_sorted(
        compiled, c, drivers
    ):
        return None
    return examine(drivers, risk)


def _dependent_drivers(compiled: Compiled, c: int) -> Drivers | None:
    """The constraint's drivers, if its scenarios are declared a series or look like one."""
    if _with_serial(compiled, c, True):
        return _drivers(compiled, c)
    if not _with_serial(compiled, c, None):
        return None
    drivers = _drivers(compiled, c)
    return drivers if looks_dependent(drivers) else None


def _is_only_sorted(compiled: Compiled, c: int, drivers: Drivers) -> bool:
    return not _with_serial(compiled, c, True) and is_sorted(drivers)


def _drivers(compiled: Compiled, c: int) -> Drivers:
    item, stage = compiled.declared[c], compiled.problem.stage
    has_recourse = stage is not None and c in stage.chances
    if item.terms.has_fixed_coefficients.all() and not has_recourse:
        return Drivers.of_known_rows(item.table.features, item.terms)
    return Drivers.of_any_rows(item.table.features, sorted(item.table.column.values()))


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
        item = compiled.declared[c]
        risk = compiled.problem.chances[c].risk
        declared = _with_serial(compiled, c, True)
        if declared and guarantee == "scenario":
            raise ModelError(
                f'guarantee="scenario" cannot cover {item.subject}: it needs independent '
                f"scenarios, and RandomParam '{declared[0].name}' has serial=True. Use "
                'guarantee="holdout", which takes a series.'
            )
        if (drivers := _dependent_drivers(compiled, c)) is None:
            continue
        if _is_only_sorted(compiled, c, drivers):
            notes.setdefault(_SORTED, []).append(c)
            continue
        if risk <= 0:
            continue
        series = examine(drivers, risk)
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
        chance = compiled.problem.chances[c]
        if chance.count in lengths and looks_dependent(own := _drivers(compiled, c)):
            found[c] = examine(own, chance.risk)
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


def _with_serial(compiled: Compiled, c: int, serial: bool | None) -> list[Any]:
    """The constraint's parameters that have this setting, and whose scenarios have an order."""
    params = [param for param in compiled.declared[c].params if param.serial is serial]
    sources = [(param, compiled.sources.source(param)) for param in params]
    return [p for p, source in sources if isinstance(source, Sample) or source.is_simulator]


def _is_out_of_order(labels: Any) -> bool:
    if getattr(getattr(labels, "dtype", None), "kind", None) != "M":
        return False
    return not (labels.is_monotonic_increasing or labels.is_monotonic_decreasing)
