"""`validate` measures the risk of the model's current values on scenarios that are new to them."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..compiler.model import Compiled
from ..compiler.rules import stored_fits
from ..compiler.survey import Survey
from ..data.distributions import Distribution
from ..errors import ModelError, OptionError
from ..guarantees.binomial import clopper_pearson, wilson
from ..guarantees.series import Series
from ..solving.assessors import FAILURES_TO_SEE_A_RISK
from ..solving.fresh import recourse_at
from ..solving.options import Options
from ..solving.rare import RARE_RISK, STREAM_OF_VALIDATE, estimate_at, generator, random_terms
from ..solving.recount import count_all
from ..solving.report import ByConstraint, RowFigures, percent, rows_frame, rule_failures_in_words
from ..solving.serial import series_of
from ..solving.values import on_fresh_scenarios
from .mean_values import MeanValue, mean_values

_INTERVALS = {"clopper-pearson": clopper_pearson, "wilson": wilson}
# More notes than this would hide the table.
_MOST_NOTES = 8
# So many failures measure a risk to a tenth of itself. Importance sampling takes over below that.
_ENOUGH_FAILURES = 100


@dataclass(frozen=True)
class Risk:
    """One chance constraint out of sample. `lower` and `upper` are each one-sided limits."""

    name: str
    scenarios: int
    violations: int
    violation_rate: float
    lower: float
    upper: float
    #: The risk that the constraint allows.
    limit: float
    row_violations: list[int]
    _rows: RowFigures | None = field(default=None, compare=False, repr=False)
    #: Of a time series, how many independent scenarios it is worth. Otherwise None.
    effective_scenarios: int | None = None
    #: Of a time series, or of a rare risk, what its limits assume.
    statement: str = ""
    #: With decision rules, the violations in which one breaks its own rows or has no table entry.
    rule_failures: int | None = None
    #: Where importance sampling has estimated `violation_rate` and its limits, the standard error.
    #: The counts are then still those of plain draws.
    standard_error: float | None = None

    @property
    def rows(self) -> Any:
        """A DataFrame of `violations`, `violation_rate` and `worst_miss`, by the rows' names."""
        return rows_frame(self.row_violations, self._rows)


@dataclass(eq=False, repr=False)
class Validation(ByConstraint[Risk]):
    """Index it with a chance constraint, or its name, for that one's `Risk`."""

    confidence: float
    interval: str
    _constraints: dict[str, Risk]
    _means: dict[str, MeanValue] | None = None

    _COLUMNS = ("scenarios", "violations", "violation_rate", "lower", "upper", "limit")

    @property
    def means(self) -> dict[str, MeanValue]:
        """By name, each constraint with an Expectation or a CVaR, and an objective with a CVaR."""
        return self._means or {}

    def __str__(self) -> str:
        limits = f"{self.interval} limits, each one-sided at confidence {percent(self.confidence)}"
        table = self.to_frame().to_string()
        return "\n".join([f"Out-of-sample risk, with {limits}", table, *self._notes()])

    def _notes(self) -> list[str]:
        notes = (
            (risk, (risk.statement, rule_failures_in_words(risk.rule_failures))) for risk in self
        )
        lines = [f"{risk.name}: {note}" for risk, own in notes for note in own if note]
        return lines[:_MOST_NOTES] + [str(mean) for mean in self.means.values()][:_MOST_NOTES]

    __repr__ = __str__

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
        return str(self.to_frame().to_html()) + "".join(notes)


def validate(
    model: Any,
    samples: Mapping[Any, Any] | None = None,
    scenarios: int | None = None,
    confidence: float = 0.95,
    *,
    interval: str = "clopper-pearson",
    seed: int | None = None,
    tolerance: float | None = None,
    solver: str | None = None,
) -> Validation:
    """How often each chance constraint fails at the variables' current values.

    Args:
        samples: Fresh scenarios, or a distribution, for each random parameter that has samples.
        scenarios: How many to draw from distributions, 100,000 by default. They are never those
            of a solve. Without it, importance sampling estimates a risk that they cannot show.
        confidence: Of each limit on the true risk.
        interval: "clopper-pearson", which is exact, or "wilson".
        seed, tolerance: As for a solve.
        solver: For recourse that is not linear.
    """
    options = Options.of(
        {"scenarios": scenarios, "seed": seed, "tolerance": tolerance, "solver": solver}
    )
    if interval not in _INTERVALS:
        raise OptionError(f"interval is {interval!r}, but must be one of {list(_INTERVALS)}.")
    if not (isinstance(confidence, float) and 0 < confidence < 1):
        raise OptionError(f"confidence is {confidence!r}, but must be a fraction in (0, 1).")
    survey = Survey(model)
    compiled = on_fresh_scenarios(survey, samples, options, stored_fits(survey))
    x = current_values(compiled)
    risks = {risk.name: risk for risk in risks_at(compiled, x, options, confidence, interval)}
    for c, item in enumerate(compiled.declared):
        if scenarios is None and item.params and (name := item.component.name) in risks:
            risks[name] = _if_rare(risks[name], compiled, c, x, options, confidence)
    return Validation(confidence, interval, risks, mean_values(survey, samples, options))


