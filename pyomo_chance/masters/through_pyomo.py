"""These masters use Pyomo's solver interfaces: a persistent one, or any other by solving anew."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.solver.common import results as current
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory
from pyomo.opt import SolverFactory, TerminationCondition

from .. import pyomo_private as private
from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..errors import ChanceError
from .base import LicenceLimit, Limits, Solution, Status
from .highs import REGULARISATION, TOLERANCES, quadratic_settings
from .pyomo_model import MirrorModel

# Pyomo's interfaces redirect the process's output and share one Gurobi environment.
PYOMO_LOCK = threading.RLock()

# Solvers give a missing bound as 1e20, 1e30 or 1e100.
_INFINITE = 1e19
# The solvers' own names for a time limit, which would override the one that we pass.
_TIME_OPTIONS = ("time_limit", "timelimit", "limits/time")

_STATUS = {
    "convergenceCriteriaSatisfied": Status.OPTIMAL,
    "optimal": Status.OPTIMAL,
    "locallyOptimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "provenInfeasible": Status.INFEASIBLE,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "infeasibleOrUnbounded": Status.UNBOUNDED,
    "maxTimeLimit": Status.LIMIT,
    "iterationLimit": Status.LIMIT,
    "maxIterations": Status.LIMIT,
    "maxEvaluations": Status.LIMIT,
    "objectiveLimit": Status.LIMIT,
    "minFunctionValue": Status.LIMIT,
    "feasible": Status.LIMIT,
    "interrupted": Status.INTERRUPTED,
    "userInterrupt": Status.INTERRUPTED,
    "resourceInterrupt": Status.INTERRUPTED,
}

# For each family of solvers: its tolerances, and its names for the gap and the node limit.
_FAMILIES: dict[str, tuple[dict[str, Any], str | None, str | None]] = {
    "gurobi": (
        {"FeasibilityTol": 1e-9, "OptimalityTol": 1e-9, "IntFeasTol": 1e-8, "BarQCPConvTol": 1e-8},
        "MIPGap",
        "NodeLimit",
    ),
    "highs": (
        TOLERANCES | REGULARISATION,
        "mip_rel_gap",
        "mip_max_nodes",
    ),
    "scip": ({"numerics/feastol": 1e-8}, "limits/gap", "limits/nodes"),
    "ipopt": ({"tol": 1e-9, "bound_relax_factor": 0.0}, None, None),
    "pounce": ({"tol": 1e-9, "bound_relax_factor": 0.0}, None, None),
}


def limits_nodes(name: str) -> bool:
    """Whether this solver's integer solves can be bounded by work instead of time."""
    return any(family in name and nodes for family, (_, _, nodes) in _FAMILIES.items())


def _settings(name: str, limits: Limits, chosen: Mapping[str, Any]) -> dict[str, Any]:
    tolerances, gap, nodes = next((f for key, f in _FAMILIES.items() if key in name), ({}, "", ""))
    settings = dict(tolerances)
    if gap and nodes:
        settings.update({gap: limits.gap, nodes: limits.nodes or 2**31 - 1})
    return settings | {k: v for k, v in chosen.items() if k.lower() not in _TIME_OPTIONS}


def _seconds(limits: Limits, chosen: Mapping[str, Any]) -> float:
    return min(
        [limits.seconds, *(float(v) for k, v in chosen.items() if k.lower() in _TIME_OPTIONS)]
    )


@contextmanager
def _solver_call() -> Iterator[None]:
    with PYOMO_LOCK:
        try:
            yield
        except Exception as error:
            code = getattr(error, "errno", None) if "Gurobi" in type(error).__name__ else None
            if code == 10010:
                raise LicenceLimit(
                    "Gurobi's size-limited licence (license) stops at 2,000 rows or variables, or "
                    "200 variables with quadratic terms, and this solve needs more. Use "
                    'solver="highs", a method with a small master ("auto"), or a full licence.'
                ) from error
            raise


