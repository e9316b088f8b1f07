"""Continuous recourse in linear rows is ``W y + g(x, s) <= 0``, at the cost ``q.y``.

For multipliers u >= 0 on the rows, let ``floor(u) = min over the bounds of (q + W'u).y``. Then
``u.g(x, s) + floor(u)`` is at most the cost of any recourse, at every x. With q = 0, u is a Farkas
ray, and a positive value shows that there is no recourse. That holds in every scenario, unless W or
q is random: the floor then belongs to one scenario.

A scenario in which a chance constraint is dropped has its rows at minus infinity, so a multiplier
that uses them says nothing there.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Rows
from ..errors import ModelError
from ..masters.folding import OFF
from ..masters.scenario_lp import FEASIBLE, ScenarioLp
from ..running.run import Run
from ..running.stops import GaveUp
from ..scenarios.chance import Chance, measure
from ..scenarios.features import Features
from ..scenarios.problem import Problem
from ..scenarios.second_stage import SecondStage
from ..scenarios.terms import Terms
from .condensed import Condensed, Elimination
from .earliest import Earliest, has_earliest
from .multipliers import Mixer, Multipliers
from .own_rays import OwnRays
from .scaled_lp import cost_unit_of, halves_of_equalities, multipliers_of, scaled_lp
from .workers import LpFamily, work_of_a_solve

Family = LpFamily | Condensed

# A row may miss by this share of the tolerance, so that the recount accepts the recourse.
_EASING = 0.9
# A witness may miss by this share more, since it may lie on the eased row itself.
_FOR_A_WITNESS = 0.05
# Scenarios are ordered by only so many rays, since all would take as long as solving them.
_RAYS_FOR_ORDER = 120
# Those are the tightest on a sample of so many scenarios.
_SCENARIOS_FOR_ORDER = 300
# Own rays settle no other scenario, so a hasty check still renews one part in so many.
_PARTS_FOR_OWN_RAYS = 8
# It renews at least so many, or a small sample would take many steps.
_FEWEST_OWN_RAYS = 100
# A check starts on a block this small, since its first rays may make the rest needless.
_NUMBERS_IN_A_FIRST_BLOCK = 1 << 18
# Later blocks grow to this many numbers, which is 32 MB.
_NUMBERS_AT_ONCE = 1 << 22


def why_not_linear(problem: Problem) -> str | None:
    stage = problem.stage
    assert stage is not None
    rows = [stage.always.terms, *(problem.chances[c].terms for c in stage.chances)]
    rows += [stage.cost, *stage.means] if stage.cost is not None else []
    if stage.both.integer[stage.first_size :].any():
        return "the recourse has integers"
    if any(terms.curves for terms in rows):
        return "the recourse is in a nonlinear term"
    return None


class LinearRecourse:
    """The scenarios' programs, and the rays that they have given so far."""

    def __init__(self, problem: Problem, run: Run) -> None:
        stage = problem.stage
        assert stage is not None
        self.stage, self._run = stage, run
        parts = [stage.always, *(problem.chances[c] for c in stage.chances)]
        self.terms = Terms.stack([part.terms for part in parts])
        # For each row, the place of its chance constraint in the stage's list; -1 for none.
        self.owner = np.repeat(np.arange(len(parts)) - 1, [part.terms.count for part in parts])
        self.scale = np.concatenate([part.scale for part in parts])
        self.tolerances = (
            _EASING * np.concatenate([10 * part.threshold for part in parts]) / self.scale
        )
        self.may_drop = may_drop(problem)
        self._unit = stage.both.typical[stage.first_size :]
        self._mixer = Mixer(self.terms, self.scale, stage.first_size)
        self.cost_unit = cost_unit_of(stage)
        self._lp = lp = scaled_lp(stage, self.terms, self.scale, self.cost_unit)
        self.has_fixed_slopes = bool(self.terms.has_fixed_coefficients.all())
        # Whether the multipliers that `priced` gives for one scenario hold in the others too.
        self.shares_multipliers = lp.is_fixed
        # Rays hold whatever the first stage and the budgets, so searches on one stage share them.
        no_rays = Multipliers(np.empty((0, self.terms.count)), np.empty(0))
        own = None
        if lp.random_cells is not None:
            no_rays.picks = np.empty((0, stage.count), dtype=np.int32)
            own = OwnRays(stage.count, self._mixer.variables, self.owner, len(stage.chances))
        self.rays: Multipliers = run.learned.setdefault(stage, no_rays)
        self._own: OwnRays | None = run.learned.setdefault((stage, OwnRays), own)
        # Each scenario's last recourse, which often still suits it at the next point.
        self._witnesses = np.full((stage.count, stage.size), np.nan)

    def with_cost_of(self, stage: SecondStage) -> LinearRecourse:
        """For a stage that differs only in its cost. Both go on sharing rays and witnesses."""
        other = copy(self)
        other.stage, other.cost_unit = stage, cost_unit_of(stage)
        other._lp = scaled_lp(stage, self.terms, self.scale, other.cost_unit)
        other.shares_multipliers = other._lp.is_fixed
        for name in ("_elimination", "_pricers"):
            vars(other).pop(name, None)
        return other

    @property
    def has_own_rays(self) -> bool:
        """Whether a ray holds only in the scenario that it came from."""
        return self._own is not None

    @property
    def work_of_a_solve(self) -> float:
        return work_of_a_solve(self._lp)

    def _family(self, lp: ScenarioLp) -> LpFamily:
        return LpFamily(lp, self.stage.features, self._run)

    @cached_property
    def _halves(self) -> Array:
        rows = np.flatnonzero(self.owner < 0)
        return halves_of_equalities(self._lp, self.stage, self.terms, self.scale, rows)

    @cached_property
    def _elimination(self) -> Elimination | None:
        return Elimination.of(self._lp, self._halves)

    @cached_property
    def _earliest(self) -> Earliest | None:
        return Earliest(self._lp) if has_earliest(self._lp) else None

    @property
    def is_condensed(self) -> bool:
        """Whether equalities determine most of the recourse, which makes a scenario cheap."""
        return self._elimination is not None

    def _condensed(self, is_priced: bool) -> list[Family]:
        if self._elimination is None:
            return []
        return [Condensed(self._lp, self._elimination, self.stage.features, self._run, is_priced)]

    @cached_property
    def _pricers(self) -> list[Family]:
        return [*self._condensed(is_priced=True), self._family(self._lp)]

    def _checkers(self) -> Iterator[tuple[Family, bool]]:
        """Programs that find a recourse or a ray, quick ones first, and which is the last."""
        yield from ((family, False) for family in self._quick_checkers)
        yield self._roomiest, True

    @cached_property
    def _quick_checkers(self) -> list[Family]:
        lp, condensed = self._lp, self._condensed(is_priced=False)
        if self.has_own_rays and not condensed and (self.owner >= 0).any():
            # An ordinary row without any room would make every ray say only that.
            soft = np.flatnonzero(self.owner >= 0)
            return [self._family(lp.with_slacks(soft, 0 * soft, -1.0))]
        if condensed or isinstance(lp.matrix, np.ndarray):
            return condensed
        # Without a slack, bounds and equalities fold, which leaves far fewer rows.
        soft = np.setdiff1d(np.flatnonzero(lp.folding.slot >= self.stage.size), self._halves)
        return [self._family(lp.with_slacks(soft, 0 * soft, -1.0))]

    @cached_property
    def _roomiest(self) -> LpFamily:
        """It finds the recourse with the most room in all rows, so it always has an optimum."""
        rows = np.arange(self.terms.count)
        return self._family(self._lp.with_slacks(rows, 0 * rows, -1.0))

    def excess(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """``g(x, s)`` scaled, one line a scenario. `dropped` has a column for each constraint."""
        rows = self.terms.at(self.stage.first_stage_of(x), scale=self.scale)
        excess = np.ascontiguousarray(rows(self.stage.features[scenarios]))
        if dropped.any():
            excess[np.pad(dropped, ((0, 0), (0, 1)))[:, self.owner]] = -OFF
        return excess

    def feasible(self, x: Array, scenarios: Array, dropped: Array, hasty: bool = False) -> Array:
        """A mask of the scenarios that have some recourse, by a witness, a ray or a solve.

        If `hasty`, it stops at the first new rays, and the mask means nothing unless all is true.
        """
        has_one = np.zeros(len(scenarios), dtype=bool)
        known = len(self.rays)
        # The tightest scenarios go first, in growing blocks, since their rays may settle the rest.
        closeness = self._closeness(self.rays, x, scenarios, dropped)
        order = np.argsort(-closeness, kind="stable")
        is_open = closeness <= 0
        size = _NUMBERS_IN_A_FIRST_BLOCK // self.terms.count + 1
        if self.has_own_rays:
            size = max(len(order) // _PARTS_FOR_OWN_RAYS, _FEWEST_OWN_RAYS) if hasty else len(order)
        while len(order := order[is_open[order]]):
            block, order = order[:size], order[size:]
            is_open[block] = False
            size = min(4 * size, _NUMBERS_AT_ONCE // self.terms.count + 1)
            has_one[block] = self._feasible(x, scenarios[block], dropped[block], hasty)
            if hasty and len(self.rays) > known:
                break
            self._strike_out(self.rays[known:], x, scenarios, dropped, is_open)
        return has_one

    def tightest(self, x: Array, dropped: Array, count: int) -> Array:
        """So many scenarios with a weight, which the rays show to come closest to failing."""
        scenarios = np.flatnonzero(self.stage.weights)
        closeness = self._closeness(self.rays, x, scenarios, dropped[scenarios])
        return scenarios[np.argsort(-closeness, kind="stable")[:count]]

    def _feasible(self, x: Array, scenarios: Array, dropped: Array, hasty: bool) -> Array:
        limits = self.tolerances - self.excess(x, scenarios, dropped)
        has_one = self._has_witness(scenarios, limits)
        waiting = np.flatnonzero(~has_one)
        scenarios, dropped, limits = scenarios[waiting], dropped[waiting], limits[waiting]
        is_open, found = np.ones(len(waiting), dtype=bool), []
        for places, holds, rays, spare in self._checks(limits, scenarios, is_open):
            has_one[waiting[places]], known = holds, len(self.rays)
            if self.has_own_rays:
                is_news = rays.lines.any(axis=1) & ~(holds & dropped[places].any(axis=1))
                found.append((scenarios[places[is_news]], rays[is_news], holds[is_news]))
                continue
            for own in (rays, spare):
                self.rays.extend(own[np.isfinite(own.floors)])
            if hasty and len(self.rays) > known:
                break
            self._strike_out(self.rays[known:], x, scenarios, dropped, is_open)
        self._learn_own(found)
        return has_one

    def _has_witness(self, scenarios: Array, limits: Array) -> Array:
        """A mask of the scenarios that their last recourse serves, or else their earliest one."""
        room = limits + _FOR_A_WITNESS * self.tolerances
        activity = self._lp.activity(self._witnesses[scenarios], self._features_of(scenarios))
        has_one = (activity <= room).all(axis=1)
        if self._earliest is not None and len(others := np.flatnonzero(~has_one)):
            points = self._earliest.points(limits[others] - self.tolerances, self._run.clock)
            activity = self._lp.activity(points, self._features_of(scenarios[others]))
            holds = (activity <= room[others]).all(axis=1)
            self._witnesses[scenarios[others[holds]]], has_one[others] = points[holds], holds
        return has_one

    def _checks(
        self, limits: Array, scenarios: Array, is_open: Array
    ) -> Iterator[tuple[Array, Array, Multipliers, Multipliers]]:
        """The places that each wave settles, which of them have a recourse, and two sets of rays.

        The first has the failing scenarios' rays or, where each has its own, one for every place.
        """
        size, checkers = self.stage.size, self._checkers()
        while is_open.any():
            family, is_last = next(checkers)
            for places, solved in family.waves(limits, scenarios, is_open):
                is_lost = np.isnan(solved.points[:, 0])
                if is_last and is_lost.any():
                    raise GaveUp("The solver failed on a scenario's recourse. Rescale its rows.")
                holds = ~is_lost & (solved.points[:, size:] <= FEASIBLE * _EASING).all(axis=1)
                self._witnesses[scenarios[places[holds]]] = solved.points[holds, :size]
                has_ray = np.ones_like(holds) if self.has_own_rays else ~holds
                rays = self._multipliers(solved.duals[has_ray], scenarios[places[has_ray]], False)
                # A quick program settles a failure only with a ray that proves it.
                is_settled = holds | is_last
                proof = rays.floors - np.einsum("ij,ij->i", rays.lines, limits[places[has_ray]])
                is_settled[has_ray] |= proof > 0
                is_open[places[is_settled]] = False
                spare = solved.duals[:0] if solved.spare_rays is None else solved.spare_rays
                spare_rays = self._multipliers(spare, np.zeros(len(spare), dtype=int), False)
                yield places[is_settled], holds[is_settled], rays[is_settled[has_ray]], spare_rays

    def _learn_own(self, found: list[tuple[Array, Multipliers, Array]]) -> None:
        """Note each scenario's own ray, and make a line of them if any shows a new failure."""
        if self._own is None:
            return
        has_failure = False
        for scenarios, rays, holds in found:
            is_valid = np.isfinite(rays.floors)
            scenarios, rays = scenarios[is_valid], rays[is_valid]
            table = self._mixer.by_variable(rays, self.stage.features, scenarios)
            self._own.add(scenarios, table, self.users(rays), rays.lines @ self.tolerances)
            has_failure |= not holds[is_valid].all()
        if has_failure:
            self._own.append_latest(self.rays, self.tolerances)

    def _features_of(self, scenarios: Array) -> Array:
        """The scenarios' features, where the program needs any."""
        return self.stage.features[scenarios, : 0 if self._lp.is_fixed else None]

    def _values(
        self, rays: Multipliers, x: Array, scenarios: Array, dropped: Array, is_eased: bool
    ) -> Iterator[Array]:
        """The rays' values, a few rays at a time: one line a scenario and one column a ray."""
        x, own = x[: self.stage.first_size], self._own
        step = max(_NUMBERS_AT_ONCE // max(len(scenarios), self.terms.count), 1)
        features = self.stage.features[scenarios]
        dropping = np.flatnonzero(dropped.any(axis=1))
        for start in range(0, len(rays), step):
            part = rays[start : start + step]
            if own is not None and part.picks is not None:
                picks = part.picks[:, scenarios].T
                values = (own.values(x) - is_eased * own.allowances)[picks]
                values[(own.users[picks] & dropped[:, None]).any(axis=2)] = -OFF
            else:
                weights = self._mixer.by_feature(part, x)
                # Column-major, since the worst scenario of each ray is sought most often.
                values = (weights[:, :-1] @ features.T).T
                values += weights[:, -1] - is_eased * (part.lines @ self.tolerances)
                is_idle = dropped[dropping] @ self.users(part).T
                values[dropping] = np.where(is_idle, -OFF, values[dropping])
            yield values

    def _closeness(self, rays: Multipliers, x: Array, scenarios: Array, dropped: Array) -> Array:
        """For each scenario the highest value of some rays. Above zero, it has no recourse."""
        highest = np.full(len(scenarios), -np.inf)
        if len(rays) > _RAYS_FOR_ORDER and len(scenarios) > _SCENARIOS_FOR_ORDER:
            sample = slice(None, None, len(scenarios) // _SCENARIOS_FOR_ORDER + 1)
            values = self.worst_for_rays(rays, x, scenarios[sample], dropped[sample])[1]
            # Own rays say little of other scenarios, so none of them is left out.
            most = None if self.has_own_rays else _RAYS_FOR_ORDER
            rays = rays[np.argsort(-values, kind="stable")[:most]]
        for values in self._values(rays, x, scenarios, dropped, True) if len(scenarios) else ():
            highest = np.maximum(highest, values.max(axis=1))
        return highest

    def _strike_out(
        self, rays: Multipliers, x: Array, scenarios: Array, dropped: Array, is_open: Array
    ) -> None:
        """Close the open scenarios that these rays show to have no recourse."""
        if len(rays) and is_open.any():
            is_open[is_open] = self._closeness(rays, x, scenarios[is_open], dropped[is_open]) <= 0

    def cheapest(self, x: Array, scenarios: Array, dropped: Array) -> Array:
        """The recourse, one line a scenario; NaN where there is none."""
        if self.stage.cost is not None:
            return self._unscaled(self._optima(x, scenarios, dropped)[0])
        has_one = self.feasible(x, scenarios, dropped)
        points = np.where(has_one[:, None], self._witnesses[scenarios], np.nan)
        # Without a cost, a scenario that fails gets the recourse that comes closest. That is only a
        # courtesy, and too dear where the whole program is never solved otherwise.
        failing = np.flatnonzero(has_one & dropped.any(axis=1) & (not self.is_condensed))
        limits = self.tolerances - self.excess(
            x, scenarios[failing], np.zeros_like(dropped[failing])
        )
        for pattern in np.unique(dropped[failing], axis=0):
            own = np.flatnonzero((dropped[failing] == pattern).all(axis=1))
            rows = np.flatnonzero(np.append(pattern, False)[self.owner])
            closest = self._family(self._lp.with_slacks(rows, np.arange(len(rows)), 0.0))
            for places, solved in closest.waves(limits[own], scenarios[failing[own]]):
                is_found = ~np.isnan(solved.points[:, 0])
                points[failing[own[places[is_found]]]] = solved.points[is_found, : self.stage.size]
        return self._unscaled(points)

    def _unscaled(self, points: Array) -> Array:
        both = self.stage.both
        later = slice(self.stage.first_size, None)
        return np.clip(points * self._unit, both.lower[later], both.upper[later])

    def priced(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Multipliers]:
        """The cheapest recourse, NaN where there is none, and each scenario's multipliers."""
        points, duals = self._optima(x, scenarios, dropped)
        return self._unscaled(points), self._multipliers(duals, scenarios, True)

    def _optima(self, x: Array, scenarios: Array, dropped: Array) -> tuple[Array, Array]:
        limits = -self.excess(x, scenarios, dropped)
        points = np.full((len(limits), self.stage.size), np.nan)
        duals = np.zeros(limits.shape)
        is_open = self._closeness(self.rays, x, scenarios, dropped) <= 0
        # The rows hold exactly where they can, so that the tolerance is no source of gain.
        for family, is_eased in ((own, eased) for own in self._pricers for eased in (False, True)):
            if not is_open.any():
                break
            eased = limits + self.tolerances if is_eased else limits
            failed = [np.empty(0, int)]
            for places, solved in family.waves(eased, scenarios, is_open, len(self.rays) > 0):
                is_found = ~np.isnan(solved.points[:, 0])
                found = places[is_found]
                unbounded = places[solved.is_unbounded]
                points[found], duals[found] = solved.points[is_found], solved.duals[is_found]
                self._witnesses[scenarios[found]] = points[found]
                is_open[found] = False
                if len(unbounded):
                    own, pattern = scenarios[unbounded], dropped[unbounded]
                    require_irrelevant(self.stage, self.may_drop, own, pattern)
                    self.feasible(x, own, pattern)
                    points[unbounded] = self._witnesses[own]
                    is_open[unbounded] = False
                failed.append(places[is_open[places]])
                # Shared rays of these failures may spare later scenarios their solves.
                if not self.has_own_rays and len(failed[-1]):
                    known, lost = len(self.rays), failed.pop()
                    is_open[lost] = self.feasible(x, scenarios[lost], dropped[lost])
                    self._strike_out(self.rays[known:], x, scenarios, dropped, is_open)
            if len(lost := np.concatenate(failed)):
                is_open[lost] = self.feasible(x, scenarios[lost], dropped[lost])
        return points, duals

    def _multipliers(self, duals: Array, scenarios: Array, is_priced: bool) -> Multipliers:
        return multipliers_of(self._lp, duals, self._features_of(scenarios), is_priced)

    def worst_for_rays(
        self, rays: Multipliers, x: Array, scenarios: Array, dropped: Array
    ) -> tuple[Array, Array]:
        """For each ray, its worst scenario and its value there."""
        worst, highest = [np.empty(0, int)], [np.empty(0)]
        for values in self._values(rays, x, scenarios, dropped, False):
            worst.append(values.argmax(axis=0))
            highest.append(values[worst[-1], np.arange(values.shape[1])])
        return scenarios[np.concatenate(worst)], np.concatenate(highest)

    def rows_of(self, multipliers: Multipliers, scenarios: Array) -> Rows:
        """``u.g(x, s) + floor <= 0``, for each line in its scenario."""
        if self._own is not None and multipliers.picks is not None:
            table = self._own.table[multipliers.picks[np.arange(len(scenarios)), scenarios]]
        else:
            table = self._mixer.by_variable(multipliers, self.stage.features, scenarios)
        rows = Rows.dense(table[:, 1:], -table[:, 0])
        return replace(rows, column=self._mixer.variables[1:][rows.column])

    def terms_of(self, rays: Multipliers) -> Terms:
        """Rays that all scenarios share, as rows of a chance constraint on the first stage."""
        assert rays.picks is None, "Own rays stand on a table of their own: use chance_of."
        return self._mixer.terms(rays)

    def chance_of(self, chance: Chance, rays: Multipliers, typical: Array) -> Chance:
        """The chance constraint with these rays as its rows, for variables of these sizes."""
        if not len(rays):
            rays = Multipliers(np.zeros((1, self.terms.count)), np.array([-1.0]))
        if self._own is not None and rays.picks is not None:
            terms, table = self._own.terms(rays.picks)
            chance = replace(chance, features=Features.of(table, chance.name))
        else:
            terms = self.terms_of(rays)
        sizes = measure(terms, chance.pilot, typical, self.stage.both.tolerance)
        return replace(chance, terms=terms, **sizes)

    def users(self, rays: Multipliers) -> Array:
        """For each ray and each chance constraint, whether the ray uses that one's rows."""
        edges = np.searchsorted(self.owner, np.arange(len(self.stage.chances) + 1))
        users = np.zeros((len(rays), len(self.stage.chances)), dtype=bool)
        for c in range(users.shape[1]):
            users[:, c] = rays.lines[:, edges[c] : edges[c + 1]].any(axis=1)
        return users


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
