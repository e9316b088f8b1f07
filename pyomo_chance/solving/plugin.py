"""`SolverFactory("asm")` takes a model and options, and returns Pyomo's results object."""

from __future__ import annotations

import shlex
import time
from collections.abc import Mapping
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core.base import Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    ProblemSense,
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from .. import pyomo_private as private
from ..compiler.evaluation import remember_draws
from ..compiler.model import Compiled
from ..compiler.survey import Survey
from ..errors import OptionError, logger
from ..scenarios.point import Point
from .engine import execute
from .gate import report_of
from .memory import Memory, memory_of, started_from
from .options import Options
from .planning import prepare
from .price import Prices
from .radius import largest_radius
from .report import Report
from .stated import compile_as_stated
from .task import Hints
from .values import fitted_rules

# What `pyomo solve` passes to every solver. No files are written here.
_FILE_KEYWORDS = (
    "solver_io",
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "report_timing",
)


class ChanceResults(SolverResults):
    """Pyomo's results, with the report as `chance`."""

    _chance: Report

    @property
    def chance(self) -> Report:
        return self._chance


@SolverFactory.register("asm", doc="Chance constraints on many scenarios (pyomo_chance)")
class ChanceSolver:
    """What ``SolverFactory("asm")`` returns.

    Options also work in the constructor, in `options`, and on the command line, as in
    ``pyomo solve --solver=asm --solver-options="method=band seed=1" model.py``. Those given to
    `solve` come first. A misspelt one is an error.

    When it meets the same model again with new data, it starts from its last answer.
    """

    name = "asm"
    _memory: Memory | None = None

    def __init__(self, **options: Any) -> None:
        self.options = Bunch()
        self.set_options(_flattened(options))
        Options.of(_flattened(self.options))

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts cold, since the memory belongs to one model in one process."""
        return {name: value for name, value in vars(self).items() if name != "_memory"}

    def __enter__(self) -> ChanceSolver:
        return self

    def __exit__(self, *exception: Any) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def config_block(self, init: bool = False) -> Any:
        """The command-line settings of `pyomo solve`."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("pyomo_chance").split(".")[:3])

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Take a mapping, or text such as ``"method=asm-1 seed=3"``."""
        if isinstance(options, str):
            pairs = [word.partition("=") for word in shlex.split(options)]
            if not all(sign for _, sign, _ in pairs):
                raise OptionError(f"Write options as name=value, not '{options}'.")
            options = {name: setting for name, _, setting in pairs}
        for name, setting in options.items():
            self.options[name] = setting

    def solve(self, model: Any, **options: Any) -> ChanceResults:
        """Solve a model, and load its answer.

        Without an answer the variables are left alone, and the reason goes to the logger
        ``pyomo.chance``.

        Keyword Args:
            method: "auto" by default, "big-m", "cvar", "socp", "band", or one of the paper's.
            solver: The solver underneath, "highs" by default.
            solver_options: A dict that is passed to it.
            scenarios: How many to draw from distributions, which makes that sample the problem.
            seed: Of every random choice; 0 by default.
            weight: The paper's w, 0.5 by default.
            polish_iterations: The paper's a, 20 by default.
            guarantee: "auto" by default, "scenario" or "holdout".
            dimension: The n of the scenario guarantee, if not the derived one.
            time_limit: Seconds for the whole call. Pyomo's `timelimit` is the same.
            tolerance: How far a row may miss and still hold; 1e-6 by default.
            big_m: Caps M in "big-m": a number, or a mapping from chance constraints to numbers.
            fit_normal: Lets "socp" fit a normal distribution.
            size_limit: The most coefficients, plus 20 for each row, that "big-m", "gr-p", "ra-p",
                "fgr-p" or a transformation may write out; 20,000,000 by default.
            draw_limit: The most numbers to draw for parameters that share scenarios, at 8 bytes
                each; 500,000,000 by default.
            tee: Prints the iteration log and the report.
            progress: Shows a bar after two seconds; by default in terminals and notebooks.
            load_solutions: If False, use ``model.solutions.load_from(results)``.

        Returns:
            Pyomo's results, with the `Report` as `chance`.
        """
        started = time.perf_counter()
        settings = Options.of({**_flattened(self.options), **_flattened(options)})
        survey = Survey(model)
        compiled = compile_as_stated(survey, settings)
        suffix = model.component("dual")
        wants_duals = isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()
        task = prepare(survey, compiled, settings, wants_duals)
        task = started_from(self._memory, model, compiled, task)
        hints: Hints = {}
        outcome = execute(task, started, learned=hints)
        self._memory = memory_of(model, compiled, task, outcome, hints)
        report = report_of(compiled, task, outcome)
        if report.status in ("infeasible", "noSolution"):
            report.message = f"{report.message} {largest_radius(compiled, task, started)}".strip()
        point = None if report.objective is None else outcome.point
        results = _results(model, compiled, point, report)
        if point is None:
            details = [str(item) for item in report if item.probability_reached is not None]
            logger.warning(
                " ".join([f"No answer ({report.status}). {report.message}", *details[:5]])
            )
        else:
            remember_draws(survey, compiled.sources)
            prices = Prices(compiled, task, point)
            for c, item in enumerate(compiled.declared):
                if item.component is not survey.guard:
                    report[item.component]._find_price = partial(prices.of, c)
            if settings.load_solutions:
                _load(model, compiled, point, results, suffix if wants_duals else None)
                for rule, fits in fitted_rules(compiled, task, point.x):
                    rule._fits = fits
        report.seconds = results.solver.wallclock_time = time.perf_counter() - started
        if settings.tee:
            print(f"\n{report}")
        return results


def _flattened(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with Pyomo's own spellings resolved."""
    options = {name: value for name, value in given.items() if name not in _FILE_KEYWORDS}
    if (seconds := options.pop("timelimit", None)) is not None:
        options.setdefault("time_limit", seconds)
    nested = options.pop("options", None)
    return {**_flattened(nested), **options} if nested else options


