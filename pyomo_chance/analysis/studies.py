"""`frontier` and `compare`: many solves of one model, which is only read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiler.model import Compiled, compile_model
from ..compiler.survey import Survey
from ..errors import ChanceError, OptionError
from ..solving.engine import Outcome, execute
from ..solving.gate import report_of
from ..solving.options import Options
from ..solving.report import Report
from ..solving.stated import compile_as_stated
from ..solving.task import Task, prepare
from .jobs import run_all
from .validation import has_fresh_scenarios, on_fresh_scenarios, risks_at


def frontier(
    model: Any,
    constraint: Any,
    probabilities: Iterable[float],
    *,
    samples: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """The objective at each probability of one chance constraint, as a DataFrame.

    An indexed constraint has all its members set alike. The safest level is solved first and
    starts the others. Given fresh `samples` as for `validate`, or distributions to draw from, the
    table also has the out-of-sample risk. Other keywords are the solver's options.
    """
    study = _Study(model, samples, options, as_stated=True)
    varied = study.survey.numbers_of(constraint)
    levels = [float(probability) for probability in probabilities]
    if not levels or not all(0 < probability <= 1 for probability in levels):
        raise OptionError(f"probabilities is {levels}, but must list fractions in (0, 1].")
    descending = sorted(set(levels), reverse=True)
    variants = [study.at_probability(varied, probability) for probability in descending]
    tasks = [prepare(study.survey, variant, study.quiet) for variant in variants]

    first = _execute(tasks[0])
    start = None if first.point is None else first.point.x
    jobs = [(replace(task, warm_start=start),) for task in tasks[1:]]
    outcomes = [first, *run_all(_execute, jobs, executor, study.options.progress)]
    for i in range(1, len(outcomes)):
        safer, own = outcomes[i - 1].point, outcomes[i].point
        # A safer level's answer also meets a bolder one. A guarantee would not cover that choice.
        is_better = safer is not None and (own is None or safer.objective < own.objective)
        is_plain = tasks[i].plan is None and not tasks[i].routes.is_sampled
        if is_better and is_plain and outcomes[i].status in ("feasible", "noSolution"):
            outcomes[i] = replace(outcomes[i], point=safer, status="feasible", message="")
    lines = {
        probability: study.line(variant, task, outcome, varied)
        for probability, variant, task, outcome in zip(
            descending, variants, tasks, outcomes, strict=True
        )
    }
    return _frame([{"probability": level, **lines[level]} for level in levels])


def compare(
    model: Any,
    methods: Iterable[str] = ("auto", "band", "asm-1", "cvar"),
    *,
    samples: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """Several methods on the same scenarios, as a DataFrame with a line for each.

    A method that refuses the model has the status "refused", with the reason as its message.
    `samples` and the other keywords are as for `frontier`.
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

    everything, lines = list(range(len(study.compiled.declared))), []
    for name in names:
        result = results[name]
        if isinstance(result, ChanceError):
            lines.append({"method": name, "status": "refused", "message": str(result)})
        else:
            lines.append(
                {"method": name, **study.line(study.compiled, tasks[name], result, everything)}
            )
    return _frame(lines)


def _execute(task: Task) -> Outcome:
    outcome = execute(task)
    if outcome.status == "userInterrupt":
        raise KeyboardInterrupt
    return outcome


def _try(task: Task) -> Outcome | ChanceError:
    try:
        return _execute(task)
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
        if as_stated:
            self.compiled = compile_as_stated(survey, self.options)
        else:
            sources = survey.sources(self.options.sampling)
            self.compiled = compile_model(survey, sources, self.options.tolerance)
        self._fresh = None
        if samples is not None or has_fresh_scenarios(survey):
            self._fresh = on_fresh_scenarios(survey, samples, replace(self.options, scenarios=None))

    def at_probability(self, varied: list[int], probability: float) -> Compiled:
        compiled, problem = self.compiled, self.compiled.problem
        declared, chances = list(compiled.declared), list(problem.chances)
        typical = (problem.program if problem.stage is None else problem.stage.both).typical
        for c in varied:
            if declared[c].target.variable is not None:
                raise OptionError(
                    f"frontier() sets the probability of {declared[c].subject}, which is a Var. "
                    "Give it a number."
                )
            target = declared[c].target._replace(probability=probability, max_violations=None)
            declared[c] = replace(declared[c], target=target)
            chances[c] = declared[c].chance(typical, self.options.tolerance)
        return replace(compiled, declared=declared, problem=problem.with_chances(chances))

    def line(
        self, compiled: Compiled, task: Task, outcome: Outcome, shown: list[int]
    ) -> dict[str, Any]:
        """Of several constraints it gives the total violations and the highest rates."""
        report = report_of(compiled, task, outcome)
        line = _figures(report, shown)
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
