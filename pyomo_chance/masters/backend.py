"""The backend chooses and stacks masters, from a solver's name and a problem's structure."""

import copy
import importlib
import importlib.util
import shutil
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.opt import SolverFactory

from ..algebra.cones import has_cone_rows, with_split_cones
from ..algebra.program import Program, Rows
from ..algebra.tightening import without_loose_bounds
from ..algebra.units import balanced_units
from ..errors import OptionError, SolverError
from ..scenarios.problem import Problem
from .base import Master
from .checked import CheckedMaster
from .conic import ConicMaster, is_conic
from .highs import HighsMaster, require_options
from .integer import IntegerMaster
from .local import LocalMaster
from .outer import IntegerOuterMaster, LiftedMaster, OuterMaster, with_linear_objective
from .scaled import ScaledMaster
from .through_pyomo import PYOMO_LOCK, PersistentMaster, ResolvingMaster, limits_nodes

_PERSISTENT = {
    "gurobi": "gurobi_persistent",
    "gurobi_persistent": "gurobi_persistent",
    "highs_persistent": "highs",
}
# Parts of the names of solvers that take no general nonlinear rows, or no integers.
_LINEAR = ("highs", "cbc", "glpk", "cplex", "mosek", "xpress")
_CONTINUOUS = ("ipopt", "pounce", "conopt", "minos", "snopt")
# Parts of the names of options with which a solver cuts off, drops or overlooks better points.
_CUTTING_OFF = (
    *("cutoff", "objective_bound", "objective_target", "objlim", "uppercut", "increment"),
    *("infinite_", "small_matrix", "dual_feas", "dualfeas", "optimalitytol"),
)
# HiGHS solves a quadratic program of up to so many columns quickly, and its answers lie exactly on
# their binding rows, which guides the search better. It has been seen to stall from 142 on.
_FEW_COLUMNS = 120


class Backend:
    """Makes masters for one problem and for those derived from it."""

    def __init__(self, name: str, options: Mapping[str, Any], problem: Problem) -> None:
        self.name, self._options = name, options
        self._has_curves = problem.has_curves
        self._is_convex = problem.nonconvex is None
        self._adds_curves = _adds_curves(problem)
        self._is_linear_solver = any(part in name for part in _LINEAR)
        self.takes_integers = not any(part in name for part in _CONTINUOUS)
        # A local search over integers has no nodes, so a limit on them would not keep it short.
        self.limits_nodes = limits_nodes(name) and not self.solves_locally(problem)
        self.needs_tangents = self._is_linear_solver or "gurobi" in name
        self.takes_cones = "gurobi" in name or not self._is_linear_solver
        self.gives_duals = not name.startswith("scip") and (self._is_convex or "gurobi" not in name)
        self._is_trusted = not any(part in key.lower() for key in options for part in _CUTTING_OFF)
        self._require_available()
        if problem.stage is not None:
            self.require_exact(problem, "A model with recourse")
        if problem.program.ordered_sets and "highs" in name:
            raise SolverError(
                'HiGHS takes no SOSConstraint. Use solver="gurobi" or "scip_direct", or state it '
                "with binary variables."
            )

    def solves_locally(self, problem: Problem) -> bool:
        """Whether nonconvex rows are left to a local search, since the solver is a linear one."""
        is_curved = problem.has_curves or problem.program.quadratic is not None
        return self._is_linear_solver and problem.nonconvex is not None and is_curved

    def require_exact(self, problem: Problem, subject: str) -> None:
        """For what a local search cannot do."""
        if self.solves_locally(problem):
            raise SolverError(
                f"{subject} needs convex rows on {self.name}, and {problem.nonconvex} is not known "
                'to be convex. Use solver="gurobi" or "scip_direct" (pip install pyscipopt); or '
                "bound its variables, if that makes it convex."
            )

    def _require_available(self) -> None:
        name = self.name
        if "highs" in name and name in ("highs", *_PERSISTENT):
            require_options(self._options)
            return
        if name == "asm":
            raise OptionError('solver= names the solver underneath, such as "highs", not "asm".')
        if name == "pounce" and importlib.util.find_spec("pyomo_pounce"):
            _register_pounce()
        # An unused persistent interface would release Gurobi's shared environment once too often.
        registered = "gurobi_direct_v2" if name in _PERSISTENT else name
        with PYOMO_LOCK:
            known = registered in SolverFactory or _is_on_path(name)
            # Kept, so that a licence is not given back and taken again between masters.
            self._probe = SolverFactory(registered) if known else None
            if self._probe is not None and self._probe.available(exception_flag=False):
                if "gurobi" in name:
                    _require_gurobi_parameters(self._options)
                return
        remedy = "pip install gurobipy" if "gurobi" in name else "check its name and install it"
        raise SolverError(
            f'The solver "{name}" is not available to Pyomo: {remedy}, or use solver="highs".'
        )

    def fitted_to(self, problem: Problem) -> "Backend":
        """The same solver, for another form of the problem."""
        backend = copy.copy(self)
        backend._has_curves = problem.has_curves
        backend._adds_curves = _adds_curves(problem)
        return backend

    def master(self, program: Program, cones: bool = False) -> Master:
        """`cones` says that the nonlinear rows are quadratic cones, to be passed as they are."""
        if program.is_discrete and not self.takes_integers:
            raise SolverError(
                f'The solver "{self.name}" takes no integer variables, which this model or method '
                'needs. Use solver="highs", "gurobi" or "scip_direct".'
            )
        if not self._is_convex and self._is_linear_solver:
            is_curved = self._has_curves or not program.is_linear
            return LocalMaster(program, self.linear_master) if is_curved else self._checked(program)
        if self._suits_clarabel(program):
            return _on_clarabel(program)
        if has_cone_rows(program):
            return LiftedMaster(program, self.master, with_split_cones)
        curved = self._has_curves or bool(program.rows.curves)
        by_tangents = self.needs_tangents
        if not self._is_convex or (cones and not self._has_curves):
            return self._unchecked(program, curved)
        if not by_tangents and curved:
            return self._nonlinear(program)
        if program.curve is not None:
            return LiftedMaster(program, self._with_tangents)
        direct = self._with_tangents if curved else self._checked
        takes_squares = not by_tangents or "gurobi" in self.name or "cplex" in self.name
        if program.quadratic is None or takes_squares:
            return direct(program)
        if program.is_discrete or curved or self.name not in ("highs", "highs_persistent"):
            return LiftedMaster(program, self._with_tangents)
        return direct(program)

    def linear_master(self, program: Program) -> Master:
        """For a linear program to which no curve will be added, and whose answer proves nothing."""
        return ScaledMaster(program, self._plain, curved=False)

    def _suits_clarabel(self, program: Program) -> bool:
        if self.name != "highs" or not self._is_convex or self._adds_curves:
            return False
        is_large = program.quadratic is not None and program.size > _FEW_COLUMNS
        return (is_large or bool(program.rows.curves)) and is_conic(program)

    def _with_tangents(self, program: Program) -> Master:
        return (IntegerOuterMaster if program.is_discrete else OuterMaster)(program, self._checked)

    def _checked(self, program: Program) -> Master:
        """For linear rows, and an objective that the solver takes."""
        scaled = partial(ScaledMaster, make=self._plain, curved=False)
        if program.is_discrete:
            return IntegerMaster(program, scaled, self._checked, self._is_trusted)
        reserve = _rebalanced if program.quadratic is None else _on_clarabel
        return CheckedMaster(program, scaled(program), reserve, _on_highs)

    def _nonlinear(self, program: Program) -> Master:
        """For convex curves, on a solver that takes them."""

        def scaled(part: Program) -> Master:
            return ScaledMaster(without_loose_bounds(part), self._plain, curved=True)

        if program.is_discrete:
            return IntegerMaster(program, scaled, self._nonlinear, self._is_trusted)
        if program.is_linear:
            return self._checked(program)
        return CheckedMaster(program, scaled(program), _by_tangents, _on_highs)

    def _unchecked(self, program: Program, curved: bool) -> Master:
        """For what no tangent approximates: nonconvex curves, and cones in quadratic form."""
        scaled = partial(ScaledMaster, make=self._plain, curved=curved)
        if program.is_discrete:
            return IntegerMaster(program, scaled, scaled, self._is_trusted)
        return scaled(program)

    def _plain(self, program: Program) -> Master:
        if self.name == "highs":
            return HighsMaster(program, self._options)
        if "gurobi" in self.name and not self._is_convex:
            return ResolvingMaster(program, "gurobi_direct_minlp", self._options)
        if self.name in _PERSISTENT:
            return PersistentMaster(program, _PERSISTENT[self.name], self._options)
        return ResolvingMaster(program, self.name, self._options)