def _duals(compiled: Compiled, point: Point) -> list[tuple[Any, float]]:
    if point.duals is None or compiled.problem.program.is_discrete:
        return []
    duals = compiled.sense * compiled.row_signs * point.duals + 0.0
    return list(zip(compiled.constraints, duals.tolist(), strict=True))


def _results(model: Any, compiled: Compiled, point: Point | None, report: Report) -> ChanceResults:
    results = ChanceResults()
    results._chance = report
    solver, problem = results.solver, results.problem
    solver.name = "asm"
    solver.termination_condition = TerminationCondition[report.status]
    solver.status = SolverStatus.ok if point is not None else SolverStatus.warning
    if report.status in ("maxTimeLimit", "userInterrupt"):
        solver.status = SolverStatus.aborted
    elif report.status == "solverFailure":
        solver.status = SolverStatus.error if point is None else SolverStatus.warning
    if report.message:
        solver.message = solver.termination_message = report.message

    problem.name = model.name
    problem.sense = ProblemSense.minimize if compiled.sense > 0 else ProblemSense.maximize
    problem.number_of_variables = len(compiled.variables)
    problem.number_of_constraints = len(compiled.constraints) + len(compiled.declared)
    problem.number_of_objectives = int(compiled.objective is not None)
    worst = compiled.sense * np.inf if report.objective is None else report.objective
    best = -compiled.sense * np.inf if report.bound is None else report.bound
    problem.lower_bound, problem.upper_bound = sorted((float(worst), float(best)))
    if point is None:
        return results

    solution, symbols = Solution(), SymbolMap()
    solution.status = (
        SolutionStatus.optimal if report.status == "optimal" else SolutionStatus.feasible
    )
    solution.gap = report.gap
    for i, (variable, value) in enumerate(zip(compiled.variables, point.x.tolist(), strict=False)):
        symbols.addSymbol(variable, f"x{i}")
        solution.variable[f"x{i}"] = {"Value": value}
    for i, (constraint, dual) in enumerate(_duals(compiled, point)):
        symbols.addSymbol(constraint, f"c{i}")
        solution.constraint[f"c{i}"] = {"Dual": dual}
    if compiled.objective is not None:
        symbols.addSymbol(compiled.objective, "objective")
        solution.objective["objective"] = {"Value": report.objective}
    results.solution.insert(solution)
    private.set_symbol_map(results, symbols)
    return results


def _load(
    model: Any, compiled: Compiled, point: Point, results: ChanceResults, suffix: Any
) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(compiled.variables, point.x.tolist(), strict=False):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for member in compiled.recourse:
        member.parent_component()._last_values.clear()
    for member, values in zip(
        compiled.recourse, () if point.recourse is None else point.recourse.T, strict=True
    ):
        member.parent_component()._last_values[member.index()] = values
    if suffix is not None:
        suffix.clear_all_values()
        suffix.update(_duals(compiled, point))
    if hasattr(model, "solutions"):
        # As after any solver, so that `pyomo solve` and `solutions.store_to` find the answer.
        model.solutions.clear()
        model.solutions.add_symbol_map(private.symbol_map(results))
        model.solutions.add_solution(results.solution(0), id(private.symbol_map(results)))
    private.set_symbol_map(results, None)
    results.solution.clear()
