"""Sequential linear programming finds a local optimum of smooth rows with a linear solver.

Each step solves the rows' tangents within a box around the point, the *trust region*. A tangent
may be missed at a high price, so there always is a step. It is taken if it lowers the *merit*: the
objective plus each miss times a weight above its row's dual. The box narrows along each variable
that swings back and forth, which lets the steps settle on an optimum that is no vertex.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..algebra.accuracy import broken_rows, meets, rounded
from ..algebra.arrays import Array, max_by, sum_by
from ..algebra.formula import STEEP, linearize, linearize_all, variables_of
from ..algebra.program import Program, Rows
from .base import Master, Solution, Status

# Missing a row by its own size costs this many times the objective's size.
_PRICE_OF_A_MISS = 1e4
# In the merit, even a row without a dual weighs this share of the objective's size.
_LEAST_WEIGHT = 0.05
# A step is taken if it gains this share of what the tangents promise.
_ACCEPTED = 0.02
# If it gains this share, the region may grow.
_TRUSTED = 0.3
# The region shrinks by this factor after a failure or a swing.
_SHRINKING = 0.45
# It grows by less than it shrinks, so that a variable which keeps swinging comes to rest.
_GROWTH = 1.8
# A region below this share of the variables' sizes is lost in the solver's tolerance.
_SMALLEST_REGION = 1e-10
# After its last free step a descent gets so many more, which only shrink, to meet the rows.
_CLOSING_STEPS = 25
# Steps that promise less than this share of the misses will not get rid of them.
_STALLED = 1e-4
# A variable without bounds stays within this many times its typical size.
FARTHEST = 1e9
# A range from this width on stands for no bounds, and says nothing of a variable's size.
_LOOSE_RANGE = 1e6
# A condition is aimed at from this far inside, as a share of its size.
_INSIDE = 1e-10

# It solves a linear program, and gives the master too, for its duals.
LinearSolver = Callable[[Program], tuple[Solution, Master]]


class Tangents(NamedTuple):
    """Near a point, a condition is ``sum(weight * largest row of each group) <= 0``."""

    # The rows' gradients, with the rows' values at the point as `upper`.
    rows: Rows
    group: Array
    weights: Array


class Condition(Protocol):
    """A requirement ``value(x) <= 0`` that is no row of the program, such as a quantile."""

    # The variables that it depends on.
    columns: list[int]
    # How far below 0 a step should aim.
    margin: float

    def value(self, x: Array) -> float:
        """Infinite where it is undefined."""

    def tangents(self, x: Array) -> Tangents:
        """At a point where it is defined."""


class Effort(NamedTuple):
    # The first trust region, as a share of each variable's size.
    region: float
    steps: int
    # It stops when a step promises less than this share of the objective.
    accuracy: float
    # Whether it goes on from there until the rows hold.
    must_hold: bool = True


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Array
    objective: float
    # By how much each curved row is missed, and then each condition.
    misses: Array
    holds: bool
    # Of the program's rows, in the last linear program.
    duals: Array | None = None

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.objective + self.misses.sum()))

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return (False, self.objective) if self.holds else (True, float(self.misses.sum()))


class _Step(NamedTuple):
    x: Array
    # What the tangents promise.
    gain: float
    misses: Array
    weights: Array
    objective_size: float
    duals: Array | None


def sizes_at(program: Program, x: Array) -> Array:
    width = program.upper - program.lower
    natural = np.maximum(np.abs(x), program.typical)
    return np.where(width < _LOOSE_RANGE, width, natural)


class TrustRegion:
    def __init__(
        self, program: Program, solve: LinearSolver, conditions: Sequence[Condition] = ()
    ) -> None:
        self.program, self.solve, self.conditions = program, solve, conditions
        rows = program.rows
        self._is_curved = np.isin(np.arange(len(rows)), list(rows.curves))
        self._curved, self._flat = rows.select(self._is_curved), rows.select(~self._is_curved)
        curves = [*rows.curves.values(), *([program.curve] if program.curve else [])]
        columns = set().union(*map(variables_of, curves), *(own.columns for own in conditions))
        if program.quadratic is not None:
            columns.update(program.quadratic.first, program.quadratic.second)
        # The other variables are linear wherever they stand, and need no trust region.
        self._is_limited = np.isin(np.arange(program.size), list(columns))

    def on(self, program: Program) -> TrustRegion:
        return TrustRegion(program, self.solve, self.conditions)

    def at(self, x: Array) -> Iterate:
        values = np.array([condition.value(x) for condition in self.conditions])
        holds = bool((values <= 0).all()) and meets(self.program, x)
        values = values + [condition.margin for condition in self.conditions]
        misses = np.maximum(np.append(self._curved.misses(x), values), 0.0)
        objective = self.program.objective(x)
        return Iterate(x, np.inf if np.isnan(objective) else objective, misses, holds)

    def descend(self, start: Array, effort: Effort) -> Iterate | None:
        """For a continuous program. None if no point near `start` can even be evaluated."""
        x = self._onto_linear_rows(start)
        if x is None or not (here := self.at(x)).is_defined:
            return None
        best, last_move = here, np.zeros(len(x))
        region = effort.region * sizes_at(self.program, x)
        for count in range(effort.steps + _CLOSING_STEPS):
            if (step := self.step(here, region)) is None:
                break
            here = replace(here, duals=step.duals)
            best = here if best.x is here.x else best
            promised = step.gain + step.weights @ (here.misses - step.misses)
            is_closing = count >= effort.steps
            is_done = is_closing or promised <= effort.accuracy * step.objective_size
            if is_done and (here.holds or not effort.must_hold):
                break
            if not here.holds and promised <= _STALLED * step.weights @ here.misses:
                break
            there = replace(self.at(step.x), duals=step.duals)
            gained = -np.inf
            if there.is_defined:
                gained = here.objective - there.objective
                gained += step.weights @ (here.misses - there.misses)
            move, sizes = step.x - here.x, sizes_at(self.program, here.x)
            if gained < _ACCEPTED * promised:
                longest = (np.abs(move) / np.maximum(region, 1e-300))[self._is_limited]
                region = region * _SHRINKING * min(longest.max(initial=0.0), 1.0)
            else:
                is_blocked = bool(step.misses.any())
                grows = (np.abs(move) > 0.99 * region) & (gained > _TRUSTED * promised)
                factors = np.where(move * last_move < 0, _SHRINKING, np.where(grows, _GROWTH, 1.0))
                region = region * (_SHRINKING if is_closing and not is_blocked else factors)
                here, last_move = there, move
                best = min(here, best, key=lambda own: own.rank)
            if (region <= _SMALLEST_REGION * sizes)[self._is_limited].all() and here is not there:
                break
        return best if best.holds and best.rank < here.rank else here

    def _onto_linear_rows(self, start: Array) -> Array | None:
        """The nearest point that meets the bounds and the linear rows, as every step then does."""
        program = self.program.with_only(self._flat)
        x, size = rounded(program, start), program.size
        if not len(broken_rows(program, x)):
            return x
        own = np.arange(size)
        moves = Rows.at_most(own, own, np.ones(size), x).plus(own + size, -1.0)
        moves = moves.plus(own + 2 * size, 1.0).equalities()
        prices = 1 / np.maximum(sizes_at(program, x), program.typical)
        nearest = program.with_columns(2 * size, 0.0, np.inf).with_rows(moves)
        found = self.solve(nearest.with_cost(np.concatenate([0 * x, prices, prices])))[0].x
        return None if found is None else rounded(program, found[:size])

    def step(self, here: Iterate, region: Array, cuts: Sequence[Rows] = ()) -> _Step | None:
        """The best point of the tangents within the region, and of any further linear rows."""
        program, x = self.program, here.x
        sizes = np.maximum(np.abs(x), np.minimum(region, sizes_at(program, x)))
        slope = self._slope(x)
        objective_size = float(np.abs(slope) @ sizes) or 1.0
        linear, norms, steepest, owners = self._linearised(x, sizes)
        prices = _PRICE_OF_A_MISS * objective_size / norms
        # Each slack has the largest coefficient of its row, so that the row keeps its scale.
        count, first = len(norms), linear.size
        slacks = first + np.arange(2 * count)
        entries = np.append(-steepest, steepest)
        rows = Rows.stack([linear.rows.plus(slacks, entries, np.tile(owners, 2)), *cuts])
        cost = np.concatenate([slope, np.zeros(first - len(x)), np.tile(prices * steepest, 2)])
        linear = linear.with_columns(2 * count, 0.0, np.inf).with_only(rows).with_cost(cost)
        solution, master = self.solve(self._within(linear, x, region))
        if solution.status is Status.UNBOUNDED and not self._is_limited.all():
            self._is_limited[:] = True
            return self.step(here, region, cuts)
        if solution.x is None:
            return None
        new = rounded(program, solution.x[: len(x)])
        misses = steepest * np.maximum(solution.x[slacks], 0.0).reshape(2, -1).sum(axis=0)
        duals = None if program.is_discrete else master.duals(np.arange(len(rows)))
        weights = prices if duals is None else 2 * np.abs(duals[owners])
        weights = np.clip(weights, _LEAST_WEIGHT * objective_size / norms, prices)
        duals = None if duals is None else duals[: len(program.rows)]
        return _Step(new, float(slope @ (x - new)), misses, weights, objective_size, duals)

    def cuts_at(self, here: Iterate) -> Rows:
        """The tangents of what a point misses. Conditions must have one group each."""
        rows = self._tangent_rows(here.x)
        blocks = [rows.select(self._is_curved & (self.program.rows.misses(here.x) > 0))]
        for condition in self.conditions:
            own = condition.tangents(here.x).rows
            blocks.append(_through(own, here.x, 0.0).select(own.upper > 0))
        return Rows.stack(blocks)

    def _within(self, linear: Program, x: Array, region: Array) -> Program:
        reach, size = np.where(self._is_limited, region, np.inf), len(x)
        far = np.where(
            self._is_limited, np.maximum(FARTHEST * self.program.typical, abs(x)), np.inf
        )
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[:size] = np.maximum.reduce([lower[:size], x - reach, -far])
        upper[:size] = np.minimum.reduce([upper[:size], x + reach, far])
        return replace(linear, lower=lower, upper=upper)

    def _slope(self, x: Array) -> Array:
        program, slope = self.program, self.program.cost
        if program.quadratic is not None:
            slope = slope + program.quadratic.gradient(x)
        if program.curve is not None:
            slope = slope + tamed(linearize(program.curve, x, np.inf)[1])
        return slope

    def _tangent_rows(self, x: Array) -> Rows:
        """The program's rows in their places, each curve replaced by its tangent."""
        rows = self.program.rows
        if not rows.curves:
            return rows
        places = np.array(list(rows.curves))
        values, gradients = linearize_all(list(rows.curves.values()), x, np.inf)
        is_own = self._is_curved[rows.row]
        line = np.zeros(len(rows), dtype=int)
        line[places] = np.arange(len(places))
        gradients, shift = tamed(gradients), np.zeros(len(rows))
        shift[places] = gradients @ x - values
        np.add.at(gradients, (line[rows.row[is_own]], rows.column[is_own]), rows.value[is_own])
        entries = rows.row[~is_own], rows.column[~is_own], rows.value[~is_own]
        owner, column = np.nonzero(gradients)
        flat = Rows(*entries, rows.lower + shift, rows.upper + shift)
        return flat.plus(column, gradients[owner, column], places[owner])

    def _linearised(self, x: Array, sizes: Array) -> tuple[Program, Array, Array, Array]:
        """The linear program, and of each miss its size, its largest coefficient and its row."""
        program, rows = self.program, self._tangent_rows(x)
        norms, steepest = (own[self._is_curved].tolist() for own in _measures(rows, sizes))
        owners, blocks = np.flatnonzero(self._is_curved).tolist(), [rows]
        for condition in self.conditions:
            own, group, weights = condition.tangents(x)
            norm, largest = (float(np.median(measure)) for measure in _measures(own, sizes))
            # A column for each group lies above its rows, in units of the steepest variable.
            above = program.size + np.arange(len(weights))
            program = program.with_columns(len(weights), -np.inf, np.inf)
            blocks.append(_through(own, x, _INSIDE * norm).plus(above[group], -largest))
            owners.append(sum(map(len, blocks)))
            total = Rows.at_most(0 * above, above, largest * weights, np.array([-condition.margin]))
            blocks.append(total)
            norms.append(norm)
            steepest.append(largest)
        linear = program.with_only(Rows.stack(blocks))
        return linear, np.array(norms), np.array(steepest), np.array(owners, dtype=int)


def tamed(gradients: Array) -> Array:
    """At the edge of its domain a function may have no slope, or an infinite one."""
    return np.clip(np.nan_to_num(gradients), -STEEP, STEEP)


def _through(rows: Rows, x: Array, inside: float) -> Rows:
    """From gradients and values at x to the rows that keep the tangents below 0."""
    return replace(rows, upper=rows.activity(x) - rows.upper - inside)


def _measures(rows: Rows, sizes: Array) -> tuple[Array, Array]:
    """How much each row changes over the variables' sizes, and its largest coefficient."""
    magnitudes = np.abs(rows.value)
    norms = sum_by(rows.row, magnitudes * sizes[rows.column], len(rows))
    largest = max_by(rows.row, magnitudes, len(rows))
    return np.where(norms > 0, norms, 1.0), np.where(largest > 0, largest, 1.0)
