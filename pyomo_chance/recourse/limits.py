"""A limit on a mean ties the scenarios together, and a price on the mean unties them again.

With a price for each such row, the model is an ordinary one with recourse, and its optimum is a
lower bound. Its answers at several prices are then mixed so that they meet the limits, and the
duals of that mix are the next prices (Dantzig and Wolfe, 1960).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.accuracy import broken_rows, objective_noise, objective_size
from ..algebra.arrays import Array, sum_by
from ..algebra.formula import Node
from ..algebra.program import Program, Rows
from ..masters.base import Limits
from ..masters.highs import HighsMaster
from ..running.run import Run
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .policy import decided, recourse_of

# The first price supposes that meeting the limits costs this share of the objective.
_FIRST_COST = 0.01
# While no mix meets the limits, the prices rise by these factors. Then only the limits count.
_RISES = (4.0, 8.0, 30.0)
# Beyond this many points, the oldest one that is not in the mix makes room.
_MOST_POINTS = 40
# At a fixed first stage, the recourse's cost is found to this share.
_POLICY_GAP = 1e-7
# That takes far fewer prices than these, unless the recourse has integers.
_MOST_POLICY_ROUNDS = 30
# A typical difference is at least this share of the largest, so that no scaled number is huge.
_LEAST_TYPICAL = 1e-6


class Prices(NamedTuple):
    """The factor of each row with a mean, and that of the objective."""

    rows: Array
    objective: float = 1.0

    def are_near(self, other: Prices, share: float) -> bool:
        sizes = np.maximum(np.abs(self.rows), np.abs(other.rows))
        is_near = np.abs(self.rows - other.rows) <= share * sizes
        return self.objective == other.objective and bool(is_near.all())


class MeanLimits:
    """The ordinary rows of a problem that limit a mean of recourse, in the order of the means."""

    def __init__(self, problem: Problem) -> None:
        assert problem.stage is not None
        self.problem, self.stage, rows = problem, problem.stage, problem.program.rows
        has_mean = np.isin(rows.column, self.stage.mean_columns)
        self.places, self._signs = rows.row[has_mean], rows.value[has_mean]
        self.rows = rows.select(np.isin(np.arange(len(rows)), self.places))

    @property
    def free(self) -> Prices:
        return Prices(np.zeros(len(self.rows)))

    def stage_at(self, prices: Prices) -> SecondStage:
        stage = self.stage
        assert stage.cost is not None
        factors = [prices.objective, *(prices.rows * self._signs).tolist()]
        cost = _weighted_sum([stage.cost, *stage.means], factors)
        return replace(stage, cost=cost, means=(), mean_columns=(), tails=())

    def problem_at(self, prices: Prices) -> Problem:
        """The problem that pays for what passes the limits, whose rows must be linear."""
        program, stage, rows = self.problem.program, self.stage, self.rows
        if not prices.objective:
            program = program.with_cost(np.zeros(program.size))
        paid = rows.column_sums(prices.rows, program.size)
        cost = program.cost + paid
        lower = program.lower.copy()
        upper = program.upper.copy()
        cost[stage.cost_column] = 1.0
        means = list(stage.mean_columns)
        cost[means] = lower[means] = upper[means] = 0.0
        slack = np.where(np.isin(np.arange(len(program.rows)), self.places), np.inf, 0.0)
        program = replace(
            program.with_only(program.rows.eased(slack)),
            lower=lower,
            upper=upper,
            cost=cost,
            offset=program.offset - self.allowance(prices),
        )
        return replace(self.problem, program=program, stage=self.stage_at(prices))

    def allowance(self, prices: Prices) -> float:
        """What the limits themselves are worth at these prices."""
        rows, factors = self.rows, prices.rows
        limits = np.where(factors > 0, rows.upper, np.where(factors < 0, rows.lower, 0.0))
        return float(factors @ limits)

    def point_of(self, x: Array, recourse: Array) -> Point:
        """The point of the problem itself, with its true cost and means."""
        x = self.stage.priced(x, recourse)
        return Point(x, self.problem.program.objective(x), None, recourse)

    def are_met(self, point: Point) -> bool:
        return not len(broken_rows(self.problem.program.with_only(self.rows), point.x))


class Mix:
    """It finds the cheapest weighted mean of its points that meets the limits."""

    def __init__(self, limits: MeanLimits) -> None:
        self._limits = limits
        self.points: list[Point] = []
        # The best mix, if any meets the limits, and the prices at which to look for a better point.
        self.best: Point | None = None
        self.prices = limits.free
        self._rises = list(_RISES)

    def add(self, point: Point) -> None:
        if np.isfinite(point.x).all():
            self.points.append(point)

    def update(self, tried: Prices) -> None:
        """Mix the points anew, after looking for some at these prices."""
        rows, points = self._limits.rows, self.points
        values = np.array([rows.activity(point.x) for point in points])
        objectives = np.array([point.objective for point in points])
        # Differences from the latest point keep the numbers of this small program near 1.
        lower, upper = rows.lower - values[-1], rows.upper - values[-1]
        values, objectives = values - values[-1], objectives - objectives[-1]
        sizes, unit = _typical(values), float(_typical(objectives))
        # Points that differ only by rounding would put the limits beyond what the solver takes.
        for ends in (lower, upper):
            sizes = np.maximum(sizes, _LEAST_TYPICAL * np.abs(np.where(np.isfinite(ends), ends, 0)))
        lines = replace(Rows.dense((values / sizes).T, upper / sizes), lower=lower / sizes)
        found = _cheapest_mix(lines, objectives / unit, may_miss=False)
        if found is not None:
            weights = found[0]
            self.prices = Prices(found[1] * unit / sizes)
            self.best = self._mixed(weights)
        elif (found := _cheapest_mix(lines, 0 * objectives, may_miss=True)) is not None:
            weights = found[0]
            self.prices = self._raised(tried, found[1] / sizes)
            # A mix may miss the limits by less than the tolerance.
            closest = self._mixed(weights)
            self.best = closest if self._limits.are_met(closest) else None
        else:
            return
        for place in np.flatnonzero(weights == 0)[: max(len(points) - _MOST_POINTS, 0)][::-1]:
            del points[place]

    def _mixed(self, weights: Array) -> Point:
        used = [(own, point) for own, point in zip(weights, self.points, strict=True) if own > 0]
        if len(used) == 1:
            return used[0][1]
        program = self._limits.problem.program
        stage = self._limits.stage
        first = used[0][1]
        # In this form, a value that all points share stays exactly as it is.
        x = first.x + sum(own * (point.x - first.x) for own, point in used)
        recourse = np.array(first.recourse)
        for own, point in used[1:]:
            recourse += own * (np.asarray(point.recourse) - first.recourse)
        bounds = (side[stage.first_size :] for side in (stage.both.lower, stage.both.upper))
        x = np.clip(x, program.lower, program.upper)
        return self._limits.point_of(x, np.clip(recourse, *bounds))

    def _raised(self, tried: Prices, direction: Array) -> Prices:
        """`direction` prices the limits so that every point so far has to pay."""
        if not tried.rows.any():
            program = self._limits.problem.program
            last = self.points[-1]
            size = objective_size(program, last.objective)
            size = size or float(np.abs(program.cost) @ program.typical)
            # Without a price, nothing keeps a variable of these rows from absurd values.
            rows = self._limits.rows
            most = sum_by(rows.row, np.abs(rows.value) * program.typical[rows.column], len(rows))
            paid = np.abs(direction) @ np.clip(rows.misses(last.x), 0.0, most)
            return Prices(direction * _FIRST_COST * size / (paid or 1.0))
        scale = np.abs(tried.rows).max() / (np.abs(direction).max() or 1.0)
        if not self._rises:
            return Prices(direction, 0.0)
        return Prices(direction * scale * self._rises.pop(0))

    def is_close_to(self, bound: float, gap: float) -> bool:
        if self.best is None:
            return False
        program, best = self._limits.problem.program, self.best
        allowed = gap * objective_size(program, best.objective)
        return best.objective - bound <= max(allowed, objective_noise(program, best.x))


def recourse_within_limits(
    problem: Problem, run: Run, x: Array, chosen: Array | None = None
) -> Array:
    """The cheapest recourse at x that meets the limits, or else one that comes close."""
    limits = MeanLimits(problem)
    stage = limits.stage
    rows = limits.rows
    mix = Mix(limits)
    bound = -np.inf
    may_mix = problem.nonconvex is None and not stage.both.integer[stage.first_size :].any()
    for _ in range(_MOST_POLICY_ROUNDS):
        prices = mix.prices
        priced = replace(problem, stage=limits.stage_at(prices))
        point = limits.point_of(x, recourse := decided(recourse_of(priced, run), x, chosen))
        if not np.isfinite(point.x).all():
            return recourse
        mix.add(point)
        mix.update(prices)
        paid = prices.rows @ rows.activity(point.x) - limits.allowance(prices)
        bound = max(bound, point.objective + paid) if prices.objective else bound
        is_hopeless = mix.best is None and not prices.objective and paid > 0
        if is_hopeless or mix.is_close_to(bound, _POLICY_GAP) or mix.prices.are_near(prices, 0.0):
            break
    met = [own for own in mix.points if limits.are_met(own)]
    best = mix.best if may_mix else min(met, key=lambda own: own.objective, default=None)
    return recourse if best is None or best.recourse is None else best.recourse


def _typical(differences: Array) -> Array:
    """A size for each column, which a few far points do not set."""
    sizes = np.median(np.abs(differences), axis=0)
    sizes = np.maximum(sizes, _LEAST_TYPICAL * np.abs(differences).max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _cheapest_mix(lines: Rows, costs: Array, may_miss: bool) -> tuple[Array, Array] | None:
    """The weights, and a price for each line. If they `may_miss`, each miss costs 1."""
    count, places = len(costs), np.arange(len(lines))
    if may_miss:
        lines = lines.plus(count + places, -1.0).plus(count + len(lines) + places, 1.0)
        costs = np.append(costs, np.ones(2 * len(lines)))
    zeros, ones = np.zeros(len(costs)), np.ones(len(costs))
    rows = Rows.stack([lines, Rows.dense(np.ones(count), 1.0).equalities()])
    program = Program(zeros, zeros + np.inf, zeros > 0, costs, rows, ones, ones, zeros + np.nan)
    master = HighsMaster(program, {})
    if (x := master.solve(Limits()).x) is None or (duals := master.duals(places)) is None:
        return None
    weights = np.maximum(x[:count], 0.0)
    lowest = np.where(np.isfinite(lines.lower), -np.inf, 0.0)
    highest = np.where(np.isfinite(lines.upper), np.inf, 0.0)
    return weights / weights.sum(), np.clip(-duals, lowest, highest)


def _weighted_sum(parts: list[Terms], factors: list[float]) -> Terms:
    """Each part has a single row, and so has their sum."""
    stacked, weights = Terms.stack(parts), np.array(factors)
    pairs, place = np.unique([stacked.variable, stacked.feature], axis=1, return_inverse=True)
    values = sum_by(place.ravel(), stacked.coefficient * weights[stacked.row], pairs.shape[1])
    curves = {row: curve for row, curve in stacked.curves.items() if factors[row]}
    curve = Node("sum", tuple(curves.values()), tuple(factors[row] for row in curves))
    row = np.zeros(len(values), dtype=int)
    (variable, feature) = pairs
    return Terms(1, stacked.width, row, variable, feature, values, {0: curve} if curves else {})
