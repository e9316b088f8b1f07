"""This master calls highspy directly, which solves again ten times faster than through Pyomo."""

import itertools
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.dependencies import attempt_import

from ..algebra.arrays import Array, starts_of
from ..algebra.formula import Quadratic
from ..algebra.program import Program, Rows
from ..errors import OptionError
from .base import Limits, Solution, Status
from .interrupts import held_interrupts

# Loaded on first use, which keeps importing the package quick.
highspy = attempt_import("highspy")[0]

TOLERANCES = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
    "mip_abs_gap": 1e-9,
}

_STATUS = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,
    "kTimeLimit": Status.LIMIT,
    "kIterationLimit": Status.LIMIT,
    "kSolutionLimit": Status.LIMIT,
    "kObjectiveBound": Status.LIMIT,
    "kObjectiveTarget": Status.LIMIT,
    "kInterrupt": Status.INTERRUPTED,
    "kHighsInterrupt": Status.INTERRUPTED,
}
# The settings of the next tries: first the same again, then HiGHS's own tolerances and presolve.
_AFTER_NUMERICAL_TROUBLE: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "on"} | {name: 1e-7 for name in TOLERANCES if "feasibility" in name},
)
# With few integers these take most of the time, and plain branching is two to three times faster.
_FEW_INTEGERS = 120
_DEAR_HEURISTICS = [
    f"mip_heuristic_run_{name}"
    for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
]
# From a good start, a proof is several times faster without them, restarts and long look-aheads.
_FOR_A_PROOF = {
    **dict.fromkeys(_DEAR_HEURISTICS, False),
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 2,
}
# A solve of more entries than this may be long, so it leaves the main thread free for Ctrl-C.
_LONG_SOLVE = 200_000
# HiGHS has no limit on an integer solve's work, but it asks whether to go on at points that do not
# depend on the clock. So many of those checks come at once.
_QUICK_CHECKS = 30
# The later ones come about this much work apart in a small model.
_WORK_OF_A_CHECK = 25
# So many nonzeros add one unit to that work.
_ENTRIES_IN_A_CHECKS_WORK = 150
# Their number and the answer depend on the threads, which would otherwise follow the machine.
_THREADS_FOR_INTEGERS = 2
# Without presolve a proof of infeasibility may never end, so the search for a point is cut short.
_SECONDS_FOR_A_SECOND_LOOK = 0.5
# Parts of an integer solve look at no clock. It is left behind once it is this late.
_SECONDS_OF_GRACE = 0.3
# The waiting thread looks for Ctrl-C and at the clock this often.
_SECONDS_BETWEEN_LOOKS = 0.1
# Earlier incumbents than these are seldom better than what the search has.
_MOST_OTHERS = 6
# The default of 1e-7 moves a quadratic's optimum by more than a certificate allows.
REGULARISATION = {"qp_regularization_value": 1e-12}


def apply_options(highs: Any, options: Mapping[str, Any]) -> None:
    for name, setting in options.items():
        # HiGHS only returns an error code.
        if highs.setOptionValue(name, setting) == highspy.HighsStatus.kError:
            raise OptionError(
                f"solver_options: HiGHS rejects {name}={setting!r}. Check the name and the type."
            )


def require_options(options: Mapping[str, Any]) -> None:
    apply_options(highspy.Highs(), {"output_flag": False, **options})


