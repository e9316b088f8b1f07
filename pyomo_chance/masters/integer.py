"""This integer master's answers survive rounding, whatever the size of the user's big M.

A solver takes 1e-8 for 0, which beside an M of 1e9 opens a closed plant. So an answer is rounded
and checked. If it fails, or the solver's bound cannot be trusted, a small branch and bound takes
over. Each of its nodes shrinks the M by the implied bounds and the best point so far, and goes back
to the solver once its numbers are safe.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.accuracy import broken_rows, is_within_gap, objective_noise, rounded
from ..algebra.arrays import Array, max_by
from ..algebra.links import sizes_that_matter
from ..algebra.program import Program
from ..algebra.tightening import implied_bounds, with_small_coefficients, without_fixed
from .base import Limits, Master, Solution, Status
from .ledger import RecordingMaster

Make = Callable[[Program], Master]

# An integer's coefficient that is this many times the rest of its row is unsafe: with the integer
# tolerance of 1e-7 it moves the row by one percent.
_UNSAFE_RATIO = 1e5
# Other integers' coefficients within this factor of it do not count as the rest.
_PEERS = 1e3
# Rounding may cost this share of the objective before the answer counts as an artefact.
_ROUNDING_LOSS = 5e-7
# Each node builds a master anew, so the tree is kept to this size.
_MOST_NODES = 3_000
# An integer solve counts as so many nodes, so that few nodes go to the solver.
_NODES_FOR_A_SOLVE = 15


class IntegerMaster(RecordingMaster):
    """`make` builds the solver's own integer master, and `continuous` a checked one."""

    def __init__(self, program: Program, make: Make, continuous: Make, is_trusted: bool) -> None:
        super().__init__(program, make(program))
        self._make, self._continuous, self._is_trusted = make, continuous, is_trusted

    def solve(self, limits: Limits) -> Solution:
        program = self.current()[0]
        tree = _Tree(program, self._make, self._continuous, limits, self._is_trusted)
        is_safe = self._is_trusted and is_well_conditioned(program)
        nodes = limits.nodes if is_safe or program.ordered_sets else limits.nodes or _MOST_NODES
        solution = self._inner.solve(replace(limits, nodes=nodes, seconds=tree.seconds_left))
        is_sound = tree.adopt(solution, program)
        is_sound &= nodes == limits.nodes or solution.status is not Status.LIMIT
        if solution.status in (Status.UNBOUNDED, Status.INTERRUPTED) or program.ordered_sets:
            bound = solution.bound if is_safe else -np.inf
            return replace(solution, x=tree.best, bound=bound)
        if is_sound and (is_safe or (tree.best is not None and not limits.prove)):
            return replace(solution, x=tree.best)
        return tree.search()

    def duals(self, ids: Array) -> Array | None:
        return None


def is_well_conditioned(program: Program) -> bool:
    """Whether no integer has a big M, in its own row or through a chain of continuous links."""
    rows, count = program.rows, len(program.rows)
    is_integer = program.integer[rows.column]
    sizes = np.abs(rows.value)
    largest = max_by(rows.row[is_integer], sizes[is_integer], count)
    is_rest = ~is_integer | (sizes * _PEERS < largest[rows.row])
    reach = sizes_that_matter(program)[rows.column]
    rest = max_by(rows.row[is_rest], (sizes * reach)[is_rest], count)
    rest[list(rows.curves)] = 0.0
    return not ((rest > 0) & (largest > _UNSAFE_RATIO * rest)).any()


