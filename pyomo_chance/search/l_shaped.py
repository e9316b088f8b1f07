"""The L-shaped method finds the best first stage for a fixed choice of what scenarios give up.

Steps stay in a trust region around the best point that was priced (Linderoth and Wright, 2003).
Before any scenario is solved at a step, the master learns there all that the known cuts can tell.
The first steps are taken on growing samples, and integers join in only after their relaxation.
The last steps leave the region, and serve only to prove the bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.accuracy import meets, objective_noise, objective_size
from ..algebra.arrays import Array
from ..algebra.program import Program
from ..recourse.linear import LinearRecourse
from ..recourse.mean_cost import CostModel, MeanCost
from ..running.stops import GaveUp
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from .batch_start import start_from_batches
from .cut_master import NO_CONVERGENCE, CutMaster
from .state import Search
from .trust_region import TrustRegion

# The mean cost is found to this share of the objective, where that is worth the work.
GAP = 2e-7
# Until the decomposition has taken this much work, about two seconds, any gain is worth it.
_FREE_WORK = 2_000.0
# Beyond that, a smaller share of the objective never is.
_LEAST_GAIN = 5e-5
# A step that brings only rays is slow if it changes the objective by less than this share.
_SLOW_STEP = 2e-4
# A boundary of few faces is found exactly within this many slow steps.
_FREE_SLOW_STEPS = 3
# A probe checks this share of the scenarios. The others seldom show a new ray.
_PROBED_SHARE = 0.05
# It checks at least so many, since the known rays rank them only roughly.
_FEWEST_PROBED = 100
# A sample is priced in at most so many parts, since each part takes a look at all cuts.
_MOST_PARTS = 3
# Each sample is this many times the one before.
_GROWTH = 4
# A smaller sample says too little of the mean cost.
_SMALLEST_SAMPLE = 10
# A sample's optimum misses the true one by about the costs' spread over the sample's size. It is
# found to this share of that.
_SAMPLE_ACCURACY = 0.5
# A step is tried once the model confirms this share of what the master hopes for.
_CONFIRMED_SHARE = 0.5
# Before any point is priced, a step need be good on the model only to this share.
_FIRST_STEP_GAP = 2.5e-3
# The master learns the model in at most so many rounds before a step is tried.
_MOST_REFINEMENTS = 30
# Steps that only tighten the bound may take this many times the work that found the point.
_SHARE_FOR_THE_PROOF = 6.0
# Such a step goes this share of the way to the master's point. Cuts from near the centre rule out
# far more than those from far away, and their scenarios are solved sooner.
_INWARD = 0.15
# Solving scenarios helps the bound only once the known cuts have said all they can, so the master
# has this many rounds for that.
_MOST_ROUNDS_FOR_THE_PROOF = 200
# The method has converged long before this, unless the solver's duals are wrong.
_MOST_STEPS = 2_000


@dataclass(eq=False)
class Subproblems:
    """This is what all choices of what to give up share: the scenarios' programs and their cuts."""

    recourse: LinearRecourse
    chances: Sequence[Chance]
    # A step must promise this share of the objective for each unit of work.
    worthwhile: float
    # The work that had been spent before the decomposition.
    began: float
    cost: CostModel | None
    # The scenarios that have lacked a recourse at some point, which are solved first.
    is_suspect: Array
    # The last trust region, in typical sizes.
    radius: float = np.inf

    @classmethod
    def of(
        cls, recourse: LinearRecourse, chances: Sequence[Chance], worthwhile: float, began: float
    ) -> Subproblems:
        """Before any scenario is solved."""
        cost = None if recourse.stage.cost is None else MeanCost(recourse)
        return cls(recourse, chances, worthwhile, began, cost, np.zeros(recourse.stage.count, bool))

    def is_thrifty(self, work: float) -> bool:
        """Whether, with this much work on the clock, small gains are no longer worth a step."""
        return self.worthwhile > 0 and work - self.began > _FREE_WORK


@dataclass(frozen=True)
class Goal:
    """Gaps are shares of the objective."""

    gap: float = GAP
    # Points that are no better than this are of no use.
    cutoff: float = np.inf
    # Where more steps are not worth their work, the cuts must still prove this gap.
    proved_gap: float = np.inf


