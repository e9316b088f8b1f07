"""Recourse as a joint chance constraint whose rows, the Farkas rays, are found as needed.

A method chooses the discards on the rays that are known. The L-shaped method then finds the best
point for that choice, and new rays with it. That repeats while it gains (after Luedtke, 2014).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...algebra.program import Rows
from ...formulations.quantiles import quantile_rows, worst_constants
from ...masters.base import Limits, Status
from ...recourse.linear import LinearRecourse
from ...recourse.ray_chances import RayChances
from ...requirements import WithRecourse
from ...running.stops import GaveUp
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...scenarios.problem import Problem
from ...scenarios.ranking import Tail
from ...search.conflict import conflict_among_rows
from ...search.exact import stranding
from ...search.l_shaped import GAP, Cutting
from ...search.probabilities import offer_with_shares
from ...search.state import Search
from ..move import Context, Move

# A round tries up to this many choices on the known rays, which take no scenario's solve.
_MOST_CHOICES = 12
# It ends sooner if this many choices in a row bring nothing.
_IDLE_CHOICES = 3
# So many cuts of the mean cost guide the choice. More would slow its masters down.
_MOST_COST_ROWS = 400
# A smaller share of the objective is no gain.
_LEAST_GAIN = 1e-5
# Rounds have stopped gaining long before this, unless they only find new rays.
_MOST_ROUNDS = 40
# Rounds go on while they gain this share for a unit of work: 0.005% a second.
_WORTHWHILE_RATE = 5e-8
# With a time limit any gain counts, and this many rounds in a row may bring none.
_PATIENCE_WITH_TIME = 4
# Without any point, so many rounds may find neither that nor a ray.
_LAST_TRIES = 4
# So many shares for savings in a row may bring nothing.
_IDLE_SHARES = 2
# A missing bound is put so many typical sizes away, and further if that box is in the way.
_RADII = (1e6, 1e9, 1e12)
# Where giving a constraint up saves cost, these shares of its budget go to the largest savings.
_SHARES_FOR_SAVINGS = (0.1, 0.25, 0.5, 0.75, 1.0)
# The first point is wanted soon, so until there is one the mean cost is found only to this share.
_FIRST_GAP = 2e-2
# The relaxation gives only a rough bound, so in the end it is solved to this share.
_BOUND_GAP = 3e-3


class Decompose(Move):
    """`chooser` searches the stand-in. By default a brief search does, and a longer one in need."""

    name = "recourse"
    work = np.inf
    runs_once = True
    kind = WithRecourse
    is_essential = True

    def __init__(self, chooser: Callable[[Search], None] | None = None) -> None:
        self._chooser = chooser

    def applies(self, context: Context) -> bool:
        return context.whole.requirement(WithRecourse).why_only_exact is None

    def run(self, context: Context) -> None:
        search = trial = context.whole
        choosers = [context.search_briefly, context.search_again]
        choosers = choosers if self._chooser is None else [self._chooser]
        for radius in _RADII:
            Decomposition(trial, choosers, radius, context.has_time).run()
            search.raise_bound(trial.bound)
            if trial.is_settled or not _box_may_bind(trial, radius):
                if trial is not search:
                    search.offer(trial.best)
                return
            # A point on the edge of a still larger box would be no better an answer.
            trial = search.in_place_of(search.problem)
        if search.best is not None:
            raise GaveUp("The model may be unbounded, so bound its variables.")


def _box_may_bind(search: Search, radius: float) -> bool:
    """Whether the box that stands in for missing bounds may have kept a better point out."""
    if search.best is None:
        return bool(np.isinf(search.program.upper - search.program.lower).any())
    lower, upper = search.program.box(radius / 2)
    return bool(((search.best.x < lower) | (search.best.x > upper)).any())


class Decomposition:
    """The first of the `choosers` is used as a rule, and the last in need."""

    def __init__(
        self,
        search: Search,
        choosers: Sequence[Callable[[Search], None]],
        radius: float,
        has_time: bool,
    ) -> None:
        self._search, self._requirement = search, search.requirement(WithRecourse)
        recourse, self._stage = self._requirement.solver, self._requirement.stage
        assert isinstance(recourse, LinearRecourse)
        self._recourse, self._chances = recourse, self._requirement.chances
        self._choosers, self._choose = choosers, choosers[0]
        self._may_save = self._stage.may_save and self._stage.cost is not None
        lower, upper = search.program.box(radius)
        self._boxed = search.problem.with_program(replace(search.program, lower=lower, upper=upper))
        # Every scenario gives up all that it may on its own, so these cuts hold at any answer.
        self._may_drop = recourse.may_drop
        self._relaxed = Cutting(self._recourse, self._may_drop)
        self._cost_rows: list[Rows] = []
        self._rays = RayChances(self._recourse, self._chances, search.program)
        self._patience = _PATIENCE_WITH_TIME if has_time else 1
        self._worthwhile = 0.0 if has_time else _WORTHWHILE_RATE
        # What the best point gives up, and whether it was found only to the first gap.
        self._given_up, self._is_rough = np.zeros_like(self._may_drop), False

    def run(self) -> None:
        search, run = self._search, self._search.run
        run.log.phase = "relaxation"
        if (x := self._relax()) is None:
            return
        failures = 0.0
        for _ in range(_MOST_ROUNDS):
            before, known, work = search.best, len(self._recourse.rays), run.clock.work
            run.log.phase = "recourse"
            with suppress(GaveUp), run.clock.loose():
                x = self._round(x)
            has_learnt = len(self._recourse.rays) > known
            least = max(_LEAST_GAIN, self._worthwhile * (run.clock.work - work))
            if search.best is None:
                if not has_learnt:
                    failures += self._patience / (_LAST_TRIES if len(self._choosers) > 1 else 1)
                    self._choose = self._choosers[-1]
                    self._rays.recharge(run.rng)
            elif _gains(search.best, before, least):
                failures, self._choose = 0.0, self._choosers[0]
            else:
                # A choice that new rays refuted took few solves, and the next one knows them.
                failures += 0.25 if has_learnt and search.best is before else 1.0
                self._rays.widen()
            if failures >= self._patience or search.is_settled:
                break
        if search.best is not None and self._is_rough:
            with suppress(GaveUp), run.clock.loose():
                self._finish(search.best.x, self._given_up)
        if search.best is not None and self._may_save and not search.is_settled:
            with suppress(GaveUp), run.clock.loose():
                self._save(search.best.x)
        if search.best is not None and not search.is_settled:
            self._rays.look_at(search.best.x, self._given_up)
            if self._stage.cost is not None and self._may_drop.any():
                with suppress(GaveUp):
                    self._solve_relaxed(_BOUND_GAP)
            self._bound()

    def _relax(self) -> Array | None:
        point = self._solve_relaxed(_FIRST_GAP if self._may_drop.any() else GAP / 2)
        if point is None:
            self._bound()
            self._name_the_scenarios()
            return None
        # The first rays of the chance constraints.
        scenarios = self._relaxed.scenarios
        self._recourse.feasible(
            point.x, scenarios, np.zeros_like(self._may_drop[scenarios]), hasty=True
        )
        return point.x

    def _solve_relaxed(self, gap: float) -> Point | None:
        bare = self._search.on(self._boxed.first_stage().with_chances(()))
        return self._relaxed.solve(bare, bare.program.relaxed(), bare.program.lower, gap=gap)

    def _at_risks(self, x: Array) -> Problem:
        """The problem in the box, with any variable probabilities as they are at x."""
        return self._boxed.at_risks(self._boxed.risks_at(x))

    def _round(self, x: Array) -> Array:
        """Choose what to give up, as well as the known rays allow, and finish with that."""
        search, best, idle = self._search, self._search.best, 0
        chosen, at = self._given_up, x
        self._rays.look_at(x, chosen)
        for _ in range(_MOST_CHOICES):
            if (choice := self._choice(None if best is None else best.x)) is None:
                break
            cutting, near = self._cutting(choice[1], self._cost_rows), choice[0]
            first = search.on(self._at_risks(near).first_stage())
            point = cutting.solve(first, first.program, near, confirms=False)
            idle = 0 if point is not None and _gains(point, best) else idle + 1
            if point is not None and not idle:
                best, (at, chosen) = point, choice
            has_news = self._rays.look_at(near if point is None else point.x, choice[1])
            # The first point is wanted soon, and the rays are few as yet.
            if idle >= (_IDLE_CHOICES if has_news else 1) or (search.best is None and not idle):
                break
        if best is search.best:
            if best is None:
                self._bound()
            return x
        self._finish(at, chosen)
        return at if search.best is None else search.best.x

    def _choice(self, start: Array | None) -> tuple[Array, Array] | None:
        """A point of the rays in use, and what is best given up there."""
        search, ranked = self._search, self._rays.in_use()
        program = self._boxed.program.with_rows(*self._valid_rows(), *self._cost_rows)
        choice = search.on(search.problem.first_stage(ranked).with_program(program), start)
        self._choose(choice)
        search.log.phase = "recourse"
        if choice.best is None:
            return None
        x = choice.best.x
        return x, self._dropped([chance.discards(x) for chance in self._stand_ins_at(x)])

    def _stand_ins_at(self, x: Array) -> list[Chance]:
        fixed = self._at_risks(x)
        budgets = (fixed.chances[c].budget for c in self._stage.chances)
        return [replace(own, budget=b) for own, b in zip(self._rays.in_use(), budgets, strict=True)]

    def _cutting(self, dropped: Array, guesses: Sequence[Rows] = ()) -> Cutting:
        cutting = Cutting(self._recourse, dropped)
        # What holds with more given up holds here too.
        cutting.cost_rows = [*self._relaxed.cost_rows, *guesses]
        return cutting

    def _dropped(self, discards: list[Array]) -> Array:
        dropped = np.tile(self._stage.weights[:, None] == 0, len(discards))
        for c, scenarios in enumerate(discards):
            dropped[scenarios, c] = True
        return dropped

    def _finish(self, x: Array, dropped: Array) -> None:
        search, cutting = self._search, self._cutting(dropped)
        is_rough = search.best is None and self._stage.cost is not None
        cutoff = np.inf if search.best is None else search.best.objective
        first, gap = search.on(self._at_risks(x).first_stage()), _FIRST_GAP if is_rough else GAP
        # The cuts come far cheaper without the integers, so those join in last.
        point = cutting.solve(first, first.program.relaxed(), x, cutoff, gap)
        if point is not None and first.program.is_discrete:
            point = cutting.solve(first, first.program, x, cutoff, gap)
        self._cost_rows += cutting.cost_rows[len(self._relaxed.cost_rows) :]
        del self._cost_rows[:-_MOST_COST_ROWS]
        if point is None:
            return
        known = None
        if cutting.points is not None:
            known = np.full((self._stage.count, self._stage.size), np.nan)
            known[cutting.scenarios] = cutting.points
        before, is_a_choice = search.best, self._may_save or len(self._chances) > 1
        chosen = dropped if is_a_choice else None
        offer_with_shares(search, self._requirement.decided(point, chosen, known))
        if search.best is not before:
            self._given_up, self._is_rough = dropped, is_rough

    def _save(self, x: Array) -> None:
        """Trade discards that lower the first stage's cost for those that lower the recourse's."""
        search, recourse, stage = self._search, self._recourse, self._stage
        for c, ranked in enumerate(self._stand_ins_at(x)):
            everyone, failures = np.arange(stage.count), 0
            patterns = np.zeros((2, *self._may_drop.shape), dtype=bool)
            patterns[1, :, c] = self._may_drop[:, c]
            kept, freed = (stage.costs(x, recourse.cheapest(x, everyone, p)) for p in patterns)
            savings = np.nan_to_num(kept - freed)
            assert search.best is not None
            most = np.sort(savings * stage.weights)[::-1][: int(ranked.budget) + 1].sum()
            for share in (
                _SHARES_FOR_SAVINGS if most > _LEAST_GAIN * abs(search.best.objective) else ()
            ):
                discards = [chance.discards(x) for chance in self._stand_ins_at(x)]
                needed = replace(ranked, budget=np.floor((1 - share) * ranked.budget)).discards(x)
                others = np.setdiff1d(everyone, needed)
                tail = Tail(
                    others,
                    savings[others],
                    None if ranked.masses is None else ranked.masses[others],
                )
                discards[c] = np.append(
                    needed, tail.within(ranked.budget - ranked.mass_of(needed).sum()).scenarios
                )
                before = search.best
                self._finish(x, self._dropped(discards))
                failures = 0 if search.is_better(search.best, before) else failures + 1
                if failures >= _IDLE_SHARES:
                    break

    def _valid_rows(self) -> list[Rows]:
        return [*(rows for rows, _ in self._relaxed.ray_rows), *self._relaxed.cost_rows]

    def _bound(self) -> None:
        """From the rows that hold at any answer, and the quantile of each ray."""
        search, rows = self._search, self._valid_rows()
        for chance in search.problem.first_stage(self._rays.valid()).chances:
            if not chance.is_void:
                rows.append(quantile_rows(chance, worst_constants(chance, search.program.size)))
        program = search.program.with_rows(*rows)
        with search.clock.loose(gap=1e-7):
            solution, _ = search.solve(program, Limits(prove=True), offers=False)
        if solution.status is not Status.INFEASIBLE or search.best is None:
            search.raise_bound(solution.bound)

    def _name_the_scenarios(self) -> None:
        search, count = self._search, len(self._search.program.rows)
        scenarios = np.concatenate([np.empty(0, int), *(own for _, own in self._relaxed.ray_rows)])
        program = search.program.with_rows(*(rows for rows, _ in self._relaxed.ray_rows))
        conflict = conflict_among_rows(
            search.on(search.problem.first_stage().with_program(program))
        )
        if conflict is None:
            return
        search.conflict = conflict._replace(rows=[row for row in conflict.rows if row < count])
        stranded = sorted({int(scenarios[row - count]) for row in conflict.rows if row >= count})
        if stranded:
            names = " and ".join(map(self._stage.label, stranded[:4]))
            search.why_no_answer = stranding(names)


def _gains(point: Point, before: Point | None, share: float = _LEAST_GAIN) -> bool:
    return before is None or before.objective - point.objective > share * abs(before.objective)
