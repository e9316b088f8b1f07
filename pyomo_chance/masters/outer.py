"""Outer approximation lets a linear solver take convex nonlinear rows and objectives.

A convex row lies above its tangents, so ``g(y) + g'(y) (x - y) <= 0`` is valid for any y. Tangents
are added at the solver's answers until the rows hold. With integers, each choice of them is first
solved as a continuous problem, whose tangents then go to the integer solver.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import is_within_gap
from ..algebra.arrays import Array
from ..algebra.curvature import PROVED
from ..algebra.formula import Node, variable
from ..algebra.program import Program, Rows
from .base import Limits, Master, Solution, Status
from .steady import SteadyCuts
from .tangents import cuts_at

# Tangents that have not closed in after this many rounds never will.
_MOST_ROUNDS = 5_000
# An estimate gets this many rounds.
_ROUGH_ROUNDS = 2
# Objectives that differ by less than this share are the same.
_SAME_OBJECTIVE = 1e-12
# The mean of this many of the latest answers is tried, since earlier ones miss by more.
_ANSWERS_IN_A_MEAN = 20
# Finding and adding a round's tangents takes as long as so many iterations.
_ITERATIONS_OF_A_ROUND = 55
# A missing bound is put so many typical sizes away, try by try.
_RADII = (1e2, 1e4, 1e7)
# A solve with a node limit tries this many choices of integers, and more while none is feasible.
_FEW_CHOICES = 3


def with_linear_objective(program: Program) -> Program:
    """The same program, with new variables that lie above the objective's nonlinear terms."""
    size = program.size
    if program.curve is not None:
        row = Rows.empty(1).plus(size, -1.0)
        row.curves[0] = program.curve
        lifted = program.with_columns(1, -np.inf, np.inf).with_rows(row)
        return replace(lifted, cost=np.append(program.cost, 1.0), curve=None)
    if program.quadratic is None:
        return program
    # As a sum of squares of new variables y, each square is approximated on its own.
    used, matrix = program.quadratic.matrix()
    # On a unit diagonal, a heavy term does not hide a light one.
    root = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    keep = values > PROVED * values[-1]
    terms = np.diag(matrix) * np.minimum(program.typical, program.unit)[used] ** 2
    count = int(keep.sum())
    cost = float(np.quantile(terms[terms > 0], 0.5, method="lower"))
    factor = np.zeros((count, size))
    factor[:, used] = (vectors[:, keep] * np.sqrt(values[keep] / cost)).T * root
    y = size + np.arange(count)
    squares = Rows.empty(count).plus(y + count, -1.0)
    squares.curves.update((i, Node("power", (variable(y[i]),), 2.0)) for i in range(count))
    lifted = program.with_columns(count, -np.inf, np.inf).with_columns(count, 0.0, np.inf)
    lifted = lifted.with_rows(Rows.dense(factor, 0.0).plus(y, -1.0).equalities(), squares)
    costs = np.concatenate([program.cost, np.zeros(count), np.full(count, cost)])
    return replace(lifted, cost=costs, quadratic=None)


def _without_curves(rows: Rows) -> Rows:
    """Nonlinear rows become rows without limits, which keeps their ids."""
    if not rows.curves:
        return rows
    lower, upper = rows.lower.copy(), rows.upper.copy()
    lower[list(rows.curves)] = -np.inf
    upper[list(rows.curves)] = np.inf
    return replace(rows, lower=lower, upper=upper, curves={})