class _Tree:
    def __init__(
        self, program: Program, make: Make, continuous: Make, limits: Limits, is_trusted: bool
    ) -> None:
        self._program, self._make, self._continuous = program, make, continuous
        self._limits, self._is_trusted = limits, is_trusted
        self._deadline = time.perf_counter() + limits.seconds
        self._nodes_left = min(limits.nodes or _MOST_NODES, _MOST_NODES)
        self._iterations, self._was_interrupted = 0.0, False
        self.best: Array | None = None
        self._value = np.inf

    def adopt(self, solution: Solution, node: Program) -> bool:
        """Keep the solver's point, made exact. Returns whether what the solver says is sound."""
        self._iterations += solution.iterations
        if solution.x is None:
            return solution.status is not Status.FAILED
        x = self._offer(solution.x, node)
        promised = self._program.objective(solution.x)
        return x is not None and is_within_gap(self._program, x, promised, _ROUNDING_LOSS)

    def _offer(self, solved: Array, node: Program) -> Array | None:
        program = self._program
        x: Array | None = rounded(program, solved)
        assert x is not None
        if len(broken_rows(program, x)):
            x = None if program.integer.all() else self._completed(node.with_integers_at(x))
            x = None if x is None else rounded(program, x)
            if x is None or len(broken_rows(program, x)):
                return None
        if (value := program.objective(x)) < self._value:
            self.best, self._value = x, value
        return x

    def _completed(self, fixed: Program) -> Array | None:
        """The best continuous values, within implied bounds so that no tolerance opens a link."""
        lower, upper = implied_bounds(fixed)
        if (lower <= upper).all():
            fixed = replace(fixed, lower=lower, upper=upper)
        return self._solve(fixed, prove=False).x

    def _solve(self, program: Program, prove: bool) -> Solution:
        # Even past the deadline, a point that was found is worth a moment to make exact.
        limits = Limits(max(self.seconds_left, 0.2), prove=prove)
        solution = self._continuous(without_fixed(program)).solve(limits)
        self._iterations += solution.iterations + 30
        self._was_interrupted |= solution.status is Status.INTERRUPTED
        return solution

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    def search(self) -> Solution:
        program, start = self._program, self._limits.start
        if start is not None and not len(broken_rows(program, start)):
            self._offer(start, program)
        root = (program.lower, program.upper, -np.inf)
        waiting, closed = [root], np.inf
        while waiting and self._nodes_left > 0 and self.seconds_left > 0:
            had_a_point = self.best is not None
            lower, upper, inherited = waiting.pop()
            bound, children = self._visit(replace(program, lower=lower, upper=upper))
            bound = max(bound, inherited)
            waiting += [(*child, bound) for child in children]
            closed = closed if children else min(closed, bound)
            if self._was_interrupted:
                return Solution(Status.INTERRUPTED, self.best)
            if self.best is not None and not had_a_point and waiting:
                # The first point's cutoff may make the whole program safe.
                waiting, closed = [root], np.inf
        bound = min(closed, self._value, *(inherited for _, _, inherited in waiting))
        status = Status.LIMIT if waiting else Status.OPTIMAL
        if self.best is None and not waiting:
            status = Status.INFEASIBLE
        return Solution(status, self.best, bound, self._iterations)

    def _visit(self, node: Program) -> tuple[float, list[tuple[Array, Array]]]:
        """A bound on the node's points that beat the best one, and its two parts if it is open."""
        self._nodes_left -= 1
        cutoff = np.inf
        if self.best is not None:
            cutoff = self._value + objective_noise(node, self.best) + 1e-6 * abs(self._value)
        lower, upper = implied_bounds(node, cutoff)
        if (lower > upper).any():
            return np.inf, []
        tight = with_small_coefficients(replace(node, lower=lower, upper=upper))
        free = np.flatnonzero(node.integer & (lower < upper))
        relaxed = self._solve(tight.relaxed(), prove=True)
        if relaxed.x is not None:
            self._offer(relaxed.x, node)
            if self.best is None:
                self._offer(np.where(node.integer, np.ceil(relaxed.x), relaxed.x), node)
        if relaxed.x is None or not len(free) or self._is_beaten(relaxed.bound):
            return relaxed.bound, []
        if self._is_trusted and is_well_conditioned(tight):
            self._nodes_left -= _NODES_FOR_A_SOLVE
            limits = replace(self._limits, seconds=self.seconds_left, start=None)
            solution = self._make(tight).solve(limits)
            self._was_interrupted |= solution.status is Status.INTERRUPTED
            if self.adopt(solution, node):
                return max(solution.bound, relaxed.bound), []
        return relaxed.bound, _split(tight, free, relaxed.x)

    def _is_beaten(self, bound: float) -> bool:
        gap = self._limits.gap
        return self.best is not None and is_within_gap(self._program, self.best, bound, gap)


def _split(node: Program, free: Array, x: Array) -> list[tuple[Array, Array]]:
    """The two sides of the integer whose rounding moves the rows most. The last is tried first."""
    rows = node.rows
    weight = max_by(rows.column, np.abs(rows.value), node.size, 1.0)[free]
    column = free[np.argmax(weight * (np.abs(x - np.round(x))[free] + 1e-15))]
    level = np.clip(np.floor(x[column]), node.lower[column], node.upper[column] - 1)
    is_column = np.arange(node.size) == column
    return [
        (node.lower, np.where(is_column, level, node.upper)),
        (np.where(is_column, level + 1, node.lower), node.upper),
    ]
