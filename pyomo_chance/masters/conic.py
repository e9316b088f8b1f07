"""Continuous quadratic and second-order cone programs are solved by Clarabel.

Its interior-point method starts afresh each time, and takes a few dozen iterations whatever the
size. Its word proves nothing: `linearised` turns its duals into linear rows, which can be checked.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.dependencies import attempt_import

from ..algebra.accuracy import broken_rows, is_within_gap, rounded
from ..algebra.arrays import Array, max_by, spans, starts_of, sum_by
from ..algebra.cones import Cones, Squares, squares_in
from ..algebra.formula import Node
from ..algebra.program import Program, Rows, require_usable
from .base import Limits, Master, Solution, Status
from .certificates import dual_bound
from .checked import CURVED_GAP, CheckedMaster
from .ledger import Ledger

clarabel = attempt_import("clarabel")[0]

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.LIMIT,
}
# The gap and the residuals aimed at, which leave room for the recount and for a proof.
_TOLERANCE = 1e-10
# The same for an estimate.
_ROUGH_TOLERANCE = 1e-6
# A solve that stalls within this many times its tolerance still counts.
_STALLING_FACTOR = 1e3
# A variable this close to a bound that holds it, in its units, is put on that bound.
_AT_A_BOUND = 1e-9
# A limit this many units away is left out at first, since it would spoil the solver's scaling.
_FAR_LIMIT = 1e7
# One iteration takes as long as so many of the simplex method.
_SIMPLEX_ITERATIONS = 8
# An entry of the factorisation costs as much as so many of a linear program's matrix.
_ENTRIES_IN_THE_FACTOR = 5


def is_conic(program: Program) -> bool:
    """Whether Clarabel can take this convex program."""
    rows = program.rows
    if program.is_discrete or program.curve is not None:
        return False
    return all(
        np.isinf(rows.lower[i]) and squares_in(curve, program.size) is not None
        for i, curve in rows.curves.items()
    )


class ClarabelMaster(Ledger):
    """`cones` must hold besides the program's rows."""

    def __init__(self, program: Program, cones: Cones | None = None) -> None:
        super().__init__(program)
        self._given = [] if cones is None else [cones]
        self._next_id = len(program.rows)
        self._squares: dict[Node, Squares | None] = {}

    def add(self, rows: Rows) -> Array:
        require_usable("A cut through the scenarios", rows.value)
        ids = self._next_id + np.arange(len(rows))
        self._next_id += len(rows)
        self.record(ids, rows)
        return ids

    def solve(self, limits: Limits) -> Solution:
        program, self._ids = self.current()
        curved = sorted(program.rows.curves)
        own = [self._cone_of(program, i) for i in curved]
        if any(cone is None for cone in own):
            return Solution(Status.FAILED, message="a row is no second-order cone")
        self._cones = Cones.stack([cone for cone in (*own, *self._given) if cone is not None])
        form = _StandardForm(program, self._cones, _FAR_LIMIT)
        solution = form.solve(limits)
        if form.lacks_a_limit(solution):
            form = _StandardForm(program, self._cones, np.inf)
            solution = form.solve(limits)
        self._duals = form.duals[: len(program.rows)]
        self._cone_duals = form.cone_duals
        first = np.cumsum(self._cones.sizes) - self._cones.sizes
        for i, place in zip(curved, first.tolist(), strict=False):
            # A quadratic row's linear part is in the first two rows of its cone.
            squares = self._squares[program.rows.curves[i]]
            lines = 1 if squares is None or squares.linear is None else 2
            self._duals[i] = -self._cone_duals[place : place + lines].sum()
        return solution

    def _cone_of(self, program: Program, i: int) -> Cones | None:
        rows, curve = program.rows, program.rows.curves[i]
        if curve not in self._squares:
            self._squares[curve] = squares_in(curve, program.size)
        if (squares := self._squares[curve]) is None or np.isfinite(rows.lower[i]):
            return None
        own = slice(*np.searchsorted(rows.row, [i, i + 1]))
        slope = sum_by(rows.column[own], rows.value[own], program.size)
        if squares.linear is None:
            block = Rows.stack([Rows.dense(slope, rows.upper[i]), squares.lines])
            return Cones(block, np.array([len(block)]))
        # ||y||^2 <= s is the same as ||(s - c, 2 sqrt(c) y)|| <= s + c, and is exact near s = c.
        slope = slope + squares.linear[:-1]
        limit = rows.upper[i] - squares.linear[-1]
        c = max(abs(limit), float(np.abs(slope) @ np.minimum(program.typical, program.unit))) or 1.0
        ends = Rows.dense(np.array([slope, slope]), np.array([limit + c, limit - c]))
        lines = replace(squares.lines, value=2 * np.sqrt(c) * squares.lines.value)
        return Cones(Rows.stack([ends, lines]), np.array([2 + len(lines)]))

    def duals(self, ids: Array) -> Array:
        return self._duals[np.searchsorted(self._ids, ids)]

    def linearised(self, program: Program) -> tuple[Program, Array]:
        """A relaxation with one linear row for each cone, and the last solve's duals of its rows.

        A cone's slacks have a nonnegative product with any vector of that cone, such as its duals.
        """
        rows, sizes = program.rows, self._cones.sizes
        if not rows.curves:
            return program, self._duals
        group = np.repeat(np.arange(len(sizes)), sizes)
        first = np.cumsum(sizes) - sizes
        weights = np.nan_to_num(self._cone_duals, posinf=0.0, neginf=0.0)
        leading, weights[first] = weights[first], 0.0
        leading = np.maximum(leading, np.sqrt(sum_by(group, weights**2, len(sizes))))
        weights[first] = leading
        cuts = self._cones.rows.summed(group, weights / np.maximum(leading, 1e-300)[group])
        is_linear = ~np.isin(np.arange(len(rows)), list(rows.curves))
        linear = program.with_only(Rows.stack([rows.select(is_linear), cuts]))
        return linear, np.append(self._duals[is_linear], -leading)