def _if_rare(
    counted: Risk, compiled: Compiled, c: int, x: Array, options: Options, confidence: float
) -> Risk:
    """Importance sampling estimates a risk that the plain draws are too few to show."""
    expected = round(counted.limit * counted.scenarios, 3)
    if not 0 < counted.limit <= RARE_RISK or max(expected, counted.violations) >= _ENOUGH_FAILURES:
        return counted
    if isinstance(terms := random_terms(compiled, c), str):
        needed = FAILURES_TO_SEE_A_RISK / counted.limit
        if expected >= FAILURES_TO_SEE_A_RISK or counted.statement:
            return counted
        statement = (
            f"a risk of {counted.limit:.3g} takes about {needed:,.0f} scenarios to see. Importance "
            f"sampling cannot help, since {terms}."
        )
        return replace(counted, statement=statement)
    # The risk is wanted for its own sake, however far it is below the limit.
    chances = list(compiled.problem.chances)
    chances[c] = chances[c].at_risk(0.0)
    rng = generator(options, STREAM_OF_VALIDATE, counted.name)
    found = estimate_at(compiled.problem.with_chances(chances), c, terms, x, options, rng)
    if found.flaw is not None or found.regions is None:
        why = (
            found.in_words()
            if found.flaw is None
            else f"its risk cannot be estimated: {found.flaw}"
        )
        return replace(counted, statement=f"{why}. The figures are those of plain draws.")
    lower, upper = found.limits(confidence)
    return replace(
        counted,
        violation_rate=found.risk,
        lower=lower,
        upper=upper,
        standard_error=found.standard_error,
        statement=f"{found.in_words()}. Its limits are approximate, and come from that error.",
    )


def risks_at(
    compiled: Compiled,
    x: Array,
    options: Options,
    confidence: float,
    interval: str = "clopper-pearson",
) -> list[Risk]:
    risks = []
    problem = compiled.problem
    recourse = None if problem.stage is None else recourse_at(problem, options, x)
    counts = count_all(compiled, problem, x, recourse, options.tolerance)
    for c, (item, counted) in enumerate(zip(compiled.declared, counts, strict=True)):
        if c == problem.guard:
            continue
        failures, count = len(counted._violated), counted.scenarios
        is_asked = item.target.probability is not None
        limit = round(1 - counted.probability, 15) if is_asked else np.nan
        tail = min(max(limit if is_asked else failures / count, 1 / count), 0.5)
        series, worth = series_of(compiled, c, tail), float(count)
        of_series: dict[str, Any] = {}
        if series is not None:
            worth = series.effective_count(counted._violated, count, confidence)
            statement = _of_a_series(series, worth, series.length_needed(tail, confidence))
            of_series = {"effective_scenarios": round(worth), "statement": statement}
        lower, upper = _INTERVALS[interval](failures * (worth / count), worth, confidence)
        if not item.params:
            lower = upper = float(failures)
        figures = (count, failures, failures / count, lower, upper, limit)
        risk = Risk(counted.name, *figures, counted.row_violations, counted._rows)
        risks.append(replace(risk, rule_failures=counted.rule_failures, **of_series))
    return risks


def _of_a_series(series: Series, worth: float, needed: int) -> str:
    statement = (
        "the limits are approximate, and assume a stationary series: its "
        f"{series.count:,} scenarios count as {round(worth):,} effective ones."
    )
    if series.drifts:
        return f"{statement} It does not look stationary, which would void them."
    if needed > series.count:
        return f"{statement} It is too short for its memory, and needs at least {needed:,}."
    return statement


def has_fresh_scenarios(survey: Survey) -> bool:
    return all(isinstance(p._source, Distribution) for params in survey.together for p in params)


def current_values(compiled: Compiled) -> Array:
    """The variables' values, which those in chance constraints must have."""
    x, stage = compiled.problem.program.start, compiled.problem.stage
    rows = [(item.subject, item.terms) for item in compiled.declared]
    for subject, terms in rows + ([] if stage is None else [("the recourse", stage.always.terms)]):
        for column in terms.variables():
            if column < len(compiled.variables) and np.isnan(x[column]):
                raise ModelError(
                    f"Var '{compiled.variables[column].name}' in {subject} has no value. "
                    "Solve the model first."
                )
    return np.nan_to_num(x)
