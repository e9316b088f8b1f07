"""`frontier` and `compare` solve one model many times, and leave it unchanged."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiler.model import Compiled
from ..compiler.stochastic import Declared
from ..compiler.survey import Survey
from ..errors import ChanceError, OptionError
from ..modeling.ambiguity import Divergence, Wasserstein
from ..solving.engine import execute_one
from ..solving.gate import report_of
from ..solving.options import Options
from ..solving.outcome import Outcome
from ..solving.planning import prepare
from ..solving.report import Report
from ..solving.stated import compile_as_stated, compile_on_samples
from ..solving.task import Task
from ..solving.values import on_fresh_scenarios
from .jobs import run_all
from .validation import has_fresh_scenarios, risks_at


def frontier(
    model: Any,
    constraint: Any,
    probabilities: Iterable[float] | None = None,
    *,
    radii: Iterable[float] | None = None,
    samples: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """The objective at each probability, or at each radius, of one chance constraint.

    The safest level is solved first and starts the others. The model is only read.

    Args:
        constraint: A chance constraint. An indexed one has all its members set alike.
        probabilities: The probabilities to solve at.
        radii: Instead, the radii of the constraint's `Wasserstein` or `Divergence` set.
        samples: Fresh scenarios, as for `validate`. With them, or with distributions to draw from,
            the table also has `out_of_sample_risk` and its 95% limit `out_of_sample_upper`.
        executor: A ``concurrent.futures.Executor`` that shares out the solves.
        **options: The solver's options.

    Returns:
        A DataFrame with a line for each `probability` or `radius`, and the columns `status`,
        `objective`, `bound`, `gap`, `violations`, `allowed`, `violation_rate`, `risk_bound`,
        `solves`, `seconds` and `message`; with ambiguity, also `worst_case_risk`. Over several
        constraints, counts are summed and rates are the highest.
    """
    if (probabilities is None) == (radii is None):
        raise OptionError("frontier() sweeps either probabilities or radii=. Give one of them.")
    study = _Study(model, samples, options, as_stated=True)
    varied = study.survey.numbers_of(constraint)
    variant_at: Callable[[Compiled, list[int], float], Compiled]
    if probabilities is None:
        name = "radius"
        levels = checked_radii(radii)
        variant_at = at_radius
    else:
        name = "probability"
        levels = list(map(float, probabilities))
        variant_at = _at_probability
        if not levels or not all(0 < probability <= 1 for probability in levels):
            raise OptionError(f"probabilities is {levels}, but must list fractions in (0, 1].")
    descending = sorted(set(levels), reverse=True)
    variants = [variant_at(study.compiled, varied, level) for level in descending]
    tasks = [prepare(study.survey, variant, study.quiet) for variant in variants]

    first = execute_one(tasks[0])
    start = None if first.point is None else first.point.x
    jobs = [(replace(task, warm_start=start),) for task in tasks[1:]]
    outcomes = [first, *run_all(execute_one, jobs, executor, study.options.progress)]
    for i in range(1, len(outcomes)):
        safer, own = outcomes[i - 1].point, outcomes[i].point
        # A safer level's answer also meets a bolder one. A guarantee would not cover that choice.
        is_better = safer is not None and (own is None or safer.objective < own.objective)
        is_plain = tasks[i].speaks_of_its_scenarios
        if is_better and is_plain and outcomes[i].status in ("feasible", "noSolution"):
            outcomes[i] = replace(outcomes[i], point=safer, status="feasible", message="")
    lines = {
        level: study.line(variant, task, outcome, varied)
        for level, variant, task, outcome in zip(descending, variants, tasks, outcomes, strict=True)
    }
    return _frame([{name: level, **lines[level]} for level in levels])


def _at_probability(compiled: Compiled, varied: list[int], probability: float) -> Compiled:
    targets = {}
    for c in varied:
        item = compiled.declared[c]
        if item.target.variable is not None:
            raise OptionError(
                f"frontier() sets the probability of {item.subject}, which is a Var. "
                "Give it a number."
            )
        targets[c] = item.target._replace(probability=probability, max_violations=None)
    return compiled.with_targets(targets)


def at_radius(compiled: Compiled, varied: list[int], radius: float) -> Compiled:
    targets = {}
    for c in varied:
        item = compiled.declared[c]
        targets[c] = item.target._replace(ambiguity=replace(set_with_radius(item), radius=radius))
    return compiled.with_targets(targets)


def set_with_radius(item: Declared) -> Wasserstein | Divergence:
    if not isinstance(item.target.ambiguity, Wasserstein | Divergence):
        raise OptionError(
            f"{item.subject} has no radius to vary. Say which set is meant, as with "
            "ambiguity=Wasserstein(0) or Divergence(0)."
        )
    return item.target.ambiguity


def checked_radii(radii: Any) -> list[float]:
    try:
        levels = [float(radius) for radius in radii]
    except (TypeError, ValueError):
        levels = []
    if not levels or not all(0 <= radius < np.inf for radius in levels):
        raise OptionError(
            f"radii is {radii!r}, but must list finite numbers that are not negative."
        )
    return levels


def compare(
    model: Any,
    methods: Iterable[str] = ("auto", "band", "asm-1", "cvar"),
    *,
    samples: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """Several methods on the same scenarios, as a DataFrame with a line for each.

    A method that refuses the model has the status "refused", with the reason as its message. The
    other columns, `samples` and the other keywords are as for `frontier`.
    """
    if "method" in options:
        raise OptionError("compare() takes its methods as a list, not as method=.")
    study = _Study(model, samples, options, as_stated=False)
    names = [methods] if isinstance(methods, str) else list(methods)
    names = [Options.of({"method": name}).method for name in names]
    if not names:
        raise OptionError("compare() needs at least one method.")
    tasks: dict[str, Task] = {}
    results: dict[str, Outcome | ChanceError] = {}
    for name in names:
        try:
            tasks[name] = prepare(study.survey, study.compiled, replace(study.quiet, method=name))
        except ChanceError as refusal:
            results[name] = refusal
    jobs = [(task,) for task in tasks.values()]
    results.update(zip(tasks, run_all(_try, jobs, executor, study.options.progress), strict=True))
    refusals = [result for result in results.values() if isinstance(result, ChanceError)]
    if refusals and len(refusals) == len(results):
        raise refusals[0]

    everything = [c for c, own in enumerate(study.survey.chances) if own is not study.survey.guard]
    lines = []
    for name in names:
        result = results[name]
        if isinstance(result, ChanceError):
            lines.append({"method": name, "status": "refused", "message": str(result)})
        else:
            lines.append(
                {"method": name, **study.line(study.compiled, tasks[name], result, everything)}
            )
    return _frame(lines)


def _try(task: Task) -> Outcome | ChanceError:
    try:
        return execute_one(task)
    except ChanceError as refusal:
        return refusal


def _frame(lines: list[dict[str, Any]]) -> Any:
    import pandas as pd

    columns = max((list(line) for line in lines), key=len)
    return pd.DataFrame(lines, columns=columns)


class _Study:
    def __init__(
        self,
        model: Any,
        samples: Mapping[Any, Any] | None,
        options: Mapping[str, Any],
        as_stated: bool,
    ) -> None:
        self.options = Options.of(options)
        self.quiet = replace(self.options, progress=False)
        survey = self.survey = Survey(model)
        self.compiled = (compile_as_stated if as_stated else compile_on_samples)(
            survey, self.options
        )
        self._fresh = None
        if samples is not None or has_fresh_scenarios(survey):
            self._fresh = on_fresh_scenarios(survey, samples, replace(self.options, scenarios=None))

    def line(
        self, compiled: Compiled, task: Task, outcome: Outcome, shown: list[int]
    ) -> dict[str, Any]:
        """Of several constraints it gives the total violations and the highest rates."""
        report = report_of(compiled, task, outcome)
        line = _figures(report, shown)
        if any(compiled.declared[c].target.ambiguity is not None for c in shown):
            worst = (list(report)[c].worst_case_risk for c in shown)
            line["worst_case_risk"] = max((r for r in worst if r is not None), default=np.nan)
        if self._fresh is not None:
            risks = []
            if outcome.point is not None and report.objective is not None:
                found = risks_at(self._fresh, outcome.point.x, self.options, confidence=0.95)
                risks = [found[c] for c in shown]
            line["out_of_sample_risk"] = max((r.violation_rate for r in risks), default=np.nan)
            line["out_of_sample_upper"] = max((r.upper for r in risks), default=np.nan)
        return {**line, "message": report.message}


def _figures(report: Report, shown: list[int]) -> dict[str, Any]:
    constraints = list(report)

    def over(combine: Any, name: str) -> Any:
        values = [getattr(constraints[c], name) for c in shown]
        values = [value for value in values if value is not None]
        return combine(values) if values else np.nan

    figures = {name: getattr(report, name) for name in ("status", "objective", "bound", "gap")}
    return {
        **{name: np.nan if value is None else value for name, value in figures.items()},
        "violations": over(sum, "violations"),
        "allowed": over(sum, "allowed"),
        "violation_rate": over(max, "violation_rate"),
        "risk_bound": over(max, "risk_bound"),
        "solves": report.solves,
        "seconds": report.seconds,
    }
