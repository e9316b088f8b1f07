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
from ..algebra.domains import outside_domain
from ..algebra.formula import STEEP, Node, linearize, linearize_all, variables_of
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
# A variable that moves by this share of its region was held back by it.
_AT_THE_EDGE = 0.99
# A cautious step changes a variable by at most this share of its value.
_CAUTIOUS = 0.5
# A value below this share of its variable's size counts as that much, so that it can leave 0.
_NEARLY_ZERO = 1e-6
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


# For a start that may be far from any optimum.
FROM_AFAR = Effort(region=0.2, steps=150, accuracy=1e-9)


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


class _Walk(NamedTuple):
    last: Iterate
    best: Iterate
    # Whether it ended because little was left to gain, and not because it could not go on.
    has_settled: bool


def _fall_in_merit(here: Iterate, there: Iterate, weights: Array) -> float:
    if not there.is_defined:
        return -np.inf
    return float(here.objective - there.objective + weights @ (here.misses - there.misses))


def sizes_at(program: Program, x: Array) -> Array:
    """The width of each variable's range, or its magnitude where the range says nothing."""
    width = program.upper - program.lower
    # The typical size of a variable with loose bounds has been guessed from them.
    least = np.where(np.isfinite(width), program.unit, program.typical)
    return np.where(width < _LOOSE_RANGE, width, np.maximum(np.abs(x), least))


class TrustRegion:
    """`condition_curves` are formulas without features that have a value where conditions do."""

    def __init__(
        self,
        program: Program,
        solve: LinearSolver,
        conditions: Sequence[Condition] = (),
        condition_curves: Sequence[Node] = (),
    ) -> None:
        self.program, self.solve, self.conditions = program, solve, conditions
        self._condition_curves = condition_curves
        rows = program.rows
        self._is_curved = np.isin(np.arange(len(rows)), list(rows.curves))
        self._curved, self._flat = rows.select(self._is_curved), rows.select(~self._is_curved)
        self._curves = [*rows.curves.values(), *([program.curve] if program.curve else [])]
        columns = set().union(*map(variables_of, self._curves))
        columns.update(*(condition.columns for condition in conditions))
        if program.quadratic is not None:
            columns.update(program.quadratic.first, program.quadratic.second)
        # The other variables are linear wherever they stand, and need no trust region.
        self._is_limited = np.isin(np.arange(program.size), list(columns))

    def on(self, program: Program) -> TrustRegion:
        return TrustRegion(program, self.solve, self.conditions, self._condition_curves)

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
        if x is None:
            return None
        first = self.at(x)
        if not first.is_defined and not (first := self.at(self._into_domain(x))).is_defined:
            return None
        walk = self._walk(first, effort)
        if not (walk.has_settled or walk.last.holds) and walk.best.holds:
            # A long step has reached a point without slopes, as 0 is for a product.
            walk = self._walk(walk.best, effort, is_cautious=True)
        return walk.best if walk.best.holds and walk.best.rank < walk.last.rank else walk.last

    def _walk(self, here: Iterate, effort: Effort, is_cautious: bool = False) -> _Walk:
        """Step until little is left to gain. A cautious walk approaches 0 only by halves."""
        best = here
        last_move = np.zeros(len(here.x))
        is_growing = True
        region = effort.region * sizes_at(self.program, here.x)
        for count in range(effort.steps + _CLOSING_STEPS):
            sizes = sizes_at(self.program, here.x)
            is_closing = count >= effort.steps
            if is_cautious:
                region = np.minimum(region, _CAUTIOUS * np.abs(here.x) + _NEARLY_ZERO * sizes)
            if (step := self.step(here, region)) is None:
                break
            with_duals = replace(here, duals=step.duals)
            best = with_duals if best is here else best
            here = with_duals
            promised = step.gain + step.weights @ (here.misses - step.misses)
            is_done = is_closing or promised <= effort.accuracy * step.objective_size
            if is_done and (here.holds or not effort.must_hold):
                return _Walk(here, best, has_settled=True)
            # While the region grows, a small promise says only that the way is long.
            is_stalled = promised <= (0 if is_growing else _STALLED) * step.weights @ here.misses
            if is_stalled and not here.holds:
                break
            there = replace(self.at(step.x), duals=step.duals)
            move = step.x - here.x
            gained = _fall_in_merit(here, there, step.weights)
            if gained < _ACCEPTED * promised:
                used = (np.abs(move) / np.maximum(region, 1e-300))[self._is_limited]
                region = region * _SHRINKING * min(used.max(initial=0.0), 1.0)
                is_growing = False
                if (region <= _SMALLEST_REGION * sizes)[self._is_limited].all():
                    break
                continue
            grows = (np.abs(move) > _AT_THE_EDGE * region) & (gained > _TRUSTED * promised)
            factors = np.where(move * last_move < 0, _SHRINKING, np.where(grows, _GROWTH, 1.0))
            region = region * (_SHRINKING if is_closing and not step.misses.any() else factors)
            is_growing = bool((factors > 1)[self._is_limited].any()) and not is_closing
            here, last_move = there, move
            best = min(here, best, key=lambda own: own.rank)
        return _Walk(here, best, has_settled=False)

    def _into_domain(self, x: Array) -> Array:
        """A point nearby at which roots and logs have no negative argument, if one is found."""
        program = self.program
        curves = [*self._curves, *self._condition_curves]
        parts = tuple(filter(None, map(outside_domain, curves)))
        if not parts:
            return x
        flat = program.with_only(self._flat).with_cost(np.zeros(program.size))
        distance = Node("sum", parts, (1.0,) * len(parts))
        region = TrustRegion(replace(flat, curve=distance), self.solve)
        first = region.at(x)
        return region._walk(first, FROM_AFAR).last.x if first.is_defined else x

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
        # A wide region must not make a gain look small.
        size_here = float(np.abs(slope) @ np.maximum(np.abs(x), _NEARLY_ZERO * sizes)) or 1.0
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
        return _Step(new, float(slope @ (x - new)), misses, weights, size_here, duals)

    def cuts_at(self, here: Iterate) -> Rows:
        """The tangents of what a point misses. Conditions must have one group each."""
        rows = self._tangent_rows(here.x)
        blocks = [rows.select(self._is_curved & (self.program.rows.misses(here.x) > 0))]
        for condition in self.conditions:
            own = condition.tangents(here.x).rows
            blocks.append(_through(own, here.x, 0.0).select(own.upper > 0))
        return Rows.stack(blocks)

    def _within(self, linear: Program, x: Array, region: Array) -> Program:
        reach = np.where(self._is_limited, region, np.inf)
        size = len(x)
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
        owners = np.flatnonzero(self._is_curved).tolist()
        blocks = [rows]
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
