"""Continuous recourse with fixed coefficients: ``W y + g(x, s) <= 0``, at the cost ``q.y``.

For multipliers u >= 0 on the rows, let ``floor(u) = min over the bounds of (q + W'u).y``. Then
``u.g(x, s) + floor(u)`` is at most the cost of any recourse, in every scenario and at every x. With
q = 0, u is a Farkas ray, and a positive value shows that there is no recourse.

A scenario in which a chance constraint is dropped has its rows at minus infinity, so a multiplier
that uses them says nothing there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.formula import ONE
from ..algebra.program import Rows
from ..errors import ModelError
from ..masters.scenario_lp import OFF, ScenarioLp
from ..running.run import Run
from ..running.stops import GaveUp
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .workers import LpFamily

# A row may miss by this share of the tolerance, so that the recount accepts the recourse.
_EASING = 0.9
# A reduced cost is the solver's noise below the first share of its own terms, and anything is
# below the second share of the largest.
_NOISE, _ROUNDING = 1e-9, 1e-12
# A scenario is ordered by the rays that are tightest on a sample of so many.
_RAYS_FOR_ORDER, _SCENARIOS_FOR_ORDER = 120, 300
_NUMBERS_AT_ONCE = 1 << 22


def why_not_linear(problem: Problem) -> str | None:
    stage = problem.stage
    assert stage is not None
    rows = [stage.always.terms, *(problem.chances[c].terms for c in stage.chances)]
    rows += [stage.cost] if stage.cost is not None else []
    if stage.both.integer[stage.first_size :].any():
        return "the recourse has integers"
    if any(terms.curves for terms in rows):
        return "the recourse is in a nonlinear term"
    if any(((t.variable >= stage.first_size) & (t.feature != ONE)).any() for t in rows):
        return "the recourse has a random coefficient"
    return None


@dataclass
class Multipliers:
    """Lines of multipliers on the scaled rows, with their floors."""

    lines: Array
    floors: Array

    def __len__(self) -> int:
        return len(self.floors)

    def __getitem__(self, places: Array | slice) -> Multipliers:
        return Multipliers(self.lines[places], self.floors[places])

    def extend(self, other: Multipliers) -> None:
        """Add those that are new."""
        lines, floors = np.vstack([self.lines, other.lines]), np.append(self.floors, other.floors)
        keys = np.ascontiguousarray(lines.astype(np.float32) + np.float32(0))
        first = np.unique(keys.view(f"V{4 * keys.shape[1]}"), return_index=True)[1]
        keep = np.append(np.arange(len(self)), np.sort(first[first >= len(self)]))
        self.lines, self.floors = lines[keep], floors[keep]

    def highest(self, excess: Array) -> tuple[Array, Array]:
        """For each scenario the highest value, and which line has it."""
        values, places = np.full(len(excess), -np.inf), np.zeros(len(excess), dtype=int)
        step = max(_NUMBERS_AT_ONCE // max(len(self), 1), 1)
        for start in range(0, len(excess) if len(self) else 0, step):
            part, table = slice(start, start + step), excess[start : start + step] @ self.lines.T
            table += self.floors
            places[part] = table.argmax(axis=1)
            values[part] = table[np.arange(len(table)), places[part]]
        return values, places


class LinearRecourse:
    """The scenarios' programs, and the rays that they have given so far."""

    def __init__(self, problem: Problem, run: Run) -> None:
        stage = problem.stage
        assert stage is not None
        self.stage, self._run, first, both = stage, run, stage.first_size, stage.both
        parts = [stage.always, *(problem.chances[c] for c in stage.chances)]
        self.terms = Terms.stack([part.terms for part in parts])
        # For each row, the place of its chance constraint in the stage's list; -1 for none.
        self.owner = np.repeat(np.arange(len(parts)) - 1, [part.terms.count for part in parts])
        self.scale = np.concatenate([part.scale for part in parts])
        self.tolerances = (
            _EASING * np.concatenate([10 * part.threshold for part in parts]) / self.scale
        )
        self.has_fixed_slopes = bool(self.terms.has_fixed_coefficients.all())
        self._slopes = self.terms.slopes()
        self.may_drop = may_drop(problem)
        self._unit = both.typical[first:]
        matrix = _coefficients(self.terms, first, stage.size) * self._unit / self.scale[:, None]
        lower, upper = both.lower[first:] / self._unit, both.upper[first:] / self._unit
        cost = (
            np.zeros(stage.size)
            if stage.cost is None
            else _coefficients(stage.cost, first, stage.size)[0]
        )
        self.cost_unit = (
            float(np.median(np.abs(cost * self._unit)[cost != 0])) if cost.any() else 1.0
        )
        self._cheapest = LpFamily(
            ScenarioLp(matrix, cost * self._unit / self.cost_unit, lower, upper), run
        )

        def with_slacks(slacks: Array, least: float) -> LpFamily:
            count = slacks.shape[1]
            cost = np.append(np.zeros(stage.size), np.ones(count))
            bounds = (
                np.append(lower, np.full(count, least)),
                np.append(upper, np.full(count, np.inf)),
            )
            return LpFamily(ScenarioLp(np.hstack([matrix, -slacks]), cost, *bounds), run)

        # The recourse with the most room in all rows, and the one that misses chance rows least.
        self._roomiest = with_slacks(np.ones((len(matrix), 1)), -1.0)
        self._closest = with_slacks(np.eye(len(matrix))[:, self.owner >= 0], 0.0)
        # Rays hold whatever the first stage and the budgets, so searches on one stage share them.
        no_rays = Multipliers(np.empty((0, len(matrix))), np.empty(0))
        self.rays: Multipliers = run.learned.setdefault(stage, no_rays)
        # Each scenario's last roomy recourse, which often still suits it at the next point.
        self._witnesses = np.full((stage.count, stage.size), np.nan)

    def excess(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """``g(x, s)`` scaled, one line a scenario. `dropped` has a column for each constraint."""
        rows = self.terms.at(self.stage.first_stage_of(x), scale=self.scale)
        excess = np.ascontiguousarray(rows(self.stage.features[scenarios]))
        if dropped.any():
            excess[np.pad(dropped, ((0, 0), (0, 1)))[:, self.owner]] = -OFF
        return excess

    def shift(self, x: Array) -> Array:
        """What x adds to the scaled rows, where their slopes are fixed."""
        slopes = self._slopes.at(self.stage.first_stage_of(x), scale=self.scale)
        return slopes.weights[-1]

    def feasible(self, x: Array, scenarios: Array, dropped: Array, hasty: bool = False) -> Array:
        """A mask of the scenarios that have some recourse, by a witness, a ray or a solve.

        If `hasty`, it stops at the first new rays, and the mask means nothing unless all is true.
        """
        eased = self.excess(x, scenarios, dropped) - self.tolerances
        lp = self._roomiest.lp
        has_one = (self._witnesses[scenarios] @ lp.matrix[:, :-1].T + eased <= 0).all(axis=1)
        waiting = np.flatnonzero(~has_one)
        closeness = self._tightest(eased[waiting]).highest(eased[waiting])[0]
        waiting = waiting[np.argsort(-closeness, kind="stable")][np.count_nonzero(closeness > 0) :]
        for places, solved in self._roomiest.waves(-eased[waiting]):
            if np.isnan(solved.points).any():
                raise GaveUp("The solver failed on a scenario's recourse. Rescale its rows.")
            places, holds = waiting[places], solved.points[:, -1] <= _NOISE * _EASING
            has_one[places] = holds
            self._witnesses[scenarios[places[holds]]] = solved.points[holds, :-1]
            known = len(self.rays)
            if not holds.all():
                rays = self._multipliers(solved.duals[~holds], 0 * self._cheapest.lp.cost)
                self.rays.extend(rays[np.isfinite(rays.floors)])
            if hasty and len(self.rays) > known:
                break
        return has_one

    def _tightest(self, excess: Array) -> Multipliers:
        if len(self.rays) <= _RAYS_FOR_ORDER or not len(excess):
            return self.rays
        sample = excess[:: len(excess) // _SCENARIOS_FOR_ORDER + 1]
        values = (sample @ self.rays.lines.T).max(axis=0) + self.rays.floors
        return self.rays[np.argsort(-values, kind="stable")[:_RAYS_FOR_ORDER]]

    def cheapest(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """The recourse, one line a scenario; NaN where there is none."""
        if self.stage.cost is not None:
            return self.priced(x, scenarios, dropped)[0]
        has_one = self.feasible(x, scenarios, dropped)
        points = np.where(has_one[:, None], self._witnesses[scenarios], np.nan)
        # Without a cost, a scenario that fails gets the recourse that comes closest.
        failing = np.flatnonzero(has_one & dropped.any(axis=1))
        limits = self.tolerances - self.excess(
            x, scenarios[failing], np.zeros_like(dropped[failing])
        )
        for pattern in np.unique(dropped[failing], axis=0):
            own = np.flatnonzero((dropped[failing] == pattern).all(axis=1))
            for places, solved in self._closest_with(pattern).waves(limits[own]):
                is_found = ~np.isnan(solved.points[:, 0])
                points[failing[own[places[is_found]]]] = solved.points[is_found, : self.stage.size]
        return self._unscaled(points)

    def _unscaled(self, points: Array) -> Array:
        both, later = self.stage.both, slice(self.stage.first_size, None)
        return np.clip(points * self._unit, both.lower[later], both.upper[later])

    def _closest_with(self, dropped: Array) -> LpFamily:
        lp, slacks = self._closest.lp, np.where(dropped[self.owner[self.owner >= 0]], np.inf, 0.0)
        upper = np.append(lp.upper[: self.stage.size], slacks)
        return LpFamily(replace(lp, upper=upper), self._run)

    def priced(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Multipliers]:
        """The cheapest recourse, NaN where there is none, and each scenario's multipliers."""
        excess, lp = self.excess(x, scenarios, dropped), self._cheapest.lp
        points, duals = np.full((len(excess), self.stage.size), np.nan), np.zeros(excess.shape)
        waiting = np.flatnonzero(self._tightest(excess).highest(excess - self.tolerances)[0] <= 0)
        # The rows hold exactly where they can, so that the tolerance is no source of gain.
        for easing in (0.0, self.tolerances):
            for places, solved in self._cheapest.waves(easing - excess[waiting]):
                points[waiting[places]], duals[waiting[places]] = solved.points, solved.duals
                if len(unbounded := waiting[places[solved.is_unbounded]]):
                    require_irrelevant(
                        self.stage, self.may_drop, scenarios[unbounded], dropped[unbounded]
                    )
                    self.feasible(x, scenarios[unbounded], dropped[unbounded])
                    points[unbounded] = self._witnesses[scenarios[unbounded]]
            waiting = waiting[np.isnan(points[waiting, 0])]
            waiting = waiting[self.feasible(x, scenarios[waiting], dropped[waiting])]
        return self._unscaled(points), self._multipliers(duals, lp.cost)

    def _multipliers(self, duals: Array, cost: Array) -> Multipliers:
        """The floor is worked out here, so a cut is valid whatever the solver's accuracy."""
        lp = self._cheapest.lp
        duals = np.where(
            duals > _ROUNDING * duals.max(axis=1, keepdims=True, initial=0.0), duals, 0.0
        )
        reduced = cost + duals @ lp.matrix
        terms = np.abs(cost) + duals @ np.abs(lp.matrix)
        bounds = np.where(reduced > 0, lp.lower, lp.upper)
        is_noise = np.abs(reduced) <= _NOISE * terms + _ROUNDING * terms.max(
            axis=1, keepdims=True, initial=0.0
        )
        return Multipliers(
            duals, (reduced * np.where(is_noise & np.isinf(bounds), 0.0, bounds)).sum(axis=1)
        )

    def worst_for_rays(
        self, rays: Multipliers, x: Array, scenarios: Array, dropped: Array
    ) -> tuple[Array, Array]:
        """For each ray, its worst scenario and its value there."""
        excess = self.excess(x, scenarios, dropped)
        step = max(_NUMBERS_AT_ONCE // len(excess), 1)
        tables = (
            rays.lines[start : start + step] @ excess.T for start in range(0, len(rays), step)
        )
        worst = np.concatenate([np.empty(0, int), *(table.argmax(axis=1) for table in tables)])
        return scenarios[worst], np.einsum("ij,ij->i", rays.lines, excess[worst]) + rays.floors

    def rows_of(self, multipliers: Multipliers, scenarios: Array) -> Rows:
        """``u.g(x, s) + floor <= 0``, for each line in its scenario."""
        features = np.pad(self.stage.features[scenarios], ((0, 0), (0, 1)), constant_values=1.0)
        terms, is_first = self.terms, self.terms.variable < self.stage.first_size
        products = (multipliers.lines / self.scale)[:, terms.row[is_first]]
        products *= features[:, terms.feature[is_first]] * terms.coefficient[is_first]
        width = self.stage.first_size + 1
        cells = np.arange(len(features))[:, None] * width + terms.variable[is_first] % width
        lines = sum_by(cells.ravel(), products.ravel(), len(features) * width).reshape(-1, width)
        return Rows.dense(lines[:, :-1], -lines[:, -1] - multipliers.floors)

    def mean_row(self, totals: Array, floor: float) -> Rows:
        """The optimality cut, from the means of ``outer(u[s], [features[s], 1])`` and floors."""
        stage, terms, totals = self.stage, self.terms, totals / self.scale[:, None]
        is_first, width = terms.variable < stage.first_size, stage.first_size + 1
        values = (totals[terms.row, terms.feature] * terms.coefficient)[is_first]
        line = self.cost_unit * sum_by(terms.variable[is_first] % width, values, width)
        line[-2] = -1.0
        return Rows.dense(line[:-1], -line[-1] - self.cost_unit * floor)

    def terms_of(self, rays: Multipliers) -> Terms:
        """The rays as rows of a chance constraint on the first stage."""
        terms, is_first = self.terms, self.terms.variable < self.stage.first_size
        width = terms.width + 1
        keys = (
            (np.append(terms.variable[is_first], ONE) + 1) * width
            + np.append(terms.feature[is_first], ONE)
            + 1
        )
        keys, slot = np.unique(keys, return_inverse=True)
        mixing = np.zeros((terms.count, len(keys)))
        np.add.at(mixing, (terms.row[is_first], slot[:-1]), terms.coefficient[is_first])
        table = (rays.lines / self.scale) @ mixing
        table[:, slot[-1]] += rays.floors
        row, place = np.nonzero(table)
        variable, feature = np.divmod(keys[place], width)
        return Terms(len(rays), terms.width, row, variable - 1, feature - 1, table[row, place])

    def users(self, rays: Multipliers) -> Array:
        """For each ray and each chance constraint, whether the ray uses that one's rows."""
        return (rays.lines > 0) @ (self.owner[:, None] == np.arange(len(self.stage.chances)))


def may_drop(problem: Problem) -> Array:
    """For each scenario and each constraint with recourse, whether the budget lets it fail."""
    stage = problem.stage
    assert stage is not None
    chances = (problem.chances[c] for c in stage.chances)
    fits = [chance.mass_of(np.arange(chance.count)) <= chance.budget for chance in chances]
    return np.array(fits, dtype=bool).reshape(-1, stage.count).T


def require_irrelevant(
    stage: SecondStage, allowed: Array, scenarios: Array, dropped: Array
) -> None:
    """An unbounded cost is an error, unless it has no weight or no answer may drop so much."""
    counts = (stage.weights[scenarios] > 0) & (dropped <= allowed[scenarios]).all(axis=1)
    for scenario in scenarios[counts][:1]:
        raise ModelError(
            f"The recourse of {stage.label(scenario)} is unbounded: its cost can fall without "
            "limit. Bound the recourse variables, or add the constraint that is missing."
        )


def _coefficients(terms: Terms, first: int, size: int) -> Array:
    matrix, is_later = np.zeros((terms.count, size)), terms.variable >= first
    np.add.at(
        matrix, (terms.row[is_later], terms.variable[is_later] - first), terms.coefficient[is_later]
    )
    return matrix