def quadratic_settings(columns: int, rows: int) -> dict[str, Any]:
    """HiGHS's active-set method can cycle without a look at the clock."""
    return {"qp_iteration_limit": 1000 + 30 * (columns + rows)}


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """HiGHS keeps the pool of a thread's first solve, and refuses any other `threads` after it.

    So a run starts without the caller's pool, and leaves none of its own behind.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class HighsMaster:
    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        self._program, self._options = program, options
        self._is_integer = bool(program.integer.any())
        self._columns = np.arange(program.size, dtype=np.int32)
        highs = self._highs = highspy.Highs()
        own: dict[str, Any] = {"output_flag": False, "presolve": "off"}
        if self._is_integer:
            own |= {"presolve": "choose", "threads": _THREADS_FOR_INTEGERS}
        apply_options(highs, {**own, **TOLERANCES, **options})
        if self._is_integer and program.integer.sum() <= _FEW_INTEGERS:
            # Releases that lack one of these ignore it.
            for name in set(_DEAR_HEURISTICS) - set(options):
                highs.setOptionValue(name, False)
        highs.addVars(program.size, program.lower, program.upper)
        highs.changeColsCost(program.size, self._columns, program.cost)
        highs.changeObjectiveOffset(program.offset)
        if self._is_integer:
            kinds = program.integer.astype(np.uint8)
            highs.changeColsIntegrality(program.size, self._columns, kinds)
        if program.quadratic is not None:
            self._pass_hessian(program.quadratic)
            for name in REGULARISATION.keys() - options.keys():
                highs.setOptionValue(name, REGULARISATION[name])
        # The id of each row in HiGHS, ascending, and the dropped ones that are still there.
        self._ids = np.empty(0, dtype=int)
        self._dropped: list[Array] = []
        self._dropped_count = self._next_id = self._entries = 0
        self._row_duals: Array | None = None
        self._most_checks = self._deadline = np.inf
        self._needs_point = True
        self._incumbents: list[Any] = []
        self.add(program.rows)

    def _pass_hessian(self, quadratic: Quadratic) -> None:
        size = self._program.size
        low = np.minimum(quadratic.first, quadratic.second)
        high = np.maximum(quadratic.first, quadratic.second)
        cells, cell = np.unique(low * size + high, return_inverse=True)
        values = np.bincount(cell, quadratic.value * np.where(low == high, 2, 1))
        starts = starts_of(cells // size, size).astype(np.int32)
        rows = (cells % size).astype(np.int32)
        triangular = highspy.HessianFormat.kTriangular
        self._highs.passHessian(size, len(cells), int(triangular), starts, rows, values)

    def add(self, rows: Rows) -> Array:
        starts = rows.starts[:-1].astype(np.int32)
        columns = rows.column.astype(np.int32)
        sizes = np.abs(rows.value)
        if ((sizes <= 1e-9) & (sizes > 1e-12)).any():
            # By default HiGHS would take these entries for zeros.
            self._highs.setOptionValue("small_matrix_value", 1e-12)
        status = self._highs.addRows(
            len(rows), rows.lower, rows.upper, len(columns), starts, columns, rows.value
        )
        if status == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS rejected a row")
        ids = np.arange(self._next_id, self._next_id + len(rows))
        self._ids, self._next_id = np.concatenate([self._ids, ids]), self._next_id + len(rows)
        self._entries += len(columns)
        return ids

    def drop(self, ids: Array) -> None:
        # Deleting a binding row would break the basis, so free it now and delete it once slack.
        for place in np.searchsorted(self._ids, ids).tolist():
            self._highs.changeRowBounds(place, -np.inf, np.inf)
        self._dropped.append(ids)
        self._dropped_count += len(ids)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(lower), self._columns, lower, upper)

    def solve(self, limits: Limits) -> Solution:
        highs = self._highs
        deadline = time.perf_counter() + limits.seconds
        self._deadline = deadline
        if self._program.quadratic is not None or self._is_integer:
            self._delete_dropped()
        if self._is_integer:
            settings = {"mip_rel_gap": limits.gap, "mip_max_nodes": limits.nodes or 2**31 - 1}
            settings["mip_improving_solution_save"] = True
            check = _WORK_OF_A_CHECK + highs.getNumNz() / _ENTRIES_IN_A_CHECKS_WORK
            self._most_checks = _QUICK_CHECKS + limits.work / check
            self._needs_point = not limits.is_for_the_bound
            apply_options(highs, {**settings, **self._options})
            for name in _FOR_A_PROOF.keys() - self._options.keys() if limits.trusts_start else ():
                highs.setOptionValue(name, _FOR_A_PROOF[name])
            if limits.start is not None:
                highs.setSolution(len(limits.start), self._columns, limits.start)
        elif self._program.quadratic is not None:
            settings = quadratic_settings(self._program.size, len(self._ids))
            apply_options(highs, {**settings, **self._options})
        status = self._run(deadline)
        for settings in _AFTER_NUMERICAL_TROUBLE:
            if status not in _STATUS:
                status = self._run_afresh(deadline, settings)
        if status == "kInfeasible" and self._is_integer and limits.prove:
            status = self._check_presolve(deadline)
        if status == "kUnboundedOrInfeasible":
            without_cost = self._run_without_cost(deadline)
            if without_cost == "kInfeasible":
                return Solution(Status.INFEASIBLE, bound=np.inf)
            if without_cost == "kInterrupt":
                return Solution(Status.INTERRUPTED)
        if self._highs is not highs:
            *others, x = self._incumbents or [None]
            message = "HiGHS ran past its time limit"
            stopped = Status.INTERRUPTED if status == "kInterrupt" else Status.LIMIT
            return Solution(stopped, x, message=message, others=tuple(others))
        solution = self._solution(status)
        if self._dropped_count > 8 + len(self._ids) // 5:
            self._delete_dropped()
        return solution

    def _run(self, deadline: float) -> str:
        highs = self._highs
        seconds = min(deadline - time.perf_counter(), float(self._options.get("time_limit", "inf")))
        # The clock of LP solves runs on from one to the next, and that of integer solves does not.
        spent = 0.0 if self._is_integer else highs.getRunTime()
        highs.setOptionValue("time_limit", max(seconds, 1e-3) + spent)
        if self._is_integer or self._entries > _LONG_SOLVE:
            self._entries = 0
            with held_interrupts() as interrupts:
                is_left_behind = self._run_in_a_thread(interrupts)
            if interrupts and not self._is_integer:
                # Only an integer solve has a point worth keeping.
                raise interrupts[0]
            if interrupts:
                return "kInterrupt"
            if is_left_behind:
                return "kTimeLimit"
        else:
            highs.run()
        status = str(highs.getModelStatus().name)
        return "kIterationLimit" if status == "kInterrupt" else status

    def _run_in_a_thread(self, interrupts: list[KeyboardInterrupt]) -> bool:
        """Run so that Ctrl-C and the clock can end the wait. Say whether the solve is left behind.

        A solve that is left behind stops at its next check. A copy of the model takes its place.
        """
        highs = self._highs
        abandoned = threading.Event()
        done = threading.Event()
        errors: list[BaseException] = []
        incumbents: list[Array] = []
        checks = itertools.count()
        most_checks = self._most_checks
        needs_point = self._needs_point
        may_leave = self._is_integer and self._deadline < np.inf
        spare = (highs.getOptions(), highs.getLp()) if may_leave else None

        def poll(event: Any) -> None:
            is_spent = next(checks) > most_checks
            may_stop = is_spent and (not needs_point or event.data_out.mip_primal_bound < np.inf)
            event.interrupt(bool(interrupts) or abandoned.is_set() or may_stop)

        def keep(event: Any) -> None:
            incumbents[:] = [*incumbents[-_MOST_OTHERS:], np.array(event.data_out.mip_solution)]

        def run() -> None:
            try:
                highs.run()
            except BaseException as error:
                errors.append(error)
            finally:
                done.set()

        hooks = [(highs.cbMipInterrupt if self._is_integer else highs.cbSimplexInterrupt, poll)]
        hooks += [(highs.cbMipImprovingSolution, keep)] if may_leave else []
        for hook, callback in hooks:
            hook.subscribe(callback)
        # Python must outlive a solve that was left behind, which still calls back.
        threading.Thread(target=run, daemon=not may_leave).start()
        latest = max(self._deadline, time.perf_counter()) + _SECONDS_OF_GRACE
        while not done.is_set():
            if spare is not None and time.perf_counter() > latest:
                abandoned.set()
                self._highs = highspy.Highs()
                self._incumbents = list(incumbents)
                self._highs.passOptions(spare[0])
                self._highs.passModel(spare[1])
                return True
            try:
                done.wait(_SECONDS_BETWEEN_LOOKS)
            except KeyboardInterrupt as interrupt:
                # The handler of another signal, such as SIGTERM, may raise it too.
                interrupts.append(interrupt)
        for hook, callback in hooks:
            hook.unsubscribe(callback)
        if errors:
            raise errors[0]
        return False

    def _run_afresh(self, deadline: float, settings: Mapping[str, Any]) -> str:
        """Run from nothing. The settings hold for this run, where the user has not set them."""
        settings = {name: settings[name] for name in settings.keys() - self._options.keys()}
        before = {name: self._highs.getOptionValue(name)[1] for name in settings}
        apply_options(self._highs, settings)
        self._highs.clearSolver()
        status = self._run(deadline)
        apply_options(self._highs, before)
        return status

    def _check_presolve(self, deadline: float) -> str:
        """Presolve has called feasible integer programs infeasible, and leaves no certificate."""
        highs = self._highs
        if "presolve" in self._options or highs.getOptionValue("presolve")[1] == "off":
            return "kInfeasible"
        soon = min(deadline, time.perf_counter() + _SECONDS_FOR_A_SECOND_LOOK)
        status = self._run_afresh(soon, {"presolve": "off"})
        if self._highs is not highs:
            return status
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return status if status == "kInterrupt" else "kInfeasible"
        # Presolve was wrong about this program, so it stays off.
        highs.setOptionValue("presolve", "off")
        return self._run(deadline) if status == "kTimeLimit" else status

    def _run_without_cost(self, deadline: float) -> str:
        size = self._program.size
        self._highs.changeColsCost(size, self._columns, np.zeros(size))
        status = self._run(deadline)
        self._highs.changeColsCost(size, self._columns, self._program.cost)
        return status

    def _solution(self, model_status: str) -> Solution:
        highs = self._highs
        status = _STATUS.get(model_status, Status.FAILED)
        info = highs.getInfo()
        iterations = max(info.simplex_iteration_count, 0) + max(info.qp_iteration_count, 0)
        solution = Solution(status, iterations=iterations, entries=highs.getNumNz())
        self._values, self._solved_ids, self._row_duals = highs.getSolution(), self._ids, None
        stopped = status in (Status.LIMIT, Status.INTERRUPTED)
        if self._is_integer and (stopped or status is Status.OPTIMAL):
            solution.bound = info.mip_dual_bound if info.valid else -np.inf
            saved = highs.getSavedMipSolutions()[-_MOST_OTHERS - 1 : -1]
            solution.others = tuple(np.array(each.col_value) for each in saved)
        elif status is Status.OPTIMAL:
            solution.bound = info.objective_function_value
        elif status is Status.INFEASIBLE:
            solution.bound = np.inf
        if status is Status.OPTIMAL or (stopped and info.primal_solution_status == 2):
            solution.x = np.array(self._values.col_value)
        if status is not Status.OPTIMAL:
            solution.message = f"HiGHS: {model_status[1:]}"
        return solution

    def _delete_dropped(self) -> None:
        if self._dropped_count:
            places = np.sort(np.searchsorted(self._ids, np.concatenate(self._dropped)))
            self._highs.deleteRows(len(places), places.astype(np.int32))
            self._ids = np.delete(self._ids, places)
        self._dropped, self._dropped_count = [], 0

    def duals(self, ids: Array) -> Array | None:
        if self._is_integer or not self._values.dual_valid:
            return None
        if self._row_duals is None:
            self._row_duals = np.array(self._values.row_dual)
        return self._row_duals[np.searchsorted(self._solved_ids, ids)]