class Cutting:
    """`dropped` has a line for each scenario, and a column for each constraint with recourse.

    `on_point` hears of each better point that serves all scenarios, with its recourse if known.
    """

    def __init__(
        self,
        subproblems: Subproblems,
        dropped: Array,
        on_point: Callable[[Point], None] = lambda point: None,
    ) -> None:
        self._shared, self._dropped, self._on_point = subproblems, dropped, on_point
        self._recourse, self._stage = subproblems.recourse, subproblems.recourse.stage
        self.master = CutMaster(self._recourse, subproblems.cost, subproblems.chances, dropped)
        self._everyone = self._sample = np.flatnonzero(self._stage.weights)
        # The standard deviation of the costs at the last point that was priced.
        self._spread = 0.0
        # False while some scenarios of the sample have no cut of their own.
        self._is_modelled = True
        # The place in the sample at which the next pricing begins.
        self._turn = 0

    def start(
        self, search: Search, program: Program, guess: Array | None, goal: Goal
    ) -> Point | None:
        """Solve a program without any known cut, on growing samples and then on all scenarios."""
        x = np.clip(0.0, program.lower, program.upper) if guess is None else guess
        if self._shared.cost is None:
            return self.solve(search, program, x, goal)
        order = search.rng.permutation(self._everyone)
        if (x := start_from_batches(search, program, self._recourse, order, guess)) is None:
            self.master.load(search, program, program.lower)
            if (point := self.master.solve()) is None:
                return None
            x = point.x
        for size in _sample_sizes(len(order)):
            self._sample = np.sort(order[:size])
            self.master.use_sample(self._sample)
            self._is_modelled = False
            if (point := self.solve(search, program, x, goal)) is None:
                return None
            x = point.x
        return point

    def probe(self, search: Search, program: Program, near: Array, goal: Goal) -> Point | None:
        """An estimate of the optimum, for which at most the tightest scenarios are solved."""
        if self._shared.cost is not None:
            return self.estimate(search, program, near, goal.gap)
        count = max(int(_PROBED_SHARE * len(self._everyone)), _FEWEST_PROBED)
        return self._solve_without_cost(search, program, near, goal.cutoff, count)

    def estimate(self, search: Search, program: Program, near: Array, gap: float) -> Point | None:
        """The optimum on all that is known, for which no scenario is solved."""
        self.master.load(search, program, near)
        self.master.cut_cost(near)
        for _ in range(_MOST_REFINEMENTS):
            if (point := self.master.solve()) is None:
                return None
            modelled = self.master.cut_cost(point.x)
            if modelled.objective - point.objective <= _allowed(program, point, gap):
                break
        return modelled if np.isfinite(modelled.objective) else point

    def solve(
        self, search: Search, program: Program, near: Array, goal: Goal, first: Array | None = None
    ) -> Point | None:
        """The optimum of a continuous program; None if there is no point below the cutoff.

        `search` has the first stage's own chance constraints, which give up what they do at the
        point `near`. Steps begin at `first`, if that is given, and otherwise at `near`.
        """
        if self._shared.cost is None:
            return self._solve_without_cost(search, program, near, goal.cutoff)
        master, centre = self.master, None
        master.load(search, program, near)
        region = self._region(program, near if first is None else first)
        began = search.clock.work
        if not self._is_modelled or not np.isfinite(master.cut_cost(region.middle).objective):
            self._is_modelled, point = True, self._priced(search.point_at(region.middle))
            if point is not None and not search.chances and meets(program, point.x):
                centre = self._accepted(point)
        work_of_a_step, proof_ends = 0.0, np.inf
        for _ in range(_MOST_STEPS):
            gap = goal.gap
            work_of_a_step = max(work_of_a_step, search.clock.work - began)
            began = search.clock.work
            if self._shared.is_thrifty(began):
                gap = max(gap, _LEAST_GAIN, self._shared.worthwhile * work_of_a_step)
            step = self._step(program, region, centre, goal, gap)
            refuted_at = np.inf if centre is None else centre.objective
            if step is None and centre is not None and len(self._sample) == len(self._everyone):
                spent = began - self._shared.began
                proof_ends = min(proof_ends, began + _SHARE_FOR_THE_PROOF * spent)
                proved = goal.gap
                if self._shared.is_thrifty(began):
                    proved = max(gap, goal.proved_gap) if began <= proof_ends else np.inf
                level = min(centre.objective - _allowed(program, centre, proved), goal.cutoff)
                step, refuted_at = self._step_for_the_proof(program, centre, level)
            if step is None:
                self._shared.radius = region.radius
                return centre if centre is not None and centre.objective < goal.cutoff else None
            centre = self._take(step, refuted_at, centre, region)
        raise GaveUp(NO_CONVERGENCE)

    def descend(self, search: Search, start: Point, goal: Goal, steps: int) -> Point:
        """The best point after so many steps from a priced one, without any proof."""
        program = search.program
        self.master.load(search, program, start.x)
        region = self._region(program, start.x)
        centre = replace(self.master.cut_cost(start.x), recourse=start.recourse)
        for _ in range(steps):
            if (step := self._step(program, region, centre, goal, goal.gap)) is None:
                break
            centre = self._take(step, centre.objective, centre, region) or centre
        self._shared.radius = region.radius
        return centre

    def prove(
        self, search: Search, program: Program, centre: Point, gap: float, work: float
    ) -> None:
        """Learn cuts until they bound the program to this gap. `centre` is one of its points.

        After so much `work` no more scenarios are solved, but the master learns all that is known.
        """
        self.master.load(search, program, centre.x)
        until = search.clock.work + work
        while True:
            level = centre.objective - _allowed(program, centre, gap)
            step, refuted_at = self._step_for_the_proof(program, centre, level)
            if step is None or search.clock.work > until:
                return
            centre = self._take(step, refuted_at, centre) or centre

    def _region(self, program: Program, middle: Array) -> TrustRegion:
        assert self._shared.cost is not None
        return TrustRegion(program, self._shared.cost.columns, middle, self._shared.radius)

    def _take(
        self,
        step: Point,
        refuted_at: float,
        centre: Point | None,
        region: TrustRegion | None = None,
    ) -> Point | None:
        """Price a step, and have the region follow. Returns the better of it and the centre."""
        rays = self._ray_counts
        if (point := self._priced(step, refuted_at)) is None:
            self._require_new_rays(rays)
            return centre
        if region is not None and centre is not None:
            hoped = centre.objective - step.objective
            region.adapt(step.x, hoped, centre.objective - point.objective)
        if centre is None or (point.recourse is not None and point.objective < centre.objective):
            centre = self._accepted(point)
        if region is not None:
            region.middle = centre.x
        self.master.trim(centre.x, point.x)
        return centre

    def _solve_without_cost(
        self, search: Search, program: Program, near: Array, cutoff: float, count: int | None = None
    ) -> Point | None:
        """Rays close in on a curved boundary ever more slowly. Once their steps hardly change the
        objective, a growing margin on their rows moves the point inside.

        With a `count`, only so many of the tightest scenarios are checked.
        """
        master, recourse, scenarios = self.master, self._recourse, self._everyone
        master.load(search, program, near)
        margin = 0.0
        may_tighten = True
        last = -np.inf
        slow_steps = 0
        for _ in range(_MOST_STEPS):
            point = master.solve()
            if point is None and margin:
                margin, may_tighten = 0.0, False
                master.load(search, program, near)
                continue
            if point is None or point.objective >= cutoff:
                return None
            rays = self._ray_counts
            if count is not None:
                scenarios = recourse.tightest(point.x, self._dropped, count)
            if recourse.feasible(point.x, scenarios, self._dropped[scenarios], hasty=True).all():
                return self._accepted(point)
            has_rows = master.cut_rays(point.x)
            self._require_new_rays(rays)
            slow_steps += point.objective - last < _allowed(program, point, _SLOW_STEP)
            is_stuck = slow_steps > _FREE_SLOW_STEPS and self._shared.is_thrifty(search.clock.work)
            if is_stuck and has_rows and may_tighten:
                margin = max(2 * margin, float(master.ray_rows[-1][0].misses(point.x).max()))
                master.load(search, program, near, margin)
            last = point.objective
        raise GaveUp(NO_CONVERGENCE)

    @property
    def _ray_counts(self) -> tuple[int, int]:
        return len(self._recourse.rays), len(self.master.ray_rows)

    def _require_new_rays(self, counts_before: tuple[int, int]) -> None:
        if self._ray_counts == counts_before:
            raise GaveUp("The solver takes a missed row of the recourse for met. Rescale its rows.")

    def _accepted(self, point: Point) -> Point:
        if len(self._sample) == len(self._everyone):
            self._on_point(point)
        return point

    def _step(
        self, program: Program, region: TrustRegion, centre: Point | None, goal: Goal, gap: float
    ) -> Point | None:
        """The next point to price, if any in the region promises enough."""
        if centre is None:
            for radius in region.widening():
                region.radius = radius if np.isfinite(radius) else region.radius
                if (step := self._below(program, region, radius, goal.cutoff, None)) is not None:
                    break
            return step
        least = _allowed(program, centre, gap)
        if len(self._sample) < len(self._everyone):
            noise = _SAMPLE_ACCURACY * self._spread / len(self._sample)
            least = max(_allowed(program, centre, min(gap, _LEAST_GAIN)), noise)
        return self._below(program, region, region.radius, centre.objective - least, centre)

    def _step_for_the_proof(
        self, program: Program, centre: Point, level: float
    ) -> tuple[Point | None, float]:
        """A point towards one that the cuts leave below the level, and the cost that refutes it."""
        if not np.isfinite(level):
            return None, centre.objective
        master = self.master
        master.set_bounds(program.lower, program.upper)
        for _ in range(_MOST_ROUNDS_FOR_THE_PROOF):
            far = master.solve()
            if far is None or far.objective >= level:
                return None, centre.objective
            near = master.cut_cost(centre.x + _INWARD * (far.x - centre.x))
            near = replace(near, duals=far.duals)
            if master.cut_cost(far.x).objective < level:
                break
        # The cost is convex, so a cut that is this high here is above the level further out.
        return near, centre.objective - _INWARD * (centre.objective - level) / 2

    def _below(
        self,
        program: Program,
        region: TrustRegion,
        radius: float,
        level: float,
        centre: Point | None,
    ) -> Point | None:
        """A point within the radius that is good on the model, unless none is below the level."""
        master = self.master
        master.set_bounds(*region.bounds(radius))
        for _ in range(_MOST_REFINEMENTS):
            point = master.solve()
            if point is None or point.objective >= level:
                return None
            modelled = master.cut_cost(point.x)
            miss = modelled.objective - point.objective
            if centre is None:
                hoped = min(level - point.objective, _allowed(program, point, _FIRST_STEP_GAP))
            else:
                hoped = centre.objective - point.objective
            if miss <= (1 - _CONFIRMED_SHARE) * hoped and modelled.objective < level:
                break
        assert point is not None
        # The cost column may rest on its bound, which is above the model.
        return replace(point, objective=max(point.objective, modelled.objective))

    def _priced(self, step: Point, refuted_at: float = np.inf) -> Point | None:
        """The point with its cost on the sample; None if some scenario has no recourse there.

        The scenarios are solved part by part. Once their cuts refute the point, it is returned
        without a recourse, and with an estimate of its objective.
        """
        recourse, master, x, sample = self._recourse, self.master, step.x, self._sample
        cost = self._shared.cost
        assert cost is not None
        points = np.full((self._stage.count, self._stage.size), np.nan)
        done = 0
        for part in self._parts(refuted_at):
            points[part], multipliers = recourse.priced(x, part, self._dropped[part])
            fails, done = np.isnan(points[part, 0]), done + len(part)
            cost.learn(part[~fails], multipliers[np.flatnonzero(~fails)])
            if fails.any():
                self._shared.is_suspect[part[fails]] = True
                master.cut_cost(x)
                master.cut_rays(x)
                return None
            if done < len(sample) and refuted_at < np.inf and master.modelled(x) >= refuted_at:
                rise = master.cut_cost(x).objective - step.objective
                return Point(x, step.objective + rise * np.sqrt(len(sample) / done))
        point = master.cut_cost(x)
        if not np.isfinite(point.objective):
            raise GaveUp(
                "The solver's duals give no bound on the recourse's cost. Rescale its rows."
            )
        if len(sample) < len(self._everyone):
            self._spread = float(self._stage.costs(x, points[sample], sample).std())
        return replace(point, duals=step.duals, recourse=points)

    def _parts(self, refuted_at: float) -> list[Array]:
        """The suspects, and then the others in growing parts, which start with each in turn."""
        is_suspect = self._shared.is_suspect[self._sample]
        others = np.roll(self._sample[~is_suspect], -self._turn)
        ends = _sample_sizes(len(others))[-_MOST_PARTS:] if refuted_at < np.inf else [len(others)]
        self._turn += ends[0]
        parts = [self._sample[is_suspect], *np.split(others, ends[:-1])]
        return [part for part in parts if len(part)]


def _sample_sizes(count: int) -> list[int]:
    sizes = [count]
    while sizes[0] // _GROWTH >= _SMALLEST_SAMPLE:
        sizes.insert(0, sizes[0] // _GROWTH)
    return sizes


def _allowed(program: Program, point: Point, gap: float) -> float:
    """The difference in the objective that this gap stands for at the point."""
    if not np.isfinite(gap):
        return np.inf
    return max(gap * objective_size(program, point.objective), objective_noise(program, point.x))