class _StandardForm:
    """``A x + s = b`` in the program's units, with s zero, then nonnegative, then in the cones."""

    def __init__(self, program: Program, cones: Cones, far: float) -> None:
        self._program = program
        unit = program.unit
        columns = np.arange(program.size)
        bounds = Rows(columns, columns, np.ones(program.size), program.lower, program.upper)
        rows = self._rows = Rows.stack([program.rows, bounds, cones.rows])
        linear = len(rows) - len(cones.rows)
        sizes = max_by(rows.row, np.abs(rows.value) * unit[rows.column], len(rows))
        group = np.repeat(np.arange(len(cones.sizes)), cones.sizes)
        sizes[linear:] = max_by(group, sizes[linear:], len(cones.sizes))[group]
        sizes[sizes == 0] = 1.0
        is_linear = np.arange(len(rows)) < linear
        is_linear[list(rows.curves)] = False
        # An empty row that holds would leave the program without an interior.
        is_linear &= (np.diff(rows.starts) > 0) | (rows.lower > 0) | (rows.upper < 0)
        is_equal = is_linear & (rows.lower == rows.upper)
        has_upper = is_linear & ~is_equal & (rows.upper < far * sizes)
        has_lower = is_linear & ~is_equal & (rows.lower > -far * sizes)
        self._lacks = is_linear & ~is_equal
        self._lacks &= (np.isfinite(rows.upper) > has_upper) | (np.isfinite(rows.lower) > has_lower)
        parts = [np.flatnonzero(mask) for mask in (is_equal, has_upper, has_lower)]
        parts.append(np.arange(linear, len(rows)))
        self._origin = np.concatenate(parts)
        signs = np.repeat([1.0, 1.0, -1.0, 1.0], [len(part) for part in parts])
        self._factors = signs / sizes[self._origin]
        ends = np.where(signs > 0, rows.upper[self._origin], rows.lower[self._origin])
        self._limits = ends * self._factors
        entry, line = spans(rows.starts, self._origin)
        values = rows.value[entry] * unit[rows.column[entry]] * self._factors[line]
        self._matrix = _by_columns(line, rows.column[entry], values, len(signs), program.size)
        self._inequalities = slice(len(parts[0]), len(signs) - len(cones.rows))
        self._cones = [
            clarabel.ZeroConeT(len(parts[0])),
            clarabel.NonnegativeConeT(len(parts[1]) + len(parts[2])),
            *(clarabel.SecondOrderConeT(size) for size in cones.sizes.tolist()),
        ]
        self._linear = linear

    def _objective(self) -> tuple[Any, Array, float]:
        """The upper half of the Hessian and the costs, both divided by the size that follows."""
        program, unit, quadratic = self._program, self._program.unit, self._program.quadratic
        low = high = np.empty(0, dtype=int)
        cost, values = program.cost * unit, np.empty(0)
        if quadratic is not None:
            low, high = np.sort([quadratic.first, quadratic.second], axis=0)
            values = quadratic.value * unit[low] * unit[high] * np.where(low == high, 2, 1)
        sizes = np.abs(np.append(cost, values[low == high]))
        sizes = np.sort(sizes[sizes > 0])
        size = float(sizes[len(sizes) // 2]) if len(sizes) else 1.0
        return _by_columns(low, high, values / size, program.size, program.size), cost / size, size

    def solve(self, limits: Limits) -> Solution:
        program = self._program
        (hessian, cost, size) = self._objective()
        solver = clarabel.DefaultSolver(
            hessian, cost.tolist(), self._matrix, self._limits.tolist(), self._cones,
            _settings(limits),
        )  # fmt: skip
        found = solver.solve()
        status = _STATUS.get(str(found.status), Status.FAILED)
        solution = Solution(
            status,
            iterations=_SIMPLEX_ITERATIONS * (found.iterations + 1),
            message=f"Clarabel: {found.status}",
            entries=_ENTRIES_IN_THE_FACTOR * solver.get_info().linsolver.nnzL,
        )
        duals, slacks = np.array(found.z), np.array(found.s)
        if status is Status.OPTIMAL:
            # An interior point leaves every row some dual, which would pass for a price.
            own = self._inequalities
            duals[own] *= duals[own] > _AT_A_BOUND**0.5 * slacks[own]
            solution.x = np.array(found.x) * program.unit
            solution.bound = found.obj_val_dual * size
            solution.bound += program.offset
            for bound in (program.lower, program.upper):
                is_at = np.abs(solution.x - bound) <= _AT_A_BOUND * np.minimum(program.unit, 1)
                solution.x[is_at] = bound[is_at]
        elif status is Status.INFEASIBLE:
            solution.bound = np.inf
        self.duals = -size * sum_by(self._origin, duals * self._factors, len(self._rows))
        self.cone_duals = -self.duals[self._linear :]
        return solution

    def lacks_a_limit(self, solution: Solution) -> bool:
        """Whether a far limit that was left out may matter."""
        if not self._lacks.any() or solution.status in (Status.INFEASIBLE, Status.LIMIT):
            return False
        return solution.x is None or bool((self._rows.misses(solution.x)[self._lacks] > 0).any())


def _settings(limits: Limits) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = max(limits.seconds, 0.0)
    tolerance = _ROUGH_TOLERANCE if limits.rough and not limits.prove else _TOLERANCE
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, tolerance)
        setattr(settings, f"reduced_{name}", _STALLING_FACTOR * tolerance)
    return settings


def _by_columns(row: Array, column: Array, value: Array, height: int, width: int) -> Any:
    """What Clarabel reads of a SciPy matrix, whose import would cost more than most solves."""
    cells, cell = np.unique(column * max(height, 1) + row, return_inverse=True)
    columns, rows = np.divmod(cells, max(height, 1))
    return SimpleNamespace(
        shape=(height, width),
        data=sum_by(cell, value, len(cells)).tolist(),
        indices=rows.tolist(),
        indptr=starts_of(columns, width).tolist(),
        has_canonical_format=True,
    )


class ConicMaster(CheckedMaster):
    """Clarabel, with its points and its bounds checked. `linear` makes checked linear masters."""

    def __init__(
        self,
        program: Program,
        reserve: Callable[[Program], Master],
        linear: Callable[[Program], Master],
    ) -> None:
        self._clarabel = ClarabelMaster(program)
        super().__init__(program, self._clarabel, reserve, linear)

    def _needs_a_check(self, first: Solution, limits: Limits) -> bool:
        if limits.prove or first.x is None:
            return limits.prove or first.status is not Status.INFEASIBLE
        program = self.current()[0]
        return not limits.rough and bool(len(broken_rows(program, rounded(program, first.x))))

    def _proved(self, program: Program, ids: Array, solution: Solution, limits: Limits) -> float:
        if self._reserve_answered:
            return super()._proved(program, ids, solution, limits)
        if solution.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            return -np.inf
        (linear, duals) = self._clarabel.linearised(program)
        x = solution.x
        if x is None:
            return np.inf if self._is_proved_infeasible(linear, limits) else -np.inf
        bound = dual_bound(linear, x, duals, self._curvatures)
        if is_within_gap(program, x, bound, CURVED_GAP):
            return bound
        # A free variable needs exact duals, which the simplex method finds under the tangent plane.
        slope = program.cost + (0.0 if program.quadratic is None else program.quadratic.gradient(x))
        flat = replace(linear.with_cost(slope), offset=program.objective(x) - float(slope @ x))
        exact = self._for_certificates(flat).solve(Limits(limits.seconds, prove=True))
        solution.iterations += exact.iterations
        return max(bound, exact.bound) if exact.x is not None else bound
