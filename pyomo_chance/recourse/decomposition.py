"""Recourse as a joint chance constraint whose rows, the Farkas rays, are found as needed.

A method chooses the discards on the rays that are known. The L-shaped method then finds the best
point for that choice, and new rays with it. That repeats while it gains (after Luedtke, 2014).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..formulations.quantiles import quantile_rows, worst_constants
from ..masters.base import Limits, Status
from ..scenarios.ranking import Tail
from ..search.conflict import conflict_among_rows
from ..search.finish import discards_at
from ..search.state import GaveUp, Point, Search
from .cutting import GAP, Cutting
from .linear import LinearRecourse
from .ray_chances import RayChances
from .two_stage import TwoStageSearch

# A round tries up to so many choices on the known rays, which take no scenario's solve, until so
# many in a row bring nothing.
_MOST_CHOICES, _IDLE_CHOICES = 12, 3
# So many cuts of the mean cost guide the choice.
_MOST_COST_ROWS = 400
# A smaller share of the objective is no gain. There are at most so many rounds.
_LEAST_GAIN, _MOST_ROUNDS = 1e-5, 40
# Rounds go on while they gain this share for a unit of work: 0.005% a second. With a time limit
# any gain counts, and so many rounds in a row may bring none.
_WORTHWHILE_RATE, _PATIENCE_WITH_TIME = 5e-8, 4
# Without any point, so many rounds may find neither that nor a ray.
_LAST_TRIES = 4
# So many shares for savings in a row may bring nothing.
_IDLE_SHARES = 2
# A missing bound is put this many typical sizes away, so that no master is unbounded.
RADIUS = 1e6
# Where giving a constraint up saves cost, these shares of its budget go to the largest savings.
_SHARES_FOR_SAVINGS = (0.1, 0.25, 0.5, 0.75, 1.0)
# The first point is wanted soon, so the mean cost is found only to this share until there is one.
# In the end the relaxation, which gives only a rough bound, is solved to the second share.
_FIRST_GAP, _BOUND_GAP = 2e-2, 3e-3


class Decomposition:
    """The `choosers` search a problem without recourse: the first as a rule, the last in need.

    If `may_save`, a scenario that could keep a constraint may give it up to save cost.
    """

    def __init__(
        self,
        search: TwoStageSearch,
        choosers: Sequence[Callable[[Search], None]],
        may_save: bool,
        is_quick: bool,
    ) -> None:
        assert isinstance(search.recourse, LinearRecourse)
        self._search, self._recourse, self._stage = search, search.recourse, search.stage
        self._choosers, self._choose = choosers, choosers[0]
        self._may_save = may_save and search.stage.cost is not None
        self._chances = [search.chances[c] for c in self._stage.chances]
        lower, upper = search.program.box(RADIUS)
        self._boxed = replace(search.program, lower=lower, upper=upper)
        self._plain = search.on(search.first_stage(search.plain))
        # Every scenario gives up all that it may on its own, so these cuts hold at any answer.
        may_drop = [c.mass_of(np.arange(c.count)) <= c.budget for c in self._chances]
        self._may_drop = np.array(may_drop, dtype=bool).reshape(-1, self._stage.count).T
        self._relaxed = Cutting(self._recourse, self._may_drop)
        self._cost_rows: list[Rows] = []
        self._rays = RayChances(self._recourse, self._chances, search.program)
        has_time = bool(np.isfinite(search.run.deadline)) and not is_quick
        self._patience = _PATIENCE_WITH_TIME if has_time else 1
        self._worthwhile = 0.0 if has_time else _WORTHWHILE_RATE
        # What the best point gives up, and whether it was found only to the first gap.
        self._given_up, self._is_rough = np.zeros_like(self._may_drop), False

    def run(self) -> None:
        search, run = self._search, self._search.run
        run.phase = "relaxation"
        if (x := self._relax()) is None:
            return
        failures = 0.0
        for _ in range(_MOST_ROUNDS):
            before, known, work = search.best, len(self._recourse.rays), run.work
            run.phase = "recourse"
            with suppress(GaveUp), run.loose():
                x = self._round(x)
            has_learnt = len(self._recourse.rays) > known
            least = max(_LEAST_GAIN, self._worthwhile * (run.work - work))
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
            with suppress(GaveUp), run.loose():
                self._finish(search.best.x, self._given_up)
        if search.best is not None and self._may_save and not search.is_settled:
            with suppress(GaveUp), run.loose():
                self._save(search.best.x)
        if search.best is not None and not search.is_settled:
            self._rays.look_at(search.best.x, self._given_up)
            if self._stage.cost is not None and self._may_drop.any():
                with suppress(GaveUp):
                    self._solve_relaxed(_BOUND_GAP)
            self._bound()
        if search.best is not None and _touches(search.best.x, search.program):
            raise GaveUp("The model may be unbounded, so bound its variables.")

    def known_rows(self) -> list[Rows]:
        """Those that stand in for the ordinary rows and the cost of the recourse."""
        return [*self._valid_rows(), *self._cost_rows]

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
        bare = self._search.on(self._search.first_stage([]))
        return self._relaxed.solve(bare, self._boxed.relaxed(), [], gap=gap)

    def _round(self, x: Array) -> Array:
        """Choose what to give up, as well as the known rays allow, and finish with that."""
        search, best, idle = self._search, self._search.best, 0
        chosen, at = self._given_up, x
        self._rays.look_at(x, chosen)
        for _ in range(_MOST_CHOICES):
            if (choice := self._choice(None if best is None else best.x)) is None:
                break
            cutting, near = self._cutting(choice[1], self._cost_rows), choice[0]
            point = cutting.solve(
                self._plain, self._boxed, discards_at(self._plain, near), confirms=False
            )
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
        program = self._boxed.with_rows(*self.known_rows())
        choice = search.on(search.first_stage([*search.plain, *ranked]).with_program(program))
        search.run.warm_start = start
        self._choose(choice)
        search.run.phase = "recourse"
        if choice.best is None:
            return None
        return choice.best.x, self._dropped([chance.discards(choice.best.x) for chance in ranked])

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
        search, cutting, point = self._search, self._cutting(dropped), None
        is_rough = search.best is None and self._stage.cost is not None
        cutoff = np.inf if search.best is None else search.best.objective
        discarded, gap = discards_at(self._plain, x), _FIRST_GAP if is_rough else GAP
        for program in (self._boxed.relaxed(), self._boxed)[: 1 + self._boxed.is_discrete]:
            if (point := cutting.solve(self._plain, program, discarded, cutoff, gap)) is None:
                break
        self._cost_rows += cutting.cost_rows[len(self._relaxed.cost_rows) :]
        del self._cost_rows[:-_MOST_COST_ROWS]
        if point is None:
            return
        known = None
        if cutting.points is not None:
            known = np.full((self._stage.count, self._stage.size), np.nan)
            known[cutting.scenarios] = cutting.points
        before, is_a_choice = search.best, self._may_save or len(self._chances) > 1
        search.offer_decided(point, dropped if is_a_choice else None, known)
        if search.best is not before:
            self._given_up, self._is_rough = dropped, is_rough

    def _save(self, x: Array) -> None:
        """Trade discards that lower the first stage's cost for those that lower the recourse's."""
        search, recourse, stage = self._search, self._recourse, self._stage
        for c, ranked in enumerate(self._rays.in_use()):
            everyone, failures = np.arange(stage.count), 0
            patterns = np.zeros((2, *self._may_drop.shape), dtype=bool)
            patterns[1, :, c] = True
            kept, freed = (stage.costs(x, recourse.cheapest(x, everyone, p)) for p in patterns)
            savings = np.nan_to_num(kept - freed)
            assert search.best is not None
            most = np.sort(savings * stage.weights)[::-1][: int(ranked.budget) + 1].sum()
            for share in (
                _SHARES_FOR_SAVINGS if most > _LEAST_GAIN * abs(search.best.objective) else ()
            ):
                discards = [chance.discards(x) for chance in self._rays.in_use()]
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
        for chance in [*search.plain, *self._rays.valid()]:
            if not chance.is_void:
                rows.append(quantile_rows(chance, worst_constants(chance, search.program.size)))
        program = search.program.with_rows(*rows)
        with search.run.loose(gap=1e-7):
            solution, _ = self._plain.solve(
                search.run.masters.master(program), program, Limits(prove=True)
            )
        if solution.status is not Status.INFEASIBLE or search.best is None:
            search.raise_bound(solution.bound)

    def _name_the_scenarios(self) -> None:
        search, count = self._search, len(self._search.program.rows)
        scenarios = np.concatenate([np.empty(0, int), *(own for _, own in self._relaxed.ray_rows)])
        program = search.program.with_rows(*(rows for rows, _ in self._relaxed.ray_rows))
        conflict = conflict_among_rows(search.on(search.first_stage([]).with_program(program)))
        if conflict is None:
            return
        search.conflict = conflict._replace(rows=[row for row in conflict.rows if row < count])
        stranded = sorted({int(scenarios[row - count]) for row in conflict.rows if row >= count})
        if stranded:
            names = " and ".join(map(self._stage.label, stranded[:4]))
            search.message = stranding(names)


def _gains(point: Point, before: Point | None, share: float = _LEAST_GAIN) -> bool:
    return before is None or before.objective - point.objective > share * abs(before.objective)


def stranding(scenarios: str) -> str:
    return f"No first stage gives {scenarios} a recourse that meets the rows which must hold there."


def _touches(x: Array, program: Program) -> bool:
    lower, upper = program.box(RADIUS / 2)
    return bool(((x < lower) | (x > upper)).any())