def _on_highs(program: Program, **options: Any) -> Master:
    return ScaledMaster(program, partial(HighsMaster, options=options), curved=False)


def _rebalanced(program: Program) -> Master:
    """A linear program in other units and with presolve, so that it takes another path."""
    return _on_highs(replace(program, unit=balanced_units(program)), presolve="on")


def _by_simplex(program: Program) -> Master:
    return CheckedMaster(program, _on_highs(program), _rebalanced, _on_highs)


def _by_tangents(program: Program) -> Master:
    """A convex program on HiGHS's simplex method, whose bounds have certificates."""

    def lift(curved: Program) -> Program:
        return with_linear_objective(with_split_cones(curved))

    return LiftedMaster(program, partial(OuterMaster, make=_by_simplex), lift)


def _on_clarabel(program: Program) -> Master:
    return ConicMaster(program, _by_tangents, _by_simplex)


def _adds_curves(problem: Problem) -> bool:
    """Whether the rows that its scenarios add to a master may be nonlinear."""
    flat = problem.program.with_cost(problem.program.cost).with_only(Rows.empty())
    return problem.with_program(flat).has_curves


def _require_gurobi_parameters(options: Mapping[str, Any]) -> None:
    """Gurobi only prints a warning about a name that it does not know."""
    if options and importlib.util.find_spec("gurobipy"):
        known = {name.lower() for name in dir(importlib.import_module("gurobipy").GRB.Param)}
        for name in options:
            if name.replace("_", "").lower() not in known:
                raise OptionError(
                    f"solver_options: Gurobi has no parameter {name}. Check the name."
                )


def _register_pounce() -> None:
    """Importing its plugin makes the solver known to Pyomo."""
    try:
        importlib.import_module("pyomo_pounce")
    except ImportError as error:
        raise SolverError(
            f'The solver "pounce" is installed, but its plugin cannot be imported: {error}. '
            'Install the same release of pyomo-pounce and pounce-solver, or use solver="highs".'
        ) from error


def _is_on_path(name: str) -> bool:
    """Pyomo runs any AMPL solver that it finds as an executable."""

    return shutil.which(name) is not None