class _MirrorMaster:
    """What both kinds share: a private model, and telling infeasible from unbounded."""

    def __init__(self, program: Program, name: str, options: Mapping[str, Any]) -> None:
        self._program, self._name, self._options = program, name, options
        self._mirror = MirrorModel(program)
        self._duals: Any = None

    def solve(self, limits: Limits) -> Solution:
        if limits.start is not None:
            self._mirror.set_values(limits.start)
        try:
            return self._solve_and_settle(limits)
        except ChanceError:
            raise
        except Exception as error:
            # SCIP raises plain exceptions for numerical trouble, and for functions that it lacks.
            return Solution(Status.FAILED, message=f"{self._name}: {error!r}")

    def _solve_and_settle(self, limits: Limits) -> Solution:
        model = self._mirror.model
        with _solver_call():
            condition, solution = self._solve(limits)
            if condition == "infeasibleOrUnbounded":
                self._use(model.nothing, model.objective)
                condition, _ = self._solve(limits)
                self._use(model.objective, model.nothing)
                if _STATUS.get(condition) is Status.INFEASIBLE or "Or" in condition:
                    solution.status, solution.bound = Status.INFEASIBLE, np.inf
        solution.message = f"{self._name}: {condition}"
        solution.iterations = 50
        return solution

    def _solve(self, limits: Limits) -> tuple[str, Solution]:
        raise NotImplementedError

    def _use(self, objective: Any, other: Any) -> None:
        other.deactivate()
        objective.activate()

    def _solution(self, condition: str, x: Array | None, bound: Any) -> tuple[str, Solution]:
        status = _STATUS.get(condition, Status.FAILED)
        if status is Status.INFEASIBLE:
            return condition, Solution(status, bound=np.inf)
        if status in (Status.UNBOUNDED, Status.FAILED):
            return condition, Solution(status)
        if x is None:
            return condition, Solution(Status.FAILED if status is Status.OPTIMAL else status)
        if not self._program.is_discrete:
            bound = self._program.objective(x) if status is Status.OPTIMAL else -np.inf
        elif not (isinstance(bound, int | float) and abs(bound) < _INFINITE):
            # "Optimal" is within a gap of the solver's choice, so without its bound there is none.
            bound = -np.inf
        return condition, Solution(status, x, bound)

    def duals(self, ids: Array) -> Array | None:
        return self._mirror.duals(ids, self._duals) if self._duals is not None else None


