"""The components that hold an Expectation or a CVaR are evaluated here on fresh scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.tails import highest_share
from ..compiler.model import Compiled, compile_model
from ..compiler.reader import random_params, tails_in
from ..compiler.rules import stored_fits
from ..compiler.sources import Sources
from ..compiler.survey import Survey
from ..data.distributions import Distribution
from ..errors import DataError, ModelError
from ..modeling.recourse_var import variables_in
from ..recourse.limits import MeanLimits, Prices
from ..scenarios.problem import Problem
from ..solving.fresh import recourse_at
from ..solving.options import Options
from ..solving.values import fresh_sources


@dataclass(frozen=True)
class MeanValue:
    """A constraint's body with its limits, or an objective, on the fresh scenarios.

    The value is NaN if one of its random parameters has no fresh scenarios, or a variable no value.
    """

    name: str
    value: float
    lower: float = -np.inf
    upper: float = np.inf

    def __str__(self) -> str:
        if np.isnan(self.value):
            return f"{self.name}: not evaluated, for lack of fresh scenarios or of values."
        sides = (("at least", self.lower), ("at most", self.upper))
        asked = " and ".join(f"{word} {limit:.6g}" for word, limit in sides if np.isfinite(limit))
        against = f", against {asked}" if asked else ""
        return f"{self.name}: {self.value:.6g} on the fresh scenarios{against}."


def mean_values(
    survey: Survey, samples: Mapping[Any, Any] | None, options: Options
) -> dict[str, MeanValue]:
    """For each constraint with a mean, and an objective with a CVaR."""
    owners = [c for c in survey.averaging if c is not survey.objective or tails_in(c.expr)]
    if not owners:
        return {}
    fresh = fresh_sources(survey, samples, options)
    sources = Sources(survey.together, survey.averages, fresh.sampling, fresh.default_count)
    needed = copy(survey)
    needed.keep_only(survey.with_recourse)
    compiled, found = None, {}
    # A fresh table need not fit one of the model's own that it meets in a mean.
    with suppress(DataError):
        compiled = compile_model(needed, sources, options.tolerance, fits=stored_fits(survey))
    for owner in owners:
        is_known = _has_fresh_scenarios(owner, sources) and all(
            survey.stages.is_recourse(own) or own.value is not None
            for own in variables_in([owner.expr])
        )
        number = _value_of(owner, survey, compiled, options) if compiled and is_known else np.nan
        limits = () if owner is survey.objective else _limits_of(owner)
        found[owner.name] = MeanValue(owner.name, number, *limits)
    return found


def _has_fresh_scenarios(owner: Any, sources: Sources) -> bool:
    averages: list[list[Any]] = []
    random_params([owner.expr], averages)
    return all(
        id(param) in sources.sampling.replacements or isinstance(param._source, Distribution)
        for params in averages
        for param in params
    )


def _limits_of(constraint: Any) -> tuple[float, float]:
    low, high = constraint.lb, constraint.ub
    return -np.inf if low is None else low, np.inf if high is None else high


def _value_of(owner: Any, survey: Survey, compiled: Compiled, options: Options) -> float:
    problem = compiled.problem
    program = problem.program
    x = np.nan_to_num(problem.program.start)
    row = next((i for i, own in enumerate(compiled.constraints) if own is owner), None)
    if survey.has_second_stage(owner.expr):
        try:
            x = _with_best_recourse(problem, options, x, row)
        except ModelError:
            # Some scenario could improve this row without limit.
            return np.nan
    if row is None:
        return compiled.sense * program.objective(x)
    sign, rows = compiled.row_signs[row], program.rows
    # A row's constant has moved into its limits, and one without variables may have none left.
    lower, upper = sorted((sign * rows.lower[row], sign * rows.upper[row]))
    for stated, moved in zip(_limits_of(owner), (lower, upper), strict=True):
        if np.isfinite(moved):
            return float(sign * rows.activity(x)[row] + stated - moved)
    constant = compiled.reader.read(owner.to_bounded_expression()[1], owner.name).constant
    return np.nan if constant is None else constant


def _with_best_recourse(problem: Problem, options: Options, x: Array, row: int | None) -> Array:
    """The point with the means of the recourse that favours this row, or else the objective."""
    limits = MeanLimits(problem)
    stage = limits.stage
    sides = np.where(np.isfinite(limits.rows.upper), 1.0, -1.0)
    prices = limits.free if row is None else Prices(sides * (limits.places == row), 0.0)
    # An excess that may be negative is the expression itself, since the thresholds are 0.
    lower = stage.both.lower.copy()
    lower[[stage.first_size + tail.excess for tail in stage.tails]] = -np.inf
    priced = replace(limits.stage_at(prices), both=replace(stage.both, lower=lower))
    recourse = recourse_at(replace(problem, stage=priced), options, x)
    x = x.copy()
    for tail in stage.tails:
        values, counts = recourse[:, tail.excess], stage.weights > 0
        x[tail.threshold] = highest_share(values[counts], stage.weights[counts], tail.share)[2]
        recourse[:, tail.excess] = np.maximum(values - x[tail.threshold], 0.0)
    return stage.priced(x, recourse)