class OuterMaster:
    """For continuous programs. `program` must have a linear or quadratic objective."""

    def __init__(self, program: Program, make: Callable[[Program], Master]) -> None:
        self._program = program
        self._inner = make(program.with_only(_without_curves(program.rows)))
        # The nonlinear rows, and their ids.
        self._curved = Rows.empty()
        self._curved_ids = np.empty(0, dtype=int)
        # By its id: each tangent's batch, its place there, and the id of its nonlinear row.
        self.tangents: dict[int, tuple[Rows, int, int]] = {}
        # The latest answers, as long as they have had the same objective.
        self._ties: list[Array] = []
        self._register(program.rows, np.arange(len(program.rows)))

    def _register(self, rows: Rows, ids: Array) -> None:
        if rows.curves:
            is_curved = np.isin(np.arange(len(rows)), list(rows.curves))
            self._curved = Rows.stack([self._curved, rows.select(is_curved)])
            self._curved_ids = np.append(self._curved_ids, ids[is_curved])

    def add(self, rows: Rows) -> Array:
        ids = self._inner.add(_without_curves(rows))
        self._register(rows, ids)
        return ids

    def drop(self, ids: Array) -> None:
        stays = ~np.isin(self._curved_ids, ids)
        gone = set(ids.tolist())
        self._curved, self._curved_ids = self._curved.select(stays), self._curved_ids[stays]
        self._drop_tangents([i for i, (_, _, owner) in self.tangents.items() if owner in gone])
        self._inner.drop(ids)

    def _drop_tangents(self, ids: list[int]) -> None:
        for i in ids:
            del self.tangents[i]
        self._inner.drop(np.array(ids, dtype=int))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._program = replace(self._program, lower=lower, upper=upper)
        self._inner.set_bounds(lower, upper)

    def cut_off(self, x: Array) -> list[int]:
        """Add a tangent for each row that x violates, and return their ids."""
        program = self._program
        x = np.clip(x, program.lower, program.upper)
        amounts = np.maximum(np.abs(x), np.minimum(program.typical, program.unit))
        return self._add_tangents(*cuts_at(self._curved, x, amounts))

    def _add_tangents(self, cuts: Rows, places: Array) -> list[int]:
        if not len(cuts):
            return []
        ids = self._inner.add(cuts).tolist()
        owners = self._curved_ids[places].tolist()
        self.tangents.update((i, (cuts, place, owners[place])) for place, i in enumerate(ids))
        return ids

    def solve(self, limits: Limits) -> Solution:
        deadline = time.perf_counter() + limits.seconds
        if len(self.tangents) > 50 + 6 * (self._program.size + len(self._curved)):
            self._drop_tangents(list(self.tangents)[: len(self.tangents) // 2])
        radii = list(_RADII)
        previous = None
        iterations = 0.0
        proving = False
        self._ties, steady = [], SteadyCuts(self._curved, self._program.size)
        for rounds in range(1, _MOST_ROUNDS):
            seconds = deadline - time.perf_counter()
            if seconds <= 0:
                return Solution(Status.LIMIT)
            # Only the last of the linear programs needs a proof.
            solution = self._inner.solve(replace(limits, seconds=seconds, prove=proving))
            iterations += solution.iterations + _ITERATIONS_OF_A_ROUND + len(self._curved) / 2
            solution.iterations = iterations
            if solution.status is Status.UNBOUNDED and len(self._curved):
                # Too few tangents, perhaps: look for more in ever larger boxes.
                while radii and not self._cut_in_box(radii[0], deadline):
                    radii.pop(0)
                if radii or time.perf_counter() >= deadline:
                    continue
            x = solution.x = solution.x if solution.status is Status.OPTIMAL else None
            if limits.rough and not limits.prove and rounds >= _ROUGH_ROUNDS:
                return solution
            inside = None if x is None else self._mean_of_ties(x)
            solution.x = x if inside is None else inside
            # An answer that stays put is as close as the solver's tolerance gets.
            is_stuck = x is not None and previous is not None and np.array_equal(previous, x)
            is_done = inside is not None or is_stuck
            if x is None or is_done or not (self._add_tangents(*steady.at(x)) or self.cut_off(x)):
                if proving or not limits.prove:
                    return solution
                proving = True
            previous = x
        return Solution(Status.FAILED, message="outer approximation did not converge")

    def _cut_in_box(self, radius: float, deadline: float) -> bool:
        self._inner.set_bounds(*self._program.box(radius))
        x = self._inner.solve(Limits(deadline - time.perf_counter())).x
        self._inner.set_bounds(self._program.lower, self._program.upper)
        return x is not None and self._mean_of_ties(x) is None and bool(self.cut_off(x))

    def _mean_of_ties(self, x: Array) -> Array | None:
        """The mean of the answers that tie with x, if it meets the nonlinear rows.

        Where those rows do not affect the objective, the solver's vertices wander along their
        boundary for ever. Their mean is as good, and soon lies inside.
        """
        value = self._program.objective(x)
        change = abs(value - self._program.objective(self._ties[-1])) if self._ties else np.inf
        kept = (
            self._ties[1 - _ANSWERS_IN_A_MEAN :] if change <= _SAME_OBJECTIVE * abs(value) else []
        )
        self._ties = [*kept, x]
        mean = np.mean(self._ties, axis=0)
        return mean if kept and (self._curved.misses(mean) <= 0).all() else None

    def binding_tangents(self) -> list[int]:
        ids = np.array(list(self.tangents), dtype=int)
        duals = self._inner.duals(ids)
        return (ids if duals is None else ids[duals != 0]).tolist()

    def duals(self, ids: Array) -> Array | None:
        """A nonlinear row's dual is the sum over its tangents."""
        duals = self._inner.duals(ids)
        if duals is None or not self.tangents:
            return duals
        of_tangents = self._inner.duals(np.array(list(self.tangents)))
        assert of_tangents is not None
        totals: dict[int, float] = {}
        for (_, _, owner), dual in zip(self.tangents.values(), of_tangents, strict=True):
            totals[owner] = totals.get(owner, 0.0) + dual
        return duals + np.array([totals.get(i, 0.0) for i in ids.tolist()])


class IntegerOuterMaster:
    """For programs with integers. `program` must have a linear or quadratic objective."""

    def __init__(self, program: Program, make: Callable[[Program], Master]) -> None:
        self._program = program
        self._integer = make(program.with_only(_without_curves(program.rows)))
        self._smooth = OuterMaster(program.relaxed(), make)
        # By id in the continuous master: a row's id in the integer one, and its tangents there.
        self._twin: dict[int, int] = {}
        self._copies: dict[int, list[int]] = {}
        self._copied: set[int] = set()

    def add(self, rows: Rows) -> Array:
        ids = self._smooth.add(rows)
        twins = self._integer.add(_without_curves(rows))
        self._twin.update(zip(ids.tolist(), twins.tolist(), strict=True))
        return ids

    def drop(self, ids: Array) -> None:
        self._smooth.drop(ids)
        for i in ids.tolist():
            self._integer.drop(np.array([self._twin.pop(i), *self._copies.pop(i, [])]))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._program = replace(self._program, lower=lower, upper=upper)
        self._integer.set_bounds(lower, upper)

    def _solve_smooth(self, program: Program, limits: Limits) -> Solution:
        self._smooth.set_bounds(program.lower, program.upper)
        solution = self._smooth.solve(Limits(limits.seconds, prove=limits.prove))
        solved = solution.status is Status.OPTIMAL
        self._copy(self._smooth.binding_tangents() if solved else list(self._smooth.tangents))
        return solution

    def _copy(self, tangents: list[int]) -> None:
        cuts = [self._smooth.tangents[i] for i in tangents if i not in self._copied]
        self._copied.update(tangents)
        rows = [batch.select(np.arange(len(batch)) == place) for batch, place, _ in cuts]
        ids = self._integer.add(Rows.stack(rows))
        for i, (_, _, owner) in zip(ids.tolist(), cuts, strict=True):
            self._copies.setdefault(owner, []).append(i)

    def solve(self, limits: Limits) -> Solution:
        program = self._program
        deadline = time.perf_counter() + limits.seconds

        def left() -> Limits:
            return replace(limits, seconds=deadline - time.perf_counter(), start=best.x)

        best = Solution(Status.LIMIT)
        best_value = np.inf
        tried = set()
        root = self._solve_smooth(program, left())
        if root.status is not Status.OPTIMAL:
            return root
        best.bound, best.iterations, x = root.bound, root.iterations, limits.start
        while True:
            if x is not None:
                x = np.where(program.integer, np.round(x), x)
                choice = program.with_integers_at(x)
                key = (choice.lower + 0.0).tobytes() + (choice.upper + 0.0).tobytes()
                if key in tried:
                    # Its tangents are in place, so nothing else can be better.
                    status = Status.FAILED if best.x is None else Status.OPTIMAL
                    return replace(best, status=status, message="its integer choices repeat")
                tried.add(key)
                smooth = self._solve_smooth(choice, replace(left(), prove=False))
                best.iterations += smooth.iterations
                if smooth.x is not None and program.objective(smooth.x) < best_value:
                    best.x, best_value = smooth.x, program.objective(smooth.x)
            if best.x is not None and is_within_gap(program, best.x, best.bound, limits.gap):
                return replace(best, status=Status.OPTIMAL)
            if limits.nodes is not None and len(tried) > _FEW_CHOICES * (
                1 if best.x is not None else 10
            ):
                return best
            if time.perf_counter() >= deadline:
                return best
            solution = self._integer.solve(left())
            best.bound = max(best.bound, min(solution.bound, best_value))
            best.iterations += solution.iterations + 300
            if solution.status is Status.INFEASIBLE and best.x is not None:
                return replace(best, status=Status.OPTIMAL)
            is_last = solution.status is not Status.OPTIMAL and (
                best.x is not None or limits.nodes is None
            )
            if is_last or solution.x is None or solution.status is Status.INTERRUPTED:
                return replace(best, status=solution.status, message=solution.message)
            x = solution.x
            self._copy(self._smooth.cut_off(x))

    def duals(self, ids: Array) -> Array | None:
        return None


class LiftedMaster:
    """Hides the columns that `lift` adds."""

    def __init__(
        self,
        program: Program,
        make: Callable[[Program], Master],
        lift: Callable[[Program], Program] = with_linear_objective,
    ) -> None:
        self._size, self._lifted = program.size, lift(program)
        self._inner = make(self._lifted)
        self.add, self.drop, self.duals = self._inner.add, self._inner.drop, self._inner.duals

    def set_bounds(self, lower: Array, upper: Array) -> None:
        lifted, size = self._lifted, self._size
        self._inner.set_bounds(
            np.append(lower, lifted.lower[size:]), np.append(upper, lifted.upper[size:])
        )

    def solve(self, limits: Limits) -> Solution:
        if limits.start is not None:
            start = np.pad(limits.start, (0, self._lifted.size - self._size))
            limits = replace(limits, start=start)
        solution = self._inner.solve(limits)
        solution.x = None if solution.x is None else solution.x[: self._size]
        return solution