class PersistentMaster(_MirrorMaster):
    """Gurobi or HiGHS through ``pyomo.contrib.solver``, told of each change by hand."""

    def __init__(self, program: Program, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(program, name, options)
        self._solver = CurrentFactory(name)
        config = self._solver.config
        config.load_solutions = config.raise_exception_on_nonoptimal_result = False
        for update in list(config.auto_updates):
            config.auto_updates[update] = False
        self._bounds = program.lower, program.upper
        self._loosened: list[Any] = []
        with _solver_call():
            self._solver.set_instance(self._mirror.model)

    def add(self, rows: Rows) -> Array:
        ids = self._mirror.add(rows)
        with _solver_call():
            self._solver.add_constraints(self._mirror.constraints(ids))
        return ids

    def drop(self, ids: Array) -> None:
        constraints = self._mirror.constraints(ids)
        if "gurobi" in self._name and self._program.is_linear and not self._program.is_discrete:
            # Gurobi loses its basis with a binding row, so move the row away and delete it later.
            with _solver_call():
                for row in private.gurobi_rows(self._solver, constraints):
                    row.RHS += (1e6 + 1e3 * abs(row.RHS)) * (-1 if row.Sense == ">" else 1)
            self._loosened += constraints
        else:
            self._delete(constraints)

    def _delete(self, constraints: list[Any]) -> None:
        with _solver_call():
            self._solver.remove_constraints(constraints)
        self._mirror.drop(np.array([constraint.index() for constraint in constraints]))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        changed = np.flatnonzero((lower != self._bounds[0]) | (upper != self._bounds[1]))
        self._bounds = lower, upper
        self._mirror.set_bounds(lower, upper)
        with _solver_call():
            self._solver.update_variables([self._mirror.variables[i] for i in changed])

    def _use(self, objective: Any, other: Any) -> None:
        super()._use(objective, other)
        if "gurobi" in self._name:
            private.forget_objective(self._solver, other)
        self._solver.set_objective(objective)

    def _solve(self, limits: Limits) -> tuple[str, Solution]:
        settings = _settings(self._name, limits, self._options)
        seconds = max(min(_seconds(limits, self._options), 1e9), 1e-3)
        extra = {}
        if "gurobi" in self._name:
            settings = {"QCPDual": int(not self._program.is_discrete), **settings}
            # Gurobi's unit of work is about a second, and it stops even without a point.
            settings = {"WorkLimit": max(min(limits.work, 1e100) / 1000, 1.0), **settings}
            extra["warmstart_discrete_vars"] = limits.start is not None
        elif not self._program.is_discrete:
            # The clock of HiGHS's LP solves runs on from one to the next.
            seconds += private.native_model(self._solver).getRunTime()
            settings = (
                quadratic_settings(self._program.size, len(self._mirror.model.rows)) | settings
            )
        results = self._solver.solve(
            self._mirror.model, solver_options=settings, time_limit=seconds, **extra
        )
        if "gurobi" not in self._name:
            # Pyomo switches it on for each solve, and highspy adds its callbacks each time.
            private.native_model(self._solver).HandleKeyboardInterrupt = False
        x, self._duals = None, None
        if results.solution_status is not current.SolutionStatus.noSolution:
            loader = results.solution_loader
            found = loader.get_vars() if hasattr(loader, "get_vars") else loader.get_primals()
            x = np.array([found.get(v, v.value) for v in self._mirror.variables])
            if results.solution_status is current.SolutionStatus.optimal:
                self._duals = self._read_duals(loader)
        loosened, self._loosened = self._loosened, []
        if loosened:
            still_binding = self._duals is None or any(self._duals[row] for row in loosened)
            self._delete(loosened)
            if still_binding:
                return self._solve(limits)
        condition = results.termination_condition.name
        if condition == "unknown":
            # Pyomo says so of HiGHS's interrupt, and of Gurobi's suboptimal and solution limit.
            native = getattr(private.native_model(self._solver), "getModelStatus", str)()
            if "Interrupt" in str(native):
                condition = "interrupted"
            elif x is not None:
                condition = "feasible"
        return self._solution(condition, x, results.objective_bound)

    def _read_duals(self, loader: Any) -> Any:
        if self._program.is_discrete:
            return None
        try:
            return loader.get_duals()
        except Exception:
            # Gurobi has none for a cone whose KKT system it cannot solve.
            if self._program.is_linear:
                raise
            return None


class ResolvingMaster(_MirrorMaster):
    """Any Pyomo solver, given the whole model anew for each solve."""

    def __init__(self, program: Program, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(program, name, options)
        self._solver = SolverFactory(name)
        self._is_legacy_persistent = name.endswith("_persistent") and name != "scip_persistent"
        if not program.is_discrete and not name.startswith(("scip_", "gurobi_direct_minlp")):
            self._mirror.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def add(self, rows: Rows) -> Array:
        return self._mirror.add(rows)

    def drop(self, ids: Array) -> None:
        self._mirror.drop(ids)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._mirror.set_bounds(lower, upper)

    def _solve(self, limits: Limits) -> tuple[str, Solution]:
        model, self._duals = self._mirror.model, None
        if self._name.startswith("appsi") or self._name == "scip_persistent":
            # A fresh interface also restarts the solver's clock.
            self._solver = SolverFactory(self._name)
        if self._is_legacy_persistent:
            self._solver.set_instance(model)
        keywords: dict[str, Any] = {"options": _settings(self._name, limits, self._options)}
        if math.isfinite(seconds := _seconds(limits, self._options)):
            keywords["timelimit"] = max(math.ceil(seconds), 1)
        with _quiet("pyomo.core", "pyomo.opt", "pyomo.solvers"):
            results = self._solver.solve(model, load_solutions=False, **keywords)
            condition = TerminationCondition(results.solver.termination_condition).name
            x = None
            if len(results.solution) and _STATUS.get(condition) in (Status.OPTIMAL, Status.LIMIT):
                model.solutions.load_from(results)
                x = self._mirror.values()
                self._duals = getattr(model, "dual", None) or None
        return self._solution(condition, x, results.problem.lower_bound)


@contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Hide Pyomo's warnings about a master's status, which are no news about the user's model."""
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.WARNING

    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)
